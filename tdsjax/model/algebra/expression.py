"""Array expressions in the parameters, which do not involve s.

The builders fold constants and keep track of entries that are zero for all parameters. A value
that is real stays real even where JAX would hold it in a complex array.
"""

import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tdsjax.model.algebra.operations import apply

Shape = tuple[int, ...]

_KEEPS_ZERO = {"cast", "real", "imag", "conj", "freeze", "modulus"}
_serial_numbers = itertools.count()


class NotQuasiPolynomial(Exception):
    """The result is analytic, but has no sum of terms of a useful length."""


class Node:
    """An operation on other nodes. Nodes that compute the same thing in the same way are equal.

    Attributes:
        support: False where the entry is zero whatever the parameters; has the node's shape.
        inputs: The positions of the inputs that it depends on.
    """

    __slots__ = ("args", "data", "digest", "dtype", "inputs", "op", "support")

    def __init__(
        self, op: str, args: Sequence["Node"], data: Any, dtype: Any, support: Any
    ) -> None:
        self.op, self.args, self.data = op, tuple(args), data
        self.dtype, self.support = np.dtype(dtype), np.asarray(support)
        own = frozenset([data] if op == "input" else [])
        self.inputs: frozenset[int] = own.union(*(arg.inputs for arg in args))
        label = next(_serial_numbers) if op == "call" else data
        content = data.tobytes() if isinstance(data, np.ndarray) else repr(label).encode()
        parts = [f"{op}{self.shape}{self.dtype.char}".encode(), *(a.digest for a in args), content]
        self.digest: bytes = hashlib.sha256(b"".join(parts)).digest()

    @property
    def shape(self) -> Shape:
        return self.support.shape

    @property
    def is_constant(self) -> bool:
        return self.op == "constant"

    @property
    def is_zero(self) -> bool:
        return not self.support.any()

    @property
    def is_real(self) -> bool:
        return self.dtype.kind != "c"

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.digest == other.digest

    def __add__(self, other: "Node") -> "Node":
        return add(self, other)

    def __mul__(self, other: "Node") -> "Node":
        return multiply(self, other)

    def __neg__(self) -> "Node":
        return multiply(constant(-1), self)

    def __sub__(self, other: "Node") -> "Node":
        return add(self, -other)

    def __truediv__(self, other: "Node") -> "Node":
        return divide(self, other)


def widened(dtype: Any) -> np.dtype:
    """Double precision for floating types; integers and booleans stay."""
    dtype = np.dtype(dtype)
    return dtype if dtype.kind in "biu" else np.dtype(complex if dtype.kind == "c" else float)


def constant(value: Any) -> Node:
    array = np.asarray(value)
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real
    array = np.array(array, dtype=widened(array.dtype))
    if array.dtype.kind == "f":
        array += 0.0  # -0.0 becomes 0.0, so that equal values have equal bytes
    return Node("constant", (), array, array.dtype, array != 0)


ZERO, ONE = constant(0.0), constant(1.0)


def zeros(shape: Shape) -> Node:
    return constant(np.zeros(shape)) if shape else ZERO


def parameter(position: int, shape: Shape, dtype: Any) -> Node:
    return Node("input", (), position, widened(dtype), np.ones(shape, bool))


def _build(op: str, args: Sequence[Node], data: Any, support: Any, dtype: Any = None) -> Node:
    with np.errstate(all="ignore"):
        if all(arg.is_constant for arg in args):
            return constant(apply(np, op, data, [arg.data for arg in args]))
        if dtype is None:
            dtype = apply(np, op, data, [np.ones(1, arg.dtype) for arg in args]).dtype
    if not support.any():
        return constant(np.zeros(support.shape, dtype))
    return Node(op, args, data, dtype, support)


def elementwise(op: str, *args: Node, data: Any = None) -> Node:
    """A NumPy function by name. The arguments are scalars, or have the same number of axes."""
    if op in _KEEPS_ZERO:
        support = args[0].support
    elif op == "where":
        support = np.ones(args[0].shape, bool) & (args[1].support | args[2].support)
    else:
        support = np.ones(np.broadcast_shapes(*(arg.shape for arg in args)), bool)
    return _build(op, args, data, support)


def cast(node: Node, dtype: Any) -> Node:
    dtype = widened(dtype)
    return node if node.dtype == dtype else elementwise("cast", node, data=dtype.name)


def modulus(node: Node) -> Node:
    """|node| as part of a rounding error, which has no derivative."""
    if node.op == "multiply" and node.args[0].is_constant:
        return modulus(node.args[0]) * modulus(node.args[1])
    return elementwise("modulus", node)


def _scale_and_rest(node: Node) -> tuple[Node, Node]:
    if node.op == "multiply" and node.args[0].is_constant:
        return node.args[0], node.args[1]
    return constant(np.ones((), node.dtype)), node


def _in_order(a: Node, b: Node) -> list[Node]:
    return sorted((a, b), key=lambda node: (not node.is_constant, node.digest))


