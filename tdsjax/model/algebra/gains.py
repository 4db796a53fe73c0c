"""An array expression as a sum of fixed arrays times scalar gains."""

import itertools

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node

_Parts = dict[Node, Node]
"""The sum of gain * array, where the scalar gains hold all that varies."""


class TooManyGains(Exception):
    pass


def split_by_gains(output: Node, varied: frozenset[int], most: int) -> _Parts:
    """Raises `TooManyGains` beyond `most`. In a bound, a gain stands for its modulus."""
    known: dict[Node, _Parts] = {}
    pending = [output]
    while pending:  # without recursion, since a sum in a loop is as deep as it is long
        node = pending[-1]
        is_linear = node.op in ("add", "multiply", "dot", "divide", "gather", "sum", "cast")
        is_size = node.op == "modulus"
        if not node.inputs & varied:
            known[node] = {ex.ONE: node}
        elif not is_size and (scalar := _as_scalar(node)) is not None:
            known[node] = {scalar: ex.constant(np.ones(node.shape))}
        elif not (is_linear or is_size):
            known[node] = _by_entry(node, most)
        elif missing := [arg for arg in node.args if arg not in known]:
            pending += missing
            continue
        else:
            known[node] = _combined(node, [known[arg] for arg in node.args], most)
        pending.pop()
    return {ex.ONE: ex.zeros(output.shape)} | known[output]


def _as_scalar(node: Node) -> Node | None:
    """The scalar that all entries are equal to, if the operations show that there is one."""
    is_spread = node.op == "gather" and (node.data == node.data.flat[0]).all()
    return ex.gather([node], 0) if node.support.size == 1 or is_spread else None


def _by_entry(node: Node, most: int) -> _Parts:
    """Each entry is its own gain."""
    if node.support.sum() > most:
        raise TooManyGains
    places, total = np.arange(node.support.size).reshape(node.shape), {ex.ONE: ex.zeros(node.shape)}
    for at in places[node.support]:
        gain, unit = ex.gather([node], at), ex.constant(1.0 * (places == at))
        total[gain] = total[gain] + unit if gain in total else unit
    return {gain: array for gain, array in total.items() if not array.is_zero}


def _combined(node: Node, args: list[_Parts], most: int) -> _Parts:
    def redone(*arrays: Node) -> Node:
        if node.op == "gather":
            return ex.gather(arrays, node.data)
        if node.op == "dot":
            return ex.dot(arrays[0], arrays[1], node.data)
        if node.op == "modulus":
            return ex.modulus(arrays[0])
        if node.op == "sum":
            return ex.total(arrays[0], node.data)
        return arrays[0] if node.op == "cast" else getattr(ex, node.op)(*arrays)

    if node.op == "divide":
        if len(args[1]) > 1:
            return _by_entry(node, most)
        args = [args[0], {ex.ONE / gain: array for gain, array in args[1].items()}]
    if node.op == "cast" and node.dtype.kind not in "fc":
        return _by_entry(node, most)
    total: _Parts = {}
    if node.op in ("multiply", "dot", "divide"):
        for (first, a), (second, b) in itertools.product(args[0].items(), args[1].items()):
            gain, array = first * second, redone(a, b)
            total[gain] = total[gain] + array if gain in total else array
    else:
        for gain in {gain: None for parts in args for gain in parts}:
            pairs = zip(args, node.args, strict=True)
            total[gain] = redone(*(parts.get(gain, ex.zeros(arg.shape)) for parts, arg in pairs))
    if len(total) > most + 1:
        raise TooManyGains
    return total
