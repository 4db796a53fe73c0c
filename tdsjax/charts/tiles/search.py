"""Splitting tiles until a count shows, for each, that only its tracked roots matter."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from tdsjax.charts.tiles import kernels
from tdsjax.charts.tiles.pyramid import Pyramid
from tdsjax.charts.tiles.tracks import Discs, joined, select, track, weights
from tdsjax.numerics.batching import run_batches, widened

_BATCH = 256
_ATTEMPTS = 3
_COMB = np.linspace(0.0, 1.0, 13)[:, None]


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
    index = pyramid.all_tiles(top)
    for level in range(top, -1, -1):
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
            is_right = (discs.outer > 0) & (discs.root.real > sigma)
            others = count - (weights(pyramid, discs.root) * is_right).sum(axis=0)
            is_sure = others >= 0 if counting else others == 0
            is_sure &= ~((discs.outer > 0) & (np.abs(discs.root.real - sigma) <= discs.error)).any(
                0
            )
            yield level, select(Certified(index, discs, others), is_sure)

            index, before, sigma, band = select((index, discs, sigma, band), ~is_sure)
            if is_sure.all():
                break
            comb = _comb(pyramid, level, index, sigma, *band)
            discs = track(pyramid, level, index, np.concatenate([before.root, comb]), counting)
            change = np.abs(np.nan_to_num(discs.root) - np.nan_to_num(before.root))
            is_new = (change > 1e-6 * np.abs(np.nan_to_num(discs.root))).any(0) & (
                attempts_left > 0
            )
            unsettled.append(select((index, discs), ~is_new))
            index, discs = select((index, discs), is_new)
        index, discs = joined(unsettled)
        if not (level and index.size):
            return
        index, parents = pyramid.descendants(level, index, level - 1)
        guesses = _bequest(discs, counting)[:, parents]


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
        partial(kernels.lines, pyramid.shape),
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
    """Guesses along the line, over at least two turns of the longest delay on either side."""
    delay = pyramid.centres(level, index).delays.max(axis=-1)
    half_width = np.maximum(0.5 * (high - low), 4 * np.pi / np.where(delay > 0, delay, np.inf))
    return sigma + 1j * (0.5 * (low + high) + half_width * (2 * _COMB - 1))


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
