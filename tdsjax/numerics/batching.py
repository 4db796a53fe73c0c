"""Running a compiled kernel over many lanes, in batches of one shape, on every local device."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh, PartitionSpec

from tdsjax.numerics.blas import one_blas_thread

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 16
_MOST_WIDENING = 64
_SHARE_OF_DEVICE_MEMORY = 1 / 32

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())


def devices() -> tuple[Any, ...]:
    """The local devices, or only the one chosen with ``jax.default_device``."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def cores() -> int:
    """The number of cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def widened(batch: int, lane_bytes: int) -> int:
    """A batch size that suits a CPU's cache, enlarged as far as an accelerator's memory allows."""
    room = int(_device_memory() * _SHARE_OF_DEVICE_MEMORY / (batch * lane_bytes))
    return batch * min(1 << max(room.bit_length() - 1, 0), _MOST_WIDENING)


def _device_memory() -> int:
    """Zero for a CPU."""
    return (devices()[0].memory_stats() or {}).get("bytes_limit", 0)


def concurrently(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> Iterator[_Result]:
    """``map`` on a thread for each core, which keeps only a few results waiting.

    Once the caller gives up, as on Ctrl-C, so does each such map inside its items.
    """
    items, outer, stop = list(items), _stops.get(), threading.Event()

    def unless_stopped(item: _Item) -> _Result:
        if any(event.is_set() for event in outer):
            raise CancelledError
        return function(item)

    # Collective launches from several threads could interleave, and one launch fills the devices.
    threads = min(cores(), _MOST_THREADS, len(items)) if len(devices()) == 1 else 1
    if threads <= 1:
        yield from map(unless_stopped, items)
        return
    # A new thread sees the global settings, and not those of the caller's `with` blocks.
    device, is_double = jax.default_device.value, jax.enable_x64.value

    def call(item: _Item) -> _Result:
        _stops.set((*outer, stop))
        with jax.default_device(device), jax.enable_x64(is_double):
            return unless_stopped(item)

    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[_Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(call, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


def run_batches(
    kernel: Callable[..., Any],
    lanes: Any,
    *shared: Any,
    batch: int,
    axis: int = -1,
    advance: Callable[[int], object] = lambda lanes: None,
) -> Any:
    """``kernel(lanes, *shared)`` as NumPy arrays, computed ``batch`` lanes a device at a time.

    Args:
        kernel: A jitted function, or a ``partial`` of one with static positional arguments.
        lanes: A pytree of arrays with at least one lane. The last lane pads the last batch.
        shared: Arguments that are the same for all lanes.
        batch: The only number of lanes for which the kernel is compiled.
        axis: Where the lanes are in the arguments and in the results: 0 or -1.
        advance: Is told the number of lanes in each batch that is done.
    """
    leaves, tree = jax.tree.flatten(lanes)
    leaves = [np.asarray(leaf) for leaf in leaves]
    total, local = leaves[0].shape[axis], devices()
    if len(local) > 1:
        function, static = (kernel.func, kernel.args) if type(kernel) is partial else (kernel, ())
        kernel, batch = _sharded(function, static, local, axis), batch * len(local)

    def cut(leaf: np.ndarray, start: int, stop: int) -> np.ndarray:
        if stop > leaf.shape[axis]:
            return leaf.take(np.arange(start, stop), axis, mode="clip")
        return leaf[start:stop] if axis == 0 else leaf[..., start:stop]

    def run(start: int) -> Any:
        part = jax.tree.unflatten(tree, [cut(leaf, start, start + batch) for leaf in leaves])
        used = min(batch, total - start)
        return jax.tree.map(lambda x: cut(np.asarray(x), 0, used), kernel(part, *shared))

    starts, parts = range(0, total, batch), []
    with one_blas_thread():
        for start, part in zip(starts, concurrently(run, starts), strict=True):
            parts.append(part)
            advance(min(batch, total - start))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis), *parts)


def in_parts(
    kernel: Callable[[Any], Any], lanes: Any, numbers: jax.Array, parts: int, axis: int = -1
) -> Any:
    """Inside a compiled function: ``kernel`` on one part of a batch after another, until padding.

    One compiled shape then serves few lanes and many, and a loop waits only for the slowest lane
    of its part. ``numbers`` count the lanes, and so repeat in the padding.
    """
    if parts == 1:
        return kernel(lanes)
    size, traced = len(numbers) // parts, jax.jit(kernel, inline=True)

    def part(index: Any) -> Any:
        def cut(x: jax.Array) -> jax.Array:
            return lax.dynamic_slice_in_dim(x, index * size, size, axis % x.ndim)

        return jax.tree.map(cut, lanes)

    def blank(x: Any) -> jax.Array:
        shape = list(x.shape)
        shape[axis] *= parts
        return jax.numpy.zeros(shape, x.dtype)

    def fill(index: jax.Array, results: Any) -> Any:
        def put(whole: jax.Array, x: jax.Array) -> jax.Array:
            return lax.dynamic_update_slice_in_dim(whole, x, index * size, axis % x.ndim)

        return jax.tree.map(put, results, traced(part(index)))

    results = jax.tree.map(blank, traced.eval_shape(part(0)))
    return lax.fori_loop(0, (numbers[-1] - numbers[0]) // size + 1, fill, results)


@lru_cache(maxsize=64)
def _sharded(
    function: Callable[..., Any], static: tuple, local: tuple, axis: int
) -> Callable[..., Any]:
    """Each device runs its own lanes to the end, without waiting for the others' loops."""

    def moved(tree: Any, source: int, destination: int) -> Any:
        return jax.tree.map(lambda x: jax.numpy.moveaxis(x, source, destination), tree)

    split = PartitionSpec("lanes")
    spread = jax.shard_map(
        lambda lanes, shared: moved(function(*static, moved(lanes, 0, axis), *shared), axis, 0),
        mesh=Mesh(np.array(local), ("lanes",)),
        in_specs=(split, PartitionSpec()),
        out_specs=split,
        check_vma=False,
    )
    return jax.jit(lambda lanes, *shared: moved(spread(moved(lanes, axis, 0), shared), 0, axis))
