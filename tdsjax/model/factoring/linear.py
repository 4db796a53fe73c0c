"""Determinants and inverses of small or sparse matrices of fractions, without division."""

from collections.abc import Sequence
from functools import cache, reduce

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.factoring.arrays import Fractions, Value, lifted, made_from
from tdsjax.model.factoring.factors import ZERO, Product, total
from tdsjax.model.factoring.series import Trials
from tdsjax.numerics.elementary import EPSILON

_MOST_MINORS = 600  # those of a dense 9 x 9 matrix
_MOST_LOSS = 1e4  # beyond this an elimination with pivots is far more accurate
_POINTS = (0.3 + 1j) * 10.0 ** np.arange(-6, 7, 1.5)[:, None]

_MINUS = Product(-ex.ONE)


class _Minors:
    """Laplace expansion, with each minor found once and each diagonal block kept as a factor."""

    def __init__(self, matrix: Fractions) -> None:
        if len(matrix.shape) != 2:
            raise NotQuasiPolynomial
        self.size = matrix.shape[0]
        self._entries = np.array(matrix.products(), object).reshape(matrix.shape)
        self._support = np.vectorize(lambda product: not product.is_zero)(self._entries)
        self._expansion = cache(self._expand)

    def of(self, rows: Sequence[int], columns: Sequence[int]) -> Product:
        from scipy.sparse import csgraph, csr_array

        if not rows:
            return Product()
        support = self._support[np.ix_(rows, columns)]
        matched = csgraph.maximum_bipartite_matching(csr_array(support), perm_type="column")
        if (matched < 0).any():
            return ZERO
        count, labels = csgraph.connected_components(support[:, matched], connection="strong")
        blocks = [np.flatnonzero(labels == label) for label in range(count)]
        pairs = [
            (tuple(np.take(rows, x)), tuple(np.take(columns, np.sort(matched[x])))) for x in blocks
        ]
        orders = (np.concatenate(side) for side in zip(*pairs, strict=True))
        swaps = sum(np.triu(order[:, None] > order).sum() for order in orders)
        return reduce(
            Product.__mul__, (self._expansion(*x) for x in pairs), _MINUS ** int(swaps % 2)
        )

    def whole(self) -> Product:
        """The determinant, unless its minors cancel far more than its entries' rounding does."""
        determinant = self.of(range(self.size), range(self.size))
        if self.size > 2 and not determinant.is_zero and _is_lossy(self._entries, determinant):
            raise NotQuasiPolynomial
        return determinant

    def _expand(self, rows: tuple[int, ...], columns: tuple[int, ...]) -> Product:
        if not rows:
            return Product()
        if self._expansion.cache_info().currsize > _MOST_MINORS:
            raise NotQuasiPolynomial
        if not self._support[np.ix_(rows, columns)].any(axis=0).all():
            return ZERO
        return total(
            _MINUS ** (place % 2)
            * self._entries[rows[0], column]
            * self._expansion(rows[1:], columns[:place] + columns[place + 1 :])
            for place, column in enumerate(columns)
            if self._support[rows[0], column]
        )


def _is_lossy(entries: np.ndarray, determinant: Product) -> bool:
    trials = Trials()

    def value(product: Product) -> np.ndarray:
        above, below = (trials.series(x, _POINTS) for x in (product.numerator, product.denominator))
        return (above.coefs / below.coefs * np.exp(above.log - below.log)).ravel()

    with np.errstate(all="ignore"):
        matrices = np.array(list(map(value, entries.flat))).T.reshape(-1, *entries.shape)
        is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        matrices = matrices[is_regular]
        condition = np.abs(matrices * np.linalg.inv(matrices).swapaxes(1, 2)).sum(axis=(1, 2))
        found = trials.series(determinant.numerator, _POINTS)
        error = np.where(found.coefs == 0, 1 / EPSILON, found.sizes / np.abs(found.coefs))
    return bool((error.ravel()[is_regular] > _MOST_LOSS * condition).any())


def determinant(matrix: Value) -> Fractions:
    matrix = lifted(matrix)
    return made_from([matrix], (), [(_Minors(matrix).whole(),)])


def inverse(matrix: Value) -> Fractions:
    """By Cramer's rule."""
    matrix = lifted(matrix)
    minors = _Minors(matrix)
    indices = range(minors.size)
    scale = minors.whole() ** -1

    def entry(row: int, column: int) -> Product:
        rows, columns = ([at for at in indices if at != gone] for gone in (column, row))
        return _MINUS ** ((row + column) % 2) * minors.of(rows, columns) * scale

    return made_from([matrix], matrix.shape, [(entry(*at),) for at in np.ndindex(matrix.shape)])
