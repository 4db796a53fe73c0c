"""Sums and norms of stacked scalars or square matrices."""

from functools import reduce

import jax
import jax.numpy as jnp

_MOST_FUSED = 8  # terms of a sum that XLA computes faster written out


def combined(weights: jax.Array, terms: jax.Array) -> jax.Array:
    """sum_j weights[..., j] terms[j]."""
    if len(terms) > _MOST_FUSED and terms.ndim > 2:
        return jnp.tensordot(weights, terms, 1)
    spread = weights.reshape(weights.shape + (1,) * (terms.ndim - 1))
    if len(terms) > _MOST_FUSED:
        return (spread * terms).sum(axis=weights.ndim - 1)
    return reduce(jnp.add, map(jnp.multiply, jnp.moveaxis(spread, weights.ndim - 1, 0), terms))


def norms_of(values: jax.Array, is_matrix: bool) -> jax.Array:
    """Moduli, or spectral norms over the last two axes."""
    return jnp.linalg.norm(values, 2, axis=(-2, -1)) if is_matrix else jnp.abs(values)


def squared(values: jax.Array) -> jax.Array:
    """The square of each modulus."""
    return values.real**2 + values.imag**2


def times(rows: jax.Array, vector: jax.Array) -> jax.Array:
    """rows @ vector. Under ``vmap`` XLA:CPU fuses this, and would call a routine for each lane."""
    return (rows * vector).sum(axis=-1)
