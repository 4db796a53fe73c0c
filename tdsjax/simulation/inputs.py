"""Finds the jumps, kinks and pulses of an input or a history, which a solver would step over."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from tdsjax.model.reading.traversal import nested
from tdsjax.simulation.signals import Traced
from tdsjax.simulation.switches import moving

_SAMPLES, _HISTORY_SAMPLES, _SAMPLES_PER_LINK = 2**14, 2**12, 32
# A jump takes up to four stops. A signal with more is followed sample by sample.
_MOST_STOPS, _MOST_HISTORY_STOPS = 2**14, 2**10
_MOST_NAMED = 1024  # entries of an array that may be times
_NEAR = 1e-12  # of the duration
_HALVINGS = 50  # from the spacing of the samples to below the rounding of the times
_BATCH = 32
_REPEATING = {"rem", "floor", "ceil", "round"}


class Stops(NamedTuple):
    """How to step so that a signal is seen."""

    times: jax.Array  # padded with infinity
    longest_step: Any
    is_unresolved: Any  # whether pulses may lie between the samples
    size: Any  # how far the signal varies


def _named_times(signal: Traced) -> jax.Array:
    """The signal's constants: a pulse, however short, mostly begins or peaks at one of them."""
    inputs = (x for equation in nested(signal.program.jaxpr.eqns) for x in equation.invars)
    literals = [x.val for x in inputs if isinstance(x, Literal)]
    arrays = [
        jnp.ravel(x).astype(float)
        for x in (0.0, *literals, *signal.constants, *signal.bound)
        if np.size(x) <= _MOST_NAMED
        and jnp.isdtype(jnp.result_type(x), ("real floating", "integral"))
    ]
    named = jnp.concatenate(arrays)
    return jnp.concatenate([named, -named])


def _sampled(signal: Traced, times: jax.Array) -> jax.Array:
    values = jax.vmap(signal)(times).reshape(len(times), -1)
    return jnp.hstack([values.real, values.imag]) if jnp.iscomplexobj(values) else values


def _excess(values: jax.Array, left: jax.Array, right: jax.Array) -> jax.Array:
    """How far values lie outside the range of their neighbours."""
    return jnp.maximum(values - jnp.maximum(left, right), jnp.minimum(left, right) - values)


def _sharpest(
    signal: Traced, centres: jax.Array, radius: jax.Array, limits: tuple, scale: jax.Array
) -> jax.Array:
    """Where the signal bends most within `radius` of each centre: a jump, a kink or a peak."""

    def halve(_: int, state: tuple) -> tuple:
        centres, radius = state
        points = jnp.clip(centres[:, None] + radius * np.linspace(-1, 1, 5), *limits)
        values = _sampled(signal, points.ravel()).reshape(len(centres), 5, -1)
        bends = jnp.nan_to_num(abs(jnp.diff(values, 2, axis=1)) / scale).max(axis=2)
        return centres + radius / 2 * (bends.argmax(axis=1) - 1), radius / 2

    return lax.fori_loop(0, _HALVINGS, halve, (centres, radius))[0]


