"""Arithmetic on arrays that depend on s, which keeps products and quotients unexpanded.

An array stays a sum of `Terms` for as long as that multiplies nothing out. It also does where it
is too large to be followed entry by entry.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial, Shape
from tdsjax.model.algebra.terms import Terms
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.factoring.factors import Factor, Product, product_of, total

_MOST_ENTRIES = 1024
_MOST_PRODUCTS = 8192

Summands = tuple[Product, ...]
"""A sum that is still open, so that a long one can be brought to one denominator in pairs."""


@dataclass(frozen=True)
class Fractions:
    """An array with a sum of products in each entry, in row-major order."""

    shape: Shape
    entries: tuple[Summands, ...]
    divisors: frozenset[Factor] = frozenset()
    """Each factor that was divided by on the way, even if it has left the denominator since."""

    @property
    def is_real(self) -> bool:
        return all(product.is_real for summands in self.entries for product in summands)

    def products(self) -> list[Product]:
        """Each entry as one product."""
        summed = {id(summands): summands for summands in self.entries}
        products = {key: total(summands) for key, summands in summed.items()}
        return [products[id(summands)] for summands in self.entries]


Value = Node | Terms | Fractions


def lifted(value: Value) -> Fractions:
    if isinstance(value, Fractions):
        return value
    _check_size(value.shape)
    products = [product_of(tm.entry_of(value, at)) for at in range(math.prod(value.shape))]
    return Fractions(value.shape, tuple(() if x.is_zero else (x,) for x in products))


def lowered(value: Value) -> tm.Value:
    """The value multiplied out, if it has no denominator."""
    if not isinstance(value, Fractions):
        return value
    entries = [tm.collect((), expanded(x).coefs.items()) for x in value.products()]
    return tm.gather(entries, ex.positions([value.shape])[0]) if value.shape else entries[0]


def _check_size(shape: Shape, most: int = _MOST_ENTRIES) -> None:
    if not 0 < math.prod(shape) <= most:
        raise NotQuasiPolynomial


def made_from(values: Sequence[Fractions], shape: Shape, entries: Sequence[Summands]) -> Fractions:
    """A result, which inherits the divisors of its operands."""
    below = (factor for summands in entries for x in summands for factor in x.denominator.powers)
    return Fractions(shape, tuple(entries), frozenset(below).union(*(x.divisors for x in values)))


def _either(
    in_terms: Callable[..., tm.Value],
    in_fractions: Callable[..., Fractions],
    values: Sequence[Value],
    would_expand: bool = False,
) -> Value:
    if would_expand or any(isinstance(value, Fractions) for value in values):
        try:
            return in_fractions(*map(lifted, values))
        except NotQuasiPolynomial:
            pass
    return in_terms(*map(lowered, values))


def _is_sum(value: Value) -> bool:
    """Whether some entry has several terms."""
    return isinstance(value, Terms) and np.max(sum(1 * x.support for x in value.coefs.values())) > 1


def _paired(a: Fractions, b: Fractions) -> tuple[Shape, list[tuple[int, int]]]:
    shape = np.broadcast_shapes(a.shape, b.shape)
    _check_size(shape)
    places = [np.broadcast_to(ex.positions([x.shape])[0], shape).ravel() for x in (a, b)]
    return shape, list(zip(*places, strict=True))


def add(a: Value, b: Value) -> Value:
    def in_fractions(a: Fractions, b: Fractions) -> Fractions:
        shape, pairs = _paired(a, b)
        entries = tuple(a.entries[i] + b.entries[j] for i, j in pairs)
        return Fractions(shape, entries, a.divisors | b.divisors)

    return _either(tm.add, in_fractions, (a, b))


def _times(a: Fractions, b: Fractions) -> Fractions:
    (shape, pairs), left, right = _paired(a, b), a.products(), b.products()
    return made_from((a, b), shape, [(left[i] * right[j],) for i, j in pairs])


def multiply(a: Value, b: Value) -> Value:
    return _either(tm.multiply, _times, (a, b), _is_sum(a) and _is_sum(b))


def negative(value: Value) -> Value:
    return multiply(value, -ex.ONE) if isinstance(value, Fractions) else tm.negative(value)


def power(base: Value, exponent: int) -> Value:
    def in_fractions(base: Fractions) -> Fractions:
        return made_from((base,), base.shape, [(x**exponent,) for x in base.products()])

    is_kept = exponent not in (0, 1) and (_is_sum(base) or (exponent < 0 and _has_zeros(base)))
    return _either(lambda x: tm.power(x, exponent), in_fractions, (base,), is_kept)


def _has_zeros(value: Value) -> bool:
    keys = value.coefs if isinstance(value, Terms) else ()
    return _is_sum(value) or any(key.power or key.kernels for key in keys)


def divide(a: Value, b: Value) -> Value:
    def in_fractions(a: Fractions, b: Fractions) -> Fractions:
        return _times(a, lifted(power(b, -1)))

    return _either(tm.divide, in_fractions, (a, b), _has_zeros(b))


def gather(values: Sequence[Value], index: Any) -> Value:
    """The entries at `index` of the arguments, flattened and laid end to end."""

    def in_fractions(*values: Fractions) -> Fractions:
        _check_size(np.shape(index))
        pool = [summands for value in values for summands in value.entries]
        divisors = frozenset().union(*(value.divisors for value in values))
        return Fractions(np.shape(index), tuple(pool[at] for at in np.ravel(index)), divisors)

    return _either(lambda *values: tm.gather(values, index), in_fractions, values)


def broadcast(value: Value, shape: Shape) -> Value:
    if not isinstance(value, Fractions):
        return tm.broadcast(value, shape)
    return gather([value], np.broadcast_to(ex.positions([value.shape])[0], shape))


def entry_of(value: Value, position: int) -> Value:
    if isinstance(value, Fractions):
        return gather([value], position)
    return tm.entry_of(value, position)


def summed(value: Value, axes: tuple[int, ...]) -> Value:
    if not isinstance(value, Fractions):
        return tm.linear(lambda node: ex.total(node, axes), value)
    places = np.moveaxis(ex.positions([value.shape])[0], axes, range(-len(axes), 0))
    shape = places.shape[: places.ndim - len(axes)]
    rows = places.reshape(math.prod(shape), -1)
    entries = tuple(tuple(x for at in row for x in value.entries[at]) for row in rows)
    return Fractions(shape, entries, value.divisors)


def dot(a: Value, b: Value, subscripts: str) -> Value:
    """An `einsum` whose three lists of subscripts each end in an ellipsis."""

    def in_fractions(a: Fractions, b: Fractions) -> Fractions:
        *operands, result = subscripts.replace("...", "").replace("->", ",").split(",")
        lengths = dict(zip("".join(operands), a.shape + b.shape, strict=True))
        letters = result + "".join(letter for letter in lengths if letter not in result)
        full, shape = (tuple(lengths[letter] for letter in x) for x in (letters, result))
        _check_size(shape)
        _check_size(full, _MOST_PRODUCTS)
        index = dict(zip(letters, np.indices(full).reshape(len(full), -1), strict=True))
        first, second = (
            np.broadcast_to(ex.positions([x.shape])[0][tuple(map(index.get, own))], math.prod(full))
            for x, own in zip((a, b), operands, strict=True)
        )
        left, right = a.products(), b.products()
        rows = np.stack([first, second], axis=1).reshape(math.prod(shape), -1, 2)
        return made_from((a, b), shape, [tuple(left[i] * right[j] for i, j in x) for x in rows])

    def in_terms(a: tm.Value, b: tm.Value) -> tm.Value:
        return tm.bilinear(lambda x, y: ex.dot(x, y, subscripts), a, b)

    return _either(in_terms, in_fractions, (a, b), _is_sum(a) and _is_sum(b))


def tanh(z: tm.Value) -> Value:
    decay = tm.exp(tm.multiply(z, ex.constant(-2.0)))
    return divide(tm.add(ex.ONE, tm.negative(decay)), tm.add(ex.ONE, decay))
