"""The change of the argument of f along many segments at once.

This is the integral of Im f'/f in Xu, Wang and Cheng's method, taken exactly: a segment is cut
into gaps over each of which bounds show the argument to change by less than pi.
"""

from typing import NamedTuple

import numpy as np

from tdsjax.numerics.elementary import EPSILON
from tdsjax.spectrum.roots.probe import Probe

_MOST_PIECES = 64  # into which a gap is cut at a time
_CHUNK = 2**15  # samples at a time, which keeps the arrays in the cache
_SPARE_SAMPLES = 2**16  # of a segment, beyond those that its delays need
_MARCH_LENGTH = 6.0  # of the segments marched side by side, times the longest delay


class _Gaps(NamedTuple):
    start: np.ndarray
    stop: np.ndarray
    pieces: np.ndarray  # into how many to cut it
    segment: np.ndarray

    def take(self, which: np.ndarray | slice) -> "_Gaps":
        return _Gaps(*(field[which] for field in self))

    def points(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of all the pieces, their segments, and the index of each gap's last point."""
        gap, rank = spread(self.pieces + 1)
        last = np.cumsum(self.pieces + 1) - 1
        points = self.start[gap] + ((self.stop - self.start) / self.pieces)[gap] * rank
        points[last] = self.stop
        return points, self.segment[gap], last


def spread(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For counts (2, 3): the owners (0, 0, 1, 1, 1) and the ranks (0, 1, 0, 1, 2)."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def angles_along(probe: Probe, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The change of the argument along segments of any length; NaN where one meets a root."""
    if not len(starts):
        return np.zeros(0)
    return (_by_sampling if probe.can_sample else _by_marching)(probe, starts, stops)


def _by_marching(probe: Probe, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Any evaluator can march along a segment, and the lanes of a batch should be of a length."""
    span = stops - starts
    # Along the real direction f does not oscillate, and steps grow.
    radians = probe.delay * np.abs(span.imag) + np.minimum(probe.delay * np.abs(span.real), 64)
    pieces = np.minimum(1 + radians / _MARCH_LENGTH, 16 * probe.batch)
    points, segment, last = _Gaps(starts, stops, pieces.astype(int), np.arange(len(span))).points()
    first = np.delete(np.arange(len(points)), last)
    return np.bincount(segment[first], probe.turns(points[first], points[first + 1]), len(span))


def _by_sampling(probe: Probe, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Sample all gaps together, and cut up again those that are too long for their bounds."""
    radians = np.abs(stops - starts) * probe.delay
    angles, budget = np.zeros(len(starts)), _SPARE_SAMPLES + np.minimum(256 * radians, 2**25)
    pending = [_Gaps(starts, stops, _pieces(2 * radians), np.arange(len(starts)))]
    while pending:
        gaps = pending.pop()
        if gaps.pieces.sum() > _CHUNK:
            middle = len(gaps.pieces) // 2
            pending += [gaps.take(slice(middle)), gaps.take(slice(middle, None))]
            continue
        points, segment, last = gaps.points()
        following = np.append(points[1:], 0)
        following[last] = points[last]
        phase, needed = probe.samples(points, following - points)
        turn = np.append(phase[1:], 0) - phase
        turn -= 2 * np.pi * np.round(turn / (2 * np.pi))
        turn[last] = 0
        np.add.at(angles, segment, turn * (needed <= 1))
        np.subtract.at(budget, gaps.segment, gaps.pieces)

        long = np.flatnonzero(needed > 1)
        if len(long):
            gaps = _Gaps(points[long], following[long], _pieces(1.5 * needed[long]), segment[long])
            stuck = np.abs(gaps.stop - gaps.start) <= 4 * EPSILON * np.abs(gaps.start) + 1e-150
            angles[gaps.segment[stuck | (budget[gaps.segment] < 0)]] = np.nan
            alive = ~np.isnan(angles[gaps.segment])
            pending += [gaps.take(alive)] if alive.any() else []
    return angles


def _pieces(wanted: np.ndarray) -> np.ndarray:
    return np.minimum(wanted + 2, _MOST_PIECES).astype(int)
