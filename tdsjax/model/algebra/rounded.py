"""Matrices of terms under constant changes of coordinates, with a bound on what that rounds.

Each coefficient is held as constant arrays times scalar gains, so the work is done by NumPy and
what cancels is seen to cancel. One with too many gains stays an expression.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdsjax.bounds.coefficients import matrix_product_error, matrix_sum_error
from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, Shape
from tdsjax.model.algebra.gains import TooManyGains, split_by_gains
from tdsjax.model.algebra.program import probe
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.numerics.elementary import EPSILON

_MOST_GAINS = 64
_SHARP_PIVOT = 1e-6  # the share of its determinant that rounding may be
_DECADES = (0.3, 0.3, 0.5, 0.5, 1, 1)


class Label(NamedTuple):
    key: Key = Key()
    gain: Node = ex.ONE
    is_expression: bool = False

    def times(self, other: "Label") -> "Label":
        is_expression = self.is_expression or other.is_expression
        return Label(self.key.times(other.key), self.gain * other.gain, is_expression)


CONSTANT = Label()


class Part(NamedTuple):
    """Two arrays, or two nodes: a matrix, and a bound on the error of each entry."""

    value: Any
    error: Any

    @property
    def support(self) -> np.ndarray:
        return self.value.support if isinstance(self.value, Node) else self.value != 0

    def nodes(self) -> "Part":
        return self if isinstance(self.value, Node) else Part(*map(ex.constant, self))


@dataclass(frozen=True)
class Rounded:
    """The sum over its parts of gain * value * the factor that the key stands for."""

    shape: Shape
    parts: dict[Label, Part]

    @staticmethod
    def of(matrix: tm.Value) -> "Rounded":
        parts, zero = [], np.zeros(matrix.shape)
        for key, coef in tm.coefs_of(matrix).items():
            try:
                split = split_by_gains(coef, coef.inputs, _MOST_GAINS)
                parts += [(Label(key, gain), Part(x.data, zero)) for gain, x in split.items()]
            except TooManyGains:
                parts.append((Label(key, ex.ONE, True), Part(coef, ex.constant(zero))))
        for key, error in (getattr(matrix, "rounding", None) or {}).items():
            try:
                split = split_by_gains(error, error.inputs, _MOST_GAINS)
                parts += [(Label(key, gain), Part(zero, abs(x.data))) for gain, x in split.items()]
            except TooManyGains:
                parts.append((Label(key, ex.ONE, True), Part(ex.constant(zero), error)))
        return Rounded.total(matrix.shape, parts)

    @staticmethod
    def constant(value: np.ndarray, power: int = 0) -> "Rounded":
        return Rounded(value.shape, {Label(Key(power)): _exact(value)})

    @staticmethod
    def total(shape: Shape, parts: Iterable[tuple[Label, Part]]) -> "Rounded":
        """Add parts up. A number that is within its error of zero becomes zero."""
        sums: dict[Label, Part] = {}
        for label, part in parts:
            sums[label] = _sum(sums[label], part) if label in sums else part
        sums = {label: _cleaned(part) for label, part in sums.items()}
        kept = {x: part for x, part in sums.items() if x == CONSTANT or part.support.any()}
        return Rounded(shape, kept)

    def __add__(self, other: "Rounded") -> "Rounded":
        return Rounded.total(self.shape, [*self.parts.items(), *other.parts.items()])

    def __matmul__(self, other: "Rounded") -> "Rounded":
        return Rounded.total((self.shape[0], other.shape[1]), _products(self.parts, other.parts))

    def eliminated(self, rows: np.ndarray, columns: np.ndarray) -> "Rounded | None":
        """The Schur complement of a pivot that holds only numbers; None if it is nearly singular.

        Lemma 8.15: the multipliers are taken as exact, and what they fail to clear is an error.
        """
        pivot = Part(*(x[rows][:, columns] for x in self.numbers))
        try:
            inverse = np.linalg.inv(pivot.value)
        except np.linalg.LinAlgError:
            return None
        doubts = abs(inverse) @ (pivot.error + EPSILON * abs(pivot.value))
        if not np.trace(doubts) < _SHARP_PIVOT:
            return None
        below, beside = (np.setdiff1d(np.arange(self.shape[0]), x) for x in (rows, columns))
        column, row, minus = self[below, columns], self[rows, beside], _exact(-inverse)
        multipliers = {x: _exact(_product(part, minus).value) for x, part in column.parts.items()}
        solved = {x: _exact(_product(minus, part).value) for x, part in row.parts.items()}
        left = {x: _sum(part, _product(multipliers[x], pivot)) for x, part in column.parts.items()}
        errors = _products({x: _as_error(part) for x, part in left.items()}, solved)
        parts = [*self[below, beside].parts.items(), *_products(multipliers, row.parts), *errors]
        return Rounded.total((len(below), len(beside)), parts)

    def __getitem__(self, index: tuple[Any, Any]) -> "Rounded":
        """Those rows and columns."""
        return self.moved(ex.positions([self.shape])[0][index[0]][:, index[1]])

    def transposed(self) -> "Rounded":
        return self.moved(ex.positions([self.shape])[0].T)

    def moved(self, places: np.ndarray) -> "Rounded":
        """The entries at these flat places, with zero where a place is -1."""
        places = np.where(places < 0, np.prod(self.shape), places)

        def taken(x: Any) -> Any:
            return (
                ex.gather([x, ex.ZERO], places) if isinstance(x, Node) else np.append(x, 0)[places]
            )

        parts = ((label, Part(*map(taken, part))) for label, part in self.parts.items())
        return Rounded.total(places.shape, parts)

    def only(self, is_kept: Callable[[Label], bool]) -> "Rounded":
        return Rounded(self.shape, {x: part for x, part in self.parts.items() if is_kept(x)})

    def with_keys(self, changed: Callable[[Key], Key]) -> "Rounded":
        parts = ((x._replace(key=changed(x.key)), part) for x, part in self.parts.items())
        return Rounded.total(self.shape, parts)

    def without(self, is_chosen: Callable[[Label], bool], entries: np.ndarray) -> "Rounded":
        """With exact zeros at those entries of the chosen parts."""
        places = np.where(entries, -1, ex.positions([self.shape])[0])
        return self.only(is_chosen).moved(places) + self.only(lambda x: not is_chosen(x))

    @property
    def numbers(self) -> Part:
        """The part that depends on neither s nor a parameter."""
        return self.parts.get(CONSTANT) or _exact(np.zeros(self.shape))

    @property
    def support(self) -> np.ndarray:
        return np.any([np.zeros(self.shape, bool), *(x.support for x in self.parts.values())], 0)

    def samples(self) -> Part:
        """The coefficient of each key at some trial parameters, stacked along a first axis."""
        sums: dict[Key, np.ndarray] = {}
        for label, part in self.parts.items():
            if label.is_expression:
                pair = np.moveaxis(np.stack(probe(part, _DECADES)), -1, 1)
            else:
                pair = np.stack(part)[:, None]
            if label.gain != ex.ONE:
                (gain,) = probe([label.gain], _DECADES)
                pair = pair * np.stack([gain, abs(gain)])[..., None, None]
            if label.key in sums:
                pair = np.stack(_sum(*(Part(*x) for x in (sums[label.key], pair))))
            sums[label.key] = pair
        values, errors = np.concatenate([np.zeros((2, 0, *self.shape)), *sums.values()], axis=1)
        is_valid = np.isfinite(values).all(axis=(1, 2))
        return Part(values[is_valid], errors[is_valid].real)

    def terms(self) -> tm.Value:
        """A plain expression if s has dropped out."""
        parts = [(label, part.nodes()) for label, part in self.parts.items()]
        value = tm.collect(self.shape, ((x.key, x.gain * part.value) for x, part in parts))
        errors = ((x.key, ex.modulus(x.gain) * part.error) for x, part in parts)
        rounding = tm.coefs_of(tm.collect(self.shape, errors))
        return (
            Terms(self.shape, value.coefs, rounding or None) if isinstance(value, Terms) else value
        )


def _exact(value: Any) -> Part:
    return Part(value, ex.zeros(value.shape) if isinstance(value, Node) else np.zeros(value.shape))


def _as_error(part: Part) -> Part:
    """Zero, to within that part. Twice it leaves room for the terms of higher order."""
    size = (ex.modulus if isinstance(part.value, Node) else abs)(part.value) + part.error
    return Part(_exact(size).error, size + size)


def _products(first: dict[Label, Part], second: dict[Label, Part]) -> list[tuple[Label, Part]]:
    return [(p.times(q), _product(x, y)) for p, x in first.items() for q, y in second.items()]


def _sum(a: Part, b: Part) -> Part:
    if isinstance(a.value, Node):
        overlap = ex.constant(matrix_sum_error(a.support, b.support))
        sizes = ex.modulus(a.value) + ex.modulus(b.value)
        return Part(a.value + b.value, a.error + b.error + overlap * sizes)
    rounding = matrix_sum_error(a.support, b.support) * (abs(a.value) + abs(b.value))
    return Part(a.value + b.value, a.error + b.error + rounding)


def _product(a: Part, b: Part) -> Part:
    if not isinstance(a.value, Node) and not isinstance(b.value, Node):
        sizes = Part(abs(a.value), a.error), Part(abs(b.value), b.error)
        return Part(a.value @ b.value, matrix_product_error(np.matmul, np.asarray, *sizes))

    def dot(x: Node, y: Node) -> Node:
        return ex.dot(x, y, "ab...,bc...->ac...")

    a, b = a.nodes(), b.nodes()
    sizes = Part(ex.modulus(a.value), a.error), Part(ex.modulus(b.value), b.error)
    return Part(dot(a.value, b.value), matrix_product_error(dot, ex.constant, *sizes))


def _cleaned(part: Part) -> Part:
    if isinstance(part.value, Node):
        return part
    sizes = abs(part.value)
    is_noise = (sizes <= part.error) & (part.error < np.inf)
    return Part(np.where(is_noise, 0, part.value), part.error + np.where(is_noise, sizes, 0))
