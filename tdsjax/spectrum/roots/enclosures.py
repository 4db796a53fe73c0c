"""Disjoint little squares, each shown by a contour count to hold a root.

Two Newton iterates that merely differ may be one multiple root seen twice through rounding noise.
Roots in disjoint squares are distinct, and the count of a square is the multiplicity.
"""

from typing import NamedTuple

import numpy as np

from tdsjax.spectrum.roots.boxes import Boxes, count_boxes
from tdsjax.spectrum.roots.probe import Probe
from tdsjax.spectrum.roots.segments import spread

TIGHT = 2.0**-38
"""The half-width of the first square tried, relative to the root."""

_GROWTH = 4.0
_SLANT = 0.381966  # sorting along a slanted axis separates both chains and real roots
_CIRCLE = np.exp(2j * np.pi * (np.arange(32) + 0.5) / 32)


class Enclosures(NamedTuple):
    """Squares about roots. Of a real function, only those in the closed upper half-plane."""

    centre: np.ndarray
    half: np.ndarray  # half the side
    number: np.ndarray  # of roots inside

    def take(self, which: np.ndarray) -> "Enclosures":
        return Enclosures(*(field[which] for field in self))

    def join(self, other: "Enclosures") -> "Enclosures":
        return Enclosures(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))

    def with_conjugates(self) -> "Enclosures":
        upper = self.take(self.centre.imag > 0)
        return self.join(upper._replace(centre=upper.centre.conj()))


NO_ROOTS = Enclosures(np.empty(0, complex), np.empty(0), np.empty(0))


def distance(z: np.ndarray) -> np.ndarray:
    """The norm whose balls are squares."""
    return np.maximum(np.abs(z.real), np.abs(z.imag))


def _key(z: np.ndarray) -> np.ndarray:
    return z.imag + _SLANT * z.real


def members(boxes: Boxes, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All pairs of indices (box, point) with the point in the box."""
    order = np.argsort(_key(points))
    keys = _key(points[order])
    first = np.searchsorted(keys, _key(boxes.low))
    box, rank = spread(np.searchsorted(keys, _key(boxes.high), side="right") - first)
    point = order[first[box] + rank]
    z, low, high = points[point], boxes.low[box], boxes.high[box]
    inside = (
        (low.real <= z.real) & (z.real < high.real) & (low.imag <= z.imag) & (z.imag < high.imag)
    )
    return box[inside], point[inside]


def _clear_of_others(known: Enclosures, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Which new squares meet neither a known square nor a smaller new one."""
    fixed = len(known.half)
    priority = np.concatenate([np.zeros(fixed), half])
    centre, half = np.concatenate([known.centre, centre]), np.concatenate([known.half, half])
    key, extent = _key(centre), half * (1 + _SLANT)
    order = np.argsort(key - extent)
    beyond = np.searchsorted((key - extent)[order], (key + extent)[order], side="right")
    place, rank = spread(beyond - np.arange(len(order)) - 1)
    one, other = order[place], order[place + rank + 1]
    meet = distance(centre[one] - centre[other]) <= half[one] + half[other]
    clear = np.ones(len(half), dtype=bool)
    clear[np.where(priority[one] > priority[other], one, other)[meet]] = False
    return clear[fixed:]


def without_repeats(points: np.ndarray, tolerance: np.ndarray) -> np.ndarray:
    """Indices of the points, less most of those that repeat another. Cheap, and not exhaustive."""
    order = np.argsort(_key(points))
    keep = np.ones(len(order), dtype=bool)
    keep[1:] = distance(np.diff(points[order])) > tolerance[order[1:]]
    return order[keep]


def enclose(
    probe: Probe, known: Enclosures, points: np.ndarray, half: np.ndarray, largest: np.ndarray
) -> Enclosures:
    """Add to the known roots those at the points, each in the smallest square that can be counted.

    A square grows while its boundary lies in the rounding noise about a root. A point is dropped
    if its square is empty, meets another or outgrows ``largest``.
    """
    if probe.is_real:
        points = np.where(points.imag < 0, points.conj(), points)
    while len(points):
        if probe.is_real:
            # A lone root in a square symmetric about the real axis is its own conjugate.
            astride = points.imag <= half
            half = half + astride * points.imag
            points = np.where(astride, points.real, points)
        keep = without_repeats(points, half)
        keep = keep[_clear_of_others(known, points[keep], half[keep])]
        points, half, largest = points[keep], half[keep], largest[keep]
        count = count_boxes(probe, points - half * (1 + 1j), points + half * (1 + 1j)).number
        known = known.join(Enclosures(points, half, count).take(count > 0))
        grow = np.isnan(count) & (half < largest)
        # About the origin, rounding noise has no relation to the size of the root.
        factor = np.where(half < TIGHT**1.5 * largest, _GROWTH**4, _GROWTH)
        points, half, largest = points[grow], (half * factor)[grow], largest[grow]
    return known


def refine(probe: Probe, roots: Enclosures) -> np.ndarray:
    """The centres, with each root that rounding blurs replaced by the mean of its cluster.

    The mean is the contour integral of s f'/f on a circle, which can be wide enough to leave the
    noise. The widths are judged by how well the integral of f'/f returns the multiplicity.
    """
    values = roots.centre.copy()
    blurred = np.flatnonzero((roots.half > 8 * TIGHT * np.abs(values)) & (roots.number > 1))
    if not len(blurred):
        return values
    centre, half, count = roots.take(blurred)
    radius = half[:, None] * 3.0 ** np.arange(1, 15)
    offsets = radius[..., None] * _CIRCLE
    with np.errstate(all="ignore"):
        weights = (
            offsets / probe.corrections(centre[:, None, None] + offsets) / count[:, None, None]
        )
        shifts = np.mean(weights * offsets, axis=-1)
        defect = np.abs(np.mean(weights, axis=-1) - 1) + np.abs(
            np.mean(weights * _CIRCLE**4, axis=-1)
        )
        errors = np.where(distance(shifts) <= half[:, None], radius * (defect + 1e-16), np.inf)
    errors[np.isnan(errors)] = np.inf
    best = np.arange(len(centre)), np.argmin(errors, axis=1)
    shift = np.where(errors[best] < half, shifts[best], 0)
    values[blurred] += np.where(probe.is_real & (centre.imag == 0), shift.real, shift)
    return values
