"""The switching curves of a chart: where stability is lost, and at what frequency."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tdsjax.charts.pointwise import Nodes
from tdsjax.model.forms import Form
from tdsjax.model.grids import forms_at_points, invalid_at, with_exact_zeros
from tdsjax.model.system import System, switched_off
from tdsjax.numerics.errors import UNDECIDED, warn_uncertified
from tdsjax.numerics.results import Plottable

_SLAB_NODES = 2**24
_MOST_ITERATIONS = 70


class Arrays(NamedTuple):
    """What a boundary is found from."""

    axes: dict[str, np.ndarray]
    stable: Any
    values: Any  # of the chart's quantity
    roots: tuple[Any, Any]  # the real and imaginary parts of the rightmost, or None
    system: Any
    angles: Any = None  # of the largest multiplier, if the system is periodic


class Curve(NamedTuple):
    """Points (m, axes) in order along a curve, and their frequencies. A loop ends at its start."""

    points: np.ndarray
    frequencies: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Boundary(Plottable):
    """One point on each grid edge that joins a stable node to one that is neither that nor masked.

    Attributes:
        names: The chart's parameters, one for each column of ``points``.
        points: Shape (m, axes).
        frequencies: Of the root on the axis at each point; inf for a neutral chain, NaN if unknown.
        curves: The points joined up, if exactly two parameters vary; otherwise empty.
        refined: Whether the points were moved onto the true boundary, which needs the system.
        certified: For each point, whether bounds show that its spectral abscissa is zero.
        kinds: For a periodic system, "hopf", "flip" or "fold" at each point; otherwise None.
    """

    names: tuple[str, ...]
    points: np.ndarray
    frequencies: np.ndarray
    curves: list[Curve]
    refined: bool
    certified: np.ndarray
    kinds: np.ndarray | None = None

    def __repr__(self) -> str:
        parts = [f"{len(self.points):,} point{'s' * (len(self.points) != 1)}"]
        if self.curves:
            parts[0] += f" on {len(self.curves)} curve{'s' * (len(self.curves) != 1)}"
        if len(known := self.frequencies[~np.isnan(self.frequencies)]):
            parts.append(f"frequencies {known.min():.4g} to {known.max():.4g}")
        if not self.refined:
            parts.append("not refined, as the chart has no system")
        elif doubtful := int((~self.certified).sum()):
            parts.append(f"{doubtful:,} not certified")
        return f"Boundary({', '.join(self.names)}: {', '.join(parts)})"


def kinds_of(angles: Any) -> np.ndarray:
    """How a multiplier at each angle leaves the unit circle."""
    angles = np.asarray(angles)
    return np.select([angles == 0, angles == np.pi, angles > 0], ["fold", "flip", "hopf"], "")


def boundary(chart: Arrays) -> Boundary:
    """Find where the spectral abscissa is zero on each edge, by secant steps in a bracket.

    These are the switching delays and frequencies of Pekař et al.: their (10) gives the start, and
    (9) with the difference quotient (7) refines it. A part of the boundary that separates no two
    nodes is not found: `stability_intervals` and `stability_region` see those.
    """
    is_plain = chart.system is not None and chart.angles is None
    grid = with_exact_zeros(chart.system, chart.axes) if is_plain else chart.axes
    names, axes = tuple(grid), list(grid.values())
    nodes, abscissae, frequencies, (_, angles) = _switching_edges(chart)
    ends = np.stack([axis[nodes[:, i]] for i, axis in enumerate(axes)], axis=1).astype(float)
    with np.errstate(all="ignore"):
        shares = abscissae[0] / (abscissae[0] - abscissae[1])
    shares = np.where((shares > 0) & (shares <= 1), shares, 0.5)
    certified = np.zeros(len(shares), bool)
    if chart.system is not None and len(shares):
        roots = abscissae[1] + 1j * np.where(np.isfinite(frequencies[1]), frequencies[1], 0.0)
        from tdsjax.charts.periodic.block import PeriodicPoints  # loads parts of SciPy

        solver: Any = _Points if is_plain else PeriodicPoints
        solver = solver(chart.system, names, ends[0].copy())
        shares, roots, certified = _refined(solver, ends, shares, roots)
        frequencies = roots.imag
        if not is_plain:
            angles = solver.finish()
        elif not certified.all():
            warn_uncertified(
                f"{(~certified).sum():,} of {len(shares):,} boundary points are not certified; "
                "`certified` marks them."
            )
    else:
        frequencies = frequencies[1]
    points = (ends[0] + shares * (ends[1] - ends[0])).T
    varied = [i for i, axis in enumerate(axes) if len(axis) > 1]
    paths = _paths(nodes[:, varied], frequencies) if len(varied) == 2 else []
    curves = [Curve(points[path], frequencies[path]) for path in paths]
    kinds = None if chart.angles is None else kinds_of(angles)
    return Boundary(names, points, frequencies, curves, chart.system is not None, certified, kinds)


def _switching_edges(chart: Arrays) -> list[np.ndarray]:
    """The node indices (2, axes, m), stable end first; abscissae, frequencies and angles (2, m)."""
    shape = [len(axis) for axis in chart.axes.values()]
    rows = max(_SLAB_NODES // int(np.prod(shape[1:])), 1)
    parts = []
    for first in range(0, shape[0], rows):  # a stored chart need not fit in memory
        slab = slice(first, first + rows + 1)
        stable = np.asarray(chart.stable[slab])
        pairs = []
        for axis, unit in enumerate(np.eye(len(shape), dtype=int)[:, :, None]):
            lower = np.array(np.nonzero(np.diff(stable[:rows] if axis else stable, axis=axis)))
            is_stable = stable[tuple(lower)]
            pairs.append([lower + unit * ~is_stable, lower + unit * is_stable])
        nodes = np.concatenate(pairs, axis=-1)
        nodes = nodes[..., ~_is_masked(chart, slab, nodes[1])]
        index = tuple(nodes.swapaxes(0, 1))
        values = [
            np.full(index[0].shape, np.nan) if array is None else np.asarray(array[slab])[index]
            for array in (*chart.roots, chart.angles)
        ]
        nodes[:, 0] += first
        parts.append((nodes, *values))
    return [np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)]


def _is_masked(chart: Arrays, slab: slice, nodes: np.ndarray) -> np.ndarray:
    """Without the system, a node whose computation failed looks the same as a masked one."""
    found = np.asarray(chart.values[slab])[tuple(nodes)]
    is_blank = np.isnan(found) if found.dtype.kind == "f" else found == UNDECIDED
    if chart.system is not None and chart.angles is None and is_blank.any():
        index = nodes[:, is_blank]
        index[0] += slab.start
        axes = with_exact_zeros(chart.system, chart.axes)
        points = {name: axis[i] for (name, axis), i in zip(axes.items(), index, strict=True)}
        invalid = invalid_at(chart.system, points)
        is_blank[is_blank.copy()] = False if invalid is None else invalid
    return is_blank


class _Points(Nodes):
    """The system at one movable point on each edge, solved by the kernels that charts use."""

    def __init__(self, system: System, names: tuple[str, ...], points: np.ndarray) -> None:
        self.points = points
        super().__init__(switched_off(system, names), dict(zip(names, points[:, :1], strict=True)))

    def forms_at(self, nodes: np.ndarray) -> Form:
        values = dict(zip(self.axes, self.points[:, nodes], strict=True))
        return forms_at_points(self.system, values, self.expand)


def _refined(
    solver: Any, ends: np.ndarray, shares: np.ndarray, roots: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The share of each edge at which the abscissa is zero, the root there, and whether it is sure.

    ``roots`` are the rightmost ones at the unstable ends, or NaN.
    """
    low, high, last = np.zeros_like(shares), np.ones_like(shares), np.ones_like(shares)
    edges, certified = np.arange(len(shares)), np.zeros(len(shares), bool)
    for iteration in range(_MOST_ITERATIONS):
        solver.points = ends[0] + shares * (ends[1] - ends[0])
        before, share = roots[edges], shares[edges]
        found = solver.rightmost(edges, np.where(np.isfinite(before), before, np.nan))
        root, value = found.root, found.root.real
        low[edges] = below = np.where(value < 0, share, low[edges])
        high[edges] = above = np.where(value < 0, high[edges], share)
        with np.errstate(all="ignore"):
            slope = (value - before.real) / (share - last[edges])
            secant = share - value / slope
        # The unstable end may itself be on the boundary.
        is_inside = (secant > below) & (secant < above + 0.01 * (above == 1)) & (iteration < 15)
        size = np.where(np.isfinite(root), np.abs(root), 0.0)
        scale = np.fmax(size, np.minimum(np.abs(slope), 1.0))
        is_open = ~(np.abs(value) <= 1e-12 * np.minimum(scale, 100.0)) & (above - below > 1e-14)
        certified[edges] = found.certified & (np.abs(value) <= 1e-9 * np.maximum(1.0, 1e-3 * size))
        roots[edges], last[edges] = root, share
        shares[edges] = np.where(is_inside, np.minimum(secant, 1.0), (below + above) / 2)
        if not (edges := edges[is_open]).size:
            break
    return last, roots, certified


