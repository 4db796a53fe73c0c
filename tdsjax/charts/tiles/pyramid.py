"""Nested tiles of a grid, with the range of each entry of the form over each tile."""

import math
from collections.abc import Sequence

import numpy as np

from tdsjax.charts.tiles.compiled import Entries, Shape, form_from
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.tables import Tables

CELL = 2
"""The level whose tiles are solved node by node. A tile of level L has 4**L nodes."""

LEVELS = 9


class Pyramid:
    """The tiles of every level. A set of tiles is an array of indices, a row for each axis."""

    def __init__(self, tables: Tables, grid: tuple[int, ...], weights: Sequence[float]) -> None:
        coefs = [coef for row in tables.coefs for coef in row]
        is_real = not np.iscomplexobj(coefs[0])
        parts = coefs if is_real else [x.real for x in coefs] + [x.imag for x in coefs]
        numbers = [*parts, *tables.delays]
        varies = np.array([x.size > 1 for x in numbers])
        self.shape = Shape(len(tables.coefs), len(tables.coefs[0]), is_real, tables.neutral)
        self.entries = Entries(
            np.array([x.flat[0] for x in numbers]),
            np.where(varies, varies.cumsum() - 1, -1),
            tables.rounding and np.array([[x.max() for x in row] for row in tables.rounding]),
        )
        varying = [x for x in numbers if x.size > 1]
        padding = max(2, 1 << (len(varying) - 1).bit_length()) - len(varying)
        varying += [np.zeros((1,) * len(grid))] * padding
        self.grid, self.edges = np.array(grid), _edges(grid, weights)
        self._cells = [self._by_cell(table) for table in varying]
        self._valid = [] if tables.invalid is None else [~tables.invalid]
        self._ranges = [[(table, table) for table in varying]]
        for level in range(1, LEVELS):
            factors = self.edges[level] // self.edges[level - 1]
            if self._valid:
                self._valid.append(_pooled(np.logical_or, self._valid[-1], factors))
            self._ranges.append(
                [
                    (_pooled(np.minimum, low, factors), _pooled(np.maximum, high, factors))
                    for low, high in self._ranges[-1]
                ]
            )

    def counts(self, level: int) -> np.ndarray:
        """The number of tiles along each axis."""
        return -(-self.grid // self.edges[level])

    def all_tiles(self, level: int) -> np.ndarray:
        return np.indices(tuple(self.counts(level))).reshape(len(self.grid), -1)

    def has_valid_node(self, level: int, index: np.ndarray) -> np.ndarray:
        if not self._valid:
            return np.ones(index.shape[1], bool)
        return self._valid[level].take(_places(self._valid[level].shape, index))

    def flat(self, level: int, index: np.ndarray) -> np.ndarray:
        """The place of each tile in ``all_tiles``."""
        return np.ravel_multi_index(tuple(index), tuple(self.counts(level)))

    def descendants(self, level: int, index: np.ndarray, to: int) -> tuple[np.ndarray, np.ndarray]:
        """The tiles of a lower level inside the given ones, and the place of each one's parent."""
        factors = np.minimum(self.edges[level] // self.edges[to], self.counts(to))
        offsets = np.indices(tuple(factors)).reshape(len(factors), 1, -1)
        inside = ((index * factors[:, None])[..., None] + offsets).reshape(len(factors), -1)
        ancestors = np.repeat(np.arange(index.shape[1]), offsets.shape[-1])
        exists = (inside < self.counts(to)[:, None]).all(axis=0)
        return (inside, ancestors) if exists.all() else (inside[:, exists], ancestors[exists])

    def hull(self, level: int, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The middle of each varying entry's range in each tile, and its distance from the ends."""
        centre, spread = np.empty((2, len(self._cells), index.shape[1]))
        for row, (lows, highs) in enumerate(self._ranges[level]):
            places = _places(lows.shape, index)
            low, high = lows.take(places), highs.take(places)
            centre[row] = 0.5 * (low + high)
            spread[row] = np.maximum(high - centre[row], centre[row] - low)
        return centre, spread

    def centres(self, level: int, index: np.ndarray) -> QuasiPolynomial:
        """The form at the centre of each tile, along the first dimension."""
        fixed, source, _ = self.entries
        return form_from(
            self.shape, np.where(source < 0, fixed, self.hull(level, index)[0][source].T)
        )

    def cell_values(self, index: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each varying entry at the nodes of the given cells, a row for each cell."""
        return tuple(
            table.reshape(-1, 4**CELL).take(_places(table.shape[:-1], index), axis=0)
            for table in self._cells
        )

    def pushed_down(self, level: int, values: np.ndarray) -> np.ndarray:
        """A value for each tile, repeated for each of its children."""
        values = values.reshape(self.counts(level))
        for axis, factor in enumerate(self.edges[level] // self.edges[level - 1]):
            values = values.repeat(factor, axis)
        return values[tuple(map(slice, self.counts(level - 1)))].ravel()

    def on_grid(self, by_cell: np.ndarray) -> np.ndarray:
        """Rearrange an array that holds one cell after another into the shape of the grid."""
        counts, edge, axes = self.counts(CELL), self.edges[CELL], len(self.grid)
        order = [axis + part * axes for axis in range(axes) for part in range(2)]
        padded = by_cell.reshape(*counts, *edge).transpose(order).reshape(counts * edge)
        return padded[tuple(map(slice, self.grid))]

    def _by_cell(self, table: np.ndarray) -> np.ndarray:
        edge, axes = self.edges[CELL], table.ndim
        counts = [-(-length // size) for length, size in zip(table.shape, edge, strict=True)]
        padded = np.pad(table, [(0, extra) for extra in counts * edge - table.shape], mode="edge")
        split = padded.reshape([x for pair in zip(counts, edge, strict=True) for x in pair])
        order = [*range(0, 2 * axes, 2), *range(1, 2 * axes, 2)]
        return split.transpose(order).reshape(*counts, -1)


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
