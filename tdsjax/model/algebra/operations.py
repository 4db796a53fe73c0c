"""What each operation of an expression computes, in NumPy or in JAX.

Values may carry batch axes after their own, so that one pass tabulates a whole grid.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def apply(xp: Any, op: str, data: Any, values: Sequence[Any], batch: int = 0) -> Any:
    """The result of `op`, with `xp` being `numpy` or `jax.numpy` and `batch` trailing axes.

    Any operation not named here is the elementwise function of that name in `xp`.
    """
    match op:
        case "gather":
            return _gather(xp, data, values, batch)
        case "sum":
            return xp.sum(values[0], axis=data)
        case "dot":
            return xp.einsum(data, *values, optimize=values[0].size > 4096)
        case "cast":
            return values[0].astype(data)
        case "integer_power":
            return values[0] ** data
        case "freeze":
            return values[0] if xp is np else jax.lax.stop_gradient(values[0])
        case "call":
            return data(*values) if xp is jnp else _call_eagerly(data, values, batch)
        case "result":
            return values[0][data]
    return getattr(xp, op)(*values)


def _gather(xp: Any, index: np.ndarray, values: Sequence[Any], batch: int) -> Any:
    grid: tuple[int, ...] = ()
    if batch:
        grid = np.broadcast_shapes(*(value.shape[-batch:] for value in values))
        values = [np.broadcast_to(value, value.shape[:-batch] + grid) for value in values]
    flat = [value.reshape(-1, *grid) for value in values]
    pool = flat[0] if len(flat) == 1 else xp.concatenate(flat)
    if xp is jnp and len(pool) == 1:
        return jnp.broadcast_to(pool[0], index.shape)
    if xp is jnp and np.array_equal(index.ravel(), np.arange(len(pool))):
        return pool.reshape(index.shape)
    return pool[index]


def _call_eagerly(function: Callable[..., Any], values: Sequence[Any], batch: int) -> list[Any]:
    with jax.ensure_compile_time_eval():
        if not batch:
            return [np.asarray(result) for result in function(*values)]
        grid = np.broadcast_shapes(*(value.shape[-batch:] for value in values))
        lanes = [
            np.broadcast_to(value, value.shape[:-batch] + grid).reshape(-1, math.prod(grid))
            for value in values
        ]

        def one_lane(*flat: jax.Array) -> Any:
            pairs = zip(flat, values, strict=True)
            return function(*(lane.reshape(value.shape[:-batch]) for lane, value in pairs))

        results = jax.vmap(one_lane, in_axes=1, out_axes=-1)(*lanes)
    return [np.asarray(result).reshape(result.shape[:-1] + grid) for result in results]
