"""The number of roots right of a vertical line, by the argument principle."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.model.forms import Analytic, Form, QuasiPolynomial
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import INFINITE, UNDECIDED
from tdsjax.spectrum.evaluators.interface import Evaluator
from tdsjax.spectrum.evaluators.registry import evaluator_of
from tdsjax.spectrum.evaluators.scalar import with_stacked_rows

_FIRST_NUDGE = 1e-14
_NUDGE_GROWTH = 10.0
_MOST_NUDGES = 9

# A root that rounding blurs across a line by no more than this share of its size is on the line.
_OWN_BLUR = 2e-6  # that of a double root, which no evaluation of the function can avoid
_EXPANDED_BLUR = 2e-9  # where multiplying out may be to blame, that of a simple root


class Count(NamedTuple):
    """The roots right of a line."""

    number: jax.Array  # int32, INFINITE or UNDECIDED
    on_line: jax.Array  # a root or a chain lies on the line, to within rounding
    certified: jax.Array

    @property
    def is_stable(self) -> jax.Array:
        return (self.number == 0) & ~self.on_line


class _Attempt(NamedTuple):
    nudge: jax.Array  # of the next line to try
    number: jax.Array
    is_blocked: jax.Array
    size: jax.Array  # of the root that was met
    tries: jax.Array


def is_valid(form: Form) -> jax.Array:
    """Whether the values, which may be traced and so unchecked, describe a delay system."""
    valid = jnp.array(True)
    if not isinstance(form, Analytic):
        valid = jnp.isfinite(form.rows.coefs).all() & (form.rows.delays >= 0).all()
        valid &= jnp.isfinite(form.rows.delays).all()
    for leaf in jax.tree.leaves(form.arguments if isinstance(form, Analytic) else form):
        valid &= ~jnp.isnan(leaf).any()
    return valid


def tolerated_blur(form: Form) -> float:
    """How far, relative to its size, a root may be blurred across a line that it is on."""
    is_expanded = isinstance(form, QuasiPolynomial) and form.rounding is not None
    return _EXPANDED_BLUR if is_expanded else _OWN_BLUR


def branch_point(evaluator: Evaluator) -> jax.Array:
    """The rightmost point of a branch cut, or -inf."""
    branch = getattr(evaluator, "branch", None)
    return jnp.full((), -jnp.inf) if branch is None else branch()


def natural_rate(evaluator: Evaluator, sigma: jax.Array) -> jax.Array:
    """A distance in the s-plane over which the function changes, in the system's own units."""
    return rate_from(evaluator.radius(sigma), evaluator.longest_delay())


def rate_from(radius: jax.Array, delay: jax.Array) -> jax.Array:
    """The natural rate, from a root radius and the longest delay."""
    rate = jnp.fmin(1 / delay, jnp.where(radius > 0, radius, jnp.inf))
    return jnp.where(jnp.isfinite(rate), rate, 1.0)


@quick_jit
def count_right_of(form: Form, sigma: jax.Array | float) -> Count:
    """Count the roots with Re s > sigma. A root within rounding of the line is not counted."""
    form, sigma = lax.stop_gradient((form, jnp.asarray(sigma, float)))
    evaluator = with_stacked_rows(evaluator_of(form))
    floor, rate = evaluator.floor(), natural_rate(evaluator, sigma)
    valid = is_valid(form) & jnp.isfinite(sigma) & (sigma >= branch_point(evaluator))
    has_chain = floor > branch_point(evaluator)
    chain_right = valid & has_chain & (floor > sigma + 1e-12 * rate)
    chain_on_line = has_chain & ~chain_right & (floor >= sigma - 1e-12 * rate)

    def attempt(state: _Attempt) -> _Attempt:
        sweep = evaluator.sweep(sigma + state.nudge)
        size = jnp.where(sweep.blocked, jnp.abs(sweep.hints[1]), state.size)
        least = _FIRST_NUDGE * jnp.maximum(jnp.where(size < 1e3 * rate, size, 0.0), rate)
        nudge = jnp.maximum(_NUDGE_GROWTH * state.nudge, jnp.maximum(least, 1e-15 * jnp.abs(sigma)))
        nudge = jnp.where(sweep.blocked, nudge, state.nudge)
        return _Attempt(nudge, sweep.count, sweep.blocked, size, state.tries + 1)

    zero, is_wanted = jnp.zeros(()), valid & ~chain_right & ~chain_on_line
    start = _Attempt(zero, jnp.int32(UNDECIDED), is_wanted, zero, jnp.int32(0))
    end = lax.while_loop(lambda x: x.is_blocked & (x.tries <= _MOST_NUDGES), attempt, start)
    scale = jnp.where(end.size > 30 * end.nudge, end.size, rate)  # a root at 0 has no size
    is_sharp = ~end.is_blocked & ((end.nudge <= tolerated_blur(form) * scale) | (end.tries <= 2))
    number = jnp.where(chain_right, jnp.int32(INFINITE), jnp.where(is_sharp, end.number, UNDECIDED))
    certified = (number != UNDECIDED) & evaluator.certifies
    return Count(number, (end.tries > 1) & is_sharp | chain_on_line, certified)
