"""What is the same for every form that is made of rows p(s) exp(-s h) times kernels."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.sums import left_limit
from tdsjax.model.forms import Lag, QuasiPolynomial, Window
from tdsjax.spectrum.evaluators.cells import Cell, CellRadius, Periods, TaylorModel
from tdsjax.spectrum.evaluators.interface import Evaluator
from tdsjax.spectrum.evaluators.matrix.balance import feedback_mask
from tdsjax.spectrum.evaluators.radii import sum_radius
from tdsjax.spectrum.evaluators.row_cells import periods_of, row_models
from tdsjax.spectrum.evaluators.singularities import Region, refuse_singularity
from tdsjax.spectrum.evaluators.weights import has_valid_kernels, row_values

_EXPANDED_BLUR = 2e-9  # where multiplying out may be to blame, only that of a simple root
_OF_SVD = 1e-13  # relative to the largest singular value, with room for matrices of any usual size
_MOST_LAGS = 32  # a higher order would make too long a polynomial

_Terms = list[tuple[float, np.ndarray]]
"""Delays, each with the ascending coefficients of its polynomial, of shape (K, n, n)."""


class RowEvaluator(Evaluator):
    """By default the rows are added up."""

    @classmethod
    def value(cls, form: Any, s: jax.Array) -> jax.Array:
        return row_values(form, s).sum(axis=0)

    @classmethod
    def cell_radius(cls, cell: Cell) -> CellRadius:
        return sum_radius(cell.spread)

    @classmethod
    def taylor_model(cls, cell: Cell, s: jax.Array, half: jax.Array) -> TaylorModel:
        value, slopes, rows, unturned, *sizes = row_models(cell, s, half)
        totals = (x.sum(axis=0) for x in sizes)
        return TaylorModel(value.sum(axis=0), slopes.total(), rows, unturned, *totals)

    @classmethod
    def phase_periods(cls, change: Any) -> Periods:
        return periods_of(change.rows)

    @classmethod
    def simplified(cls, cell: Cell) -> Cell:
        """The couplings of a cascade move no root, but make multiple ones defective."""
        if not cell.form.rows.is_matrix:
            return cell
        keep = partial(jnp.where, feedback_mask(cell.spread.coefs.largest()))
        return cell.mapped(lambda x: replace(x, coefs=jax.tree.map(lambda y: keep(y, 0), x.coefs)))

    @classmethod
    def without_repeats(cls, forms: tuple[Any, ...]) -> tuple[Any, ...]:
        """The determinant of a cascade is the product of its stages', so equal stages go."""
        if not forms[0].rows.is_matrix:
            return forms
        from scipy.sparse.csgraph import connected_components

        tables = np.stack(jax.tree.leaves([(x.coefs, x.rounding) for x in forms]))
        count, labels = connected_components(tables.any(axis=(0, 1, 2)), connection="strong")
        stages = (np.flatnonzero(labels == label) for label in range(count))
        # Adding zero takes the sign off a negative zero.
        distinct = {(tables[..., at[:, None], at] + 0.0).tobytes(): at for at in stages}
        kept = np.sort(np.concatenate(list(distinct.values())))

        def cut(form: QuasiPolynomial) -> QuasiPolynomial:
            parts = form.coefs, form.rounding
            coefs, rounding = jax.tree.map(lambda x: np.asarray(x)[..., kept[:, None], kept], parts)
            algebraic = int((kept >= len(labels) - form.algebraic).sum())
            return replace(form, coefs=coefs, rounding=rounding, algebraic=algebraic)

        return tuple(map(cut, forms))

    @classmethod
    def is_valid(cls, form: Any) -> jax.Array:
        return super().is_valid(form) & has_valid_kernels(form.rows)

    @classmethod
    def tolerated_blur(cls, form: Any) -> float:
        is_expanded = form.rows.rounding is not None and not form.rows.is_matrix
        return _EXPANDED_BLUR if is_expanded else super().tolerated_blur(form)

    @classmethod
    def leading_coefficient(cls, form: Any) -> jax.Array:
        return jnp.asarray(form.lead)

    @classmethod
    def states(cls, form: Any) -> int:
        return form.rows.coefs.shape[-1] if form.rows.is_matrix else 1

    @classmethod
    def check_region(cls, form: Any, region: Region) -> None:
        for coefs, kernels in zip(form.rows.coefs, form.rows.kernels, strict=False):
            for lag in (x for x in kernels if isinstance(x, Lag) and np.any(coefs)):
                cut = -1 if float(lag.order) % 1 else 0
                refuse_singularity(region, "a pole", -float(lag.rate), cut)

    @classmethod
    @np.errstate(all="ignore")
    def left_limit(cls, form: Any, delay: float, height: float) -> float:
        # A matrix ignores a delay that is in no loop, and so not in the determinant.
        terms = [x for x in _cleared(form) if form.kernels or x[0] <= delay]
        if not terms or not all(np.isfinite(c).all() for _, c in terms):
            return -np.inf
        singular = np.linalg.svd(np.stack([c for _, c in terms]), compute_uv=False)
        top = singular[-1, np.flatnonzero(singular[-1, :, 0])[-1]]
        gaps = terms[-1][0] - np.array([h for h, _ in terms[:-1]])
        return left_limit(singular[..., 0], top[-1] - _OF_SVD * top[0], gaps, height)


def _cleared(form: QuasiPolynomial) -> _Terms:
    """A sum without kernels that has every root of the form; empty if there is none."""

    def times_linear(terms: _Terms, constant: complex) -> _Terms:
        below, above = ((0, 1), (0, 0), (0, 0)), ((1, 0), (0, 0), (0, 0))
        return [(h, constant * np.pad(c, below) + np.pad(c, above)) for h, c in terms]

    coefs = np.asarray(form.coefs) if form.is_matrix else np.asarray(form.coefs)[..., None, None]
    rows = [[(float(h), c)] for h, c in zip(np.asarray(form.delays), coefs, strict=True)]
    for j, kernels in enumerate(form.kernels):
        for kernel in kernels:
            if isinstance(kernel, Window):
                width, shift = float(kernel.width), complex(kernel.shift)
                if width == 0:
                    continue
                late = [(h + width, -c * np.exp(-width * shift)) for h, c in rows[j]]
                rows[j], poles = [(h, c / width) for h, c in rows[j] + late], [shift]
            else:
                rate, order = complex(kernel.rate), float(kernel.order)
                if order != round(order) or not 0 <= order <= _MOST_LAGS:
                    return []
                rows[j], poles = [(h, c * rate**order) for h, c in rows[j]], [rate] * round(order)
            for pole in poles:
                rows = [row if i == j else times_linear(row, pole) for i, row in enumerate(rows)]
    length = max(len(c) for row in rows for _, c in row)
    merged: dict[float, np.ndarray] = {}
    for h, c in (term for row in rows for term in row):
        merged[h] = merged.get(h, 0) + np.pad(c, ((0, length - len(c)), (0, 0), (0, 0)))
    return [(h, merged[h]) for h in sorted(merged) if np.any(merged[h])]
