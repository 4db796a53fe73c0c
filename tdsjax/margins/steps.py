"""Rouché steps along a line of parameters (Turkulov, Rapaić and Malti 2021, section 3).

A step is taken only if a march over all frequencies shows that no root meets the axis on the way.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.bounds.cells import Dual
from tdsjax.model.forms import Form
from tdsjax.numerics.elementary import EPSILON, modulus
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.cells import CellRadius
from tdsjax.spectrum.evaluators.march import Marched, Step, march
from tdsjax.spectrum.evaluators.registry import kind_of

_MOST_STEPS = 20_000


class Sighting(NamedTuple):
    """What the last segment of a march over frequency saw."""

    frequency: jax.Array  # at its middle
    zero: tuple[jax.Array, jax.Array]  # the frequency and first span's coordinate of the root met
    error: jax.Array  # of that coordinate
    streak: jax.Array


class Walked(NamedTuple):
    """The end of a walk. No root meets the axis before ``distance``."""

    distance: jax.Array
    frequency: jax.Array
    status: jax.Array
    certified: jax.Array


class _Progress(NamedTuple):
    walked: Walked
    step: jax.Array
    bracket: jax.Array  # the step that should hold the crossing, if this one passes
    streak: jax.Array
    segments: jax.Array
    steps: jax.Array


def work_limit(form: Form) -> int:
    """The number of segments after which a search gives up."""
    return max(400_000 // kind_of(form).states(form), 10_000)


def batch_size(form: Form) -> int:
    """How many segments or boxes to test in one call."""
    # A sampled segment takes two dozen evaluations, so the padding of a large batch would dominate.
    kind = kind_of(form)
    return max(256 // kind.states(form), 2) if kind.certifies else 16


def march_cell(
    cell: Any, height: jax.Array, is_real: bool, most: Any, dual: Dual = None
) -> Marched:
    """Cover the axis up to ``height`` with segments that hold no root of any member of the cell."""

    def step(here: jax.Array, there: jax.Array, last: Sighting) -> Step:
        middle, half = (here + there) / 2, (there - here) / 2
        verdict = kind_of(cell.form).examine(cell, 1j * middle, half, dual)
        value, _, changes, _, rounding = verdict.model
        is_fine = changes[0] <= 0.05 * jnp.maximum(modulus(value), rounding)
        # Within a few ulps a segment can pass and yet move the frequency nowhere.
        is_stuck = (half < 4 * EPSILON * jnp.abs(middle)) | (half < 1e-100 * height)
        stops = ~verdict.is_clear & (is_fine | is_stuck)
        is_sound = jnp.isfinite(changes.sum() + value.real)  # an unbounded change is no root
        streak = _streak(last.streak, verdict.is_clear)
        growth = jnp.where(streak > 0, jnp.where(streak > 2, 2.0, 1.3), 1 / (1 - streak))
        across, along = verdict.zero()
        seen = Sighting(middle, (middle + across * half, along), verdict.error(), streak)
        return Step(
            verdict.is_clear, jnp.where(stops, jnp.nan, 2 * half * growth), stops & is_sound, seen
        )

    bottom, unknown = jnp.zeros(()) if is_real else -height, jnp.full((), jnp.inf)
    start = Sighting(bottom, (unknown, unknown), unknown, jnp.zeros((), int))
    return march(step, bottom, height, start, most, height / 8)


def walk(
    piece: Callable[[jax.Array, jax.Array], tuple[Any, CellRadius]],
    form: Form,
    length: jax.Array,
    resolution: Callable[[jax.Array], jax.Array],
    is_wanted: jax.Array,
) -> Walked:
    """Step from 0 towards ``length`` until a step no longer than ``resolution(distance)`` fails.

    ``piece(middle, half)`` gives the cell of that part of the line, and its radius.
    ``form`` is any member.
    """
    most = work_limit(form)
    unbounded = Status.ON_CHAIN if form.neutral else Status.UNBOUNDED

    def advance(state: _Progress) -> _Progress:
        walked, here = state.walked, state.walked.distance
        least = resolution(here)
        step = jnp.minimum(jnp.maximum(state.step, least), length - here)
        cell, radius = piece(here + step / 2, step / 2)
        height = jnp.where(cell.has_delays(), radius.height, jnp.inf)
        line = march_cell(cell, height, form.is_real, most - state.segments)
        seen, is_clear = line.notes, line.status == Status.DONE
        there = jnp.where(is_clear, jnp.where(step >= length - here, length, here + step), here)

        # Where the march met a root, Newton's estimate brackets the crossing.
        ahead, error = (seen.zero[1] + 1) * step / 2, (seen.error + 0.002) * step / 2
        is_sharp = (line.status == Status.ON_ROOT) & (error < 0.2 * step)
        is_sharp &= (ahead > -error) & (ahead < step + error)

        cause = jnp.where(jnp.isfinite(height), line.status.astype(int), unbounded)
        cause = jnp.where(cell.has_delays(), cause, Status.NEGATIVE_DELAY)
        # Each step towards the essential spectrum costs more; Newton's method goes the last way.
        slack = jnp.where((cause == Status.ON_CHAIN) & ~walked.certified, 1e6, 1.0)
        is_last = ~is_clear & (step <= least * jnp.where(is_sharp, 1e3, slack))
        segments, steps = state.segments + line.steps, state.steps + 1
        is_spent = (segments >= most) | (steps >= _MOST_STEPS) | ~(step > 0)
        status = jnp.where(is_last, cause, jnp.where(is_spent, Status.STEP_LIMIT, Status.RUNNING))
        walked = Walked(
            jnp.where(is_last & is_sharp, here + jnp.maximum(ahead, 0.0), there),
            jnp.where(is_sharp, seen.zero[0], seen.frequency),
            jnp.where(is_clear & (there >= length), Status.DONE, status),
            walked.certified & (radius.is_complete | ~is_clear),
        )

        streak = _streak(state.streak, is_clear)
        proposed = step * jnp.where(streak > 0, 1 + 0.5 * streak, 1 / (1 - 1.5 * streak))
        proposed = jnp.where(is_clear, jnp.minimum(proposed, state.bracket), proposed)
        # Go to the near end of the bracket, then across it.
        has_room = is_sharp & (ahead > 3 * error)
        following = jnp.where(
            has_room, ahead - 2 * error, jnp.where(is_sharp, ahead + error, proposed)
        )
        following = jnp.where(is_sharp & (streak < -2), jnp.minimum(following, proposed), following)
        bracket = jnp.where(has_room, 4 * error, jnp.inf)
        return _Progress(walked, following, bracket, streak, segments, steps)

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    status = jnp.where(is_wanted, none + Status.RUNNING, Status.AT_START)
    start = _Progress(
        Walked(zero, zero, status, jnp.array(True)), zero + 1, zero + jnp.inf, none, zero, none
    )
    return lax.while_loop(
        lambda state: state.walked.status == Status.RUNNING, advance, start
    ).walked


def _streak(streak: jax.Array, is_success: jax.Array) -> jax.Array:
    """The number of successes in a row, or minus that of failures."""
    return jnp.where(is_success, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
