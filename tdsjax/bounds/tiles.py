"""Lemmas 2: Rouché's theorem for all the functions of a tile at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.sums import BEYOND
from tdsjax.numerics.polynomials import Polynomial, add, multiply, scaled, shifted

SETTLED = 1e-4
"""A cubic iteration has converged once its step is this share of the disc's outer radius."""

_LEFT_BY_SETTLED = 1e-10  # what such a step leaves: SETTLED cubed, with a factor 100 to spare
_ABOVE_NOISE = 400.0  # so that the rounding of a member's root is below 1/200 of the outer radius
_APART = 0.9  # a root that moves further could be taken for one that has left the disc


class Variation(NamedTuple):
    """Polynomials in |s| that bound, for every member f of a tile:"""

    change: Polynomial  # |f - the centre's f|
    beyond_plain: Polynomial  # |f - the centre's plain polynomial|


def row_variation(
    sizes: Polynomial, play: Polynomial, delay: Any, delay_play: Any, sigma: Any
) -> Variation:
    """Lemma 2.1. For Re s >= sigma, the share of a row p(s) exp(-s delay).

    Its coefficients have the moduli ``sizes`` and vary by ``play``; its delay by ``delay_play``.
    """
    weight = jnp.exp(jnp.abs(sigma) * delay_play - sigma * delay)
    sizes, play = scaled(sizes, weight), scaled(play, weight)
    return Variation(add(play, [0.0, *scaled(sizes, delay_play)]), add(sizes, play))


def weighted_variation(
    sizes: Polynomial, play: Polynomial, weight: Any, drift: Polynomial
) -> Variation:
    """Lemma 2.1. The same for a row p(s) g(s), if |g| <= weight and g varies by weight * drift."""
    sizes, play = scaled(sizes, weight), scaled(play, weight)
    return Variation(add(play, multiply(drift, sizes)), add(sizes, play))


def translated(variation: Variation, plain: Polynomial, slope: Polynomial, play: Any) -> Variation:
    """Lemma 2.4. The variation if each member is also moved sideways, by at most ``play``.

    ``plain`` and ``slope`` bound the derivatives of the centre's plain polynomial and of its f.
    """
    moved = zip(variation, (slope, plain), strict=True)
    return Variation(*(shifted(add(own, scaled(rate, play)), play) for own, rate in moved))


class Disc(NamedTuple):
    """Each member has one root within ``inner`` of the centre's, and no other within ``outer``."""

    root: Any  # NaN if the iteration found none
    inner: Any  # only an estimate where ``outer`` is zero
    outer: Any  # zero where the bounds show no such disc
    error: Any  # of a member's root, once its iteration has settled


class DiscBounds(NamedTuple):
    """Bounds within some distance of a point."""

    noise: Any  # the rounding error of the centre's f, and of a member's
    change: Any
    third: Any  # of the centre's third derivative


def rouche_disc(
    root: Any, step: Any, sizes: Sequence[Any], near: DiscBounds, far: DiscBounds, reach: Any
) -> Disc:
    """Lemma 2.2. One root within r, for each r at which |f'| r > |f| + |f''| r^2 / 2 + the rest.

    ``sizes`` are |f|, |f'| and |f''| at a point ``step`` away from ``root``. ``near`` holds at that
    point, and ``far`` within ``reach`` of it.
    """
    value, slope, curvature = sizes
    level = value + near.noise + near.change
    # Noise and change are convex in the radius, so they lie below their chords.
    rise = slope - (far.noise + far.change - near.noise - near.change) / reach
    bend = curvature + far.third * reach / 3
    outer = jnp.minimum(reach, rise / bend)
    margin = (rise - 0.5 * bend * outer) * outer - level
    inner = 2 * level / (rise + jnp.sqrt(rise * rise - 2 * bend * level))
    holds = (rise > 0) & (margin > _ABOVE_NOISE * far.noise) & (step <= SETTLED * outer)
    holds &= inner < _APART * outer
    return Disc(
        root,
        jnp.where(holds, BEYOND * inner + step, level / slope),
        jnp.where(holds, outer - step, 0.0),
        jnp.where(holds, outer * (_LEFT_BY_SETTLED + 2 * far.noise / margin), jnp.inf),
    )


def chords(discs: Disc, sigma: np.ndarray, play: Any = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Lemma 2.3. The frequencies at which the line Re s = sigma enters and leaves each disc.

    Between them the only root of any member is the one in the disc. With a ``play``, that holds for
    each line so near.
    """
    square = np.nan_to_num(discs.outer**2 - (np.abs(discs.root.real - sigma) + play) ** 2)
    half, middle = np.sqrt(np.maximum(square, 0.0)), np.nan_to_num(discs.root.imag)
    return middle - half, middle + half
