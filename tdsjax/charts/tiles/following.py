"""The roots that are followed in each tile, with their discs."""

from functools import partial
from typing import Any

import numpy as np

from tdsjax.bounds.tiles import Disc
from tdsjax.charts.tiles.compiled import DISCS, SLOTS
from tdsjax.charts.tiles.pyramid import Tiles, hull_of, select
from tdsjax.numerics.resident import Staged, put, taken, windows

EMPTY = Disc(complex("nan"), 0.0, 0.0, 0.0)


def _empty(*shape: int) -> Disc:
    return Disc(*(np.full(shape, blank) for blank in EMPTY))


def discs_from(tiles: Tiles, guesses: np.ndarray) -> Disc:
    """The disc that each guess leads to in its own tile. Of a conjugate pair, the upper one."""
    if not guesses.size:
        return _empty(0)
    return _upper(np, tiles.compiled.discs(*tiles.hull(), guesses), tiles.compiled.is_real)


def polished_discs(tiles: Tiles, guesses: np.ndarray) -> Disc:
    """The same, but an iteration that ended one step short of a disc gets that step."""
    return refined(tiles, _empty(len(tiles))._replace(root=guesses + 0j), np.arange(len(tiles)))


def refined(tiles: Tiles, discs: Disc, lanes: np.ndarray) -> Disc:
    """`polished_discs` in place, for some lanes of a table that may be on the device."""
    compiled = tiles.compiled
    for is_last in (np.False_, np.True_):
        short = [lanes[:0]]
        for window, count in windows(lanes, compiled.batch(DISCS), discs):
            found = compiled.discs(*_starts(tiles.ranges, tiles.index, discs.root, window))
            discs, is_short = _with_discs(discs, window, found, is_last, is_real=compiled.is_real)
            short.append(window[:count][np.asarray(is_short)[:count]])
        lanes = np.concatenate(short)
    return discs


@Staged
def _starts(xp: Any, ranges: list, index: Any, guesses: Any, lanes: Any) -> tuple:
    return *hull_of(xp, ranges, taken(index, lanes)), taken(guesses, lanes)


@partial(Staged, updates=True)
def _with_discs(
    xp: Any, discs: Disc, lanes: Any, found: Disc, is_last: Any, *, is_real: bool
) -> tuple[Disc, Any]:
    """Also tells which lanes have a root but no disc."""
    found, is_kept = _upper(xp, found, is_real), (found.outer > 0) | ~is_last
    pairs = zip(discs, found, strict=True)
    discs = Disc(*(put(x, lanes, xp.where(is_kept, new, taken(x, lanes))) for x, new in pairs))
    return discs, xp.isfinite(found.root) & (found.outer == 0)


def _upper(xp: Any, found: Disc, is_real: bool) -> Disc:
    if not is_real:
        return found
    # A root whose mirror image is in its own disc is real.
    height = xp.abs(found.root.imag)
    return found._replace(root=found.root.real + 1j * xp.where(4 * height < found.outer, 0, height))


def copies(xp: Any, roots: Any, is_real: bool) -> Any:
    """How many roots each followed one stands for."""
    return xp.where(is_real & (roots.imag != 0), np.int32(2), np.int32(1))


def remoteness(roots: np.ndarray, counting: bool) -> np.ndarray:
    """Least for the roots that matter most: those near the axis, or the rightmost."""
    return np.where(np.isfinite(roots), np.abs(roots.real) if counting else -roots.real, np.inf)


def follow(tiles: Tiles, guesses: np.ndarray, counting: bool) -> Disc:
    """The distinct roots (SLOTS, tiles) that matter most, from guesses (any, tiles) or NaN."""
    given, found = np.isfinite(guesses), _empty(*guesses.shape)
    # A single node cannot be split if it gets no disc.
    find = discs_from if tiles.level else polished_discs
    lanes = find(select(tiles, np.nonzero(given)[1]), guesses[given])
    for array, values in zip(found, lanes, strict=True):
        array[given] = values

    rank, places = remoteness(found.root, counting), np.arange(len(tiles))
    kept = _empty(SLOTS, len(tiles))
    for slot in range(SLOTS):
        best = rank.argmin(axis=0)
        if not (is_left := rank[best, np.arange(len(places))] < np.inf).any():
            break
        places, best, rank = places[is_left], best[is_left], rank[:, is_left]
        for array, source in zip(kept, found, strict=True):
            array[slot, places] = source[best, places]
        # A disc holds one root, so whatever else led into it is the same. Without a disc, the
        # iteration has about half the digits.
        root = kept.root[slot, places]
        same = np.maximum(0.5 * kept.outer[slot, places], 1e-7 * np.abs(root))
        apart = found.root[:, places] - root
        rank[apart.real**2 + apart.imag**2 <= same**2] = np.inf
    return kept


def bequest(discs: Disc, counting: bool) -> np.ndarray:
    """Guesses for a tile's children: the roots that may matter there."""
    re, holds = discs.root.real, discs.outer > 0
    play = np.where(holds, 2.0, 4.0) * discs.inner
    distance = np.abs(re) if counting else np.fmax.reduce(re - play, axis=0) - re
    matters = distance <= play
    # A root without a disc may be about to split in two: aim at both halves.
    splits = matters & ~holds
    first = splits.argmax(axis=0), np.arange(re.shape[1])
    halves = discs.root[first] + np.array([[-1.0], [1.0]]) * discs.inner[first]
    guesses = np.concatenate(
        [np.where(matters, discs.root, np.nan), np.where(splits[first], halves, np.nan)]
    )
    return guesses[np.isfinite(guesses).any(axis=1) | (np.arange(len(guesses)) == 0)]
