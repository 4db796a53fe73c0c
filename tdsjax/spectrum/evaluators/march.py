"""Following the argument of a function along a segment, in steps that bounds show to be safe.

This evaluates the integral of Im f'/f in Xu, Wang and Cheng's definite integral method exactly:
within a step f stays in one half-plane, so the signs of the samples give the winding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair


class Sample(NamedTuple):
    """The function at one point of a march."""

    value: Pair  # scaled by any positive number; or an array, with each of several factors
    step: jax.Array  # the argument changes by less than pi within this distance
    blocked: jax.Array  # the value cannot be told from zero


class Marched(NamedTuple):
    """The end of a march."""

    angle: jax.Array  # the continuous change of the argument
    first: Pair
    last: Pair
    blocked: jax.Array
    ok: jax.Array
    notes: Any


class _State(NamedTuple):
    position: jax.Array
    reach: jax.Array
    value: Pair
    crossings: jax.Array
    steps: jax.Array
    status: jax.Array
    notes: Any


_RUNNING, _ARRIVED, _BLOCKED, _LOST = 0.0, 1.0, 2.0, 3.0


def safe_step(room: jax.Array, slope: jax.Array, curvature: jax.Array) -> jax.Array:
    """The first positive zero of room + slope x - curvature x^2 / 2; zero if there is no room."""
    root = jnp.sqrt(slope * slope + 2 * curvature * jnp.maximum(room, 0))
    rising = slope > 0
    step = jnp.where(rising, slope + root, 2 * room) / jnp.where(rising, curvature, root - slope)
    return jnp.where(room > 0, 0.99 * step, 0.0)


def march(
    sample: Callable[[jax.Array, jax.Array, Any], tuple[Sample, Any]],
    start: jax.Array,
    stop: jax.Array,
    first: Pair,
    reach: jax.Array,
    notes: Any,
    max_steps: Any,
) -> Marched:
    """March the real coordinate from ``start`` up to ``stop``; ``first`` is the value at the start.

    ``sample(position, reach, notes)`` may assume that the step is at most ``reach``, and returns
    its ``notes`` updated. The coordinate should be near zero where s is, to keep its precision.
    """

    def advance(state: _State) -> _State:
        found, notes = sample(state.position, state.reach, state.notes)
        before, after = state.value, found.value
        cross = before.re * after.im - before.im * after.re
        down = (before.im >= 0) & (after.im < 0) & (cross > 0)
        up = (before.im < 0) & (after.im >= 0) & (cross < 0)
        crossings = state.crossings + jnp.where(down, 1.0, 0.0) - jnp.where(up, 1.0, 0.0)
        step = jnp.minimum(found.step, state.reach)
        reach = jnp.maximum(2.5 * step, 0.25 * state.reach)
        status = jnp.where(state.steps < max_steps, _RUNNING, _LOST)
        status = jnp.where(reach < 2 * EPSILON * jnp.abs(state.position), _BLOCKED, status)
        status = jnp.where(state.position >= stop, _ARRIVED, status)
        status = jnp.where(jnp.isfinite(after.re + after.im + step).all(), status, _LOST)
        status = jnp.where(found.blocked, _BLOCKED, status)
        position = jnp.minimum(state.position + step, stop)
        return _State(position, reach, after, crossings, state.steps + 1, status, notes)

    zero = jnp.zeros_like(start)
    status = jnp.where(jnp.isfinite(stop - start), _RUNNING, _LOST)
    initial = _State(start, reach, first, jnp.zeros_like(first.re), zero, status, notes)
    end = lax.while_loop(lambda state: state.status == _RUNNING, advance, initial)
    angle = end.value.angle() - first.angle() + 2 * jnp.pi * end.crossings
    return Marched(
        angle, first, end.value, end.status == _BLOCKED, end.status == _ARRIVED, end.notes
    )
