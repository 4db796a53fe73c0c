"""Pekař's two polynomial approximations of a scalar quasi-polynomial around a point.

Each is written in a local variable u that equals s - centre to first order, which keeps it well
conditioned in any units. Everything here is pure JAX for one node.
"""

from collections.abc import Callable
from functools import partial
from math import comb, factorial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.elementary import cexp, modulus
from tdsjax.numerics.polynomials import horner

_SAMPLES_PER_RADIAN = 8
_TUSTIN_WATCHED = 8
_LEAST_TAYLOR_DEGREE = 16


class Approximant(NamedTuple):
    """A polynomial in u."""

    correction: Callable[[jax.Array], jax.Array]  # p(u) / p'(u), for a vector u
    to_s: Callable[[jax.Array], jax.Array]
    starts: Callable[[], jax.Array]  # a start value for each root that is watched


Approximate = Callable[[jax.Array, jax.Array, jax.Array, int], Approximant]
"""(coefs (J, K), delays (J,), centre, degree) -> the approximant."""


def value_and_slope(coefs: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of polynomials with ascending ``coefs`` (..., K) at the points ``x`` (W,)."""
    columns = [coefs[..., k, None] + jnp.zeros_like(x) for k in range(coefs.shape[-1])]
    return jax.jvp(partial(horner, columns), (x,), (jnp.ones_like(x),))


def _powers(x: jax.Array, count: int) -> jax.Array:
    powers = [jnp.ones_like(x)]
    while len(powers) < count:
        powers.append(powers[-1] * x)
    return jnp.stack(powers, axis=-1)


def _taylor_coefs(coefs: jax.Array, delays: jax.Array, centre: jax.Array, degree: int) -> jax.Array:
    """The derivatives (14) in closed form: each row's shifted polynomial times its exponential."""
    count = coefs.shape[-1]
    old, new = np.ogrid[:count, :count]
    binomials = np.array([[comb(k, i) for i in range(count)] for k in range(count)], float)
    shifted = coefs @ (binomials * _powers(centre, count)[np.maximum(old - new, 0)])
    factorials = np.array([float(factorial(i)) for i in range(degree + 1)])
    series = _powers(-delays, degree + 1) / factorials
    gap = np.arange(degree + 1) - old
    spread = series[:, np.maximum(gap, 0)] * (gap >= 0)
    return ((cexp(-centre * delays)[:, None] * shifted)[..., None] * spread).sum(axis=(0, 1))


def _root_radii(series: jax.Array) -> jax.Array:
    """The moduli that the Newton polygon of a polynomial predicts for its roots."""
    size = jnp.log(jnp.maximum(jnp.abs(series.real) + jnp.abs(series.imag), 1e-300))
    low, high = np.ogrid[: len(series), : len(series)]
    slopes = (size[:, None] - size[None, :]) / np.maximum(high - low, 1)
    rank = np.arange(1, len(series))[:, None, None]
    steepest = jnp.where(low < rank, slopes, -jnp.inf).max(axis=1)
    return jnp.exp(jnp.clip(jnp.where(high >= rank[:, 0], steepest, jnp.inf).min(axis=1), -60, 60))


def taylor(coefs: jax.Array, delays: jax.Array, centre: jax.Array, degree: int) -> Approximant:
    """Section III.C: the polynomial that matches ``degree`` derivatives at the centre."""
    series = _taylor_coefs(coefs, delays, centre, degree)

    def correction(u: jax.Array) -> jax.Array:
        value, slope = value_and_slope(series, u)
        return value / slope

    directions = np.exp(1j * (0.7 + 2.4 * np.arange(degree)))  # no two alike, and none real
    return Approximant(correction, lambda u: centre + u, lambda: _root_radii(series) * directions)


def tustin(coefs: jax.Array, delays: jax.Array, centre: jax.Array, degree: int) -> Approximant:
    """Section III.B: the pre-warped bilinear transform (11), (12), at the frequency |centre|.

    With q = exp(-s T) the result is a polynomial in q over (1 + q)^n. Its degree changes from node
    to node, so it is kept in factored form, and ``degree`` of its roots near the unit circle are
    watched. u is defined by q = exp(-centre T) (1 - T u).
    """
    longest = delays.max()
    frequency = jnp.maximum(modulus(centre), 1e-100)
    # The paper's period 1 / (8 |s|) would pass over the delays altogether where s is near zero.
    period = jnp.minimum(1 / (_SAMPLES_PER_RADIAN * frequency), longest)
    period = jnp.where(period > 0, period, 1e-9 / frequency)
    gain = frequency / jnp.tan(0.5 * frequency * period)
    q_less_one = jnp.expm1(-centre * period)
    steps = (delays / period)[:, None]
    whole = jnp.maximum(jnp.round(steps) - 1, 0)
    linear = steps - whole
    quadratic = linear * (linear - 1) / 2
    at_centre = -centre * delays[:, None]

    def correction(u: jax.Array) -> jax.Array:
        e = -period * u
        shift = q_less_one + (1 + q_less_one) * e
        value, slope = value_and_slope(coefs, -gain * shift / (2 + shift))
        slope = slope * (-2 * gain * (1 + q_less_one) / (2 + shift) ** 2)
        power = cexp(at_centre + whole * jnp.log1p(e))
        factor = 1 + e * (linear + e * quadratic)
        factor_slope = linear + 2 * e * quadratic + factor * whole / (1 + e)
        total_slope = (power * (slope * factor + value * factor_slope)).sum(axis=0)
        return (power * value * factor).sum(axis=0) / (-period * total_slope)

    def starts() -> jax.Array:
        # One start beside the centre, the others up the line through it, where rivals can be.
        band = 3 * frequency + 2 * jnp.pi / jnp.where(longest > 0, longest, jnp.inf)
        band = jnp.minimum(band, 2 / period)
        heights = band * (np.arange(degree - 1) + 0.3) / (degree - 1)
        heights = heights if not jnp.iscomplexobj(coefs) else 2 * heights - band
        offsets = jnp.append(1e-3 * (1 + 1j) * frequency, 1j * (heights - centre.imag))
        return -jnp.expm1(-period * offsets) / period

    return Approximant(correction, lambda u: centre - jnp.log1p(-period * u) / period, starts)


def default_degree(method: str, rows: int, powers: int) -> int:
    """The degree of the Taylor polynomial, or the number of watched roots of the other.

    The paper's degree n + L is raised where it is so low as to show only the root followed.
    """
    return max(rows + powers - 2, _LEAST_TAYLOR_DEGREE) if method == "taylor" else _TUSTIN_WATCHED


APPROXIMATIONS: dict[str, Approximate] = {"taylor": taylor, "tustin": tustin}
