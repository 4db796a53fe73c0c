"""The part of a half-plane where the highest power of s dominates, so that no root lies there."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.march import Marched
from tdsjax.spectrum.evaluators.rows import Polynomial


def degree_of(sizes: Polynomial) -> jax.Array:
    """The highest power whose size is not zero."""
    degree = jnp.zeros(())
    for power, size in enumerate(sizes):
        degree = jnp.where(size != 0, float(power), degree)
    return degree


def coefficient_at(coefs: Polynomial, degree: jax.Array) -> Any:
    """The coefficient of a power that is known only at run time."""
    picked = (coef * jnp.where(degree == k, 1.0, 0.0) for k, coef in enumerate(coefs))
    return reduce(lambda total, coef: total + coef, picked)


def cauchy_radius(sizes: Polynomial, degree: jax.Array, margin: jax.Array) -> jax.Array:
    """A radius beyond which margin r^degree exceeds the sum of the lower sizes[k] r^k."""
    if len(sizes) == 1:
        return jnp.where(margin > 0, 0.0, jnp.inf)
    lower = jnp.stack(jnp.broadcast_arrays(*sizes[:-1]))
    gaps = degree - jnp.arange(len(lower))
    logs = jnp.where(gaps > 0, jnp.log(lower / margin), -jnp.inf)
    gaps = jnp.maximum(gaps, 1.0)
    start = jnp.max(logs / gaps)
    shares = jnp.exp(logs - gaps * start)
    # One Newton step in log r falls short; what is left is made up as if every gap were 1.
    log_radius = start + jnp.log(shares.sum()) * shares.sum() / (gaps * shares).sum()
    excess = jnp.maximum(jnp.exp(logs - gaps * log_radius).sum(), 1.0)
    radius = jnp.where(start == -jnp.inf, 0.0, 1.001 * excess * jnp.exp(log_radius))
    return jnp.where((margin > 0) & ~jnp.isnan(radius), radius, jnp.inf)


def line_height(radius: jax.Array, sigma: jax.Array) -> jax.Array:
    """The frequency at which the line Re s = sigma leaves the disc of that radius."""
    return jnp.sqrt(jnp.maximum(radius - sigma, 0.0)) * jnp.sqrt(jnp.maximum(radius + sigma, 0.0))


def closed_count(
    line: Marched, lead: Pair, top: jax.Array, bottom: jax.Array | None = None
) -> jax.Array:
    """The argument principle: the roots right of a line that was marched upwards.

    ``top`` and ``bottom`` are within pi of the continuous argument of f / lead at the line's ends,
    as reached from the positive real axis. Without ``bottom`` the march began on the real axis and
    the lower half is its mirror image.
    """

    def outer_angle(value: Pair, estimate: jax.Array) -> jax.Array:
        angle = value.angle() - lead.angle()
        return angle + 2 * jnp.pi * jnp.round((estimate - angle) / (2 * jnp.pi))

    turns = (outer_angle(line.last, top) - line.angle) / jnp.pi
    if bottom is not None:
        turns = (turns - outer_angle(line.first, bottom) / jnp.pi) / 2
    count = jnp.round(turns)
    return jnp.where(line.ok & (count >= 0), count, UNDECIDED).astype(jnp.int32)
