"""Evaluates expressions: by NumPy for concrete values, which compiles nothing, or by JAX."""

from collections.abc import Container, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.operations import apply
from tdsjax.numerics.errors import is_traced


def in_order(outputs: Sequence[Node], leaves: Container[str] = ()) -> list[Node]:
    """Every node that the outputs need, each after its arguments, short of those of `leaves`."""
    done: dict[Node, None] = {}
    pending = [(node, False) for node in reversed(outputs)]
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            done[node] = None
        elif node not in done:
            args = () if node.op in leaves else node.args
            pending += [(node, True), *((arg, False) for arg in args)]
    return list(done)


class Program:
    """The steps that compute some expressions. Programs for equal expressions are equal."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = tuple(outputs)
        nodes = in_order(outputs)
        slots = {node: slot for slot, node in enumerate(nodes)}
        self._steps = [(node, [slots[arg] for arg in node.args]) for node in nodes]
        self._results = [slots[node] for node in outputs]
        last_use = {slot: step for step, (_, args) in enumerate(self._steps) for slot in args}
        self._last_use = last_use | dict.fromkeys(self._results, -1)

    def __hash__(self) -> int:
        return hash(self.outputs)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.outputs == other.outputs

    def __call__(self, inputs: Sequence[Any]) -> list[Any]:
        return _run_traced(self, list(inputs)) if is_traced(inputs) else self.on_grid(inputs, 0)

    def on_grid(self, inputs: Sequence[Any], batch: int) -> list[np.ndarray]:
        """Evaluate by NumPy, where each input has `batch` more axes after its own."""
        with np.errstate(all="ignore"):
            return [np.asarray(value) for value in self._run(np, inputs, batch)]

    def _run(self, xp: Any, inputs: Sequence[Any], batch: int) -> list[Any]:
        values: list[Any] = []
        for step, (node, args) in enumerate(self._steps):
            if node.op == "constant":
                values.append(xp.asarray(node.data.reshape(node.shape + (1,) * batch)))
            elif node.op == "input":
                values.append(xp.asarray(inputs[node.data], dtype=node.dtype))
            else:
                values.append(apply(xp, node.op, node.data, [values[at] for at in args], batch))
                for slot in args if batch else ():
                    if self._last_use[slot] == step:  # on a grid, each value can be large
                        values[slot] = None
        return [values[slot] for slot in self._results]


@partial(jax.jit, static_argnums=0, inline=True)
def _run_traced(program: Program, inputs: list[Any]) -> list[jax.Array]:
    return program._run(jnp, inputs, 0)


_SMOOTH = {"constant", "input", "result", "gather", "sum", "dot", "add", "multiply", "divide"}
_SMOOTH |= {"integer_power", "exp", "sin", "cos", "sinh", "cosh", "tanh", "expm1"}
_BRANCHED = {"power", "sqrt", "cbrt", "log", "log1p", "tan", "arcsin", "arccos", "arctan"}
ANALYTIC = _SMOOTH | _BRANCHED


def is_smooth(node: Node, *, branches: bool = False) -> bool:
    """Whether it is analytic in the inputs, so that vanishing at random points means always.

    With `branches`, roots and logarithms count too, though they are analytic only in a part.
    """
    allowed = ANALYTIC if branches else _SMOOTH
    return all(step.op in allowed for step in in_order([node], leaves={"result"}))


def probe(
    nodes: Sequence[Node],
    decades: Sequence[float],
    *,
    scales: Any = 1.0,
    known: Mapping[int, Any] | None = None,
) -> list[np.ndarray]:
    """Values at fixed random inputs; along the last axis they spread over `decades` about
    `scales`. The inputs at the positions in `known` have those values.

    An input has the same values in every call. What only JAX can compute counts as an input too,
    so nothing is compiled.
    """
    values: dict[Node, np.ndarray] = {}
    with np.errstate(all="ignore"):
        for node in in_order(nodes, leaves={"result"}):
            if node.op == "input" and known and node.data in known:
                values[node] = np.asarray(known[node.data], node.dtype)[..., None]
            elif node.op in {"input", "result"}:
                random = np.random.default_rng(int.from_bytes(node.digest[:8]))
                exponents = random.uniform(-1, 1, (*node.shape, len(decades))) * np.array(decades)
                phases = 1 if node.is_real else np.exp(1j * random.uniform(0, 6, exponents.shape))
                values[node] = (scales * 10.0**exponents * phases).astype(node.dtype)
            elif node.is_constant:
                values[node] = node.data[..., None]
            else:
                values[node] = apply(np, node.op, node.data, [values[x] for x in node.args], 1)
    return [np.broadcast_to(values[node], (*node.shape, len(decades))) for node in nodes]
