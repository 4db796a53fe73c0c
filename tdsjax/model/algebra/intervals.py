"""Interval arithmetic on expressions: the lemma of `bounds.coefficients` for each operation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from tdsjax.bounds import coefficients as lemmas
from tdsjax.bounds.coefficients import Disc
from tdsjax.model.algebra.derivative import STEPS
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.operations import apply
from tdsjax.model.algebra.program import Program, in_order

_LINEAR = {"gather", "sum", "add"}
_KEEPS_RADIUS = {"cast", "freeze", "real", "imag", "conj", "modulus"}  # none stretches a distance
_ON_DISCS = {"input", "multiply", "dot", "divide", "integer_power", "exp", "where"}
_ON_DISCS |= _LINEAR | _KEEPS_RADIUS
# Monotone in each argument, on each side of zero.
_BY_CORNERS = {"exp", "expm1", "log", "log1p", "sqrt", "cbrt", "sinh", "cosh", "tanh", "abs"}
_BY_CORNERS |= {"arcsin", "arccos", "arctan", "maximum", "minimum", *STEPS}
_ON_INTERVALS = _BY_CORNERS | {"sin", "cos", "tan", "power"}
_TURNS_AT_ZERO = {"cosh", "abs", "integer_power"}


def can_bound(output: Node, varied: frozenset[int]) -> bool:
    """Whether there is a rule for every step that depends on the varied inputs."""
    nodes = in_order([output], leaves={"decided"})
    return all(node.op == "decided" or _has_rule(node) for node in nodes if node.inputs & varied)


def _has_rule(node: Node) -> bool:
    if node.op == "cast" and node.dtype.kind in "biu":
        return False
    is_real = all(arg.is_real for arg in node.args)
    return node.op in _ON_DISCS or (is_real and node.op in _ON_INTERVALS)


def bound(xp: Any, output: Node, inputs: Sequence[Any], radii: Mapping[int, Any]) -> Disc:
    """The values of the output, where the inputs in `radii` vary by that much."""
    known: dict[Node, Disc] = {}
    for node in in_order([output], leaves={"decided"}):
        if node.op == "decided":
            known[node] = Disc(xp.asarray(Program([node])(inputs)[0]), xp.zeros(()))
        elif node.op == "input":
            radius = xp.asarray(radii.get(node.data, xp.zeros(node.shape)))
            known[node] = Disc(xp.asarray(inputs[node.data], node.dtype), radius)
        elif node.is_constant:
            known[node] = Disc(xp.asarray(node.data), xp.zeros(node.shape))
        elif node.inputs.isdisjoint(radii):
            centre = apply(xp, node.op, node.data, [known[arg].centre for arg in node.args])
            known[node] = Disc(centre, xp.zeros(node.shape))
        else:
            args = [Disc(1.0 * known[arg].centre, known[arg].radius) for arg in node.args]
            disc = _rule(xp, node, args, radii)
            known[node] = disc if node.op in _LINEAR else _finite(xp, disc, node.support)
    return known[output]


def _finite(xp: Any, disc: Disc, support: Any) -> Disc:
    """No bound is written as (0, inf), so that no NaN spreads. A structural zero stays zero."""
    is_bounded = xp.isfinite(disc.centre) & xp.isfinite(disc.radius)
    radius = xp.where(support, xp.where(is_bounded, disc.radius, math.inf), 0.0)
    return Disc(xp.where(is_bounded, disc.centre, 0.0), radius)


def _rule(xp: Any, node: Node, args: list[Disc], radii: Mapping[int, Any]) -> Disc:
    op, data, x = node.op, node.data, args[0]
    if op == "multiply" and node.args[0] == node.args[1]:
        op, data, args = "integer_power", 2, [x]
    elif op == "divide":
        op, args = "multiply", [x, lemmas.inverse(xp, args[1])]
    elif op == "integer_power" and data < 0:
        data, args = -data, [lemmas.inverse(xp, x)]

    def function(*values: Any) -> Any:
        result = apply(xp, op, data, values)
        return 1.0 * result if result.dtype == bool else result

    # Corners give the exact range of a real product. For a fixed factor, so do discs.
    is_scaling = any(arg.inputs.isdisjoint(radii) for arg in node.args)
    match op:
        case _ if op in _LINEAR:
            return lemmas.linear(function, args)
        case _ if op in _KEEPS_RADIUS:
            return Disc(function(x.centre), x.radius)
        case "multiply" | "dot" if op == "dot" or is_scaling or not node.is_real:
            return lemmas.bilinear(function, *args)
        case "integer_power" if not node.is_real:
            return lemmas.whole_power(args[0], data)
        case "exp" if not node.is_real:
            return lemmas.exponential(xp, x)
        case "sin" | "cos":
            return lemmas.sinusoid(xp, x, is_sine=op == "sin")
        case "tan":
            return lemmas.tangent(xp, x)
        case "power":
            return lemmas.real_power(xp, *args)
        case "where":
            return lemmas.either(xp, *args, is_real=node.is_real)
        case "jump":
            return lemmas.step_slope(xp, x)
    return lemmas.monotone(xp, function, args, turns_at_zero=op in _TURNS_AT_ZERO)
