"""The roots at the nodes of leaves, from the disc that each leaf has for them."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tdsjax.bounds.tiles import Disc
from tdsjax.charts.tiles.compiled import LEAF, STEPS
from tdsjax.charts.tiles.following import copies
from tdsjax.charts.tiles.pyramid import Pyramid, Tiles, places_in
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.resident import Staged, put, taken, windows

LOST = np.int32(-(2**22))
"""In a tally, it outweighs any count that a march can find."""

_MOST_CORRECTIONS = 4


class Lanes(NamedTuple):
    """A disc in a tile for each lane. All but the last two may be padded tables on the device."""

    tiles: Tiles
    owners: Any  # the place of each tile in the tally
    discs: Disc
    slots: np.ndarray  # differ between the discs of one tile
    matters: np.ndarray


def counts_in_leaves(pyramid: Pyramid, tally: Any, lanes: Lanes) -> Any:
    """The count at each node of the grid, from each leaf's tally and the roots near the axis."""
    by_leaf = _blank(tally, counting=True)
    for _, window, found in _solved(lanes):
        by_leaf = _added(
            by_leaf, lanes.owners, lanes.discs, window, *found, is_real=pyramid.compiled.is_real
        )
    return _on_grid(by_leaf, **pyramid.leaf_layout, counting=True)


def rightmost_in_leaves(pyramid: Pyramid, tally: Any, lanes: Lanes) -> Any:
    """The rightmost root at each node of the grid, or NaN."""
    by_leaf = _blank(tally, counting=False)
    for is_first, window, found in _solved(lanes):
        by_leaf = _merged(by_leaf, tally, lanes.owners, window, *found, is_first=is_first)
    return _on_grid(by_leaf, **pyramid.leaf_layout, counting=False)


def shares(xp: Any, real_parts: Any, discs: Disc, is_real: bool) -> Any:
    """What each root adds to a tally."""
    share = copies(xp, discs.root, is_real) * (real_parts > 0)
    return xp.where(xp.abs(real_parts) > discs.error, share, LOST)


def _solved(lanes: Lanes) -> Iterator[tuple[bool, np.ndarray, tuple]]:
    """Lanes among which no leaf comes twice, their roots, and whether each lane's are settled.

    The flag tells that no leaf among them has come before.
    """
    compiled, tables = lanes.tiles.compiled, lanes.tiles.pyramid.leaves
    batch, chosen = compiled.batch(STEPS), np.flatnonzero(lanes.matters)
    slots, known = lanes.slots[chosen], (tables, lanes.tiles.index, lanes.discs)
    for number, slot in enumerate(np.flatnonzero(np.bincount(slots))):
        for window, count in windows(chosen[slots == slot], batch, known):
            found = compiled.steps(_at_nodes(*known, window), True)
            for _ in range(_MOST_CORRECTIONS):
                moving = np.flatnonzero(~np.asarray(found[1])[:count])
                for some, _ in windows(moving, batch, known):
                    again = _at_nodes(*known, window.take(some, mode="clip"))
                    again = again[0], _rows(found[0], some), again[2]
                    found = _with_rows(found, some, compiled.steps(again, False))
            yield number == 0, window, found


@Staged
def _at_nodes(xp: Any, tables: list, index: Any, discs: Disc, lanes: Any) -> tuple:
    """Each varying number and a guess at the nodes of these lanes, a row for each; their discs."""
    index, discs = taken((index, discs), lanes)
    rows = (taken(table, places_in(strides, index), 0) for table, strides in tables)
    return tuple(rows), xp.broadcast_to(discs.root[:, None], (len(lanes), 4**LEAF)), discs


@Staged
def _rows(xp: Any, table: Any, lanes: Any) -> Any:
    return taken(table, lanes, 0)


@Staged
def _with_rows(xp: Any, tables: tuple, lanes: Any, rows: tuple) -> tuple:
    return tuple(put(table, lanes, new) for table, new in zip(tables, rows, strict=True))


@Staged
def _blank(xp: Any, tally: Any, *, counting: bool) -> Any:
    own = tally - 1 if counting else xp.where(tally > 0, -np.inf + 0j, np.nan)
    return xp.repeat(own[:, None], 4**LEAF, axis=1)


@partial(Staged, updates=True)
def _added(
    xp: Any,
    by_leaf: Any,
    owners: Any,
    discs: Disc,
    lanes: Any,
    roots: Any,
    is_settled: Any,
    *,
    is_real: bool,
) -> Any:
    places, discs = taken((owners, discs), lanes)
    own = xp.where(is_settled, shares(xp, roots.real.T, discs, is_real), LOST)
    return put(by_leaf, places, taken(by_leaf, places, 0) + own.T)


@partial(Staged, updates=True)
def _merged(
    xp: Any,
    by_leaf: Any,
    tally: Any,
    owners: Any,
    lanes: Any,
    roots: Any,
    is_settled: Any,
    *,
    is_first: bool,
) -> Any:
    places = taken(owners, lanes)
    if not is_first:
        old = taken(by_leaf, places, 0)
        is_left = (roots.real < old.real) | (roots.real == old.real) & (roots.imag < old.imag)
        roots = xp.where(is_left | xp.isnan(old.real), old, roots)
    is_known = is_settled & (taken(tally, places) > 0)
    return put(by_leaf, places, xp.where(is_known[:, None], roots, np.nan))


@Staged
def _on_grid(
    xp: Any, by_leaf: Any, *, grid: tuple, counts: tuple, edge: tuple, counting: bool
) -> Any:
    """Rearrange one leaf after another into the shape of the grid."""
    order = [axis + part * len(grid) for axis in range(len(grid)) for part in range(2)]
    split = by_leaf[: math.prod(counts)].reshape(*counts, *edge)
    padded = split.transpose(order).reshape(np.multiply(counts, edge))
    nodes = padded[tuple(map(slice, grid))]
    return xp.maximum(nodes, UNDECIDED) if counting else nodes
