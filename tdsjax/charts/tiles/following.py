"""The roots that are followed in each tile, with their discs."""

import numpy as np

from tdsjax.bounds.tiles import Disc
from tdsjax.charts.tiles.compiled import SLOTS
from tdsjax.charts.tiles.pyramid import Tiles, select

EMPTY = Disc(complex("nan"), 0.0, 0.0, 0.0)


def _empty(*shape: int) -> Disc:
    return Disc(*(np.full(shape, blank) for blank in EMPTY))


def discs_from(tiles: Tiles, guesses: np.ndarray) -> Disc:
    """The disc that each guess leads to in its own tile. Of a conjugate pair, the upper one."""
    if not guesses.size:
        return _empty(0)
    found = tiles.compiled.discs(*tiles.hull(), guesses)
    if tiles.compiled.is_real:
        # A root whose mirror image is in its own disc is real.
        height = np.abs(found.root.imag)
        found.root.imag = np.where(4 * height < found.outer, 0.0, height)
    return found


def polished_discs(tiles: Tiles, guesses: np.ndarray) -> Disc:
    """The same, but an iteration that ended one step short of a disc gets that step."""
    found = discs_from(tiles, guesses)
    if (again := np.isfinite(found.root) & (found.outer == 0)).any():
        closer = discs_from(select(tiles, again), found.root[again])
        for array, values in zip(found, closer, strict=True):
            array[again] = np.where(closer.outer > 0, values, array[again])
    return found


def copies(tiles: Tiles, roots: np.ndarray) -> np.ndarray:
    """How many roots each followed one stands for."""
    return np.where(tiles.compiled.is_real & (roots.imag != 0), np.int32(2), np.int32(1))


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
