"""Roots and counts from the matrix I - z Phi(z) itself, where rounding blurs its determinant."""

import numpy as np

from tdsjax.charts.periodic.determinant import Determinants, Monodromies
from tdsjax.numerics.elementary import EPSILON

CLUSTER = 1e-2
"""The roots within this share of z are seen by a step from z."""

_REAL = 1e-12  # a smaller angle is rounding
_POINTS_A_TERM = 8  # on half of the unit circle
_LONGEST_STEP = 1.5  # of log det between points; a double root between them makes one of log 9
_NUMBERS_AT_ONCE = 2**20


def polished(
    determinants: Determinants, nodes: np.ndarray, z: np.ndarray, is_rough: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The smallest of the roots near z, and its relative error.

    Each step solves the matrix, made linear about z, for all its roots (Ruhe, 1973). So it parts
    the close roots that like modes in two directions bring. A rough z gets one step more.
    """

    def step(phi: Monodromies, nodes: np.ndarray, z: np.ndarray) -> np.ndarray:
        value, slope = (phi.at(nodes, z[:, None], order)[:, 0] for order in (0, 1))
        factor, identity = z[:, None, None], np.eye(value.shape[-1])
        slope = factor * (value + factor * slope)
        is_regular = abs(np.linalg.det(slope)) > 0
        slope[~is_regular] = identity
        shares = np.linalg.eigvals(np.nan_to_num(np.linalg.solve(slope, identity - factor * value)))
        is_mirror = ((z / abs(z))[:, None] * (1 + shares)).imag < -abs(shares) / 4 - _REAL
        sizes = np.where((abs(shares) < CLUSTER) & ~is_mirror, abs(1 + shares), np.inf)
        share = shares[np.arange(len(z)), sizes.argmin(1)]
        return np.where(is_regular & np.isfinite(sizes.min(1)), z * (1 + share), np.nan)

    z = z.copy()
    if is_rough.any():
        z[is_rough] = step(determinants.finer, nodes[is_rough], z[is_rough])
    z = step(determinants.finer, nodes, z)
    ratio = step(determinants.coarser, nodes, z) / z
    error = abs(abs(ratio) - 1) + abs(ratio - 1) / 100  # the first alone may vanish by chance
    is_real = abs(z.imag) < _REAL * abs(z)
    return z.real + 1j * np.where(is_real, 0.0, abs(z.imag)), error + 64 * EPSILON


def windings(determinants: Determinants, nodes: np.ndarray) -> np.ndarray:
    """The roots in the unit disc by the argument principle; -1 if the samples leave a doubt."""
    terms, n = determinants.finer.series.shape[:2]
    circle, counts = np.exp(1j * np.linspace(0, np.pi, _POINTS_A_TERM * terms)), []
    parts = min(1 + len(nodes) * len(circle) * (terms + n * n) // _NUMBERS_AT_ONCE, len(nodes))
    for some in np.array_split(nodes, parts):
        z = np.broadcast_to(circle, (len(some), len(circle)))
        finer, coarser = (
            np.linalg.det(np.eye(n) - z[..., None, None] * phi.at(some, z))
            for phi in (determinants.finer, determinants.coarser)
        )
        steps = np.log(finer[:, 1:] / finer[:, :-1])
        is_clear = (abs(steps) < _LONGEST_STEP).all(1) & (abs(coarser / finer - 1) < 0.1).all(1)
        counts.append(np.where(is_clear, np.round(steps.imag.sum(1) / np.pi), -1))
    return np.concatenate(counts)
