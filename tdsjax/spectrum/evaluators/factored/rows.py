"""The rows p(s) g(s) of a `Factored` form, where g is an exponential times any kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Array, QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON, cexp
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.distributed.factors import Factor, Size
from tdsjax.spectrum.evaluators.factored.jets import Jet, Point
from tdsjax.spectrum.evaluators.rows import derivative, horner


def kernel_factors(rows: QuasiPolynomial) -> dict[int, Factor]:
    return {row: Factor(rows.delays[row], x) for row, x in enumerate(rows.kernels) if x}


def has_kernels(rows: QuasiPolynomial) -> np.ndarray:
    count = len(jax.tree.leaves(rows.delays)[0])
    return np.array([bool(x) for x in rows.kernels]) if rows.kernels else np.zeros(count, bool)


def by_row(rows: QuasiPolynomial, plain: Array, of_factor: Callable[[Factor], Any]) -> jax.Array:
    """``plain``, with ``of_factor`` in the place of each row that has kernels."""
    values = jnp.asarray(plain)
    for row, factor in kernel_factors(rows).items():
        values = values.at[row].set(of_factor(factor))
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
    for row, factor in kernel_factors(rows).items():
        value, slope, _ = factor.derivatives(Pair.of(s), shift[row])
        g, g_slope = g.at[row].set(value.joined()), g_slope.at[row].set(slope.joined())
    coefs, near = list(jnp.asarray(rows.coefs).T), jnp.abs(here)
    p, p_slope = (horner(x, s) + jnp.zeros(len(g), complex) for x in (coefs, derivative(coefs)))
    # Horner's rule loses two ulps a power; g a few for each part, and two of its exponent.
    in_g = 8.0 * (1 + 2 * np.array(list(map(len, rows.kernels or [()])))) + 2 * rate * near
    error = EPSILON * (2.0 * len(coefs) + jnp.where(rate > 0, in_g, 0.0))
    noise = error * horner(list(jnp.abs(fixed.coefs).T), near) * jnp.exp(log - shift)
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
    slopes, near = derivative(list(jnp.abs(rows.coefs).T)), jnp.abs(s)
    bend = horner(derivative(slopes), near + reach)
    most_slope = jnp.abs(p_slope) + reach * bend
    most = jnp.abs(p) + reach * most_slope
    curvature = growth * (bend + 2 * rate * most_slope + rate**2 * most)
    rounding = error * horner(slopes, near) * growth + rate * noise
    play = reach * (reach * curvature + rounding)
    # An exponential changes by at most twice its size, however long the reach.
    change = growth * most + jnp.abs(row.value)
    return Jet(row.value, noise, row.slope[:, None], play[:, None], change + noise, row.exponent)
