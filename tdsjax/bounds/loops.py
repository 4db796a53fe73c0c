"""Lemmas 10: the logarithm of a transfer function along the imaginary axis."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.products import Jet, Leading
from tdsjax.numerics.elementary import EPSILON

_OF_LOGARITHM = 4 * EPSILON  # the modulus, its logarithm, the power of two and the sum
_OF_ENTRY = 8 * EPSILON  # the weights, the sum over the terms and the residual, as in Lemma 5.2
_SWEEPS = 16  # of the search for the weights of a norm; any weights give a true bound


class LogStep(NamedTuple):
    """log L over a step of frequency, along which a share runs from 0 to 1."""

    log: Any  # at the start, with any branch of the phase
    noise: Any  # its rounding error
    slope: Any  # by the share
    play: Any  # the true slope, anywhere on the step, is this close to it; inf if L may be 0 or inf
    least: Any  # bounds on log |L|, which may be finite where the play is not
    most: Any


class LogTail(NamedTuple):
    """log L at all frequencies from some W on."""

    least: Any  # bounds on log |L|
    most: Any
    angle: Any  # the phase is within the swing of this
    swing: Any


def log_step(factors: Jet, powers: Any) -> LogStep:
    """Lemma 10.1. The logarithm of a product of powers of the factors, from their jets."""
    size, unit, orders = jnp.abs(factors.value), factors.exponent * np.log(2), jnp.abs(powers)
    logs, rates = jnp.log(size) + unit, factors.slopes[:, 0] / factors.value
    change = jnp.nan_to_num(factors.change, nan=jnp.inf, posinf=jnp.inf)
    room = jnp.maximum(size - change, 0.0)
    play = (factors.play[:, 0] + jnp.abs(rates) * change) / room
    noise = factors.noise / jnp.maximum(size - factors.noise, 0.0)
    noise += _OF_LOGARITHM * (jnp.abs(logs) + np.pi)
    least, most = _log_range(jnp.log(room) + unit, jnp.log(size + change) + unit, powers)
    log = lax.complex(powers @ logs, powers @ jnp.angle(factors.value))
    return LogStep(log, _bound(orders @ noise), powers @ rates, _bound(orders @ play), least, most)


def log_tail(factors: Leading, powers: Any) -> LogTail:
    """Lemma 10.2. The same beyond a frequency, from the leading terms of the factors there."""
    lead, rest, degree = jnp.abs(factors.lead), factors.lasting + factors.fading, factors.degree
    low, high = (jnp.log(jnp.maximum(x, 0.0)) + factors.log for x in (lead - rest, lead + rest))
    least, most = _log_range(low, high, powers)
    swings = jnp.where(rest < lead, jnp.arcsin(rest / lead), jnp.inf)
    return LogTail(
        jnp.where(powers @ degree < 0, -jnp.inf, least),
        jnp.where(powers @ degree > 0, jnp.inf, most),
        powers @ (jnp.angle(factors.lead) + degree * np.pi / 2),
        jnp.abs(powers) @ swings,
    )


def _log_range(low: jax.Array, high: jax.Array, powers: Any) -> tuple[jax.Array, jax.Array]:
    least, most = jnp.where(powers > 0, low, high), jnp.where(powers > 0, high, low)
    return -_bound(-powers @ least), _bound(powers @ most)


def _bound(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(x), jnp.inf, x)


def step_range(value: Any, slope: Any, play: Any, noise: Any) -> tuple[np.ndarray, np.ndarray]:
    """Lemma 10.3. The least and the most of a real function over a step, on the host."""
    low = value + np.minimum(slope - play, 0) - noise
    high = value + np.maximum(slope + play, 0) + noise
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


class Passage(NamedTuple):
    """For each block B of a matrix with the inverse R, and an entry y* B x of R B R."""

    direct: jax.Array  # (blocks,) y* B x
    right: jax.Array  # (blocks, n) |R B x|
    whole: jax.Array  # (blocks, n, n) |R B|
    pairs: jax.Array  # (blocks, blocks) |y* B R B' x|
    deeper: jax.Array  # (blocks, blocks, n) |y* B R B'|


def passage_of(matrices: jax.Array, inverse: jax.Array, x: jax.Array, y: jax.Array) -> Passage:
    """Lemma 10.4. ``x`` is a column of the inverse, and ``y`` a row."""
    if jnp.iscomplexobj(matrices) or not jnp.iscomplexobj(inverse):
        ratios = inverse @ matrices
    else:
        ratios = lax.complex(inverse.real @ matrices, inverse.imag @ matrices)
    rows, columns = y @ matrices, ratios @ x
    whole = jnp.sqrt(ratios.real**2 + ratios.imag**2)
    deeper = jnp.abs(rows @ ratios).swapaxes(0, 1)
    return Passage(rows @ x, jnp.abs(columns), whole, jnp.abs(rows @ columns.T), deeper)


def entry_remainder(passage: Passage, changes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Lemma 10.4. What an entry of the inverse, and its slope, have beyond the first order.

    The factor of each block changes by at most ``changes``. Both are inf unless the matrix is shown
    to stay regular.
    """
    growth, first = jnp.tensordot(changes, passage.whole, 1), changes @ passage.right
    weights = lax.fori_loop(0, _SWEEPS, lambda _, z: first + 2 * growth @ z, first)

    def norm(vector: jax.Array) -> jax.Array:
        return jnp.where(vector == 0, 0.0, vector / weights).max()

    room = jnp.maximum(1 - norm(growth @ weights), 0.0)
    second = changes @ passage.pairs @ changes
    third = changes @ (passage.deeper @ weights) @ changes * norm(first) / room
    return _bound(second + third), _bound(2 * (second + third) + third / room)


def entry_noise(sizes: jax.Array, residual: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    """Lemma 10.5. The error of an entry of x. ``sizes`` sums the moduli of the matrix's terms."""
    return _bound(2 * jnp.abs(y) @ (jnp.abs(residual) + _OF_ENTRY * sizes @ jnp.abs(x)))
