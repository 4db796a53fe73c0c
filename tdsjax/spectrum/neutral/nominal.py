"""The nominal view of a neutral form, in which delays that happen to be commensurate stay so.

The algorithms bound a form over every change of the delays that keeps its ties. Tying the delays
by the rational relations between their values therefore turns strong results into nominal ones.
"""

import itertools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Factored, QuasiPolynomial
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import is_traced
from tdsjax.numerics.status import Status
from tdsjax.spectrum.abscissa import Rightmost, rightmost
from tdsjax.spectrum.count import is_valid
from tdsjax.spectrum.evaluators.registry import evaluator_of
from tdsjax.spectrum.neutral.difference import (
    COMMENSURATE,
    MAX_MULTIPLE,
    leading_rows,
    multiples_of,
    torus_of,
)
from tdsjax.spectrum.neutral.strong import strong_floor

_MAX_TRACED_DEGREE = 48  # each multiple is a row of the compiled form
_MAX_COMPANION = 1200  # rows of an eigenvalue problem that takes about a second

_concrete_floor = quick_jit(strong_floor)


def nominal_form(form: QuasiPolynomial) -> QuasiPolynomial:
    """A concrete form, tied by every simple rational relation between its neutral delays."""
    rows = leading_rows(form)
    if not rows:
        return form
    form = _without_zero_delays(form, np)
    active = [row for row in rows if np.any(form.coefs[row, -1])]
    ties: list[tuple[int, ...]] = [() for _ in form.delays]
    if active:
        windings = torus_of(form, active).windings
        relations, holds = _relations(np.asarray(form.delays)[active], np)
        limit = min(MAX_MULTIPLE, max(_MAX_COMPANION // _size(form), 8))
        for relation in relations[holds].astype(int):
            tied = _restricted(windings, relation)
            windings = tied if tied.size and np.abs(tied).max() <= limit else windings
        ties[0] = (0,) * windings.shape[1]  # as the model writes it, to share compiled code
        for row, winding in zip(active, windings.tolist(), strict=True):
            ties[row] = tuple(winding)
    return replace(form, ties=tuple(ties))


def nominal_rightmost(form: QuasiPolynomial | Factored) -> Rightmost:
    """The rightmost root or chain for exactly these delays. Only a sum of terms may be traced."""
    if isinstance(form, Factored):
        # A delay of zero stays with the delayed terms, as it does among the rows.
        parts = (nominal_form(x) if x.delays[1:].all() else x for x in form.differences)
        return rightmost(replace(form, differences=tuple(parts)))
    if is_traced(form):
        return _traced_rightmost(form)
    return rightmost(form.with_difference(nominal_form(form.difference)))


def nominal_floor(form: QuasiPolynomial) -> jax.Array:
    """The essential abscissa for exactly these delays. Works under jit, vmap and grad."""
    return _traced_floor(form) if is_traced(form) else _concrete_floor(nominal_form(form))


def _size(form: QuasiPolynomial) -> int:
    return form.coefs.shape[-1] if form.is_matrix else 1


def _without_zero_delays(form: QuasiPolynomial, xp: Any) -> QuasiPolynomial:
    """Move the leading terms whose delay is zero into row 0."""
    indices = np.arange(len(form.delays))
    is_moved = np.isin(indices, leading_rows(form)) & (form.delays == 0)
    leading = form.coefs[:, -1].T
    moved = xp.where(is_moved, leading, 0)
    leading = leading - moved + (indices == 0) * moved.sum(axis=-1, keepdims=True)
    return replace(form, coefs=xp.concatenate([form.coefs[:, :-1], leading.T[:, None]], axis=1))


def _relations(delays: Any, xp: Any) -> tuple[Any, Any]:
    """Integer vectors c, and whether c @ delays = 0: ratios of two delays, and sums of two."""
    count = len(delays)
    units = np.eye(count)
    first, second = np.triu_indices(count, 1)
    ratios = delays[first] / xp.where(delays[second] > 0, delays[second], 1)
    below = xp.argmax(multiples_of(ratios, MAX_MULTIPLE, xp)[1], axis=0) + 1
    above = xp.minimum(xp.round(below * ratios), MAX_MULTIPLE)
    sums = [
        units[a] + units[b] - units[c]
        for a, b in itertools.combinations(range(count if count <= 12 else 0), 2)
        for c in range(count)
        if c not in (a, b)
    ]
    pairs = below[:, None] * units[first] - above[:, None] * units[second]
    relations = xp.concatenate([pairs, np.reshape(sums, (-1, count))])
    return relations, xp.abs(relations @ delays) <= COMMENSURATE * (xp.abs(relations) @ delays)


def _restricted(windings: np.ndarray, relation: np.ndarray) -> np.ndarray:
    """Integer columns that span the phases of ``windings`` on which the relation holds."""
    weights = relation @ windings
    if not weights.any():
        return windings
    pivot = np.argmin(np.where(weights == 0, np.inf, np.abs(weights)))
    columns = np.delete(windings * weights[pivot] - np.outer(windings[:, pivot], weights), pivot, 1)
    divisors = [math.gcd(*column) * (1 if column.sum() >= 0 else -1) for column in columns.T]
    return columns // np.array(divisors, int)


def _on_lattice(form: QuasiPolynomial) -> tuple[QuasiPolynomial, jax.Array, jax.Array]:
    """Traced values cannot choose ties, so the leading terms move to rows at multiples of a base.

    Returns that form, whether it equals the given one, and whether the given ties miss a relation.
    """
    rows = np.array(leading_rows(form))
    leading, delays = form.coefs[rows, -1], form.delays[rows]
    active = (leading != 0).reshape(len(rows), -1).any(axis=1)
    longest = jnp.max(jnp.where(active, delays, 0))
    degree = min(_MAX_TRACED_DEGREE, max(240 // _size(form), 4))
    shares = lax.stop_gradient(jnp.where(active, delays / longest, 0))
    fits = multiples_of(shares, degree)[1].all(axis=1)
    parts = jnp.argmax(fits) + 1
    places = jnp.round(parts * shares).astype(int)
    lattice = jnp.zeros((degree + 1, *form.coefs.shape[1:]), form.coefs.dtype)
    retarded = jnp.asarray(form.coefs).at[rows, -1].set(0)
    moved = QuasiPolynomial(
        jnp.concatenate([retarded, lattice.at[places, -1].add(leading)[1:]]),
        jnp.concatenate([form.delays, np.arange(1, degree + 1) * (longest / parts)]),
        form.kernels + ((),) * degree if form.kernels else (),
        neutral=True,
        ties=((),) * len(form.delays) + tuple((place,) for place in range(1, degree + 1)),
    )
    relations, holds = _relations(lax.stop_gradient(delays), jnp)
    is_new = (relations @ torus_of(form, rows.tolist()).windings != 0).any(axis=1)
    misses = (holds & is_new & (jnp.abs(relations) @ ~active == 0)).any()
    return moved, misses & fits.any(), misses


def _nominal(function: Any, form: QuasiPolynomial) -> tuple[Any, jax.Array]:
    """function(nominal form), and whether the answer is known."""
    rows = leading_rows(form)
    if not rows or torus_of(form, rows).windings.shape[1] == 1:
        return function(form), jnp.array(True)
    moved, fits, misses = _on_lattice(form)
    return lax.cond(fits, lambda: function(moved), lambda: function(form)), fits | ~misses


@jax.jit
def _traced_floor(form: QuasiPolynomial) -> jax.Array:
    floor, is_known = _nominal(strong_floor, _without_zero_delays(form, jnp))
    return jnp.where(is_known & is_valid(form), floor, jnp.nan)


@jax.jit
def _traced_rightmost(form: QuasiPolynomial) -> Rightmost:
    fixed = lax.stop_gradient(form)
    found, is_known = _nominal(
        lambda part: rightmost(fixed.with_difference(part)),
        _without_zero_delays(fixed.difference, jnp),
    )
    # A root has a derivative with respect to each delay, which only the given form keeps apart.
    is_root, floor = jnp.isfinite(found.root), _traced_floor(form.difference)
    followed = evaluator_of(form).differentiable_root(jnp.where(is_root, found.root, 1.0 + 1.0j))
    moving = jnp.where(is_root, followed, jnp.where(jnp.isfinite(floor), floor, 0.0))
    root = jnp.where(is_known, found.root + (moving - lax.stop_gradient(moving)), jnp.nan)
    return Rightmost(root, jnp.where(is_known, found.status, Status.INVALID), found.error)
