"""Reducing a line or plane of a chart to what a picture can show, a chunk at a time."""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from tdsjax.charts.result import FIELDS, Chart, assurance_of
from tdsjax.charts.stored_array import chunk_shape, tiling
from tdsjax.front.exports import counts_as_floats

_MARKS_PER_AXIS = 50


@dataclass(frozen=True)
class Sample:
    """A chart on ascending axes, whose cells each show the worst of the nodes in them.

    Attributes:
        axes: The coordinates of the cells.
        values: The largest abscissa, count or norm in each cell, NaN where a node is unknown.
        stable: Whether every node of each cell is stable, so that no thin window is hidden.
        marks: Rows of coordinates: an uncertified node from each small patch that holds any.
        uncertified: The number of uncertified nodes, marked or not.
        crossing: For a periodic system, the angle of the largest multiplier and its frequency, at
            one of the nodes of each cell at which solutions grow.
    """

    axes: list[np.ndarray]
    values: np.ndarray
    stable: np.ndarray
    marks: np.ndarray
    uncertified: int
    crossing: dict[str, np.ndarray]


def sample(chart: Chart, held: dict[str, int], limit: int) -> Sample:
    """At most ``limit`` cells along each axis that is not held at an index."""
    free = [name for name in chart.axes if name not in held]
    axes = [chart.axes[name] for name in free]
    chunks = dict(zip(chart.axes, chunk_shape(chart.stable), strict=True))
    centres = [axis[spread(axis, limit)] for axis in axes]
    owners = [np.searchsorted((c[:-1] + c[1:]) / 2, x) for c, x in zip(centres, axes, strict=True)]
    patches = [np.searchsorted(np.sort(x), x) * _MARKS_PER_AXIS // len(x) for x in axes]
    values = np.full([len(centre) for centre in centres], -np.inf)
    stable = np.ones(values.shape, bool)
    marks = np.full((_MARKS_PER_AXIS,) * len(free) + (len(free),), np.nan)
    shown, is_count = getattr(chart, FIELDS[chart.quantity][0]), chart.quantity == "count"
    names = [] if chart.angle is None else ["angle"] if is_count else ["angle", "frequency"]
    uncertified, crossing = 0, {name: np.full(values.shape, np.nan) for name in names}
    for block in tiling(tuple(map(len, axes)), tuple(chunks[name] for name in free)):
        where = held | dict(zip(free, block, strict=True))
        index = tuple(where[name] for name in chart.axes)
        cells = [owner[cut] for owner, cut in zip(owners, block, strict=True)]
        part = shown[index]
        _merge(values, np.maximum, counts_as_floats(part) if is_count else part, cells)
        _merge(stable, np.logical_and, chart.stable[index], cells)
        for name, whole in crossing.items():
            growing = np.where(part > 0, getattr(chart, name)[index], np.nan)
            _merge(whole, np.fmax, growing, cells)

        doubtful = np.nonzero(~getattr(chart, assurance_of(chart.method))[index])
        nodes = [at + cut.start for at, cut in zip(doubtful, block, strict=True)]
        uncertified += len(nodes[0])
        marked = tuple(patch[at] for patch, at in zip(patches, nodes, strict=True))
        marks[marked] = np.stack([axis[at] for axis, at in zip(axes, nodes, strict=True)], -1)
    return Sample(centres, values, stable, marks[~np.isnan(marks[..., 0])], uncertified, crossing)


def _merge(whole: np.ndarray, worse: np.ufunc, part: np.ndarray, cells: list[np.ndarray]) -> None:
    """Fold each node of ``part`` into its cell of ``whole``."""
    for dimension, cell in enumerate(cells):
        order = np.argsort(cell)
        _, starts, sizes = np.unique(cell[order], return_index=True, return_counts=True)
        # Several times faster than reduceat, as a cell holds few nodes.
        ranks = (order[starts + np.minimum(rank, sizes - 1)] for rank in range(sizes.max()))
        part = reduce(worse, map(partial(part.take, axis=dimension), ranks))
    touched = np.ix_(*map(np.unique, cells))
    whole[touched] = worse(whole[touched], part)


def spread(axis: np.ndarray, limit: int) -> np.ndarray:
    """The indices of at most ``limit`` distinct values, ascending and evenly spread in rank."""
    order = np.unique(axis, return_index=True)[1]
    return order[np.linspace(0, len(order) - 1, min(limit, len(order))).round().astype(int)]
