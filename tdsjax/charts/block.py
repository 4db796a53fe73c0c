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
from tdsjax.numerics.resident import Staged, fetched

Axes = dict[str, np.ndarray]

FEWEST_TILED = 2**12
"""Fewer nodes are solved one by one sooner than the tiles' kernels compile."""

_AGREEMENT = 1e-8  # of a raw estimate with the certified root, relative to the root


def count_fields(system: System, axes: Axes) -> Fields:
    """The number of unstable roots at each node."""
    nodes = Nodes(system, axes)
    if tables := _tables_to_tile(nodes):
        unstable = certified_tiles(tables, counting=True).counts()
    else:
        unstable = np.full(nodes.shape, UNDECIDED, np.int32)
    fields = fetched(_of_counts(unstable))
    if (left := np.flatnonzero(~fields["certified"])).size:
        count = nodes.count(left)
        found = {"unstable": count.number, "certified": count.certified, "stable": count.is_stable}
        _fill(fields, left, found)
    return masked(fields, nodes.invalid)


def abscissa_fields(system: System, axes: Axes) -> Fields:
    """The rightmost root at each node, by continuation."""
    nodes = Nodes(system, axes)
    if not (tables := _tables_to_tile(nodes)):
        return _decided(nodes, *_of_roots(*nodes.rightmost_everywhere()))
    roots, error = certified_tiles(tables, counting=False).rightmost()
    fields, is_near = fetched(_of_roots(roots, None, error))
    if (left := np.flatnonzero(~fields["certified"])).size:
        guesses = np.full(len(left), np.nan, complex)
        found, is_near.flat[left] = _of_roots(*nodes.rightmost(left, guesses, are_left=True))
        _fill(fields, left, found)
    return _decided(nodes, fields, is_near)


def estimated_fields(
    estimate: Callable[[System, Axes], np.ndarray], repair: bool, system: System, axes: Axes
) -> Fields:
    """A published method's estimates, checked by a count and repaired or only flagged."""
    nodes, raw = Nodes(system, axes), estimate(system, axes)
    found = nodes.rightmost(np.arange(raw.size), raw.ravel())
    roots, certified, error = (np.reshape(array, nodes.shape) for array in found)
    fields = _decided(nodes, *_of_roots(roots, certified, error))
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


def _fill(fields: Fields, places: np.ndarray, found: dict[str, Any]) -> None:
    for name, array in fields.items():
        array.flat[places] = found[name]


@Staged
def _of_counts(xp: Any, unstable: Any) -> Fields:
    return {"unstable": unstable, "certified": unstable >= 0, "stable": unstable == 0}


@Staged
def _of_roots(xp: Any, roots: Any, certified: Any, error: Any) -> tuple[Fields, Any]:
    """Also tells where a negative sign may be rounding. By default any root is certified."""
    abscissa, stable = roots.real, roots.real < 0
    certified = ~xp.isnan(abscissa) if certified is None else certified
    fields = {"abscissa": abscissa, "frequency": roots.imag, "certified": certified}
    return fields | {"stable": stable}, stable & (abscissa >= -4 * error)


def _decided(nodes: Nodes, fields: Fields, is_near: np.ndarray) -> Fields:
    """Where the sign may be rounding, the count decides, as it does for ``is_stable``."""
    if (near := np.flatnonzero(is_near)).size:
        count = nodes.count(near)
        fields["stable"].flat[near] = count.is_stable
        fields["certified"].flat[near] &= count.certified | count.on_line
    return masked(fields, nodes.invalid)
