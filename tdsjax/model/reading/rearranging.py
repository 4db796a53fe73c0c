"""Primitives that only move entries. Running one on the entries' positions shows where to."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring.arrays import Value

_MOVES_ALL = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev", "pad", "tile"}
_MOVES_ALL |= {"concatenate", "stack", "unstack", "split"}
_MOVES_SOME = {"gather": [0], "dynamic_slice": [0], "dynamic_update_slice": [0, 1]}
_MOVES_SOME |= {"scatter": [0, 2]}

REARRANGING = {*_MOVES_ALL, *_MOVES_SOME}


def rearrange(eqn: Any, args: Sequence[Value]) -> list[Value]:
    moved = _MOVES_SOME.get(eqn.primitive.name, range(len(args)))
    values = [args[at] for at in moved]
    places = dict(zip(moved, ex.positions([value.shape for value in values]), strict=True))
    operands = [places[at] if at in places else _indices(arg) for at, arg in enumerate(args)]
    if eqn.params.get("update_jaxpr") is not None:
        raise NotQuasiPolynomial
    indices = _by_numpy(eqn, operands) or _by_jax(eqn, operands, moved)
    return [ar.gather(values, index) for index in indices]


def _indices(value: Value) -> np.ndarray:
    if not (isinstance(value, Node) and value.is_constant):
        raise NotQuasiPolynomial
    return value.data


def _by_numpy(eqn: Any, operands: list[np.ndarray]) -> list[np.ndarray] | None:
    """The common ones, which JAX would have to compile."""
    x, params, shape = operands[0], eqn.params, eqn.outvars[0].aval.shape
    match eqn.primitive.name:
        case "broadcast_in_dim":
            kept = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
            return [np.broadcast_to(x.reshape([kept.get(a, 1) for a in range(len(shape))]), shape)]
        case "reshape" | "squeeze" as name if name == "squeeze" or params["dimensions"] is None:
            return [x.reshape(shape)]
        case "transpose":
            return [x.transpose(params["permutation"])]
        case "rev":
            return [np.flip(x, params["dimensions"])]
        case "slice":
            strides = params["strides"] or [1] * x.ndim
            return [x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]]
        case "dynamic_slice":
            starts = np.clip(operands[1:], 0, np.subtract(x.shape, shape))
            return [x[tuple(map(slice, starts, starts + shape))]]
        case "concatenate":
            return [np.concatenate(operands, params["dimension"])]
        case "stack":
            return [np.stack(operands, params["axis"])]
        case "pad" if all(min(p) >= 0 and p[2] == 0 for p in params["padding_config"]) and shape:
            widths = [padding[:2] for padding in params["padding_config"]]
            return [np.pad(x, widths, constant_values=operands[1])]
    return None


def _by_jax(eqn: Any, operands: list[np.ndarray], moved: Sequence[int]) -> list[np.ndarray]:
    typed = [
        x.astype(float if at in moved else var.aval.dtype)
        for at, (x, var) in enumerate(zip(operands, eqn.invars, strict=True))
    ]
    params = eqn.params | ({"fill_value": -1} if "fill_value" in eqn.params else {})
    with jax.ensure_compile_time_eval():
        results = eqn.primitive.bind(*typed, **params)
    indices = [np.asarray(x) for x in (results if eqn.primitive.multiple_results else [results])]
    if any((index < 0).any() for index in indices):
        raise NotQuasiPolynomial
    return indices


def scatter(eqn: Any, target: Value, indices: Value, updates: Value) -> Value:
    """Add the updates to the target at the indices, or multiply by them."""
    is_product = eqn.primitive.name == "scatter-mul"
    combine, neutral = (ar.multiply, ex.ONE) if is_product else (ar.add, ex.ZERO)

    def add_at(values: jax.Array) -> jax.Array:
        numbers, mode = eqn.params["dimension_numbers"], eqn.params["mode"]
        return lax.scatter_add(np.zeros(target.shape), where, values, numbers, mode=mode)

    where, places = _indices(indices), ex.positions([target.shape])[0]
    with jax.ensure_compile_time_eval():
        (labels,) = jax.linear_transpose(add_at, np.zeros(updates.shape))(places + 1.0)
    goals = np.asarray(labels, dtype=int).ravel() - 1
    pending = np.flatnonzero(goals >= 0)
    while len(pending):  # one round for each time that a place is named
        _, firsts = np.unique(goals[pending], return_index=True)
        index = np.full(places.size, len(goals))
        index[goals[pending[firsts]]] = pending[firsts]
        target = combine(target, ar.gather([updates, neutral], index.reshape(target.shape)))
        pending = np.delete(pending, firsts)
    return target


def slices(value: Value, axis: int = 0) -> list[Value]:
    places = np.moveaxis(ex.positions([value.shape])[0], axis, 0)
    return [ar.gather([value], x) if x.ndim else ar.entry_of(value, x) for x in places]


def stacked(values: Sequence[Value], axis: int = 0) -> Value:
    return ar.gather(values, np.stack(ex.positions([value.shape for value in values]), axis))
