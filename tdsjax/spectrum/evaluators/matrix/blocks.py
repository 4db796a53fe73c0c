"""A characteristic matrix as a sum of blocks: its value, its inverse and the nearest root."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.kernels import Size
from tdsjax.bounds.matrices import row_errors, value_errors
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import TINY, cexp
from tdsjax.numerics.linear import combined, squared, times
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import monomials
from tdsjax.spectrum.evaluators.weights import Weight, has_kernels
from tdsjax.spectrum.neutral.difference import leading_rows

_LARGEST_LOG = 300.0  # of a weight: leaves as much again for the coefficients and the powers


class Inverse(NamedTuple):
    """D(s), scaled by a positive number against overflow and then inverted."""

    equilibrated: jax.Array  # the inverse, with column i times errors[i]
    errors: jax.Array  # (n,) of the rows of D(s)
    scales: jax.Array  # (rows,) bounds on the scaled weights
    angle: jax.Array  # of the determinant, modulo 2 pi
    noise: jax.Array  # the norm of D^-1 times the error of D (Lemma 5.2)

    @property
    def matrix(self) -> jax.Array:
        return self.equilibrated * (1 / self.errors)


class Blocks(NamedTuple):
    """D(s) = sum_t matrices[t] s^powers[t] g(s), with the weight g of row rows[t] of the form.

    Block 0 is the constant one.
    """

    matrices: jax.Array  # (blocks, n, n)
    rows: np.ndarray
    powers: np.ndarray
    errors: jax.Array  # (blocks, n)
    delays: jax.Array  # (rows,)
    weights: tuple[Weight, ...]  # of every row, if any has a kernel
    gains: Any = 1.0  # (blocks,) what multiplies each matrix

    def sizes(self, s: jax.Array, span: Any = 0j) -> Size:
        """Bounds on the weight of each row, between s - span and s + span."""
        if not self.weights:
            return Size((jnp.abs(span.real) - s.real) * self.delays, self.delays)
        length = jnp.abs(span)
        way = Pair.of(s - span), Pair.of(span / jnp.where(length > 0, length, 1)), 2 * length
        return Size(*jnp.array([weight.size_along(*way) for weight in self.weights]).T)

    def weights_at(self, s: jax.Array, shifts: Any) -> Any:
        """The weight of each row and its derivative, times exp(-shifts)."""
        if not self.weights:
            values = cexp(-s * self.delays - shifts)
            return values, -self.delays * values
        pairs = zip(self.weights, jnp.broadcast_to(shifts, self.delays.shape), strict=True)
        return jnp.array(
            [[x.joined() for x in g.derivatives(Pair.of(s), by)[:2]] for g, by in pairs]
        ).T

    def factors(self, s: jax.Array, shifts: Any) -> tuple[jax.Array, jax.Array]:
        """What multiplies each block in D(s) and in D'(s), times exp(-shifts) for its row."""
        weight, rate = (x[self.rows] for x in self.weights_at(s, shifts))
        monomial, slope = (self.gains * x for x in monomials(s, self.powers))
        return monomial * weight, slope * weight + monomial * rate

    def shift(self, s: jax.Array) -> jax.Array:
        return jnp.maximum(self.sizes(s).log.max() - _LARGEST_LOG, 0)

    def at(self, s: jax.Array) -> list[jax.Array]:
        """D(s) and D'(s), times exp(-shift)."""
        return [combined(x, self.matrices) for x in self.factors(s, self.shift(s))]

    def invert(self, s: jax.Array, lift: jax.Array | None = None) -> Inverse:
        """One LU factorisation with equilibrated rows; the determinant's size is never formed.

        ``lift`` is added to the matrix.
        """
        logs, rates = self.sizes(s)
        scales = jnp.exp(logs - self.shift(s))
        sizes = jnp.abs(self.gains) * monomials(jnp.abs(s), self.powers)[0] * scales[self.rows]
        errors = value_errors(self.errors, sizes, jnp.abs(s) * rates[self.rows])
        value = self.at(s)[0]
        if lift is not None:
            value, errors = value + lift, errors + row_errors(lift[None], 0.0, [False])[0]
        lu, pivots, order = lax.linalg.lu(value * (1 / errors)[:, None])
        indices = jnp.arange(len(errors))
        inverse = (order[:, None] == indices).astype(lu.dtype)
        inverse = lax.linalg.triangular_solve(
            lu, inverse, left_side=True, lower=True, unit_diagonal=True
        )
        inverse = lax.linalg.triangular_solve(lu, inverse, left_side=True)
        angle = jnp.angle(jnp.diagonal(lu)).sum() + jnp.pi * (pivots != indices).sum()
        noise = jnp.sqrt(squared(inverse).sum())
        noise = jnp.where(jnp.isnan(noise) & jnp.isfinite(lu).all(), jnp.inf, noise)
        return Inverse(inverse, errors, scales, angle, noise)


def applied(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    """Each matrix (blocks, n, n) times each complex vector (..., n), as one matrix product."""
    side = matrices.reshape(-1, matrices.shape[-1]).T
    images = (
        vectors @ side
        if jnp.iscomplexobj(side)
        else lax.complex(vectors.real @ side, vectors.imag @ side)
    )
    return images.reshape(*vectors.shape[:-1], *matrices.shape[:-1])


def blocks_of(form: QuasiPolynomial, weights: tuple[Weight, ...] = ()) -> Blocks:
    """The blocks that can be non-zero."""
    is_used, is_kernel = np.ones(form.coefs.shape[:2], bool), has_kernels(form)
    is_used[1:, -1] = False
    if not form.algebraic:
        is_used[[*np.flatnonzero(is_kernel), *leading_rows(form), 0], -1] = True
    rows, powers = np.nonzero(is_used)
    matrices = jnp.asarray(form.coefs)[rows, powers]
    inherited = 0.0 if form.rounding is None else form.rounding[rows, powers]
    errors = row_errors(lax.stop_gradient(matrices), inherited, is_kernel[rows])
    return Blocks(matrices, rows, powers, errors, jnp.asarray(form.delays), weights)


def unit(vector: jax.Array) -> jax.Array:
    vector = vector / (jnp.abs(vector.real).max() + jnp.abs(vector.imag).max() + TINY)
    return vector / (jnp.sqrt(squared(vector).sum()) + TINY)


def start_vector(size: int) -> jax.Array:
    """A fixed complex vector that shares no symmetry with a system."""
    indices = np.arange(1, size + 1)
    return jnp.asarray((1.5 + np.sin(indices**2)) * np.exp(1j * indices**1.5))


def nearest_root_step(
    ratio: jax.Array, vector: jax.Array, iterations: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The shortest step x that makes D + x D' singular, by power iteration on ``ratio`` = D^-1 D'.

    Unlike Newton's step on the determinant it ignores the other roots, and converges quadratically
    to a semisimple multiple root. Also returns the vector and the sine of its last turn.
    """
    vector = lax.fori_loop(0, iterations, lambda _, vector: unit(times(ratio, vector)), vector)
    image = times(ratio, vector)
    quotient, size = times(vector.conj(), image), jnp.sqrt(squared(image).sum())
    turn = jnp.sqrt(jnp.abs(1 - squared(quotient / size)))
    return -jnp.exp(-1j * jnp.angle(quotient)) / size, vector, turn
