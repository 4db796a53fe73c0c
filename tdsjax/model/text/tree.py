"""The tree of a formula. Its builders fold arithmetic on numbers and hold the degree limit."""

import cmath
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from tdsjax.model.text.place import Place

MAX_DEGREE = 100

ELEMENTARY = ("exp", "sqrt", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
"""Functions of one argument, named alike in `cmath` and `jax.numpy`."""

_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
}


class Degree(NamedTuple):
    """Bounds on the power of s, and of functions of s such as delays, once multiplied out."""

    variable: float = 0
    functions: float = 0


@dataclass(frozen=True)
class Number:
    value: complex
    degree: Degree = Degree()


@dataclass(frozen=True)
class Variable:
    degree: Degree = Degree(variable=1)


@dataclass(frozen=True)
class Parameter:
    name: str
    degree: Degree = Degree()


@dataclass(frozen=True)
class Chain:
    """A sum or a product, kept flat so that its length costs no recursion."""

    first: "Node"
    rest: tuple[tuple[Callable[[Any, Any], Any], "Node"], ...]
    degree: Degree


@dataclass(frozen=True)
class Power:
    base: "Node"
    exponent: "Node"
    degree: Degree


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]
    degree: Degree


Node = Number | Variable | Parameter | Chain | Power | Call


class Link(NamedTuple):
    """An operand of a sum or product, with the operator before it."""

    symbol: str
    operand: Node
    place: Place


def has_variable(node: Node) -> bool:
    return any(node.degree)


def total(links: Sequence[Link]) -> Node:
    degrees = zip(*(link.operand.degree for link in links), strict=True)
    return _chain(links, "+", 0.0, Degree(*map(max, degrees)))


def product(links: Sequence[Link]) -> Node:
    degree = Degree()
    for link in links:
        degree = _limited(Degree(*map(operator.add, degree, link.operand.degree)), link.place)
    return _chain(links, "*", 1.0, degree)


def negative(node: Node, place: Place) -> Node:
    return product([Link("*", Number(-1.0), place), Link("*", node, place)])


def power(base: Node, exponent: Node, place: Place) -> Node:
    if isinstance(base, Number):
        if base.value == math.e:
            return call("exp", [exponent], place)
        if isinstance(exponent, Number):
            return _fold(place, operator.pow, base.value, exponent.value)
        # As an exponential, 2^(-s) is recognised as a delay.
        factors = [call("log", [base], place), exponent]
        return call("exp", [product([Link("*", factor, place) for factor in factors])], place)
    is_whole = isinstance(exponent, Number) and exponent.value == round(exponent.value.real)
    if isinstance(base, Call) and base.function == "exp" and has_variable(base) and not is_whole:
        # On paper (e^-s)^tau is a delay; its principal value would have branch cuts.
        links = [Link("*", factor, place) for factor in (*base.arguments, exponent)]
        return call("exp", [product(links)], place)
    if not isinstance(exponent, Number):
        return Power(base, exponent, _degree_of_function([base, exponent]))
    size = math.hypot(exponent.value.real, exponent.value.imag)
    if size > MAX_DEGREE:
        raise place.error(f"This power is above the limit of {MAX_DEGREE}. Use a lower one.")
    degree = Degree(*(part * size for part in base.degree))
    return Power(base, exponent, _limited(degree, place))


def call(function: str, arguments: Sequence[Node], place: Place) -> Node:
    if function in ELEMENTARY and isinstance(arguments[0], Number):
        return _fold(place, getattr(cmath, function), arguments[0].value)
    return Call(function, tuple(arguments), _degree_of_function(arguments))


def _degree_of_function(arguments: Sequence[Node]) -> Degree:
    return Degree(functions=int(any(map(has_variable, arguments))))


def _limited(degree: Degree, place: Place) -> Degree:
    if max(degree) > MAX_DEGREE:
        raise place.error(
            f"The degree reaches {max(degree):g} here, above the limit of {MAX_DEGREE}. "
            "Give a model of this size as state-space matrices."
        )
    return degree


def _chain(links: Sequence[Link], symbol: str, identity: float, degree: Degree) -> Node:
    constant, rest = Number(identity), []
    for link in links:
        if isinstance(link.operand, Number):
            operation = _ARITHMETIC[link.symbol]
            constant = _fold(link.place, operation, constant.value, link.operand.value)
        else:
            rest.append((_ARITHMETIC[link.symbol], link.operand))
    first: Node = constant
    if constant.value == identity and rest and rest[0][0] is _ARITHMETIC[symbol]:
        first = rest.pop(0)[1]
    return Chain(first, tuple(rest), degree) if rest else first


def _fold(place: Place, operation: Callable[..., complex], *values: complex) -> Number:
    try:
        value = operation(*values)
    except ZeroDivisionError:
        raise place.error("This divides by zero. Check the numbers here.") from None
    except ValueError:
        raise place.error("This has no finite value. Check the numbers here.") from None
    except OverflowError:
        value = math.inf
    if not cmath.isfinite(value):
        raise place.error("This overflows the range of float64. Rescale the model.")
    return Number(value if value.imag else value.real)
