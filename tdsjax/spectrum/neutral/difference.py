"""The difference part of a neutral form: the factor that multiplies the highest power of s.

Divided by its undelayed term it is I + sum_j H_j exp(-s h_j). Arbitrarily small changes of the
base delays turn the phases of its terms to ``windings @ theta`` for any point theta of a torus.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.neutral import term_errors
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.eigenvalues import eigenvalues
from tdsjax.numerics.elementary import EPSILON

MAX_MULTIPLE = 200  # delays with no common base this coarse count as independent
COMMENSURATE = 16 * EPSILON  # delays this near a rational relation have it, but for rounding


class Torus(NamedTuple):
    """How the phases of the terms depend on each other. Known at trace time."""

    windings: np.ndarray  # (terms, dimension) integers of full column rank
    degrees: np.ndarray  # positive integers in the span of the columns
    free: np.ndarray  # all columns but one; with ``degrees`` they span the same space

    @property
    def is_independent(self) -> bool:
        return self.windings.shape[0] == self.windings.shape[1]


class Difference(NamedTuple):
    """I + sum_j gains[j] exp(-s delays[j]); the gains are scalars or matrices."""

    gains: jax.Array
    delays: jax.Array
    torus: Torus

    @property
    def is_matrix(self) -> bool:
        return self.gains.ndim == 3

    @property
    def has_closed_form(self) -> bool:
        return not self.is_matrix and self.torus.is_independent

    def sizes(self) -> jax.Array:
        """The modulus or Frobenius norm of each gain."""
        return jnp.linalg.norm(self.gains, axis=(1, 2)) if self.is_matrix else jnp.abs(self.gains)

    def weighted(self, exponents: jax.Array) -> jax.Array:
        """gains[j] exp(exponents[j]), zero for a zero gain even where the factor overflows."""
        factors = jnp.exp(jnp.where(self.sizes() > 0, exponents, 0))
        return self.gains * (factors[:, None, None] if self.is_matrix else factors)


def leading_rows(form: QuasiPolynomial) -> list[int]:
    """The delayed rows that can have the highest power. A kernel lowers the order of its row."""
    if not form.neutral:
        return []
    return [
        row
        for row in range(1, form.delays.shape[0])
        if not (form.kernels and form.kernels[row]) and (not form.ties or form.ties[row])
    ]


def difference_of(form: QuasiPolynomial) -> Difference | None:
    """The difference part, or None where no delayed row can have the highest power."""
    rows = leading_rows(form)
    if not rows:
        return None
    leading = jnp.asarray(form.coefs)[:, -1]
    delayed = leading[np.array(rows)]
    gains = jnp.linalg.solve(leading[0], delayed) if form.is_matrix else delayed / leading[0]
    return Difference(gains, jnp.asarray(form.delays)[np.array(rows)], torus_of(form, rows))


def torus_of(form: QuasiPolynomial, rows: list[int]) -> Torus:
    """The phases that small changes of the base delays can give to these rows."""
    return _torus(tuple(form.ties[row] for row in rows) if form.ties else ((0,),) * len(rows))


@cache
def _torus(ties: tuple[tuple[int, ...], ...]) -> Torus:
    table = np.array(ties)
    # A row tied to nothing gets a phase of its own.
    table = np.hstack([table, np.eye(len(table), dtype=int)[:, ~table.any(axis=1)]])
    columns: list[np.ndarray] = []
    for column in table.T:
        if np.linalg.matrix_rank(np.array([*columns, column])) > len(columns):
            columns.append(column // math.gcd(*column))
    windings = np.array(columns).T
    weights = _positive_weights(windings) if len(columns) < len(table) else None
    if weights is None:
        windings, weights = np.eye(len(table), dtype=int), np.ones(len(table), dtype=int)
    degrees = windings @ weights
    free = np.delete(windings, np.flatnonzero(weights)[0], axis=1)
    return Torus(windings, degrees // math.gcd(*degrees), free)


def _positive_weights(windings: np.ndarray) -> np.ndarray | None:
    """Small integers w with windings @ w > 0, by the perceptron rule."""
    weights = np.ones(windings.shape[1], dtype=int)
    for _ in range(1000):
        degrees = windings @ weights
        if degrees.min() > 0:
            return weights
        weights = weights + np.sign(windings[degrees.argmin()])
    return None


def multiples_of(ratios: Any, most: int, xp: Any = jnp) -> tuple[Any, Any]:
    """The ratios times 1 to ``most``, in rows, rounded; and which of them were whole."""
    multiples = np.arange(1, most + 1)[:, None] * ratios
    return xp.round(multiples), xp.abs(multiples - xp.round(multiples)) <= COMMENSURATE * multiples


def errors_on_line(form: QuasiPolynomial, sigma: jax.Array) -> jax.Array:
    """The error of each coefs[j, k] exp(-sigma delays[j]), with that which the form came with."""
    exponents = -sigma * form.delays[:, None]
    errors = term_errors(jnp.abs(form.coefs).T, exponents.T).T
    errors += 0.0 if form.rounding is None else form.rounding
    errors = jnp.linalg.norm(errors, axis=(2, 3)) if form.is_matrix else errors
    return jnp.where(errors > 0, errors * jnp.exp(exponents), 0)


def by_degree(terms: jax.Array, degrees: np.ndarray) -> jax.Array:
    """The coefficients of z, z^2, ... in sum_j terms[j] z^degrees[j]."""
    return jnp.zeros((degrees.max(), *terms.shape[1:]), terms.dtype).at[degrees - 1].add(terms)


def companion_of(terms: jax.Array, degrees: np.ndarray) -> jax.Array:
    """The matrix M with det(I + sum_j terms[j] z^degrees[j]) = det(I - z M)."""
    blocks = by_degree(terms if terms.ndim == 3 else terms[:, None, None], degrees)
    count, size = blocks.shape[:2]
    top = -blocks.transpose(1, 0, 2).reshape(size, count * size)
    return jnp.concatenate([top, jnp.eye((count - 1) * size, count * size)])


def multipliers(terms: jax.Array, degrees: np.ndarray) -> jax.Array:
    """The eigenvalues of the companion matrix."""
    companion = companion_of(terms, degrees)
    finite = jnp.isfinite(companion).all()
    return jnp.where(finite, eigenvalues(jnp.where(finite, companion, 0)), jnp.nan)
