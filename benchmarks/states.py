"""Charts of state-space plants over a gain and a delay, beside tdscontrol.

python benchmarks/states.py [part of a workload's name]
"""

import resource
import sys
from importlib.util import find_spec
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from common import gigabytes, print_table, timed
from peer import RIGHT_OF

import tdsjax as tds
from tdsjax.numerics.batching import cores

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from collocation import collocation_roots  # noqa: E402

LONG = 100  # seconds beyond which a first call, compilation and all, stands for the warm one


def masses(states):
    """A chain of masses with delayed feedback of the last one's velocity."""
    m = states // 2
    K = 2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1)
    K[-1, -1] = 1
    A = np.block([[0 * K, np.eye(m)], [-K, -0.05 * K - 0.02 * np.eye(m)]])
    return A, -np.diag(np.eye(states)[-1])


def dense(states):
    A, B = np.random.default_rng(0).normal(size=(2, states, states)) / np.sqrt(states)
    return A - 1.2 * np.eye(states), B


# The matrices, the nodes along each axis, and how many nodes the peer is timed on.
WORKLOADS = {
    "masses, 6 states": (masses(6), 500, 200),
    "masses, 20 states": (masses(20), 500, 20),
    "masses, 20 states, ten times the nodes": (masses(20), 1581, 20),
    "masses, 40 states": (masses(40), 500, 4),
    "masses, 100 states": (masses(100), 200, 1),
    "dense, 8 states": (dense(8), 500, 100),
    "dense, 20 states": (dense(20), 500, 20),
}


def measure(name, matrices, nodes, sample):
    (A, B), identity = matrices, np.eye(len(matrices[0]))
    plant = tds.system(lambda s, k, tau: s * identity - A - k * B * jnp.exp(-s * tau))
    grid = {"k": np.linspace(0.01, 1, nodes), "tau": np.linspace(0.01, 3, nodes)}
    chart, first = timed(lambda: tds.chart(plant, grid))
    warm = first if first > LONG else timed(lambda: tds.chart(plant, grid))[1]
    peak = gigabytes(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    places = np.random.default_rng(0).integers(nodes, size=(max(sample, 3), 2))
    points = [(grid["k"][i], grid["tau"][j]) for i, j in places]
    exact = [
        collocation_roots([[-A, identity], [-k * B, 0 * B]], [0, tau], 12)[0]
        for k, tau in points[:10]
    ]
    error = np.abs(chart.abscissa[tuple(places[:10].T)] - np.real(exact)).max()
    row = [name, f"{nodes} x {nodes}", f"{chart.certified.mean():.4%}", f"{error:.0e}"]
    row += [f"{first:.1f} s", f"{warm:.2f} s", f"{peak:.2f} GB"]
    if not find_spec("tdscontrol"):
        return [*row, "", ""]
    import tdscontrol

    systems = [
        tdscontrol.tds([np.asfortranarray(x) for x in (A, k * B)], [0, tau])
        for k, tau in points[:sample]
    ]
    seconds = timed(lambda: [tdscontrol.roots(each, RIGHT_OF) for each in systems])[1]
    peer = seconds / sample * nodes**2 / cores()
    return [*row, f"{peer:,.0f} s", f"{peer / warm:,.0f}x"]


def main(part=""):
    rows = [measure(name, *workload) for name, workload in WORKLOADS.items() if part in name]
    header = ["workload", "nodes", "certified", "error", "first call", "warm", "peak so far"]
    print_table([*header, "tdscontrol", "gain"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
