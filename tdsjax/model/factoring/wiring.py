"""Arranges a product as the rows and gates of a `Factored` form."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.delays import Delay, snapped
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.layout import AbstractLayout, Layout, array_of, table_of
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.factoring.factors import Factor, Leaf, Product, Sum, factors_in, raised
from tdsjax.model.forms import Factored, QuasiPolynomial, Wiring

_MOST_GATES = 5000
_MOST_CHAIN_TERMS = 64
_MOST_KERNEL_LEAVES = 4  # each row with a kernel is compiled on its own

_Row = tuple[tuple[Node, ...], Delay, tuple[Any, ...]]
_Register = tuple[str, int]  # a row or a gate, by its number

_ONE, _ZERO = ("row", 0), ("row", 1)


class Circuit:
    """Rows and gates, each made once however often it is asked for."""

    def __init__(self, allows_advances: bool = False, shares_kernels: bool = False) -> None:
        """If it `shares_kernels`, each weight with a kernel is a row of its own."""
        self._allows_advances, self._shares_kernels = allows_advances, shares_kernels
        self.rows: dict[_Row, int] = {((ex.ONE,), Delay(), ()): 0, ((ex.ZERO,), Delay(), ()): 1}
        self.gates: dict[tuple[_Register, ...], int] = {}
        self.levels: dict[_Register, int] = defaultdict(int)
        self.products: dict[_Register, Counter[_Register]] = {}  # what each product is made of
        self.rounding: dict[int, list[Node]] = {}  # of the coefficients of some rows
        self.factor = cache(self._factor)

    def row(self, coefs: tuple[Node, ...], delay: Delay, kernels: tuple = ()) -> _Register:
        if (-delay).looks_nonnegative and not (delay.looks_nonnegative or self._allows_advances):
            raise NotQuasiPolynomial
        return "row", self.rows.setdefault((coefs, delay, kernels), len(self.rows))

    def gate(self, a: _Register, b: _Register, c: _Register) -> _Register:
        if len(self.gates) > _MOST_GATES:
            raise NotQuasiPolynomial
        if _ONE in (a, b) and c == _ZERO:
            return b if a == _ONE else a
        result = "gate", self.gates.setdefault((a, b, c), len(self.gates))
        self.levels[result] = 1 + max(self.levels[x] for x in (a, b, c))
        return result

    def product(self, product: Product) -> _Register:
        """One without a denominator."""
        return _ZERO if product.is_zero else self._product(self._operands(product))

    def _factor(self, factor: Factor) -> _Register:
        if isinstance(factor, Sum):
            return self._total(list(map(self._operands, factor.products)))
        assert isinstance(factor, Leaf)
        groups: dict[tuple, dict[int, Node]] = defaultdict(dict)
        for key, coef in factor.coefs.items():
            groups[key.delay, key.kernels][key.power] = coef
        terms = []
        for (delay, kernels), coefs in groups.items():
            powers = range(max(coefs) + 1)
            polynomial = tuple(coefs.get(k, ex.ZERO) for k in powers)
            if kernels and self._shares_kernels:
                terms.append([self.row(polynomial, Delay()), self.row((ex.ONE,), delay, kernels)])
            else:
                terms.append([self.row(polynomial, delay, kernels)])
            errors = [factor.rounding.get(Key(k, delay, kernels), ex.ZERO) for k in powers]
            if not all(error.is_zero for error in errors):
                number = terms[-1][0][1]  # leaves may share a row
                self.rounding[number] = [*map(_larger, self.rounding.get(number, errors), errors)]
        return self._total(terms)

    def _operands(self, product: Product) -> list[_Register]:
        factors = sorted(product.powers, key=lambda factor: factor.digest)
        operands = [self.factor(f) for f in factors for _ in range(product.powers[f])]
        return [x for x in (*operands, self.row((product.gain,), product.delay)) if x != _ONE]

    def _product(self, operands: Sequence[_Register], added: _Register = _ZERO) -> _Register:
        """Reuse earlier products, such as the denominators of partial sums; shallow ones first."""
        left = Counter(operands)
        parts: list[_Register] = []
        for register, made_of in sorted(self.products.items(), key=lambda x: -x[1].total()):
            while made_of.total() <= left.total() and made_of <= left:
                left, parts = left - made_of, [*parts, register]
        parts += left.elements()
        while len(parts) > 2 - (added == _ZERO):
            a, b, *parts = sorted(parts, key=self.levels.__getitem__)
            parts.append(self.gate(a, b, _ZERO))
            self.products[parts[-1]] = sum(
                (self.products.get(x) or Counter([x]) for x in (a, b)), Counter()
            )
        a, b = [*parts, _ONE, _ONE][:2]
        return self.gate(a, b, added)

    def _total(self, terms: Sequence[Sequence[_Register]]) -> _Register:
        if len(terms) <= 2:
            first, *rest = sorted(terms, key=len, reverse=True)
            return self._product(first, self._product(rest[0]) if rest else _ZERO)
        halves = terms[: len(terms) // 2], terms[len(terms) // 2 :]
        return self.gate(self._total(halves[0]), _ONE, self._total(halves[1]))

    def scheduled(self, outputs: Sequence[_Register]) -> tuple[tuple, tuple[int, ...]]:
        """Stages of one width, about as many as the circuit is deep; and the outputs' places."""
        levels = self.levels
        width = -(-len(self.gates) // max([1, *levels.values()]))
        places = {("row", number): number for number in self.rows.values()}
        stages: list[list[tuple[int, ...]]] = []
        for operands, number in sorted(self.gates.items(), key=lambda x: levels["gate", x[1]]):
            gate = tuple(places[x] for x in operands)
            stage = max((max(gate) - len(self.rows)) // width + 1, 0)
            while stage < len(stages) and len(stages[stage]) == width:
                stage += 1
            stages += [[] for _ in range(stage + 1 - len(stages))]
            places["gate", number] = len(self.rows) + stage * width + len(stages[stage])
            stages[stage].append(gate)
        padded = tuple((*stage, *[(0, 0, 1)] * (width - len(stage))) for stage in stages)
        return padded, tuple(places[x] for x in outputs)


class FactoredLayout(AbstractLayout):
    """That of a `Factored` form."""

    def __init__(self, whole: Product, *, is_bounded: bool = True) -> None:
        """If not `is_bounded`, its roots may run off to the right, and no chain is described."""
        leaves = [f for f in factors_in([whole]) if isinstance(f, Leaf) and f.has_kernels]
        circuit = Circuit(shares_kernels=len(leaves) > _MOST_KERNEL_LEAVES)
        factors = sorted(whole.powers, key=lambda factor: factor.digest)
        outputs, powers = list(map(circuit.factor, factors)), [whole.powers[f] for f in factors]
        if not whole.gain.is_constant:  # where it is zero, every s is a root
            outputs, powers = [*outputs, circuit.row((whole.gain,), Delay())], [*powers, 1]
        leading = list(map(_leading_terms, factors)) if is_bounded else []
        differences = {at: Layout(Terms((), x)) for at, x in enumerate(leading) if len(x) > 1}
        stages, places = circuit.scheduled(outputs)
        self._differences = list(differences.values())
        self._wiring = Wiring(stages, places, tuple(powers), tuple(differences))
        length = max(len(coefs) for coefs, _, _ in circuit.rows)
        self.coefs = [[*coefs, *[ex.ZERO] * (length - len(coefs))] for coefs, _, _ in circuit.rows]
        errors = (circuit.rounding.get(row, []) for row in range(len(self.coefs)))
        padded = [[*row, *[ex.ZERO] * (length - len(row))] for row in errors]
        self._rounding = table_of(padded) if circuit.rounding else None
        self.delays = [delay.node() for _, delay, _ in circuit.rows]
        kernels = tuple(kernels for _, _, kernels in circuit.rows)
        self.kernels = kernels if any(kernels) else ()
        self.entries = self.coefs, list(map(snapped, self.delays)), self.kernels
        self.leading_inputs = frozenset().union(*(terms[Key()].inputs for terms in leading))

    def nodes(self, *, as_written: bool) -> Factored:
        delays = array_of(self.delays if as_written else self.entries[1])
        parts = tuple(x.nodes(as_written=True) for x in self._differences)
        rows = QuasiPolynomial(table_of(self.coefs), delays, self.kernels, rounding=self._rounding)
        return Factored(rows, parts, self._wiring)


def _larger(a: Node, b: Node) -> Node:
    """A bound on two moduli, which is affine in the parameters if they are."""
    if a.is_constant and b.is_constant:
        return a if a.data >= b.data else b
    return a if a == b else a + b


def _leading_terms(factor: Factor) -> dict[Key, Node]:
    """What multiplies a factor's highest power of s. One of its terms must have no delay."""
    coefs = expanded(raised(factor), _MOST_CHAIN_TERMS, leading=True).coefs
    if Key(factor.degree) not in coefs:
        raise NotQuasiPolynomial
    return {key._replace(power=0): coef for key, coef in coefs.items()}
