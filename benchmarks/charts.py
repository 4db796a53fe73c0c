"""Certified charts, fine and coarse, beside tdscontrol, and beside one Newton step per node."""

import resource

import jax
import numpy as np
from common import best_of, gigabytes, print_table, timed
from peer import RIGHT_OF, peer_chart

import tdsjax as tds
from tdsjax import examples
from tdsjax.model.system import form_of
from tdsjax.numerics.batching import concurrently, widened
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.sums import SumEvaluator

NODES, COARSE = 2000, (200, 80)
COMPARED = ("five_delays", "oscillator", "set1", "set2")
OTHERS = ("set3", "two_delays", "distributed", "skater")


@jax.jit
def newton_step(form, s):
    value, slope = SumEvaluator.for_tiles(form).derivatives(s, 1)[0]
    return (s - value / slope).joined()


def newton_floor(example):
    """The seconds for one Newton step at every node, with no data to gather or store."""
    batch = widened(2**14, 256)
    form, s = jax.device_put((form_of(example.system), Pair(np.zeros(batch), np.ones(batch))))
    calls = range(NODES**2 // batch)
    steps = lambda: list(concurrently(lambda _: newton_step(form, s).block_until_ready(), calls))  # noqa: E731
    return best_of(steps)[1] * NODES**2 / (len(calls) * batch)


def measure(name):
    """A row of the table, and the two speed-ups if the workload is compared."""
    example = examples.ALL[name]
    grid = example.grid(NODES)
    first = timed(lambda: tds.chart(example.system, grid))[1]
    chart, warm = best_of(lambda: tds.chart(example.system, grid))
    tds.chart(example.system, grid, quantity="count")
    counts, warm_count = best_of(lambda: tds.chart(example.system, grid, quantity="count"))
    assert (chart.stable == counts.stable).all()
    certified = min(chart.certified.mean(), counts.certified.mean())
    row = [name, f"{certified:.4%}", f"{first:.1f} s", f"{warm:.2f} s", f"{warm_count:.2f} s"]
    row.append(f"{warm / newton_floor(example):.0f}")
    peer = peer_chart(example, NODES) if name in COMPARED else None
    if peer is None:
        return [*row, "", "", ""], None
    seconds, (i, j, abscissas) = peer
    ours = chart.abscissa[i, j]
    differing = np.abs(np.maximum(ours, RIGHT_OF) - np.maximum(abscissas, RIGHT_OF)) > 1e-6
    if differing.any():
        print(f"{name}: the peer differs at {differing.sum()} of {len(ours)} sampled nodes")
    gains = seconds / warm, seconds / warm_count
    return [*row, f"{seconds:.0f} s", *(f"{gain:.0f}x" for gain in gains)], gains


def coarse_gain(name, nodes):
    example = examples.ALL[name]
    grid = example.grid(nodes)
    chart, warm = best_of(lambda: tds.chart(example.system, grid), 8)
    assert chart.certified.all()
    peer = peer_chart(example, nodes)
    return warm, np.nan if peer is None else peer[0] / warm


def print_coarse():
    rows = []
    for nodes in COARSE:
        results = np.array([coarse_gain(name, nodes) for name in COMPARED])
        cells = [f"{warm * 1e3:.0f} ms, {gain:.0f}x" for warm, gain in results]
        rows.append([f"{nodes} x {nodes}", *cells, f"{np.exp(np.log(results[:, 1]).mean()):.0f}x"])
    print_table(["nodes", *COMPARED, "geometric mean gain"], rows)


def main():
    results = [measure(name) for name in COMPARED]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    rows, gains = zip(*results, *map(measure, OTHERS), strict=True)
    header = ["workload", "certified", "first call", "warm", "warm counts", "Newton steps a node"]
    print_table([*header, "tdscontrol", "gain", "gain, counts"], rows)
    if gains := [pair for pair in gains if pair]:
        print(
            "Geometric mean gain: {:.0f}x, counts {:.0f}x.".format(*np.exp(np.log(gains).mean(0)))
        )
    print(f"Peak memory over the first four: {gigabytes(peak):.2f} GB.\n")
    print_coarse()


if __name__ == "__main__":
    main()
