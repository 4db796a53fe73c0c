"""Tries the ways of rewriting a matrix of terms, until one has a layout."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from tdsjax.model.algebra.coordinates import conditioned
from tdsjax.model.algebra.delays import Delay
from tdsjax.model.algebra.determinant import MAX_SIZE, determinant
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.algebra.first_order import hides_its_rank, to_first_order
from tdsjax.model.algebra.layout import SINGULAR, Layout
from tdsjax.model.algebra.rounded import Rounded
from tdsjax.model.algebra.semi_explicit import semi_explicit
from tdsjax.model.algebra.terms import Terms
from tdsjax.numerics.errors import TdsError

_MAX_EXPANDED_ROWS = 48
_DENSE = 0.5  # the share of entries that are not zero


def layout_of(terms: Terms, *, expand: bool, idle: Sequence[Delay] = ()) -> Layout | None:
    """The best layout of a scalar or a matrix, or None if the form has to be `Analytic`."""
    attempts: list[Callable[[], Layout]] = [lambda: Layout(terms, idle)]
    if terms.shape:
        attempts = [
            *([lambda: _expanded(terms, _MAX_EXPANDED_ROWS)] if expand else []),
            lambda: Layout(terms),
            lambda: Layout(to_first_order(terms)),
            lambda: _expanded(terms, None),
        ]
        # Rounding would leave the determinant of a dense singular lead too high a degree.
        is_first = terms.shape[0] <= MAX_SIZE and hides_its_rank(terms)
        attempts.insert(0 if is_first else len(attempts), lambda: _reduced(terms, expand))
    for attempt in attempts:
        with suppress(NotQuasiPolynomial):
            return attempt()
    return None


def _expanded(matrix: Terms, most_rows: int | None) -> Layout:
    terms = determinant(matrix)
    if not terms.coefs:
        raise TdsError(SINGULAR)
    layout = Layout(terms)
    if most_rows and matrix.shape != (1, 1) and len(layout.delays) > most_rows:
        raise NotQuasiPolynomial
    return layout


def _reduced(matrix: Terms, expand: bool) -> Layout:
    reduced, states = semi_explicit(Rounded.of(matrix))
    algebraic = reduced.shape[0] - states if states else 0
    if not reduced.shape[0] or not isinstance(
        terms := conditioned(reduced, algebraic).terms(), Terms
    ):
        raise NotQuasiPolynomial
    with suppress(NotQuasiPolynomial):
        if expand:
            return _expanded(terms, _MAX_EXPANDED_ROWS)
    layout = Layout(terms, algebraic=algebraic)
    layout.written = matrix
    return layout


def in_better_coordinates(layout: Layout) -> Layout | None:
    """That of a dense matrix in poor coordinates. A sparse one is in its natural ones."""
    filled = np.any([coef.support for coef in layout.terms.coefs.values()], axis=0).mean()
    if not layout.shape or layout.is_partial or filled <= _DENSE:
        return None
    matrix = Rounded.of(layout.terms)
    if (better := conditioned(matrix, layout.algebraic)) is matrix:
        return None
    terms = better.terms()
    assert isinstance(terms, Terms)
    result = Layout(terms, algebraic=layout.algebraic)
    result.written = layout.written
    return result
