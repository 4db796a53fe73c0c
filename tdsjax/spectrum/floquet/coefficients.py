"""The pieces of a periodic system on the host, and the mesh that its solutions need."""

from functools import cached_property

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from tdsjax.model.periodic.pieces import NODES, TO_SERIES, Pieces

SAME_PHASE = 1e-12
"""Points of a mesh that are closer than this are one."""

_TURN = 14.0  # radians in an element: degree 20 then follows a vibration to 1e-13
_TERMS = 16  # of a matrix's series in an element
_JUMP, _KINK = 1e-10, 1e-6  # of the matrices' size: a change of value or of slope above rounding
_STIFF = 100.0  # a mode that decays faster than this in a period, and than it turns, only follows
_GREATEST_GAIN = 3.0  # the log of the most that the decay over a delay is taken to add to its gain
_FROZEN = np.linspace(0, len(NODES) - 1, 7).astype(int)  # the nodes at which rates are taken


class Coefficients:
    """x'(t) = sum_j A_j(t) x(t - delays[j]), with period 1 and piecewise polynomial matrices."""

    def __init__(self, pieces: Pieces) -> None:
        count = int(pieces.count)
        self.edges, self.degrees = pieces.edges[: count + 1], pieces.degrees[:count]
        self.values = pieces.values[:count]
        whole = np.round(pieces.delays)
        self.delays = np.where(abs(pieces.delays - whole) < 1e-15 * whole, whole, pieces.delays)
        self.states = self.values.shape[-1]
        self.pattern = self.values.any(axis=(0, 1))

    def interpolation(self, phases: np.ndarray) -> list[tuple[slice, np.ndarray]]:
        """For each piece: which rows of ``phases``, each an element, lie in it, and the weights."""
        firsts = np.searchsorted(phases.mean(axis=1), self.edges)
        piece = np.repeat(np.arange(len(self.values)), np.diff(firsts))[:, None]
        places = 2 * (phases - self.edges[piece]) / np.diff(self.edges)[piece] - 1
        weights = chebyshev(places, len(NODES) - 1) @ TO_SERIES
        return [(rows, weights[rows]) for rows in map(slice, firsts[:-1], firsts[1:])]

    def at(self, phases: np.ndarray) -> np.ndarray:
        """Shape (elements, nodes, delays, states, states)."""
        parts = zip(self.interpolation(phases), self.values, strict=True)
        return np.concatenate([np.tensordot(weights, x, 1) for (_, weights), x in parts])

    @cached_property
    def jumps(self) -> np.ndarray:
        """The matrices just before the end of each piece, less those just after it."""
        return self.values[:, -1] - np.roll(self.values[:, 0], -1, axis=0)

    @cached_property
    def rough_edges(self) -> np.ndarray:
        """The ends of pieces at which the matrices jump or have a kink."""
        order, widths = np.arange(len(NODES)), np.diff(self.edges)[:, None]
        flat = self.values.reshape(*self.values.shape[:2], -1)
        last = (2 * order**2 @ TO_SERIES) @ flat / widths
        first = (-2 * (-1.0) ** order * order**2 @ TO_SERIES) @ flat / widths
        kinks, size = abs(last - np.roll(first, -1, axis=0)).max(axis=1), abs(flat).max()
        is_rough = (abs(self.jumps).max(axis=(1, 2, 3)) > _JUMP * size) | (kinks > _KINK * size)
        return self.edges[1:][is_rough]

    def rates(self, level: float, shift: float, asked: float = 0.0) -> np.ndarray:
        """For each piece, how fast exp(-shift t) x turns, if x grows like exp(level t).

        With time frozen, x follows the eigenvalues of sum_j A_j z_j, where |z_j| is the decay over
        a delay. Its phase is not known, so several are tried. A very low level may be rounding,
        so it is believed only down to the one that was ``asked`` for.
        """
        greatest = np.clip(-min(asked, 0.0) * self.delays, _GREATEST_GAIN, 100)
        gains = np.exp(np.minimum(-level * self.delays, greatest))
        turns = np.cumsum(self.delays > 0) * (self.delays > 0)
        angles = np.arange(5)[:, None] * (2 * np.pi / 5) * np.sqrt(turns)
        factors = gains * np.exp(1j * angles[: 5 if turns.any() else 1])
        frozen = np.einsum("zj,pqjab->pqzab", factors, self.values[:, _FROZEN])
        roots = np.linalg.eigvals(frozen).reshape(*frozen.shape[:2], -1)
        matters = roots.real - shift > -np.maximum(abs(roots.imag), _STIFF)
        matters |= roots.real == roots.real.max(axis=-1, keepdims=True)
        return np.where(matters, abs(roots - shift), 0.0).max(axis=(1, 2))

    def densities(self, rates: np.ndarray) -> np.ndarray:
        """Elements per period in each piece."""
        return rates / _TURN + self.degrees / _TERMS / np.diff(self.edges)

    def echoes(self, generations: int, most: float, sign: int = 1) -> np.ndarray:
        """Where delays carry the rough edges. Each generation is smoother by one derivative."""
        steps = sign * self.delays[self.delays % 1 > 0]
        points = self.rough_edges
        for _ in range(generations if len(steps) else 0):
            more = _distinct(np.append(points, (points[:, None] + steps) % 1))
            if len(more) > most:
                break
            points = more
        return points

    def mesh(self, points: np.ndarray, densities: np.ndarray) -> np.ndarray:
        """The ends of elements: those of the pieces, these points, and as many more as needed."""
        after = np.searchsorted(self.edges, points).clip(1, len(self.values))
        distance = np.minimum(self.edges[after] - points, points - self.edges[after - 1])
        ends = np.sort(np.append(self.edges, _distinct(points[distance > SAME_PHASE])))
        piece = np.searchsorted(self.edges, ends[:-1], side="right") - 1
        counts = np.maximum(np.ceil(np.diff(ends) * densities[piece] - 1e-9), 1)
        reached = np.append(0, np.cumsum(counts))
        return np.interp(np.arange(reached[-1] + 1), reached, ends)


def chebyshev(places: np.ndarray, degree: int) -> np.ndarray:
    """T_0 to T_degree along a new last axis, at places that lie in [-1, 1] but for rounding."""
    places = places.clip(-1, 1)
    if places.size > 200:
        return chebvander(places, degree)
    return np.cos(np.arccos(places)[..., None] * np.arange(degree + 1))  # quicker for a few


def _distinct(points: np.ndarray) -> np.ndarray:
    points = np.sort(points)
    return points[np.diff(points, prepend=-1.0) > SAME_PHASE]
