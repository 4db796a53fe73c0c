"""Changes of coordinates that keep the roots of a matrix form and make its norms informative."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Array, QuasiPolynomial

_TINY = 1e-290


def feedback_mask(coefs: Array) -> jax.Array:
    """The entries that lie on a feedback loop. The determinant depends on no others.

    Dropping the rest turns a cascade of equal subsystems, whose multiple roots are defective and
    cannot be resolved, into a block-diagonal matrix.
    """
    size = coefs.shape[-1]
    reaches = jnp.any(coefs != 0, axis=(0, 1)) | jnp.eye(size, dtype=bool)

    def square(_: int, reaches: jax.Array) -> jax.Array:
        paths = reaches.astype(jnp.float32)
        return paths @ paths > 0

    reaches = lax.fori_loop(0, size.bit_length(), square, reaches)
    return reaches & reaches.T


def balanced(form: QuasiPolynomial) -> tuple[QuasiPolynomial, jax.Array]:
    """An equivalent form with a leading identity and small coefficients, and whether there is one.

    Where the leading matrix is singular the form is only scaled.
    """
    coefs = jnp.where(feedback_mask(form.coefs), form.coefs, 0)
    size, powers = coefs.shape[-1], coefs.shape[1]
    rows = jnp.abs(coefs[0, -1]).sum(axis=1, keepdims=True)
    monic = jnp.linalg.inv(coefs[0, -1] / rows) @ (coefs / rows)
    is_monic = jnp.isfinite(monic).all()
    coefs = jnp.where(is_monic, monic.at[0, -1].set(jnp.eye(size)), coefs)

    longest = jnp.max(form.delays)
    weights = jnp.where(longest > 0, longest, 1.0) ** -jnp.arange(powers)
    weights = jnp.broadcast_to(weights, coefs.shape[:2]).at[0, -1].set(0)[..., None, None]
    logs = _diagonal_scaling(jnp.abs(coefs * weights).max(axis=(0, 1)))
    coefs = jnp.where(coefs == 0, 0, coefs * jnp.exp(logs - logs[:, None]))
    coefs = _nearer_normal(coefs, weights)
    coefs = jnp.where(is_monic, coefs.at[0, -1].set(jnp.eye(size)), coefs)
    return replace(form, coefs=coefs), is_monic


def _diagonal_scaling(sizes: jax.Array) -> jax.Array:
    """The x that minimises sum (sizes[i, k] exp(x[k] - x[i]))^2, by Newton's method.

    Osborne's iteration would take n^2 sweeps on a banded matrix.
    """
    size = len(sizes)
    entries = 2 * jnp.log(sizes * (1 - jnp.eye(size)))
    lengths = 2.0 ** np.arange(-2, 5)

    def exponents(logs: jax.Array) -> jax.Array:
        return entries + 2 * (logs - logs[:, None])

    def improve(state: tuple) -> tuple:
        rounds, logs, _ = state
        top = exponents(logs).max()
        squares = jnp.exp(exponents(logs) - top)
        links = squares + squares.T
        laplacian = jnp.diag(links.sum(axis=1) * (1 + 1e-9) + 1e-200) - links
        step = jnp.linalg.solve(2 * laplacian, squares.sum(axis=1) - squares.sum(axis=0))
        totals = jax.vmap(lambda x: jnp.exp(exponents(logs + x * step) - top).sum())(lengths)
        step = jnp.where(
            totals.min() < squares.sum(), step * jnp.asarray(lengths)[totals.argmin()], 0
        )
        return rounds + 1, logs + step, jnp.abs(step).max() > 0.1

    start = (0, jnp.zeros(size), jnp.isfinite(entries.max()))
    return lax.while_loop(lambda state: state[2] & (state[0] < 30), improve, start)[1]


def _nearer_normal(coefs: jax.Array, weights: jax.Array) -> jax.Array:
    """Undo an ill-conditioned dense similarity, for as long as that shrinks the coefficients."""
    size = coefs.shape[-1]

    def grams(coefs: jax.Array) -> jax.Array:
        blocks = (coefs * weights).reshape(-1, size, size)
        rows, columns = blocks.reshape(-1, size), blocks.transpose(1, 0, 2).reshape(size, -1)
        return jnp.stack([rows.conj().T @ rows, columns @ columns.conj().T])

    def applied(values: jax.Array, vectors: jax.Array) -> jax.Array:
        return (vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2)

    def is_skewed(pair: jax.Array) -> jax.Array:
        return jnp.linalg.norm(pair[0] - pair[1]) > 0.7 * jnp.linalg.norm(pair[0])

    def improve(state: tuple) -> tuple:
        rounds, coefs, pair, _ = state
        values, vectors = jnp.linalg.eigh(pair)
        logs = applied(jnp.log(jnp.abs(values) + 1e-4 * values.max() + _TINY), vectors)
        values, vectors = jnp.linalg.eigh((logs[0] - logs[1]) / 8)
        moved = applied(jnp.exp(values), vectors) @ coefs @ applied(jnp.exp(-values), vectors)
        after = grams(moved)
        shrinks = jnp.trace(after[0]).real < 0.6 * jnp.trace(pair[0]).real
        return rounds + 1, jnp.where(shrinks, moved, coefs), after, shrinks & is_skewed(after)

    pair = grams(coefs)
    start = (0, coefs, pair, is_skewed(pair))
    return lax.while_loop(lambda state: state[3] & (state[0] < 20), improve, start)[1]
