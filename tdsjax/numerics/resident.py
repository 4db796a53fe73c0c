"""Array code that runs where its data are: compiled on an accelerator, and in NumPy for a CPU.

On a CPU there is nothing to move, and NumPy needs no compiling. Compiled code needs few shapes, so
there tables and lists of lanes are padded. A padded lane reads NaN, and what it writes is dropped.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.batching import is_accelerated, launches

_Tree = TypeVar("_Tree")

_NOWHERE = np.iinfo(np.int32).max
_SHORTEST_TABLE = 4**6


def is_resident(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


class Staged:
    """``function(xp, ...)``, compiled if any argument is on the device. Keywords are static.

    If it ``updates`` its first argument, that must not be used again.
    """

    def __init__(self, function: Callable[..., Any], *, updates: bool = False) -> None:
        self._function, names = function, inspect.getfullargspec(function).kwonlyargs
        donated = (0,) if updates else ()
        self._jitted = jax.jit(
            partial(function, jnp), static_argnames=names, donate_argnums=donated
        )

    def __call__(self, *arrays: Any, **static: Any) -> Any:
        if is_resident(arrays):
            return self.on_device(*arrays, **static)
        return self._function(np, *arrays, **static)

    def on_device(self, *arrays: Any, **static: Any) -> Any:
        return self._jitted(*arrays, **static)


def placed(tree: _Tree) -> _Tree:
    """On the accelerator, if there is one."""
    return jax.device_put(tree) if is_accelerated() else tree


def table_size(lanes: int, step: int = 2) -> int:
    """On an accelerator, a power of 2 ** step that leaves at least one lane of padding."""
    if not is_accelerated():
        return lanes
    return max(1 << step * -(-lanes.bit_length() // step), _SHORTEST_TABLE)


def placed_table(tree: _Tree, step: int = 2) -> _Tree:
    """`placed`, with the last dimension padded to its `table_size`."""
    if not is_accelerated():
        return tree
    size = table_size(jax.tree.leaves(tree)[0].shape[-1], step)
    return jax.device_put(jax.tree.map(partial(_padded, size=size), tree))


def fetched(tree: _Tree) -> _Tree:
    """As NumPy arrays that may be changed. Those on the device must not be used again."""
    return jax.tree.map(_writable, tree)


def windows(lanes: np.ndarray, batch: int, table: Any) -> Iterator[tuple[np.ndarray, int]]:
    """Some lanes of a table, a launch at a time, with the number that are no padding."""
    if not is_resident(table):
        yield from [(lanes, len(lanes))] if len(lanes) else []
        return
    for start, size in launches(len(lanes), batch):
        yield _padded(lanes[start : start + size], size), min(size, len(lanes) - start)


def taken(tree: _Tree, lanes: Any, axis: int = -1) -> _Tree:
    """Padding takes the last lane."""
    return jax.tree.map(lambda x: x.take(lanes, axis, mode="clip"), tree)


def put(array: Any, places: Any, values: Any, how: str = "set") -> Any:
    """The array with values "set" at distinct places, or combined by "add" or "max" at any."""
    if isinstance(array, jax.Array):
        return getattr(array.at[places], how)(values, mode="drop")
    if how == "set":
        array[places] = values
    else:
        (np.add if how == "add" else np.maximum).at(array, places, values)
    return array


def _writable(array: Any) -> np.ndarray:
    """A transfer from an accelerator makes an array that nothing else will use."""
    array = np.asarray(array)
    try:
        array.flags.writeable = True
    except ValueError:  # it is a view of the device's own memory
        return array.copy()
    return array


def _padded(array: np.ndarray, size: int) -> np.ndarray:
    is_index = array.dtype.kind == "i"
    whole = np.empty((*array.shape[:-1], size), np.int32 if is_index else array.dtype)
    whole[..., : array.shape[-1]] = array
    whole[..., array.shape[-1] :] = _NOWHERE if is_index else np.nan
    return whole
