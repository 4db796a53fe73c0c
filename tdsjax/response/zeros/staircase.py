"""Deflating the constraints of a bordered matrix, which hide the degree of its determinant.

For a pencil this is the reduction of Emami-Naeini and Van Dooren (1982). Delayed terms go along.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.delays import delay_of
from tdsjax.model.algebra.rewriting import layout_of
from tdsjax.model.algebra.terms import Key, Terms, collect, entry_of
from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import TdsError
from tdsjax.response.channels import graphs
from tdsjax.response.channels.graphs import Term
from tdsjax.spectrum.roots.search import Found

_NEGLIGIBLE = 1e-12  # of a matrix as it was given: room for the rounding of many reflections
_NOISE = 100 * EPSILON  # of a reduced pencil's norm
_CLUSTER = 1e-3  # of that norm: as far as rounding spreads a fourfold eigenvalue
_SWEEPS = 30  # of the scaling


class Reduced(NamedTuple):
    """The roots of a determinant are these eigenvalues and the roots of these forms."""

    eigenvalues: list[Found]
    forms: list[Form]
    is_bounded: bool


def reduced(terms: list[Term]) -> Reduced:
    blocks = graphs.diagonal_blocks(terms)
    if blocks is None:
        raise TdsError("The rank of the block is unclear to working precision.")
    eigenvalues, forms, is_bounded = [], [], True
    for block in (_deflated(_scaled(x)) for x in blocks if x[1:]):
        if len(block) == 2 and block[1][1:] == (1, 0.0, ()):
            eigenvalues.append(_eigenvalues(-block[0].matrix, block[1].matrix))
        elif block[1:]:
            form = _laid_out(block)
            forms.append(form or _as_it_is(block))
            is_bounded &= form is not None
    return Reduced(eigenvalues, forms, is_bounded)


def _eigenvalues(A: np.ndarray, E: np.ndarray) -> Found:
    """With their errors to first order. Those that rounding could merge are one, at their mean."""
    from scipy.linalg import eig
    from scipy.sparse.csgraph import connected_components

    values, left, right = eig(A, E, left=True)
    is_finite = np.isfinite(values)
    values, left, right = (x[..., is_finite] for x in (values, left, right))
    if np.isrealobj(A) and np.isrealobj(E):  # each pair is adjacent, but conjugate only to rounding
        upper = np.flatnonzero(values.imag > 0)
        values[upper + 1] = values[upper].conj()
    scales = np.linalg.norm(A) / np.linalg.norm(E) + np.abs(values)
    lengths = np.linalg.norm(left, axis=0) * np.linalg.norm(right, axis=0) * np.linalg.norm(E)
    alignments = np.abs(np.sum(left.conj() * (E @ right), axis=0)) / lengths
    errors = scales * _NOISE / np.maximum(alignments, _NOISE / _CLUSTER)
    is_same = np.abs(values[:, None] - values) <= np.minimum(errors[:, None], errors)
    count, labels = connected_components(is_same)
    members = labels == np.arange(count)[:, None]
    counts = members.sum(axis=1)
    means = members @ values / counts
    spreads = 2 * np.abs(values - means[:, None]) + _NOISE * scales
    errors = (members * np.where(counts[:, None] > 1, spreads, errors)).max(axis=1, initial=0.0)
    re, im = (np.where(np.abs(x) <= errors / 2, 0.0, x) for x in (means.real, means.imag))
    return Found(re + 1j * im, counts, errors)


def _scaled(terms: list[Term]) -> list[Term]:
    """Rows and columns times powers of two, so that the units of states decide no rank."""
    from scipy.linalg import matrix_balance

    lead = sum(np.abs(x.matrix) for x in terms if x.power) + np.zeros(terms[0].matrix.shape)
    rest = sum(np.abs(x.matrix) for x in terms if not x.power)
    rows, columns = np.ones((2, len(lead)))
    # A state's row is set by its derivative, and any other line by the size of the states' block.
    is_row, is_column = lead.any(axis=1), lead.any(axis=0)
    rows[is_row] = 1 / lead.max(axis=1)[is_row]
    if np.count_nonzero(lead) == is_row.sum() == is_column.sum() > 0:
        own = np.flatnonzero(is_row), lead.argmax(axis=1)[is_row]
        scales = matrix_balance((rows[:, None] * rest)[np.ix_(*own)], permute=False, separate=True)
        rows[own[0]], columns[own[1]] = rows[own[0]] / scales[1][0], scales[1][0]
    size = (rows[:, None] * rest * columns)[np.ix_(is_row, is_column)].max(initial=0.0) or 1.0
    for _ in range(_SWEEPS):
        columns[~is_column] = size / (rows[:, None] * rest).max(axis=0)[~is_column]
        rows[~is_row] = size / (rest * columns).max(axis=1)[~is_row]
    factors = np.outer(*(2.0 ** np.round(np.log2(x)) for x in (rows, columns)))
    return [x._replace(matrix=factors * x.matrix) for x in terms]


def _deflated(terms: list[Term]) -> list[Term]:
    """Until no combination of the rows, or of the columns, is independent of s."""
    from scipy.linalg import qr

    norms = np.array([np.abs(x.matrix).max() or 1.0 for x in terms])[:, None, None]
    stack, idle, turns = np.array([x.matrix for x in terms]) / norms, 0, 0
    while idle < 2 and stack.size:
        basis, triangle, _ = qr(np.hstack(list(stack[1:])), pivoting=True)
        rank = int((np.abs(np.diag(triangle)) > _NEGLIGIBLE).sum())
        idle = idle + 1 if rank == len(basis) else 0
        if not idle:  # such rows confine the unknowns to their null space
            constraints = basis[:, rank:].conj().T @ stack[0]
            free = qr(constraints.conj().T, pivoting=True)[0][:, len(constraints) :]
            stack = basis[:, :rank].conj().T @ stack @ free
            stack[np.abs(stack).max(axis=(1, 2), initial=0.0) <= _NEGLIGIBLE] = 0
        stack, turns = stack.swapaxes(1, 2), turns + 1
    stack = stack.swapaxes(1, 2) if turns % 2 else stack
    return graphs.merged([x._replace(matrix=y) for x, y in zip(terms, stack * norms, strict=True)])


def _laid_out(terms: list[Term]) -> Form | None:
    """As a system would be; None if it is of advanced type, or its type is not plain to see."""

    def key(term: Term) -> Key:
        kernels = jax.tree.map(ex.constant, term.kernels)
        return Key(term.power, delay_of(ex.constant(term.delay)), kernels)

    value = collect(terms[0].matrix.shape, [(key(x), ex.constant(x.matrix)) for x in terms])
    value = entry_of(value, 0) if terms[0].matrix.size == 1 else value
    assert isinstance(value, Terms)
    with suppress(TdsError):
        layout = layout_of(value, expand=True)
        return layout.form([]) if layout else None
    return None


def _as_it_is(terms: list[Term]) -> QuasiPolynomial:
    """With a further power of s that is zero, so that nothing claims a bound on its roots."""
    shape = len(terms), max(x.power for x in terms) + 2, *terms[0].matrix.shape
    coefs = np.zeros(shape, np.result_type(*(x.matrix for x in terms)))
    for row, term in enumerate(terms):
        coefs[row if term.delay or term.kernels else 0, term.power] += term.matrix
    form = QuasiPolynomial(
        coefs[..., 0, 0] if shape[-1] == 1 else coefs, np.array([x.delay for x in terms])
    )
    kernels = tuple(x.kernels for x in terms)
    return replace(form, kernels=kernels) if any(kernels) else form
