"""A tiled chart from top to bottom: seed, follow, certify, split, finish."""

import numpy as np

from tdsjax.charts.tiles.certifying import certify
from tdsjax.charts.tiles.chains import floors_at_nodes, within_reach
from tdsjax.charts.tiles.compiled import Compiled
from tdsjax.charts.tiles.finish import Finisher
from tdsjax.charts.tiles.following import bequest, follow
from tdsjax.charts.tiles.pyramid import Pyramid, select
from tdsjax.charts.tiles.seeds import seed, sensitivities
from tdsjax.charts.watch import note_solved
from tdsjax.model.tables import Tables
from tdsjax.numerics.blas import one_blas_thread

_TILES_AT_ONCE = 2**15


@np.errstate(all="ignore")
@one_blas_thread()  # once, and not for each launch
def certified_tiles(tables: Tables, *, counting: bool) -> Finisher:
    """Cover the grid with tiles in which only the followed roots matter. Some nodes may stay open.

    The result gives the count, or else the rightmost root, at each node.
    """
    compiled = Compiled(tables)
    if floors := floors_at_nodes(compiled, tables.shape) if compiled.has_chains else None:
        tables = within_reach(tables, floors, counting)
    pyramid = Pyramid(compiled, tables, sensitivities(compiled))
    finisher = Finisher(pyramid, counting, floors)
    # Seed: guess the roots of the largest tiles.
    pending = [seed(pyramid, counting)]
    while pending:
        tiles, guesses = pending.pop()
        if not (is_wanted := tiles.have_valid_nodes()).any():
            continue
        tiles, guesses = select((tiles, guesses), is_wanted)
        # Follow: iterate to the roots at each tile's centre, and put discs round them.
        discs = follow(tiles, guesses, counting)
        # Certify: count along a line that only those roots can cross.
        sure, (tiles, discs) = certify(tiles, discs, counting)
        # Finish: in the tiles that passed, the roots in the discs are carried to the nodes.
        finisher.add(sure)
        note_solved(
            sum(len(x.tiles) for x in sure)
            * np.minimum(pyramid.edges[tiles.level], pyramid.grid).prod()
        )
        # Split: the other tiles hand their roots on to their quarters.
        if tiles.level and len(tiles):
            children, parents = tiles.descendants(tiles.level - 1)
            guesses = bequest(discs, counting)[:, parents]
            parts = np.split(np.arange(len(parents)), range(0, len(parents), _TILES_AT_ONCE)[1:])
            pending += [select((children, guesses), part) for part in parts]
    return finisher
