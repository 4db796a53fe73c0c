"""Nested tiles of a grid, with the range of each entry of the form over each tile."""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from tdsjax.charts.tiles.compiled import LEAF, Compiled
from tdsjax.model.tables import Tables
from tdsjax.numerics.resident import Staged, is_resident, placed, table_size, taken

LEVELS = 9


_Tree = TypeVar("_Tree")


def select(tree: _Tree, which: Any) -> _Tree:
    """Index the last dimension of every array."""
    if which.dtype == bool and which.all():
        return tree
    which = np.flatnonzero(which) if which.dtype == bool else which
    return jax.tree.map(lambda array: array.take(which, axis=-1), tree)


def joined(trees: list[_Tree]) -> _Tree:
    """Concatenate the last dimension of every array."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *trees)


class Span(NamedTuple):
    """The least and the greatest value of one number in each tile."""

    low: Any
    high: Any
    strides: np.ndarray  # see `strides_of`


class Pyramid:
    """The tiles of every level."""

    def __init__(self, compiled: Compiled, tables: Tables, weights: Sequence[float]) -> None:
        self.compiled, grid, varying = compiled, tables.shape, compiled.varying
        self.grid, self.edges = np.array(grid), _edges(grid, weights)
        self.leaf_layout = {
            "grid": grid,
            "counts": tuple(self.counts(LEAF).tolist()),
            "edge": tuple(self.edges[LEAF].tolist()),
        }
        # These stay on an accelerator. They are flat and padded, so that blocks share programs.
        shapes = [-(-np.array(table.shape) // self.edges[LEAF]) for table in varying]
        sizes = tuple(table_size(int(shape.prod()), 1) for shape in shapes)
        leaves, ends = _by_leaf(placed(varying), edge=self.leaf_layout["edge"], sizes=sizes)
        strides = placed(list(map(strides_of, shapes)))
        self.leaves = list(zip(leaves, strides, strict=True))
        self.leaf_ranges = [Span(x, y, own) for (x, y), own in zip(ends, strides, strict=True)]
        self._ranges = {
            0: [_span(table, table) for table in varying],
            LEAF: [
                _span(*(np.asarray(x)[: shape.prod()].reshape(shape) for x in pair))
                for pair, shape in zip(ends, shapes, strict=True)
            ],
        }
        self.valid = [] if tables.invalid is None else [~tables.invalid]
        for level in range(1, LEVELS if self.valid else 0):
            self.valid.append(self._pooled(np.logical_or, self.valid[-1], level))

    def ranges(self, level: int) -> list[Span]:
        """One for each varying number."""
        if level not in self._ranges:
            self._ranges[level] = [
                _span(self._pooled(np.minimum, low, level), self._pooled(np.maximum, high, level))
                for low, high, _ in self.ranges(level - 1)
            ]
        return self._ranges[level]

    def counts(self, level: int) -> np.ndarray:
        """The number of tiles along each axis."""
        return -(-self.grid // self.edges[level])

    def all_tiles(self, level: int) -> "Tiles":
        return Tiles(np.indices(tuple(self.counts(level))).reshape(len(self.grid), -1), self, level)

    def pushed_down(self, level: int, values: np.ndarray) -> np.ndarray:
        """A value for each tile, repeated for each of its children."""
        values = values.reshape(self.counts(level))
        for axis, factor in enumerate(self.edges[level] // self.edges[level - 1]):
            values = values.repeat(factor, axis)
        return values[tuple(map(slice, self.counts(level - 1)))].ravel()

    def _pooled(self, combine: np.ufunc, table: np.ndarray, level: int) -> np.ndarray:
        """From the level below."""
        for axis, factor in enumerate(self.edges[level] // self.edges[level - 1]):
            if factor > 1 and table.shape[axis] > 1:
                table = combine.reduceat(table, np.arange(0, table.shape[axis], factor), axis)
        return table


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tiles:
    """Some tiles of one level."""

    index: np.ndarray  # (axes, tiles)
    pyramid: Pyramid = field(metadata={"static": True})
    level: int = field(metadata={"static": True})

    def __len__(self) -> int:
        return self.index.shape[1]

    @property
    def compiled(self) -> Compiled:
        return self.pyramid.compiled

    @property
    def ranges(self) -> list[Span]:
        """Those of the level, where the index is."""
        return (
            self.pyramid.leaf_ranges if is_resident(self.index) else self.pyramid.ranges(self.level)
        )

    def flat(self) -> np.ndarray:
        """The place of each among all tiles of the level."""
        return np.ravel_multi_index(tuple(self.index), tuple(self.pyramid.counts(self.level)))

    def have_valid_nodes(self) -> np.ndarray:
        if not (valid := self.pyramid.valid):
            return np.ones(len(self), bool)
        return valid[self.level].take(places_in(strides_of(valid[self.level].shape), self.index))

    def descendants(self, level: int) -> tuple["Tiles", np.ndarray]:
        """The tiles of a lower level inside these, and the place of each one's ancestor."""
        places, parents = self.places_below(level)
        index = np.array(np.unravel_index(places, tuple(self.pyramid.counts(level))))
        return Tiles(index, self.pyramid, level), parents

    def places_below(self, level: int) -> tuple[np.ndarray, np.ndarray]:
        """The same, with only the `flat` place of each."""
        edges, counts = self.pyramid.edges, self.pyramid.counts(level)
        factors = np.minimum(edges[self.level] // edges[level], counts)[:, None]
        corners, offsets = self.index * factors, np.indices(factors[:, 0]).reshape(len(factors), -1)
        strides = strides_of(counts)
        first, steps = (places_in(strides, x).astype(np.int32) for x in (corners, offsets))
        places, parents = first[:, None] + steps, np.arange(len(self), dtype=np.int32)
        room = counts[:, None] - corners
        if not (cut := np.flatnonzero((room < factors).any(axis=0))).size:
            return places.ravel(), parents.repeat(len(steps))
        exists = np.ones(places.shape, bool)
        exists[cut] = (offsets[:, None] < room[:, cut, None]).all(axis=0)
        return places[exists], parents.repeat(np.minimum(room, factors).prod(axis=0))

    def hull(self) -> tuple[np.ndarray, np.ndarray]:
        return hull_of(np, self.ranges, self.index)

    def centres(self) -> Any:
        """The form at the centre of each tile, along the first dimension."""
        return self.compiled.forms(self.hull()[0])

    def longest_delays(self) -> np.ndarray:
        return np.max(np.asarray(self.centres().durations), axis=-1, initial=0.0)


def hull_of(xp: Any, ranges: list[Span], index: Any) -> tuple[Any, Any]:
    """The middle of each varying number's range in each tile, and half its width."""
    ends = [taken((x.low.ravel(), x.high.ravel()), places_in(x.strides, index)) for x in ranges]
    low, high = map(xp.stack, zip(*ends, strict=True))
    centre = 0.5 * (low + high)
    return centre, xp.maximum(high - centre, centre - low)


def strides_of(shape: Any) -> np.ndarray:
    """In entries, of a table that has length 1 along the axes that it ignores."""
    return np.array([math.prod(shape[axis + 1 :]) * (x > 1) for axis, x in enumerate(shape)])


def places_in(strides: Any, index: Any) -> Any:
    return reduce(operator.add, map(operator.mul, strides, index))


def _span(low: np.ndarray, high: np.ndarray) -> Span:
    return Span(low, high, strides_of(low.shape))


@Staged
def _by_leaf(xp: Any, tables: list, *, edge: tuple, sizes: tuple) -> tuple[list, list]:
    """Each table with a row for the nodes of each leaf, padded to its size; each row's range."""
    leaves, ends, axes = [], [], len(edge)
    for table, size in zip(tables, sizes, strict=True):
        counts = -(-np.array(table.shape) // edge)
        padded = xp.pad(table, [(0, extra) for extra in counts * edge - table.shape], mode="edge")
        split = padded.reshape([x for pair in zip(counts, edge, strict=True) for x in pair])
        rows = split.transpose(*range(0, 2 * axes, 2), *range(1, 2 * axes, 2)).reshape(-1, 4**LEAF)
        leaves.append(xp.pad(rows, [(0, size - len(rows)), (0, 0)]) if size > len(rows) else rows)
        # NumPy is slow to reduce a short last dimension.
        ends.append([reduce(combine, leaves[-1].T) for combine in (xp.minimum, xp.maximum)])
    return leaves, ends


def _edges(grid: tuple[int, ...], weights: Sequence[float]) -> np.ndarray:
    """The shape of each level's tiles: always double the axis along which they change least."""
    edge, edges = [1] * len(grid), []
    for _ in range(LEVELS):
        edges.append(list(edge))
        for _ in range(2):
            changes = [
                size * weight if size < length else math.inf
                for size, weight, length in zip(edge, weights, grid, strict=True)
            ]
            edge[int(np.argmin(changes))] *= 2
    return np.array(edges)
