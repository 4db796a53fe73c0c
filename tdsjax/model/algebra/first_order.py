"""Matrices whose equations differ in order, rewritten with the same determinant.

Multiplying rows by powers of s would also even out the orders, but adds false roots at zero.
"""

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.program import probe
from tdsjax.model.algebra.terms import Key, Terms

RANK_TOLERANCE = 1e-13
"""Of an equilibrated matrix: what a change of coordinates may leave of a singular value of zero."""


def rank_of(matrix: np.ndarray, tolerance: float = RANK_TOLERANCE) -> int:
    """The numerical rank, whatever the units of the rows and columns."""
    if np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()):
        return int(np.count_nonzero(matrix))
    for axis in (0, 1):
        scale = np.abs(matrix).max(axis=axis, keepdims=True)
        matrix = matrix / np.where(scale > 0, scale, 1.0)
    return int(np.linalg.matrix_rank(matrix, rtol=tolerance))


def is_invertible(node: Node) -> bool:
    """Whether a matrix has full rank for most parameters. NaN is left for validation to name."""
    (samples,) = probe([node], (0,) if node.is_constant else (0.3, 0.3, 1))
    matrices = np.moveaxis(samples, -1, 0)
    return any(not np.isfinite(x).all() or rank_of(x) == len(x) for x in matrices)


def hides_its_rank(matrix: Terms) -> bool:
    """Whether the highest power of s has a lower rank than its rows and columns of zeros show."""
    degree = max(key.power for key in matrix.coefs)
    tops = [coef for key, coef in matrix.coefs.items() if key.power == degree]
    sample = np.tensordot(0.7 ** np.arange(len(tops)), probe(tops, (0.3,)), 1)[..., 0]
    shown = min(np.count_nonzero(sample.any(axis=axis)) for axis in (0, 1))
    return bool(np.isfinite(sample).all() and rank_of(sample) < shown)


def to_first_order(matrix: Terms) -> Terms:
    """Take the derivatives of each unknown, up to its own order, as new unknowns."""
    if matrix.rounding:
        raise NotQuasiPolynomial
    size = matrix.shape[0]
    transposed = tm.gather([matrix], ex.positions([matrix.shape])[0].T)
    assert isinstance(transposed, Terms)
    for candidate in (matrix, transposed):
        orders = np.zeros(size, int)
        for key, coef in candidate.coefs.items():
            orders = np.maximum(orders, key.power * coef.support.any(axis=0))
        if orders.all():
            result = _companion(candidate, orders)
            if is_invertible(result.coefs[Key(power=1)]):
                return result
    raise NotQuasiPolynomial


def _companion(matrix: Terms, orders: np.ndarray) -> Terms:
    size, states = len(orders), int(orders.sum())
    starts = np.cumsum(orders) - orders
    lower = np.setdiff1d(np.arange(states), starts + orders - 1)
    chain = np.zeros((2, states, states))
    chain[1, np.arange(size, states), lower] = 1
    chain[0, np.arange(size, states), lower + 1] = -1
    terms = [(Key(power=power), ex.constant(chain[power])) for power in (0, 1)]
    places = ex.positions([matrix.shape])[0]
    for key, coef in matrix.coefs.items():
        for power in (0, 1):
            columns = key.power == orders if power else key.power < orders
            index = np.full((states, states), size * size)
            index[:size, starts[columns] + key.power - power] = places[:, columns]
            terms.append((key._replace(power=power), ex.gather([coef, ex.ZERO], index)))
    result = tm.collect((states, states), terms)
    if not isinstance(result, Terms) or Key(power=1) not in result.coefs:
        raise NotQuasiPolynomial
    return result
