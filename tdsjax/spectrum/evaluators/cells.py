"""A cell of parameters, and what evaluators say about all its members at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.bounds.balls import Ball
from tdsjax.bounds.cells import (
    Dual,
    Linear,
    has_dominant_part,
    holder_total,
    is_regular_ball,
    is_separated,
    least_singular_model,
)
from tdsjax.numerics.elementary import EPSILON, cross, modulus

_CROWDED = 1e-3  # a slope that varies by this share may belong to more than one root


def is_ball(node: Any) -> bool:
    return isinstance(node, Ball)


class Cell(NamedTuple):
    """The forms at centre + sum_a t[a] * spans[a], for every t with entries in [-1, 1]."""

    form: Any  # at t = 0
    spread: Any  # a form whose entries are Balls, which hold those of every member
    slopes: tuple[Any, ...]  # likewise, the derivatives along each t[a]

    @property
    def middle(self) -> Any:
        return jax.tree.map(lambda ball: ball.centre, self.spread, is_leaf=is_ball)

    @property
    def radii(self) -> Any:
        return jax.tree.map(lambda ball: ball.radius, self.spread, is_leaf=is_ball)

    def has_delays(self) -> jax.Array:
        """Whether no member has a negative delay. The end of a range may miss zero by rounding."""
        return ~jnp.any(self.middle.durations < self.radii.durations * (1 - 8 * EPSILON))

    def mapped(self, function: Callable[[Any], Any]) -> "Cell":
        return Cell(function(self.form), function(self.spread), tuple(map(function, self.slopes)))


class CellRadius(NamedTuple):
    height: jax.Array  # frequencies are examined up to this; inf if roots may come from infinity
    is_complete: jax.Array  # a bound shows that there is no root above the height


class TileCount(NamedTuple):
    number: jax.Array  # of the centre's roots right of the line; UNDECIDED unless it is clear
    low: jax.Array  # the frequencies between which to look for a root that is not followed
    high: jax.Array
    guesses: Any = None  # or, in their place, estimates of such roots


class Floor(NamedTuple):
    """The strong essential abscissa of one function."""

    line: Any
    tolerance: Any  # a root that is no further right of it may be missed


class Chains(NamedTuple):
    """The floors of the members of a tile."""

    centre: Any
    low: Any
    high: Any
    tolerance: Any  # the least of any member


class Crossed(NamedTuple):
    """The first root on the axis along a ray."""

    distance: jax.Array  # inf if there is none
    frequency: jax.Array
    status: jax.Array  # that of the march


class Periods(NamedTuple):
    """On the axis, a ray of delays only turns the rows, by whole multiples of one angle."""

    exist: jax.Array
    turned: Callable[[Cell, jax.Array, jax.Array], Cell]  # a cell at the angles middle +- half


class TaylorModel(NamedTuple):
    """A scalar or a matrix over frequency (the first coordinate) and a cell, each over [-1, 1]."""

    value: jax.Array
    slopes: Ball  # (coordinates, ...) along each, anywhere
    rows: Ball  # (rows, ...) parts that add up to it, anywhere
    unturned: Ball  # the same without the factors exp(-i frequency delay)
    size: jax.Array  # the sum of the moduli of the terms
    rounding: jax.Array


class Verdict(NamedTuple):
    """Whether a segment holds no root of any member, and where one would be."""

    is_clear: jax.Array
    is_crowded: jax.Array  # more than one root may be close
    model: Linear

    def zero(self) -> tuple[jax.Array, jax.Array]:
        """The first two coordinates of the zero of the linear part."""
        value, slopes = self.model[:2]
        area = cross(slopes[0], slopes[1])
        return cross(slopes[1], value) / area, cross(value, slopes[0]) / area

    def error(self) -> jax.Array:
        """How far the second coordinate of a true zero can be from that of the linear part."""
        _, slopes, _, remainder, rounding = self.model
        return (remainder + rounding) * abs(slopes[0] / cross(slopes[0], slopes[1]))


def verdict_of(taylor: TaylorModel, dual: Dual) -> Verdict:
    """Any one of the tests of Lemmas 7.2 to 7.5 clears the segment."""
    value, slopes, rows, unturned, size, rounding = taylor
    if value.ndim:
        weights = _balancing(size)
        model, norms = least_singular_model(
            value * weights, slopes.scaled(weights), rounding * weights, dual
        )
        is_clear = (norms @ norms < 1) | is_regular_ball(rows.total().scaled(weights))
        is_clear, is_crowded = is_clear & ~jnp.isnan(model.value), norms[:-1].sum() > _CROWDED
    else:
        remainder = holder_total(slopes.radius, dual)
        model = Linear(value, slopes.centre, slopes.largest(), remainder, rounding)
        is_clear = has_dominant_part(rows, unturned)
        is_crowded = slopes.radius[0] > _CROWDED * modulus(slopes.centre[0])
    return Verdict(is_clear | is_separated(model, dual), is_crowded, model)


def _balancing(size: jax.Array) -> jax.Array:
    """Weights of the entries, a row's times a column's, that take the units out of a matrix."""
    rows = columns = jnp.ones(len(size))
    size = size + 1e-150 * size.max() + 1e-280
    for _ in range(3):
        rows = 1 / (size @ columns)
        columns = 1 / (rows @ size)
    return jnp.outer(rows, columns)
