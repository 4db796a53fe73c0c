"""The frequency axis cut into steps, on each of which the logarithm of an entry is enclosed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from tdsjax.bounds.loops import step_range
from tdsjax.numerics.elementary import EPSILON
from tdsjax.response.channels.interface import Channel

_MOST_PLAY = 1.0  # radians: a step then gives the phase at its end to far better than pi
_LOST = 1e-2  # a logarithm with more noise says nothing: a pole or zero is on the axis there
_DIM = 1e-4  # a step from a lost value to one with this noise is not worth cutting
_ORIGIN = 1e-18  # of the corner frequency: poles and zeros below it count as integrators
_NARROW = 1e-2  # of its frequency: rounding blurs a root of multiplicity 6 this far
_WHOLE = 0.2  # how near to a whole number the order of a pole or zero must come out
_SHARES = np.linspace(0, 1, 5)
_SHARES_FROM_ZERO = np.array([0, 1 / 64, 1 / 16, 1 / 4, 1])


class Steps(NamedTuple):
    """Ranges of frequency, with the fields of their `LogStep`."""

    start: np.ndarray
    stop: np.ndarray
    log: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    rest: np.ndarray
    noise: np.ndarray
    least: np.ndarray
    most: np.ndarray
    ends_dim: np.ndarray

    def take(self, which: Any) -> "Steps":
        return Steps(*(field[which] for field in self))

    @property
    def play(self) -> np.ndarray:
        """How far log L may be from its tangent."""
        return np.abs(self.bend) + self.rest

    @property
    def is_known(self) -> np.ndarray:
        """Whether the value at the start is more than rounding error."""
        return self.noise <= _LOST

    @property
    def is_followed(self) -> np.ndarray:
        """Whether the phase at the start fixes the branch of that at the end."""
        return self.is_known & (self.play <= _MOST_PLAY)

    @property
    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of log |L|."""
        error = self.rest + self.noise
        low, high = step_range(self.log.real, self.slope.real, self.bend.real, error)
        return np.maximum(low, self.least), np.minimum(high, self.most)

    @property
    def rate(self) -> np.ndarray:
        """The derivative of log L by the frequency."""
        return self.slope / (self.stop - self.start)


def _joined(parts: list[Steps]) -> Steps:
    steps = Steps(*map(np.concatenate, zip(*parts, strict=True)))
    return steps.take(np.argsort(steps.start, kind="stable"))


class Nodes(NamedTuple):
    """The steps whose start is known, with the phase continued from one to the next."""

    steps: Steps
    phase: np.ndarray  # without that of the common delay
    is_linked: np.ndarray  # the step is followed, and ends at the next node
    order: np.ndarray  # of a zero (negative: a pole) on the axis before the next node; NaN if lost
    origin: float  # the same at zero frequency


class Cover:
    """Steps from zero frequency up to `top`, which are cut where an analysis asks for it."""

    def __init__(self, channel: Channel, top: float, lowest: float = np.inf) -> None:
        """``lowest`` is a frequency that must not be taken for zero."""
        self.channel, self.top = channel, 0.0
        self._floor = min(_ORIGIN * min(channel.corner, top), lowest / 2)
        self._budget = channel.most_steps
        self.steps = self._between(np.array([[0.0, min(channel.corner, top) / 4]]), False)
        self.extend(top)

    def _between(self, edges: np.ndarray, ends_dim: Any) -> Steps:
        """The steps between the edges in each row."""
        start, stop = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        found = self.channel.steps(start, stop - start)
        self._budget -= len(start)
        is_dim = ~(found.noise <= _DIM).reshape(len(edges), -1)
        is_dim = np.column_stack([is_dim[:, 1:], np.broadcast_to(ends_dim, len(edges))])
        return Steps(start, stop, *found, is_dim.ravel())

    def extend(self, top: float) -> None:
        """A last short step starts at the top, so that there is a node there."""
        bottom = self.steps.stop[-1]
        if top > bottom:
            edges = np.geomspace(bottom, top, int(np.log2(top / bottom)) + 2)
            more = self._between(np.append(edges, top * (1 + 1e-12))[None], True)
            self.steps = _joined([self.steps, more])
        self.top = max(self.top, top)

    @property
    def is_spent(self) -> bool:
        return self._budget < 0

    @property
    def obstacle(self) -> str:
        """Why some step was left open."""
        if self.is_spent:
            return f"needs more than {self.channel.most_steps:,} steps"
        return "is lost in rounding error"

    def doubt(self, is_open: np.ndarray) -> str:
        """In words, if any of the steps below the top is."""
        steps = self.steps.take(is_open & (self.steps.start < self.top))
        if not len(steps.start):
            return ""
        return f"between {steps.start[0]:.6g} and {steps.stop[-1]:.6g} rad/s it {self.obstacle}"

    def refine(self, is_open: Callable[[Steps], np.ndarray]) -> None:
        """Cut every step for which this holds, until rounding or the budget ends that."""
        done, steps = [], self.steps
        while True:
            cuts = is_open(steps) & (steps.is_known | ~steps.ends_dim)
            cuts &= steps.stop - steps.start > np.where(
                steps.start > 0, 32 * EPSILON * steps.stop, self._floor
            )
            if len(_SHARES) * cuts.sum() > self._budget:
                self._budget = -1 if cuts.any() else self._budget
                cuts[:] = False
            done.append(steps.take(~cuts))
            if not cuts.any():
                break
            start, stop = steps.start[cuts, None], steps.stop[cuts, None]
            edges = start + np.where(start > 0, _SHARES, _SHARES_FROM_ZERO) * (stop - start)
            edges[:, -1:] = stop
            steps = self._between(edges, steps.ends_dim[cuts])
        self.steps = _joined(done)

    def nodes(self) -> Nodes:
        """The phase starts at 90 degrees times the order at zero, less 180 for a negative gain.

        A pole or zero on the axis turns it as one just left of the axis would.
        """
        steps = self.steps.take(self.steps.is_known)
        if not len(steps.start):
            return Nodes(steps, steps.start, steps.is_known, steps.start, np.nan)
        is_linked = steps.is_followed & (steps.stop == np.append(steps.start[1:], np.nan))
        widths, before, after = np.diff(steps.start), steps.rate[:-1], steps.rate[1:]
        # Beside a zero of order m at w, the rate is m / (omega - w).
        left, right = before.real * widths, after.real * widths
        is_steep = (left * right < 0) & (np.minimum(np.abs(left), np.abs(right)) > 0.5)
        order = np.divide(left * right, left - right, out=0 * left, where=is_steep)
        is_point = (widths <= _NARROW * steps.start[1:]) & (abs(order - order.round()) < _WHOLE)
        across = np.where(is_steep & is_point, np.pi * order, (before + after).imag / 2 * widths)
        turns = np.where(is_linked[:-1], steps.slope.imag[:-1], across)

        angles, origin = steps.log.imag, float(steps.rate[0].real * steps.start[0])
        first = np.round((np.pi / 2 * (origin - 1) - angles[0]) / (2 * np.pi))
        windings = np.cumsum([first, *np.round((turns - np.diff(angles)) / (2 * np.pi))])
        order = np.where(is_linked[:-1], 0, np.where(is_point, order.round(), np.nan))
        is_whole = abs(origin - round(origin)) < _WHOLE or not self.channel.certifies
        origin = (round(origin) if self.channel.certifies else origin) if is_whole else np.nan
        return Nodes(steps, angles + 2 * np.pi * windings, is_linked, np.append(order, 0), origin)
