"""Following the followed roots of certified tiles down to the nodes.

On an accelerator, whatever has a lane for each leaf or node stays there. The host sees only flags,
from which it chooses the lanes of the next launch.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdsjax.bounds.tiles import Disc
from tdsjax.charts.tiles.certifying import Certified
from tdsjax.charts.tiles.chains import with_chains, with_infinite
from tdsjax.charts.tiles.compiled import LEAF
from tdsjax.charts.tiles.following import copies, refined
from tdsjax.charts.tiles.leaves import LOST, Lanes, counts_in_leaves, rightmost_in_leaves, shares
from tdsjax.charts.tiles.pyramid import LEVELS, Pyramid, Tiles, joined, select
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.resident import Staged, fetched, is_resident, placed_table, put, taken
from tdsjax.spectrum.evaluators.cells import Floor

_STILL = 0.05  # of a disc: from there one cubic step comes within SETTLED of the root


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
        self._settings = {"counting": counting, "is_real": pyramid.compiled.is_real}
        self._waiting: list[list[_Candidates]] = [[] for _ in range(LEVELS)]
        # Over the tiles that hold a node these sum to its count plus one, if it is known.
        sizes = [pyramid.counts(level).prod() for level in range(LEVELS)]
        self._tallies = [np.zeros(size, np.int32) for size in sizes]
        self._needed = [np.zeros(size) for size in sizes if floors]
        # Tiles that are smaller than a leaf are few, so their nodes are listed with their tallies.
        self._small: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, certified: list[Certified]) -> None:
        for tiles, discs, others, needed in certified:
            if not len(tiles):
                continue
            if self._floors:
                self._needed[tiles.level][tiles.flat()] = needed
            holds, tally = discs.outer > 0, (others + 1).astype(np.int32)
            slot, tile = np.nonzero(holds)
            discs = Disc(*(array[slot, tile] for array in discs))
            tally, matters = _sift(np, tally, tile, discs, True, **self._settings)
            found = _Candidates(select(tiles, tile), slot.astype(np.int8), discs)
            self._waiting[tiles.level].append(select(found, matters))
            if tiles.level >= LEAF:
                self._tallies[tiles.level][tiles.flat()] += tally
            else:
                places, parents = tiles.places_below(0)
                self._small.append((places, tally[parents]))

    @np.errstate(all="ignore")
    def counts(self) -> Any:
        """The number of unstable roots at each node; UNDECIDED also where one is near the axis."""
        counts = counts_in_leaves(self._pyramid, *self._leaves()[:2])
        if self._small:
            nodes, tally, (_, owners, discs, _, matters), _ = self._nodes()
            owners, discs = select((owners, discs), matters)
            is_real = self._pyramid.compiled.is_real
            put(tally, owners, shares(np, discs.root.real, discs, is_real), "add")
            counts = _with_nodes(counts, nodes, np.maximum(tally - 1, UNDECIDED))
        return with_infinite(fetched(counts), self._floors) if self._floors else counts

    @np.errstate(all="ignore")
    def rightmost(self) -> tuple[Any, float]:
        """The rightmost root at each node (NaN if unknown), and the largest error near the axis."""
        tally, lanes, error = self._leaves()
        roots = rightmost_in_leaves(self._pyramid, tally, lanes)
        if self._small:
            nodes, tally, (_, owners, discs, _, matters), own_error = self._nodes()
            found = np.where(tally > 0, -np.inf + 0j, np.nan)
            # The maximum of complex numbers goes by the real part, and keeps a NaN.
            put(found, owners[matters], discs.root[matters], "max")
            roots, error = _with_nodes(roots, nodes, found), max(error, own_error)
        if self._floors:
            needed = self._total(self._needed, 0).reshape(self._pyramid.grid)
            roots = with_chains(fetched(roots), self._floors, needed)
        return roots, error

    def _leaves(self) -> tuple[Any, Lanes, float]:
        """Bring the candidates of all larger tiles down to the leaves, two levels at a time."""
        for level in reversed(range(LEAF + 2, LEVELS - 2, 2)):
            if self._waiting[level + 1] or self._waiting[level + 2]:
                _, (tiles, _, discs, slots, matters), _ = self._narrow(level, self._tallies[level])
                self._waiting[level] = [select(_Candidates(tiles, slots, discs), matters)]
        return self._narrow(LEAF, placed_table(self._total(self._tallies, LEAF), 1))

    def _nodes(self) -> tuple[np.ndarray, np.ndarray, Lanes, float]:
        """Bring those of the smaller tiles down to their nodes, on the host."""
        places, tally = joined(self._small)
        places, tally = select((places, tally), places.argsort())
        nodes = np.array(np.unravel_index(places, tuple(self._pyramid.grid)))
        return nodes, *self._narrow(0, tally, places)

    def _narrow(self, to: int, tally: Any, listed: Any = None) -> tuple[Any, Lanes, float]:
        """New discs inside those of the levels just above, and beside this level's own.

        The tally is of all tiles of this level, or of those whose places are ``listed``.
        """
        pyramid, sources, count = self._pyramid, [], 0
        for level in range(to, to + 3) if to else range(LEAF):
            if self._waiting[level]:
                tiles, slots, discs = joined(self._waiting[level])
                is_new = np.full(len(tiles), level > to)
                if to == LEAF and not self._counting:
                    # A lone root that hardly moves is found at the nodes from the tile's own disc.
                    is_lone = np.bincount(own := tiles.flat())[own] == 1
                    is_new &= ~(is_lone & (discs.inner < _STILL * discs.outer))
                places, parents = tiles.places_below(to)
                sources.append((places, parents + count, slots, is_new, discs))
                count += len(tiles)
        owners, parents, slots, is_new, above = joined(sources or [_NO_SOURCE])
        slots, new = slots[parents], np.flatnonzero(is_new[parents])
        if is_resident(tally):
            (owners, parents), above = placed_table((owners, parents)), placed_table(above)
        index, discs = _inherited(above, owners, parents, pyramid.counts(to))
        discs = refined(tiles := Tiles(index, pyramid, to), discs, new)
        owners = owners if listed is None else listed.searchsorted(owners)
        tally, matters, error = _checked(tally, owners, discs, above, parents, **self._settings)
        matters = np.asarray(matters)[: len(slots)]
        return tally, Lanes(tiles, owners, discs, slots, matters), float(error)

    def _total(self, by_level: list[np.ndarray], lowest: int) -> np.ndarray:
        total = by_level[-1]
        for level in reversed(range(lowest + 1, LEVELS)):
            total = self._pyramid.pushed_down(level, total) + by_level[level - 1]
        return total


_NO_SOURCE: Any = (
    *(np.zeros(0, kind) for kind in (np.int32, np.int32, np.int8, bool)),
    Disc(np.zeros(0, complex), *np.zeros((3, 0))),
)


@Staged
def _inherited(xp: Any, above: Disc, owners: Any, parents: Any, counts: Any) -> tuple:
    return xp.stack(xp.unravel_index(owners, tuple(counts))), taken(above, parents)


@partial(Staged, updates=True)
def _checked(
    xp: Any,
    tally: Any,
    owners: Any,
    discs: Disc,
    above: Disc,
    parents: Any,
    *,
    counting: bool,
    is_real: bool,
) -> tuple:
    """The tally, the lanes that still matter, and their largest error near the axis."""
    centre, outer = taken((above.root, above.outer), parents)
    is_same = (discs.outer > 0) & (xp.abs(discs.root - centre) + discs.error < outer)
    tally = put(tally, owners, xp.where(is_same, np.int32(0), LOST), "add")
    tally, matters = _sift(xp, tally, owners, discs, is_same, counting, is_real)
    is_near = matters & (xp.abs(discs.root.real) <= discs.inner + discs.error)
    return tally, matters, xp.where(is_near, discs.error, 0.0).max(initial=0.0)


def _sift(
    xp: Any, tally: Any, owners: Any, discs: Disc, holds: Any, counting: bool, is_real: bool
) -> tuple[Any, Any]:
    """The tally with the roots that stay right of the axis, and the lanes that still matter."""
    re, play = discs.root.real, discs.inner + discs.error
    if counting:
        settled = copies(xp, discs.root, is_real) * (holds & (re > play))
        return put(tally, owners, settled, "add"), holds & (xp.abs(re) <= play)
    least = put(xp.full(len(tally), -np.inf), owners, xp.where(holds, re - play, -np.inf), "max")
    return tally, holds & (re + play >= taken(least, owners))


def _with_nodes(grid: Any, index: np.ndarray, values: np.ndarray) -> Any:
    lanes = index, values
    return _assigned(grid, *(placed_table(lanes) if is_resident(grid) else lanes))


@partial(Staged, updates=True)
def _assigned(xp: Any, grid: Any, index: Any, values: Any) -> Any:
    return put(grid, tuple(index), values)
