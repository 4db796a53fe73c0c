"""The frequency above which no member of a patch has a root on the axis or right of it."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.margins import sampled
from tdsjax.margins.balls import Ball, is_ball
from tdsjax.margins.family import Patch, durations
from tdsjax.model.forms import Factored, Lag
from tdsjax.numerics.elementary import EPSILON, modulus
from tdsjax.spectrum.evaluators.factored.rows import has_kernels
from tdsjax.spectrum.evaluators.factored.tail import Rows, dominance
from tdsjax.spectrum.neutral.difference import leading_rows
from tdsjax.spectrum.neutral.strong import leading_margin

_LEAST_ROOM = 2e-3
"""Frequencies are followed as if the leading terms left this share of room, if they leave less."""


class Tail(NamedTuple):
    """What is known of a patch away from the frequencies that are examined."""

    height: jax.Array  # frequencies are examined up to this; inf if roots may come from infinity
    is_complete: jax.Array  # a bound shows that there is no root above the height
    has_delays: jax.Array  # no delay is negative


def tail_of(patch: Patch) -> Tail:
    """Bound the roots with Re s >= 0 of every member of a patch."""
    if patch.spread is None:
        height = sampled.height(patch.slopes, patch.clearing)
        return Tail(height, jnp.array(False), jnp.array(True))
    bounded = _height_of_factors if isinstance(patch.form, Factored) else _height_of_sum
    delays = durations(patch.spread)
    has_delays = ~jnp.any(delays.centre < delays.radius * (1 - 8 * EPSILON))
    return Tail(*bounded(patch.spread), has_delays)


def _assumed_room(spread: Any, room: jax.Array, drift: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The room that the height is found for, and whether there truly is that much."""
    is_complete = (room >= _LEAST_ROOM) | (drift == 0) | (not spread.neutral)
    return jnp.where(is_complete | ~(room > 0), room, _LEAST_ROOM), is_complete


def _height_of_factors(spread: Any) -> tuple[jax.Array, jax.Array]:
    rows, is_complete = spread.rows, jnp.array(True)
    rooms: list[jax.Array] = []
    for part in spread.differences:
        room, is_true = _assumed_room(part, *_relative_sizes(part)[1:])
        rooms, is_complete = [*rooms, room], is_complete & is_true
    sizes = Rows(
        rows.coefs.centre,
        rows.coefs.radius,
        rows.delays.largest() > 0,
        has_kernels(rows),
        lambda radius: jnp.log(_kernel_bounds(rows, radius)),
    )
    return dominance(spread.wiring, sizes, rooms)[0], is_complete


def _height_of_sum(spread: Any) -> tuple[jax.Array, jax.Array]:
    sizes, room, drift = _relative_sizes(spread)
    assumed, is_complete = _assumed_room(spread, room, drift)
    powers = np.arange(1 - sizes.shape[1], 1)

    def narrow(_: Any, ends: tuple) -> tuple:
        middle = 0.5 * (ends[0] + ends[1])
        terms = jnp.where(sizes == 0, 0.0, sizes * jnp.exp(powers * middle)).sum(axis=1)
        is_beyond = terms @ _kernel_bounds(spread, jnp.exp(middle)) < 0.999 * assumed
        return jnp.where(is_beyond, ends[0], middle), jnp.where(is_beyond, middle, ends[1])

    log_height = lax.fori_loop(0, 12, narrow, (jnp.array(-100.0), jnp.array(100.0)))[1]
    height = jnp.where((room > 0) & (log_height < 100), jnp.exp(log_height), jnp.inf)
    return height, is_complete


def _relative_sizes(spread: Any) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Sizes of the terms, with the leading coefficient scaled to 1.

    Returns those of the terms that fade at high frequency, a lower bound of the others' sum, and
    how much the others vary over the patch.
    """
    centre, radius = spread.coefs
    if centre.ndim == 2:
        centre, radius = _raised(spread.coefs)
        centre, radius = centre / centre[0, -1], radius / modulus(centre[0, -1])
        sizes, drifts = modulus(centre), radius
    else:
        inverse = jnp.linalg.inv(centre[0, -1])
        centre, radius = inverse @ centre, modulus(inverse) @ radius
        sizes, drifts = _norm_bound(modulus(centre)), _norm_bound(radius)
    lasting = np.array([not (spread.kernels and spread.kernels[j]) for j in range(len(sizes))])
    others = lasting & (np.arange(len(sizes)) > 0)
    room = jnp.ones(())
    if spread.neutral:
        form = jax.tree.map(lambda ball: ball.centre, spread, is_leaf=is_ball)
        room = leading_margin(replace(form, coefs=centre), jnp.zeros(()))
        others[leading_rows(form)] = False
    drift = drifts[lasting, -1].sum()
    fading = (sizes + drifts).at[np.flatnonzero(lasting), -1].set(0.0)
    return fading, room - drift * (1 + 16 * EPSILON) - sizes[others, -1].sum(), drift


def _raised(coefs: Ball) -> Ball:
    """Multiply by s until the highest power is in use."""
    gap = jnp.argmax((coefs.largest() != 0).any(axis=0)[::-1])
    return Ball(*(jnp.roll(part, gap, axis=1) for part in coefs))


def _norm_bound(sizes: jax.Array) -> jax.Array:
    return jnp.sqrt(sizes.sum(axis=-1).max(axis=-1) * sizes.sum(axis=-2).max(axis=-1))


def _kernel_bounds(spread: Any, distance: jax.Array) -> jax.Array:
    """Bounds of each row's kernels where Re s >= 0 and |s| >= distance."""
    bounds = jnp.ones(len(spread.delays.centre))
    for row, kernels in enumerate(spread.kernels):
        for kernel in kernels:
            is_lag = isinstance(kernel, Lag)  # its fields are Balls here
            if is_lag:
                is_proper = (kernel.rate.centre > kernel.rate.radius) & (kernel.order.centre > 0)
                fade = jnp.minimum(kernel.rate.largest() / distance, 1.0) ** kernel.order.least()
                bound = jnp.where(is_proper, fade, jnp.inf)
            else:
                rise = jnp.maximum(kernel.shift.radius - kernel.shift.centre.real, 0.0)
                growth = jnp.exp(kernel.width.largest() * rise)
                least = kernel.width.least() * jnp.maximum(distance - kernel.shift.largest(), 0.0)
                bound = jnp.minimum(growth, (1 + growth) / least)
            bounds = bounds.at[row].multiply(bound)
    return bounds
