"""Splitting tiles until a count shows, for each, that only its tracked roots matter."""

from collections.abc import Generator, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tdsjax.charts.tiles import compiled
from tdsjax.charts.tiles.pyramid import Pyramid
from tdsjax.charts.tiles.tracks import Discs, joined, select, track, weights
from tdsjax.numerics.batching import run_batches, widened

_BATCH = 256
_TILES_AT_ONCE = 2**15
_ATTEMPTS = 3
_ACROSS_BAND = np.linspace(0.0, 1.0, 7)[:, None]
_NEARBY_TURNS = np.array([-2.0, -1.0, 1.0, 2.0])[:, None]


class Certified(NamedTuple):
    """Tiles in which a root right of the line is in a disc, or stays right of the line."""

    tiles: np.ndarray
    discs: Discs
    others: np.ndarray  # the number of roots that stay right of the line outside the discs


def certified_tiles(
    pyramid: Pyramid, top: int, guesses: np.ndarray, counting: bool
) -> Iterator[tuple[int, Certified]]:
    """Start from guesses for all tiles of the level ``top``. Some nodes may remain uncovered.

    A count chart's line is the imaginary axis. An abscissa chart's lies just left of where the
    rightmost tracked root can go, and no other root may lie right of it.
    """
    pending = [(top, pyramid.all_tiles(top), guesses)]
    while pending:
        level, index, guesses = pending.pop()
        if not (is_wanted := pyramid.has_valid_node(level, index)).all():
            if not is_wanted.any():
                continue
            index, guesses = select((index, guesses), is_wanted)
        index, discs = yield from _certify_level(pyramid, level, index, guesses, counting)
        if level and index.size:
            children, parents = pyramid.descendants(level, index, level - 1)
            guesses = _bequest(discs, counting)
            for start in range(0, len(parents), _TILES_AT_ONCE):
                part = slice(start, start + _TILES_AT_ONCE)
                pending.append((level - 1, children[:, part], guesses[:, parents[part]]))


def _certify_level(
    pyramid: Pyramid, level: int, index: np.ndarray, guesses: np.ndarray, counting: bool
) -> Generator[tuple[int, Certified], None, tuple[np.ndarray, Discs]]:
    """Yield the tiles that can be certified whole, and return the others."""
    unsettled = []
    discs = track(pyramid, level, index, guesses, counting)
    for attempts_left in reversed(range(_ATTEMPTS)):
        sigma = np.zeros(index.shape[1]) if counting else _line_below(discs)
        is_ready = _is_ready(discs, sigma, counting)
        unsettled.append(select((index, discs), ~is_ready))
        if not is_ready.any():
            break
        index, discs, sigma = select((index, discs, sigma), is_ready)
        count, *band = march_tiles(pyramid, level, index, discs, sigma)
        holds, offset = discs.outer > 0, discs.root.real - sigma
        others = count - (weights(pyramid, discs.root) * (holds & (offset > 0))).sum(axis=0)
        is_sure = others >= 0 if counting else others == 0
        is_sure &= ~(holds & (np.abs(offset) <= discs.error)).any(axis=0)
        yield level, select(Certified(index, discs, others), is_sure)
        if is_sure.all():
            break

        index, before, sigma, band = select((index, discs.root, sigma, band), ~is_sure)
        comb = _comb(pyramid, level, index, sigma, *band)
        discs = track(pyramid, level, index, np.concatenate([before, comb]), counting)
        is_same = np.isclose(discs.root, before, rtol=1e-6, atol=0, equal_nan=True).all(axis=0)
        is_retried = ~is_same & (attempts_left > 0)
        unsettled.append(select((index, discs), ~is_retried))
        index, discs = select((index, discs), is_retried)
    return joined(unsettled)


def _line_below(discs: Discs) -> np.ndarray:
    holds, re = discs.outer > 0, discs.root.real
    least = np.where(holds, re - discs.inner, -np.inf)
    best = least.argmax(axis=0), np.arange(least.shape[1])
    # A march is slow near a root, but the line must not pass roots for which no slot is left.
    gap = np.fmin(0.03 * discs.outer[best], 0.5 * np.abs(least[best] - re[-1]))
    return least[best] - np.maximum(gap, 2 * discs.error[best])


def _is_ready(discs: Discs, sigma: np.ndarray, counting: bool) -> np.ndarray:
    """Whether a march can succeed: each root that may reach the line has a disc."""
    distance = sigma - discs.root.real
    reaches = (np.abs(distance) if counting else distance) < discs.inner
    return np.isfinite(sigma) & ~(reaches & (discs.outer == 0)).any(axis=0) & ~reaches[-1]


def march_tiles(
    pyramid: Pyramid, level: int, index: np.ndarray, discs: Discs, sigma: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The count right of each tile's line, and the two ends of a band for more guesses."""
    square = np.nan_to_num(discs.outer**2 - (discs.root.real - sigma) ** 2)
    half_chord, middle = np.sqrt(np.maximum(square, 0.0)), np.nan_to_num(discs.root.imag)
    return run_batches(
        partial(compiled.lines, pyramid.shape),
        (*pyramid.hull(level, index), sigma, middle - half_chord, middle + half_chord),
        pyramid.entries,
        batch=widened(_BATCH, 64 * len(pyramid.entries.fixed)),
    )


def _comb(
    pyramid: Pyramid,
    level: int,
    index: np.ndarray,
    sigma: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
) -> np.ndarray:
    """Guesses across the band, at the next roots of a chain, and on the real axis."""
    spacing = 2 * np.pi / pyramid.centres(level, index).delays.max(axis=-1)
    across = np.where((high > low) | (_ACROSS_BAND == 0), low + (high - low) * _ACROSS_BAND, np.nan)
    heights = np.concatenate([across, 0.5 * (low + high) + spacing * _NEARBY_TURNS])
    return np.concatenate([sigma + 1j * heights, [sigma, sigma + np.abs(high)]])


def _bequest(discs: Discs, counting: bool) -> np.ndarray:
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
