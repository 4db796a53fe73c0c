"""What a sweep needs of a periodic system: the checks of its grid, its blocks and its warning."""

import math
from functools import partial

import numpy as np

from tdsjax.charts.block import Axes
from tdsjax.charts.cutting import Plan
from tdsjax.charts.hosts import Fields
from tdsjax.charts.masking import warn_of_nodes
from tdsjax.charts.periodic.block import periodic_fields, suits_determinant, valid_among
from tdsjax.charts.periodic.survey import Points, inspections, look_at
from tdsjax.charts.result import FLOQUET, fields_of
from tdsjax.model.grids import NoValidNode
from tdsjax.model.periodic.form import Inspection
from tdsjax.model.system import System
from tdsjax.numerics.errors import TdsError, is_traced

_NODES, _COLLOCATED_NODES = 2**16, 2**9  # in a block, which takes some seconds at most
_SAMPLES = 16
_DOUBTS = {
    "abscissa": "may be off by more than 1e-8. See the arrays chart.accurate and chart.error.",
    "count": "have a count that is UNDECIDED.",
}


def floquet_method(method: str, links: int | None, order: int | None) -> str:
    if method not in ("ccr", FLOQUET) or links is not None or order is not None:
        raise TdsError(
            "A periodic system is charted by its multipliers. Leave out method, links and order."
        )
    return FLOQUET


def periodic_plan(system: System, axes: Axes, quantity: str) -> Plan:
    """Refuses a grid that has no valid node."""
    if is_traced(system):
        raise TdsError("A grid needs concrete parameters. Call this outside jit, vmap and grad.")
    size = math.prod(map(len, axes.values()))
    points = _points(system, axes, np.linspace(0, size - 1, _SAMPLES).astype(int))
    look = look_at(points)
    if not valid_among(points, look).any() and (found := _invalid(system, axes))[0] == size:
        raise NoValidNode(found[1])

    def warn(shape: tuple[int, ...], doubtful: int, advice: str) -> None:
        if doubtful:
            warn_of_nodes(shape, doubtful, *_invalid(system, axes), advice, _DOUBTS[quantity])

    is_quick = suits_determinant(points) and look.has_one_delay.mean() > 0.5
    nodes = _NODES if is_quick else _COLLOCATED_NODES
    return Plan(axes, partial(_grid_fields, quantity), nodes, nodes, warn)


def _grid_fields(quantity: str, system: System, axes: Axes) -> Fields:
    shape = tuple(map(len, axes.values()))
    points = _points(system, axes, np.arange(math.prod(shape)))
    fields = periodic_fields(points, shape, quantity == "count")
    return {name: fields[name].reshape(shape) for name in fields_of(quantity, FLOQUET)}


def _points(system: System, axes: Axes, nodes: np.ndarray) -> Points:
    index = np.unravel_index(nodes, tuple(map(len, axes.values())))
    return Points.of(system, {name: x[i] for (name, x), i in zip(axes.items(), index, strict=True)})


def _invalid(system: System, axes: Axes) -> tuple[int, str]:
    """The number of nodes at which the system has no meaning, and why not at the first."""
    count, cause, size = 0, "", math.prod(map(len, axes.values()))
    for start in range(0, size, _NODES):
        points = _points(system, axes, np.arange(start, min(start + _NODES, size)))
        invalid = np.flatnonzero(~valid_among(points, look_at(points)))
        count += len(invalid)
        if invalid.size and not cause:
            first = points.take(invalid[:1])
            place = ", ".join(f"{n} = {x:g}" for n, (x,) in zip(axes, first.values, strict=True))
            try:
                Inspection(*(x[0] for x in inspections(first))).check()
            except TdsError as error:
                cause = f"At {place}: {error}"
    return count, cause
