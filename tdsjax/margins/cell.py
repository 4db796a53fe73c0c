"""The test that a cell of frequencies and parameters holds no root.

Rouché's theorem, as Turkulov, Rapaić and Malti use it, asks that f change by less than |f|. Here
the linear part of the change is kept exact, so a change that passes by zero does no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.margins.balls import Ball
from tdsjax.margins.expansion import Expansion, expand_factors_on, expand_on
from tdsjax.margins.family import Patch
from tdsjax.model.forms import Factored
from tdsjax.numerics.elementary import EPSILON, modulus

Dual = jax.Array | None
"""The Hölder conjugate of the norm whose unit ball is examined; None for the whole patch."""


class Cell(NamedTuple):
    """A scalar with the same zeros as f, as value + slopes @ t + remainder on the cell."""

    is_clear: jax.Array
    value: jax.Array
    slopes: jax.Array  # along frequency, then along each span of the patch
    changes: jax.Array  # bounds of the whole change along each
    remainder: jax.Array
    rounding: jax.Array
    is_crowded: jax.Array  # more than one root may be close

    def zero(self) -> tuple[jax.Array, jax.Array]:
        """The first two coordinates of the zero of the linear part."""
        area = cross(self.slopes[0], self.slopes[1])
        return cross(self.slopes[1], self.value) / area, cross(self.value, self.slopes[0]) / area

    def error(self) -> jax.Array:
        """How far the second coordinate of a true zero can be from that of the linear part."""
        area = cross(self.slopes[0], self.slopes[1])
        return (self.remainder + self.rounding) * abs(self.slopes[0] / area)


def cross(first: jax.Array, second: jax.Array) -> jax.Array:
    """The cross product of complex numbers as plane vectors."""
    return first.real * second.imag - first.imag * second.real


def examine(patch: Patch, s: jax.Array, half: jax.Array, dual: Dual = None) -> Cell:
    """Test the segment s +- i half for the members of the patch in a unit ball."""
    if not isinstance(patch.form, Factored):
        return _examined(expand_on(patch, s, half), dual)
    cells = jax.vmap(lambda each: _examined(each, dual))(expand_factors_on(patch, s, half))
    # The factor that changes most over the cell speaks for it.
    shares = jnp.nan_to_num(cells.changes.sum(axis=1) / modulus(cells.value), nan=jnp.inf)
    cell = jax.tree.map(lambda x: x[jnp.argmax(jnp.where(cells.is_clear, -1.0, shares))], cells)
    return cell._replace(is_crowded=cell.is_crowded | ((~cells.is_clear).sum() > 1))


def _examined(expansion: Expansion, dual: Dual) -> Cell:
    cell = _of_matrix(expansion, dual) if expansion.value.ndim else _of_scalar(expansion, dual)
    # Look for a line that separates the values from zero.
    normals = jnp.append(1j * cell.slopes, cell.value)
    normals = (normals / modulus(normals)).conj()
    reach = _total(jnp.abs((cell.slopes[:, None] * normals).real), dual)
    gaps = jnp.abs((cell.value * normals).real) - reach * (1 + 8 * EPSILON)
    return cell._replace(is_clear=cell.is_clear | (gaps > cell.remainder + cell.rounding).any())


def _total(parts: jax.Array, dual: Dual) -> jax.Array:
    """The most that the coordinates add up to: Hölder's inequality for all but frequency."""
    if dual is None:
        return parts.sum(axis=0)
    most = parts[1:].max(axis=0)
    shares = parts[1:] / jnp.where(most > 0, most, 1.0)
    return parts[0] + most * (shares**dual).sum(axis=0) ** (1 / dual)


def _of_scalar(expansion: Expansion, dual: Dual) -> Cell:
    value, slopes, rows, unturned, _, rounding = expansion
    # Whatever its phase, a row cannot cancel the others if it is smaller or larger than their sum.
    whole = rows.total()
    others = Ball(
        whole.centre - rows.centre, (whole.radius - rows.radius) + 4 * EPSILON * whole.radius
    )
    is_clear = (unturned.largest() < others.least()) | (unturned.least() > others.largest())
    is_crowded = slopes.radius[0] > 1e-3 * modulus(slopes.centre[0])
    remainder = _total(slopes.radius, dual)
    return Cell(
        is_clear.any(), value, slopes.centre, slopes.largest(), remainder, rounding, is_crowded
    )


def _of_matrix(expansion: Expansion, dual: Dual) -> Cell:
    """With D = U S V* and X = S^-1 U* (change of D) V, expand s_min det(I + X).

    Hadamard's inequality bounds the minors of X by the products of its row norms.
    """
    weights = balancing(expansion.size)
    value, rounding = expansion.value * weights, expansion.rounding * weights
    slopes = expansion.slopes.scaled(weights)
    is_finite = jnp.isfinite(value).all()
    left, singular, right = jnp.linalg.svd(jnp.where(is_finite, value, 0))
    left, right = left.conj().T, right.conj()
    least, blur = singular[-1], 4 * EPSILON * singular[0]
    singular = jnp.maximum(singular, blur)
    shares = singular[-1] / singular
    moved = left @ slopes.centre
    loose = modulus(left) @ jnp.concatenate([slopes.radius, rounding[None]])
    rows = jnp.linalg.norm(modulus(moved) + loose[:-1], axis=-1)
    noise = jnp.linalg.norm(loose[-1], axis=-1) + blur
    ratios = (_total(rows, dual) + noise) / singular
    rest = jnp.expm1(jnp.log1p(ratios[:-1]).sum())
    minors = singular[-1] * (rest * ratios[-1] + jnp.maximum(rest - ratios[:-1].sum(), 0.0))
    traces = (loose * modulus(right)).sum(axis=-1) @ shares
    is_clear = (ratios @ ratios < 1) | _is_dominant(expansion.rows.total().scaled(weights))
    return Cell(
        is_clear & is_finite,
        jnp.where(is_finite, least, jnp.nan) + 0j,
        (moved * right).sum(axis=-1) @ shares,
        jnp.linalg.norm(rows * shares, axis=-1),
        minors + _total(traces[:-1], dual),
        traces[-1] + blur * shares.sum(),
        ratios[:-1].sum() > 1e-3,
    )


def balancing(size: jax.Array) -> jax.Array:
    """Weights of the entries, a row's times a column's, that take the units out of a matrix."""
    rows = columns = jnp.ones(len(size))
    size = size + 1e-150 * size.max() + 1e-280
    for _ in range(3):
        rows = 1 / (size @ columns)
        columns = 1 / (rows @ size)
    return jnp.outer(rows, columns)


def _is_dominant(spread: Ball) -> jax.Array:
    """Whether every matrix of a ball is regular, by the Perron root of |centre^-1| radius."""
    gain = modulus(jnp.linalg.inv(spread.centre)) @ spread.radius
    vector = gain @ gain.sum(axis=1)
    vector += 1e-3 * vector.max() + 1e-280
    return jnp.all(gain @ vector < (1 - 1e-9) * vector)
