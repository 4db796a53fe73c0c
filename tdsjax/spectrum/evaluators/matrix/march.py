"""Following the argument of a determinant along a segment.

Each sample vouches for an interval on both sides of it. The next sample is placed where its own
interval should just meet the last one, and is taken again, closer, if it does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.spectrum.evaluators.matrix.local import Sample, Terms, predicted_turn, sample_at

_RUNNING, _ARRIVED, _BLOCKED, _LOST = range(4)


class Marched(NamedTuple):
    """The end of a march."""

    angle: jax.Array  # the continuous change of the argument
    blocked: jax.Array
    ok: jax.Array
    hints: jax.Array  # estimates of the rightmost root seen and of the nearest one
    samples: jax.Array


class _State(NamedTuple):
    last: Sample
    position: jax.Array
    trial: jax.Array
    angle: jax.Array
    rightmost: jax.Array
    nearest: jax.Array
    distance: jax.Array
    samples: jax.Array
    status: jax.Array


def march(terms: Terms, start: jax.Array, stop: jax.Array, max_samples: int) -> Marched:
    """March along the straight segment between two complex points."""
    length = jnp.abs(stop - start)
    direction = jnp.where(length > 0, (stop - start) / length, 1.0)
    # Positions are measured from the foot of the line, so that they are as precise as s is.
    begin = (start * direction.conj()).real
    foot, end = start - begin * direction, begin + length

    def advance(state: _State) -> _State:
        is_first, last = state.samples == 0, state.last
        s = jnp.where(state.trial >= end, stop, foot + state.trial * direction)
        s = jnp.where(is_first, start, s)
        found = sample_at(terms, s, direction)
        step, cover = state.trial - state.position, last.reach + found.reach
        meets = step <= cover
        meeting = last.point + (s - last.point) * (last.reach / cover)
        predicted = predicted_turn(terms, last, meeting) - predicted_turn(terms, found, meeting)
        turn = found.angle - last.angle
        turn -= 2 * jnp.pi * jnp.round((turn - predicted) / (2 * jnp.pi))

        trend = jnp.where(is_first, 0.0, jnp.clip((found.reach - last.reach) / step, -1, 0.75))
        onwards = state.trial + found.reach * jnp.maximum(1, 1.8 / (1 - trend))
        again = state.position + jnp.maximum(last.reach, jnp.minimum(0.8 * cover, 0.6 * step))
        trial = jnp.minimum(jnp.where(meets, onwards, again), end)
        status = jnp.where(state.samples < max_samples, _RUNNING, _LOST)
        status = jnp.where(meets & (state.trial >= end), _ARRIVED, status)
        status = jnp.where(found.reach > 0, status, _LOST)
        status = jnp.where(found.blocked, _BLOCKED, status)

        estimate = s + jnp.where(jnp.isfinite(found.step), found.step, 0)
        is_rightmost = (found.doubt < 0.7) & (estimate.real > state.rightmost.real)
        distance = jnp.where(found.blocked, 0.0, jnp.abs(found.step))
        return _State(
            jax.tree.map(lambda new, old: jnp.where(meets, new, old), found, last),
            jnp.where(meets, state.trial, state.position),
            trial,
            state.angle + jnp.where(meets & ~is_first, turn, 0),
            jnp.where(is_rightmost, estimate, state.rightmost),
            jnp.where(distance < state.distance, estimate, state.nearest),
            jnp.fmin(distance, state.distance),
            state.samples + 1,
            status,
        )

    zero, infinity = jnp.zeros(()), jnp.full((), jnp.inf)
    traces = jnp.zeros(len(terms.powers) - 1, complex)
    nothing = Sample(start, zero, traces, zero, jnp.array(False), 0 * start, zero)
    status = jnp.where(jnp.isfinite(length), _RUNNING, _LOST)
    nowhere = lax.complex(-infinity, zero)
    initial = _State(
        nothing, begin, begin, zero, nowhere, start, infinity, jnp.zeros((), int), status
    )
    last = lax.while_loop(lambda state: state.status == _RUNNING, advance, initial)
    ok = (last.status == _ARRIVED) & jnp.isfinite(last.angle)
    hints = jnp.stack([last.rightmost, last.nearest])
    return Marched(last.angle, last.status == _BLOCKED, ok, hints, last.samples)
