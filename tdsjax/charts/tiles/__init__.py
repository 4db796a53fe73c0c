"""The fast chart of a scalar quasi-polynomial: one count certifies a whole tile of nodes."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tdsjax.approximations.galerkin import galerkin_roots
from tdsjax.charts.tiles.finish import Finisher, roots_at_nodes
from tdsjax.charts.tiles.pyramid import Pyramid
from tdsjax.charts.tiles.search import certified_tiles, march_tiles
from tdsjax.charts.tiles.seeds import seeds
from tdsjax.charts.tiles.tracks import SLOTS, Discs, discs_from
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.tables import Tables
from tdsjax.numerics.batching import concurrently

_compiled: set[tuple] = set()


@np.errstate(all="ignore")
def tiled_counts(tables: Tables, grid: tuple[int, ...]) -> np.ndarray:
    """The certified number of unstable roots at each node; UNDECIDED at nodes left open."""
    return _certify(tables, grid, counting=True).counts()


@np.errstate(all="ignore")
def tiled_roots(tables: Tables, grid: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """The certified rightmost root at each node (NaN if left open), and its error near the axis."""
    return _certify(tables, grid, counting=False).rightmost()


def _certify(tables: Tables, grid: tuple[int, ...], counting: bool) -> Finisher:
    pyramid = Pyramid(tables, grid, _sensitivities(tables, len(grid)))
    _compile_together(pyramid)
    finisher = Finisher(pyramid, counting)
    for level, tiles in certified_tiles(pyramid, *seeds(pyramid, counting), counting):
        finisher.add(level, tiles)
    return finisher


def _compile_together(pyramid: Pyramid) -> None:
    """On first use, compile the kernels side by side and not each in its turn."""
    node, nowhere = np.zeros((len(pyramid.grid), 1), int), np.full(1, np.nan)
    key = (pyramid.shape, pyramid.entries.rounding is None, len(pyramid.cell_values(node)))
    if key in _compiled:
        return
    _compiled.add(key)
    disc = Discs(nowhere + 0j, nowhere, nowhere, nowhere)
    slots = Discs(*(np.tile(array, (SLOTS, 1)) for array in disc))
    calls: list[Callable[[], object]] = [
        partial(discs_from, pyramid, 0, node, disc.root),
        partial(march_tiles, pyramid, 0, node, slots, nowhere),
        partial(roots_at_nodes, pyramid, node, disc),
    ]
    list(concurrently(lambda call: call(), calls))


def _sensitivities(tables: Tables, axes: int) -> list[float]:
    """Roughly how much the function changes, near its leading roots, in a step along each axis."""

    def middle(table: np.ndarray) -> np.ndarray:
        return table[tuple(length // 2 for length in table.shape)]

    def step(table: np.ndarray, axis: int) -> float:
        sample = table[tuple(slice(None, None, 1 if a == axis else 16) for a in range(axes))]
        return float(np.abs(np.diff(sample, axis=axis)).mean()) if table.shape[axis] > 1 else 0.0

    coefs = np.array([[middle(table) for table in row] for row in tables.coefs])
    roots = galerkin_roots(QuasiPolynomial(coefs, np.array([middle(x) for x in tables.delays])))
    size = np.fmax.reduce(np.abs(roots[:3]), initial=0.0) or 1.0
    powers = size ** np.arange(coefs.shape[1])
    return [
        sum(
            powers @ [step(table, axis) for table in row]
            + size * step(delay, axis) * (powers @ np.abs(values))
            for row, delay, values in zip(tables.coefs, tables.delays, coefs, strict=True)
        )
        for axis in range(axes)
    ]
