"""Delay margins with gradients beside bisection over tdscontrol, a large matrix, and regions."""

from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
from common import best_of, print_table, timed
from scipy import ndimage

import tdsjax as tds
from tdsjax.numerics.batching import cores

SAMPLE = 40
TOLERANCE = 1e-9
LONGEST = 2.0  # the peer is told a bracket, which tdsjax is not
GAINS = ((1.2, 1), (2, 3))  # the least and greatest (p, d)

PLAIN = np.array([[0, 1, 0], [0, 0, 1], [-1, -3, -3.0]])
DELAYED = np.array([[-0.5, 0.1, 0], [0.2, -0.4, 0.1], [0, 0.3, -0.6]])
MARGINS = 10_000


def full_rank(size):
    """A loop whose delayed matrix has full rank."""
    plain, units = PLAIN[-size:, -size:], np.eye(size)

    def delayed(p, d):
        return p * DELAYED[:size, :size] - d * np.outer(units[-1], units[0] + 0.5 * units[1])

    return (
        lambda s, p, d, tau: s * units - plain - delayed(p, d) * jnp.exp(-s * tau),
        lambda p, d, tau: {0: plain, tau: delayed(p, d)},
    )


# The function, and its matrix at each delay. The first is the yardstick of the others.
LOOPS = {
    "pendulum with PD control": (
        "s^2 - 1 + (p + d s) exp(-s tau)",
        lambda p, d, tau: {0: [[0, 1], [1, 0]], tau: [[0, 0], [-p, -d]]},
    ),
    "delays tau and 2 tau": (
        "s^2 + s + (p + d s) exp(-s tau) + 0.5 exp(-2 s tau)",
        lambda p, d, tau: {
            0: [[0, 1], [0, -1]],
            tau: [[0, 0], [-p, -d]],
            2 * tau: [[0, 0], [-0.5, 0]],
        },
    ),
    "3 x 3, full rank": full_rank(3),
}

REGIONS = {
    "two_delays": (
        "s^2 + 2 s exp(-s tau1) + exp(-s tau2)",
        {"tau1": (0, 2.5), "tau2": (0, 4)},
        [(0, 0), (1.75, 1.2)],
    ),
    "distributed": (
        "s^2 + k s + 1 - exp(-tau (s + k))",
        {"tau": (0.05, 20), "k": (0.01, 1)},
        [(0.05, 1), (4.9, 0.1)],
    ),
}


def peer_margin(terms_at):
    import tdscontrol

    low, high = 0.0, LONGEST
    while high - low > TOLERANCE:
        tau = (low + high) / 2
        terms = terms_at(tau)
        system = tdscontrol.tds([np.asfortranarray(x, float) for x in terms.values()], list(terms))
        is_stable = all(root.real < 0 for root in tdscontrol.roots(system, -0.1))
        low, high = (tau, high) if is_stable else (low, tau)
    return (low + high) / 2


def margin_rows():
    gains, times = np.random.default_rng(0).uniform(*GAINS, (MARGINS, 2)), []
    for name, (function, terms_of) in LOOPS.items():
        plant = tds.system(function)

        def margin(gain, plant=plant):
            return tds.delay_margin(plant.at(p=gain[0], d=gain[1]), "tau")

        both = partial(jax.jit(jax.vmap(jax.value_and_grad(margin))), gains)
        _, first = timed(both)
        (values, _), warm = best_of(both)
        times.append(warm)
        row = [name, f"{first:.3g} s", f"{warm / MARGINS * 1e6:.3g} µs", f"{warm / times[0]:.1f}"]
        if not find_spec("tdscontrol"):
            yield [*row, "not installed", ""]
            continue
        chosen = np.flatnonzero((values > 0) & (values < LONGEST))[:SAMPLE]
        sample = [partial(terms_of, *gain) for gain in gains[chosen]]
        expected, seconds = timed(lambda sample=sample: list(map(peer_margin, sample)))
        peer = seconds * MARGINS / len(sample) / cores()
        yield [
            *row,
            f"{peer / warm:.0f}x",
            f"{np.abs(values[chosen] - np.array(expected)).max():.0e}",
        ]


def chain_rows(masses=10):
    """A chain of masses with one delayed feedback path. Each call should take under a second."""
    units = np.eye(masses)
    springs = 2 * units - np.eye(masses, k=1) - np.eye(masses, k=-1)
    springs[-1, -1] = 1
    plain = np.block([[0 * units, units], [-springs, -0.05 * springs - 0.02 * units]])
    delayed = -np.diag(np.arange(2 * masses) == 2 * masses - 1).astype(float)
    chain = tds.system(
        lambda s, k, tau: s * jnp.eye(2 * masses) - plain - k * delayed * jnp.exp(-s * tau),
        k=0.3,
        tau=2.0,
    )
    calls = {
        "delay_margin in the delay": lambda: float(tds.delay_margin(chain, "tau")),
        "delay_margin in the gain": lambda: float(tds.delay_margin(chain, "k")),
        "stability_intervals": lambda: tds.stability_intervals(chain, "tau", (0, 5)),
        "optimize the gain": lambda: tds.optimize(chain.at(tau=1.0), {"k": (0, 2)}),
    }
    for name, call in calls.items():
        result, warm = best_of(call, 2)
        yield [name, f"{warm:.2g} s", result]


def region_rows(name, formula, bounds, starts):
    plant = tds.system(formula)
    grid = {key: np.linspace(*ends, 2000) for key, ends in bounds.items()}
    counts = tds.chart(plant, grid, quantity="count").unstable
    nodes = dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
    for start in starts:
        point = plant.at(**dict(zip(bounds, start, strict=True)))
        region, warm = best_of(lambda point=point: tds.stability_region(point, bounds), 2)
        inside, is_same = region.contains(**nodes), counts == region.unstable
        # Where two curves cross, separate regions of one count touch, and a grid would join them.
        has_more, has_fewer = (
            ndimage.maximum_filter(side, 41)
            for side in (counts > region.unstable, counts < region.unstable)
        )
        labels = ndimage.label(is_same & ~(has_more & has_fewer))[0]
        node = tuple(
            np.abs(axis - x).argmin() for axis, x in zip(grid.values(), start, strict=True)
        )
        covered = inside[labels == labels[node]].mean()
        yield [name, start, f"{warm:.2g} s", f"{covered:.2%}", (inside & ~is_same).sum()]


def main():
    print("Margins with gradients. The peer gives no gradient, and is credited with all cores.\n")
    print_table(
        ["loop", "first call", "warm, a margin", "over one delay", "speed-up", "error"],
        list(margin_rows()),
    )
    print_table(["20 states", "warm", "result"], list(chain_rows()))
    print_table(
        ["system", "start", "warm", "share of the chart's component", "nodes of another count"],
        [row for name, case in REGIONS.items() for row in region_rows(name, *case)],
    )


if __name__ == "__main__":
    main()
