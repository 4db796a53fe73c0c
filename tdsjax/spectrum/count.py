"""The number of roots right of a vertical line, by the argument principle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.model.forms import Form
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import INFINITE, UNDECIDED
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.interface import Evaluator
from tdsjax.spectrum.evaluators.registry import evaluator_of, kind_of

# A line that meets a root is moved right, by ever larger shares of the root's size.
_FIRST_NUDGE = 1e-14  # about the rounding error of a simple root
_NUDGE_GROWTH = 10.0
_MOST_NUDGES = 9  # which reach past the blur of a double root
_ON_CHAIN = 1e-12  # of the natural rate: the error of the essential abscissa


class Count(NamedTuple):
    """The roots right of a line."""

    number: jax.Array  # int32, INFINITE or UNDECIDED
    status: jax.Array
    certified: jax.Array

    @property
    def on_line(self) -> jax.Array:
        """Whether a root or a chain lies on the line, to within rounding."""
        return (self.status == Status.ON_ROOT.value) | (self.status == Status.ON_CHAIN.value)

    @property
    def is_stable(self) -> jax.Array:
        return (self.number == 0) & ~self.on_line


class _Attempt(NamedTuple):
    nudge: jax.Array  # of the next line to try
    number: jax.Array
    status: jax.Array
    size: jax.Array  # of the root that was met
    tries: jax.Array


def is_valid(form: Form) -> jax.Array:
    return kind_of(form).is_valid(form)


def natural_rate(evaluator: Evaluator, sigma: jax.Array) -> jax.Array:
    """A distance in the s-plane over which the function changes, in the system's own units."""
    return rate_from(evaluator.root_radius(sigma), evaluator.longest_delay())


def rate_from(radius: jax.Array, delay: jax.Array) -> jax.Array:
    """The natural rate, from a root radius and the longest delay."""
    rate = jnp.fmin(1 / delay, jnp.where(radius > 0, radius, jnp.inf))
    return jnp.where(jnp.isfinite(rate), rate, 1.0)


@quick_jit
def count_right_of(form: Form, sigma: jax.Array | float) -> Count:
    """Count the roots with Re s > sigma. A root within rounding of the line is not counted."""
    form, sigma = lax.stop_gradient((form, jnp.asarray(sigma, float)))
    return count_with(evaluator_of(form).for_searches(), form, sigma)


def count_with(evaluator: Evaluator, form: Form, sigma: jax.Array) -> Count:
    """The same, by this evaluator of the form."""
    floor, rate = evaluator.floor(), natural_rate(evaluator, sigma)
    valid = is_valid(form) & jnp.isfinite(sigma) & (sigma >= evaluator.singularity())
    has_chain = valid & (floor > evaluator.singularity())
    chain_right = has_chain & (floor > sigma + _ON_CHAIN * rate)
    meets_chain = has_chain & (floor >= sigma - _ON_CHAIN * rate)

    def attempt(state: _Attempt) -> _Attempt:
        line = evaluator.count_line(sigma + state.nudge)
        is_blocked = line.status == Status.ON_ROOT
        size = jnp.where(is_blocked, jnp.abs(line.hints[1]), state.size)
        least = _FIRST_NUDGE * jnp.maximum(jnp.where(size < 1e3 * rate, size, 0.0), rate)
        nudge = jnp.maximum(_NUDGE_GROWTH * state.nudge, jnp.maximum(least, 1e-15 * jnp.abs(sigma)))
        nudge = jnp.where(is_blocked, nudge, state.nudge)
        return _Attempt(nudge, line.number, line.status.astype(float), size, state.tries + 1)

    def is_open(state: _Attempt) -> jax.Array:
        return (state.status == Status.ON_ROOT) & (state.tries <= _MOST_NUDGES)

    zero = jnp.zeros(())
    status = jnp.where(valid, zero + Status.ON_ROOT, Status.INVALID)
    status = jnp.where(meets_chain, jnp.where(chain_right, Status.DONE, Status.ON_CHAIN), status)
    number = jnp.where(chain_right, jnp.int32(INFINITE), UNDECIDED)
    end = lax.while_loop(is_open, attempt, _Attempt(zero, number, status, zero, jnp.int32(0)))

    scale = jnp.where(end.size > 30 * end.nudge, end.size, rate)  # a root at 0 has no size
    is_near = (end.nudge <= evaluator.tolerated_blur(form) * scale) | (end.tries <= 2)
    is_blurred = (end.status == Status.ON_ROOT) | ~is_near
    number = jnp.where(is_blurred, UNDECIDED, end.number)
    status = jnp.where(
        is_blurred, Status.BLURRED, jnp.where(end.tries > 1, Status.ON_ROOT, end.status)
    )
    status = jnp.where((status == Status.DONE) & (not evaluator.certifies), Status.SAMPLED, status)
    return Count(number, status.astype(jnp.int8), (number != UNDECIDED) & evaluator.certifies)
