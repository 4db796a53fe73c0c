"""What each operation of an expression computes, in NumPy or in JAX.

Values may carry batch axes after their own, so that one pass tabulates a whole grid.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

_CHUNK = 8192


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
        case "decided":  # a truth value that bounds hold fixed over a box, as it is at the centre
            return values[0]
        case "freeze":
            return values[0] if xp is np else jax.lax.stop_gradient(values[0])
        case "modulus":
            return xp.abs(values[0] if xp is np else jax.lax.stop_gradient(values[0]))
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
    """On a grid, in chunks of a few fixed lengths, which stay in the cache and compile once."""
    grid = np.broadcast_shapes(*(value.shape[value.ndim - batch :] for value in values))
    count, shapes = math.prod(grid), [value.shape[: value.ndim - batch] for value in values]
    with jax.ensure_compile_time_eval():
        if count == 1:
            results = function(*map(np.reshape, values, shapes))
            return [np.asarray(result).reshape(result.shape + grid) for result in results]
        size = max(math.prod(shape) for shape in shapes)
        length = 32 if count <= 256 else max(_CHUNK // size, 32)
        spread = [np.broadcast_to(x, shape + grid) for x, shape in zip(values, shapes, strict=True)]
        mapped, chunks = jax.vmap(function, in_axes=-1, out_axes=-1), []
        for first in range(0, count, length):
            nodes = np.unravel_index(np.minimum(np.arange(first, first + length), count - 1), grid)
            index: Any = (..., *nodes)
            chunks.append(mapped(*(value[index] for value in spread)))
    joined = (np.concatenate(parts, axis=-1)[..., :count] for parts in zip(*chunks, strict=True))
    return [result.reshape(result.shape[:-1] + grid) for result in joined]