def _stops_of(
    signal: Traced, start: jax.Array, end: jax.Array, seen: jax.Array, samples: int, most: int
) -> Stops:
    """Search around the bends of even samples, and any constant or `seen` time that is off them."""
    spacing, near = (end - start) / samples, _NEAR * (end - start)
    # The offset keeps the samples off round times, where the edges are.
    grid = start + spacing * (np.arange(-2, samples + 2) + 0.382)
    named = _named_times(signal)
    probes = jnp.concatenate([named - near, named + near, named, seen])
    probes = jnp.where((probes > start) & (probes <= end), probes, start + near)
    # What the signal is at the start itself does not matter, if it jumps there.
    limits = start + near, end
    found = _sampled(signal, jnp.clip(jnp.append(grid, probes), *limits))
    values, probed = found[: len(grid)], found[len(grid) :]
    finite = jnp.where(jnp.isfinite(found), found, jnp.nan)
    scale = jnp.nanmax(abs(finite), axis=0) + 1e-300
    noise = 1e-13 * scale

    bends = abs(jnp.diff(values, 2, axis=0))
    before, bend, after = bends[:-2], bends[1:-1], bends[2:]
    lesser = jnp.minimum(before, after)
    peaks = (bend >= jnp.maximum(before, after)) & (bend > lesser + noise)
    is_sharp = jnp.pad((peaks & (bend > 1.5 * lesser)).any(axis=1), 1)
    is_bent = peaks.any(axis=1) | is_sharp[:-2] | is_sharp[2:]

    def is_spike(values: jax.Array, around: list[jax.Array]) -> jax.Array:
        far_left, left, right, far_right = around
        nearby = abs(left - far_left) + abs(right - far_right)
        return (_excess(values, left, right) > 10 * nearby + 1e4 * noise).any(axis=1)

    cells = jnp.floor((probes - start) / spacing - 0.382).astype(int) + 2
    around = [values[cells + k] for k in (-1, 0, 1, 2)]
    is_off = (_excess(probed, *around[1:3]) > 1e4 * noise + bends[cells - 1] / 4).any(axis=1)
    centres = jnp.concatenate([grid[2:-2], probes - spacing, probes + spacing])
    is_centre = jnp.concatenate([is_bent, is_off, is_off])
    (places,) = jnp.nonzero(is_centre, size=most, fill_value=0)
    count = jnp.minimum(is_centre.sum(), most)

    def refine(batch: jax.Array, stops: jax.Array) -> jax.Array:
        return stops.at[batch].set(_sharpest(signal, stops[batch], spacing, limits, scale))

    stops = lax.fori_loop(
        0, -(-count // _BATCH), refine, centres[places].reshape(-1, _BATCH)
    ).ravel()
    is_stop = (np.arange(most) < count) & (stops > start + 2 * near) & (stops < end + near)

    # A pulse one sample wide, at no known time or in an input that repeats, may not be alone.
    spikes = is_spike(values[2:-2], [values[k : k + samples] for k in (0, 1, 3, 4)])
    is_known = jnp.zeros(len(grid), bool).at[jnp.stack([cells, cells + 1])].set(True)
    is_unresolved = (spikes & ~is_known[2:-2]).any()
    if any(eqn.primitive.name in _REPEATING for eqn in nested(signal.program.jaxpr.eqns)):
        around[:2] = [jnp.where(cells[:, None] < 2, around[2], x) for x in around[:2]]
        is_unresolved |= is_spike(probed, around).any()
    return Stops(
        jnp.where(is_stop, stops, jnp.inf),
        jnp.where(is_centre.sum() > most, spacing, jnp.inf),
        is_unresolved,
        jnp.nan_to_num(jnp.nanmax(finite, axis=0) - jnp.nanmin(finite, axis=0)).max(),
    )


@jax.jit
def find_stops(drive: Traced, times: jax.Array) -> Stops:
    """Those of an input."""
    fixed, times = lax.stop_gradient((drive, times))
    found = _stops_of(fixed, times[0], times[-1], times, _SAMPLES, _MOST_STOPS)
    return found._replace(times=moving(found.times, drive, times[0], times[-1]))


def find_history_stops(history: Traced, start: jax.Array, longest: jax.Array) -> Stops:
    """Those of a history, which is read no further back than the longest delay."""
    fixed, start, longest = lax.stop_gradient((history, start, longest))
    found = _stops_of(
        fixed,
        start - longest,
        start - _NEAR * longest,
        jnp.zeros(0),
        _HISTORY_SAMPLES,
        _MOST_HISTORY_STOPS,
    )
    return found._replace(times=moving(found.times, history, start - longest, start), size=0.0)


def falls_between_links(
    history: Traced, start: jax.Array, longest: jax.Array, span: jax.Array, at_links: jax.Array
) -> jax.Array:
    """Whether the history has a feature that its values at the links do not show."""
    history, start, longest, span, at_links = lax.stop_gradient(
        (history, start, longest, span, at_links)
    )
    links = len(at_links) - 1
    named = start - _named_times(history)
    dense = span * np.linspace(0, 1, _SAMPLES_PER_LINK * links + 1)
    lags = jnp.clip(jnp.concatenate([dense, named - _NEAR * span]), 0, longest)
    values = _sampled(history, start - lags)
    if jnp.iscomplexobj(at_links):
        at_links = jnp.hstack([at_links.real, at_links.imag])
    link = jnp.minimum((lags / span * links).astype(int), links - 1)
    spread = jnp.nanmax(values, axis=0) - jnp.nanmin(values, axis=0)
    allowed = 0.25 * spread + 1e-9 * jnp.nanmax(jnp.abs(values))
    return (_excess(values, at_links[link], at_links[link + 1]) > allowed).any()
