"""Following the followed roots of certified tiles down to the nodes."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tdsjax.bounds.tiles import Disc
from tdsjax.charts.tiles.certifying import Certified
from tdsjax.charts.tiles.chains import with_chains, with_infinite
from tdsjax.charts.tiles.compiled import LEAF
from tdsjax.charts.tiles.following import copies, polished_discs
from tdsjax.charts.tiles.pyramid import LEVELS, Pyramid, Tiles, joined, select
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.spectrum.evaluators.cells import Floor

_MOST_CORRECTIONS = 4
_STILL = 0.05  # of a disc: from there one cubic step comes within SETTLED of the root
_LOST = np.int32(-(2**22))  # outweighs any count that a march can find


class _Candidates(NamedTuple):
    """Discs of certified tiles, a lane each."""

    tiles: Tiles
    slot: np.ndarray  # differs between the discs of one tile
    discs: Disc


class Finisher:
    """Collects certified tiles, and gives the rightmost root or the count at their nodes.

    On the way down, a root is dropped as soon as its disc shows that it cannot be the rightmost
    in a smaller tile, or cannot cross the axis there.
    """

    def __init__(self, pyramid: Pyramid, counting: bool, floors: Floor | None) -> None:
        self._pyramid, self._counting, self._floors = pyramid, counting, floors
        self._waiting: list[list[_Candidates]] = [[] for _ in range(LEVELS)]
        # Over the tiles that hold a node these sum to its count plus one, if it is known.
        self._tallies = [
            np.zeros(pyramid.counts(level).prod(), np.int32) for level in range(LEVELS)
        ]
        self._needed = [np.zeros(len(x)) for x in self._tallies if floors]

    def add(self, certified: list[Certified]) -> None:
        for tiles, discs, others, needed in certified:
            if self._floors:
                self._needed[tiles.level][tiles.flat()] = needed
            self._tallies[tiles.level][tiles.flat()] += others + 1
            holds = discs.outer > 0
            slot, tile = np.nonzero(holds)
            discs = Disc(*(array[holds] for array in discs))
            self._queue(_Candidates(select(tiles, tile), slot.astype(np.int8), discs))

    @np.errstate(all="ignore")
    def counts(self) -> np.ndarray:
        """The number of unstable roots at each node; UNDECIDED also where one is near the axis."""
        pyramid = self._pyramid
        self._descend()
        by_leaf = np.zeros((len(self._tallies[LEAF]), 4**LEAF), np.int32)
        for leaves, discs in self._groups(LEAF):
            shares = _shares(leaves, _roots_at_nodes(leaves, discs).real.T, discs)
            by_leaf[leaves.flat()] += shares.T
        for nodes, discs in self._groups(0):
            self._tallies[0][nodes.flat()] += _shares(nodes, discs.root.real, discs)
        counts = np.maximum(self._total(self._tallies) + pyramid.on_grid(by_leaf) - 1, UNDECIDED)
        return with_infinite(counts, self._floors) if self._floors else counts

    @np.errstate(all="ignore")
    def rightmost(self) -> tuple[np.ndarray, float]:
        """The rightmost root at each node (NaN if unknown), and the largest error near the axis."""
        pyramid, error = self._pyramid, 0.0
        self._descend()
        # The maximum of complex numbers goes by the real part, and keeps a NaN.
        by_leaf = np.full((len(self._tallies[LEAF]), 4**LEAF), -np.inf, complex)
        for number, (leaves, discs) in enumerate(self._groups(LEAF)):
            places, roots = leaves.flat(), _roots_at_nodes(leaves, discs)
            by_leaf[places] = np.maximum(by_leaf[places], roots) if number else roots
            error = max(error, _error_near_axis(discs))
        roots = pyramid.on_grid(by_leaf)
        for nodes, discs in self._groups(0):
            roots[tuple(nodes.index)] = np.maximum(roots[tuple(nodes.index)], discs.root)
            error = max(error, _error_near_axis(discs))
        roots[self._total(self._tallies) <= 0] = np.nan
        if self._floors:
            roots = with_chains(roots, self._floors, self._total(self._needed))
        return roots, error

    def _queue(self, candidates: _Candidates) -> None:
        tiles, _, discs = candidates
        level, owners = tiles.level, tiles.flat()
        re, play = discs.root.real, discs.inner + discs.error
        if self._counting:
            matters = np.abs(re) <= play
            settled = copies(tiles, discs.root) * (re > play)
            np.add.at(self._tallies[level], owners, settled)
        else:
            least = np.full(len(self._tallies[level]), -np.inf)
            np.maximum.at(least, owners, re - play)
            matters = re + play >= least[owners]
        self._waiting[level].append(select(candidates, matters))

    def _descend(self) -> None:
        """Bring every candidate down to a leaf or, from a smaller tile, to a node."""
        for level in reversed(range(1, LEVELS)):
            if level != LEAF and self._waiting[level]:
                self._narrow(level, level - 2 + level % 2)

    def _groups(self, level: int) -> Iterator[tuple[Tiles, Disc]]:
        """The candidates of a level, in groups in which no tile comes twice."""
        if self._waiting[level]:
            tiles, slots, discs = joined(self._waiting[level])
            for slot in np.flatnonzero(np.bincount(slots)):
                yield select((tiles, discs), slots == slot)

    def _narrow(self, level: int, to: int) -> None:
        above = joined(self._waiting[level])
        if to == LEAF and not self._counting:
            # A lone root that hardly moves is found at the nodes from the tile's own disc.
            owners = above.tiles.flat()
            is_still = above.discs.inner < _STILL * above.discs.outer
            is_still &= np.bincount(owners)[owners] == 1
            leaves, parents = select(above.tiles, is_still).descendants(to)
            inherited = select((above.slot, above.discs), np.flatnonzero(is_still)[parents])
            self._waiting[to].append(_Candidates(leaves, *inherited))
            above = select(above, ~is_still)
        tiles, parents = above.tiles.descendants(to)
        centre, outer = above.discs.root[parents], above.discs.outer[parents]
        discs = polished_discs(tiles, centre)
        is_same = (discs.outer > 0) & (np.abs(discs.root - centre) + discs.error < outer)
        self._tallies[to][select(tiles, ~is_same).flat()] += _LOST
        self._queue(select(_Candidates(tiles, above.slot[parents], discs), is_same))

    def _total(self, by_level: list[np.ndarray]) -> np.ndarray:
        total = by_level[-1]
        for level in reversed(range(1, LEVELS)):
            total = self._pyramid.pushed_down(level, total) + by_level[level - 1]
        return total.reshape(self._pyramid.grid)


def _shares(tiles: Tiles, real_parts: np.ndarray, discs: Disc) -> np.ndarray:
    share = copies(tiles, discs.root) * (real_parts > 0)
    return np.where(np.abs(real_parts) > discs.error, share, _LOST)


def _roots_at_nodes(leaves: Tiles, discs: Disc) -> np.ndarray:
    """The root in each leaf's disc at the leaf's nodes, a row for each leaf; NaN if not found."""

    def step(leaves: Tiles, discs: Disc, guesses: np.ndarray, predicts: bool) -> tuple:
        return leaves.compiled.steps((leaves.at_nodes(), guesses, discs), predicts)

    centres = np.broadcast_to(discs.root[:, None], (len(leaves), 4**LEAF))
    roots, is_settled = step(leaves, discs, centres, True)
    moving = np.flatnonzero(~is_settled)
    for _ in range(_MOST_CORRECTIONS):
        if moving.size:
            roots[moving], is_settled = step(*select((leaves, discs), moving), roots[moving], False)
            moving = moving[~is_settled]
    roots[moving] = np.nan
    return roots


def _error_near_axis(discs: Disc) -> float:
    is_near = np.abs(discs.root.real) <= discs.inner + discs.error
    return discs.error.max(where=is_near, initial=0.0)
