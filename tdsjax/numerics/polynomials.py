"""Polynomials as lists of coefficients, so that under ``vmap`` each is a contiguous array."""

from collections.abc import Sequence
from functools import reduce
from itertools import zip_longest
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.pairs import Pair

Polynomial = Sequence[Any]
"""Coefficients in ascending powers: arrays or Pairs."""


def horner(coefs: Polynomial, x: Any) -> Any:
    return reduce(lambda total, coef: x * total + coef, reversed(coefs)) if len(coefs) else 0.0


def derivative(coefs: Polynomial) -> list[Any]:
    return [coef * float(k) if k > 1 else coef for k, coef in enumerate(coefs) if k]


def add(*polynomials: Polynomial) -> list[Any]:
    columns = ([c for c in column if c is not None] for column in zip_longest(*polynomials))
    return [reduce(lambda a, b: b + a if isinstance(b, Pair) else a + b, c) for c in columns]


def scaled(coefs: Polynomial, factor: Any) -> list[Any]:
    return [coef * factor for coef in coefs]


def multiply(first: Polynomial, second: Polynomial) -> list[Any]:
    return add(*([None] * k + scaled(second, coef) for k, coef in enumerate(first)))


def power(base: Polynomial, exponent: int) -> Polynomial:
    return reduce(multiply, [base] * exponent) if exponent else [1]


def shifted(coefs: Polynomial, offset: Any) -> list[Any]:
    """The polynomial q with q(x) = p(x + offset)."""
    found = list(coefs)
    for start in range(len(found) - 1):
        for k in reversed(range(start, len(found) - 1)):
            found[k] = found[k] + found[k + 1] * offset
    return found


def along_exponential(coefs: Polynomial, rate: Any) -> list[Any]:
    """The polynomial q with (p(s) exp(rate s))' = q(s) exp(rate s)."""
    return add(scaled(coefs, rate), derivative(coefs))


def moduli(coefs: Polynomial) -> list[Any]:
    """Safe from overflow."""
    return [jnp.hypot(c.re, c.im) if isinstance(c, Pair) else jnp.abs(c) for c in coefs]


def degree_of(sizes: Polynomial) -> jax.Array:
    """The highest power whose size is not zero."""
    degree = jnp.zeros(())
    for k, size in enumerate(sizes):
        degree = jnp.where(size != 0, float(k), degree)
    return degree


def coefficient_at(coefs: Polynomial, degree: jax.Array) -> Any:
    """The coefficient of a power that is known only at run time."""
    picked = (coef * jnp.where(degree == k, 1.0, 0.0) for k, coef in enumerate(coefs))
    return reduce(lambda total, coef: total + coef, picked)


def monomials(x: Any, powers: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """x^power for each of the powers, and its derivative."""
    table = jnp.stack([x**power for power in range(powers.max() + 1)])
    return table[powers], powers * table[np.maximum(powers - 1, 0)]
