"""Single entries of array expressions, written in terms of only what they depend on."""

from functools import lru_cache, reduce

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial

_MAX_DEPTH = 60
_MAX_SUMMANDS = 32
_MAX_MASKED = 2**24
_ARITHMETIC = {"add": ex.add, "multiply": ex.multiply, "divide": ex.divide}


def entry(node: Node, position: int) -> Node:
    """The entry at a position of the flattened array."""
    return _entry(node, int(position), 0)


@lru_cache(maxsize=1024)
def _entry(node: Node, position: int, depth: int) -> Node:
    if not node.shape:
        return node
    if node.is_constant:
        return ex.constant(node.data.flat[position])
    if not node.support.flat[position]:
        return ex.constant(np.zeros((), node.dtype))
    if node.op in {"input", "result"} or depth > _MAX_DEPTH:
        return ex.gather([node], position)
    if node.op == "gather":
        return _gathered(node, position, depth + 1)
    if node.op in {"sum", "dot"}:
        return _summed(node, position, depth + 1)
    places = [np.broadcast_to(_places(arg), node.shape).flat[position] for arg in node.args]
    args = [_entry(arg, int(at), depth + 1) for arg, at in zip(node.args, places, strict=True)]
    if node.op in _ARITHMETIC:
        return _ARITHMETIC[node.op](*args)
    if not node.is_real and node.op not in {"cast", "where"}:
        # An entry that turns out real must still take the complex branch of a root.
        return ex.gather([node], position) if all(a.is_real for a in args) else _same(node, args)
    return _same(node, args)


def _same(node: Node, args: list[Node]) -> Node:
    return ex.elementwise(node.op, *args, data=node.data)


def _places(node: Node) -> np.ndarray:
    return ex.positions([node.shape])[0]


def _gathered(node: Node, position: int, depth: int) -> Node:
    position = int(node.data.flat[position])
    for source in node.args:
        if position < source.support.size:
            break
        position -= source.support.size
    return _entry(source, position, depth)


def _summed(node: Node, position: int, depth: int) -> Node:
    index = np.unravel_index(position, node.shape)
    if node.op == "sum":
        last = range(-len(node.data), 0)
        places = [np.moveaxis(_places(node.args[0]), node.data, last)[index].ravel()]
    else:
        *operands, result = node.data.replace("...", "").replace("->", ",").split(",")
        fixed = dict(zip(result, index, strict=True))
        summed = "".join(letter for letter in operands[0] if letter not in fixed)
        places = [
            np.einsum(
                "".join(letter for letter in letters if letter in summed) + "->" + summed,
                _places(arg)[tuple(fixed.get(letter, slice(None)) for letter in letters)],
            ).ravel()
            for arg, letters in zip(node.args, operands, strict=True)
        ]
    if not 0 < len(places[0]) <= _MAX_SUMMANDS or node.args[0].dtype == bool:
        return ex.gather([node], position)
    factors = [
        [_entry(arg, int(at), depth) for at in place]
        for arg, place in zip(node.args, places, strict=True)
    ]
    return reduce(ex.add, (reduce(ex.multiply, row) for row in zip(*factors, strict=True)))


def distinct_entries(node: Node) -> dict[Node, np.ndarray]:
    """Each different entry, with the mask of the places that hold it."""
    _, firsts, labels = np.unique(_labels(node, 0), return_index=True, return_inverse=True)
    if len(firsts) * node.support.size > _MAX_MASKED:
        raise NotQuasiPolynomial
    numbers: dict[Node, int] = {}
    merged = [numbers.setdefault(entry(node, first), len(numbers)) for first in firsts]
    labels = np.array(merged, dtype=int)[labels].reshape(node.shape)
    return {value: labels == number for value, number in numbers.items()}


def _labels(node: Node, depth: int) -> np.ndarray:
    """Numbers that are equal only where the entries are."""
    if node.is_constant or node.op == "gather":
        return np.unique(node.data, return_inverse=True)[1].reshape(node.shape)
    if node.op not in _ARITHMETIC or depth > 8:
        return _places(node)
    first, second = (_labels(arg, depth + 1) for arg in node.args)
    pairs = first * (second.max(initial=0) + 1) + second
    return np.unique(pairs, return_inverse=True)[1].reshape(node.shape)
