"""The roots that are followed in each tile, with their discs."""

from functools import partial
from typing import Any

import numpy as np

from tdsjax.bounds.tiles import Disc
from tdsjax.charts.tiles.compiled import DISCS, SLOTS
from tdsjax.charts.tiles.pyramid import Tiles, hull_of, select
from tdsjax.numerics.linear import squared
from tdsjax.numerics.resident import Staged, put, taken, windows

EMPTY = Disc(complex("nan"), 0.0, 0.0, 0.0)


def _empty(*shape: int) -> Disc:
    return Disc(*(np.full(shape, blank) for blank in EMPTY))


def discs_from(tiles: Tiles, guesses: np.ndarray, owners: np.ndarray) -> Disc:
    """The disc that each guess leads to in its owner. Of a conjugate pair, the upper one."""
    if not guesses.size:
        return _empty(0)
    found = tiles.compiled.discs(*select(tiles.hull(), owners), guesses)
    return _upper(np, found, tiles.compiled.is_real)


def polished_discs(tiles: Tiles, guesses: np.ndarray, owners: np.ndarray) -> Disc:
    """The same, but an iteration that ended one step short of a disc gets that step."""
    blank = _empty(len(guesses))._replace(root=guesses + 0j)
    return refined(select(tiles, owners), blank, np.arange(len(guesses)))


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
    given = np.flatnonzero(np.isfinite(guesses))
    # A single node cannot be split if it gets no disc.
    find = discs_from if tiles.level else polished_discs
    found = find(tiles, guesses.take(given), given % len(tiles))
    found = Disc(*map(np.append, found, EMPTY))  # so that the lane -1 is empty
    lanes = np.full(guesses.shape, -1)
    lanes.ravel()[given] = np.arange(len(given))
    return select(found, _distinct(found, lanes, counting))


def _distinct(found: Disc, lanes: np.ndarray, counting: bool) -> np.ndarray:
    """Of each column of lanes, the first SLOTS whose roots differ, in order of `remoteness`."""
    rank, count = remoteness(found.root, counting).take(lanes), lanes.shape[1]
    order = rank.T.argsort(kind="stable").T.copy()[: (rank < np.inf).sum(axis=0).max(initial=0)]
    lanes = lanes.take(order * count + np.arange(count))
    # A disc holds one root, so whatever else led into it is the same. Without a disc, the
    # iteration has about half the digits.
    same = np.maximum(0.25 * found.outer**2, 1e-14 * squared(found.root))
    re, im = (np.ascontiguousarray(x).take(lanes) for x in (found.root.real, found.root.imag))
    is_new, filled = np.isfinite(re) & np.isfinite(im), np.zeros(count, int)
    kept = np.full((SLOTS + 1, count), -1)
    for row, own in enumerate(lanes):
        later = slice(row + 1, None)
        apart = (re[later] - re[row]) ** 2 + (im[later] - im[row]) ** 2
        is_new[later] &= apart > np.where(is_new[row], same.take(own), -1.0)
        kept.put(filled * count + np.arange(count), np.where(is_new[row], own, -1))
        filled = np.minimum(filled + is_new[row], SLOTS)
    return kept[:SLOTS]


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
