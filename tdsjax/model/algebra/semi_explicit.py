"""Matrices with algebraic equations, rewritten as [[s I + P, Q], [R, W]] with the same roots.

No block holds a power of s, and W is invertible without its delays: the index is one. Every step
multiplies the determinant by a constant, so there is no false root. An algebraic unknown is
eliminated wherever its pivot is a number, which leaves W as small as the delays allow.
"""

from collections.abc import Iterator

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.algebra.null_space import is_regular, null_space
from tdsjax.model.algebra.rounded import CONSTANT, Label, Rounded
from tdsjax.model.algebra.terms import Key

_MOST_PARTS = 64  # an elimination may make this many, or as many as there were
_LEAST_SHARE = 0.1  # of a pivot in the determinant of W; a lesser one would lose digits


class HigherIndex(NotQuasiPolynomial):
    """The algebraic equations cannot be solved for the algebraic unknowns."""


def semi_explicit(whole: Rounded, ports: int = 0) -> tuple[Rounded, int]:
    """The new matrix and its number of states, if columns or rows differ in degree in fixed axes.

    The first `ports` rows and columns hold no power of s, and end up just after the states. The
    Schur complement on them, which is a transfer matrix, stays the same.
    """
    matrix, states, is_transposed = of_index_one(whole, ports)
    kept = states + ports
    while kept < matrix.shape[0] and (smaller := _next_elimination(matrix, kept)):
        matrix = smaller
    return matrix.transposed() if is_transposed else matrix, states


def of_index_one(whole: Rounded, ports: int = 0) -> tuple[Rounded, int, bool]:
    """The matrix before any elimination, its number of states, and whether it is transposed."""
    # The side on which the zeros are written out needs no change of coordinates.
    for side in sorted([whole, whole.transposed()], key=lambda side: _degrees(side).sum()):
        matrix, degrees = with_least_degrees(side)
        matrix, states = _first_order(matrix, degrees), int(degrees.sum())
        rest = slice(states + ports, None)
        if is_regular(matrix[rest, rest].only(_is_undelayed).samples()):
            return matrix, states, side is not whole
    raise HigherIndex


def _is_undelayed(label: Label) -> bool:
    return label.key == Key()


def _varies(label: Label) -> bool:
    return label != CONSTANT


def _degrees(matrix: Rounded) -> np.ndarray:
    powers = [x.key.power * part.support.any(axis=0) for x, part in matrix.parts.items()]
    return np.max(powers, axis=0)


def with_least_degrees(matrix: Rounded) -> tuple[Rounded, np.ndarray]:
    """Combine columns of one degree until their leading coefficients are independent."""
    degrees = _degrees(matrix)
    for power in range(degrees.max(), 0, -1):

        def is_top(label: Label, power: int = power) -> bool:
            return label.key.power == power

        null = null_space(matrix.only(is_top).samples(), np.flatnonzero(degrees == power))
        if null.free.size:
            is_free = np.isin(np.arange(len(degrees)), null.free)
            matrix = null.exposed(matrix).without(is_top, is_free)
            degrees = _degrees(matrix)
    return matrix, degrees


def _first_order(matrix: Rounded, degrees: np.ndarray) -> Rounded:
    """An unknown's derivatives below its degree are states, and the next is algebraic."""
    size, states = len(degrees), int(degrees.sum())
    starts, total = np.cumsum(degrees) - degrees, states + size

    def columns(power: int) -> np.ndarray:
        return np.where(power < degrees, starts + power, states + np.arange(size))

    slope, chain = np.diag(1.0 * (np.arange(total) < states)), np.zeros((total, total))
    for power in range(degrees.max()):
        chain[columns(power)[power < degrees], columns(power + 1)[power < degrees]] = -1
    result = Rounded.constant(slope, power=1) + Rounded.constant(chain)
    for power in range(degrees.max() + 1):
        places, has = np.full((total, total), -1), power <= degrees
        places[states:, columns(power)[has]] = ex.positions([matrix.shape])[0][:, has]
        own = matrix.only(lambda label, power=power: label.key.power == power)  # type: ignore[misc]
        result += own.moved(places).with_keys(lambda key: key._replace(power=0))
    return result


def _next_elimination(matrix: Rounded, states: int) -> Rounded | None:
    """The first that does not make too many parts. Those that multiply no two terms come first."""

    def candidates() -> Iterator[Rounded]:
        yield from _by_vectors(matrix, states, 0)
        yield from _by_vectors(matrix, states, states)
        yield from _by_entries(matrix, states)

    most = max(_MOST_PARTS, len(matrix.parts))
    return next((x for x in candidates() if len(x.parts) <= most), None)


def _by_vectors(matrix: Rounded, states: int, first: int) -> Iterator[Rounded]:
    """Eliminate the algebraic columns, or else rows, that hold only numbers from entry `first`."""
    from scipy.linalg import qr

    indices = np.arange(matrix.shape[0])
    for is_by_rows in (False, True):
        side = matrix.transposed() if is_by_rows else matrix
        null = null_space(side[first:, :].only(_varies).samples(), indices[states:])
        if not null.free.size:
            continue
        is_fixed = np.outer(indices >= first, np.isin(indices, null.free))
        side = null.exposed(side).without(_varies, is_fixed)
        numbers = side.numbers.value[states:, null.free]
        for axis in (0, 1):
            scales = np.abs(numbers).max(axis=axis, keepdims=True)
            numbers = numbers / np.where(scales > 0, scales, 1)
        rows = states + qr(numbers.T, mode="r", pivoting=True)[1][: len(null.free)]
        if smaller := side.eliminated(rows, null.free):
            yield smaller.transposed() if is_by_rows else smaller


def _by_entries(matrix: Rounded, states: int) -> Iterator[Rounded]:
    """Eliminate by one entry of W, as in a ring of delays, whose product is then one term."""
    block = matrix[states:, states:]
    is_number = block.numbers.support & ~block.only(_varies).support
    if not is_number.any():
        return
    trials = block.only(_is_undelayed).samples().value
    shares = np.abs(trials * np.linalg.pinv(trials).swapaxes(1, 2)).min(axis=0)
    for row, column in states + np.argwhere(is_number & (shares >= _LEAST_SHARE)):
        if smaller := matrix.eliminated(row[None], column[None]):
            yield smaller
