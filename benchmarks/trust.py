"""A hunt for wrong answers: python benchmarks/trust.py [systems] [seed] [part of a family's name].

Each system is asked for its abscissa and its count, once with plain numbers, where a doubtful
answer warns, and once under ``vmap``, where it is NaN or UNDECIDED.
"""

import math
import sys
import time
import warnings
from collections import Counter

import jax
import numpy as np
from common import print_table
from trust_cases import FAMILIES

import tdsjax as tds

SYSTEMS = 100_000
BATCH = 50

# The manual's limits, relative to the root: the error of an abscissa, and the distance within
# which a root counts as on the axis.
TOLERANCES = {False: (1e-8, 2e-9), True: (3e-5, 2e-6)}
TRACED_ERROR = 1e-2  # of a sum that the user multiplied out, where nothing can warn


def flagged(function, system):
    """The answer, or None if it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tds.UncertifiedWarning)
        answer = function(system).item()
    return None if caught else answer


def is_wrong(roots, abscissa, count, error, on_axis):
    rightmost = roots[roots.real.argmax()]
    sides = roots.real / np.abs(roots)
    if count is not None and not (sides > on_axis).sum() <= count <= (sides > -on_axis).sum():
        return True
    if abscissa is None:
        return False
    has_wrong_sign = abscissa * rightmost.real < 0 and abs(rightmost.real) > on_axis * abs(
        rightmost
    )
    return has_wrong_sign or not abs(abscissa - rightmost.real) <= error * abs(rightmost)


def hunt(family, systems, random):
    tally, (error, on_axis) = Counter(), TOLERANCES[family.is_multiplied_out]
    plant = tds.system(family.function, **family.draw(random)[0])
    both = jax.jit(jax.vmap(lambda x: (tds.spectral_abscissa(x), tds.count_unstable(x))))
    for _ in range(-(-systems // BATCH)):
        cases = [family.draw(random) for _ in range(BATCH)]
        plants = [plant.at(**values) for values, _ in cases]
        traced = jax.device_get(both(jax.tree.map(lambda *x: np.stack(x), *plants)))
        for (values, roots), one, abscissa, count in zip(cases, plants, *traced, strict=True):
            answers = {
                "plain": (flagged(tds.spectral_abscissa, one), flagged(tds.count_unstable, one)),
                "vmap": (None if np.isnan(abscissa) else abscissa, None if count < 0 else count),
            }
            tally["systems"] += 1
            for way, answer in answers.items():
                is_rough = way == "vmap" and family.is_multiplied_out
                tally[way] += None in answer
                if is_wrong(roots, *answer, TRACED_ERROR if is_rough else error, on_axis):
                    tally["wrong"] += 1
                    rightmost = roots[roots.real.argmax()]
                    print(f"WRONG, {family.name}, {way}: {answer} for {rightmost} at {values}")
    return tally


def main(systems=SYSTEMS, seed=0, part=""):
    families = [family for family in FAMILIES if part in family.name]
    rows, totals = [], {False: Counter(), True: Counter()}

    def row(name, tally):
        shares = (f"{tally[way] / tally['systems']:.2%}" for way in ("plain", "vmap"))
        return [name, f"{tally['systems']:,}", tally["wrong"], *shares]

    for family in families:
        random = np.random.default_rng([int(seed), FAMILIES.index(family)])
        share, start = family.share / sum(x.share for x in families), time.process_time()
        tally = hunt(family, math.ceil(int(systems) * share), random)
        totals[family.is_multiplied_out] += tally
        rows.append(row(family.name, tally))
        print(*rows[-1], f"{time.process_time() - start:.0f} s", file=sys.stderr, flush=True)
    names = {False: "all written with their structure", True: "all multiplied out by the user"}
    rows += [row(names[kind], tally) for kind, tally in totals.items() if tally]
    print_table(["family", "systems", "wrong", "uncertified", "undecided under vmap"], rows)
    return sum(tally["wrong"] for tally in totals.values())


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
