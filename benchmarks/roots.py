"""Every root in a region: tds.roots beside qpmr, and how the time grows with the roots."""

import logging
import warnings

import jax
import numpy as np
from common import best_of, print_table, timed

import tdsjax as tds

RETARDED = [[-0.5, 1], [1, 0]], [0, 1]
NEUTRAL = [[1, 0.5, 1], [0, 0, 0.4], [0, 0.48, 0]], [0, 4, 3]
NOT_STRONGLY_STABLE = [[50, 1, 1], [0, 0, -1], [0, 0, -1], [1, 0, 0]], [0, 2, 3, 1.5]
FIVE_DELAYS = [[1, 1], [3, 0], [2.8, 0], [0.6, 0], [0.8, 0], [1, 0]], [0, 0.5, 0.25, 1, 1.5, 2]

# For each system a small region, then regions of 200 roots or more.
CASES = {
    "retarded": (RETARDED, [(-5, 1, 0, 15), (-8, 1, 0, 1300), (-10, 1, 0, 6300)]),
    "neutral": (NEUTRAL, [(-1, 1, 0, 10), (-1, 1, 0, 330)]),
    "not strongly stable": (NOT_STRONGLY_STABLE, [(-1, 1, 0, 10), (-1, 1, 0, 450)]),
    "five delays": (FIVE_DELAYS, [(-3, 1, 0, 20), (-5, 1, 0, 660)]),
}


def run_qpmr(coefs, delays, region):
    import qpmr

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = qpmr.qpmr(np.array(coefs, float), np.array(delays, float), region=region)[0]
    return np.asarray(found if found is not None else [], complex)


def agreement(ours, theirs):
    """Whether two sets of roots are the same, to the accuracy that qpmr aims for."""
    close = np.abs(ours[:, None] - theirs) < 1e-5
    missing, extra = np.sum(~close.any(axis=1)), np.sum(~close.any(axis=0))
    return f"qpmr lacks {missing}, adds {extra}" if missing or extra else "same"


def beside_qpmr():
    rows = []
    for name, (arrays, regions) in CASES.items():
        plant = tds.quasipolynomial(*arrays)
        first = timed(lambda plant=plant, region=regions[0]: tds.roots(plant, region))[1]
        for region in regions:
            found, ours = best_of(lambda plant=plant, region=region: tds.roots(plant, region), 15)
            peer, theirs = best_of(lambda arrays=arrays, region=region: run_qpmr(*arrays, region))
            assert found.certified
            times = [f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", f"{theirs / ours:.1f}x"]
            shown_first = f"{first:.1f}" if region == regions[0] else ""
            rows.append(
                [name, region, len(found), agreement(found.values, peer), shown_first, *times]
            )
    header = ["system", "region", "roots", "roots found", "first call, s", "warm, ms", "qpmr, ms"]
    print_table([*header, "speed-up"], rows)


def growth():
    plant, rows, before = tds.quasipolynomial(*RETARDED), [], None
    tds.roots(plant, right_of=-1)
    for number in (100, 1000, 10_000, 100_000):
        region = (-20, 1, 0, 2 * np.pi * number)
        found, seconds = best_of(lambda region=region: tds.roots(plant, region))
        rows.append(
            [len(found), f"{1e3 * seconds:.1f}", f"{seconds / before:.1f}x" if before else ""]
        )
        before = seconds
    print_table(["roots", "warm, ms", "time over the row above"], rows)


def second_system():
    compilations = []
    handler = logging.Handler()
    handler.emit = lambda record: compilations.append("Compiling" in record.getMessage())
    logging.getLogger("jax").addHandler(handler)
    plant = tds.quasipolynomial([[0.3, 1], [-1.7, 0]], [0, 2.5])
    with jax.log_compiles():
        seconds = timed(lambda: tds.roots(plant, (-5, 1, 0, 15)))[1]
    logging.getLogger("jax").removeHandler(handler)
    row = [f"{1e3 * seconds:.1f}", sum(compilations)]
    print_table(["first call on a second system of the same shape, ms", "compilations"], [row])


def main():
    beside_qpmr()
    growth()
    second_system()


if __name__ == "__main__":
    main()
