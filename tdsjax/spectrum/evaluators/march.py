"""The one loop that covers a line with steps, and the step that follows the argument of f.

Following the argument evaluates the integral of Im f'/f in Xu, Wang and Cheng's definite integral
method exactly: within a step f stays in one half-plane, so the signs of the samples give the turns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.numerics.status import Status

MAX_STEPS = 2_000_000
"""A march gives up after this many steps of a scalar function, which is about a second's work."""


class Segment(NamedTuple):
    """The points foot + position * direction, for positions from ``begin`` to ``end``.

    The foot is the point of the line nearest to 0, so that a position is as precise as s is.
    """

    foot: Pair
    direction: Pair
    begin: jax.Array
    end: jax.Array
    stop: Pair

    @staticmethod
    def between(start: jax.Array, stop: jax.Array) -> "Segment":
        first, span = Pair.of(start), Pair.of(stop - start)
        length = jnp.abs(stop - start)
        direction = choose(length > 0, span / length, Pair(1.0, 0.0))
        begin = first.dot(direction)
        return Segment(first - direction * begin, direction, begin, begin + length, Pair.of(stop))

    def at(self, position: jax.Array) -> Pair:
        """The end is exact, so that segments which share it agree on the value there."""
        return choose(position >= self.end, self.stop, self.foot + self.direction * position)


class Step(NamedTuple):
    """What came of trying one step."""

    is_taken: Any  # True, for a step that is known to be safe before it is tried
    following: jax.Array  # the next length to try, from where the march then stands; NaN gives up
    is_blocked: jax.Array  # a root is in the way, to within rounding
    notes: Any


class Marched(NamedTuple):
    """A march, under way or ended."""

    position: jax.Array  # the line is covered up to here
    length: jax.Array  # of the next step
    steps: jax.Array
    status: jax.Array  # at the end DONE, ON_ROOT, STEP_LIMIT, OVERFLOW or UNBOUNDED
    notes: Any


def march(
    step: Callable[[jax.Array, jax.Array, Any], Step],
    begin: jax.Array,
    end: jax.Array,
    notes: Any,
    max_steps: Any,
    first_length: Any = 0.0,
) -> Marched:
    """Cover the real positions from ``begin`` up to ``end`` by ``step(here, there, notes)``."""

    def advance(state: Marched) -> Marched:
        there = jnp.minimum(state.position + state.length, end)
        is_taken, following, is_blocked, notes = step(state.position, there, state.notes)
        # Floats, because XLA vectorises a loop best whose state has one type.
        status = jnp.where(state.steps < max_steps, 1.0 * Status.RUNNING, Status.STEP_LIMIT)
        status = jnp.where(is_taken & (there >= end), Status.DONE, status)
        status = jnp.where(jnp.isnan(following), Status.OVERFLOW, status)
        status = jnp.where(is_blocked, Status.ON_ROOT, status)
        position = there if is_taken is True else jnp.where(is_taken, there, state.position)
        return Marched(position, following, state.steps + 1, status, notes)

    zero = jnp.zeros_like(begin)
    status = jnp.where(jnp.isfinite(end - begin), zero + Status.RUNNING, Status.UNBOUNDED)
    start = Marched(begin, zero + first_length, zero, status, notes)
    return lax.while_loop(lambda state: state.status == Status.RUNNING, advance, start)


class Sample(NamedTuple):
    """The function at one point, and how far on it stays in one half-plane (Lemma 1.4)."""

    value: Pair  # scaled by any positive number; or an array, with each of several factors
    step: jax.Array
    is_blocked: jax.Array  # the value cannot be told from zero


class Skip(NamedTuple):
    """A step that would be safe, but for so many whole turns clockwise (Lemma 1.8)."""

    length: jax.Array
    turns: jax.Array


class Argument(NamedTuple):
    """The argument of a function along a line."""

    turn: jax.Array  # its continuous change
    first: Pair
    last: Pair
    status: jax.Array
    notes: Any


class _Winding(NamedTuple):
    value: Pair
    crossings: jax.Array  # of the negative real axis, anticlockwise
    reach: jax.Array
    notes: Any


def follow_argument(
    sample: Callable[[jax.Array, jax.Array, Any], tuple[Sample, Any]],
    begin: jax.Array,
    end: jax.Array,
    first: Pair,
    reach: jax.Array,
    notes: Any,
    max_steps: Any,
    skip: Callable[[jax.Array, jax.Array], Skip] | None = None,
) -> Argument:
    """March by safe steps, from the value ``first`` at ``begin``.

    ``sample(position, reach, notes)`` may assume that the step is at most ``reach``, and returns
    its ``notes`` updated. ``skip(position, most)`` may offer a longer step.
    """

    def step(_: jax.Array, position: jax.Array, state: _Winding) -> Step:
        found, notes = sample(position, state.reach, state.notes)
        before, after = state.value, found.value
        cross = before.re * after.im - before.im * after.re
        down = (before.im >= 0) & (after.im < 0) & (cross > 0)
        up = (before.im < 0) & (after.im >= 0) & (cross < 0)
        crossings = state.crossings + jnp.where(down, 1.0, 0.0) - jnp.where(up, 1.0, 0.0)
        length = jnp.minimum(found.step, state.reach)
        # Bounds loosen with the reach, so it is kept a little above the last step.
        reach = jnp.maximum(2.5 * length, 0.25 * state.reach)
        is_stuck = (reach < 2 * EPSILON * jnp.abs(position)) & (position < end)
        if skip is not None:
            far, turns = skip(position, end - position)
            crossings -= jnp.where(far > length, turns, 0.0)
            length = jnp.maximum(far, length)
        length = jnp.where(jnp.isfinite(after.re + after.im).all(), length, jnp.nan)
        return Step(
            True, length, found.is_blocked | is_stuck, _Winding(after, crossings, reach, notes)
        )

    start = _Winding(first, jnp.zeros_like(first.re), reach, notes)
    marched = march(step, begin, end, start, max_steps)
    last, crossings, _, notes = marched.notes
    turn = last.angle() - first.angle() + 2 * jnp.pi * crossings
    return Argument(turn, first, last, marched.status, notes)
