"""Interval arithmetic on expressions, without directed rounding.

A value is a centre and a radius: an interval if it is real, a disc if it is complex.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from tdsjax.model.algebra.derivative import COMPARISONS, STEPS
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.operations import apply
from tdsjax.model.algebra.program import Program, in_order
from tdsjax.numerics.elementary import EPSILON

Pair = tuple[Any, Any]

_LINEAR = {"gather", "sum", "add"}
_KEEPS_RADIUS = {"cast", "freeze", "real", "imag", "conj", "modulus"}
_ON_DISCS = {"input", "multiply", "dot", "divide", "integer_power", "exp", "where"}
_ON_DISCS |= _LINEAR | _KEEPS_RADIUS
# Monotone in each argument, on each side of zero.
_BY_CORNERS = {"exp", "expm1", "log", "log1p", "sqrt", "cbrt", "sinh", "cosh", "tanh", "abs"}
_BY_CORNERS |= {"arcsin", "arccos", "arctan", "maximum", "minimum", "power", "tan", *STEPS}
_TURNS_AT_ZERO = {"cosh", "abs", "power", "integer_power"}


def can_bound(output: Node, varied: frozenset[int]) -> bool:
    """Whether there is a rule for every step that depends on the varied inputs."""
    nodes = in_order([output], leaves={"decided"})
    return all(node.op == "decided" or _has_rule(node) for node in nodes if node.inputs & varied)


def _has_rule(node: Node) -> bool:
    if node.op == "cast" and node.dtype.kind in "biu":
        return False
    is_real = all(arg.is_real for arg in node.args)
    return node.op in _ON_DISCS or (is_real and node.op in {*_BY_CORNERS, "sin", "cos"})


def bound(xp: Any, output: Node, inputs: Sequence[Any], radii: Mapping[int, Any]) -> Pair:
    """The centre and radius of the output, where the inputs in `radii` vary by that much."""
    known: dict[Node, Pair] = {}
    for node in in_order([output], leaves={"decided"}):
        if node.op == "decided":
            known[node] = xp.asarray(Program([node])(inputs)[0]), xp.zeros(())
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "input":
            centre = xp.asarray(inputs[node.data], node.dtype)
            known[node] = centre, xp.asarray(radii.get(node.data, xp.zeros(node.shape)))
        elif node.inputs.isdisjoint(radii):
            centres = [centre for centre, _ in args]
            value = (
                xp.asarray(node.data)
                if node.is_constant
                else apply(xp, node.op, node.data, centres)
            )
            known[node] = value, xp.zeros(node.shape)
        elif node.op in _LINEAR:
            centres, sizes = ([1.0 * part for part in parts] for parts in zip(*args, strict=True))
            known[node] = tuple(apply(xp, node.op, node.data, x) for x in (centres, sizes))
        else:
            centre, radius = _nonlinear(xp, node, [(1.0 * c, r) for c, r in args], radii)
            is_bounded = xp.isfinite(centre) & xp.isfinite(radius)
            radius = xp.where(node.support, xp.where(is_bounded, radius, math.inf), 0.0)
            known[node] = xp.where(is_bounded, centre, 0.0), radius
    return known[output]


def _nonlinear(xp: Any, node: Node, args: list[Pair], radii: Mapping[int, Any]) -> Pair:
    op, (centre, radius) = node.op, args[0]
    if op in _KEEPS_RADIUS:
        return apply(xp, op, node.data, [centre]), radius
    if op == "jump":
        return xp.zeros(node.shape), xp.where(radius > 0, math.inf, 0.0)
    if op == "where":
        return _either(xp, args, node.is_real)
    if op == "multiply" and node.args[0] == node.args[1]:
        return _integer_power(xp, args[0], 2, node.is_real)
    if op == "integer_power":
        return _integer_power(xp, args[0], node.data, node.is_real)
    if op in {"multiply", "dot", "divide"}:
        is_scaling = any(arg.inputs.isdisjoint(radii) for arg in node.args)
        other = _inverse(xp, args[1]) if op == "divide" else args[1]
        op = "dot" if op == "dot" else "multiply"
        if op == "multiply" and node.is_real and not is_scaling:
            return _corners(xp, op, None, [args[0], other])
        pairs = [(centre, other[0]), (abs(centre) + radius, other[1]), (radius, abs(other[0]))]
        value, first, second = (apply(xp, op, node.data, pair) for pair in pairs)
        return value, first + second
    if op == "exp" and not node.is_real:
        return xp.exp(centre), xp.exp(centre.real) * xp.expm1(radius)
    if op in {"sin", "cos"}:
        value = getattr(xp, op)(centre)
        change = radius * xp.minimum(xp.sqrt(1 - value**2 + EPSILON) + radius / 2, 1.0)
        return _between(xp.maximum(value - change, -1.0), xp.minimum(value + change, 1.0))
    value, change = _corners(xp, op, None, args)
    if op == "tan":
        low, high = (xp.floor((centre + x) / math.pi + 0.5) for x in (-radius, radius))
        change = xp.where(low == high, change, math.inf)
    if op == "power":  # a negative base needs a whole exponent
        change = xp.where((centre < radius) & (args[1][1] > 0), math.inf, change)
    return value, change


def _between(low: Any, high: Any) -> Pair:
    return 0.5 * (low + high), 0.5 * (high - low)


def _padded(value: Pair) -> Pair:
    """The near end of a very wide interval is lost to rounding, unless it is zero."""
    centre, radius = value
    return centre, radius * (1 + 2 * EPSILON * (abs(centre) != radius))


def _corners(xp: Any, op: str, data: Any, args: Sequence[Pair]) -> Pair:
    ends = [[centre - radius, centre + radius] for centre, radius in map(_padded, args)]
    if op in _TURNS_AT_ZERO:
        ends[0].append(xp.clip(0.0, *ends[0]))
    values = [apply(xp, op, data, corner) for corner in itertools.product(*ends)]
    values = [1.0 * value for value in values] if op in COMPARISONS else values
    return _between(reduce(xp.minimum, values), reduce(xp.maximum, values))


def _inverse(xp: Any, value: Pair) -> Pair:
    centre, radius = _padded(value)
    ratio = radius / abs(centre)
    middle = 1 / (centre * (1 - ratio) * (1 + ratio))
    return middle, xp.where(ratio < 1, ratio * abs(middle), math.inf)


def _integer_power(xp: Any, base: Pair, exponent: int, is_real: bool) -> Pair:
    if exponent < 0:
        return _integer_power(xp, _inverse(xp, base), -exponent, is_real)
    if is_real:
        return _corners(xp, "integer_power", exponent, [base])
    centre, radius = base
    return centre**exponent, (abs(centre) + radius) ** exponent - abs(centre) ** exponent


def _either(xp: Any, args: Sequence[Pair], is_real: bool) -> Pair:
    which, first, second = args
    if is_real:
        low = xp.minimum(first[0] - first[1], second[0] - second[1])
        both = _between(low, xp.maximum(first[0] + first[1], second[0] + second[1]))
    else:
        both = first[0], xp.maximum(first[1], abs(second[0] - first[0]) + second[1])
    return tuple(
        xp.where(which[1] > 0, mixed, xp.where(which[0] > 0, a, b))
        for mixed, a, b in zip(both, first, second, strict=True)
    )
