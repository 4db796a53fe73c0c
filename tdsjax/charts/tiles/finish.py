"""Following the tracked roots of certified tiles down to the nodes."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdsjax.charts.tiles import compiled
from tdsjax.charts.tiles.pyramid import CELL, LEVELS, Pyramid
from tdsjax.charts.tiles.search import Certified
from tdsjax.charts.tiles.tracks import Discs, discs_from, joined, select, weights
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.errors import UNDECIDED

_BATCH = 2048
_MOST_CORRECTIONS = 4
_LOST = np.int32(-(2**22))  # outweighs any count that a march can find


class _Candidates(NamedTuple):
    """Discs of certified tiles, a lane each."""

    tiles: np.ndarray
    slot: np.ndarray  # differs between the discs of one tile
    discs: Discs


class Finisher:
    """Collects certified tiles, and gives the rightmost root or the count at their nodes.

    On the way down, a root is dropped as soon as its disc shows that it cannot be the rightmost
    in a smaller tile, or cannot cross the axis there.
    """

    def __init__(self, pyramid: Pyramid, counting: bool) -> None:
        self._pyramid, self._counting = pyramid, counting
        self._waiting: list[list[_Candidates]] = [[] for _ in range(LEVELS)]
        # Over the tiles that hold a node these sum to its count plus one, if it is known.
        self._tallies = [
            np.zeros(pyramid.counts(level).prod(), np.int32) for level in range(LEVELS)
        ]

    def add(self, level: int, sure: Certified) -> None:
        self._tallies[level][self._pyramid.flat(level, sure.tiles)] += sure.others + 1
        holds = sure.discs.outer > 0
        slot, tile = np.nonzero(holds)
        discs = Discs(*(array[holds] for array in sure.discs))
        self._queue(level, _Candidates(sure.tiles[:, tile], slot.astype(np.int8), discs))

    def counts(self) -> np.ndarray:
        """The number of unstable roots at each node; UNDECIDED also where one is near the axis."""
        pyramid = self._pyramid
        self._descend()
        by_cell = np.zeros((len(self._tallies[CELL]), 4**CELL), np.int32)
        for cells, discs in self._groups(CELL):
            shares = self._shares(roots_at_nodes(pyramid, cells, discs).real.T, discs)
            by_cell[pyramid.flat(CELL, cells)] += shares.T
        for nodes, discs in self._groups(0):
            self._tallies[0][pyramid.flat(0, nodes)] += self._shares(discs.root.real, discs)
        return np.maximum(self._total() + pyramid.on_grid(by_cell) - 1, UNDECIDED)

    def rightmost(self) -> tuple[np.ndarray, float]:
        """The rightmost root at each node (NaN if unknown), and the largest error near the axis."""
        pyramid, error = self._pyramid, 0.0
        self._descend()
        # The maximum of complex numbers goes by the real part, and keeps a NaN.
        by_cell = np.full((len(self._tallies[CELL]), 4**CELL), -np.inf, complex)
        for number, (cells, discs) in enumerate(self._groups(CELL)):
            places, roots = pyramid.flat(CELL, cells), roots_at_nodes(pyramid, cells, discs)
            by_cell[places] = np.maximum(by_cell[places], roots) if number else roots
            error = max(error, _error_near_axis(discs))
        roots = pyramid.on_grid(by_cell)
        for nodes, discs in self._groups(0):
            roots[tuple(nodes)] = np.maximum(roots[tuple(nodes)], discs.root)
            error = max(error, _error_near_axis(discs))
        roots[self._total() <= 0] = np.nan
        return roots, error

    def _shares(self, real_parts: np.ndarray, discs: Discs) -> np.ndarray:
        share = weights(self._pyramid, discs.root) * (real_parts > 0)
        return np.where(np.abs(real_parts) > discs.error, share, _LOST)

    def _queue(self, level: int, candidates: _Candidates) -> None:
        owners, discs = self._pyramid.flat(level, candidates.tiles), candidates.discs
        re, play = discs.root.real, discs.inner + discs.error
        if self._counting:
            matters = np.abs(re) <= play
            settled = weights(self._pyramid, discs.root) * (re > play)
            np.add.at(self._tallies[level], owners, settled)
        else:
            least = np.full(len(self._tallies[level]), -np.inf)
            np.maximum.at(least, owners, re - play)
            matters = re + play >= least[owners]
        self._waiting[level].append(select(candidates, matters))

    def _descend(self) -> None:
        """Bring every candidate down to a cell or, from a smaller tile, to a node."""
        for level in reversed(range(1, LEVELS)):
            if level != CELL and self._waiting[level]:
                self._narrow(level, level - 2 + level % 2)

    def _groups(self, level: int) -> Iterator[tuple[np.ndarray, Discs]]:
        """The candidates of a level, in groups in which no tile comes twice."""
        if self._waiting[level]:
            index, slots, discs = joined(self._waiting[level])
            for slot in np.flatnonzero(np.bincount(slots)):
                yield select((index, discs), slots == slot)

    def _narrow(self, level: int, to: int) -> None:
        above = joined(self._waiting[level])
        index, parents = self._pyramid.descendants(level, above.tiles, to)
        centre, outer = above.discs.root[parents], above.discs.outer[parents]
        discs = discs_from(self._pyramid, to, index, centre)
        is_same = (discs.outer > 0) & (np.abs(discs.root - centre) + discs.error < outer)
        self._tallies[to][self._pyramid.flat(to, index[:, ~is_same])] += _LOST
        self._queue(to, select(_Candidates(index, above.slot[parents], discs), is_same))

    def _total(self) -> np.ndarray:
        total = self._tallies[-1]
        for level in reversed(range(1, LEVELS)):
            total = self._pyramid.pushed_down(level, total) + self._tallies[level - 1]
        return total.reshape(self._pyramid.grid)


def roots_at_nodes(pyramid: Pyramid, cells: np.ndarray, discs: Discs) -> np.ndarray:
    """The root in each cell's disc at the cell's nodes, a row for each cell; NaN if not found."""

    def step(which: Any, guesses: np.ndarray, predicts: bool) -> tuple[np.ndarray, np.ndarray]:
        return run_batches(
            partial(compiled.nodes, pyramid.shape),
            (pyramid.cell_values(cells[:, which]), guesses, discs.root[which], discs.outer[which]),
            pyramid.entries,
            np.bool_(predicts),
            batch=widened(_BATCH, 256 * len(pyramid.entries.fixed)),
            axis=0,
        )

    centres = np.broadcast_to(discs.root[:, None], (len(discs.root), 4**CELL))
    roots, is_settled = step(slice(None), centres, True)
    moving = np.flatnonzero(~is_settled)
    for _ in range(_MOST_CORRECTIONS):
        if moving.size:
            roots[moving], is_settled = step(moving, roots[moving], False)
            moving = moving[~is_settled]
    roots[moving] = np.nan
    return roots


def _error_near_axis(discs: Discs) -> float:
    is_near = np.abs(discs.root.real) <= discs.inner + discs.error
    return discs.error.max(where=is_near, initial=0.0)
