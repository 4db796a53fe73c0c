"""Consensus of 100 agents, without its root at 0, beside the closed forms for each eigenvalue."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from common import best_of, print_table, timed
from scipy.special import lambertw

import tdsjax as tds

SIZE = 100
NODES = 50  # along each axis of a chart


def graphs():
    """The weights, by name."""
    random, units = np.random.default_rng(0), np.eye(SIZE)
    ring, hub = np.roll(units, 1, axis=1), np.outer(units[0], 1 - units[0])
    links = (random.uniform(size=units.shape) < 0.08) * random.uniform(0.5, 1.5, units.shape)
    return {
        "complete": 1 - units,
        "star": hub + hub.T,
        "ring": ring + ring.T,
        "directed ring": ring,
        "directed path": np.eye(SIZE, k=-1),
        "random digraph": ring + links * (1 - units),
    }


def row(name, weights):
    laplacian = np.diag(weights.sum(axis=1)) - weights
    values = sorted(np.linalg.eigvals(laplacian), key=abs)[1:]
    margin = np.min((np.pi / 2 - np.abs(np.angle(values))) / np.abs(values))
    whole = tds.system(
        lambda s, k, tau: s * np.eye(SIZE) + k * laplacian * jnp.exp(-s * tau), k=1.0, tau=margin
    )
    network, deflating = timed(partial(tds.deflate, whole))
    found, first = timed(partial(tds.delay_margin, network, "tau"))
    _, warm = best_of(partial(tds.delay_margin, network, "tau"))

    gains, delays = np.linspace(0.1, 2, NODES), np.linspace(0.1, 2, NODES) * margin
    chart, charting = best_of(partial(tds.chart, network, {"k": gains, "tau": delays}), 2)
    roots = lambertw(-np.multiply.outer(np.outer(gains, delays), values)) / delays[:, None]
    errors = abs(found / margin - 1), np.abs(chart.abscissa - roots.real.max(axis=-1)).max()
    seconds = (f"{x:.2g} s" for x in (deflating, first, warm, charting))
    return name, *seconds, *(f"{x:.0e}" for x in errors), f"{chart.certified.mean():.0%}"


if __name__ == "__main__":
    header = ["graph", "deflate", "margin, first call", "margin", f"{NODES} x {NODES} chart"]
    header += ["error of the margin", "of the chart", "certified"]
    print_table(header, [row(*graph) for graph in graphs().items()])
