"""Lemmas 3: the kernels of distributed delays, in logarithms because they overflow far left."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

_NEAREST = 1e-30  # of its rate, to a lag's pole: the bound stays finite, and still allows no step
_QUARTER_ARC, _HALF_ARC = np.pi / 8**0.5, np.pi / 2  # these parts of a circle, over their chords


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


class Varied(NamedTuple):
    """Bounds for all the kernels of a tile, in some part of the plane."""

    size: Size
    drift: tuple[Any, Any]  # each is within exp(size.log) (drift[0] + drift[1] |s|) of the centre's


def varied_window(centre: tuple, play: tuple, lowest: Any, distance: Any, radius: Any) -> Varied:
    """Lemma 3.3. For each (width, shift) within ``play`` of ``centre``.

    It holds within ``radius`` of each s with Re s >= lowest and |s + shift| >= distance.
    """
    (width, shift), (by_width, by_shift) = centre, play
    narrowest, widest, edge = width - by_width, width + by_width, lowest + shift - by_shift
    least = edge * jnp.where(edge < 0, widest, narrowest)
    size = window_size(widest, least, narrowest * jnp.maximum(distance - by_shift, 0.0))
    share = jnp.minimum(0.5 * jnp.exp(jnp.maximum(-least, 0.0) - size.log), 1.0)
    drift = share * (by_width * jnp.abs(shift) + widest * by_shift), share * by_width
    return Varied(Size(size.log + radius * widest, widest), drift)


def varied_lag(centre: tuple, play: tuple, lowest: Any, distance: Any) -> Varied:
    """Lemma 3.4. For each (rate, order) within ``play`` of ``centre``.

    It holds where Re s >= lowest, and s is ``distance`` or more from the centre's pole or cut.
    """
    (rate, order), (by_rate, by_order) = centre, play
    slowest, gap = rate - by_rate, jnp.maximum(distance - by_rate, _NEAREST * rate)
    log, steepness = lag_size(rate + by_rate, order + by_order, gap)
    log = jnp.where(log < 0, log * (order - by_order) / (order + by_order), log)
    arc = _QUARTER_ARC + (_HALF_ARC - _QUARTER_ARC) * jnp.maximum(-lowest - slowest, 0.0) / gap
    drift = by_rate * (order + by_order) / (slowest * gap) + by_order * arc / jnp.sqrt(
        slowest * gap
    )
    return Varied(Size(jnp.where(distance > by_rate, log, jnp.inf), steepness), (0.0, drift))
