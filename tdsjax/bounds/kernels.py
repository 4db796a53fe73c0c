"""Lemmas 3: the kernels of distributed delays, in logarithms because they overflow far left."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

_NEAREST = 1e-30  # of its rate, to a lag's pole: the bound stays finite, and still allows no step


class Size(NamedTuple):
    """The m-th derivative is at most exp(log) rate^m, for m <= 3. For a product both add up."""

    log: jax.Array
    rate: jax.Array


def window_size(width: Any, lowest: Any, distance: Any) -> Size:
    """Lemma 3.1. Of (1 - exp(-z)) / z, where Re z >= lowest, |z| >= distance and dz/ds = width.

    Its derivatives are integrals of t^m exp(-z t) over [0, 1], which fall as 1 / |z| by parts.
    """
    far = jnp.maximum(2 + jnp.abs(lowest), distance)
    return Size(jnp.maximum(-lowest, 0.0) + jnp.log(2 / far), width)


def lag_size(rate: Any, order: Any, distance: Any) -> Size:
    """Lemma 3.2. Of (rate / (s + rate))^order, where |s + rate| >= distance."""
    gap = jnp.maximum(distance, _NEAREST * rate)
    return Size(order * jnp.log(rate / gap), jnp.where(order > 0, (order + 1) / gap, 0.0))
