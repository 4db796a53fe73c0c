"""``tds.loop_margins`` and its result."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tdsjax.model.diagrams.transfer import Transfer, as_transfer
from tdsjax.model.parameters import is_integer
from tdsjax.numerics.compiling import is_inside_jit, question
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.numerics.results import Plottable, draw_nyquist
from tdsjax.response.channels.choice import channels_of
from tdsjax.response.crossovers import TOUCH
from tdsjax.response.margin_search import Found, search
from tdsjax.spectrum.count import count_right_of
from tdsjax.spectrum.stability import checked_form


class GainCrossover(NamedTuple):
    """A frequency at which |L| = 1."""

    frequency: float
    phase_margin: float  # in degrees, in (-180, 180]: the lag that would make L = -1 there
    delay_margin: float  # the least further delay that would


class PhaseCrossover(NamedTuple):
    """A frequency at which L is real and negative. It may be 0, or infinite for a limit."""

    frequency: float
    gain_margin: float  # the factor that would make L = -1 there


@dataclass(frozen=True, eq=False)
class LoopMargins(Plottable):
    """How far a loop L is from a root of 1 + L on the imaginary axis. Its plot marks them.

    Attributes:
        stable: Whether the closed loop is internally stable. If not, the gain and phase margins
            are distances to a crossing that need not make it stable.
        gain_range: The nearest factors on the gain, below and above 1, that put a root on the axis;
            0 or inf where none does.
        gain_margin: The one of these two that is nearer to 1 in decibels.
        phase_margin: In degrees, that of least modulus; inf if there is no gain crossover.
        delay_margin: The least further delay that makes the loop unstable; 0 if it already is.
        gain_crossovers: All of them, by frequency.
        phase_crossovers: All up to ``listed_to``, and one at infinity if |L| does not fade.
        listed_to: No later phase crossover has a factor inside ``gain_range``. Without dead time
            it is inf, and only crossovers that are 120 dB beyond that range are left out.
        certified: Whether bounds show all this.
    """

    stable: bool
    gain_margin: float
    gain_range: tuple[float, float]
    phase_margin: float
    delay_margin: float
    gain_crossovers: tuple[GainCrossover, ...]
    phase_crossovers: tuple[PhaseCrossover, ...]
    listed_to: float
    certified: bool
    _loop: Transfer = field(repr=False)

    def summary(self) -> list[tuple[str, str]]:
        """The names of the margins, each with its value and frequency in words."""

        def at(crossovers: Any, name: str, value: float) -> str:
            own = [x.frequency for x in crossovers if getattr(x, name) == value]
            return f" at {own[0]:.6g} rad/s" if own and 0 < abs(value) < math.inf else ""

        def gain(factor: float) -> str:
            decibels = f" ({20 * math.log10(factor):.4g} dB)" if factor < math.inf else ""
            return f"{factor:.6g}{decibels}{at(self.phase_crossovers, 'gain_margin', factor)}"

        (lower, upper), phase, delay = self.gain_range, self.phase_margin, self.delay_margin
        degrees = " degrees" * math.isfinite(phase)
        return [
            *([("lower gain margin", gain(lower))] if lower else []),
            ("upper gain margin" if lower else "gain margin", gain(upper)),
            (
                "phase margin",
                f"{phase:.6g}{degrees}{at(self.gain_crossovers, 'phase_margin', phase)}",
            ),
            ("delay margin", f"{delay:.6g}{at(self.gain_crossovers, 'delay_margin', delay)}"),
        ]

    def nyquist(self, ax: Any = None, **options: Any) -> Any:
        """Draw the loop in the complex plane, and return the axes."""
        return draw_nyquist(self, ax, **options)

    def __repr__(self) -> str:
        counts = f"{len(self.gain_crossovers)} of gain, {len(self.phase_crossovers)} of phase"
        end = f" up to {self.listed_to:.6g} rad/s" if self.listed_to < math.inf else ""
        rows = [*self.summary(), ("crossovers", counts + end)]
        verdicts = (
            "not " * (not self.stable) + "stable",
            "not " * (not self.certified) + "certified",
        )
        lines = "".join(f"  {name:<19}{text}\n" for name, text in rows)
        return f"LoopMargins(closed loop {', '.join(verdicts)}\n{lines})"


@question
def loop_margins(loop: Any, *, channel: int | None = None, up_to: float = 0.0) -> LoopMargins:
    """The gain, phase and delay margins of an open loop L, closed by negative feedback.

    Bounds on log L cover the frequency axis, so no crossover is missed however narrow. Dead time
    brings infinitely many phase crossovers: they are listed up to the last that sets a gain
    margin, and a bound on |L| shows that no later one does. L may be unstable.

    Args:
        loop: A transfer with real coefficients, or anything that `transfer` takes.
        channel: For a square matrix: the loop to break, while all the others stay closed.
        up_to: List the phase crossovers at least up to this frequency.

    >>> margins = loop_margins("exp(-s) / s")
    >>> margins.stable, round(margins.gain_margin, 6), round(margins.delay_margin, 6)
    (True, 1.570796, 0.570796)
    """
    whole = as_transfer(loop)
    if is_traced((whole, up_to)) or is_inside_jit():
        raise TdsError(
            "loop_margins cannot run under jit, vmap or grad, because the number of crossovers "
            "depends on the values. tds.delay_margin of the closed loop works there, in a delay or "
            "a gain."
        )
    is_number = isinstance(up_to, int | float | np.integer | np.floating)
    if not is_number or not 0 <= up_to < math.inf:
        raise TdsError(f"up_to is {up_to!r:.40}. Give a finite frequency that is not negative.")
    broken = _broken_at(whole._checked(whole=True), channel)
    (entry,) = channels_of(broken)
    if not entry.is_real:
        raise TdsError(
            "The loop has complex coefficients, so its margins differ for negative frequencies. "
            "Use tds.stability_intervals of the closed loop, in a gain or a delay."
        )
    found = search(entry, float(up_to))
    stable, doubt = _stability(whole, found)
    if doubt := found.doubt or doubt:
        warn_uncertified(f"The margins are not certified: {doubt}.")
    return _margins(found, stable, not doubt, broken)


def _broken_at(loop: Transfer, channel: Any) -> Transfer:
    outputs, inputs = loop.shape
    if outputs != inputs:
        raise TdsError(
            f"The loop {loop.description} has {outputs} outputs and {inputs} inputs, so it cannot "
            "be closed. Give the product of the plant and the controller."
        )
    if channel is None and inputs > 1:
        raise TdsError(
            f"The loop {loop.description} has {inputs} channels, and margins belong to one. Break "
            f"one with channel=0 to {inputs - 1}; the others stay closed."
        )
    if channel is not None and not (is_integer(channel) and 0 <= channel < inputs):
        raise TdsError(f"channel is {channel!r:.40}. Give a whole number from 0 to {inputs - 1}.")
    if inputs == 1:
        return loop
    return loop.feedback(np.diag(1.0 * (np.arange(inputs) != channel)))[channel, channel]


def _stability(loop: Transfer, found: Found) -> tuple[bool, str]:
    """Of the closed loop, with the reason for any doubt."""
    try:
        count = count_right_of(checked_form(loop.feedback().system, 0.0), 0.0)
    except TdsError:
        if found.high_gain < -TOUCH:
            raise
        return False, ""  # of advanced type, or ill posed
    is_decided = count.certified or count.on_line
    return bool(count.is_stable), "" if is_decided else "the closed loop's roots were not counted"


def _margins(found: Found, stable: bool, certified: bool, loop: Transfer) -> LoopMargins:
    omega, logs = found.gains
    lags = np.remainder(logs.imag + np.pi, 2 * np.pi)
    lags[np.minimum(lags, 2 * np.pi - lags) <= 2 * TOUCH] = 0
    delays = np.divide(lags, omega, out=np.where(lags > 0, np.inf, 0.0), where=omega > 0)
    phases = np.degrees(
        np.where(lags > np.pi + 2 * TOUCH, lags - 2 * np.pi, np.minimum(lags, np.pi))
    )
    sizes = found.phases.log.real
    factors = np.exp(-np.where(np.abs(sizes) <= 2 * TOUCH, 0, sizes))
    lower, upper = factors[factors <= 1].max(initial=0.0), factors[factors >= 1].min(initial=np.inf)
    # Where the gain does not fall below 1, any delay brings a chain of unstable roots.
    bears_delay = stable and found.high_gain < -TOUCH
    return LoopMargins(
        stable,
        float(lower if lower and lower * upper > 1 else upper),
        (float(lower), float(upper)),
        float(min(phases, key=abs, default=np.inf)),
        float(delays.min(initial=np.inf)) if bears_delay else 0.0,
        tuple(map(GainCrossover, omega.tolist(), phases.tolist(), delays.tolist())),
        tuple(map(PhaseCrossover, found.phases.omega.tolist(), factors.tolist())),
        found.listed_to,
        certified,
        loop,
    )
