"""The ways in which a transfer can be laid out as a `TransferForm`, and their order."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay, snapped, ties_of
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.layout import AbstractLayout, array_of
from tdsjax.model.algebra.terms import Key
from tdsjax.model.diagrams.bordering import bordered, in_inverse_powers
from tdsjax.model.diagrams.forms import Table, TransferForm
from tdsjax.model.diagrams.reading import Reading
from tdsjax.model.factoring.cancelling import without_removable
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.factoring.factors import (
    Factor,
    Leaf,
    Product,
    S,
    Sum,
    aligned,
    product_of,
    raised,
)
from tdsjax.model.factoring.wiring import Circuit
from tdsjax.model.forms import Wiring

_MOST_DEGREE, _MOST_TERMS = 24, 300  # as for a characteristic function
_HARMLESS_DEGREE = 12  # so many real factors lose a factor of 64 on the axis when multiplied out


class _Row(NamedTuple):
    """For each function, the coefficient of each power."""

    delay: Delay
    kernels: tuple
    coefs: list[dict[int, Node]]
    rounding: list[dict[int, Node]]


class _Rows(NamedTuple):
    """A `Table` before its delays are expressions."""

    rows: list[_Row]
    wiring: Wiring | None = None
    matrices: Any = None

    def table(self) -> Table:
        length = 1 + max(power for row in self.rows for x in row.coefs for power in x)

        def dense(tables: list[list[dict[int, Node]]]) -> Any:
            nodes = [x.get(k, ex.ZERO) for row in tables for k in range(length) for x in row]
            return array_of(nodes, (len(tables), length, -1))

        delays, kernels, coefs, rounding = map(list, zip(*self.rows, strict=True))
        return Table(
            dense(coefs),
            dense(rounding),
            array_of([delay.node() for delay in delays]),
            tuple(kernels) if any(kernels) else (),
            self.wiring,
            self.matrices,
        )


class TransferLayout(AbstractLayout):
    """That of a `TransferForm`."""

    def __init__(
        self, near: _Rows, far: _Rows, excess: int, shape: tuple[int, int], delays: Sequence[Delay]
    ) -> None:
        """The ``delays`` are as they were written."""
        ties, self.bases = _ties_and_bases([row.delay for row in far.rows])
        durations = array_of([ex.ZERO, *(snapped(x.node()) for x in dict.fromkeys(delays))])
        self._nodes = TransferForm(
            near.table(), far.table(), array_of(self.bases), durations, ties, shape, excess
        )

    def nodes(self, *, as_written: bool) -> TransferForm:
        return self._nodes


def _ties_and_bases(delays: Sequence[Delay]) -> tuple[tuple[tuple[int, ...], ...], list[Node]]:
    """With one base, which is zero, if there is no delay."""
    ties = ties_of(delays)
    if not ties:
        return ((0,),) * len(delays), [ex.ZERO]
    bases = []
    for column in zip(*ties, strict=True):
        # The atoms whose counts are a multiple of this column, on the rows that it has.
        own = [(dict(x.parts), n) for x, n in zip(delays, column, strict=True) if n]
        counts, tie = own[0]
        atom = next(
            atom
            for atom, count in counts.items()
            if all(x.get(atom, 0) * tie == count * n for x, n in own)
            and (sum(atom in dict(x.parts) for x in delays) == len(own) or len(counts) == 1)
        )
        bases.append(ex.constant(float(counts[atom] / tie)) * atom)
    return ties, bases


def layouts_of(reading: Reading) -> Iterator[TransferLayout]:
    """Each layout that the diagram has, made when it is asked for; the likeliest to do first."""
    order: list[Callable[..., TransferLayout]] = [_as_matrix]
    if reading.is_small and (minors := _attempted(_minors, reading)):
        is_harmless = minors[0].degree <= _HARMLESS_DEGREE and _resonances(minors[0]) <= 1
        order[:0] = [_as_sums, _as_gates] if is_harmless else [_as_gates, _as_sums]
    return filter(None, (_attempted(make, reading) for make in order))


@lru_cache(maxsize=256)
def _attempted(make: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return make(*arguments)
    except NotQuasiPolynomial:
        return None


def _minors(reading: Reading) -> list[Product]:
    """The characteristic function, then its product with each entry."""
    places = [((), ()), *(((i,), (j,)) for i, j in np.ndindex(reading.diagram.shape))]
    minors = [reading.minor(*place) for place in places]
    minors = [x if x.is_zero else without_removable(x, reading.minors.divisors) for x in minors]
    if any(x.denominator.powers for x in minors):
        raise NotQuasiPolynomial
    return minors


def _resonances(product: Product) -> int:
    """How many factors that may be small on the axis are multiplied together, at most."""

    @cache
    def of_factor(factor: Factor) -> int:
        inner = map(of_product, factor.products if isinstance(factor, Sum) else ())
        return max([int(factor.degree > 1 or not factor.is_real), *inner])

    def of_product(product: Product) -> int:
        return sum(of_factor(factor) * power for factor, power in product.powers.items())

    return of_product(product)


def _shifts(leads: Sequence[Key | None], shape: tuple[int, int]) -> list[Delay]:
    """For the denominator and each entry, a delay that it can lose with no change of the gain.

    Those of the entries are sums of one for the row and one for the column. As many leading terms
    as possible lose all their delay: a phase that changed nothing would still have to be searched.
    """
    outputs, below = shape[0], leads[0]
    assert below is not None
    edges = [
        (x, i, outputs + j) for x, (i, j) in zip(leads[1:], np.ndindex(shape), strict=True) if x
    ]
    own, group = [Delay()] * sum(shape), list(range(sum(shape)))
    for lead, row, column in sorted(edges, key=lambda edge: -edge[0].power):
        if (joined := group[column]) != group[row]:
            change = lead.delay - own[row] - own[column]
            for at in np.flatnonzero(np.array(group) == joined):
                own[at], group[at] = own[at] + (change if at >= outputs else -change), group[row]
    return [below.delay, *(own[i] + own[outputs + j] for i, j in np.ndindex(shape))]


def _as_sums(reading: Reading) -> TransferLayout:
    minors, shape = _attempted(_minors, reading), reading.diagram.shape
    if max(x.degree for x in minors) > _MOST_DEGREE:
        raise NotQuasiPolynomial
    sums = [expanded(x, _MOST_TERMS) for x in minors]
    leads = [max(x.coefs, key=lambda key: (key.power, not key.kernels), default=None) for x in sums]
    shifts, degree = _shifts(leads, shape), max(lead.power for lead in leads if lead)

    def in_powers(power_of: Callable[[int], int]) -> _Rows:
        def blank(delay: Delay, kernels: tuple) -> _Row:
            return _Row(delay, kernels, [{} for _ in sums], [{} for _ in sums])

        rows = {(Delay(), ()): blank(Delay(), ())}
        for at, (terms, shift) in enumerate(zip(sums, shifts, strict=True)):
            for key, coef in terms.coefs.items():
                weight: Any = key.delay - shift, key.kernels
                row = rows.setdefault(weight, blank(*weight))
                row.coefs[at][power_of(key.power)] = coef
                row.rounding[at][power_of(key.power)] = (terms.rounding or {}).get(key, ex.ZERO)
        return _Rows(list(rows.values()))

    near, far = in_powers(lambda k: k), in_powers(lambda k: degree - k)
    return TransferLayout(near, far, 0, shape, [key.delay for x in sums for key in x.coefs])


def _as_gates(reading: Reading) -> TransferLayout:
    minors, shape = _attempted(_minors, reading), reading.diagram.shape
    shifts = _shifts([None if x.is_zero else Key(x.degree, x.delay) for x in minors], shape)
    near = [x * Product(delay=-by) for x, by in zip(minors, shifts, strict=True)]
    degree = max(x.degree for x in near)
    degrees = [near[0].degree, *[degree] * (len(near) - 1)]
    far = list(map(partial(_reversed, cache={}), near, degrees))
    delays = [x.delay for x in minors]
    return TransferLayout(_wired(near), _wired(far), degree - degrees[0], shape, delays)


def entry_layout(reading: Reading, row: int, column: int) -> Any:
    """Gates for each factor of one entry, whose delay is the last duration; or None."""
    return _attempted(_as_factors, reading, row, column) if reading.is_small else None


def _as_factors(reading: Reading, row: int, column: int) -> TransferLayout:
    (entry,) = aligned([reading.minor((row,), (column,)) * reading.minor() ** -1])
    factors = sorted(entry.powers, key=lambda factor: factor.digest)
    near, powers = (
        [Product(entry.gain), *map(raised, factors)],
        (1, *map(entry.powers.get, factors)),
    )
    far = list(map(partial(_reversed, cache={}), near, [x.degree for x in near]))
    tables = _wired(near, powers), _wired(far, powers)
    return TransferLayout(*tables, entry.degree, (1, 1), [entry.delay])


def _wired(products: Sequence[Product], powers: tuple = ()) -> _Rows:
    circuit = Circuit(allows_advances=True)
    stages, places = circuit.scheduled(list(map(circuit.product, products)))
    rows = [_Row(delay, kernels, [dict(enumerate(x))], [{}]) for x, delay, kernels in circuit.rows]
    return _Rows(rows, Wiring(stages, places, powers, ()))


def _reversed(product: Product, degree: int, cache: dict[Factor, Product]) -> Product:
    """The product over s^degree, with 1 / s in the place of s."""
    for factor in product.powers:
        if isinstance(factor, Sum) and factor not in cache:
            cache[factor] = raised(
                Sum([_reversed(x, factor.degree, cache) for x in factor.products])
            )
        elif isinstance(factor, Leaf):
            terms = [
                (k._replace(power=factor.degree - k.power), x) for k, x in factor.coefs.items()
            ]
            cache[factor] = product_of(tm.collect((), terms))
    scale = Product(product.gain, product.delay) * raised(S, degree - product.degree)
    return math.prod((cache[x] ** n for x, n in product.powers.items()), start=scale)


def _as_matrix(reading: Reading) -> TransferLayout:
    near, shape = bordered(*reading.equations), reading.diagram.shape
    far, excess = in_inverse_powers(near, shape)

    def rows_of(terms: dict[Key, Node]) -> _Rows:
        rows = [_Row(key.delay, key.kernels, [{key.power: ex.ONE}], [{}]) for key in terms]
        return _Rows(rows, None, array_of(list(terms.values())))

    return TransferLayout(rows_of(near), rows_of(far), excess, shape, [key.delay for key in near])
