"""Runs the gates of a `Factored` form in any arithmetic."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from tdsjax.model.forms import Wiring

_Values = TypeVar("_Values")
_Columns = list[jax.Array]


class _Registers(NamedTuple):
    table: jax.Array  # (registers, columns)
    unwritten: _Columns  # the results of the last stage


def factors_from(
    wiring: Wiring,
    rows: _Values,
    gate: Callable[[_Values, _Values, _Values], _Values],
    *,
    is_differentiable: bool = False,
) -> _Values:
    """The values of the factors from those of the rows, both along the first axis of each array.

    ``gate(a, b, c)`` is a * b + c. One loop serves all stages, so a long product compiles as
    quickly as a short one.
    """
    if not wiring.stages:
        return jax.tree.map(lambda x: x[np.array(wiring.factors, int)], rows)
    like = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), rows)

    def on_columns(*operands: _Columns) -> _Columns:
        return _columns(gate(*(_joined(columns, like) for columns in operands)))

    run = partial(_run, wiring) if is_differentiable else partial(_with_lanes_last, wiring)
    return _joined(run(on_columns, _columns(rows)), like)


def _run(wiring: Wiring, gate: Callable[..., _Columns], rows: _Columns) -> _Columns:
    """The registers are one real table, so that a stage reads and writes it once."""
    stages = np.array(wiring.stages, np.int32).transpose(0, 2, 1)
    count, width, first = len(stages), stages.shape[2], len(rows[0])

    def written(table: jax.Array, results: _Columns, place: Any) -> jax.Array:
        block = jnp.stack(results, axis=1)
        return lax.dynamic_update_slice_in_dim(table, block, place, 0, allow_negative_indices=False)

    # Each stage writes the results of the last. Fused into the write, a gate would be computed
    # anew for each column.
    def stage(last: _Registers, step: tuple[jax.Array, jax.Array]) -> tuple[_Registers, None]:
        operands, place = step
        table = written(last.table, last.unwritten, place)
        read = table.at[operands].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return _Registers(table, gate(*([x[:, at] for at in range(len(rows))] for x in read))), None

    table = jnp.pad(jnp.stack(rows, axis=1), [(0, count * width), *[(0, 0)] * rows[0].ndim])
    blank = [jnp.zeros((width, *x.shape[1:])) for x in rows]
    places = first + width * np.maximum(np.arange(-1, count, dtype=np.int32), 0)
    steps: Any = stages, places[:-1]
    (table, results), _ = lax.scan(stage, _Registers(table, blank), steps)
    return list(written(table, results, places[-1])[np.array(wiring.factors)].swapaxes(0, 1))


def _with_lanes_last(wiring: Wiring, gate: Callable[..., _Columns], rows: _Columns) -> _Columns:
    """``vmap`` would put the lanes of a loop first, where nothing vectorises."""
    run = custom_vmap(partial(_run, wiring, gate))

    @run.def_vmap
    def batched(size: int, are_batched: Any, rows: _Columns) -> tuple[_Columns, list[bool]]:
        pairs = zip(rows, are_batched[0], strict=True)
        rows = [
            x if is_batched else jnp.broadcast_to(x, (size, *x.shape)) for x, is_batched in pairs
        ]
        found = _with_lanes_last(
            wiring, jax.vmap(gate, -1, -1), [jnp.moveaxis(x, 0, -1) for x in rows]
        )
        return [jnp.moveaxis(x, -1, 0) for x in found], [True] * len(found)

    return run(rows)


def _columns(values: Any) -> _Columns:
    """Real vectors, with an entry for each register."""
    leaves = [x.reshape(len(x), -1) for x in jax.tree.leaves(values)]
    parts = [(x.real, x.imag) if jnp.iscomplexobj(x) else (x,) for x in leaves]
    return [column for pair in parts for part in pair for column in part.T]


def _joined(columns: _Columns, like: Any) -> Any:
    unread = iter(columns)

    def part(leaf: Any) -> jax.Array:
        own = [next(unread) for _ in range(math.prod(leaf.shape[1:]))]
        return jnp.stack(own, axis=1).reshape(-1, *leaf.shape[1:])

    return jax.tree.map(
        lambda x: lax.complex(part(x), part(x)) if x.dtype.kind == "c" else part(x), like
    )