def add(a: Node, b: Node) -> Node:
    a, b = _in_order(a, b)
    support = a.support | b.support
    if a.is_zero and np.can_cast(a.dtype, b.dtype):
        return broadcast(b, support.shape)
    if not a.is_constant:
        (first, rest), (second, other) = _scale_and_rest(a), _scale_and_rest(b)
        if rest == other:
            return (first + second) * rest
    return _build("add", (a, b), None, support, np.result_type(a.dtype, b.dtype))


def multiply(a: Node, b: Node) -> Node:
    a, b = _in_order(a, b)
    support = a.support & b.support
    if a.is_constant and (a.data == 1).all() and np.can_cast(a.dtype, b.dtype):
        return broadcast(b, support.shape)
    if a.is_constant and b.op == "multiply" and b.args[0].is_constant:
        return (a * b.args[0]) * b.args[1]
    return _build("multiply", (a, b), None, support, np.result_type(a.dtype, b.dtype))


def divide(a: Node, b: Node) -> Node:
    return a if b == ONE else _build("divide", (a, b), None, a.support | ~b.support)


def total(node: Node, axes: tuple[int, ...]) -> Node:
    dtype = np.result_type(node.dtype, int)
    return _build("sum", (node,), axes, node.support.any(axis=axes), dtype) if axes else node


def dot(a: Node, b: Node, subscripts: str) -> Node:
    """An `einsum` whose three lists of subscripts each end in an ellipsis."""
    counts = apply(np, "dot", subscripts, [a.support.astype(float), b.support.astype(float)])
    return _build("dot", (a, b), subscripts, counts > 0, np.result_type(a.dtype, b.dtype))


def call(function: Callable[..., Any], args: Sequence[Node], results: Sequence[Any]) -> list[Node]:
    """The list that a JAX function returns, whose shapes and dtypes are those of `results`."""
    if all(arg.is_constant for arg in args):
        return [constant(x) for x in apply(np, "call", function, [arg.data for arg in args])]
    node = Node("call", args, function, float, True)
    return [
        Node("result", (node,), position, widened(result.dtype), np.ones(result.shape, bool))
        for position, result in enumerate(results)
    ]


def positions(shapes: Sequence[Shape]) -> list[np.ndarray]:
    """For arrays flattened and laid end to end, where each of their entries lies."""
    ends = itertools.accumulate(map(math.prod, shapes))
    return [
        np.arange(end - math.prod(shape), end).reshape(shape)
        for shape, end in zip(shapes, ends, strict=True)
    ]


def gather(args: Sequence[Node], index: Any) -> Node:
    """The entries at `index` of the arguments, flattened and laid end to end."""
    index = np.asarray(index, dtype=np.int64)
    if all(arg.is_constant for arg in args):
        return constant(np.concatenate([arg.data.ravel() for arg in args])[index])
    sources, index = _sources(args, index)
    if len(sources) == 1 and np.array_equal(index, positions([sources[0].shape])[0]):
        return sources[0]
    support = np.concatenate([source.support.ravel() for source in sources])[index]
    dtype = np.result_type(*(source.dtype for source in sources))
    return _build("gather", sources, np.asarray(index), support, dtype)


def _sources(args: Sequence[Node], index: np.ndarray) -> tuple[list[Node], np.ndarray]:
    """Look through nested gathers, drop unused arguments and join the constants into one."""
    leaves: list[Node] = []
    moves, size = [], 0
    for arg in args:
        is_nested = arg.op == "gather"
        moves.append(size + (arg.data.ravel() if is_nested else np.arange(arg.support.size)))
        leaves += arg.args if is_nested else [arg]
        size += sum(leaf.support.size for leaf in (arg.args if is_nested else [arg]))
    index = np.concatenate(moves)[index]
    used, moved = np.zeros(size, bool), np.zeros(size, np.int64)
    used[index] = True
    starts: dict[Node, int] = {}
    fixed, size = [], 0
    for leaf, place in zip(leaves, positions([x.shape for x in leaves]), strict=True):
        if leaf.is_constant:
            fixed += [(place[used[place]], leaf.data[used[place]])] if used[place].any() else []
        elif used[place].any():
            if leaf not in starts:
                starts[leaf], size = size, size + place.size
            moved[place.ravel()] = starts[leaf] + np.arange(place.size)
    sources = list(starts)
    if fixed:
        places, values = map(np.concatenate, zip(*fixed, strict=True))
        moved[places] = size + np.arange(len(places))
        sources.append(constant(values))
    return sources or [args[0]], moved[index]


def broadcast(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    return gather([node], np.broadcast_to(positions([node.shape])[0], shape))


def stack(nodes: Sequence[Node], shape: Shape | None = None) -> Node:
    """Nodes of one shape along a new first axis, then reshaped to `shape`."""
    shape = (len(nodes), *nodes[0].shape) if shape is None else shape
    return gather(nodes, positions([shape])[0])
