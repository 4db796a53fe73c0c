"""Runs the gates on jets (Lemma 4.2) and on plain values, in units that keep them in range."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.bounds.products import Jet, jet_product, jet_sum, tightened
from tdsjax.model.forms import Wiring
from tdsjax.numerics.elementary import rough
from tdsjax.spectrum.evaluators.factored.gates import factors_from

_WIDEST = 1e20  # a change may exceed the value by this much before it sets the scale
_OF_ZERO = -1e9  # the exponent of a row that vanishes


class Point(NamedTuple):
    """Functions at one point, in units of 2 ** exponent, as far as they have derivatives."""

    value: jax.Array
    slope: jax.Array  # over some length
    exponent: jax.Array


_Scaled = TypeVar("_Scaled", Jet, Point)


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


def _normalised(x: Jet) -> Jet:
    size = jnp.fmax(rough(x.value) + x.noise, jnp.minimum(x.change, 1e300) / _WIDEST)
    x = _with_unit_size(x, size)
    return x._replace(exponent=jnp.where(size == 0, _OF_ZERO, x.exponent))


def _gate(a: Jet, b: Jet, c: Jet) -> Jet:
    product = jet_product(a, b)
    exponent = jnp.maximum(product.exponent, c.exponent)
    return jet_sum(_in_units(product, exponent), _in_units(c, exponent))


def factor_jets(wiring: Wiring, rows: Jet) -> Jet:
    """The jet of each factor, from that of each row.

    Rows are scaled to a value near 1, so that products of hundreds of them stay in range.
    """
    return _normalised(factors_from(wiring, tightened(_normalised(rows)), _gate))


def factor_points(wiring: Wiring, rows: Point) -> Point:
    """The same for derivatives, in which a row that is zero keeps its scale."""

    def normalised(x: Point) -> Point:
        return _with_unit_size(x, lax.stop_gradient(rough(x.value) + rough(x.slope)))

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
