"""A diagram as one matrix of equations, for large state-space blocks and many channels.

Each block adds its states. Then derivatives of inputs and outputs are absorbed into the states, and
each loop without a delayed direct path is solved. No step changes the zeros of the determinant.
"""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.algebra.terms import Key
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.minors import Entries, Minors
from tdsjax.model.diagrams.poles import orders_of
from tdsjax.model.diagrams.signals import Network, Signal
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring import factors as fa
from tdsjax.model.factoring.cancelling import without_removable
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.factoring.factors import Factor, Product


class Equations(NamedTuple):
    """The diagram is C M^-1 B + D, and its modes are the zeros of det M."""

    M: tm.Value
    B: tm.Value
    C: tm.Value
    D: tm.Value


def equations_of(diagram: Block, minors: Minors, *, may_add_modes: bool = False) -> Equations:
    """If it `may_add_modes`, a block whose poles cannot be counted gets one for each divisor."""
    network = Network()
    given = network.unknown(diagram.shape[1])
    output = _Wiring(network, minors, may_add_modes).through(diagram, network.signal(given))
    return Equations(*network.solved(given, output))


class _Wiring(NamedTuple):
    network: Network
    minors: Minors
    may_add_modes: bool

    def through(self, block: Block, signal: Signal) -> Signal:
        """The output for an input."""
        try:
            return self._with_its_modes(block, signal)
        except NotQuasiPolynomial:
            if not self.may_add_modes:
                raise
            return self._as_written(block, signal)

    def _as_written(self, block: Block, signal: Signal) -> Signal:
        match block:
            case bl.Inverse(shape=(1, 1)):
                return self._of_inverse(block, signal)
            case bl.Table():
                entries = list(block.entries)
            case bl.Leaf(order=0):
                entries = ar.lifted(self._part(block, 1, 1)).products()  # type: ignore[assignment]
            case _:
                raise NotQuasiPolynomial

        def path(entry: Block | Product, fed: Signal) -> Signal:
            if isinstance(entry, Block):
                return self.through(entry, fed)
            return self._of_ratio(entry * entry.denominator, entry.denominator, fed)

        fed, width = signal.channels(), block.shape[1]
        rows = (map(path, entries[at : at + width], fed) for at in range(0, len(entries), width))
        return Signal.stack([reduce(Signal.__add__, row) for row in rows])

    def _with_its_modes(self, block: Block, signal: Signal) -> Signal:
        network = self.network
        match block:
            case bl.Table(minimal=Block() as minimal):
                return self.through(minimal, signal)
            case bl.Leaf(order=0) if isinstance(value := self._part(block, 1, 1), tm.Value):
                return signal.times(value)
            case bl.Leaf(order=0) | bl.Table():
                return self._of_entries(self.minors.entries(block), signal)
            case bl.Leaf(order=1, shape=(1, 1)) | bl.Inverse(shape=(1, 1)) if self._is_ratio(block):
                return self._of_ratio(self.minors(block, (0,), (0,)), self.minors(block), signal)
            case bl.Leaf():
                return self._of_bordered(block, signal)
            case bl.Series():
                return self.through(block.outer, self.through(block.inner, signal))
            case bl.Parallel():
                return reduce(Signal.__add__, (self.through(x, signal) for x in block.terms))
            case bl.Loop():
                own = network.unknown(block.shape[1])
                output = self.through(block.forward, network.signal(own))
                returned = self.through(block.back, output).times(ex.constant(block.sign))
                network.require(own, network.signal(own) - signal - returned)
                return output
            case bl.Inverse():
                return self._of_inverse(block, signal)
            case bl.Selection():
                spread = signal.placed(block.columns, block.whole.shape[1])
                return self.through(block.whole, spread).picked(block.rows)
        assert isinstance(block, bl.Copies)
        return Signal.stack([self.through(block.each, x) for x in signal.channels()])

    def _of_inverse(self, block: bl.Inverse, signal: Signal) -> Signal:
        network = self.network
        own = network.unknown(block.shape[0])
        network.require(own, self.through(block.whole, network.signal(own)) - signal)
        return network.signal(own)

    def _of_bordered(self, leaf: bl.Leaf, signal: Signal) -> Signal:
        """Unknowns without a derivative are kept apart, so that the others can be states."""
        network = self.network
        M, B, C, D = (ar.lowered(self._part(leaf, *at)) for at in np.ndindex(2, 2))
        slope = tm.coefs_of(M).get(Key(power=1), ex.zeros(M.shape)).support.any(axis=0)
        places = [np.flatnonzero(x).tolist() for x in (slope, ~slope) if x.any()]
        parts = {network.unknown(len(place)): place for place in places}
        own = reduce(
            Signal.__add__, (network.signal(x).placed(parts[x], leaf.order) for x in parts)
        )
        equations = own.times(M) - signal.times(B)
        for unknown, place in parts.items():
            network.require(unknown, equations.picked(place))
        return own.times(C) + signal.times(D)

    def _is_ratio(self, block: Block) -> bool:
        return all(leaf.order <= 1 for leaf in block.leaves)

    def _part(self, leaf: bl.Leaf, row: int, column: int) -> ar.Value:
        """A quarter of [[M, B], [C, D]]."""
        value, states = self.minors.value_of(leaf), np.arange(leaf.order)
        rows = leaf.order + np.array(leaf.rows) if row else states
        columns = leaf.order + np.array(leaf.columns) if column else states
        return ar.gather([value], ex.positions([value.shape])[0][np.ix_(rows, columns)])

    def _of_ratio(self, above: Product, below: Product, signal: Signal) -> Signal:
        """Factor by factor, which keeps close roots apart. Nothing cancels."""
        above = without_removable(above, self.minors.divisors)
        if below.denominator.powers:
            raise NotQuasiPolynomial
        scale = Key(delay=above.delay - below.delay), above.gain / below.gain
        zeros = _listed(above.powers.items())
        spare = 0
        for factor in _listed(below.powers.items()):
            signal, spare = self._divided(signal, factor), spare + factor.degree
            while zeros and zeros[-1].degree <= spare:
                spare -= zeros[-1].degree
                signal = signal.times(expanded(fa.raised(zeros.pop())))
        for factor in zeros:
            signal = signal.times(expanded(fa.raised(factor)))
        return signal.times(tm.collect((), [scale]))

    def _divided(self, signal: Signal, factor: Factor) -> Signal:
        """The x with factor(s) x = signal. Its states are its derivatives below the highest."""
        network, degree = self.network, factor.degree
        highest = network.unknown(1)
        derivatives = [network.signal(highest)]
        for _ in range(degree):
            state = network.unknown(1)
            network.require(state, network.signal(state).times(tm.S) - derivatives[0])
            derivatives.insert(0, network.signal(state))
        terms = (
            derivatives[key.power].times(tm.collect((), [(key._replace(power=0), coef)]))
            for key, coef in expanded(fa.raised(factor)).coefs.items()
        )
        network.require(highest, reduce(Signal.__add__, terms) - signal)
        return derivatives[0]

    def _of_entries(self, entries: Entries, signal: Signal) -> Signal:
        """A pole that entries share is put before their column, or after their row."""
        outputs, inputs = len(entries.values), len(entries.values.T)
        lines = [Product()] * (outputs + inputs)
        own = entries.poles.copy()
        for factor, orders in orders_of(entries.poles).items():
            if np.count_nonzero(orders) == 1:
                continue
            cover = _least_cover(orders)
            if cover.sum() != entries.modes.powers.get(factor):
                raise NotQuasiPolynomial
            lines = [x * fa.raised(factor, int(n)) for x, n in zip(lines, cover, strict=True)]
            own *= np.vectorize(lambda n, factor=factor: fa.raised(factor, -int(n)))(orders)
        rows, columns = lines[:outputs], lines[outputs:]
        fed = [self._of_ratio(Product(), *x) for x in zip(columns, signal.channels(), strict=True)]
        self._of_ratio(Product(), entries.hidden, Signal(1, {}))

        def path(i: int, j: int) -> Signal:
            above = entries.values[i, j] * own[i, j] * rows[i] * columns[j]
            return self._of_ratio(above, own[i, j], fed[j])

        sums = (reduce(Signal.__add__, (path(i, j) for j in range(inputs))) for i in range(outputs))
        return Signal.stack([self._of_ratio(Product(), *x) for x in zip(rows, sums, strict=True)])


def _listed(powers: Iterable[tuple[Factor, int]]) -> list[Factor]:
    return sorted((f for f, n in powers for _ in range(n)), key=lambda f: (-f.degree, f.digest))


def _least_cover(orders: np.ndarray) -> np.ndarray:
    """Whole numbers for the rows, then the columns, with row + column >= each entry's order."""
    from scipy.optimize import linprog

    rows, columns = np.nonzero(orders)
    units = np.eye(sum(orders.shape))
    pairs = units[rows] + units[len(orders) + columns]
    found = linprog(units.sum(axis=0), -pairs, -orders[rows, columns], method="highs-ds")
    return np.rint(found.x).astype(int)  # every vertex is whole (Egervary, 1931)
