"""Sums of terms C s^k exp(-s h) times kernels, where C is an array expression."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.delays import Delay, delay_of
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial, Shape
from tdsjax.model.algebra.indexing import distinct_entries, entry

MAX_PRODUCTS = 20_000


class Key(NamedTuple):
    """All of a term but its coefficient. The kernels are `Window` and `Lag` with nodes inside."""

    power: int = 0
    delay: Delay = Delay()
    kernels: tuple[Any, ...] = ()

    def times(self, other: "Key") -> "Key":
        kernels = sorted(self.kernels + other.kernels, key=_kernel_rank)
        return Key(self.power + other.power, self.delay + other.delay, tuple(kernels))


def _kernel_rank(kernel: Any) -> tuple[str, list[bytes]]:
    return type(kernel).__name__, [node.digest for node in jax.tree.leaves(kernel)]


@dataclass(frozen=True)
class Terms:
    """An array that depends on s. Every coefficient has the full shape, and none is zero."""

    shape: Shape
    coefs: dict[Key, Node]
    rounding: dict[Key, Node] | None = None
    """Of a finished scalar that was multiplied out: a bound on the error of each coefficient."""

    @property
    def is_real(self) -> bool:
        return all(coef.is_real for coef in self.coefs.values())

    def nodes(self) -> list[Node]:
        """Every expression that it holds."""
        delays = [key.delay.node() for key in self.coefs]
        kernels = jax.tree.leaves([key.kernels for key in self.coefs])
        return [*self.coefs.values(), *delays, *kernels]


Value = Node | Terms

S = Terms((), {Key(power=1): ex.ONE})


def coefs_of(value: Value) -> dict[Key, Node]:
    if isinstance(value, Terms):
        return value.coefs
    return {} if value.is_zero else {Key(): value}


def collect(shape: Shape, terms: Iterable[tuple[Key, Node]]) -> Value:
    """Add up terms. The result is a plain expression if s drops out."""
    coefs: dict[Key, Node] = {}
    for key, coef in terms:
        coefs[key] = coefs[key] + coef if key in coefs else coef
    coefs = {key: ex.broadcast(coef, shape) for key, coef in coefs.items() if not coef.is_zero}
    if coefs.keys() <= {Key()}:
        return coefs.get(Key()) or ex.zeros(shape)
    return Terms(shape, coefs)


def linear(function: Callable[..., Node], *values: Value) -> Value:
    """Apply a function that is linear in all its arguments together."""
    if all(isinstance(value, Node) for value in values):
        return function(*values)
    tables = [(coefs_of(value), ex.zeros(value.shape)) for value in values]
    keys = dict.fromkeys(key for table, _ in tables for key in table)
    terms = [(key, function(*(table.get(key, zero) for table, zero in tables))) for key in keys]
    return collect(terms[0][1].shape, terms)


def bilinear(function: Callable[[Node, Node], Node], a: Value, b: Value) -> Value:
    """Apply a function that is linear in each of its two arguments."""
    if isinstance(a, Node) and isinstance(b, Node):
        return function(a, b)
    left, right = (coefs_of(x) or {Key(): ex.zeros(x.shape)} for x in (a, b))
    if len(left) * len(right) > MAX_PRODUCTS:
        raise NotQuasiPolynomial
    terms = [(p.times(q), function(x, y)) for p, x in left.items() for q, y in right.items()]
    return collect(terms[0][1].shape, terms)


def add(a: Value, b: Value) -> Value:
    if isinstance(a, Node) and isinstance(b, Node):
        return a + b
    return collect(
        np.broadcast_shapes(a.shape, b.shape), [*coefs_of(a).items(), *coefs_of(b).items()]
    )


def multiply(a: Value, b: Value) -> Value:
    return bilinear(ex.multiply, a, b)


def negative(value: Value) -> Value:
    return linear(Node.__neg__, value)


def gather(values: Sequence[Value], index: Any) -> Value:
    return linear(lambda *nodes: ex.gather(nodes, index), *values)


def broadcast(value: Value, shape: Shape) -> Value:
    return linear(lambda node: ex.broadcast(node, shape), value)


def entry_of(value: Value, position: int) -> Value:
    return linear(lambda node: entry(node, position), value)


def divide(a: Value, b: Value) -> Value:
    """Divide by an expression, or by an array with one plain exponential in each entry."""
    if isinstance(b, Node):
        return linear(lambda node: node / b, a)
    covered = sum(coef.support.astype(int) for coef in b.coefs.values())
    if np.any(covered != 1) or any(key.power or key.kernels for key in b.coefs):
        raise NotQuasiPolynomial
    inverse = [(Key(delay=-key.delay), _mask(coef.support)) for key, coef in b.coefs.items()]
    return divide(multiply(a, collect(b.shape, inverse)), reduce(ex.add, b.coefs.values()))


def _mask(mask: np.ndarray) -> Node:
    return ex.constant(mask.astype(float))


def power(base: Value, exponent: int) -> Value:
    if exponent < 0:
        return divide(ex.ONE, power(base, -exponent))
    if exponent <= 1:
        return base if exponent else ex.broadcast(ex.ONE, base.shape)
    half = power(base, exponent // 2)
    square = multiply(half, half)
    return multiply(square, base) if exponent % 2 else square


def affine_parts(value: Value) -> tuple[Node, Node]:
    """The slope and the offset of slope * s + offset."""
    coefs, zero = coefs_of(value), ex.zeros(value.shape)
    if not coefs.keys() <= {Key(), Key(power=1)}:
        raise NotQuasiPolynomial
    return coefs.get(Key(power=1), zero), coefs.get(Key(), zero)


def exp(value: Value) -> Value:
    slope, offset = affine_parts(value)
    factor, terms = ex.elementwise("exp", offset), []
    for rate, mask in distinct_entries(slope).items():
        if not rate.is_real:
            raise NotQuasiPolynomial
        terms.append((Key(delay=-delay_of(rate)), _mask(mask) * factor))
    return collect(value.shape, terms)


def digest_of(value: Terms) -> bytes:
    """Bytes that tell sums apart, and are the same in every process if JAX evaluates no part."""
    layout = [(k.power, [n for _, n in k.delay.parts], len(k.kernels)) for k in value.coefs]
    atoms = [atom for key in value.coefs for atom, _ in key.delay.parts]
    return repr(layout).encode() + b"".join(node.digest for node in value.nodes() + atoms)
