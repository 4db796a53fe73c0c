"""Changes of coordinates that keep the roots of a matrix form and make its norms informative."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.matrices import monic_errors, rescaled, transformed
from tdsjax.model.forms import Array, QuasiPolynomial, lead_of
from tdsjax.numerics.elementary import TINY
from tdsjax.numerics.pairs import choose

_OF_ERRORS = 1e12  # an error counts as an entry this much larger, which limits its growth


class _Descent(NamedTuple):
    rounds: Any
    change: jax.Array  # of coordinates, so far
    is_moving: jax.Array
    grams: Any = None  # (2, n, n) of the rows and of the columns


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

    Its ``rounding`` bounds the error of each entry (Lemma 5.1). Where the leading matrix is
    singular the form is only scaled.
    """
    mask, size = feedback_mask(form.coefs), form.coefs.shape[-1]
    coefs, identity = jnp.where(mask, form.coefs, 0), jnp.eye(size, dtype=form.coefs.dtype)
    errors = jnp.zeros(coefs.shape) + jnp.where(
        mask, 0 if form.rounding is None else form.rounding, 0
    )

    def changed(is_needed: jax.Array, left: jax.Array, right: jax.Array) -> Any:
        return lax.cond(
            is_needed, lambda: transformed(left, coefs, errors, right), lambda: (coefs, errors)
        )

    is_algebraic = np.arange(size) >= size - form.algebraic
    is_lead = np.zeros((*coefs.shape[:2], 1, size), bool)
    is_lead[0, -1, :, ~is_algebraic] = is_lead[0, 0, :, is_algebraic] = True
    lead = lead_of(coefs[0], form.algebraic)
    rows = jnp.abs(lead).sum(axis=1)
    inverse = jnp.linalg.inv(lead / rows[:, None]) / rows
    is_monic = jnp.isfinite(inverse).all()
    right = identity
    if form.algebraic:  # measuring y from its undelayed value clears R, and shortens the radius
        right -= (inverse @ coefs[0, 0]) * np.outer(is_algebraic, ~is_algebraic)
    is_needed = (lead != identity).any() | (right != identity).any()
    coefs, errors = changed(is_monic & is_needed, inverse, right)

    # An algebraic row is weighted as if it were multiplied by s.
    longest = jnp.max(form.delays)
    powers = np.arange(coefs.shape[1])[:, None, None] + is_algebraic[:, None]
    weights = jnp.where(is_lead, 0, jnp.where(longest > 0, longest, 1.0) ** -powers)
    sizes = jnp.abs(coefs) * weights
    if form.algebraic:  # the inverse has cancelled couplings, whose errors must not be magnified
        sizes += _OF_ERRORS * errors * jnp.where(is_lead, 1, weights)
    coefs, errors = rescaled(coefs, errors, _diagonal_scaling(sizes.max(axis=(0, 1))))
    left, right = _nearer_normal(coefs * weights, is_algebraic[:, None] == is_algebraic)
    coefs, errors = changed((left != identity).any(), left, right)

    widened = monic_errors(coefs, errors, *(lead_of(x[0], form.algebraic) for x in (coefs, errors)))
    is_monic &= jnp.isfinite(widened).all()
    monic = jnp.where(is_lead, identity, coefs), jnp.where(is_lead, 0, widened)
    coefs, errors = choose(is_monic, monic, (coefs, errors))
    return replace(form, coefs=coefs, rounding=errors), is_monic


def _diagonal_scaling(sizes: jax.Array) -> jax.Array:
    """The x that minimises sum (sizes[i, k] exp(x[k] - x[i]))^2, by Newton's method.

    Osborne's iteration would take n^2 sweeps on a banded matrix.
    """
    size = len(sizes)
    entries = 2 * jnp.log(sizes * (1 - jnp.eye(size)))
    lengths = 2.0 ** np.arange(-2, 5)

    def exponents(logs: jax.Array) -> jax.Array:
        return entries + 2 * (logs - logs[:, None])

    def improve(state: _Descent) -> _Descent:
        logs = state.change
        top = exponents(logs).max()
        squares = jnp.exp(exponents(logs) - top)
        links = squares + squares.T
        laplacian = jnp.diag(links.sum(axis=1) * (1 + 1e-9) + 1e-200) - links
        step = jnp.linalg.solve(2 * laplacian, squares.sum(axis=1) - squares.sum(axis=0))
        totals = jax.vmap(lambda x: jnp.exp(exponents(logs + x * step) - top).sum())(lengths)
        step = jnp.where(
            totals.min() < squares.sum(), step * jnp.asarray(lengths)[totals.argmin()], 0
        )
        return _Descent(state.rounds + 1, logs + step, jnp.abs(step).max() > 0.1)

    start = _Descent(0, jnp.zeros(size), jnp.isfinite(entries.max()))
    return lax.while_loop(lambda x: x.is_moving & (x.rounds < 30), improve, start).change


def _nearer_normal(coefs: jax.Array, may_mix: np.ndarray) -> jax.Array:
    """The two factors of a similarity that undoes an ill-conditioned dense one, block by block."""
    size = coefs.shape[-1]

    def grams(coefs: jax.Array) -> jax.Array:
        blocks = coefs.reshape(-1, size, size)
        rows, columns = blocks.reshape(-1, size), blocks.transpose(1, 0, 2).reshape(size, -1)
        return jnp.stack([rows.conj().T @ rows, columns @ columns.conj().T]) * may_mix

    def applied(values: jax.Array, vectors: jax.Array) -> jax.Array:
        return (vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2) * may_mix

    def is_skewed(pair: jax.Array) -> jax.Array:
        return jnp.linalg.norm(pair[0] - pair[1]) > 0.7 * jnp.linalg.norm(pair[0])

    def improve(state: _Descent) -> _Descent:
        values, vectors = jnp.linalg.eigh(state.grams)
        logs = applied(jnp.log(jnp.abs(values) + 1e-4 * values.max() + TINY), vectors)
        values, vectors = jnp.linalg.eigh((logs[0] - logs[1]) / 8)
        left = applied(jnp.exp(values), vectors) @ state.change[0]
        right = state.change[1] @ applied(jnp.exp(-values), vectors)
        after = grams(left @ coefs @ right)
        shrinks = jnp.trace(after[0]).real < 0.6 * jnp.trace(state.grams[0]).real
        change = jnp.where(shrinks, jnp.stack([left, right]), state.change)
        return _Descent(state.rounds + 1, change, shrinks & is_skewed(after), after)

    pair, identity = grams(coefs), jnp.eye(size, dtype=coefs.dtype)
    start = _Descent(0, jnp.stack([identity, identity]), is_skewed(pair), pair)
    return lax.while_loop(lambda x: x.is_moving & (x.rounds < 20), improve, start).change
