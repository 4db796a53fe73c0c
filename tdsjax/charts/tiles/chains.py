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
_NODE_SHARE = 0.95  # of the way from a chain to a root, for a line between them
_TILE_SHARE = 0.4  # the same where the root may be nearer to the chain at some nodes
_CLOSEST = 2e-3  # of the tolerance: still far above the rounding of a floor
_FEW_TURNS = 25.0  # frequency * delay up to which a chain has four roots
_LONGEST = 2500.0  # frequency * delay beyond which a node is solved sooner alone, with leaps
_SEARCHED = 150.0  # frequency * delay up to which a line looks for roots beside a chain


def floors_at_nodes(compiled: Compiled, shape: tuple[int, ...]) -> Floor:
    values = np.stack([np.broadcast_to(table, shape) for table in compiled.varying])
    return Floor(*(x.reshape(shape) for x in compiled.floors(values.reshape(len(values), -1))))


def within_reach(tables: Tables, floors: Floor, counting: bool) -> Tables:
    """No tile is needed for a node whose floor leaves it no line to count."""
    is_out = ~(floors.line < (0.0 if counting else np.inf))
    if not is_out.any():
        return tables
    return replace(tables, invalid=is_out if tables.invalid is None else is_out | tables.invalid)


def plan_beside(
    tiles: Tiles, discs: Disc, sigma: np.ndarray, counting: bool, is_first: bool
) -> Plan:
    """The count along Re s = sigma; or for an abscissa near a chain, along lines that follow it."""
    line, _, needed = Plan.along(sigma)
    if not counting:
        line, needed = _following_lines(tiles, discs, line, is_first or tiles.level > 0)
    height, delay = tiles.compiled.heights(*tiles.hull(), line), tiles.longest_delays()
    height = np.where(needed < np.inf, height, np.minimum(height, _SEARCHED / delay))
    is_feasible = np.where(line.above > 0, height * delay <= _LONGEST, height < np.inf)
    return Plan(line._replace(sigma=np.where(is_feasible, line.sigma, np.nan)), height, needed)


def _following_lines(
    tiles: Tiles, discs: Disc, fixed: Line, may_search: bool
) -> tuple[Line, np.ndarray]:
    """The lines, and how far right of its floor an abscissa must be for them to vouch for it.

    They run next to the floors if few roots can lie right of those, and else between the floor and
    the rightmost root. While none is known they only look for one, if they may. For a single node
    the march can go as high as the tolerance asks, but that is long.
    """
    hull, delay = tiles.hull(), tiles.longest_delays()
    centre, low, high, tolerance = tiles.compiled.chains(*hull)
    play, closest = np.maximum(high - centre, centre - low), _CLOSEST * tolerance
    lead = np.where(discs.outer > 0, discs.root.real, -np.inf).max(axis=0) - centre
    room, least = fixed.sigma - high, lead * (_TILE_SHARE if tiles.level else _NODE_SHARE)
    is_near = ~(room > np.minimum(_FAR / delay, np.maximum(least, closest))) & (play < np.inf)
    is_clear = np.zeros(len(tiles), bool)
    if is_near.any():
        lanes = select((*hull, Line(centre + closest, play, closest)), is_near)
        is_clear[is_near] = tiles.compiled.heights(*lanes) * delay[is_near] <= _FEW_TURNS
    above = np.where(is_clear, closest, np.maximum(least, tolerance))
    needed = np.where(least > tolerance, least, np.inf if may_search else 0.0)
    line = Line(*np.where(is_near, (centre + above, play, above), fixed))
    return line, np.where(is_near & ~is_clear, needed, 0.0)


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
    # Where a root that was missed could be unstable, a count must decide the sign.
    is_doubtful = (roots.real <= 0) & (floors.line + floors.tolerance >= 0)
    roots[is_doubtful | ~(roots.real >= floors.line + needed)] = np.nan
    return roots
