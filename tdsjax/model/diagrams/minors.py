"""The blocks of a diagram in the expression algebra, with the minors of each.

A minor is taken times the block's characteristic function chi, so it has no pole. Then every
connection needs only sums and products, and no mode can cancel: the minor without rows is chi.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.determinant import MAX_SIZE
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.poles import poles_of, shared_poles, with_common_factors
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring.arrays import Fractions, Value
from tdsjax.model.factoring.factors import ZERO, Factor, Product, total
from tdsjax.model.factoring.linear import determinant

_MOST_MINORS = math.comb(2 * MAX_SIZE, MAX_SIZE)  # those of a loop of four channels
_MOST_TERMS = 1000

Indices = tuple[int, ...]


def is_small(diagram: Block) -> bool:
    """Whether its minors are few and short."""
    return not any(
        (isinstance(block, bl.Leaf) and block.order > MAX_SIZE)
        or (isinstance(block, bl.Loop | bl.Inverse) and _minors_of(block) > _MOST_MINORS)
        for block in diagram.walk()
    )


def _minors_of(block: Block) -> int:
    return math.comb(sum(block.shape), block.shape[0])


class Entries:
    """A matrix of quotients: their values, their own poles, and the modes of the whole."""

    def __init__(self, values: np.ndarray, poles: np.ndarray, hidden: Product) -> None:
        both = with_common_factors([*values.flat, *(x**-1 for x in poles.flat)])
        self.values = np.array(both[: values.size], object).reshape(values.shape)
        own = [Product(powers=(x**-1).powers) for x in both[values.size :]]
        self.poles, self.hidden = np.array(own, object).reshape(values.shape), hidden
        self.modes = shared_poles(self.values, self.poles)

    def minor(self, rows: Indices, columns: Indices) -> Product:
        return self.modes * self.hidden * _determinant(self.values[np.ix_(rows, columns)])


def _determinant(matrix: np.ndarray) -> Product:
    if matrix.size <= 1:
        return matrix.item() if matrix.size else Product()
    return determinant(Fractions(matrix.shape, tuple((x,) for x in matrix.flat))).products()[0]


def _sign(indices: Sequence[int]) -> int:
    """That of the permutation that sorts them."""
    return (-1) ** sum(a > b for a, b in itertools.combinations(indices, 2))


def _times(number: float) -> Product:
    return Product(ex.constant(float(number)))


def _splits(indices: Indices, count: int) -> Iterator[tuple[Indices, Indices]]:
    for chosen in itertools.combinations(indices, count):
        yield chosen, tuple(x for x in indices if x not in chosen)


def _others(indices: Indices, size: int) -> Indices:
    return tuple(x for x in range(size) if x not in indices)


class Minors:
    """Each is found once. A block that is no quotient raises `NotQuasiPolynomial`."""

    def __init__(self, value_of: Callable[[bl.Leaf], Value]) -> None:
        self.value_of = value_of
        self.divisors: set[Factor] = set()
        self.entries, self._sorted = cache(self._entries), cache(self._minor)
        self._sum = cache(self._of_sum)

    def __call__(self, block: Block, rows: Indices = (), columns: Indices = ()) -> Product:
        if len({*rows}) < len(rows) or len({*columns}) < len(columns):
            return ZERO
        minor = self._sorted(block, tuple(sorted(rows)), tuple(sorted(columns)))
        return minor if _sign(rows) == _sign(columns) else _times(-1) * minor

    def _minor(self, block: Block, rows: Indices, columns: Indices) -> Product:
        match block:
            case bl.Leaf(order=0) | bl.Table(minimal=None):
                return self.entries(block).minor(rows, columns)
            case bl.Table(minimal=Block() as minimal):
                return self(minimal, rows, columns)
            case bl.Leaf():
                return self._of_bordered(block, rows, columns)
            case bl.Series():  # Cauchy and Binet
                ways = itertools.combinations(range(block.inner.shape[0]), len(rows))
                return self._total(
                    (1, (block.inner, way, columns), (block.outer, rows, way)) for way in ways
                )
            case bl.Parallel():
                return self._sum(block.terms, rows, columns)
            case bl.Loop():
                return self._of_loop(block, rows, columns)
            case bl.Inverse():  # Jacobi
                rest = (_others(x, block.shape[0]) for x in (columns, rows))
                return _times((-1) ** sum(rows + columns)) * self(block.whole, *rest)
            case bl.Selection():
                kept = tuple(block.rows[x] for x in rows), tuple(block.columns[x] for x in columns)
                return self(block.whole, *kept)
        assert isinstance(block, bl.Copies)
        above, below = self(block.each, (0,), (0,)), self(block.each)
        others = block.shape[0] - len(rows)
        return above ** len(rows) * below**others if rows == columns else ZERO

    def _total(self, terms: Iterator[tuple[float, tuple, tuple]]) -> Product:
        """The sum of number * minor * minor. The second is not sought if the first is zero."""
        products = []
        for count, (number, first, second) in enumerate(terms):
            if count > _MOST_TERMS:
                raise NotQuasiPolynomial
            if not (minor := self(*first)).is_zero:
                products.append(_times(number) * minor * self(*second))
        return total(products)

    def _of_loop(self, loop: bl.Loop, rows: Indices, columns: Indices) -> Product:
        outputs, inputs = _others(rows, loop.shape[0]), _others(columns, loop.shape[1])
        return self._total(
            (
                (-loop.sign) ** count,
                (loop.back, fed, read),
                (loop.forward, rows + read, columns + fed),
            )
            for count in range(min(len(outputs), len(inputs)) + 1)
            for read in itertools.combinations(outputs, count)
            for fed in itertools.combinations(inputs, count)
        )

    def _of_sum(self, terms: tuple[Block, ...], rows: Indices, columns: Indices) -> Product:
        """By halves, which keeps a sum of many modes shallow; each way by Laplace's expansion."""
        if len(terms) == 1:
            return self(terms[0], rows, columns)
        first, second = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        return total(
            _times(_sign(a + b) * _sign(c + d)) * self._sum(first, a, c) * self._sum(second, b, d)
            for count in range(len(rows) + 1)
            for a, b in _splits(rows, count)
            for c, d in _splits(columns, count)
        )

    def _of_bordered(self, leaf: bl.Leaf, rows: Indices, columns: Indices) -> Product:
        """det [[M, B], [C, -D]] is det M det(-D - C M^-1 B)."""
        value, states = self.value_of(leaf), range(leaf.order)
        kept = (
            [*states, *(leaf.order + own[x] for x in chosen)]
            for own, chosen in ((leaf.rows, rows), (leaf.columns, columns))
        )
        matrix = self._products(ar.gather([value], ex.positions([value.shape])[0][np.ix_(*kept)]))
        matrix[leaf.order :, leaf.order :] *= _times(-1)
        return _times((-1) ** len(rows)) * _determinant(matrix)

    def _products(self, value: Value) -> np.ndarray:
        fractions = ar.lifted(value)
        self.divisors |= fractions.divisors
        return np.array(fractions.products(), object).reshape(fractions.shape)

    def _entries(self, block: Block) -> Entries:
        """Of a table, or of a leaf that is given by its entries."""
        if isinstance(block, bl.Leaf):
            values = self._products(self.value_of(block))[np.ix_(block.rows, block.columns)]
            modes = None
        else:
            assert isinstance(block, bl.Table)
            modes = [self(entry) for entry in block.entries]
            above = [self(entry, (0,), (0,)) for entry in block.entries]
            values = np.array([x * y**-1 for x, y in zip(above, modes, strict=True)], object)
        flat = with_common_factors(list(values.flat))
        divisors = self.divisors.union(*(x.denominator.powers for x in flat))
        poles = [poles_of(entry, divisors) for entry in flat]
        # A mode that an entry hides within itself stays a mode of the table.
        for at, chi in enumerate(modes or []):
            poles[at] = poles[at] if chi.denominator.powers else poles[at].numerator
        lost = [
            with_common_factors([x * y**-1])[0] for x, y in zip(modes or [], poles, strict=False)
        ]
        hidden = Product(powers=reduce(Product.__mul__, lost, Product()).powers)
        values, own = (np.array(x, object).reshape(block.shape) for x in (flat, poles))
        return Entries(values, own, hidden)
