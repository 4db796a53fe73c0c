"""A system on a grid of parameters: its entries, and the nodes at which it has no meaning."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra.layout import UNCOVERED, AbstractLayout, Layout
from tdsjax.model.algebra.program import Program
from tdsjax.model.conditioning import HARMLESS_BLUR, WIDEST_BLUR, blur_of
from tdsjax.model.layouts import Expand
from tdsjax.model.system import (
    System,
    check_varied,
    expansion_over,
    form_of,
    input_position,
    structure_of,
)
from tdsjax.model.validation import PLACE, Fault, faults_of
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import TdsError, is_traced

_CHECKED_BYTES = 2**24
_SAMPLES = {1: 17, 2: 5, 3: 3}  # along each axis, by the number of axes

Grid = dict[str, np.ndarray]


class Validity(NamedTuple):
    """How many nodes of a grid are invalid and why, and a grid of one node that is valid."""

    invalid: int
    causes: str
    sample: Grid


class NoValidNode(TdsError):
    """The system has no meaning anywhere on a grid."""


def at_corner(system: System, axes: Grid) -> System:
    return system.at(**{name: float(axis[0]) for name, axis in axes.items()})


def forms_at_points(system: System, values: Grid, expand: Expand) -> Any:
    """The forms, unchecked and along a first axis, where the 1-D values go together."""
    system, _, layout = on_grid(system, {name: x[:1] for name, x in values.items()}, expand)
    if layout is None:
        return jax.vmap(lambda node: form_of(system.at(**node), expand=expand))(values)
    (program, tree), count = layout.evaluated, len(next(iter(values.values())))
    leaves = entries_at(system, values, list(program.outputs))
    return jax.tree.unflatten(tree, [np.broadcast_to(x, (count, *x.shape[1:])) for x in leaves])


def expansions_on(system: System, axes: Grid) -> tuple[Expand, Expand]:
    """How far to multiply out for single nodes, and how far for tiles.

    A tile leaves a blurred root open, so tiles need only most of the grid to be sharp. Close
    lags far from the axis seldom lead in a loop, though they do in a factor of their own.
    """
    corner = at_corner(system, axes)
    layouts, exact = structure_of(corner)[0].layouts, expansion_over(corner, axes)
    usual = layouts[layouts.usual] if layouts else None
    if not layouts or not isinstance(usual, Layout) or not usual.rounding or usual.shape:
        return exact, exact
    shares = np.linspace(0, 1, _SAMPLES.get(len(axes), 2))
    picked = [
        axis[[*np.round(shares * (len(axis) - 1)).astype(int), np.abs(axis).argmin()]]
        for axis in axes.values()
    ]
    lattice = (x.ravel() for x in np.meshgrid(*map(np.unique, picked)))
    forms = forms_at_points(system, dict(zip(axes, lattice, strict=True)), layouts.usual)
    blurs = blur_of(forms)
    exact = exact if blurs.max() <= HARMLESS_BLUR else layouts.kept
    is_sharp = np.quantile(blurs, 0.3) <= WIDEST_BLUR
    if not is_sharp and exact is Expand.NOTHING:
        factors = layouts.apart(frozenset(input_position(corner, name) for name in axes))
        is_whole = [power for _, power in factors] == [1]
        is_sharp = is_whole and np.quantile(blur_of(forms, on_axis=True), 0.3) <= HARMLESS_BLUR
    return exact, layouts.usual if is_sharp else exact


def check_grid(
    system: System, axes: Mapping[str, Any], *, expand: Expand | None = None
) -> Validity:
    """Find the invalid nodes of a grid of any size in little memory; refuse it if all are."""
    system, grid, layout = on_grid(system, axes, expand)
    pending, count, sample = [grid], 0, None
    causes: dict[str, str] = {}
    while pending:
        grid = pending.pop()
        halves = {
            name: [grid | {name: part} for part in np.array_split(axis, 2)[::-1]]
            for name, axis in grid.items()
            if len(axis) > 1
        }
        if halves and bytes_needed(system, grid, layout) > _CHECKED_BYTES:
            pending += min(halves.values(), key=lambda x: bytes_needed(system, x[0], layout))
            continue
        faults = _faults_at(system, spread_out(grid), layout)
        shape = np.broadcast_shapes(*(fault.is_bad.shape[: len(grid)] for fault in faults))
        if math.prod(shape) > _CHECKED_BYTES:
            pending += halves[list(grid)[np.argmax(shape)]]
            continue
        for fault in faults:
            if fault.kind not in causes:
                causes[fault.kind] = worded(fault, grid, layout)
        invalid = union_of(faults, len(grid))
        invalid = np.zeros((1,) * len(grid), bool) if invalid is None else invalid
        count += int(invalid.sum()) * (math.prod(map(len, grid.values())) // invalid.size)
        if sample is None and not invalid.all():
            index = np.unravel_index(invalid.argmin(), invalid.shape)
            sample = {name: x[[i]] for (name, x), i in zip(grid.items(), index, strict=True)}
    if sample is None:
        raise NoValidNode(" ".join(causes.values()))
    return Validity(count, " ".join(causes.values()), sample)


def invalid_at(system: System, values: Grid) -> np.ndarray | None:
    """Where the system has no meaning, if anywhere. The values broadcast, and agree in `ndim`."""
    system, _, layout = on_grid(system, {n: x.ravel()[:1] for n, x in values.items()}, None)
    return union_of(_faults_at(system, values, layout), next(iter(values.values())).ndim)


def with_exact_zeros(system: System, axes: Mapping[str, Any]) -> Grid:
    """The axes, with zero wherever that of a delay passes through it and misses by rounding."""
    system, grid, layout = on_grid(system, axes, None)
    durations = jax.tree.leaves(_entries(system, layout)[1:])
    for name, axis in grid.items():
        if any(input_position(system, name) in node.inputs for node in durations):
            axis[(axis < 0) & (axis > 4 * EPSILON * axis.min())] = 0.0
    return grid


def on_grid(
    system: System, axes: Mapping[str, Any], expand: Expand | None
) -> tuple[System, Grid, AbstractLayout | None]:
    check_varied(system, axes)
    grid = {name: checked_axis(name, axis) for name, axis in axes.items()}
    system = system.at(**{name: axis[0] for name, axis in grid.items()})
    if is_traced(system):
        raise TdsError("A grid needs concrete parameters. Call this outside jit, vmap and grad.")
    return system, grid, structure_of(system)[0].layout(expand)


def _entries(system: System, layout: AbstractLayout | None) -> tuple:
    """The nodes for coefficients, delays and kernels. An analytic form has only delays."""
    if layout is None:
        return (), structure_of(system)[0].written, ()
    return layout.entries


def spread_out(grid: Grid) -> Grid:
    return dict(zip(grid, np.ix_(*grid.values()), strict=True))


def entries_at(system: System, values: Grid, entries: Any) -> Any:
    """A pytree of nodes as arrays whose leading dimensions are those of the values."""
    fixed, count = structure_of(system)[1], next(iter(values.values())).ndim
    inputs = [np.reshape(value, np.shape(value) + (1,) * count) for value in fixed]
    for name, value in values.items():
        inputs[input_position(system, name)] = value
    nodes, tree = jax.tree.flatten(entries)
    arrays = Program(nodes).on_grid(inputs, count)
    arrays = [np.moveaxis(x, range(x.ndim - count), range(count - x.ndim, 0)) for x in arrays]
    return jax.tree.unflatten(tree, arrays)


def faults_in(system: System, layout: AbstractLayout | None, entries: tuple) -> list[Fault]:
    coefs, delays, kernels = entries
    is_shifted, advice = (
        layout is not None and layout.is_shifted,
        structure_of(system)[0].nan_advice,
    )
    return list(faults_of(coefs, delays, kernels, is_shifted, advice))


def _faults_at(system: System, values: Grid, layout: AbstractLayout | None) -> list[Fault]:
    return faults_in(system, layout, entries_at(system, values, _entries(system, layout)))


def union_of(faults: list[Fault], axes: int) -> np.ndarray | None:
    masks: list[Any] = [
        fault.is_bad.any(axis=tuple(range(axes, fault.is_bad.ndim))) for fault in faults
    ]
    return reduce(np.logical_or, masks) if masks else None


def worded(fault: Fault, grid: Grid, layout: AbstractLayout | None) -> str:
    index = np.unravel_index(np.argmax(fault.is_worst), fault.is_worst.shape)
    places = zip(grid.items(), index, fault.is_worst.shape, strict=False)
    named = [f"{name} = {axis[at]:g}" for (name, axis), at, length in places if length > 1]
    message = fault.message.replace(PLACE, f" at {', '.join(named)}" if named else "")
    is_unsure = fault.kind == "delay" and layout is not None and layout.is_partial
    return f"{message} {UNCOVERED}" if is_unsure else message


def checked_axis(name: str, values: Any) -> np.ndarray:
    if is_traced(values):
        raise TdsError(f"The axis {name} is traced. Call this outside jit, vmap and grad.")
    axis = np.asarray(values)
    if axis.ndim != 1 or not axis.size or axis.dtype.kind not in "iuf":
        raise TdsError(
            f"The axis {name} is empty or is not a 1-D array of real numbers. "
            "Give one such as np.linspace(0, 1, 100)."
        )
    if not np.isfinite(axis).all():
        raise TdsError(f"The axis {name} holds NaN or infinity. Give finite values.")
    return axis.astype(float)


def bytes_needed(system: System, grid: Grid, layout: AbstractLayout | None) -> int:
    lengths = {input_position(system, name): len(axis) for name, axis in grid.items()}
    return sum(
        node.dtype.itemsize * node.support.size * math.prod(lengths.get(x, 1) for x in node.inputs)
        for node in set(jax.tree.leaves(_entries(system, layout)))
        if node.inputs & lengths.keys()
    )
