"""The lines of tiles beside a neutral chain, and what the chain decides at the nodes."""

from dataclasses import replace

import numpy as np

from tdsjax.bounds.neutral import Line
from tdsjax.bounds.tiles import Disc
from tdsjax.charts.tiles.compiled import Compiled, Plan
from tdsjax.charts.tiles.following import EMPTY
from tdsjax.charts.tiles.pyramid import Tiles, select
from tdsjax.model.tables import Tables
from tdsjax.numerics.errors import INFINITE
from tdsjax.spectrum.evaluators.cells import Floor

_FAR = 0.3  # distance * delay beyond which a chain hardly lengthens a march
_SHARES = 0.7, 0.95  # of the way from a chain to a root: the least and most for a line between them
_FEW_TURNS = 25.0  # frequency * delay up to which a chain has four roots
_PROBE = 0.02  # distance * delay of a line that only looks for the roots beside a chain


def floors_at_nodes(compiled: Compiled, shape: tuple[int, ...]) -> Floor:
    values = np.stack([np.broadcast_to(table, shape) for table in compiled.varying])
    return Floor(*(x.reshape(shape) for x in compiled.floors(values.reshape(len(values), -1))))


def within_reach(tables: Tables, floors: Floor, counting: bool) -> Tables:
    """No tile is needed for a node whose floor leaves it no line to count."""
    is_out = ~(floors.line < (0.0 if counting else np.inf))
    if not is_out.any():
        return tables
    return replace(tables, invalid=is_out if tables.invalid is None else is_out | tables.invalid)


def plan_beside(tiles: Tiles, discs: Disc, sigma: np.ndarray, counting: bool) -> Plan:
    """The count along Re s = sigma; or for an abscissa near a chain, along lines that follow it.

    Such lines run within the tolerance of the floors if few roots can lie right of them, and else
    between the floor and the rightmost root. While none is known, they only look for one.
    """
    hull, (line, _, needed) = tiles.hull(), Plan.along(sigma)
    if not counting:
        centre, low, high, tolerance = tiles.compiled.chains(*hull)
        delay, play = tiles.longest_delays(), np.maximum(high - centre, centre - low)
        lead = np.where(discs.outer > 0, discs.root.real, -np.inf).max(axis=0) - centre
        room, least = sigma - high, _SHARES[0] * lead
        is_near = ~(room > np.minimum(_FAR / delay, np.maximum(least, tolerance))) & (play < np.inf)
        needed = np.where(least > tolerance, np.clip(room, least, _SHARES[1] * lead), np.inf)
        if is_near.any():
            closest = select((*hull, Line(centre + tolerance, play, tolerance)), is_near)
            is_clear = tiles.compiled.heights(*closest) * delay[is_near] <= _FEW_TURNS
            needed[np.flatnonzero(is_near)[is_clear]] = 0.0
        needed[~is_near] = 0.0
        above = np.where(needed < np.inf, np.maximum(needed, tolerance), _PROBE / delay)
        line = Line(*np.where(is_near, (centre + above, play, above), line))
    height = tiles.compiled.heights(*hull, line)
    return Plan(line._replace(sigma=np.where(height < np.inf, line.sigma, np.nan)), height, needed)


def without_idle(discs: Disc, plan: Plan) -> Disc:
    """Forget the roots of a chain that are too high to reach the line, to make room for others."""
    is_idle = (discs.root.imag > plan.height) & (plan.needed < np.inf)
    is_idle &= discs.root.real < plan.line.sigma
    return Disc(
        *(np.where(is_idle, blank, array) for blank, array in zip(EMPTY, discs, strict=True))
    )


def with_infinite(counts: np.ndarray, floors: Floor) -> np.ndarray:
    is_right = (floors.line > floors.tolerance) | (floors.line == np.inf)
    return np.where(is_right, np.int32(INFINITE), counts)


def with_chains(roots: np.ndarray, floors: Floor, needed: np.ndarray) -> np.ndarray:
    """The rightmost of each followed root and floor; NaN unless the count has shown it."""
    is_chain = roots.real <= floors.line
    roots.real[is_chain], roots.imag[is_chain] = floors.line[is_chain], np.inf
    # Beside the axis, a count must decide the sign.
    is_doubtful = is_chain & (np.abs(floors.line) <= floors.tolerance)
    roots[is_doubtful | ~(roots.real >= floors.line + needed)] = np.nan
    return roots
