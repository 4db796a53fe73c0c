"""The zeros of 1 + coefs[0] z + coefs[1] z^2 + ..., with no eigenvalue routine.

Eigenvalues would be a call to the host for each node of a chart on a GPU. This is a search: no
bound rests on it.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import EPSILON, modulus

_MOST_MULTIPLICITY = 4
_MAX_ITERATIONS = 200
_NOISE = 4 * EPSILON  # of Horner's rule, relative to the moduli of its terms


class _Zeros(NamedTuple):
    steps: Any
    places: jax.Array
    is_moving: Any


def largest_multiplier(coefs: jax.Array) -> jax.Array:
    """One over the zero nearest the origin, for coefficients of modulus at most 1."""
    count = len(coefs)
    if count == 1:
        return -coefs[0]
    degree = jnp.max(jnp.where(coefs != 0, np.arange(1, count + 1), 0))
    # In falling powers of the multiplier, without the zeros that padding would add.
    falling = jnp.roll(jnp.append(1, coefs), count - degree)
    values = _aberth(falling, degree)
    return _sharpened(falling, values[jnp.argmax(modulus(values))])


def _derivative(falling: jax.Array) -> jax.Array:
    return jnp.roll(falling * np.arange(len(falling))[::-1], 1)


def _value_and_noise(falling: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    noise = _NOISE * jnp.polyval(modulus(falling), modulus(x), unroll=8)
    return jnp.polyval(falling, x, unroll=8), noise


def _aberth(falling: jax.Array, degree: jax.Array) -> jax.Array:
    """All zeros at once, by Aberth's iteration; zero in the places beyond the degree."""
    indices = np.arange(len(falling) - 1)
    is_used = indices < degree
    repels = is_used & (indices[:, None] != indices)

    def iterate(state: _Zeros) -> _Zeros:
        steps, x, _ = state
        value, noise = _value_and_noise(falling, x)
        slope = jnp.polyval(_derivative(falling), x, unroll=8)
        step = value / (slope - value * jnp.where(repels, 1 / (x[:, None] - x), 0).sum(axis=1))
        noise += _NOISE * modulus(x * slope)
        is_moving = is_used & (modulus(value) > noise) & jnp.isfinite(step)
        # A cluster near the origin is slow to resolve, and cannot hold the largest.
        matters = modulus(x) + degree * modulus(step) > 0.5 * modulus(x).max()
        return _Zeros(steps + 1, jnp.where(is_moving, x - step, x), (is_moving & matters).any())

    circle = jnp.where(is_used, jnp.exp(1j * (2 * math.pi * indices / degree + 0.4)), 0)
    start = _Zeros(0, circle, jnp.array(True))
    end = lax.while_loop(lambda x: x.is_moving & (x.steps < _MAX_ITERATIONS), iterate, start)
    return jnp.where(end.is_moving | ~jnp.isfinite(falling).all(), jnp.nan, end.places)


def _sharpened(falling: jax.Array, zero: jax.Array) -> jax.Array:
    """Rounding blurs a multiple zero, but it is a simple zero of a derivative."""
    chain = [falling]
    for _ in range(min(len(falling) - 1, _MOST_MULTIPLICITY)):
        chain.append(_derivative(chain[-1]))
    table = jnp.stack(chain)
    orders = np.arange(len(table) - 1)
    evaluate = jax.vmap(lambda row, x: jnp.polyval(row, x, unroll=8))

    def newton(_: int, x: jax.Array) -> jax.Array:
        return x - evaluate(table[:-1], x) / evaluate(table[1:], x)

    trials = lax.fori_loop(0, 4, newton, jnp.full(len(orders), zero))
    values, noise = jax.vmap(_value_and_noise, (0, None))(table[:-1], trials)
    holds = ((modulus(values) <= 2 * noise) | (orders[:, None] > orders)).all(axis=0)
    holds &= modulus(trials - zero) < 1e-2 * modulus(zero)
    return jnp.where(holds.any(), trials[jnp.argmax(holds * (orders + 1))], zero)
