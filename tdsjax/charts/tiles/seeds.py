"""First guesses at the roots of the largest tiles: Galerkin's, carried on by continuation."""

import numpy as np

from tdsjax.charts.tiles.pyramid import Pyramid
from tdsjax.charts.tiles.tracks import remoteness
from tdsjax.spectrum.galerkin import galerkin_roots

_SEEDS = 12
_HIGHEST_TOP = 6
_FEWEST_TILES = 100


def seeds(pyramid: Pyramid, counting: bool) -> tuple[int, np.ndarray]:
    """The level to start from, and a column of guesses for each of its tiles."""
    top = _HIGHEST_TOP
    while top and pyramid.counts(top).prod() < _FEWEST_TILES:
        top -= 1
    anchors = pyramid.all_tiles(top + 2)
    roots = galerkin_roots(pyramid.centres(top + 2, anchors)).T
    if pyramid.shape.is_real:
        roots = np.where(roots.imag >= 0, roots, np.nan)
    roots = np.take_along_axis(roots, remoteness(roots, counting).argsort(axis=0)[:_SEEDS], axis=0)
    index, parents = pyramid.descendants(top + 2, anchors, top)
    return top, roots[:, parents[np.argsort(pyramid.flat(top, index))]]
