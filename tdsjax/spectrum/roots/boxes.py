"""Counting the roots in rectangles by the argument principle, and cutting rectangles up."""

from typing import NamedTuple

import numpy as np

from tdsjax.spectrum.roots.probe import Probe
from tdsjax.spectrum.roots.segments import angles_along, spread

GOLDEN = (5**0.5 - 1) / 2


class Boxes(NamedTuple):
    """Rectangles, each with the number of roots in it."""

    low: np.ndarray  # the lower left corners
    high: np.ndarray
    number: np.ndarray  # float: NaN where the boundary meets a root
    drift: np.ndarray  # the mean of f'/f on the boundary: the trend that outside roots give f

    def take(self, which: np.ndarray) -> "Boxes":
        return Boxes(*(field[which] for field in self))

    def join(self, other: "Boxes") -> "Boxes":
        return Boxes(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))


def place(probe: Probe, boxes: Boxes, share: np.ndarray) -> np.ndarray:
    """The point of each box that lies these shares, real and imaginary, of the way across it.

    A stiff system has a huge box with a few roots near the origin, so far out the scale is
    logarithmic.
    """
    if not probe.delay:
        size = boxes.high - boxes.low
        return boxes.low + size.real * share.real + 1j * size.imag * share.imag
    unit = 16 * (boxes.number + 1) / probe.delay

    def along(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
        first, last = np.arcsinh(low / unit), np.arcsinh(high / unit)
        warped = unit * np.sinh(first + share * (last - first))
        return np.where(last - first > 1, warped, low + share * (high - low))

    re = along(boxes.low.real, boxes.high.real, share.real)
    return re + 1j * along(boxes.low.imag, boxes.high.imag, share.imag)


def _from_edges(low: np.ndarray, high: np.ndarray, edges: np.ndarray) -> Boxes:
    """Boxes from the angles along bottom, top (rightwards) and left, right (upwards)."""
    bottom, top, left, right = edges
    turns = (bottom + right - top - left) / (2 * np.pi)
    count = np.round(turns)
    count[~(np.abs(turns - count) < 0.25) | (count < 0)] = np.nan
    size = high - low
    return Boxes(
        low, high, count, (left + right) / size.imag / 2 + 0.5j * (bottom + top) / size.real
    )


def count_boxes(probe: Probe, low: np.ndarray, high: np.ndarray) -> Boxes:
    """Count the roots in the rectangles with these opposite corners."""
    lower_right, upper_left = high.real + 1j * low.imag, low.real + 1j * high.imag
    starts = np.concatenate([low, upper_left, low, lower_right])
    stops = np.concatenate([lower_right, high, upper_left, high])
    return _from_edges(low, high, angles_along(probe, starts, stops).reshape(4, -1))


def _slice(probe: Probe, boxes: Boxes, attempt: int) -> tuple[Boxes, np.ndarray]:
    """Cut each box into slices, leaving out the cuts that meet a root; also gives the parents."""
    size = boxes.high - boxes.low
    stacked = (size.imag > size.real) != (attempt % 3 == 2)
    aspect = np.where(stacked, size.imag / size.real, size.real / size.imag)
    slices = np.clip(np.round(aspect), 2 + attempt, np.maximum(4 + attempt, boxes.number // 4))
    parent, rank = spread(slices.astype(int) + 1)
    last = rank == slices[parent]
    inner = (rank > 0) & ~last
    # Uneven cuts miss the real axis and the round numbers where roots like to lie.
    share = (rank + inner * 0.4 * ((GOLDEN * (attempt + 1)) % 1 - 0.5)) / slices[parent]
    low, high, stacked = boxes.low[parent], boxes.high[parent], stacked[parent]
    at = place(probe, boxes.take(parent), share * (1 + 1j))
    at = np.where(inner, at, np.where(last, high, low))
    near = np.where(stacked, low.real + 1j * at.imag, at.real + 1j * low.imag)
    far = np.where(stacked, high.real + 1j * at.imag, at.real + 1j * high.imag)

    below = np.flatnonzero(~last)
    starts = np.concatenate([near, near[below], far[below]])
    stops = np.concatenate([far, near[below + 1], far[below + 1]])
    angles = angles_along(probe, starts, stops)
    cuts, sides = angles[: len(near)], angles[len(near) :].reshape(2, -1)

    kept = ~inner | ~np.isnan(cuts)
    first, following = np.flatnonzero(kept & ~last), np.flatnonzero(kept & (rank > 0))
    sides = np.add.reduceat(sides, np.flatnonzero(kept[below]), axis=1)
    edges = np.vstack([cuts[first], cuts[following], sides])
    edges = np.where(stacked[first], edges, edges[[2, 3, 0, 1]])
    return _from_edges(near[first], far[following], edges), parent[first]


def split_boxes(probe: Probe, boxes: Boxes) -> tuple[Boxes, Boxes]:
    """Cut each box into smaller ones whose counts add up.

    Returns:
        The parts, and the boxes that no cut passes through without meeting a root.
    """
    parts = boxes.take(np.arange(0))
    for attempt in range(4):
        children, parent = _slice(probe, boxes, attempt)
        total = np.bincount(parent, children.number, len(boxes.number))
        divided = (total == boxes.number) & (np.bincount(parent, minlength=len(total)) > 1)
        parts, boxes = parts.join(children.take(divided[parent])), boxes.take(~divided)
        if not len(boxes.number):
            break
    return parts, boxes
