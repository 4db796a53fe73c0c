"""Following the arguments of a function and its watched parts by adaptive sampling.

A step is accepted if f'/f is nearly the same at its two ends, and its mean explains the change of
log f. A root near the step would break one or the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import choose
from tdsjax.spectrum.evaluators.sampled.function import wrap
from tdsjax.spectrum.evaluators.sampled.newton import NEAR_ZERO, Hints

_RUNNING, _ARRIVED, _BLOCKED, _LOST = range(4)
_MAX_SAMPLES = 200_000


class Sample(NamedTuple):
    """A function f without poles at one point, and after it each watched part."""

    log: jax.Array
    rate: jax.Array  # f'/f
    noise: jax.Array  # the relative rounding error of f; inf where f is zero
    swing: jax.Array  # the share of f that comes from its delays, at most


class Marched(NamedTuple):
    """The end of a march along several legs."""

    angles: jax.Array  # (legs, parts): the continuous change of each argument
    blocked: jax.Array  # by a root of the function
    ok: jax.Array
    hints: jax.Array


class _State(NamedTuple):
    leg: jax.Array
    is_new: jax.Array  # the leg's first point has not been sampled
    point: jax.Array
    last: Sample
    step: jax.Array
    angles: jax.Array
    hints: Hints
    samples: jax.Array
    status: jax.Array


def march(
    sample: Callable[[jax.Array], Sample], legs: jax.Array, delay: jax.Array, cuts: int
) -> Marched:
    """March along each (start, stop) in ``legs``. The last ``cuts`` parts must not be negative."""
    shapes = jax.eval_shape(sample, legs[0, 0])
    parts = len(shapes.log)
    is_cut = np.arange(parts)[::-1] < cuts

    def advance(state: _State) -> _State:
        start, stop = legs[state.leg]
        point, last = jnp.where(state.is_new, start, state.point), state.last
        left = jnp.abs(stop - point)
        step = jnp.where(state.is_new, 0.0, jnp.minimum(state.step, left))
        s = jnp.where(step == left, stop, point + (stop - point) * (step / left))
        found = sample(s)

        change = found.log - last.log
        predicted = 0.5 * (found.rate + last.rate) * (s - point)
        surprise = wrap(change - predicted)
        errors = jnp.maximum(jnp.abs(found.rate - last.rate) * step, 7 * jnp.abs(surprise))
        turn = jnp.where(state.is_new, 0.0, (predicted + surprise).imag)
        errors = jnp.where(is_cut & (jnp.abs(turn - change.imag) > 1), jnp.inf, errors)
        # Exponentials that matter are sampled at least four times a period.
        waves = jnp.where(jnp.maximum(found.swing, last.swing) > 0.3, step * delay / 1.5, 0.0)
        error = jnp.maximum(errors.max(), waves**2)
        error = jnp.where(state.is_new, 0.0, jnp.where(jnp.isnan(error), jnp.inf, error))
        accepted = error <= 1
        first = jnp.fmin(0.125 * left, 0.5 / jnp.abs(found.rate).max())
        step = jnp.where(state.is_new, first, step * jnp.clip(0.8 / jnp.sqrt(error), 0.2, 4.0))

        is_done = accepted & (s == stop)
        is_stuck = ~is_done & (step < 2 * EPSILON * jnp.abs(s) + NEAR_ZERO)
        is_at_zero = is_stuck & (jnp.abs(found.rate[0]) * NEAR_ZERO > 1e-3)
        blocked = (found.noise > 0.02) | is_at_zero
        status = jnp.where((state.samples < _MAX_SAMPLES) & ~is_stuck, _RUNNING, _LOST)
        status = jnp.where(is_done & (state.leg == len(legs) - 1), _ARRIVED, status)
        return _State(
            state.leg + is_done,
            is_done,
            jnp.where(accepted, s, point),
            choose(accepted, found, last),
            step,
            state.angles
            + jnp.where(accepted & (np.arange(len(legs))[:, None] == state.leg), turn, 0),
            choose(accepted | blocked, state.hints.noting(s, found.rate[0], blocked), state.hints),
            state.samples + 1,
            jnp.where(blocked, _BLOCKED, status),
        )

    zero = jnp.zeros((), int)
    initial = _State(
        zero,
        jnp.array(True),
        legs[0, 0],
        jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
        jnp.zeros(()),
        jnp.zeros((len(legs), parts)),
        Hints.none(legs[0, 0]),
        zero,
        jnp.where(jnp.isfinite(legs).all(), _RUNNING, _LOST),
    )
    end = lax.while_loop(lambda state: state.status == _RUNNING, advance, initial)
    return Marched(end.angles, end.status == _BLOCKED, end.status == _ARRIVED, end.hints.guesses)
