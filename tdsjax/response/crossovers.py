"""The frequencies at which the gain or the phase of an entry meets a level (Lemma 10.3)."""

from typing import NamedTuple

import numpy as np

from tdsjax.bounds.loops import step_range
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import TdsError
from tdsjax.response.channels.interface import Channel
from tdsjax.response.cover import Nodes, Steps
from tdsjax.spectrum.roots.contours import MAX_ROOTS
from tdsjax.spectrum.roots.segments import spread

TOUCH = 1e-10
"""A logarithm this near to a level is on it. To show a gap d takes steps as short as sqrt(d)."""

_FLAT = 1e-6  # crossovers between which the logarithm stays this near to the level are one
_TURN = 2 * np.pi
_MOST_ITERATIONS = 60  # enough for bisection alone


class Curve(NamedTuple):
    """log |L|, or its phase plus pi, over steps. Its levels are 0, or the multiples of 2 pi."""

    value: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    rest: np.ndarray
    noise: np.ndarray
    is_phase: bool

    @staticmethod
    def gain(steps: Steps) -> "Curve":
        terms = steps.log.real, steps.slope.real, steps.bend.real
        return Curve(*terms, steps.rest, steps.noise + TOUCH, False)

    @staticmethod
    def phase(steps: Steps, delay: float, angles: np.ndarray | None = None) -> "Curve":
        lag = delay * steps.start
        value = (steps.log.imag if angles is None else angles) - lag + np.pi
        slope = steps.slope.imag - delay * (steps.stop - steps.start)
        noise = steps.noise + TOUCH + 4 * EPSILON * lag
        return Curve(value, slope, steps.bend.imag, steps.rest, noise, True)

    def nearest(self, value: np.ndarray) -> np.ndarray:
        return _TURN * np.round(value / _TURN) if self.is_phase else np.zeros(len(value))

    @property
    def offset(self) -> np.ndarray:
        return self.value - self.nearest(self.value)

    @property
    def width(self) -> np.ndarray:
        return np.abs(self.slope) + np.abs(self.bend) + self.rest

    def holds_level(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        level = self.nearest((low + high) / 2)
        return ~((level < low) | (high < level))

    @property
    def may_cross(self) -> np.ndarray:
        return self.holds_level(*step_range(*self[:3], self.rest + self.noise))

    @property
    def must_cross(self) -> np.ndarray:
        rise, error = self.slope + self.bend, self.rest + self.noise
        near, far = self.value + np.sign(rise) * error, self.value + rise - np.sign(rise) * error
        is_wide = np.abs(rise) > 2 * error
        return is_wide & self.holds_level(np.minimum(near, far), np.maximum(near, far))

    @property
    def is_decided(self) -> np.ndarray:
        """Whether the values at the ends of each step show all of its crossovers."""
        is_flat = (np.abs(self.offset) <= 2 * self.noise) & (self.width <= _FLAT + self.noise)
        is_steep = np.abs(self.slope) > 2 * np.abs(self.bend) + 3 * self.rest
        return ~self.may_cross | (is_steep & (self.rest <= _FLAT / 2 + self.noise)) | is_flat


class Points(NamedTuple):
    """Frequencies, with log L at each, its common delay included."""

    omega: np.ndarray
    log: np.ndarray

    def take(self, which: np.ndarray | slice) -> "Points":
        return Points(self.omega[which], self.log[which])

    def join(self, other: "Points") -> "Points":
        both = Points(*map(np.concatenate, zip(self, other, strict=True)))
        return both.take(np.argsort(both.omega, kind="stable"))


def crossovers(channel: Channel, nodes: Nodes, is_phase: bool, top: float) -> Points:
    """Those up to ``top``, on steps that are decided."""
    steps = nodes.steps
    curve = Curve.phase(steps, channel.delay, nodes.phase) if is_phase else Curve.gain(steps)
    is_on = np.abs(curve.offset) <= curve.noise
    place = np.where(is_on, curve.nearest(curve.value), curve.value)
    low, high = np.minimum(place[:-1], place[1:]), np.maximum(place[:-1], place[1:])
    if is_phase:  # the levels strictly between two nodes
        first = np.floor(low / _TURN + 4 * EPSILON * np.abs(low)) + 1
        counts = np.ceil(high / _TURN - 4 * EPSILON * np.abs(high)) - first
    else:
        first, counts = 0 * low, 1.0 * ((low < 0) & (high > 0))
    counts = np.maximum(counts, 0) * (nodes.is_linked & (steps.start < top))[:-1]
    if counts.sum() > MAX_ROOTS:
        raise TdsError(
            f"The loop has about {counts.sum():.3g} crossovers up to {top:.6g} rad/s, more than "
            f"the limit of {MAX_ROOTS:,}. Check the gain and the delay."
        )
    at, rank = spread(counts.astype(int))
    found = _located(channel, nodes, curve, at, _TURN * (first[at] + rank))
    found = found.join(_touches(channel, nodes, curve))
    return found.take(found.omega <= top)


def _located(
    channel: Channel, nodes: Nodes, curve: Curve, at: np.ndarray, levels: np.ndarray
) -> Points:
    """Newton's method between each node and the next, which bisects where it would leave."""
    low, high = nodes.steps.start[at], nodes.steps.stop[at]
    first, rise = curve.value[at], curve.value[at + 1] - curve.value[at]
    origin, length = low.copy(), high - low
    omega, logs = low + length * (levels - first) / rise, np.zeros(len(at), complex)
    active = np.arange(len(at))
    for _ in range(_MOST_ITERATIONS):
        if not len(active):
            break
        here, short = omega[active], 1e-9 * length[active]
        found = channel.steps(here, short)
        log, rate = found.log - 1j * here * channel.delay, found.slope / short - 1j * channel.delay
        miss, slope = log.real, rate.real
        if curve.is_phase:  # the chord picks the branch
            chord = first[active] + rise[active] * (here - origin[active]) / length[active]
            miss, slope = log.imag + np.pi, rate.imag
            miss = miss - curve.nearest(miss - chord) - levels[active]
        is_before = miss * rise[active] < 0
        low[active[is_before]], high[active[~is_before]] = here[is_before], here[~is_before]
        with np.errstate(all="ignore"):
            move = -miss / slope
        is_done = (np.abs(miss) <= found.noise) | (np.abs(move) <= 4 * EPSILON * here)
        is_inside = (low[active] <= here + move) & (here + move <= high[active])
        move = np.where(is_inside, move, ((low + high)[active] / 2 - here) * ~is_done)
        omega[active], logs[active], active = here + move, log + move * rate, active[~is_done]
    return Points(omega, logs)


def _touches(channel: Channel, nodes: Nodes, curve: Curve) -> Points:
    """One crossover for each run of nodes on a level, unless the curve only tends to the level."""
    steps, offset = nodes.steps, np.abs(curve.offset)
    logs = steps.log - 1j * steps.start * channel.delay
    # A run goes on through nodes that are nearly on the level, so that rounding cannot split it.
    is_on, is_near = offset <= curve.noise, offset <= 2 * curve.noise
    goes_on = is_near[:-1] & is_near[1:] & (np.diff(curve.nearest(curve.value)) == 0)
    goes_on &= nodes.order[:-1] == 0
    begins = np.flatnonzero(is_near & ~np.append(False, goes_on))
    ends = np.flatnonzero(is_near & ~np.append(goes_on, False)) + 1
    found, rates = [], steps.rate - 1j * channel.delay
    slopes, orders = rates.imag if curve.is_phase else rates.real, [nodes.origin, *nodes.order]
    for begin, end in zip(begins, ends, strict=True):
        run = np.arange(begin, end)
        if begin == 0 and nodes.origin == 0:  # the node that is nearest to the value at zero
            at = run[np.argmin(steps.noise[run] + steps.start[run] * np.abs(rates[run]))]
            found.append((0.0, logs[at]))
        elif is_on[run].any() and end < len(offset) and orders[begin] == 0 == orders[end]:
            # Where the curve turns back, the zero of its slope is far sharper than its value.
            turns = np.flatnonzero(np.diff(np.sign(slopes[begin - 1 : end + 1]))) + begin - 1
            at, move = run[offset[run].argmin()], 0.0
            if len(turns) == 1:
                (at,) = turns
                move = (steps.stop - steps.start)[at] * slopes[at] / (slopes[at] - slopes[at + 1])
            found.append((steps.start[at] + move, logs[at] + move * rates[at]))
    return Points(np.array([x for x, _ in found], float), np.array([x for _, x in found], complex))
