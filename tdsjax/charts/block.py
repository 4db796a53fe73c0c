"""The arrays of one block of a chart."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tdsjax.charts.hosts import Fields
from tdsjax.charts.masking import masked
from tdsjax.charts.pointwise import Nodes
from tdsjax.charts.tiles.chart import certified_tiles
from tdsjax.model.system import System
from tdsjax.model.tables import Tables
from tdsjax.numerics.errors import UNDECIDED

Axes = dict[str, np.ndarray]

FEWEST_TILED = 2**12
"""Fewer nodes are solved one by one sooner than the tiles' kernels compile."""

_AGREEMENT = 1e-8  # of a raw estimate with the certified root, relative to the root


def count_fields(system: System, axes: Axes) -> Fields:
    """The number of unstable roots at each node."""
    nodes = Nodes(system, axes)
    unstable = np.full(nodes.shape, UNDECIDED, np.int32)
    if tables := _tables_to_tile(nodes):
        unstable = certified_tiles(tables, counting=True).counts()
    fields = {"unstable": unstable, "certified": unstable >= 0, "stable": unstable == 0}
    if (left := np.flatnonzero(unstable < 0)).size:
        count = nodes.count(left)
        for name, values in zip(
            fields, (count.number, count.certified, count.is_stable), strict=True
        ):
            fields[name].flat[left] = values
    return masked(fields, nodes.invalid)


def abscissa_fields(system: System, axes: Axes) -> Fields:
    """The rightmost root at each node, by continuation."""
    nodes = Nodes(system, axes)
    if not (tables := _tables_to_tile(nodes)):
        return _root_fields(nodes, *nodes.rightmost_everywhere())
    roots, error = certified_tiles(tables, counting=False).rightmost()
    certified = ~np.isnan(roots.real)
    if (left := np.flatnonzero(~certified)).size:
        found = nodes.rightmost(left, np.full(len(left), np.nan, complex))
        errors = np.full(nodes.shape, error)
        roots.flat[left], certified.flat[left], errors.flat[left] = found
        return _root_fields(nodes, roots, certified, errors)
    return _root_fields(nodes, roots, certified, error)


def estimated_fields(
    estimate: Callable[[System, Axes], np.ndarray], repair: bool, system: System, axes: Axes
) -> Fields:
    """A published method's estimates, checked by a count and repaired or only flagged."""
    nodes, raw = Nodes(system, axes), estimate(system, axes)
    found = nodes.rightmost(np.arange(raw.size), raw.ravel())
    roots, certified, error = (np.reshape(array, nodes.shape) for array in found)
    fields = _root_fields(nodes, roots, certified, error)
    if repair:
        return fields
    with np.errstate(invalid="ignore"):
        agrees = np.abs(raw.real - roots.real) <= _AGREEMENT * np.abs(raw) + error
    fields = {
        "abscissa": raw.real,
        "frequency": raw.imag,
        "certified": certified & agrees,
        "stable": np.where(agrees, fields["stable"], raw.real < 0),
    }
    return masked(fields, nodes.invalid)


def in_any_order(solve: Callable[[System, Axes], Fields], system: System, axes: Axes) -> Fields:
    """Solve on sorted axes, along which neighbouring nodes are alike, and restore the order."""
    if all((np.diff(axis) >= 0).all() for axis in axes.values()):
        return solve(system, axes)
    fields = solve(system, {name: np.sort(axis) for name, axis in axes.items()})
    ranks = np.ix_(*(axis.argsort().argsort() for axis in axes.values()))
    return {name: array[ranks] for name, array in fields.items()}


def _tables_to_tile(nodes: Nodes) -> Tables | None:
    return nodes.tile_tables if math.prod(nodes.shape) * nodes.cost**0.5 >= FEWEST_TILED else None


def _root_fields(nodes: Nodes, roots: Any, certified: Any, error: Any) -> Fields:
    abscissa = roots.real
    stable = abscissa < 0
    # Where the sign may be rounding, the count decides, as it does for ``is_stable``.
    if (near := np.flatnonzero(stable & (abscissa >= -4 * error))).size:
        count = nodes.count(near)
        stable.flat[near] = count.is_stable
        certified.flat[near] &= count.certified | count.on_line
    fields = {"abscissa": abscissa, "frequency": roots.imag, "certified": certified}
    return masked(fields | {"stable": stable}, nodes.invalid)
