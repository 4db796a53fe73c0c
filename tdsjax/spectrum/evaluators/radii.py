"""Root radii that need a search, because kernels fade as the radius grows; and those of cells."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.cells import norm_bound
from tdsjax.bounds.kernels import lag_size, window_size
from tdsjax.bounds.matrices import range_radius, schur_norm
from tdsjax.bounds.sums import BEYOND, cauchy_radius, relative_rounding
from tdsjax.model.forms import Lag
from tdsjax.numerics.elementary import modulus
from tdsjax.numerics.pairs import choose
from tdsjax.spectrum.evaluators.cells import CellRadius, is_ball
from tdsjax.spectrum.evaluators.weights import has_kernels
from tdsjax.spectrum.neutral.difference import leading_rows
from tdsjax.spectrum.neutral.strong import leading_margin

_FARTHEST_LOG = 100.0
_HALVINGS = 13  # leave the radius within 2.5% of the least that the bounds allow

_LEAST_ROOM = 2e-3
"""Frequencies are followed as if the leading terms left this share of room, if they leave less."""


class _Bracket(NamedTuple):
    low: jax.Array
    high: jax.Array
    notes: Any


def least_radius(
    is_beyond: Callable[[jax.Array], tuple[jax.Array, Any]], notes: Any = None
) -> tuple[jax.Array, Any]:
    """Nearly the least radius that passes a test (or inf), and the test's notes there."""

    def halve(_: int, bracket: _Bracket) -> _Bracket:
        middle = 0.5 * (bracket.low + bracket.high)
        passes, notes = is_beyond(jnp.exp(middle))
        return choose(passes, _Bracket(bracket.low, middle, notes), bracket._replace(low=middle))

    far = jnp.full((), _FARTHEST_LOG)
    _, high, notes = lax.fori_loop(0, _HALVINGS, halve, _Bracket(-far, far, notes))
    return jnp.where(high < far, jnp.exp(high), jnp.inf), notes


class Room(NamedTuple):
    """The terms of a cell of sums, with the leading coefficient scaled to 1."""

    fading: jax.Array  # (rows, powers) sizes of the terms that fade at high frequency
    assumed: jax.Array  # a lower bound of the sum of the others, if it is complete
    is_complete: jax.Array


def sum_radius(spread: Any) -> CellRadius:
    """Lemma 1.3 for every member of a cell of sums."""
    fading, room, is_complete = room_of(spread.difference)
    degree = jnp.asarray(fading.shape[1] - 1.0)

    def needed(weights: jax.Array) -> jax.Array:
        sizes = weights @ fading
        margin = room - BEYOND * sizes[-1]
        if spread.algebraic:
            p, q, r = _outer_norms(spread) @ weights
            return range_radius(0.0, schur_norm(p, q, r, margin))
        return cauchy_radius(list(sizes), degree, margin)

    if spread.kernels:
        height, _ = least_radius(lambda r: (needed(jnp.exp(kernel_logs(spread, r))) <= r, None))
    else:
        height = jnp.maximum(needed(jnp.ones(len(fading))), math.exp(-_FARTHEST_LOG))
    return CellRadius(height, is_complete)


def _outer_norms(spread: Any) -> jax.Array:
    """(3, rows) of P, Q and R, with the algebraic rows scaled as `room_of` scales W."""
    size, (centre, radius) = spread.algebraic, (x[:, 0] for x in spread.coefs)
    inverse, largest = jnp.linalg.inv(centre[0, -size:, -size:]), modulus(centre) + radius
    below = (
        modulus(inverse @ centre[:, -size:, :-size]) + modulus(inverse) @ radius[:, -size:, :-size]
    )
    blocks = largest[:, :-size, :-size], largest[:, :-size, -size:], below
    return jnp.stack([norm_bound(block) for block in blocks])


def room_of(spread: Any) -> Room:
    centre, radius = spread.coefs
    if centre.ndim == 2:
        # Multiply by s until the highest power is in use.
        gap = jnp.argmax((spread.coefs.largest() != 0).any(axis=0)[::-1])
        centre, radius = jnp.roll(centre, gap, axis=1), jnp.roll(radius, gap, axis=1)
        centre, radius = centre / centre[0, -1], radius / modulus(centre[0, -1])
        sizes, drifts = modulus(centre), radius
    else:
        inverse = jnp.linalg.inv(centre[0, -1])
        centre, radius = inverse @ centre, modulus(inverse) @ radius
        sizes, drifts = norm_bound(modulus(centre)), norm_bound(radius)
    lasting = ~has_kernels(spread)
    others, room = lasting & (np.arange(len(sizes)) > 0), jnp.ones(())
    if spread.neutral:
        form = jax.tree.map(lambda ball: ball.centre, spread, is_leaf=is_ball)
        room = leading_margin(replace(form, coefs=centre, rounding=None), jnp.zeros(()))
        others[leading_rows(form)] = False
    drift = drifts[lasting, -1].sum()
    room -= drift * (1 + relative_rounding(0, len(sizes))) + sizes[others, -1].sum()
    is_complete = (room >= _LEAST_ROOM) | (drift == 0) | (not spread.neutral)
    fading = (sizes + drifts).at[np.flatnonzero(lasting), -1].set(0.0)
    return Room(fading, jnp.where(is_complete | ~(room > 0), room, _LEAST_ROOM), is_complete)


def kernel_logs(spread: Any, distance: jax.Array) -> jax.Array:
    """The log of a bound on each row's kernels over a cell, for Re s >= 0, |s| >= distance."""
    logs = jnp.zeros(len(spread.delays.centre))
    for row, kernels in enumerate(spread.kernels):
        for kernel in kernels:
            is_lag = isinstance(kernel, Lag)  # its fields are Balls here
            if is_lag:
                rate = kernel.rate.largest()
                log = lag_size(rate, kernel.order.least(), jnp.maximum(distance, rate)).log
                is_proper = (kernel.rate.centre > kernel.rate.radius) & (kernel.order.centre > 0)
                log = jnp.where(is_proper, log, jnp.inf)
            else:
                lowest = jnp.minimum(kernel.shift.centre.real - kernel.shift.radius, 0.0)
                least = kernel.width.least() * (distance - kernel.shift.largest())
                log = window_size(0.0, kernel.width.largest() * lowest, least).log
            logs = logs.at[row].add(log)
    return logs
