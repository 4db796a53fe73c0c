"""Nested tiles of a grid, with the range of each entry of the form over each tile."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import numpy as np

from tdsjax.charts.tiles.compiled import LEAF, Compiled
from tdsjax.model.tables import Tables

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


class Pyramid:
    """The tiles of every level."""

    def __init__(self, compiled: Compiled, tables: Tables, weights: Sequence[float]) -> None:
        self.compiled, grid, varying = compiled, tables.shape, compiled.varying
        self.grid, self.edges = np.array(grid), _edges(grid, weights)
        self.leaves = [self._by_leaf(table) for table in varying]
        self.valid = [] if tables.invalid is None else [~tables.invalid]
        self.ranges = [[(table, table) for table in varying]]
        for level in range(1, LEVELS):
            factors = self.edges[level] // self.edges[level - 1]
            if self.valid:
                self.valid.append(_pooled(np.logical_or, self.valid[-1], factors))
            self.ranges.append(
                [
                    (_pooled(np.minimum, low, factors), _pooled(np.maximum, high, factors))
                    for low, high in self.ranges[-1]
                ]
            )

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

    def on_grid(self, by_leaf: np.ndarray) -> np.ndarray:
        """Rearrange an array that holds one leaf after another into the shape of the grid."""
        counts, edge, axes = self.counts(LEAF), self.edges[LEAF], len(self.grid)
        order = [axis + part * axes for axis in range(axes) for part in range(2)]
        padded = by_leaf.reshape(*counts, *edge).transpose(order).reshape(counts * edge)
        return padded[tuple(map(slice, self.grid))]

    def _by_leaf(self, table: np.ndarray) -> np.ndarray:
        edge, axes = self.edges[LEAF], table.ndim
        counts = [-(-length // size) for length, size in zip(table.shape, edge, strict=True)]
        padded = np.pad(table, [(0, extra) for extra in counts * edge - table.shape], mode="edge")
        split = padded.reshape([x for pair in zip(counts, edge, strict=True) for x in pair])
        order = [*range(0, 2 * axes, 2), *range(1, 2 * axes, 2)]
        return split.transpose(order).reshape(*counts, -1)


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

    def flat(self) -> np.ndarray:
        """The place of each among all tiles of the level."""
        return np.ravel_multi_index(tuple(self.index), tuple(self.pyramid.counts(self.level)))

    def have_valid_nodes(self) -> np.ndarray:
        if not (valid := self.pyramid.valid):
            return np.ones(len(self), bool)
        return valid[self.level].take(_places(valid[self.level].shape, self.index))

    def descendants(self, level: int) -> tuple["Tiles", np.ndarray]:
        """The tiles of a lower level inside these, and the place of each one's ancestor."""
        edges, counts = self.pyramid.edges, self.pyramid.counts(level)
        factors = np.minimum(edges[self.level] // edges[level], counts)
        offsets = np.indices(tuple(factors)).reshape(len(factors), 1, -1)
        inside = ((self.index * factors[:, None])[..., None] + offsets).reshape(len(factors), -1)
        found = Tiles(inside, self.pyramid, level), np.arange(len(self)).repeat(offsets.shape[-1])
        exists = (inside < counts[:, None]).all(axis=0)
        return found if exists.all() else select(found, exists)

    def hull(self) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each varying number's range in each tile, and half its width."""
        ranges = self.pyramid.ranges[self.level]
        centre, spread = np.empty((2, len(ranges), len(self)))
        for row, (lows, highs) in enumerate(ranges):
            places = _places(lows.shape, self.index)
            low, high = lows.take(places), highs.take(places)
            centre[row] = 0.5 * (low + high)
            spread[row] = np.maximum(high - centre[row], centre[row] - low)
        return centre, spread

    def centres(self) -> Any:
        """The form at the centre of each tile, along the first dimension."""
        return self.compiled.forms(self.hull()[0])

    def longest_delays(self) -> np.ndarray:
        return np.max(np.asarray(self.centres().durations), axis=-1, initial=0.0)

    def at_nodes(self) -> tuple[np.ndarray, ...]:
        """Of leaves: each varying number at their nodes, a row for each leaf."""
        return tuple(
            table.reshape(-1, 4**LEAF).take(_places(table.shape[:-1], self.index), axis=0)
            for table in self.pyramid.leaves
        )


def _places(shape: tuple[int, ...], index: np.ndarray) -> np.ndarray:
    """Flat indices into a table that has length 1 along the axes that it ignores."""
    places = np.zeros(index.shape[1], np.intp)
    for length, along in zip(shape, index, strict=True):
        if length > 1:
            places = places * length + along
    return places


def _pooled(combine: np.ufunc, table: np.ndarray, factors: np.ndarray) -> np.ndarray:
    for axis, factor in enumerate(factors):
        if factor > 1 and table.shape[axis] > 1:
            table = combine.reduceat(table, np.arange(0, table.shape[axis], factor), axis)
    return table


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
