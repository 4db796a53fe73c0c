"""Cutting a grid into blocks that suit the devices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tdsjax.charts.block import Axes
from tdsjax.charts.hosts import Block, Fields, gather
from tdsjax.model.grids import bytes_needed, on_grid
from tdsjax.model.separation import separated
from tdsjax.model.system import System
from tdsjax.model.tables import MAX_BYTES
from tdsjax.numerics.batching import devices, is_accelerated, widened
from tdsjax.numerics.memory import is_out_of_memory

_WIDEST_TILED, _WIDEST_POINTWISE = 2**22, 2**20  # nodes, for the sake of progress and storage
# For each unit of cost. A tiled block stays on the device; another is 16 batches that do not.
_TILED_BYTES, _POINTWISE_BYTES = 64, 4
_BLOCKS_A_DEVICE = 8  # blocks differ in cost, so devices come out even only over several each


class Plan(NamedTuple):
    """How to sweep one kind of system."""

    nodes: Axes
    solve: Callable[[System, Axes], Fields]
    usual: int  # nodes in a block on a CPU
    most: int  # and on this device
    warn: Callable[..., None]  # of the grid's shape, its doubtful nodes, and ``advice``


def most_nodes(system: System, axes: Axes, usual: int, cost: float, is_tiled: bool) -> int:
    """The ``usual`` size of a block on a CPU, or as many as an accelerator's memory allows."""
    if not is_accelerated():
        return usual
    table_bytes = bytes_needed(*on_grid(separated(system, axes), axes, None))
    tabulated = math.prod(map(len, axes.values())) * MAX_BYTES // (4 * table_bytes + 1)
    if is_tiled:
        return widened(usual, int(_TILED_BYTES * cost), min(_WIDEST_TILED, tabulated))
    return widened(usual, int(_POINTWISE_BYTES * cost), min(_WIDEST_POINTWISE, tabulated))


def block_shape(shape: tuple[int, ...], usual: int, most: int) -> tuple[int, ...]:
    """Nearly equal, nearly cubic blocks of at most that many nodes, and enough for all devices."""
    # All processes must cut the grid alike, whatever their devices.
    sizes, counts = gather((np.int64(most), np.int64(len(devices()))))
    most, sharers = sizes.min(), counts.sum() if counts.max() > 1 else 0
    parts = np.ones(len(shape), int)
    while True:
        edges = -(-np.array(shape) // parts)
        size, count = math.prod(edges.tolist()), parts.prod()
        # Each block has a fixed cost on the host, so small ones are cut only for an idle device.
        is_too_few = count < sharers and size > usual / 32
        is_too_few |= count < _BLOCKS_A_DEVICE * sharers and size > usual / 8
        if size <= most and not is_too_few:
            return tuple(map(int, edges))
        parts[edges.argmax()] += 1 + parts[edges.argmax()] // 16


def within_memory(compute: Callable[[Block], Fields], block: Block) -> Fields:
    """A block that does not fit on the device even in narrow batches is computed in halves."""
    lengths = [part.stop - part.start for part in block]
    try:
        return compute(block)
    except Exception as error:
        if not is_out_of_memory(error) or max(lengths) == 1:
            raise
    axis = int(np.argmax(lengths))
    start, stop = block[axis].start, block[axis].stop
    first, second = (
        within_memory(compute, (*block[:axis], slice(*ends), *block[axis + 1 :]))
        for ends in ((start, (start + stop) // 2), ((start + stop) // 2, stop))
    )
    return {name: np.concatenate([first[name], second[name]], axis) for name in first}
