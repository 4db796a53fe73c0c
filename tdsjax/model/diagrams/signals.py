"""Signals as linear expressions in unknowns, and the reduction of the equations between them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.first_order import is_invertible
from tdsjax.model.algebra.indexing import entry
from tdsjax.model.algebra.terms import Key
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring.linear import inverse
from tdsjax.numerics.elementary import EPSILON

# Of |C| |B|. A product C B that is zero in exact coordinates is about this large in computed ones,
# and would make a derivative's loop look neutral or advanced.
_LOST = 64 * EPSILON
_MOST_ROUNDS = 2000
_MOST_CRAMER = 3
_OUTPUT = -1


class Term(NamedTuple):
    """All of a term but its matrix. Scalars stay apart, so that the matrices stay constant."""

    unknown: int
    key: Key
    gain: Node


def _product(a: Node, b: Node) -> Node:
    if not (a.is_constant and b.is_constant):
        return ex.dot(a, b, "ab...,bc...->ac...")
    exact = a.data @ b.data
    return ex.constant(np.where(np.abs(exact) <= _LOST * (abs(a.data) @ abs(b.data)), 0, exact))


def _identity(size: int) -> Node:
    return ex.constant(np.eye(size))


@dataclass(frozen=True)
class Signal:
    """The sum of gain s^k exp(-s h) matrix unknown, with `size` channels."""

    size: int
    terms: dict[Term, Node]

    @staticmethod
    def of(size: int, terms: Iterable[tuple[Term, Node]]) -> "Signal":
        total: dict[Term, Node] = {}
        for term, matrix in terms:
            if matrix.shape == (1, 1) and not matrix.is_constant:
                term, matrix = term._replace(gain=term.gain * entry(matrix, 0)), _identity(1)
            if term.gain.is_constant:
                term, matrix = term._replace(gain=ex.ONE), term.gain * matrix
            total[term] = total[term] + matrix if term in total else matrix
        return Signal(size, {term: x for term, x in total.items() if not x.is_zero})

    @staticmethod
    def stack(channels: Sequence["Signal"]) -> "Signal":
        placed = (x.placed([at], len(channels)) for at, x in enumerate(channels))
        return Signal.of(len(channels), (term for x in placed for term in x.terms.items()))

    def __add__(self, other: "Signal") -> "Signal":
        return Signal.of(self.size, [*self.terms.items(), *other.terms.items()])

    def __sub__(self, other: "Signal") -> "Signal":
        return self + other.times(-ex.ONE)

    def times(self, value: tm.Value) -> "Signal":
        """A scalar or a matrix on the left."""
        if value.shape == (1, 1):
            value = tm.entry_of(value, 0)
        terms = []
        for key, coef in tm.coefs_of(value).items():
            for (unknown, own, gain), matrix in self.terms.items():
                if coef.shape:
                    terms.append((Term(unknown, own.times(key), gain), _product(coef, matrix)))
                else:
                    terms.append((Term(unknown, own.times(key), gain * coef), matrix))
        return Signal.of(value.shape[0] if value.shape else self.size, terms)

    def picked(self, channels: Sequence[int]) -> "Signal":
        return self.times(ex.constant(np.eye(self.size)[list(channels)]))

    def placed(self, channels: Sequence[int], size: int) -> "Signal":
        return self.times(ex.constant(np.eye(size)[:, list(channels)]))

    def channels(self) -> list["Signal"]:
        return [self.picked([at]) for at in range(self.size)]

    def with_substitute(self, unknown: int, value: "Signal", power: int = 0) -> "Signal":
        """Put `value` in the place of s^power times an unknown, once in each term."""
        terms = []
        for term, matrix in self.terms.items():
            if term.unknown != unknown or term.key.power < power:
                terms.append((term, matrix))
                continue
            key = term.key._replace(power=term.key.power - power)
            terms += [
                (Term(other.unknown, key.times(other.key), term.gain * other.gain), product)
                for other, inner in value.terms.items()
                if not (product := _product(matrix, inner)).is_zero
            ]
        return Signal.of(self.size, terms)

    def only(self, terms: Iterable[Term]) -> "Signal":
        return Signal(self.size, {term: self.terms[term] for term in terms})


class Network:
    """Vectors of unknowns, each but the input with one equation: a signal that is zero."""

    def __init__(self) -> None:
        self._sizes: list[int] = []
        self._rates: dict[int, Signal] = {}  # s x, for each state
        self._equations: dict[int, Signal] = {}  # those of the other unknowns, inner loops first

    def unknown(self, size: int) -> int:
        self._sizes.append(size)
        return len(self._sizes) - 1

    def signal(self, unknown: int) -> Signal:
        size = self._sizes[unknown]
        return Signal(size, {Term(unknown, Key(), ex.ONE): _identity(size)})

    def require(self, unknown: int, equation: Signal) -> None:
        rate = self.signal(unknown).times(tm.S) - equation
        if any(term.unknown == unknown and term.key.power for term in rate.terms):
            self._equations[unknown] = equation
        else:
            self._rates[unknown] = rate

    def solved(self, given: int, output: Signal) -> list[tm.Value]:
        """M, B, C and D from the input to an output."""
        pending = list(self._equations)
        self._equations[_OUTPUT] = output
        for unknown in pending:
            self._absorb_derivatives()
            self._eliminate(unknown)
        self._absorb_derivatives()
        output = self._equations.pop(_OUTPUT)
        rates = {x: self.signal(x).times(tm.S) - rate for x, rate in self._rates.items()}
        own = sorted(rows := rates | self._equations)
        equations = [rows[unknown] for unknown in own]
        M, B, C, D = (self._matrix(x, y) for x in (equations, [output]) for y in (own, [given]))
        return [M, tm.negative(B), C, D]

    def _substitute(self, unknown: int, value: Signal, power: int = 0) -> None:
        for table in (self._rates, self._equations):
            for name, signal in table.items():
                if any(x.unknown == unknown and x.key.power >= power for x in signal.terms):
                    table[name] = signal.with_substitute(unknown, value, power)

    def _absorb_derivatives(self) -> None:
        """Until no signal holds the derivative of a state, and no rate holds any derivative."""
        for _ in range(_MOST_ROUNDS):
            signals = (*self._rates.values(), *self._equations.values())
            derived = {term.unknown for x in signals for term in x.terms if term.key.power}
            if states := derived & self._rates.keys():
                self._substitute(max(states), self._rates[max(states)], 1)
                continue
            for state, rate in self._rates.items():
                if terms := [term for term in rate.terms if term.key.power]:
                    # With s x = rate + s v, the new state x - v has the rate alone.
                    lower = (x._replace(key=x.key._replace(power=x.key.power - 1)) for x in terms)
                    shift = Signal(
                        rate.size, dict(zip(lower, map(rate.terms.__getitem__, terms), strict=True))
                    )
                    self._rates[state] = rate.only(x for x in rate.terms if not x.key.power)
                    self._substitute(state, self.signal(state) + shift)
                    break
            else:
                return
        raise NotQuasiPolynomial

    def _eliminate(self, unknown: int) -> None:
        """Solve an equation for its unknown, if that has a plain coefficient in it."""
        equation = self._equations[unknown]
        own = equation.only(term for term in equation.terms if term.unknown == unknown)
        pivot = self._matrix([own], [unknown])
        if isinstance(pivot, Node) and is_invertible(pivot):
            rest = equation.only(term for term in equation.terms if term.unknown != unknown)
            del self._equations[unknown]
            self._substitute(unknown, rest.times(-_inverse(pivot)))

    def _matrix(self, signals: Sequence[Signal], unknowns: Sequence[int]) -> tm.Value:
        """A row of blocks for each signal, and a column for each unknown."""
        rows = np.cumsum([0, *(signal.size for signal in signals)])
        ends = np.cumsum([0, *(self._sizes[unknown] for unknown in unknowns)])
        shape, starts = (int(rows[-1]), int(ends[-1])), dict(zip(unknowns, ends, strict=False))
        groups: dict[tuple[Key, Node], list[tuple[int, int, Node]]] = {}
        for row, signal in zip(rows, signals, strict=False):
            for (unknown, key, gain), matrix in signal.terms.items():
                if unknown in starts:
                    groups.setdefault((key, gain), []).append((row, starts[unknown], matrix))
        terms = []
        for (key, gain), blocks in groups.items():
            nodes = [ex.ZERO, *(block[2] for block in blocks)]
            index = np.zeros(shape, int)
            places = ex.positions([node.shape for node in nodes])[1:]
            for (row, column, _), place in zip(blocks, places, strict=True):
                index[row : row + place.shape[0], column : column + place.shape[1]] = place
            terms.append((key, gain * ex.gather(nodes, index)))
        return tm.collect(shape, terms)


def _inverse(matrix: Node) -> Node:
    if matrix.is_constant:
        return ex.constant(np.linalg.inv(matrix.data))
    if matrix.shape[0] <= _MOST_CRAMER:  # which, unlike a call, can be bounded over a cell
        result = ar.lowered(inverse(matrix))
        assert isinstance(result, Node)
        return result
    result_type = jax.ShapeDtypeStruct(matrix.shape, matrix.dtype)
    return ex.call(jax.jit(lambda x: [jnp.linalg.inv(x)]), [matrix], [result_type])[0]
