"""From the events of each entry of a step response to its figures.

The arrays here begin with an axis of inputs and one of outputs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.elementary import EPSILON
from tdsjax.simulation.transfers import events as ev
from tdsjax.simulation.transfers.duration import NOISE

KEYS = (
    "RiseTime",
    "SettlingTime",
    "SettlingMin",
    "SettlingMax",
    "Overshoot",
    "Undershoot",
    "Peak",
    "PeakTime",
    "SteadyStateValue",
)
_UNSTEADY = np.array([np.inf if key.startswith("Peak") else np.nan for key in KEYS])
_ROUNDING = 1e-11  # of the peak, in a final value that is meant to be zero
_LASTING = 3e-3  # of the peak: more than is left of any response that has settled


class Entry(NamedTuple):
    """The response from one input to one output, as a multiple of its unit."""

    values: jax.Array
    unit: jax.Array  # the final value, if it has one that is not zero
    peak: jax.Array
    has_unit: jax.Array


def _each(function: Callable, *axes: int | None) -> Callable:
    return jax.vmap(jax.vmap(function, axes), axes)


@jax.jit
def entries_of(values: jax.Array, final: jax.Array) -> Entry:
    values, final = values.swapaxes(1, 2), final.real
    peaks = abs(values).max(axis=2)
    has_unit = (abs(final) > _ROUNDING * peaks + 16 * EPSILON * peaks.max()) & jnp.isfinite(final)
    units = jnp.where(has_unit, final, 1.0)
    return Entry(values / units[..., None], units, peaks / abs(units), has_unit)


samples = jax.jit(ev.samples, static_argnums=1)
stencil = jax.jit(ev.stencil)


@jax.jit
def on_grid(times: jax.Array, entries: Entry, levels: ev.Levels) -> tuple[ev.Brackets, Any]:
    """The brackets, and a time beyond them and their stencils."""
    brackets = _each(ev.on_grid, None, 0, None)(times, entries.values, levels)
    return brackets, (brackets.high + 2 * brackets.reach).max() + 1e-3 * times[-1]


@jax.jit
def narrowed(brackets: ev.Brackets, values: jax.Array, entries: Entry, levels: ev.Levels) -> Any:
    values = values / entries.unit[..., None, None]
    return _each(ev.narrowed, 0, 0, None, 0)(brackets, values, levels, entries.peak)


@jax.jit
def figures_of(
    grid: jax.Array,
    entries: Entry,
    events: tuple[ev.Brackets, jax.Array, jax.Array],
    gains: jax.Array,
    abscissa: jax.Array,
    levels: ev.Levels,
    is_whole: Any,
) -> tuple[list[jax.Array], jax.Array]:
    """Those of `KEYS` and the two ends of the rise, in the shape of the transfer T(0) = `gains`.

    The events come with the values and the integrals at their stencils.
    """
    greatest = (entries.peak * abs(entries.unit)).max()

    def of_entry(entry: Entry, events: tuple, gain: jax.Array) -> tuple[jax.Array, jax.Array]:
        (brackets, values, areas), unit = events, jnp.where(entry.has_unit, gain, 1.0)
        times, heights = ev.located(brackets, values / unit, areas / unit, levels, entry.peak)
        times = jnp.where(brackets.is_found, times, jnp.nan)
        found = _from_events(grid, entry, unit, times, heights, is_whole)
        is_lost = jnp.isnan(entry.values).any() | jnp.isnan(values).any()
        tail = jnp.where(grid > 0.7 * grid[-1], abs(entry.values - entry.has_unit), 0).max()
        lasts = tail > _LASTING * entry.peak + NOISE * greatest / abs(entry.unit)
        is_unsteady = ~jnp.isfinite(gain) | (abscissa > 0) | (is_whole & (abscissa == 0) & lasts)
        found = jnp.where(is_unsteady, _UNSTEADY, jnp.where(is_lost, jnp.nan, found))
        return found, jnp.where(jnp.isnan(found[0]), jnp.nan, times[: ev.SETTLING])

    gains = gains.real.reshape(entries.unit.shape[::-1]).T
    found, rise = _each(of_entry, 0, 0, 0)(entries, events, gains)
    found, rise = (x[0, 0] if gains.size == 1 else x.swapaxes(0, 1) for x in (found, rise))
    return list(jnp.moveaxis(found, -1, 0)), rise


def _from_events(
    grid: jax.Array, entry: Entry, unit: Any, times: jax.Array, heights: jax.Array, is_whole: Any
) -> jax.Array:
    final, noise = 1.0 * entry.has_unit, NOISE * entry.peak
    high, low = heights[ev.HIGHEST], heights[ev.LOWEST]
    top, bottom = jnp.where(high > final + noise, high, final), jnp.where(low < -noise, low, 0)
    rise = times[ev.RISE_END] - times[ev.RISE_START]
    shares = jnp.stack([rise, times[ev.SETTLING], 100 * (top - 1), 0 - 100 * bottom])
    shares = jnp.where(entry.has_unit, shares, jnp.nan)

    is_later = times[ev.LOWEST_AFTER_RISE] > times[ev.RISE_END] * (1 + NOISE)
    dip = jnp.where(is_later, heights[ev.LOWEST_AFTER_RISE], 1)
    dip = jnp.where(jnp.isnan(rise), jnp.nan, jnp.stack([heights[ev.RISE_END], dip, 1]).min())
    bounds = jnp.stack([jnp.where(entry.has_unit, dip, bottom), top]) * unit
    bounds = jnp.where(unit > 0, bounds, bounds[::-1])

    # A final value that is never passed is the peak, and may be reached only in the limit.
    is_limit = is_whole & entry.has_unit & (high <= 1 + noise)
    below = jnp.where(entry.values < 1 - 100 * noise, grid, 0).max()
    is_reached = times[ev.HIGHEST] < below + 0.01 * grid[-1]
    high_time = jnp.where(is_limit & ~is_reached, jnp.inf, times[ev.HIGHEST])
    high = jnp.where(is_limit, 1, high)
    is_low = jnp.where(abs(high + low) < noise, times[ev.LOWEST] < high_time, -low > high)
    peak = jnp.where(is_low, -low, high) * abs(unit)
    peak_time = jnp.where(is_low, times[ev.LOWEST], high_time)
    return jnp.hstack([shares[:2], bounds, shares[2:], peak, peak_time, final * unit])
