"""Elementary functions of complex numbers in the form that each platform runs fastest.

XLA:CPU calls the C library once per element for float64 sine, cosine and complex modulus, but
vectorises polynomials, ``exp`` and ``sqrt``.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

EPSILON = 2.0**-52
TINY = 1e-290  # keeps a divisor off zero, and leaves room to multiply by its inverse

# pi in three parts, the first two short enough that their products with an integer are exact.
_PI_PARTS = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_LEAST_EXPONENT = -700.0
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]


def _estrin(coefs: list, x: jax.Array) -> jax.Array:
    while len(coefs) > 1:
        pairs = [low + high * x for low, high in zip(coefs[::2], coefs[1::2], strict=False)]
        coefs, x = pairs + coefs[2 * len(pairs) :], x * x
    return coefs[0]


def _polynomial_exp(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    half_turns = jnp.floor(y * (1 / math.pi) + 0.5)
    for part in _PI_PARTS:
        y = y - half_turns * part
    # XLA keeps the result of a division, but would recompute a product for each of its users.
    sign = 1 - 2 * (half_turns - 2 * jnp.floor(0.5 * half_turns))
    divisor = sign * jnp.exp(-jnp.maximum(x, _LEAST_EXPONENT))
    return _estrin(_COSINE, y * y) / divisor, y * _estrin(_SINE, y * y) / divisor


def _library_exp(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    size = jnp.exp(x)
    return size * jnp.cos(y), size * jnp.sin(y)


@jax.jit
def exp_parts(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The real and imaginary parts of exp(x + iy)."""
    return lax.platform_dependent(x, y, cpu=_polynomial_exp, default=_library_exp)


def cexp(z: jax.Array) -> jax.Array:
    """exp(z) for complex z."""
    return lax.complex(*exp_parts(z.real, z.imag))


def modulus(z: jax.Array) -> jax.Array:
    """|z|, for values whose square neither overflows nor underflows."""
    return jnp.sqrt(z.real * z.real + z.imag * z.imag)


def cross(first: Any, second: Any) -> Any:
    """The cross product of complex numbers as plane vectors."""
    return first.real * second.imag - first.imag * second.real


def rough(z: jax.Array) -> jax.Array:
    """|Re z| + |Im z|, which is between |z| and 1.42 |z|, and cannot overflow on the way."""
    return jnp.abs(z.real) + jnp.abs(z.imag)
