"""Durations such as tau + delta that are meant to be zero, and come out just below it."""

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import ZERO, Node, elementwise
from tdsjax.model.algebra.program import in_order

# Far above one rounding: a node of a linspace carries the rounding of the axis' ends.
_SHARE = ex.constant(-1e-12)


def snapped(duration: Node) -> Node:
    """The same, with the same derivative, but zero where cancellation alone made it negative."""
    if not any(node.op == "add" for node in in_order([duration], leaves={"result"})):
        return duration
    is_near = elementwise("greater", duration, _SHARE * _magnitude(duration))
    is_rounding = elementwise("logical_and", is_near, elementwise("less", duration, ZERO))
    return elementwise("where", is_rounding, duration - elementwise("freeze", duration), duration)


def _magnitude(output: Node) -> Node:
    """What the value would be if no sum in it cancelled."""
    sizes: dict[Node, Node] = {}
    for node in in_order([output], leaves={"result"}):
        if node.op == "add":
            sizes[node] = sizes[node.args[0]] + sizes[node.args[1]]
        elif node.op == "multiply":
            sizes[node] = sizes[node.args[0]] * sizes[node.args[1]]
        elif node.op == "divide":
            sizes[node] = sizes[node.args[0]] / elementwise("abs", node.args[1])
        elif node.op == "gather":
            sizes[node] = ex.gather([sizes[arg] for arg in node.args], node.data)
        else:
            sizes[node] = elementwise("abs", node)
    return sizes[output]
