"""Delay margins with gradients beside bisection over tdscontrol, and the coverage of regions."""

from importlib.util import find_spec

import jax
import numpy as np
from common import best_of, print_table, timed
from scipy import ndimage

import tdsjax as tds
from tdsjax.numerics.batching import cores

SAMPLE = 40
TOLERANCE = 1e-9
LONGEST = 2.0  # the peer is told a bracket, which tdsjax is not
GAINS = ((1.2, 1), (2, 3))  # the least and greatest (p, d)

# The formula, the number of margins, and the matrices at the delays 0, tau, ...
# One varied exponential takes the march over frequency; anything else takes Rouché steps.
LOOPS = {
    "pendulum with PD control": (
        "s^2 - 1 + (p + d s) exp(-s tau)",
        10_000,
        lambda p, d: ([[0, 1], [1, 0]], [[0, 0], [-p, -d]]),
    ),
    "delays tau and 2 tau": (
        "s^2 + s + (p + d s) exp(-s tau) + 0.5 exp(-2 s tau)",
        500,
        lambda p, d: ([[0, 1], [0, -1]], [[0, 0], [-p, -d]], [[0, 0], [-0.5, 0]]),
    ),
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


def peer_margin(matrices):
    import tdscontrol

    matrices = [np.asfortranarray(matrix, float) for matrix in matrices]
    low, high = 0.0, LONGEST
    while high - low > TOLERANCE:
        tau = (low + high) / 2
        system = tdscontrol.tds(matrices, [j * tau for j in range(len(matrices))])
        is_stable = all(root.real < 0 for root in tdscontrol.roots(system, -0.1))
        low, high = (tau, high) if is_stable else (low, tau)
    return (low + high) / 2


def margin_row(name, formula, number, matrices_of):
    plant = tds.system(formula)
    gains = np.random.default_rng(0).uniform(*GAINS, (number, 2))

    def margin(gain):
        return tds.delay_margin(plant.at(p=gain[0], d=gain[1]), "tau")

    alone, both = jax.jit(jax.vmap(margin)), jax.jit(jax.vmap(jax.value_and_grad(margin)))
    _, first = timed(lambda: both(gains))
    (values, _), warm = best_of(lambda: both(gains))
    _, value_only = best_of(lambda: alone(gains), 4)
    row = [name, f"{number:,}", f"{first:.3g} s", f"{warm:.3g} s", f"{warm / value_only:.2f}"]
    if not find_spec("tdscontrol"):
        return [*row, "not installed", "", ""]
    expected, seconds = best_of(lambda: [peer_margin(matrices_of(*x)) for x in gains[:SAMPLE]])
    peer = seconds * number / SAMPLE / cores()
    difference = np.abs(np.asarray(values[:SAMPLE]) - expected).max()
    return [*row, f"{peer:.3g} s", f"{peer / warm:.0f}x", f"{difference:.0e}"]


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
        ["loop", "margins", "first call", "warm", "over value alone", "peer", "speed-up", "error"],
        [margin_row(name, *loop) for name, loop in LOOPS.items()],
    )
    print_table(
        ["system", "start", "warm", "share of the chart's component", "nodes of another count"],
        [row for name, case in REGIONS.items() for row in region_rows(name, *case)],
    )


if __name__ == "__main__":
    main()
