"""The rows p(s) g(s) of a `Factored` form, where g is an exponential times any kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.kernels import Size
from tdsjax.bounds.products import Jet, row_bounds
from tdsjax.bounds.sums import phase_rounding, relative_rounding
from tdsjax.model.forms import Array, QuasiPolynomial
from tdsjax.numerics.elementary import cexp
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import derivative, horner
from tdsjax.spectrum.evaluators.factored.jets import Point
from tdsjax.spectrum.evaluators.weights import Weight


def kernel_weights(rows: QuasiPolynomial) -> dict[int, Weight]:
    return {row: Weight(rows.delays[row], x) for row, x in enumerate(rows.kernels) if x}


def by_row(rows: QuasiPolynomial, plain: Array, of_weight: Callable[[Weight], Any]) -> jax.Array:
    """``plain``, with ``of_weight`` in the place of each row that has kernels."""
    values = jnp.asarray(plain)
    for row, weight in kernel_weights(rows).items():
        values = values.at[row].set(of_weight(weight))
    return values


def _sizes(rows: QuasiPolynomial, s: jax.Array, direction: Any, reach: Any) -> Size:
    """Bounds of g on a segment."""
    point, heading = Pair.of(s), Pair.of(direction)
    lowest = s.real + reach * jnp.minimum(heading.re, 0.0)
    log = by_row(rows, -lowest * rows.delays, lambda x: x.size_along(point, heading, reach).log)
    return Size(log, by_row(rows, rows.delays, lambda x: x.size_along(point, heading, reach).rate))


class _Parts(NamedTuple):
    row: Point
    noise: jax.Array
    p: jax.Array
    p_slope: jax.Array
    error: jax.Array  # relative to the sum of the moduli of the terms


def _parts(rows: QuasiPolynomial, s: jax.Array, span: Any) -> _Parts:
    fixed, here = lax.stop_gradient((rows, s))
    log, rate = _sizes(fixed, here, 1j, 0.0)
    exponent = jnp.floor(jnp.clip(log / np.log(2), -1e15, 1e15))
    shift = exponent * np.log(2)
    g = cexp(-s * rows.delays - shift)
    g_slope = g * -rows.delays
    for row, weight in kernel_weights(rows).items():
        value, slope, _ = weight.derivatives(Pair.of(s), shift[row])
        g, g_slope = g.at[row].set(value.joined()), g_slope.at[row].set(slope.joined())
    coefs, near = list(jnp.asarray(rows.coefs).T), jnp.abs(here)
    p, p_slope = (horner(x, s) + jnp.zeros(len(g), complex) for x in (coefs, derivative(coefs)))
    # Each kernel is rounded about as much as eight more powers of s. A bare polynomial has no g.
    kernels = np.array(list(map(len, rows.kernels or [()])))
    with_g = relative_rounding(len(coefs) + 8 * kernels, 0) + phase_rounding(rate * near)
    error = jnp.where(rate > 0, with_g, relative_rounding(len(coefs), 0) - relative_rounding(0, 0))
    noise = error * horner(list(jnp.abs(fixed.coefs).T), near)
    if rows.rounding is not None:
        noise += horner(list(jnp.asarray(fixed.rounding).T), near)
    noise *= jnp.exp(log - shift)
    whole = Point(p * g, (p_slope * g + p * g_slope) * span, exponent)
    return _Parts(whole, noise, p, p_slope, error)


def row_points(rows: QuasiPolynomial, s: jax.Array, length: Any) -> Point:
    """Each row at s, with its slope over a length."""
    return _parts(rows, s, length).row


def row_jets(rows: QuasiPolynomial, s: jax.Array, direction: Any, reach: jax.Array) -> Jet:
    """Each row on the segment from s to s + reach * direction."""
    row, noise, p, p_slope, error = _parts(rows, s, direction * reach)
    log, rate = _sizes(rows, s, direction, reach)
    growth = jnp.exp(jnp.minimum(log - row.exponent * np.log(2), 400.0))
    sizes, near = list(jnp.abs(rows.coefs).T), jnp.abs(s)
    most, curvature = row_bounds(sizes, jnp.abs(p), jnp.abs(p_slope), near, reach, growth, rate)
    rounding = error * horner(derivative(sizes), near) * growth + rate * noise
    if rows.rounding is not None:
        slopes = derivative(list(jnp.asarray(rows.rounding).T))
        rounding += horner(slopes, near + reach) * growth
    play = reach * (reach * curvature + rounding)
    # An exponential changes by at most twice its size, however long the reach.
    change = most + jnp.abs(row.value)
    return Jet(row.value, noise, row.slope[:, None], play[:, None], change + noise, row.exponent)
