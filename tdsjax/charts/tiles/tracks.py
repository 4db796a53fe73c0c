"""The roots that are tracked in each tile, with their discs."""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from tdsjax.charts.tiles import compiled
from tdsjax.charts.tiles.pyramid import Pyramid
from tdsjax.numerics.batching import run_batches, widened

SLOTS = 8
"""The most roots that one tile tracks."""

_BATCH = 4096
_Tree = TypeVar("_Tree")


class Discs(NamedTuple):
    """Arrays of ``family.Disc``. An empty place has the root NaN and the outer radius zero."""

    root: np.ndarray
    inner: np.ndarray
    outer: np.ndarray
    error: np.ndarray


_EMPTY = (complex("nan"), 0.0, 0.0, 0.0)


def select(tree: _Tree, which: Any) -> _Tree:
    """Index the last dimension of every array."""
    which = np.flatnonzero(which) if which.dtype == bool else which
    return jax.tree.map(lambda array: array.take(which, axis=-1), tree)


def joined(trees: list[_Tree]) -> _Tree:
    """Concatenate the last dimension of every array."""
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *trees)


def discs_from(pyramid: Pyramid, level: int, index: np.ndarray, guesses: np.ndarray) -> Discs:
    """The disc that each guess leads to in its own tile. Of a conjugate pair, the upper one."""
    if not guesses.size:
        return Discs(*(np.full(0, blank) for blank in _EMPTY))
    found = Discs(
        *run_batches(
            partial(compiled.discs, pyramid.shape),
            (*pyramid.hull(level, index), guesses),
            pyramid.entries,
            batch=widened(_BATCH, 32 * len(pyramid.entries.fixed)),
        )
    )
    if pyramid.shape.is_real:
        # A root whose mirror image is in its own disc is real.
        height = np.abs(found.root.imag)
        found.root.imag = np.where(4 * height < found.outer, 0.0, height)
    return found


def weights(pyramid: Pyramid, roots: np.ndarray) -> np.ndarray:
    """How many roots each tracked one stands for."""
    return np.where(pyramid.shape.is_real & (roots.imag != 0), np.int32(2), np.int32(1))


def remoteness(roots: np.ndarray, counting: bool) -> np.ndarray:
    """Least for the roots that matter most: those near the axis, or the rightmost."""
    return np.where(np.isfinite(roots), np.abs(roots.real) if counting else -roots.real, np.inf)


def track(
    pyramid: Pyramid, level: int, index: np.ndarray, guesses: np.ndarray, counting: bool
) -> Discs:
    """The distinct roots that matter most, from a column of guesses (or NaN) for each tile."""
    given = np.isfinite(guesses)
    found = Discs(*(np.full(guesses.shape, blank) for blank in _EMPTY))
    lanes = discs_from(pyramid, level, index.take(np.nonzero(given)[1], axis=1), guesses[given])
    for array, values in zip(found, lanes, strict=True):
        array[given] = values

    rank, tiles = remoteness(found.root, counting), np.arange(index.shape[1])
    kept = Discs(*(np.full((SLOTS, len(tiles)), blank) for blank in _EMPTY))
    for slot in range(SLOTS):
        best = rank.argmin(axis=0)
        is_left = rank[best, np.arange(len(tiles))] < np.inf
        tiles, best, rank = tiles[is_left], best[is_left], rank[:, is_left]
        for array, source in zip(kept, found, strict=True):
            array[slot, tiles] = source[best, tiles]
        root = kept.root[slot, tiles]
        same = np.maximum(0.5 * kept.outer[slot, tiles], 1e-7 * np.abs(root))
        apart = found.root[:, tiles] - root
        rank[apart.real**2 + apart.imag**2 <= same**2] = np.inf
    return kept
