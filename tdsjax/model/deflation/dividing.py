"""Divides the determinant of a matrix of terms by s - r, where D(r) v = 0 for a constant v.

Lemma 8.16: D(s) v takes the place of one column, and is then divided by s - r. The remainder is
D(r) v, which is rounding, and is dropped.
"""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.rounded import Label, Part, Rounded
from tdsjax.model.algebra.terms import Key
from tdsjax.model.deflation.trials import coefficients, null_vector, pruned, values_at
from tdsjax.model.forms import Lag, Window
from tdsjax.numerics.elementary import EPSILON

_MOST_LAGS = 32
_ROOM = 256  # times the rounding of D v: the data were rounded too, and v was computed


def divided(matrix: Rounded, root: complex, is_pair: bool) -> Rounded | None:
    """Without the root, and without its conjugate if `is_pair`; None if there is no such v.

    Raises `NotQuasiPolynomial` where the quotient needs a kernel that forms do not have.
    """
    found, refusal = [], None
    for side in (matrix, matrix.transposed())[: matrix.shape[0]]:
        trials = values_at(side, root)
        if (vector := null_vector(trials)) is not None:
            try:
                found.append(_with_quotient(side, trials, vector, root, is_pair))
            except NotQuasiPolynomial as error:
                refusal = error
            if found and not _kernels_in(found[-1]):
                break
    if refusal and not found:
        raise refusal
    return min(found, key=_kernels_in, default=None)


def _kernels_in(matrix: Rounded) -> int:
    return sum(len(label.key.kernels) for label in matrix.parts)


def _with_quotient(
    matrix: Rounded, trials: Part, vector: np.ndarray, root: complex, is_pair: bool
) -> Rounded:
    size = len(vector)
    # The largest cofactor is the pivot that does not depend on the units.
    left = abs(np.linalg.svd(trials.value[0])[0][:, -1])
    shares = left / left.max() + 1e-3
    places = [int((abs(vector) * shares).argmax())]
    vector = vector / vector[places[0]]
    columns = _quotient(matrix @ Rounded.constant(vector[:, None]) if size > 1 else matrix, root)
    if is_pair and abs(vector.imag).max() <= 1e-12 * abs(vector).max():
        columns = _imaginary(columns, 1 / root.imag)  # the second divided difference
    elif is_pair:
        places.append(int((abs(vector.imag) * shares).argmax()))
        columns = _imaginary(columns @ Rounded.constant(np.array([[1j, 1]])), 1.0)
    index = np.full((size, size), -1)
    index[:, places] = ex.positions([columns.shape])[0]
    is_replaced = np.broadcast_to(np.isin(np.arange(size), places), index.shape)
    if (rows := _clearing(columns, shares)) is not None:
        combination, pivots = rows
        is_cleared = is_replaced & ~np.isin(np.arange(size), pivots)[:, None]
        whole = matrix.without(_any, is_replaced) + columns.moved(index)
        return pruned((whole + Rounded.constant(combination) @ whole).without(_any, is_cleared))
    return matrix.without(_any, is_replaced) + columns.moved(index)


def _any(_: Label) -> bool:
    return True


def _clearing(columns: Rounded, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Multiples of as many pivot rows as there are columns, which clear all other rows."""
    from scipy.linalg import qr

    size, count = columns.shape
    if size == count:
        return None
    tables = coefficients(columns).values()
    value, error = (np.hstack([x for table in tables for x in table[at]]) for at in (0, 1))
    scales = abs(value).max(axis=0) + np.finfo(float).tiny
    value, error = value / scales, error / scales
    pivots = qr(value.T * shares, mode="r", pivoting=True)[1][:count]
    multiples = np.linalg.lstsq(value[pivots].T, value.T)[0].T
    multiples = np.where(abs(multiples) > 16 * EPSILON, multiples, 0)
    if (abs(value - multiples @ value[pivots]) > error + abs(multiples) @ error[pivots]).any():
        return None
    combination = np.zeros((size, size), multiples.dtype)
    combination[:, pivots] = -multiples
    combination[pivots] = 0
    return combination, pivots


def _imaginary(matrix: Rounded, scale: float) -> Rounded:
    """Of each coefficient of a real system, whose gains are real."""

    def taken(x: Any) -> Any:
        return ex.elementwise("imag", ex.cast(x, complex)) if isinstance(x, Node) else x.imag

    parts = [(x, Part(taken(part.value), part.error)) for x, part in matrix.parts.items()]
    return _times(pruned(Rounded.total(matrix.shape, parts)), scale)


def _times(matrix: Rounded, number: complex) -> Rounded:
    return matrix if number == 1 else matrix @ Rounded.constant(number * np.eye(matrix.shape[1]))


def _quotient(column: Rounded, root: complex) -> Rounded:
    """[p g] = [p] g + p(r) [g], where [f] is (f(s) - f(r)) / (s - r) and p is a polynomial."""
    column = pruned(column, _ROOM)
    parts: list[tuple[Label, Part]] = []
    remainders: list[tuple[Label, Part]] = []
    for label, part in column.parts.items():
        term = Rounded(column.shape, {label: part})
        for power in reversed(range(label.key.power)):
            lower = label._replace(key=label.key._replace(power=power))
            parts += [(lower, x) for own, x in term.parts.items() if own == label]
            term = _times(term, root)
        bare = label._replace(key=label.key._replace(power=0))
        remainders += [(bare, x) for own, x in term.parts.items() if own == label]
    for label, part in pruned(Rounded.total(column.shape, remainders), _ROOM).parts.items():
        if label.key != Key() and part.support.any():
            differences = _differences(label.key, root)
            parts += [(label._replace(key=x, gain=label.gain * g), part) for x, g in differences]
    return pruned(Rounded.total(column.shape, parts))


def _differences(key: Key, root: complex) -> Iterator[tuple[Key, Node]]:
    """The terms of [g], for g an exponential times lags of whole orders."""
    if root.imag:
        raise NotQuasiPolynomial  # a window has a real shift
    point, delay = ex.constant(root), key.delay.node()
    value = ex.elementwise("exp", -point * delay)  # of the factors that have been dealt with
    if key.delay.parts:
        window = Key(kernels=(Window(*cast(Any, (delay, -point))),))
        yield window.times(Key(kernels=key.kernels)), -value * delay
    for place, lag in enumerate(key.kernels):
        is_fixed = isinstance(lag, Lag) and cast(Node, lag.order).is_constant
        if not is_fixed or lag.order.data not in range(1, _MOST_LAGS + 1):
            raise NotQuasiPolynomial
        for order in range(int(lag.order.data), 0, -1):
            value = value * lag.rate / (lag.rate + point)
            own = Key(kernels=(Lag(lag.rate, cast(Any, ex.constant(float(order)))),))
            yield own.times(Key(kernels=key.kernels[place + 1 :])), -value / lag.rate
