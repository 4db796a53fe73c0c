"""Finds the short events in an input or a history, which a solver would step over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal

from tdsjax.model.reading.traversal import nested
from tdsjax.simulation.signals import Traced

_SAMPLES, _SAMPLES_PER_LINK = 2**14, 32
_MOST_STOPS = 1024
_NEAR = 1e-12  # of the duration
_REPEATING = {"rem", "floor", "ceil", "round"}


class Stops(NamedTuple):
    """How to step so that the input is seen."""

    times: jax.Array  # increasing, and padded with infinity
    longest_step: jax.Array
    is_unresolved: jax.Array  # whether pulses may lie between the samples


def _named_times(signal: Traced) -> jax.Array:
    """The signal's constants: a pulse, however short, mostly begins or peaks at one of them."""
    inputs = (x for equation in nested(signal.program.jaxpr.eqns) for x in equation.invars)
    literals = [x.val for x in inputs if isinstance(x, Literal)]
    arrays = [
        jnp.ravel(x).astype(float)
        for x in (0.0, *literals, *signal.constants, *signal.bound)
        if np.size(x) <= _MOST_STOPS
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


@jax.jit
def find_stops(drive: Traced, times: jax.Array) -> Stops:
    """Stop at the constants of the input, and wherever its samples bend the most."""
    drive, start, end = lax.stop_gradient((drive, times[0], times[-1]))
    spacing, near = (end - start) / _SAMPLES, _NEAR * (end - start)
    # The offset keeps the samples off round times, where the edges are.
    grid = jnp.clip(start + spacing * (np.arange(-2, _SAMPLES + 2) + 0.382), start, end)
    values = _sampled(drive, grid)
    bends = jnp.abs(jnp.diff(values, 2, axis=0))
    before, bend, after = bends[:-2], bends[1:-1], bends[2:]
    noise = 1e-13 * jnp.nanmax(jnp.abs(values), axis=0)
    peaks = (bend >= jnp.maximum(before, after)) & (bend > jnp.minimum(before, after) + noise)
    is_stop = jnp.convolve(peaks.any(axis=1) * 1.0, jnp.ones(3), "same") > 0
    (places,) = jnp.nonzero(is_stop, size=_MOST_STOPS, fill_value=0)

    named = _named_times(drive)
    named = jnp.where((named >= start) & (named < end), named, start)
    stops = jnp.sort(jnp.concatenate([grid[2 + places], named]))
    is_apart = (jnp.diff(stops, prepend=start) > near) & (stops < end - near)

    def is_spike(values: jax.Array, around: list[jax.Array]) -> jax.Array:
        far_left, left, right, far_right = around
        nearby = jnp.abs(left - far_left) + jnp.abs(right - far_right)
        return (_excess(values, left, right) > 10 * nearby + 1e4 * noise).any(axis=1)

    # A pulse one sample wide, at no constant or in an input that repeats, may have unseen fellows.
    cells = jnp.floor((named - start) / spacing - 0.382).astype(int) + 2
    spikes = is_spike(values[2:-2], [values[k : k + _SAMPLES] for k in (0, 1, 3, 4)])
    is_named = jnp.zeros(len(grid), bool).at[jnp.stack([cells, cells + 1])].set(True)
    is_unresolved = (spikes & ~is_named[2:-2]).any()
    if any(eqn.primitive.name in _REPEATING for eqn in nested(drive.program.jaxpr.eqns)):
        around = [values[cells + k] for k in (-1, 0, 1, 2)]
        around[:2] = [jnp.where(cells[:, None] < 2, around[2], x) for x in around[:2]]
        is_unresolved |= is_spike(_sampled(drive, named + near), around).any()
    return Stops(
        jnp.sort(jnp.where(is_apart, stops, jnp.inf)),
        jnp.where(is_stop.sum() > _MOST_STOPS, spacing, jnp.inf),
        is_unresolved,
    )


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
