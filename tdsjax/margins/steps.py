"""Rouché steps along a line of parameters (Turkulov, Rapaić and Malti 2021, section 3).

A step is taken only if a march over all frequencies shows that no root meets the axis on the way.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.margins.cell import Dual, examine
from tdsjax.margins.family import Patch
from tdsjax.margins.tail import Tail
from tdsjax.model.forms import Analytic, Form, QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON, modulus

_MOST_STEPS = 20_000


class Ending(IntEnum):
    """Why a walk along a line ended."""

    RUNNING = 0
    CLEAR = 1  # it reached the end of the line
    CROSSING = 2  # a root is on the axis
    ESSENTIAL = 3  # the chains of a neutral system reach the axis
    ESCAPE = 4  # the leading coefficient vanishes, so that a root passes through infinity
    NO_DELAY = 5  # a delay turns negative
    AT_START = 6  # there was nothing to walk
    UNDECIDED = 7
    FAR = 8  # undecided, but so far out that it is taken as clear


class Marched(NamedTuple):
    """The end of a march over frequency for one patch."""

    is_clear: jax.Array
    is_blocked: jax.Array  # it stopped at a cell that no finer frequency step would clear
    frequency: jax.Array  # how far it came; NaN if it stopped where the function has no bound
    zero: tuple[jax.Array, jax.Array]  # the frequency and first span's coordinate of the root met
    error: jax.Array  # of that coordinate
    cells: jax.Array


class Walked(NamedTuple):
    """The end of a walk. No root meets the axis before ``distance``."""

    distance: jax.Array
    frequency: jax.Array
    ending: jax.Array
    certified: jax.Array


class _Progress(NamedTuple):
    walked: Walked
    step: jax.Array
    bracket: jax.Array  # the step that should hold the crossing, if this one passes
    streak: jax.Array
    cells: jax.Array
    steps: jax.Array


def work_limit(form: Form) -> int:
    """The number of cells after which a search gives up."""
    return max(400_000 // _size(form), 10_000)


def batch_size(form: Form) -> int:
    """How many cells or boxes to test in one call."""
    # A sampled cell takes two dozen evaluations, so the padding of a large batch would dominate.
    return 16 if isinstance(form, Analytic) else max(256 // _size(form), 2)


def _size(form: Form) -> int:
    return form.coefs.shape[-1] if isinstance(form, QuasiPolynomial) and form.is_matrix else 1


def march_patch(
    patch: Patch, height: jax.Array, is_real: bool, most: jax.Array | int, dual: Dual = None
) -> Marched:
    """Cover the axis up to ``height`` with cells that hold no root for any member of the patch."""

    def is_running(state: tuple) -> jax.Array:
        line = state[0]
        return (line.frequency < height) & ~line.is_blocked & (line.cells < most)

    def advance(state: tuple) -> tuple:
        line, half, streak = state
        middle = line.frequency + half
        cell = examine(patch, 1j * middle, half, dual)
        across, along = cell.zero()
        is_fine = cell.changes[0] <= 0.05 * jnp.maximum(modulus(cell.value), cell.rounding)
        # Within a few ulps a cell can pass and yet move the frequency nowhere.
        is_stuck = (half < 4 * EPSILON * jnp.abs(middle)) | (half < 1e-100 * height)
        is_blocked = ~cell.is_clear & (is_fine | is_stuck)
        # An unbounded change is no sign of a root.
        is_sound = jnp.isfinite(cell.changes.sum() + cell.value.real) | cell.is_clear
        frequency = jnp.where(cell.is_clear, middle + half, line.frequency)
        frequency = jnp.where(is_blocked, jnp.where(is_sound, middle, jnp.nan), frequency)
        streak = _streak(streak, cell.is_clear)
        growth = jnp.where(streak > 0, jnp.where(streak > 2, 2.0, 1.3), 1 / (1 - streak))
        zero = (middle + across * half, along)
        line = Marched(line.is_clear, is_blocked, frequency, zero, cell.error(), line.cells + 1)
        return line, half * growth, streak

    bottom = jnp.zeros(()) if is_real else -height
    is_open, unknown = jnp.isfinite(height), jnp.full((), jnp.inf)
    start = Marched(is_open, ~is_open, bottom, (unknown, unknown), unknown, jnp.zeros((), int))
    line = lax.while_loop(is_running, advance, (start, height / 16, jnp.zeros((), int)))[0]
    return line._replace(is_clear=~line.is_blocked & (line.frequency >= height))


def walk(
    segment: Callable[[jax.Array, jax.Array], tuple[Patch, Tail]],
    form: Form,
    length: jax.Array,
    resolution: Callable[[jax.Array], jax.Array],
    is_wanted: jax.Array,
) -> Walked:
    """Step from 0 towards ``length`` until a step no longer than ``resolution(distance)`` fails.

    ``segment(middle, half)`` gives the patch of that part of the line; ``form`` is any member.
    """
    most = work_limit(form)
    unbounded = Ending.ESSENTIAL if form.neutral else Ending.ESCAPE

    def advance(state: _Progress) -> _Progress:
        walked, here = state.walked, state.walked.distance
        least = resolution(here)
        step = jnp.minimum(jnp.maximum(state.step, least), length - here)
        patch, tail = segment(here + step / 2, step / 2)
        height = jnp.where(tail.has_delays, tail.height, jnp.inf)
        line = march_patch(patch, height, form.is_real, most - state.cells)
        there = jnp.where(step >= length - here, length, here + step)
        there = jnp.where(line.is_clear, there, here)

        # Where the march met a root, Newton's estimate brackets the crossing.
        ahead, error = (line.zero[1] + 1) * step / 2, (line.error + 0.002) * step / 2
        is_sharp = (
            line.is_blocked & (error < 0.2 * step) & (ahead > -error) & (ahead < step + error)
        )
        cause = jnp.where(jnp.isfinite(line.frequency), Ending.CROSSING, Ending.UNDECIDED)
        cause = jnp.where(jnp.isfinite(height), cause, unbounded)
        cause = jnp.where(tail.has_delays, cause, Ending.NO_DELAY)
        # Each step towards the essential spectrum costs more; Newton's method goes the last way.
        slack = jnp.where((cause == Ending.ESSENTIAL) & ~walked.certified, 1e6, 1.0)
        is_last = line.is_blocked & (step <= least * jnp.where(is_sharp, 1e3, slack))
        cells, steps = state.cells + line.cells, state.steps + 1
        is_spent = (cells >= most) | (steps >= _MOST_STEPS) | ~(step > 0)
        ending = jnp.where(is_last, cause, jnp.where(is_spent, Ending.UNDECIDED, Ending.RUNNING))
        walked = Walked(
            jnp.where(is_last & is_sharp, here + jnp.maximum(ahead, 0.0), there),
            jnp.where(is_sharp, line.zero[0], line.frequency),
            jnp.where(line.is_clear & (there >= length), Ending.CLEAR, ending),
            walked.certified & (tail.is_complete | ~line.is_clear),
        )

        streak = _streak(state.streak, line.is_clear)
        proposed = step * jnp.where(streak > 0, 1 + 0.5 * streak, 1 / (1 - 1.5 * streak))
        proposed = jnp.where(line.is_clear, jnp.minimum(proposed, state.bracket), proposed)
        # Go to the near end of the bracket, then across it.
        has_room = is_sharp & (ahead > 3 * error)
        following = jnp.where(
            has_room, ahead - 2 * error, jnp.where(is_sharp, ahead + error, proposed)
        )
        following = jnp.where(is_sharp & (streak < -2), jnp.minimum(following, proposed), following)
        bracket = jnp.where(has_room, 4 * error, jnp.inf)
        return _Progress(walked, following, bracket, streak, cells, steps)

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    ending = jnp.where(is_wanted, none + Ending.RUNNING, Ending.AT_START)
    start = _Progress(
        Walked(zero, zero, ending, jnp.array(True)), zero + 1, zero + jnp.inf, *[none] * 3
    )
    return lax.while_loop(
        lambda state: state.walked.ending == Ending.RUNNING, advance, start
    ).walked


def _streak(streak: jax.Array, is_success: jax.Array) -> jax.Array:
    """The number of successes in a row, or minus that of failures."""
    return jnp.where(is_success, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
