"""Lemmas 7.2 to 7.5: that f has no zero on a segment of the axis, for any member of a cell.

Rouché's theorem, as Turkulov, Rapaić and Malti (2021) use it, asks that f change by less than |f|.
Here the linear part of the change is kept exact, so a change that passes by zero does no harm.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.bounds.balls import Ball
from tdsjax.numerics.elementary import EPSILON, TINY, modulus

_OF_SUM = 8 * EPSILON  # the rounding of a short sum of bounds
_OF_SVD = 4 * EPSILON  # the backward error of an SVD, relative to the largest singular value
_BELOW_ONE = 1 - 1e-9  # covers the rounding of the products in the test itself

Dual = jax.Array | None
"""The Hölder conjugate of the norm whose unit ball is examined; None for the whole cell."""


class Linear(NamedTuple):
    """A scalar with the zeros of f is value + slopes @ t, to within remainder + rounding.

    t[0] runs along the frequencies and the others along the cell, each over [-1, 1].
    """

    value: jax.Array
    slopes: jax.Array  # (coordinates,)
    changes: jax.Array  # (coordinates,) bounds of the whole change along each
    remainder: jax.Array
    rounding: jax.Array


def holder_total(parts: jax.Array, dual: Dual) -> jax.Array:
    """Lemma 7.2. The most of sum_a |t[a]| parts[a], where t[1:] is in the unit ball."""
    if dual is None:
        return parts.sum(axis=0)
    most = parts[1:].max(axis=0)
    shares = parts[1:] / jnp.where(most > 0, most, 1.0)
    return parts[0] + most * (shares**dual).sum(axis=0) ** (1 / dual)


def is_separated(model: Linear, dual: Dual) -> jax.Array:
    """Lemma 7.2. Whether a line through zero has every value on one side.

    The best line is parallel to a slope, or square to the value.
    """
    normals = jnp.append(1j * model.slopes, model.value)
    normals = (normals / modulus(normals)).conj()
    reach = holder_total(jnp.abs((model.slopes[:, None] * normals).real), dual)
    gaps = jnp.abs((model.value * normals).real) - reach * (1 + _OF_SUM)
    return (gaps > model.remainder + model.rounding).any()


def has_dominant_part(rows: Ball, unturned: Ball) -> jax.Array:
    """Lemma 7.3. Whether a row is smaller or larger than the others' sum, whatever its phase.

    ``unturned`` has the moduli of ``rows``, without the width that their phases add.
    """
    whole = rows.total()
    rest = (whole.radius - rows.radius) + _OF_SUM * whole.radius
    others = Ball(whole.centre - rows.centre, rest)
    return ((unturned.largest() < others.least()) | (unturned.least() > others.largest())).any()


def least_singular_model(
    value: jax.Array, slopes: Ball, rounding: jax.Array, dual: Dual
) -> tuple[Linear, jax.Array]:
    """Lemma 7.4. With D = U S V* and X = S^-1 U* (change of D) V, the model of s_min det(I + X).

    Hadamard's inequality bounds the minors of X by the products of its row norms. Those norms are
    returned too: D stays regular if their squares add up to less than 1.
    """
    is_finite = jnp.isfinite(value).all()
    left, singular, right = jnp.linalg.svd(jnp.where(is_finite, value, 0))
    left, right = left.conj().T, right.conj()
    least, blur = singular[-1], _OF_SVD * singular[0]
    singular = jnp.maximum(singular, blur)
    shares = singular[-1] / singular
    moved = left @ slopes.centre
    loose = modulus(left) @ jnp.concatenate([slopes.radius, rounding[None]])
    rows = jnp.linalg.norm(modulus(moved) + loose[:-1], axis=-1)
    noise = jnp.linalg.norm(loose[-1], axis=-1) + blur
    norms = (holder_total(rows, dual) + noise) / singular
    rest = jnp.expm1(jnp.log1p(norms[:-1]).sum())
    minors = singular[-1] * (rest * norms[-1] + jnp.maximum(rest - norms[:-1].sum(), 0.0))
    traces = (loose * modulus(right)).sum(axis=-1) @ shares
    model = Linear(
        jnp.where(is_finite, least, jnp.nan) + 0j,
        (moved * right).sum(axis=-1) @ shares,
        jnp.linalg.norm(rows * shares, axis=-1),
        minors + holder_total(traces[:-1], dual),
        traces[-1] + blur * shares.sum(),
    )
    return model, norms


def is_regular_ball(matrices: Ball) -> jax.Array:
    """Lemma 7.5. Whether every matrix of a ball is regular: I - R D contracts, for a fixed R."""
    inverse = jnp.linalg.inv(matrices.centre)
    residual = jnp.eye(len(inverse)) - inverse @ matrices.centre
    gain = modulus(residual) + modulus(inverse) @ matrices.radius
    vector = gain @ gain.sum(axis=1)  # near the Perron vector; any positive one would do
    vector += 1e-3 * vector.max() + TINY
    return jnp.all(gain @ vector < _BELOW_ONE * vector)


def norm_bound(sizes: jax.Array) -> jax.Array:
    """Lemma 7.5. The spectral norm of a matrix whose entries have at most these moduli."""
    return jnp.sqrt(sizes.sum(axis=-1).max(axis=-1) * sizes.sum(axis=-2).max(axis=-1))