def _paths(nodes: np.ndarray, frequencies: np.ndarray) -> list[list[int]]:
    """Join the edges of a plane that bound the same cell, as marching squares does."""
    cells: dict[tuple[int, int], list[int]] = {}
    corners, is_upright = nodes.min(axis=0).T.tolist(), (nodes[0, 0] == nodes[1, 0]).tolist()
    for edge, ((i, j), upright) in enumerate(zip(corners, is_upright, strict=True)):
        for cell in ((i, j), (i - 1, j) if upright else (i, j - 1)):
            cells.setdefault(cell, []).append(edge)
    links: list[list[int]] = [[] for _ in corners]
    for edges in cells.values():
        pairs = [edges] if len(edges) == 2 else []
        if len(edges) == 4:
            # A saddle: keep the frequency continuous along each curve.
            a, b, c, d = sorted(edges, key=is_upright.__getitem__)
            f = np.nan_to_num(frequencies[[a, b, c, d]], posinf=0.0)
            is_straight = abs(f[0] - f[2]) + abs(f[1] - f[3]) <= abs(f[0] - f[3]) + abs(f[1] - f[2])
            pairs = [[a, c], [b, d]] if is_straight else [[a, d], [b, c]]
        for first, second in pairs:
            links[first].append(second)
            links[second].append(first)
    paths, is_used = [], [False] * len(links)
    for start in sorted(range(len(links)), key=lambda edge: len(links[edge])):  # open ends first
        if is_used[start]:
            continue
        path = [start]
        while links[path[-1]]:
            following = links[path[-1]].pop()
            links[following].remove(path[-1])
            is_used[following] = True
            path.append(following)
        paths.append(path)
    return sorted(paths, key=len, reverse=True)
