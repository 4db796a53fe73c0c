"""Parts of a block that are charted on their own: factors, and slices where a gain is zero."""

import math
from collections.abc import Callable
from functools import lru_cache, reduce

import jax
import numpy as np

from tdsjax.charts.block import FEWEST_TILED, Axes
from tdsjax.charts.hosts import Fields
from tdsjax.model.grids import at_corner, expansions_on
from tdsjax.model.layouts import Expand
from tdsjax.model.separation import separated
from tdsjax.model.structure import Structure
from tdsjax.model.system import System, input_position, structure_of, switched_off, with_structure
from tdsjax.numerics.errors import INFINITE, UNDECIDED

# Even node by node, many short factors are quicker apart: each takes only its own steps.
_FEWEST_NODES, _MANY_FACTORS = 64, 8

Solver = Callable[[System, Axes], Fields]


def by_zero_gains(solve: Solver, system: System, axes: Axes) -> Fields:
    """Where an axis of a quotient is zero, the term that it switches off takes its poles along."""

    def on(axes: Axes) -> System:
        varied = [name for name, axis in axes.items() if axis.any()]
        return switched_off(at_corner(system, axes), varied)

    fields, structure = solve(plant := on(axes), axes), structure_of(plant)[0]
    for place, (name, axis) in enumerate(axes.items()):
        part = axes | {name: np.zeros(1)}
        if axis.any() and not axis.all() and structure_of(on(part))[0] is not structure:
            for field, values in by_zero_gains(solve, system, part).items():
                fields[field][(slice(None),) * place + (axis == 0,)] = values
    return fields


def by_factors(solve: Solver, system: System, axes: Axes) -> Fields:
    """A product that cannot be multiplied out has no tiles, but each of its factors may.

    Failing that, the matrix of a diagram's equations may.
    """
    system, shape = at_corner(system, axes), tuple(map(len, axes.values()))
    positions = {name: input_position(system, name) for name in axes}
    is_large = math.prod(shape) >= FEWEST_TILED and _stays_a_product(system, axes)
    if not (is_large or has_many_factors(system, axes)):
        return solve(system, axes)

    def with_axes(structure: Structure) -> tuple[System, Axes]:
        layout = structure.layout()
        assert layout is not None
        used = frozenset().union(*(node.inputs for node in jax.tree.leaves(layout.entries)))
        own = {name: axis if positions[name] in used else axis[:1] for name, axis in axes.items()}
        return with_structure(system, structure), own

    whole = structure_of(system)[0]
    parts = [(with_axes(x), power) for x, power in _parts(whole, frozenset(positions.values()))]
    parts = parts or [((system, axes), 1)]
    is_slow = any(
        math.prod(map(len, own.values())) >= FEWEST_TILED and _stays_a_product(part, own)
        for (part, own), _ in parts
    )
    matrix = whole.as_matrix() if is_slow and whole.as_matrix else None
    if matrix and separated(other := with_structure(system, matrix), axes) is not other:
        return solve(other, axes)
    fields = reduce(_joined, (_repeated(solve(*part), power) for part, power in parts))
    return {name: np.array(np.broadcast_to(array, shape)) for name, array in fields.items()}


def has_many_factors(system: System, axes: Axes) -> bool:
    """Whether a node costs as much as many short functions, and not as one long one."""
    corner = switched_off(at_corner(system, axes), axes)
    if math.prod(map(len, axes.values())) < _FEWEST_NODES or not _stays_a_product(corner, axes):
        return False
    varied = frozenset(input_position(corner, name) for name in axes)
    return len(_parts(structure_of(corner)[0], varied)) >= _MANY_FACTORS


def _stays_a_product(system: System, axes: Axes) -> bool:
    return expansions_on(system, axes)[1] is Expand.NOTHING


@lru_cache(maxsize=8)
def _parts(structure: Structure, varied: frozenset[int]) -> list[tuple[Structure, int]]:
    factors = structure.layouts.apart(varied) if structure.layouts else []
    if [power for _, power in factors] in ([], [1]):
        return []
    return [(Structure(structure.function, x, x.is_real), power) for x, power in factors]


def _repeated(fields: Fields, power: int) -> Fields:
    if (count := fields.get("unstable")) is None:
        return fields
    return fields | {"unstable": np.where((count > 0) & (count < INFINITE), power * count, count)}


def _joined(a: Fields, b: Fields) -> Fields:
    """The fields of a product."""
    fields = {name: a[name] & b[name] for name in ("certified", "stable")}
    if "unstable" in a:
        total = np.minimum(a["unstable"].astype(np.int64) + b["unstable"], INFINITE)
        is_known = (a["unstable"] != UNDECIDED) & (b["unstable"] != UNDECIDED)
        return fields | {"unstable": np.where(is_known, total, UNDECIDED).astype(np.int32)}
    is_first = (a["abscissa"] >= b["abscissa"]) | np.isnan(a["abscissa"])
    return fields | {x: np.where(is_first, a[x], b[x]) for x in ("abscissa", "frequency")}
