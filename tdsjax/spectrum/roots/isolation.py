"""Finding the roots that a contour count promises.

Newton's method runs from a lattice of seeds. Only the boxes in which it found fewer roots than
their count are cut up and seeded again, so the counts drive the search and also check it.
"""

import numpy as np

from tdsjax.spectrum.roots.boxes import GOLDEN, Boxes, place, split_boxes
from tdsjax.spectrum.roots.enclosures import (
    NO_ROOTS,
    TIGHT,
    Enclosures,
    distance,
    enclose,
    members,
    without_repeats,
)
from tdsjax.spectrum.roots.probe import SETTLED, Probe
from tdsjax.spectrum.roots.segments import spread

_ROUNDS = 200
_SEARCH_STEPS = 12
_FINISH_STEPS = 24


def _missing(probe: Probe, boxes: Boxes, known: Enclosures) -> np.ndarray:
    """How many roots of each box are not among the known ones."""
    if not len(known.centre):
        return boxes.number
    roots = known.with_conjugates() if probe.is_real else known
    box, root = members(boxes, roots.centre)
    return boxes.number - np.bincount(box, roots.number[root], len(boxes.number))


def _seeds(probe: Probe, boxes: Boxes, missing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A golden-ratio lattice in each box, and the box of each seed."""
    size = boxes.high - boxes.low
    wanted = np.minimum(2 * boxes.number, 8 * missing) + 1
    total = wanted.sum()
    number = (wanted * (total + -total % probe.batch) / total).astype(int)
    box, rank = spread(number)
    along, across = (rank + 0.5) / number[box], (rank * GOLDEN + 0.45) % 1
    share = np.where((size.imag > size.real)[box], across + 1j * along, along + 1j * across)
    return place(probe, boxes.take(box), share), box


def _converge(
    probe: Probe, known: Enclosures, boxes: Boxes, seeds: np.ndarray, box: np.ndarray
) -> Enclosures:
    """Add the roots that Newton's method reaches from seeds, each without leaving its box."""
    size = boxes.high - boxes.low
    reach = (distance(size) / 2)[box]
    points, corrections = probe.newton(seeds, boxes.drift[box], reach, _SEARCH_STEPS)

    offset, size = points - (boxes.low + size / 2)[box], size[box]
    inside = (np.abs(offset.real) <= 0.51 * size.real) & (np.abs(offset.imag) <= 0.51 * size.imag)
    scale = np.minimum(reach, 1 / probe.delay) if probe.delay else reach
    keep = np.flatnonzero(inside & (distance(corrections) < 0.05 * scale))
    keep = keep[without_repeats(points[keep], TIGHT * np.abs(points[keep]))]
    slow = distance(corrections[keep]) > 16 * SETTLED * np.abs(points[keep])
    if np.count_nonzero(~slow) >= boxes.number.sum():  # the rest are heading for the same roots
        keep, slow = keep[~slow], slow[~slow]
    points, corrections, reach = points[keep], corrections[keep], reach[keep]
    points[slow], corrections[slow] = probe.newton(
        points[slow], np.zeros(slow.sum()), reach[slow], _FINISH_STEPS
    )
    settled = distance(corrections) < TIGHT * np.abs(points)
    points = np.where(settled, points - corrections, points)
    # An iterate on its way to the origin says nothing about the size of the square needed there.
    least = np.where(settled, TIGHT**6, TIGHT**2) * np.minimum(scale[keep], 1)
    half = np.maximum(TIGHT * np.abs(points), least)
    return enclose(probe, known, points, half, reach)


def _absorb(probe: Probe, known: Enclosures, stuck: Boxes) -> Enclosures:
    """Take each box that is all rounding noise for one cluster, if its square can be counted."""
    keep = np.ones(len(known.centre), dtype=bool)
    keep[members(stuck, known.centre)[1]] = False
    centre, half = (stuck.low + stuck.high) / 2, distance(stuck.high - stuck.low) / 2
    # A box as wide as the spacing of a chain is no cluster: there f is lost to cancellation.
    small = half * probe.delay < 1
    merged = enclose(probe, known.take(keep), centre[small], half[small], half[small])
    return merged if merged.number.sum() > known.number.sum() else known


def isolate(
    probe: Probe, outer: Boxes, guesses: np.ndarray | None = None
) -> tuple[Enclosures, int]:
    """The roots in one counted box, and by how many their total falls short of its count."""
    known, boxes = NO_ROOTS, outer
    if guesses is not None and len(guesses) and outer.number[0] > 0:
        known = _converge(probe, known, outer, guesses, np.zeros(len(guesses), dtype=int))
    for _ in range(_ROUNDS):
        missing = _missing(probe, boxes, known)
        boxes, missing = boxes.take(missing > 0), missing[missing > 0]
        if not len(missing):
            break
        known = _converge(probe, known, boxes, *_seeds(probe, boxes, missing))
        boxes = boxes.take(_missing(probe, boxes, known) > 0)
        if not len(boxes.number):
            break
        boxes, stuck = split_boxes(probe, boxes)
        if len(stuck.number):
            known = _absorb(probe, known, stuck)

    # A square astride the contour may hold roots on both sides, so it vouches for none.
    margin = known.half * (1 + 1j)
    below, above = known.centre - margin - outer.low, outer.high - known.centre - margin
    known = known.take(np.minimum.reduce([below.real, below.imag, above.real, above.imag]) > 0)
    return known, int(_missing(probe, outer, known)[0])
