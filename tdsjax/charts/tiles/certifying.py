"""The count that shows, for a whole tile, that only its followed roots matter (Lemma 2.3)."""

from typing import Any, NamedTuple

import numpy as np

from tdsjax.bounds.tiles import Disc, chords
from tdsjax.charts.tiles.chains import plan_beside, without_idle
from tdsjax.charts.tiles.compiled import Plan
from tdsjax.charts.tiles.following import copies, follow
from tdsjax.charts.tiles.pyramid import Tiles, joined, select

_ATTEMPTS = 3
_ATTEMPTS_AT_MATRIX_NODE = 6  # it cannot be split, and is slow to solve alone
_BEHIND = 4  # radii of a disc, which reaches a good part of the way to the next root
_ACROSS_BAND = np.linspace(0.0, 1.0, 7)[:, None]
_NEARBY_TURNS = np.array([-2.0, -1.0, 1.0, 2.0])[:, None]


class Certified(NamedTuple):
    """Tiles in which a root right of the line is in a disc, or stays right of the line."""

    tiles: Tiles
    discs: Disc  # (SLOTS, tiles)
    others: np.ndarray  # the number of roots that stay right of the line outside the discs
    needed: np.ndarray  # see `Plan`


def certify(
    tiles: Tiles, discs: Disc, counting: bool
) -> tuple[list[Certified], tuple[Tiles, Disc]]:
    """The tiles that can be certified whole, and the others with the roots now known in them.

    A count chart's line is the imaginary axis. An abscissa chart's lies just left of where the
    rightmost followed root can go, and no other root may lie right of it.
    """
    sure, unsettled = [], []
    is_matrix = tiles.compiled.states > 1
    attempts = _ATTEMPTS_AT_MATRIX_NODE if is_matrix and not tiles.level else _ATTEMPTS
    for attempts_left in reversed(range(attempts)):
        sigma = np.zeros(len(tiles)) if counting else _line_below(discs)
        plan = Plan.along(sigma)
        if tiles.compiled.has_chains and len(tiles):
            plan = plan_beside(tiles, discs, sigma, counting, attempts_left == attempts - 1)
            discs = without_idle(discs, plan)
        is_ready = _is_ready(discs, plan, counting)
        unsettled.append(select((tiles, discs), ~is_ready))
        if not is_ready.any():
            break
        ready = np.flatnonzero(is_ready)
        if tiles.compiled.has_chains:  # a batch runs as long as its longest march
            ready = ready[np.argsort((plan.height * tiles.longest_delays())[ready])]
        tiles, discs, plan = select((tiles, discs, plan), ready)
        (sigma, play, _), needed = plan.line, plan.needed
        count, *band = tiles.compiled.counts(*tiles.hull(), plan, chords(discs, sigma, play))

        holds, offset = discs.outer > 0, discs.root.real - sigma
        followed = copies(np, discs.root, tiles.compiled.is_real) * (holds & (offset > 0))
        others = count - followed.sum(axis=0)
        is_sure = others >= 0 if counting else (others == 0) & (needed < np.inf)
        is_sure &= ~(holds & (np.abs(offset) <= discs.error)).any(axis=0)
        matters = offset + discs.inner + discs.error >= -play
        kept = discs._replace(outer=np.where(matters, discs.outer, 0.0))
        sure.append(select(Certified(tiles, kept, others, needed), is_sure))
        if is_sure.all():
            break

        # The march saw where a root that is not yet followed may be.
        tiles, discs, others, sigma, band = select((tiles, discs, others, sigma, band), ~is_sure)
        before = discs.root
        guesses = [before, _comb(tiles, sigma, *band)]
        if is_matrix:
            guesses.append(_among(discs, others > 0))
        discs = follow(tiles, np.concatenate(guesses), counting)
        is_same = np.isclose(discs.root, before, rtol=1e-6, atol=0, equal_nan=True).all(axis=0)
        has_searched = (needed[~is_sure] == np.inf) & (tiles.level == 0)
        is_retried = (~is_same | has_searched) & (attempts_left > 0)
        unsettled.append(select((tiles, discs), ~is_retried))
        tiles, discs = select((tiles, discs), is_retried)
    return sure, joined(unsettled)


def _line_below(discs: Disc) -> np.ndarray:
    holds, re = discs.outer > 0, discs.root.real
    least = np.where(holds, re - discs.inner, -np.inf)
    best = least.argmax(axis=0), np.arange(least.shape[1])
    # A march is slow near a root, but the line must not pass roots for which no slot is left.
    gap = np.fmin(0.03 * discs.outer[best], 0.5 * np.abs(least[best] - re[-1]))
    return least[best] - np.maximum(gap, 2 * discs.error[best])


def _is_ready(discs: Disc, plan: Plan, counting: bool) -> np.ndarray:
    """Whether a march can succeed: each root that may reach the line has a disc."""
    line = plan.line
    distance = line.sigma - discs.root.real
    reaches = (np.abs(distance) if counting else distance) < discs.inner + line.play
    reaches &= discs.root.imag <= plan.height
    return np.isfinite(line.sigma) & ~(reaches & (discs.outer == 0)).any(axis=0) & ~reaches[-1]


def _among(discs: Disc, is_short: np.ndarray) -> np.ndarray:
    """Guesses behind and between the followed roots, which hide a crowded one from the march."""
    behind = np.where(discs.outer > 0, discs.root + _BEHIND * discs.outer, np.nan)[:4]
    by_height = np.where(np.isfinite(discs.root), discs.root.imag, np.inf).argsort(axis=0)
    rising = np.take_along_axis(discs.root, by_height, axis=0)
    between = 0.5 * (rising + np.concatenate([rising[:1].conj(), rising[:-1]]))
    return np.where(is_short, np.concatenate([behind, between]), np.nan)


def _comb(tiles: Tiles, sigma: np.ndarray, low: Any, high: Any, guesses: Any) -> np.ndarray:
    """Guesses across the band, at the next roots of a chain, and on the real axis."""
    if guesses is not None:
        return guesses
    spacing = 2 * np.pi / tiles.longest_delays()
    across = np.where((high > low) | (_ACROSS_BAND == 0), low + (high - low) * _ACROSS_BAND, np.nan)
    heights = np.concatenate([across, 0.5 * (low + high) + spacing * _NEARBY_TURNS])
    return np.concatenate([sigma + 1j * heights, [sigma, sigma + np.abs(high)]])
