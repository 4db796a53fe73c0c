"""``tds.frequency_response`` and its result."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.diagrams.transfer import Transfer, as_transfer, inputs_of
from tdsjax.numerics.compiling import is_inside_jit, question
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.numerics.results import Plottable, draw_nyquist
from tdsjax.response.channels.choice import channels_of, sampled
from tdsjax.response.phases import Phases, default_frequencies, followed, phases_at

_BESIDE = 1e-6  # of a frequency, or of 1 rad/s: a pole, unlike an overflow, is finite this near


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FrequencyResponse(Plottable):
    """T(i omega). Its `plot` is a Bode plot.

    Attributes:
        omega: The frequencies, in radians per unit of time.
        values: Complex, with the shape of ``omega``, then outputs and inputs unless T is scalar.
    """

    omega: Any
    values: Any
    _block: Transfer = field(repr=False)

    @property
    def magnitude(self) -> Any:
        """The modulus of each value, not in decibels."""
        return abs(self.values)

    @property
    def phase(self) -> np.ndarray:
        """In radians, and continuous along the whole axis, not only from one sample to the next."""
        return self._phases.phase

    @property
    def certified(self) -> bool:
        """Whether bounds show that the phase has the right number of whole turns."""
        return not self._phases.doubt

    @cached_property
    def _phases(self) -> Phases:
        """Found on first use, as a large model takes far longer for them than for its values."""
        if is_traced(self) or is_inside_jit():
            raise TdsError(
                "The phase is unwrapped on the host, so not under jit, vmap or grad. There use "
                "jnp.angle(response.values), which has the same derivative; or return the response."
            )
        omega, values = np.asarray(self.omega), np.asarray(self.values)
        try:
            inputs_of(self._block)
        except TdsError:  # a batch from vmap
            members = [jax.tree.map(lambda x, i=i: x[i], self)._phases for i in range(len(omega))]
            return Phases(np.array([x.phase for x in members]), max(x.doubt for x in members))
        covers = (followed(channel, omega) for channel in channels_of(self._block))
        return _warned(phases_at(covers, omega, values))

    def nyquist(self, ax: Any = None, **options: Any) -> Any:
        """Draw the values in the complex plane, and return the axes."""
        return draw_nyquist(self, ax, **options)

    def __repr__(self) -> str:
        if is_traced(self):
            return "FrequencyResponse(<traced>)"
        omega, (outputs, inputs) = np.asarray(self.omega), self._block.shape
        span = f" from {omega.min():.4g} to {omega.max():.4g} rad/s" if omega.size > 1 else ""
        count = f"{omega.size} frequenc{'y' if omega.size == 1 else 'ies'}"
        return f"FrequencyResponse({outputs} x {inputs}, {count}{span})"


def _warned(phases: Phases) -> Phases:
    if phases.doubt:
        warn_uncertified(f"The phase may be off by whole turns: {phases.doubt}.")
    return phases


@question
def frequency_response(block: Any, omega: Any = None) -> FrequencyResponse:
    """The values of a transfer on the imaginary axis, with their magnitude and unwrapped phase.

    The phase is followed from zero frequency in steps that bounds allow, so it does not depend on
    which frequencies are asked for. It starts at -90 degrees for each integrator, and at 180 less
    for a negative gain. At a pole on the axis it falls by 180 degrees, and at a zero it rises.

    Args:
        block: A transfer, or anything that `transfer` takes.
        omega: Frequencies in any order, none negative. By default they span the corner frequencies,
            and are dense at each resonance. They must be given under jit, vmap and grad.

    >>> response = frequency_response("exp(-10 s) / (s + 1)", [1.0, 100.0])
    >>> response.phase.round(4)
    array([  -10.7854, -1001.5608])
    """
    block = as_transfer(block)
    if is_traced((block, omega)) or is_inside_jit():
        if omega is None:
            raise TdsError("Under jit, vmap and grad the frequencies are not chosen. Give omega.")
        omega = jnp.asarray(omega if is_traced(omega) else _checked(omega))
        return FrequencyResponse(omega, block(1j * omega), block)
    if omega is not None:
        omega = _checked(omega)
        return FrequencyResponse(omega, _values(block, omega), block)
    return over_default_range(block)


def over_default_range(block: Transfer, shown: Any = ()) -> FrequencyResponse:
    """The range also holds the frequencies that are to be ``shown``."""
    omega, covers = default_frequencies(channels_of(block), np.asarray(shown, float))
    result = FrequencyResponse(omega, _values(block, omega), block)
    vars(result)["_phases"] = _warned(phases_at(covers, omega, result.values))
    return result


def _checked(omega: Any) -> np.ndarray:
    try:
        array = np.asarray(omega)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not array.size or not np.isfinite(array).all():
        raise TdsError(f"omega is {omega!r:.60}. Give finite real frequencies, in rad/s.")
    if (array < 0).any():
        raise TdsError(
            f"omega holds the negative frequency {array.min():g}, and the phase is continued "
            "upwards from zero. For the values alone, call the transfer: T(1j * omega)."
        )
    return array.astype(float)


def _values(block: Transfer, omega: np.ndarray) -> np.ndarray:
    """With the limit at a removable singularity, and inf at a pole."""
    points = omega.ravel()
    values = sampled(block, 1j * points)
    if (is_open := ~np.isfinite(values).all(axis=(1, 2))).any():
        limits = np.reshape(block(1j * points[is_open]), (-1, *block.shape))
        beside = sampled(block, 1j * (points[is_open] * (1 + _BESIDE) + _BESIDE))
        values[is_open] = np.where(~np.isfinite(limits) & np.isfinite(beside), np.inf, limits)
    return values.reshape(omega.shape + block.shape * (block.shape != (1, 1)))
