"""First guesses at the roots of the largest tiles: Galerkin's."""

from typing import Any

import jax
import numpy as np

from tdsjax.approximations.galerkin import DEFAULT_MODES, galerkin_roots
from tdsjax.charts.pointwise import rightmost_kernel
from tdsjax.charts.tiles.compiled import Compiled
from tdsjax.charts.tiles.following import remoteness
from tdsjax.charts.tiles.pyramid import Pyramid, Tiles, select
from tdsjax.numerics.batching import run_batches
from tdsjax.spectrum.abscissa import MAX_ROUNDS

_SEEDS = 12
_SEED_SIZE = 120  # of an eigenvalue problem, unless the states alone are more
_HIGHEST_TOP = 6
_FEWEST_TILES = 100
_BATCH = 128


def seed(pyramid: Pyramid, counting: bool) -> tuple[Tiles, np.ndarray]:
    """The tiles to start from, and a column of guesses for each.

    An eigenvalue problem is solved for one tile in sixteen.
    """
    top = _HIGHEST_TOP
    while top and pyramid.counts(top).prod() < _FEWEST_TILES:
        top -= 1
    anchors = pyramid.all_tiles(top + 2)
    roots = _leading_roots(pyramid.compiled, anchors.centres())
    roots = np.take_along_axis(roots, remoteness(roots, counting).argsort(axis=0)[:_SEEDS], axis=0)

    tiles, parents = anchors.descendants(top)
    tiles, parents = select((tiles, parents), np.argsort(tiles.flat()))
    return tiles, roots[:, parents]


def sensitivities(compiled: Compiled) -> list[float]:
    """Roughly how far the leading roots move in a step along each axis, in the grid's middle."""
    axes = compiled.varying[0].ndim

    def step(table: np.ndarray, axis: int) -> float:
        sample = table[tuple(slice(None, None, 1 if a == axis else 16) for a in range(axes))]
        return float(np.abs(np.diff(sample, axis=axis)).mean()) if table.shape[axis] > 1 else 0.0

    middle = np.array([[x[tuple(length // 2 for length in x.shape)]] for x in compiled.varying])
    roots = _leading_roots(compiled, compiled.forms(middle))[:, 0]
    roots = np.resize(roots[remoteness(roots, False).argsort()[:2]], 2)
    steps = np.array([[step(table, axis) for axis in range(axes)] for table in compiled.varying])
    discs = compiled.discs(middle.repeat(2 * axes, 1), steps.repeat(2, 1), np.tile(roots, axes))
    return np.nansum(discs.inner.reshape(axes, 2), axis=1).tolist()


def _leading_roots(compiled: Compiled, forms: Any) -> np.ndarray:
    """A column for each form, padded with NaN."""
    if (sums := compiled.kind.approximant(forms)) is None:
        nowhere = np.full(len(jax.tree.leaves(forms)[0]), complex("nan"))
        found = run_batches(
            rightmost_kernel, (forms, nowhere), np.int32(MAX_ROUNDS), batch=_BATCH, axis=0
        )
        return found.root[None]
    roots = galerkin_roots(sums, int(np.clip(_SEED_SIZE // compiled.states, 3, DEFAULT_MODES))).T
    return np.where(roots.imag >= 0, roots, np.nan) if compiled.is_real else roots
