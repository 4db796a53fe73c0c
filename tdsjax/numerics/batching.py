"""Running a compiled kernel over many lanes, in batches of few shapes, on every local device."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from tdsjax.numerics.blas import one_blas_thread
from tdsjax.numerics.memory import is_out_of_memory

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

_MOST_THREADS = 16
_MOST_LANES = 2**16  # about as many threads with float64 state as a large GPU holds at once
_FEWEST_LANES = 32  # a warp: fewer take as long
_NARROWINGS = (16, 256)
_SHARE_OF_DEVICE_MEMORY = 1 / 32
_MEMORY_IF_UNKNOWN = 2**32

_stops: ContextVar[tuple[threading.Event, ...]] = ContextVar("stops", default=())
_narrowed: dict[tuple, int] = {}  # for a kernel and its batch, since the memory ran out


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


def is_accelerated() -> bool:
    """Whether the device is other than a CPU."""
    return _device_memory() > 0


def widened(batch: int, lane_bytes: int, most: int = _MOST_LANES) -> int:
    """A batch size that suits a CPU's cache, enlarged as far as an accelerator's memory allows."""
    room = int(min(_device_memory() * _SHARE_OF_DEVICE_MEMORY / lane_bytes, most) / batch)
    return batch << max(room.bit_length() - 1, 0)


def _device_memory() -> int:
    """Zero for a CPU."""
    if (device := devices()[0]).platform == "cpu":
        return 0
    return (device.memory_stats() or {}).get("bytes_limit", _MEMORY_IF_UNKNOWN)


def launches(total: int, batch: int) -> list[tuple[int, int]]:
    """The first lane and the size of each batch.

    An accelerator has up to two narrower sizes, and takes the widest that is half full.
    """
    sizes, start, found = [batch], 0, []
    if is_accelerated():
        sizes += [batch // x for x in _NARROWINGS if batch // x >= _FEWEST_LANES]
    while start < total:
        size = next((x for x in sizes if x <= 2 * (total - start)), sizes[-1])
        found.append((start, size))
        start += size
    return found


def concurrently(
    function: Callable[[_Item], _Result], items: Iterable[_Item], *, deals: bool = False
) -> Iterator[_Result]:
    """``map`` on a thread for each core, which keeps only a few results waiting.

    If it ``deals``, each item goes to the next device that is free, and sees no other. Once the
    caller gives up, as on Ctrl-C, so does each such map inside its items.
    """
    items, outer, stop = list(items), _stops.get(), threading.Event()

    def unless_stopped(item: _Item) -> _Result:
        if any(event.is_set() for event in outer):
            raise CancelledError
        return function(item)

    # A new thread sees the global settings, and not those of the caller's `with` blocks.
    is_double, local = jax.enable_x64.value, devices() if deals else ()
    if len(local) > 1:
        # A second thread prepares an item while the first waits. More would deal them blindly.
        threads = len(local) * (2 if cores() >= 2 * len(local) else 1)
    else:
        local, threads = (jax.default_device.value,), min(cores(), _MOST_THREADS)
    threads = min(threads, len(items))
    if threads <= 1:
        for item in items:
            with jax.default_device(local[0]):
                result = unless_stopped(item)
            yield result
        return
    free: SimpleQueue[Any] = SimpleQueue()
    for turn in range(threads):
        free.put(local[turn % len(local)])

    def call(item: _Item) -> _Result:
        _stops.set((*outer, stop))
        device = free.get()
        try:
            with jax.default_device(device), jax.enable_x64(is_double):
                return unless_stopped(item)
        finally:
            free.put(device)

    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[_Result]] = deque()
    try:
        for item in items:
            pending.append(pool.submit(copy_context().run, call, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


@contextmanager
def meanwhile(preparation: Callable[[], object]) -> Iterator[None]:
    """Compile or import something on another core. It will fail again where it is needed."""
    device, is_double = jax.default_device.value, jax.enable_x64.value

    def prepare() -> None:
        with suppress(Exception), jax.default_device(device), jax.enable_x64(is_double):
            preparation()

    (thread := threading.Thread(target=prepare)).start()
    yield
    thread.join()


def run_batches(
    kernel: Callable[..., Any],
    lanes: Any,
    *shared: Any,
    batch: int,
    axis: int = -1,
    advance: Callable[[int], object] = lambda lanes: None,
) -> Any:
    """``kernel(lanes, *shared)`` as NumPy arrays, computed a batch at a time on each device.

    Args:
        kernel: A jitted function, or a ``partial`` of one with static positional arguments.
        lanes: A pytree of arrays with at least one lane. The last lane pads the last batch.
        shared: Arguments that are the same for all lanes.
        batch: The number of lanes for which the kernel is compiled; see `launches`.
        axis: Where the lanes are in the arguments and in the results: 0 or -1.
        advance: Is told the number of lanes in each batch that is done.
    """
    leaves, tree = jax.tree.flatten(lanes)
    leaves = [np.asarray(leaf) for leaf in leaves]
    total = leaves[0].shape[axis]

    def run(launch: tuple[int, int]) -> Any:
        start, size = launch
        part = jax.tree.unflatten(tree, [_cut(np, leaf, start, size, axis) for leaf in leaves])
        found = run_batch(kernel, part, *shared, batch=batch, axis=axis)
        return jax.tree.map(
            lambda x: _cut(np, np.asarray(x), 0, min(size, total - start), axis), found
        )

    planned, parts = launches(total, batch), []
    with one_blas_thread():
        results = concurrently(run, planned, deals=True)
        for (start, size), part in zip(planned, results, strict=True):
            parts.append(part)
            advance(min(size, total - start))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces, axis), *parts)


def run_batch(
    kernel: Callable[..., Any], lanes: Any, *shared: Any, batch: int, axis: int = -1
) -> Any:
    """One of the `launches`, whose results stay on the device.

    If the memory runs out, this batch and the kernel's later ones are run in halves.
    """
    key, total = (getattr(kernel, "func", kernel), batch), jax.tree.leaves(lanes)[0].shape[axis]

    def run(start: int, size: int) -> Any:
        part = jax.tree.map(lambda x: _cut(x.__array_namespace__(), x, start, size, axis), lanes)
        return jax.block_until_ready(kernel(part, *shared))

    def joined(*pieces: Any) -> Any:
        return _cut(jax.numpy, jax.numpy.concatenate(pieces, axis), 0, total, axis)

    while True:
        size = min(_narrowed.get(key, total), total)
        try:
            parts = [run(start, size) for start in range(0, total, size)]
            return jax.tree.map(joined, *parts) if size < total else parts[0]
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            if size == 1:
                _narrowed.pop(key, None)  # the batch was not the cause
                raise
            _narrowed[key] = size // 2


def _cut(xp: Any, array: Any, start: int, size: int, axis: int) -> Any:
    """The last lane is repeated beyond the end."""
    if start + size > array.shape[axis]:
        return xp.take(array, np.arange(start, start + size), axis, mode="clip")
    if size == array.shape[axis]:
        return array
    return array[start : start + size] if axis == 0 else array[..., start : start + size]


def in_parts(
    kernel: Callable[[Any], Any], lanes: Any, numbers: Any, parts: int, axis: int = -1
) -> Any:
    """Inside a compiled function: ``kernel`` on one part of a batch after another, until padding.

    One compiled shape then serves few lanes and many, and a loop waits only for the slowest lane
    of its part. ``numbers`` count the lanes, and so repeat in the padding.
    """
    if parts == 1 or len(numbers) % parts:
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
