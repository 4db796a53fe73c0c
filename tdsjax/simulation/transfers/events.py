"""Where a response crosses a level or has an extremum, between its samples and across its jumps.

Each function takes one entry, as a multiple of its final value. An event is bracketed on a grid,
its bracket is sampled again until it is tight, and a stencil around that gives the derivatives.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

EVENTS = RISE_START, RISE_END, SETTLING, HIGHEST, LOWEST, LOWEST_AFTER_RISE = range(6)
_IS_CROSSING = np.arange(len(EVENTS)) < HIGHEST
_SIGNS = np.array([1, 1, 1, 1, -1, -1])
_FLAT = 1e-12  # of the peak: the first of values that differ by less is the extremum
_TIGHT = 1e-9  # of the time; the solver moves jumps by a hundredth of that under differentiation
_REACH = 0.01  # of the grid's spacing: the stencil's
_JUMP = 1e-6  # of the peak


class Levels(NamedTuple):
    rise: jax.Array
    band: jax.Array


class Brackets(NamedTuple):
    """For each event."""

    low: jax.Array
    high: jax.Array
    reach: jax.Array
    is_found: jax.Array


def _around(times: jax.Array, values: jax.Array, levels: Levels, peak: jax.Array) -> jax.Array:
    """The samples on either side of each event, from a row of samples for each."""
    count = times.shape[1]
    starts = (values[:SETTLING] >= levels.rise[:, None]).at[:, -1].set(True).argmax(axis=1)
    outside = jnp.where(abs(values[SETTLING] - 1) >= levels.band, np.arange(count), 0).max()
    signed = _SIGNS[HIGHEST:, None] * values[HIGHEST:]
    best = (signed >= signed.max(axis=1, keepdims=True) - _FLAT * peak).argmax(axis=1)
    places = jnp.hstack([starts, outside + 1, best])
    sides = jnp.clip(jnp.stack([places - 1, places + ~_IS_CROSSING], axis=1), 0, count - 1)
    return jnp.take_along_axis(times, sides, axis=1).T


def on_grid(times: jax.Array, values: jax.Array, levels: Levels) -> Brackets:
    has_risen = lax.cummax(1 * (values >= levels.rise[1])) > 0
    rows = jnp.tile(values, (len(EVENTS), 1))
    rows = rows.at[LOWEST_AFTER_RISE].set(jnp.where(has_risen, values, jnp.inf))
    low, high = _around(jnp.broadcast_to(times, rows.shape), rows, levels, abs(values).max())
    reach = _REACH * (high - low) * (high < times[-1])
    low = low.at[LOWEST_AFTER_RISE].max(high[RISE_END])
    # The last swings of an oscillation may leave the band between two samples.
    nearly = jnp.where(abs(values - 1) >= 0.9 * levels.band, times, 0).max()
    is_found = jnp.append(values.max() >= levels.rise, abs(values[-1] - 1) < levels.band)
    is_found = jnp.hstack([is_found, True, True, has_risen[-1]])
    return Brackets(low, high.at[SETTLING].max(nearly), reach, is_found)


def samples(brackets: Brackets, count: int) -> jax.Array:
    phases = np.linspace(0, 1, count)
    return brackets.low[..., None] * (1 - phases) + brackets.high[..., None] * phases


def narrowed(brackets: Brackets, values: jax.Array, levels: Levels, peak: jax.Array) -> Brackets:
    low, high = _around(samples(brackets, values.shape[1]), values, levels, peak)
    is_open = brackets.high - brackets.low > _TIGHT * brackets.high
    low, high = jnp.where(is_open, low, brackets.low), jnp.where(is_open, high, brackets.high)
    return brackets._replace(low=low, high=high)


def stencil(brackets: Brackets) -> jax.Array:
    """Three times on each side of each event."""
    margin = _TIGHT * brackets.high
    steps = (brackets.reach + 100 * margin)[..., None] * np.arange(3)
    left, right = (brackets.low - margin)[..., None], (brackets.high + margin)[..., None]
    return jnp.concatenate([left - steps[..., ::-1], right + steps], axis=-1)


def _ratio(above: jax.Array, below: jax.Array) -> jax.Array:
    return jnp.where(below == 0, 0, above / jnp.where(below == 0, 1, below))


def located(
    brackets: Brackets, values: jax.Array, areas: jax.Array, levels: Levels, peak: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The time and the value of each event, from the values and their integral at the stencil.

    Each time is the zero of something, and so has a derivative: the distance from a level, the
    slope at a smooth extremum, the gap between the two sides of a kink; and at a jump, that gap in
    the integral.
    """
    times, fixed = stencil(brackets), lax.stop_gradient(values)
    steps, middle = jnp.diff(times), (brackets.low + brackets.high) / 2
    slopes = _ratio(jnp.diff(values), steps)
    far_left, left, _, right, far_right = lax.stop_gradient(slopes).T
    before, after = 1.5 * left - 0.5 * far_left, 1.5 * right - 0.5 * far_right
    rise, steepness = fixed[:, 3] - fixed[:, 2], abs(left) + abs(right)
    is_jump = abs(rise) > _JUMP * peak + 10 * steepness * steps[:, 2]
    is_kink = abs(right - left) > 10 * (abs(left - far_left) + abs(right - far_right))

    mean, edge = values[:, 2:4].mean(axis=1), jnp.sign(fixed[SETTLING, 0] - 1) * levels.band
    targets = jnp.hstack([levels.rise, 1 + edge, 0, 0, 0])
    curvature = _ratio(right - left, steps[:, 1] + steps[:, 2])
    shifts = jnp.select(
        [is_jump, _IS_CROSSING, is_kink],
        [
            _ratio(areas[:, 2] - areas[:, 3], rise),
            _ratio(targets - mean, (left + right) / 2),
            _ratio(values[:, 2] - values[:, 3], after - before),
        ],
        _ratio(-(slopes[:, 1] + slopes[:, 3]) / 2, curvature),
    )
    is_inside = (brackets.low > 0) & (brackets.reach > 0)
    shifts = jnp.where(is_inside, shifts, 0)
    is_smooth = ~is_jump & (_IS_CROSSING | ~is_kink) & (abs(shifts) < brackets.reach)
    changes = shifts - jnp.where(is_smooth, 0, lax.stop_gradient(shifts))
    is_right = _IS_CROSSING | (_SIGNS * rise > 0) | (brackets.low == 0)
    slope = jnp.where(is_jump | is_kink | _IS_CROSSING, jnp.where(is_right, after, before), 0)
    side = jnp.where(is_right, values[:, 3], values[:, 2])
    offset = middle - jnp.where(is_right, times[:, 3], times[:, 2])
    return (middle + changes) * (brackets.low > 0), side + slope * (offset + changes)
