"""Enclosures of sums and products over a cell, to first order, with their rounding errors.

The error of a product is that of each operand times the other's *value*, not the sum of the
moduli of its terms. That is all that keeps close roots apart.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.model.forms import Wiring
from tdsjax.numerics.elementary import EPSILON, modulus
from tdsjax.spectrum.evaluators.factored.gates import factors_from

_ROUNDINGS = 2 * EPSILON  # of a complex product, sqrt(5) / 2, and of a sum, 1 / 2
_WIDEST = 1e20  # a change may exceed the value by this much before it sets the scale
_OF_ZERO = -1e9  # the exponent of a row that vanishes


class Jet(NamedTuple):
    """Functions on a cell whose coordinates run over [-1, 1], in units of 2 ** exponent."""

    value: jax.Array  # (n,) at the middle of the cell
    noise: jax.Array  # the rounding error of the value
    slopes: jax.Array  # (n, coordinates)
    play: jax.Array  # the true slopes, anywhere in the cell, are this close to them
    change: jax.Array  # every true value in the cell is this close to the computed one
    exponent: jax.Array


class Point(NamedTuple):
    """Functions at one point, in units of 2 ** exponent, as far as they have derivatives."""

    value: jax.Array
    slope: jax.Array  # over some length
    exponent: jax.Array


_Scaled = TypeVar("_Scaled", Jet, Point)


def _rough(z: jax.Array) -> jax.Array:
    return lax.stop_gradient(jnp.abs(z.real) + jnp.abs(z.imag))


def _in_units(x: _Scaled, exponent: jax.Array) -> _Scaled:
    """Scale by a power of two, which is exact."""
    gap = jnp.clip(x.exponent - exponent, -1023, 1000).astype(jnp.int64)
    scale = lax.bitcast_convert_type((gap + 1023) << 52, jnp.float64)
    parts: list[jax.Array] = [
        part * (scale if part.ndim == 1 else scale[:, None]) for part in x[:-1]
    ]
    return jax.tree.unflatten(jax.tree.structure(x), [*parts, exponent])


def _with_unit_size(x: _Scaled, size: jax.Array) -> _Scaled:
    bits = lax.bitcast_convert_type(size, jnp.int64) >> 52
    return _in_units(x, x.exponent + jnp.where(size > 0, bits - 1023, 0))


def _tightened(x: Jet) -> Jet:
    """The mean value theorem sees changes that cancel."""
    return x._replace(change=jnp.fmin(x.change, x.noise + (modulus(x.slopes) + x.play).sum(axis=1)))


def _normalised(x: Jet) -> Jet:
    size = jnp.fmax(_rough(x.value) + x.noise, jnp.minimum(x.change, 1e300) / _WIDEST)
    x = _with_unit_size(x, size)
    return x._replace(exponent=jnp.where(size == 0, _OF_ZERO, x.exponent))


def _gate(a: Jet, b: Jet, c: Jet) -> Jet:
    size_a, size_b = modulus(a.value), modulus(b.value)

    def within(first: jax.Array, second: jax.Array) -> jax.Array:
        return first * (size_b + second) + size_a * (second + _ROUNDINGS * size_b)

    def play(x: Jet, y: Jet, size: jax.Array) -> jax.Array:
        return modulus(x.slopes) * y.change[:, None] + x.play * (size + y.change)[:, None]

    product = Jet(
        a.value * b.value,
        within(a.noise, b.noise),
        a.slopes * b.value[:, None] + b.slopes * a.value[:, None],
        play(a, b, size_b) + play(b, a, size_a),
        within(a.change, b.change),
        a.exponent + b.exponent,
    )
    exponent, added = jnp.maximum(product.exponent, c.exponent), 0.5 * EPSILON * _rough(c.value)
    c = c._replace(noise=c.noise + added, change=c.change + added)
    total = jax.tree.map(jnp.add, _in_units(product, exponent), _in_units(c, exponent))
    return _tightened(total._replace(exponent=exponent))


def factor_jets(wiring: Wiring, rows: Jet) -> Jet:
    """The jet of each factor, from that of each row.

    Rows are scaled to a value near 1, so that products of hundreds of them stay in range.
    """
    return _normalised(factors_from(wiring, _tightened(_normalised(rows)), _gate))


def factor_points(wiring: Wiring, rows: Point) -> Point:
    """The same for derivatives, in which a row that is zero keeps its scale."""

    def normalised(x: Point) -> Point:
        return _with_unit_size(x, _rough(x.value) + _rough(x.slope))

    def gate(a: Point, b: Point, c: Point) -> Point:
        ab = Point(
            a.value * b.value, a.slope * b.value + b.slope * a.value, a.exponent + b.exponent
        )
        first, second = (
            jnp.where((x.value == 0) & (x.slope == 0), _OF_ZERO, x.exponent) for x in (ab, c)
        )
        exponent = jnp.maximum(first, second)
        exponent = lax.stop_gradient(jnp.where(exponent == _OF_ZERO, ab.exponent, exponent))
        total = jax.tree.map(jnp.add, _in_units(ab, exponent), _in_units(c, exponent))
        return total._replace(exponent=exponent)

    return factors_from(wiring, normalised(rows), gate, is_differentiable=True)
