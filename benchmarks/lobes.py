"""The 400 x 200 lobe diagrams of Insperger and Stépán (2004), beside two loops in NumPy.

The loops are timed on a sample of nodes, with one thread, and their times are scaled to the grid.
Errors are the largest in log |mu| over that sample, from collocation of a far higher degree.
"""

import resource
from functools import partial

import numpy as np
from common import best_of, gigabytes, print_table, timed
from lobes_baselines import Process, collocation, semi_discretisation

import tdsjax as tds
from tdsjax.numerics.blas import one_blas_thread

GRID = {"rpm": np.linspace(5000, 25000, 400), "depth_mm": np.linspace(0, 10, 200)}
TOOL = {"mass": 0.03993, "frequency": 922, "damping": 0.011}
CUT = {"teeth": 2, "kt": 6e8, "kn": 2e8, "direction": "down"}
SAMPLE = 300
STEPS = 40  # of semi-discretisation, as in the paper
ACCURACY = 1e-8  # of the exponent, in 1/s, which the degree of collocation is raised to reach
DEGREES = [(spare, spare / 14) for spare in range(8, 34, 2)]  # at rest, and for each radian


def rows(directions, immersion):
    mill = tds.milling(x=TOOL, y=[TOOL] * (directions - 1), immersion=immersion, **CUT)
    draw = partial(tds.chart, mill, GRID, progress=False)
    (_, first), (found, warm) = timed(draw), best_of(draw)
    assert found.accurate.all()

    process = Process([(i, *TOOL.values()) for i in range(directions)], immersion=immersion, **CUT)
    i, j = np.random.default_rng(0).integers(found.shape, size=(SAMPLE, 2)).T
    rpm, depth = GRID["rpm"][i], GRID["depth_mm"][j] / 1000

    def loop(multiplier, nodes=SAMPLE):
        with one_blas_thread():
            return np.log(np.abs([*map(multiplier, rpm[:nodes], depth[:nodes])]))

    exact = loop(collocation(process, 40, 2.6))
    # Semi-discretisation converges to the same values, with the square of its step.
    coarse, fine = (loop(semi_discretisation(process, x), 8) - exact[:8] for x in (80, 160))
    assert abs(fine).max() < min(abs(coarse).max() / 3, 1e-2)

    for degree in DEGREES:
        chebyshev = collocation(process, *degree)
        if (abs(loop(chebyshev) - exact) * rpm / 30).max() <= ACCURACY:
            break
    name = f"{directions} DOF, {immersion:.0%}"
    error = abs(np.log(found.modulus[i, j]) - exact).max()
    yield [name, "tdsjax", f"{first:.3g} s", f"{warm:.3g} s", f"{error:.0e}", ""]
    peers = {"semi-discretisation": semi_discretisation(process, STEPS), "collocation": chebyshev}
    for method, multiplier in peers.items():
        values, seconds = best_of(partial(loop, multiplier))
        seconds *= found.stable.size / SAMPLE
        error = abs(values - exact).max()
        yield [name, method, "", f"{seconds:.3g} s", f"{error:.0e}", f"{seconds / warm:.0f}x"]


if __name__ == "__main__":
    header = ["benchmark", "method", "first call", "warm", "error", "tdsjax is faster by"]
    print_table(header, [row for n in (1, 2) for share in (1.0, 0.05) for row in rows(n, share)])
    peak = gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    print(f"The loops are timed on {SAMPLE} of the nodes. Peak memory: {peak:.2f} GB.\n")
