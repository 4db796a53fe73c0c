"""Reducing a line or plane of a chart to what a picture can show, a chunk at a time."""

from dataclasses import dataclass

import numpy as np

from tdsjax.charts.result import Chart
from tdsjax.charts.stored_array import chunk_shape, tiling
from tdsjax.front.exports import counts_as_floats

_MARKS_PER_AXIS = 50


@dataclass(frozen=True)
class Sample:
    """Nodes of a chart on ascending axes.

    Attributes:
        axes: The coordinates of the sampled nodes.
        values: The abscissa or the count, NaN where stability is unknown.
        stable: Whether each sampled node is stable.
        marks: Rows of coordinates: an uncertified node from each small cell that holds any.
        uncertified: The number of uncertified nodes, sampled or not.
    """

    axes: list[np.ndarray]
    values: np.ndarray
    stable: np.ndarray
    marks: np.ndarray
    uncertified: int


def sample(chart: Chart, held: dict[str, int], limit: int) -> Sample:
    """At most ``limit`` nodes along each axis that is not held at an index."""
    free = [name for name in chart.axes if name not in held]
    axes = [chart.axes[name] for name in free]
    chunks = dict(zip(chart.axes, chunk_shape(chart.stable), strict=True))
    picks = [spread(axis, limit) for axis in axes]
    cells = [_cells(axis) for axis in axes]
    source = chart.unstable if chart.abscissa is None else chart.abscissa
    values = np.empty([len(pick) for pick in picks], source.dtype)
    stable = np.empty(values.shape, bool)
    marks = np.full((_MARKS_PER_AXIS,) * len(free) + (len(free),), np.nan)
    uncertified = 0
    for block in tiling(tuple(map(len, axes)), tuple(chunks[name] for name in free)):
        where = held | dict(zip(free, block, strict=True))
        index = tuple(where[name] for name in chart.axes)
        inside = [(cut.start <= p) & (p < cut.stop) for p, cut in zip(picks, block, strict=True)]
        local = np.ix_(*(p[i] - cut.start for p, i, cut in zip(picks, inside, block, strict=True)))
        values[np.ix_(*inside)] = source[index][local]
        stable[np.ix_(*inside)] = chart.stable[index][local]

        doubtful = np.nonzero(~chart.certified[index])
        nodes = [at + cut.start for at, cut in zip(doubtful, block, strict=True)]
        uncertified += len(nodes[0])
        marked = tuple(cell[at] for cell, at in zip(cells, nodes, strict=True))
        marks[marked] = np.stack([axis[at] for axis, at in zip(axes, nodes, strict=True)], -1)
    return Sample(
        [axis[pick] for axis, pick in zip(axes, picks, strict=True)],
        counts_as_floats(values) if chart.abscissa is None else values,
        stable,
        marks[~np.isnan(marks[..., 0])],
        uncertified,
    )


def spread(axis: np.ndarray, limit: int) -> np.ndarray:
    """The indices of at most ``limit`` distinct values, ascending and evenly spread in rank."""
    order = np.unique(axis, return_index=True)[1]
    return order[np.linspace(0, len(order) - 1, min(limit, len(order))).round().astype(int)]


def _cells(axis: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(axis), axis) * _MARKS_PER_AXIS // len(axis)
