"""Rouché steps along a line of parameters (Turkulov, Rapaić and Malti 2021, section 3).

A step is taken only if a march over all frequencies shows that no root meets the axis on the way.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.margins.cell import examine
from tdsjax.margins.family import Patch
from tdsjax.margins.tail import Tail
from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.numerics.elementary import modulus
from tdsjax.numerics.pairs import choose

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


class Marched(NamedTuple):
    """The end of a march over frequency for one patch."""

    is_clear: jax.Array
    is_blocked: jax.Array  # it stopped at a cell that no finer frequency step would clear
    frequency: jax.Array
    ahead: jax.Array  # the first span's coordinate at the first crossing that Newton predicts
    cells: jax.Array


class Walked(NamedTuple):
    """The end of a walk. No root meets the axis before ``distance``."""

    distance: jax.Array
    frequency: jax.Array
    ending: jax.Array
    certified: jax.Array


def work_limit(form: Form) -> int:
    """The number of cells after which a search gives up."""
    return max(400_000 // _size(form), 10_000)


def batch_size(form: Form) -> int:
    """How many cells or boxes to test in one call."""
    return max(256 // _size(form), 2)


def _size(form: Form) -> int:
    return form.coefs.shape[-1] if isinstance(form, QuasiPolynomial) and form.is_matrix else 1


def march_patch(
    patch: Patch, height: jax.Array, is_real: bool, most: jax.Array | int, dual: float = 1.0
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
        is_ahead = (jnp.abs(across) < 3) & (along > -1)
        ahead = jnp.where(is_ahead, jnp.minimum(line.ahead, along), line.ahead)
        is_fine = cell.changes[0] <= 0.05 * jnp.maximum(modulus(cell.value), cell.rounding)
        is_stuck = (middle == line.frequency) | (half < 1e-100 * height)
        is_blocked = ~cell.is_clear & (is_fine | is_stuck)
        # An unbounded change is no sign of a root.
        is_sound = jnp.isfinite(cell.changes.sum() + cell.value.real) | cell.is_clear
        frequency = jnp.where(cell.is_clear, middle + half, line.frequency)
        frequency = jnp.where(is_blocked, jnp.where(is_sound, middle, jnp.nan), frequency)
        streak = jnp.where(cell.is_clear, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
        growth = jnp.where(streak > 0, jnp.where(streak > 2, 2.0, 1.3), 1 / (1 - streak))
        return (
            Marched(line.is_clear, is_blocked, frequency, ahead, line.cells + 1),
            half * growth,
            streak,
        )

    bottom = jnp.zeros(()) if is_real else -height
    is_open = jnp.isfinite(height)
    start = Marched(is_open, ~is_open, bottom, jnp.full((), jnp.inf), jnp.zeros((), int))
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
    is_neutral = isinstance(form, QuasiPolynomial) and form.neutral

    def advance(state: tuple) -> tuple:
        walked, step, streak, cells, steps = state
        here, least = walked.distance, resolution(walked.distance)
        step = jnp.minimum(jnp.maximum(step, least), length - here)
        patch, tail = segment(here + step / 2, step / 2)
        height = jnp.where(tail.has_delays, tail.height, jnp.inf)
        line = march_patch(patch, height, form.is_real, most - cells)
        there = jnp.where(step >= length - here, length, here + step)
        there = jnp.where(line.is_clear, there, here)
        predicted = here + (line.ahead + 1) * step / 2

        cause = jnp.where(jnp.isfinite(line.frequency), Ending.CROSSING, Ending.UNDECIDED)
        unbounded = Ending.ESSENTIAL if is_neutral else Ending.ESCAPE
        cause = jnp.where(jnp.isfinite(height), cause, unbounded)
        cause = jnp.where(tail.has_delays, cause, Ending.NO_DELAY)
        # Each step towards the essential spectrum costs more; Newton's method goes the last way.
        least = jnp.where((cause == Ending.ESSENTIAL) & ~walked.certified, 1e6 * least, least)
        ending = jnp.where(line.is_blocked & (step <= least), cause, Ending.RUNNING)
        ending = jnp.where(line.is_clear & (there >= length), Ending.CLEAR, ending)
        cells, steps = cells + line.cells, steps + 1
        is_spent = (cells >= most) | (steps >= _MOST_STEPS) | ~(step > 0)
        ending = jnp.where((ending == Ending.RUNNING) & is_spent, Ending.UNDECIDED, ending)
        is_sharp = (ending == Ending.CROSSING) & (predicted - here < 1e3 * least)

        streak = jnp.where(line.is_clear, jnp.maximum(streak, 0) + 1, jnp.minimum(streak, 0) - 1)
        proposed = step * jnp.where(streak > 0, 1 + 0.5 * streak, 1 / (1 - 1.5 * streak))
        aimed = jnp.where(predicted > there, 0.98 * (predicted - there), jnp.inf)
        step = jnp.minimum(proposed, jnp.maximum(aimed, step / 100))
        certified = walked.certified & (tail.is_complete | ~line.is_clear)
        distance = jnp.where(is_sharp, predicted, there)
        return Walked(distance, line.frequency, ending, certified), step, streak, cells, steps

    zero, none = jnp.zeros(()), jnp.zeros((), int)
    start = Walked(zero, zero, none + Ending.RUNNING, jnp.array(True))
    start = choose(is_wanted, start, start._replace(ending=none + Ending.AT_START))
    state = (start, jnp.ones(()), none, none, none)
    return lax.while_loop(lambda state: state[0].ending == Ending.RUNNING, advance, state)[0]
