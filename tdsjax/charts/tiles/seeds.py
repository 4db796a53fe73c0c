"""First guesses at the roots of the largest tiles: Galerkin's, carried on by continuation."""

import numpy as np

from tdsjax.approximations.galerkin import galerkin_roots
from tdsjax.charts.tiles import compiled
from tdsjax.charts.tiles.pyramid import Pyramid
from tdsjax.charts.tiles.tracks import discs_from, remoteness
from tdsjax.numerics.batching import run_batches

_SEEDS = 12
_CARRIED = 4
_HIGHEST_TOP = 6
_FEWEST_TILES = 100
_BATCH = 128


def seeds(pyramid: Pyramid, counting: bool) -> tuple[int, np.ndarray]:
    """The level to start from, and a column of guesses for each of its tiles.

    An eigenvalue problem is solved for one tile in sixteen.
    """
    top = _HIGHEST_TOP
    while top and pyramid.counts(top).prod() < _FEWEST_TILES:
        top -= 1
    anchors = pyramid.all_tiles(top + 2)
    roots = galerkin_roots(pyramid.centres(top + 2, anchors)).T
    if pyramid.shape.is_real:
        roots = np.where(roots.imag >= 0, roots, np.nan)
    roots = np.take_along_axis(roots, remoteness(roots, counting).argsort(axis=0)[:_SEEDS], axis=0)

    index, parents = pyramid.descendants(top + 2, anchors, top)
    order = np.argsort(pyramid.flat(top, index))
    index, parents = index[:, order], parents[order]
    guesses = roots[:, parents]
    # A small chart is done sooner than the integrator compiles, and reseeds where it must.
    if top == _HIGHEST_TOP and _move_far(pyramid, top + 2, anchors, roots[0]):
        forms = pyramid.centres(top + 2, anchors[:, parents]), pyramid.centres(top, index)
        carried = run_batches(
            compiled.carried, (*forms, guesses[:_CARRIED].T), batch=_BATCH, axis=0
        )
        guesses = np.concatenate([carried.T, guesses])
    return top, guesses


def _move_far(pyramid: Pyramid, level: int, index: np.ndarray, roots: np.ndarray) -> bool:
    """Whether the roots mostly move beyond the reach of Newton's method, a radian of phase."""
    reach = discs_from(pyramid, level, index, roots).inner
    is_far = reach * pyramid.centres(level, index).delays.max(axis=-1) > 1
    return bool(is_far.mean() > 0.5)
