"""The derivative of an expression with respect to one real scalar input, as an expression."""

from collections.abc import Callable

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import ONE, Node, elementwise
from tdsjax.model.algebra.program import in_order

STEPS = {"floor", "ceil", "sign", "less", "less_equal", "greater", "greater_equal"}

# The slope of y = op(x).
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "expm1": lambda x, y: y + ONE,
    "log": lambda x, y: ONE / x,
    "log1p": lambda x, y: ONE / (ONE + x),
    "sqrt": lambda x, y: ex.constant(0.5) / y,
    "cbrt": lambda x, y: ex.constant(1 / 3) / (y * y),
    "sin": lambda x, y: elementwise("cos", x),
    "cos": lambda x, y: -elementwise("sin", x),
    "tan": lambda x, y: ONE + y * y,
    "sinh": lambda x, y: elementwise("cosh", x),
    "cosh": lambda x, y: elementwise("sinh", x),
    "tanh": lambda x, y: ONE - y * y,
    "arcsin": lambda x, y: ONE / elementwise("sqrt", ONE - x * x),
    "arccos": lambda x, y: -ONE / elementwise("sqrt", ONE - x * x),
    "arctan": lambda x, y: ONE / (ONE + x * x),
    "abs": lambda x, y: elementwise("sign", x),
}


def derivative(output: Node, position: int) -> Node:
    """Where the output may jump, the result holds a "jump" node, which only bounds can evaluate."""
    slopes: dict[Node, Node] = {}
    for node in in_order([output], leaves={"decided"}):
        if position in node.inputs and node.op != "decided":
            rates = [slopes.get(arg) or ex.zeros(arg.shape) for arg in node.args]
            slopes[node] = ex.broadcast(_rule(node, rates), node.shape)
    return slopes.get(output) or ex.zeros(output.shape)


def _rule(node: Node, rates: list[Node]) -> Node:
    args = node.args
    match node.op:
        case "input":
            return ONE
        case "gather":
            return ex.gather(rates, node.data)
        case "sum":
            return ex.total(rates[0], node.data)
        case "add":
            return rates[0] + rates[1]
        case "cast" | "freeze":
            return rates[0]
        case "modulus":
            return ex.ZERO
        case "real" | "imag" | "conj":
            return elementwise(node.op, rates[0])
        case "multiply":
            return rates[0] * args[1] + args[0] * rates[1]
        case "dot":
            return ex.dot(rates[0], args[1], node.data) + ex.dot(args[0], rates[1], node.data)
        case "divide":
            return (rates[0] - node * rates[1]) * (ONE / args[1])
        case "integer_power":
            lower = elementwise("integer_power", args[0], data=node.data - 1)
            return ex.constant(float(node.data)) * lower * rates[0]
        case "power":
            by_base = args[1] * elementwise("power", args[0], args[1] - ONE)
            return _times(by_base, rates[0]) + _times(elementwise("log", args[0]) * node, rates[1])
        case "maximum" | "minimum":
            is_first = elementwise("greater" if node.op == "maximum" else "less", *args)
            return elementwise("where", is_first, *rates)
        case "where":
            return elementwise("where", args[0], *rates[1:]) + rates[0]
        case op if op in STEPS:
            return Node("jump", (node,), None, float, np.ones(node.shape, bool))
    return _times(_SLOPES[node.op](args[0], node), rates[0])


def _times(slope: Node, rate: Node) -> Node:
    """Zero where the rate is, even if the slope is not finite there."""
    return rate if rate.is_zero else slope * rate
