"""The characteristic function of many nodes whose delays are 0 or the period, as polynomials.

For x' = A(t) x + B(t) x(t - T), mu = 1 / z is a multiplier exactly if g(z) = det(I - z Phi(z)) is
zero, where Phi(z) is the monodromy matrix of x' = (A + z B) x. The function g is entire, so a
Taylor polynomial has its small roots. Along a gain, one series of Phi serves many nodes.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdsjax.charts.periodic.series import Request, series_kernel
from tdsjax.charts.periodic.survey import Gain, Points
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.elementary import EPSILON

MOST_STATES = 16  # beyond which rounding swamps the determinant


class Effort(NamedTuple):
    width: int  # the most nodes that share a series
    terms: int
    fineness: float  # of the mesh


class Family(NamedTuple):
    """Each node is a line's system with A + shift B and scale B, for its place on the line."""

    lines: Points
    line: np.ndarray
    place: np.ndarray
    shift: np.ndarray
    scale: np.ndarray

    @staticmethod
    def of(points: Points, shape: Any, gain: Gain | None) -> "Family":
        nodes = np.arange(points.values.shape[1])
        if gain is None:
            return Family(points, nodes, 0 * nodes, np.zeros(1), np.ones(1))
        references = nodes.reshape(shape).take([gain.reference], gain.axis)
        line = np.broadcast_to(np.arange(references.size).reshape(references.shape), shape)
        place = np.unravel_index(nodes, shape)[gain.axis]
        return Family(points.take(references.ravel()), line.ravel(), place, gain.shift, gain.scale)


class Monodromies(NamedTuple):
    """At node i, Phi(z) is ``series[..., own[i]]`` at v = offset[i] + scale[i] z."""

    series: np.ndarray  # (terms, n, n, any)
    own: np.ndarray
    offset: np.ndarray
    scale: np.ndarray

    def at(self, nodes: np.ndarray, z: np.ndarray, order: int = 0) -> np.ndarray:
        """Phi or its first derivative at z (nodes, points), of shape (nodes, points, n, n)."""
        scale, powers = self.scale[nodes, None], np.arange(len(self.series))
        v = np.vander((self.offset[nodes, None] + scale * z).ravel(), len(powers), increasing=True)
        v = v.reshape(*z.shape, -1)
        factors = powers * scale[..., None] * np.roll(v, 1, -1) if order else v
        series = np.moveaxis(self.series, -1, 0)[self.own[nodes]]
        parts = np.stack([factors.real, factors.imag]) @ series.reshape(len(z), len(powers), -1)
        return (parts[0] + 1j * parts[1]).reshape(*z.shape, *series.shape[2:])


class Determinants:
    """Those of some nodes of a family, with one effort.

    Attributes:
        polynomials: The coefficients of g, with shape (powers, nodes).
        finer: Phi, from which they come.
        coarser: Phi on a coarser mesh, and with fewer terms.
    """

    def __init__(self, family: Family, nodes: np.ndarray, effort: Effort) -> None:
        n, (width, terms, fineness) = family.lines.form.states, effort
        lines, line = _distinct(family.line[nodes])
        groups, group = _distinct(family.place[nodes] // width)
        places = np.minimum(groups[:, None] * width + np.arange(width), len(family.scale) - 1)
        shifts, scales = family.shift[places], family.scale[places]
        centres = (shifts.min(1) + shifts.max(1)) / 2
        offsets, seat = shifts - centres[:, None], family.place[nodes] % width

        # Neighbours in a batch are one line's groups, which need like meshes.
        pairs, own = _distinct(line * len(groups) + group)
        of_line, of_group = np.divmod(pairs, len(groups))
        reach = (np.abs(offsets) + np.abs(scales)).max(1)[of_group]
        request = Request(family.lines.values[:, lines[of_line]], centres[of_group], reach)
        kernel = partial(series_kernel, family.lines.positions, terms)
        batch = widened(max(512 // max(n * n, 8), 8), 64 * n * n * terms)
        series = run_batches(kernel, request, family.lines.form, fineness, batch=batch)

        def at_nodes(invariants: np.ndarray, table: np.ndarray) -> np.ndarray:
            dense = np.zeros((len(groups), n * terms, len(lines)))
            dense[of_group, :, of_line] = invariants.reshape(n * terms, -1).T
            values = table @ dense
            return values.reshape(len(values), -1).take(
                (group * width + seat) * len(lines) + line, 1
            )

        table, (coarser, finer) = _substitution(offsets, scales, n, terms), series.invariants
        self.polynomials = at_nodes(finer, table)
        self.polynomials[0] = 1.0
        self._doubts = at_nodes(abs(finer - coarser) + 4 * EPSILON * abs(finer), abs(table))
        self._last, self._terms = abs(finer[:, -2:]), terms
        self.finer = Monodromies(
            series.monodromy[1], own, offsets[group, seat], scales[group, seat]
        )
        self.coarser = self.finer._replace(series=series.monodromy[0, :-2])

    def errors(self, size: Any, nodes: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Estimates where |z| = size: the whole error of g, and the part from the terms left out.

        The rest is the difference of the meshes, and rounding.
        """
        _, own, offset, scale = self.finer
        far = abs(offset[nodes]) + abs(scale[nodes]) * size
        before, last = _horner(self._last.take(own[nodes], -1), size) * size
        tail = (before + last * far) * far ** (self._terms - 2)
        return _horner(self._doubts[:, nodes], size) + tail, tail


def _distinct(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As ``np.unique`` with the inverse, but with no sorting."""
    is_used = np.bincount(indices) > 0
    return np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[indices]


def _substitution(offsets: np.ndarray, scales: np.ndarray, n: int, terms: int) -> np.ndarray:
    """What z^j v^m, with v = offset + scale z, adds to z^k: shape (k, group, seat, j and m)."""
    power = np.arange(terms)
    binomials = np.array([[float(math.comb(m, k)) for m in power] for k in power])
    parts = binomials * (offsets[..., None] ** power)[..., np.maximum(power - power[:, None], 0)]
    parts = np.moveaxis(parts * (scales[..., None] ** power)[..., None], 2, 0)
    table = np.zeros((terms + n, *offsets.shape, n, terms))
    for j in range(n):
        table[j + 1 : j + 1 + terms, :, :, j] = parts
    return table.reshape(*table.shape[:3], -1)


def _horner(coefs: np.ndarray, z: Any) -> np.ndarray:
    total = coefs[-1] + 0 * z
    for coef in coefs[-2::-1]:
        total *= z
        total += coef
    return total
