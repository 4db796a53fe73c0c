"""Sharing the blocks of a sweep among the processes that ``jax.distributed`` has joined.

Every process makes the same call. A single process takes all the blocks and exchanges nothing.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import jax
import numpy as np

from tdsjax.numerics.batching import concurrently, devices
from tdsjax.numerics.errors import TdsError

Block = tuple[slice, ...]
Fields = dict[str, np.ndarray]
_Job = TypeVar("_Job")


def extent(block: Block, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a block of a grid."""
    return tuple(len(range(*cut.indices(size))) for cut, size in zip(block, shape, strict=True))


def own_share(jobs: Sequence[_Job]) -> Sequence[_Job]:
    """The jobs of this process, one for each of the `turns`."""
    return jobs[jax.process_index() :: jax.process_count()]


def turns(jobs: Sequence[_Job]) -> Iterator[tuple[Sequence[_Job], _Job | None]]:
    """Each round of jobs, one a process, with this process's job (None if it has none)."""
    rank, processes = jax.process_index(), jax.process_count()
    for start in range(0, len(jobs), processes):
        dealt = jobs[start : start + processes]
        yield dealt, dealt[rank] if rank < len(dealt) else None


def one_a_device(function: Callable[[_Job], Any], jobs: Sequence[_Job]) -> Iterator[Any]:
    """``map``, which works ahead only to keep several devices busy."""
    return concurrently(function, jobs, deals=True) if len(devices()) > 1 else map(function, jobs)


def gather(tree: Any) -> Any:
    """Every process's arrays, stacked along a new first dimension."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(tree)


@contextmanager
def together() -> Iterator[None]:
    """Wait for all processes at the end, and fail in all if one fails, so that none hangs."""
    try:
        yield
    except Exception:
        gather(np.bool_(True))
        raise
    failed = np.flatnonzero(gather(np.bool_(False)))
    if failed.size:
        raise RuntimeError(f"the sweep failed in process {failed[0]}: see that process's error")


def require_same(text: str, complaint: str) -> None:
    """Raise in every process unless all of them hold the same text."""
    digests = gather(np.frombuffer(hashlib.sha256(text.encode()).digest(), np.uint8))
    if (digests != digests[0]).any():
        raise TdsError(complaint)


def sweep_in_memory(
    shape: tuple[int, ...],
    blocks: Sequence[Block],
    compute: Callable[[Block], Fields],
    advance: Callable[[int], object],
    identity: str = "",
) -> Fields:
    """Assemble ``compute(block)`` of every block into whole arrays, in every process.

    ``identity`` is any text that tells this sweep from another; the processes must agree on it.
    """
    if jax.process_count() > 1:
        require_same(
            repr((shape, blocks, identity)),
            "the processes were given different sweeps: make the same call in each",
        )
        parts = _shared_parts(shape, blocks, compute)
    else:
        parts = zip(blocks, concurrently(compute, blocks, deals=True), strict=True)
    whole: Fields = {}
    for block, fields in parts:
        if len(blocks) == 1:
            whole = {name: np.require(part, None, ["C", "W"]) for name, part in fields.items()}
        else:
            whole = whole or {name: np.empty(shape, part.dtype) for name, part in fields.items()}
            for name, part in fields.items():
                whole[name][block] = part
        advance(math.prod(extent(block, shape)))
    return whole


def _shared_parts(
    shape: tuple[int, ...], blocks: Sequence[Block], compute: Callable[[Block], Fields]
) -> Iterator[tuple[Block, Fields]]:
    full = extent(blocks[0], shape)
    padded: Fields = {}
    results = one_a_device(compute, own_share(blocks) or blocks[-1:])
    for dealt, mine in turns(blocks):
        with together():
            # A process with no block still sends arrays of the right kinds, which are ignored.
            if mine is not None or not padded:
                padded = {
                    name: np.pad(part, [(0, a - b) for a, b in zip(full, part.shape, strict=True)])
                    for name, part in next(results).items()
                }
        stacked = gather(padded)
        for rank, block in enumerate(dealt):
            used = tuple(slice(size) for size in extent(block, shape))
            yield block, {name: parts[rank][used] for name, parts in stacked.items()}
