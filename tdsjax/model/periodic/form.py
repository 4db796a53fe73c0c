"""A periodic system with values for its parameters, and the checks of those values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra.layout import negative_delay
from tdsjax.model.reading.tracing import Traced
from tdsjax.model.structure import Structure
from tdsjax.model.system import System, structure_and_inputs
from tdsjax.numerics.compiling import is_inside_jit, quick_jit
from tdsjax.numerics.errors import TdsError, is_traced

BREAK_ROUNDING = 1e-13
"""A computed break may miss its jump, or an end of the period, by this share of the period."""

_PROBES = (np.arange(64) + (5**0.5 - 1) / 2) / 64  # irrational, so that none falls on a jump
_REPEATS = 1e-9  # a change over one period above this share of the matrices is not rounding
_BALANCING_SWEEPS = 12


class PeriodicStructure(Structure):
    """Its function of t returns the matrices, the delays, the period and the breaks."""

    function: Traced

    def __init__(self, function: Traced, multiples: tuple[int | None, ...]) -> None:
        super().__init__(function, None, is_real=False)
        self.multiples = multiples


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PeriodicForm:
    """x'(t) = sum_j matrices(t)[j] x(t - delays[j]). Use it inside a compiled function.

    Attributes:
        inputs: The parameters, then closed-over tracers. They are the only leaves.
        multiples: For each delay, the whole number of periods that it is for all values of the
            parameters; None if it is not known to be one.
    """

    inputs: tuple[Any, ...]
    function: Traced = field(metadata={"static": True})
    multiples: tuple[int | None, ...] = field(metadata={"static": True})

    def matrices(self, t: Any) -> jax.Array:
        """Shape (delays, states, states), at one time."""
        return self._output(0, t)

    @property
    def delays(self) -> jax.Array:
        return self._output(1)

    @property
    def period(self) -> jax.Array:
        return self._output(2)

    @property
    def breaks(self) -> jax.Array:
        """Fractions of the period, as they were given: in any order, and perhaps repeated."""
        return self._output(3)

    @property
    def states(self) -> int:
        return self.function.jaxpr.outvars[0].aval.shape[-1]

    @property
    def is_real(self) -> bool:
        return self.function.jaxpr.outvars[0].aval.dtype.kind != "c"

    def at_phases(self, phases: Any) -> jax.Array:
        """The matrices at a vector of fractions of the period."""
        return jax.vmap(self.matrices)(phases * self.period)

    def _output(self, place: int, t: Any = 0.0) -> jax.Array:
        return jnp.asarray(self.function.outputs(t, *self.inputs)[place])


class Inspection(NamedTuple):
    """What decides whether the values describe a periodic delay system."""

    period: Any
    delays: Any
    breaks: Any
    is_finite: Any  # of the matrices
    drift: Any  # their change over one period, as a share of their size

    @property
    def is_valid(self) -> Any:
        return (
            (self.period > 0)
            & (self.period < np.inf)
            & ((self.delays >= 0) & (self.delays < np.inf)).all(axis=-1)
            & _is_inside(self.breaks).all(axis=-1)
            & self.is_finite
            & (self.drift <= _REPEATS)
        )

    def check(self) -> None:
        """On the host: refuse the first fault."""
        period, delays, breaks, is_finite, drift = map(np.asarray, self)
        if not 0 < period < np.inf:
            raise TdsError(f"The period is {period:g}. Give a positive, finite period.")
        if not np.isfinite(delays).all():
            raise TdsError("A delay is NaN or infinite. Give a finite value.")
        if delays.min() < 0:
            raise negative_delay(float(delays.min()))
        if np.isnan(breaks).any():
            raise TdsError(
                "A break is NaN at these values. In milling, give an immersion from 0 to 1, and a "
                "direction unless it is 1."
            )
        for outside in breaks[~_is_inside(breaks)]:
            raise TdsError(
                f"The break {outside:g} lies outside the period. Give breaks as fractions of the "
                "period, from 0 to 1."
            )
        if not is_finite:
            raise TdsError(
                "A matrix is NaN or infinite during the period. Check the numbers; look for a "
                "division by zero or the root of a negative value."
            )
        if not drift <= _REPEATS:
            raise TdsError(
                f"The function is not periodic with the period {period:.12g}: one period later its "
                f"matrices differ by {drift:.1e} of their size. Give the exact period; for a "
                "function that is written for the first period only, use t % period."
            )


def _is_inside(breaks: Any) -> Any:
    return (breaks >= -BREAK_ROUNDING) & (breaks <= 1 + BREAK_ROUNDING)


def inspect(form: PeriodicForm) -> Inspection:
    """Pure JAX, for one system."""
    now, later = jnp.split(form.at_phases(np.concatenate([_PROBES, _PROBES + 1])), 2)
    weights = entry_weights(jnp.maximum(jnp.abs(now), jnp.abs(later)).max(axis=(0, 1)))
    drift = (jnp.abs(later - now) * weights).max()
    return Inspection(form.period, form.delays, form.breaks, jnp.isfinite(now).all(), drift)


def sizes_of(at_phases: Callable[[Any], jax.Array]) -> jax.Array:
    """The greatest magnitude of each entry, over the delays and some phases."""
    return jnp.abs(at_phases(_PROBES)).max(axis=(0, 1))


def balancing(sizes: jax.Array) -> jax.Array:
    """Units for the states in which a matrix of magnitudes has like rows and columns (Osborne)."""
    couplings = sizes * (1 - jnp.eye(len(sizes)))

    def sweep(_: Any, units: jax.Array) -> jax.Array:
        scaled = couplings * units / units[:, None]
        rows, columns = scaled.sum(axis=1), scaled.sum(axis=0)
        # All states move at once, so each goes half of its way.
        return units * jnp.where((rows > 0) & (columns > 0), rows / columns, 1.0) ** 0.25

    return jax.lax.fori_loop(0, _BALANCING_SWEEPS, sweep, jnp.ones(len(sizes)))


def entry_weights(sizes: jax.Array) -> jax.Array:
    """Factors that make the entries comparable whatever the units of the states, and at most 1."""
    units = balancing(sizes)
    ratios = units / units[:, None]
    largest = (sizes * ratios).max()
    return ratios / jnp.where(largest > 0, largest, 1.0)


inspected = quick_jit(inspect, optimise=False)
"""The same, compiled."""


def periodic_form(system: System, *, check: bool = True) -> PeriodicForm:
    """The form of a system that `is_periodic`. Values that are not traced are checked."""
    structure, inputs = structure_and_inputs(system)
    assert isinstance(structure, PeriodicStructure)
    form = PeriodicForm(tuple(inputs), structure.function, structure.multiples)
    if check and not is_traced(form) and not is_inside_jit():
        inspected(form).check()
    return form
