"""Where the multipliers of a periodic system meet the unit circle, as one number varies.

Each sample has the multipliers near the circle, and their speeds. A step is halved until none of
them could have crossed it unseen: each is too slow to reach the circle, or moves nearly straight
and keeps clear of the others. Thin tongues open where two multipliers collide, so they are found
however thin they are. These are estimates and not bounds, so nothing here is certified.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from tdsjax.model.periodic.form import periodic_form
from tdsjax.model.periodic.pieces import Pieces
from tdsjax.model.system import System
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.spectrum.floquet.answers import host_pieces
from tdsjax.spectrum.floquet.modes import exponents_of
from tdsjax.spectrum.floquet.refinement import spectrum_of
from tdsjax.spectrum.floquet.spectrum import Spectrum

FINEST = 1e-10
"""The shortest step, as a share of the range."""

_FIRST_STEPS = 24
_BAND = 0.5  # the log of the factor inside the circle, over the longest delay, that is watched
_NUDGE = 1e-3  # of a step, for a speed
_FINEST_BLIND = 1e-4  # of the range: the shortest step beside a place that is not resolved
_MOST_WORK = 20_000  # in solutions of a small system: some minutes
_SMALL = 500  # the size of its history, times the periods that this spans

Path = Callable[[float], System]


class Change(NamedTuple):
    """Multipliers meet the circle, or an unresolved range begins or ends (frequency NaN)."""

    value: float
    frequency: float
    direction: int


class _Sample(NamedTuple):
    place: float
    nudge: float
    values: np.ndarray
    speeds: np.ndarray
    errors: np.ndarray
    heights: np.ndarray  # |value| - 1, and exactly 0 on the circle
    verdict: tuple[int, bool]  # the count, and whether it is stable


class Walk:
    """Along a path of systems, on the host."""

    def __init__(self, path: Path) -> None:
        self.path, self.work, self.doubt = path, 0.0, ""
        self.failures: list[float] = []  # the places of the samples that gave no verdict

    @property
    def is_spent(self) -> bool:
        return self.work > _MOST_WORK

    def verdict(self, place: float) -> tuple[int, bool]:
        """The count, and whether the system is stable."""
        spectrum = self.spectrum(place)[0]
        return spectrum.count_outside(0.0), spectrum.is_stable

    def changes(self, low: float, high: float) -> Iterator[Change]:
        """In order. The work is done as they are asked for."""
        # Uneven, so that no sample falls on the round values where multipliers coincide.
        shares = np.linspace(0, 1, _FIRST_STEPS + 1)
        places = low + (high - low) * (shares + 0.0731 * shares * (1 - shares))
        places[-1], span, left = high, high - low, None
        for start, stop in pairwise(places.tolist()):
            left = left or self._sample(start, stop - start)
            ahead = [self._sample(stop, start - stop)]
            while ahead:
                right, width = ahead[-1], ahead[-1].place - left.place
                if self.is_spent:
                    self.doubt = f"The search gave up at {left.place:.8g}. Use a shorter range."
                    yield Change(left.place, np.nan, 0)
                    return
                if abs(left.nudge) > width / 30:
                    left = self._sample(left.place, width)
                if abs(right.nudge) > width / 30:
                    right = ahead[-1] = self._sample(right.place, -width)
                if (found := self._between(left, right, span)) is None:
                    ahead.append(self._sample(left.place + width / 2, width / 2))
                else:
                    yield from found
                    left = ahead.pop()

    def spectrum(self, place: float, count: int = 2) -> tuple[Spectrum, Pieces]:
        pieces = host_pieces(periodic_form(self.path(place), check=False))
        band = _BAND / max(1.0, pieces.delays.max())
        spectrum = spectrum_of(pieces, count, 0.0, band=band)
        solved = spectrum.monodromy
        self.work += max(1, solved.size * solved.periods / _SMALL) if solved else 1
        if spectrum.count_outside(0.0) == UNDECIDED:
            self.doubt = self.doubt or f"The count failed at {place:.8g}. {spectrum.doubt}"
        return spectrum, pieces

    def _sample(self, place: float, step: float) -> _Sample:
        spectrum, nudge = self.spectrum(place)[0], _NUDGE * step
        nudge = np.copysign(max(abs(nudge), 4 * np.spacing(abs(place))), step)
        verdict = spectrum.count_outside(0.0), spectrum.is_stable
        values = _bounded(spectrum)
        errors, moves = abs(values) * spectrum.errors, np.zeros_like(values)
        if verdict[0] != UNDECIDED:
            moved = _bounded(self.spectrum(place + nudge, len(values) + 2)[0])
            moves = moved[abs(values[:, None] - moved).argmin(axis=1)] - values
        if verdict[0] == UNDECIDED or np.isnan(moves).any():  # an unknown speed is not zero
            verdict = UNDECIDED, False
            self.failures.append(place)
        speeds = np.where(abs(moves) > errors, moves, 0) / nudge
        heights = np.where(spectrum.growth == 0, 0.0, abs(values) - 1)
        return _Sample(place, nudge, values, speeds, errors, heights, verdict)

    def _between(self, left: _Sample, right: _Sample, span: float) -> list[Change] | None:
        """None if the step must be halved."""
        width, middle = right.place - left.place, (left.place + right.place) / 2
        before, after = left.verdict[0], right.verdict[0]
        if UNDECIDED in (before, after):
            if before == after:
                return []
            return [Change(middle, np.nan, 0)] if width <= _FINEST_BLIND * span else None
        forth, back = _crossers(left, right), _crossers(right, left)
        if forth is not None and back is not None:
            pairs = {*forth, *((i, j) for j, i in back)}
            gained = sum(int(right.heights[j] > 0) - int(left.heights[i] > 0) for i, j in pairs)
            if gained == after - before and (pairs or left.verdict == right.verdict):
                return sorted(filter(None, (self._crossing(left, right, *x) for x in pairs)))
        if width > max(FINEST * span, 1e3 * np.spacing(abs(middle))):
            return None
        if left.verdict == right.verdict:
            return []
        outer = right if (after, left.verdict[1]) > (before, right.verdict[1]) else left
        index = np.flatnonzero(outer.heights >= 0)[
            -1 if before == after else max(before, after) - 1
        ]
        frequency = self._frequency(outer.place, outer.values[index])
        return [Change(middle, frequency, 1 if outer is right else -1)]

    def _crossing(self, left: _Sample, right: _Sample, i: int, j: int) -> Change | None:
        """Of a multiplier that moves nearly straight; None for the lower of a conjugate pair."""
        first, last = left.values[i], right.values[j]
        if first.imag < 0 and first.conjugate() in left.values:
            return None

        def expected(place: float) -> complex:
            return first + (last - first) * (place - left.place) / (right.place - left.place)

        def height(place: float) -> float:
            values = _bounded(self.spectrum(place, max(i, j) + 2)[0])
            return abs(values[abs(values - expected(place)).argmin()]) - 1

        if left.heights[i] and right.heights[j]:
            place = brentq(height, left.place, right.place, xtol=FINEST * abs(left.nudge))
        else:
            place = right.place if left.heights[i] else left.place
        direction = int(np.sign(right.heights[j] - left.heights[i]))
        return Change(float(place), self._frequency(place, expected(place)), direction)

    def _frequency(self, place: float, near: complex) -> float:
        spectrum, pieces = self.spectrum(place)
        is_real = not np.iscomplexobj(pieces.values)
        turn = exponents_of(spectrum, is_real)[abs(_bounded(spectrum) - near).argmin()].imag
        return float((abs(turn) if is_real else turn) / pieces.inspection.period)


def _bounded(spectrum: Spectrum) -> np.ndarray:
    """The multipliers, cut off short of overflow."""
    return spectrum._replace(logs=spectrum.logs - np.maximum(spectrum.logs.real - 300, 0)).values


def _crossers(here: _Sample, there: _Sample) -> list[tuple[int, int]] | None:
    """The places in both of each multiplier that changes sides; None if one might do so unseen."""
    moves, pairs = here.speeds * (there.place - here.place), []
    noise = here.errors * abs((there.place - here.place) / here.nudge)
    for i in np.flatnonzero(~(abs(here.heights) > 3 * abs(moves))):
        gaps = abs(here.values - here.values[i])
        is_other = gaps > 10 * (here.errors + here.errors[i])
        closing = abs(moves - moves[i]) - noise - noise[i]
        if not abs(moves[i]) < 0.4 or (is_other & ~(closing < gaps / 2)).any():
            return None
        misses = abs(there.values - here.values[i] - moves[i])
        copies = np.flatnonzero(~is_other)
        j = np.argsort(misses)[min(int(np.searchsorted(copies, i)), len(misses) - 1)]
        if not misses[j] <= abs(moves[i]) / 2 + 10 * (noise[i] + there.errors[j]):
            return None
        # The modulus strays four times as far from its tangent as from its chord.
        own, other = here.heights[i], there.heights[j]
        slope = (moves[i] * here.values[i].conjugate()).real / abs(here.values[i])
        bend = abs(other - own - slope) - noise[i] - _NUDGE * abs(moves[i]) ** 2
        if np.sign(own) == np.sign(other):
            if bend > min(abs(own), abs(other)) + 10 * there.errors[j]:
                return None
        elif bend < abs(other - own) / 3:
            pairs.append((int(i), int(j)))
        else:
            return None
    return pairs
