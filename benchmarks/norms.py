"""H-infinity norms with gradients in one vmap beside a NumPy grid, and maps of the norm."""

from functools import partial

import jax
import numpy as np
from common import best_of, print_table, timed

import tdsjax as tds

NORMS = 1000
TOLERANCE = 1e-8
GAINS = ((0.3, 0.1), (2.5, 0.8))  # the least and greatest (kp, ki), all stable
BAND = 0.05, 5.0  # the grid is told where the peaks are, which tdsjax is not

PLANT = tds.transfer("exp(-s) / (2 s + 1)")
SENSITIVITY = 1 / (1 + PLANT * tds.transfer("kp + ki / s"))


def grid_norms(gains, points):
    """The greatest gain on a grid, and its gradient there. The plant is evaluated once."""
    s = 1j * np.geomspace(*BAND, points)
    parts = np.exp(-s) / (2 * s + 1) * np.array([np.ones(points), 1 / s])
    real, imaginary = parts.real.copy(), parts.imag.copy()
    at = [((1 + gain @ real) ** 2 + (gain @ imaginary) ** 2).argmin() for gain in gains]
    difference = 1 + (gains * parts.T[at]).sum(axis=1)
    norms = 1 / np.abs(difference)
    return norms, -(norms**3)[:, None] * (difference.conj()[:, None] * parts.T[at]).real


def batch_row():
    gains = np.random.default_rng(0).uniform(*GAINS, (NORMS, 2))

    def norm(gain):
        return tds.hinf_norm(SENSITIVITY.at(kp=gain[0], ki=gain[1]))

    both = partial(jax.jit(jax.vmap(jax.value_and_grad(norm))), gains)
    _, first = timed(both)
    (values, slopes), warm = best_of(both, 7)
    points = 1000
    while np.abs(grid_norms(gains, points)[0] / values - 1).max() > TOLERANCE:
        points = int(1.25 * points)
        assert points < 10**7, "the grid does not converge to the norms"
    (_, expected), peer = best_of(partial(grid_norms, gains, points))
    assert np.allclose(slopes, expected, rtol=1e-2, atol=1e-2)
    seconds = (f"{x:.3g} s" for x in (first, warm, peer))
    return [f"{NORMS:,} maximum sensitivities", *seconds, f"{points:,}", f"{peer / warm:.0f}x"]


def masses(count):
    """A chain of damped masses, pushed and measured at its free end."""
    stiffness = 2 * np.eye(count) - np.eye(count, k=1) - np.eye(count, k=-1)
    stiffness[-1, -1] = 1
    damping, units = 0.05 * stiffness + 0.1 * np.eye(count), np.eye(2 * count)
    A = np.block([[0 * stiffness, np.eye(count)], [-stiffness, -damping]])
    return tds.transfer((A, units[:, -1:], units[count - 1 : count], 0))


def map_rows():
    chain = masses(20) * tds.transfer("(kp + kd s / (0.1 s + 1)) exp(-0.3 s)")
    maps = {
        "PI, first order": (SENSITIVITY, {"kp": (0.01, 4), "ki": (0.01, 2.5)}, 500),
        "PD, 40 states": (1 / (1 + chain), {"kp": (0.01, 4), "kd": (0.01, 4)}, 50),
    }
    for name, (block, ranges, nodes) in maps.items():
        grid = {key: np.linspace(*ends, nodes) for key, ends in ranges.items()}
        draw = partial(tds.chart, block, grid, quantity="hinf_norm", progress=False)
        (_, first), (found, warm) = timed(draw), timed(draw)
        shares = (f"{x.mean():.0%}" for x in (found.stable, found.certified))
        yield [f"{name}, {nodes} x {nodes}", f"{first:.3g} s", f"{warm:.3g} s", *shares]


if __name__ == "__main__":
    header = ["with gradients", "first call", "warm", "NumPy grid", "its points", "ratio"]
    print_table(header, [batch_row()])
    print_table(["map of the norm", "first call", "warm", "stable", "certified"], map_rows())
