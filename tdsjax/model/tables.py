"""A quasi-polynomial over a grid of parameters, each entry stored only along the axes it needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra.layout import UNCOVERED, Layout
from tdsjax.model.algebra.program import Program
from tdsjax.model.forms import Factored, Kernel, QuasiPolynomial
from tdsjax.model.layouts import AnyLayout, Expand
from tdsjax.model.system import System, check_varied, input_position, structure_of
from tdsjax.model.validation import PLACE, Fault, faults_of
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import TdsError, is_traced

MAX_BYTES = 2**31
_CHECKED_BYTES = 2**24

Grid = dict[str, np.ndarray]


@dataclass(frozen=True)
class Tables:
    """The fields of a `QuasiPolynomial`, entry by entry.

    Each array has a leading dimension for each axis of the grid, of length 1 where the entry does
    not depend on that axis. The coefficients share one dtype; matrices add (n, n).

    `invalid` is None, or an array of that kind which marks the nodes where the system has no
    meaning. A bad value there is replaced by a neighbour's, so all entries can be computed with.
    """

    coefs: list[list[np.ndarray]]
    delays: list[np.ndarray]
    kernels: tuple[tuple[Kernel, ...], ...]
    neutral: bool
    ties: tuple[tuple[int, ...], ...]
    invalid: np.ndarray | None = None
    rounding: list[list[np.ndarray]] | None = None


class Validity(NamedTuple):
    """How many nodes of a grid are invalid and why, and a grid of one node that is valid."""

    invalid: int
    causes: str
    sample: Grid


class NoValidNode(TdsError):
    """The system has no meaning anywhere on a grid."""


def tabulate(
    system: System, axes: Mapping[str, Any], *, expand: Expand | None = None
) -> Tables | None:
    """The form at every node of a grid; None unless the form is a sum of terms.

    The rows and powers are those of `form_of` with traced values. So the leading coefficient may
    vanish at some nodes.
    """
    system, grid, layout = _prepared(system, axes, expand)
    if not isinstance(layout, Layout):
        check_grid(system, grid)
        return None
    if (size := _bytes_needed(system, grid, layout)) > MAX_BYTES:
        raise TdsError(
            f"The coefficients on this grid need {size / 2**30:.1f} GiB of memory. "
            "Use fewer nodes, or compute the grid in parts."
        )
    entries, faults = _evaluated(system, _spread(grid), layout)
    invalid = _union(faults, len(grid))
    if invalid is not None and invalid.all():
        raise NoValidNode(_worded(faults[0], grid, layout))

    def mended(array: np.ndarray) -> np.ndarray:
        is_bad = _union([fault for fault in faults if fault.array is array], len(grid))
        return array if is_bad is None else _filled(array, is_bad)

    coefs, delays, kernels = jax.tree.map(mended, entries)
    dtype = np.result_type(float, *{x.dtype for row in coefs for x in row})
    coefs = [[x.astype(dtype, copy=False) for x in row] for row in coefs]
    rounding = _on_grid(system, _spread(grid), layout.rounding)
    rounding = jax.tree.map(lambda x: np.nan_to_num(x, posinf=0.0), rounding)  # at invalid nodes
    return Tables(coefs, delays, kernels, layout.neutral, layout.ties, invalid, rounding)


def forms_at_points(system: System, values: Grid, expand: Expand) -> QuasiPolynomial | Factored:
    """The forms, unchecked and along a first axis, where the 1-D values go together."""
    system, _, layout = _prepared(system, {name: x[:1] for name, x in values.items()}, expand)
    assert layout is not None
    (program, tree), count = layout.evaluated, len(next(iter(values.values())))
    leaves = _on_grid(system, values, list(program.outputs))
    return jax.tree.unflatten(tree, [np.broadcast_to(x, (count, *x.shape[1:])) for x in leaves])


def check_grid(
    system: System, axes: Mapping[str, Any], *, expand: Expand | None = None
) -> Validity:
    """Find the invalid nodes of a grid of any size in little memory; refuse it if all are."""
    system, grid, layout = _prepared(system, axes, expand)
    pending, count, sample = [grid], 0, None
    causes: dict[str, str] = {}
    while pending:
        grid = pending.pop()
        halves = {
            name: [grid | {name: part} for part in np.array_split(axis, 2)[::-1]]
            for name, axis in grid.items()
            if len(axis) > 1
        }
        if halves and _bytes_needed(system, grid, layout) > _CHECKED_BYTES:
            pending += min(halves.values(), key=lambda x: _bytes_needed(system, x[0], layout))
            continue
        faults = _evaluated(system, _spread(grid), layout)[1]
        shape = np.broadcast_shapes(*(fault.is_bad.shape[: len(grid)] for fault in faults))
        if math.prod(shape) > _CHECKED_BYTES:
            pending += halves[list(grid)[np.argmax(shape)]]
            continue
        for fault in faults:
            if fault.kind not in causes:
                causes[fault.kind] = _worded(fault, grid, layout)
        invalid = _union(faults, len(grid))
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
    system, _, layout = _prepared(system, {n: x.ravel()[:1] for n, x in values.items()}, None)
    return _union(_evaluated(system, values, layout)[1], next(iter(values.values())).ndim)


def with_exact_zeros(system: System, axes: Mapping[str, Any]) -> Grid:
    """The axes, with zero wherever that of a delay passes through it and misses by rounding."""
    system, grid, layout = _prepared(system, axes, None)
    durations = jax.tree.leaves(_entries(system, layout)[1:])
    for name, axis in grid.items():
        if any(input_position(system, name) in node.inputs for node in durations):
            axis[(axis < 0) & (axis > 4 * EPSILON * axis.min())] = 0.0
    return grid


def _prepared(
    system: System, axes: Mapping[str, Any], expand: Expand | None
) -> tuple[System, Grid, AnyLayout | None]:
    check_varied(system, axes)
    grid = {name: checked_axis(name, axis) for name, axis in axes.items()}
    system = system.at(**{name: axis[0] for name, axis in grid.items()})
    if is_traced(system):
        raise TdsError("A grid needs concrete parameters. Call this outside jit, vmap and grad.")
    return system, grid, structure_of(system)[0].layout(expand)


def _entries(system: System, layout: AnyLayout | None) -> tuple:
    """The nodes for coefficients, delays and kernels. An analytic form has only delays."""
    if layout is None:
        return (), structure_of(system)[0].written, ()
    return layout.entries


def _spread(grid: Grid) -> Grid:
    return dict(zip(grid, np.ix_(*grid.values()), strict=True))


def _on_grid(system: System, values: Grid, entries: Any) -> Any:
    """A pytree of nodes as arrays whose leading dimensions are those of the values."""
    fixed, count = structure_of(system)[1], next(iter(values.values())).ndim
    inputs = [np.reshape(value, np.shape(value) + (1,) * count) for value in fixed]
    for name, value in values.items():
        inputs[input_position(system, name)] = value
    nodes, tree = jax.tree.flatten(entries)
    arrays = Program(nodes).on_grid(inputs, count)
    arrays = [np.moveaxis(x, range(x.ndim - count), range(count - x.ndim, 0)) for x in arrays]
    return jax.tree.unflatten(tree, arrays)


def _evaluated(system: System, values: Grid, layout: AnyLayout | None) -> tuple[tuple, list[Fault]]:
    structure = structure_of(system)[0]
    coefs, delays, kernels = entries = _on_grid(system, values, _entries(system, layout))
    is_shifted = layout is not None and layout.is_shifted
    return entries, list(faults_of(coefs, delays, kernels, is_shifted, structure.nan_advice))


def _union(faults: list[Fault], axes: int) -> np.ndarray | None:
    masks: list[Any] = [
        fault.is_bad.any(axis=tuple(range(axes, fault.is_bad.ndim))) for fault in faults
    ]
    return reduce(np.logical_or, masks) if masks else None


def _worded(fault: Fault, grid: Grid, layout: AnyLayout | None) -> str:
    index = np.unravel_index(np.argmax(fault.is_worst), fault.is_worst.shape)
    places = zip(grid.items(), index, fault.is_worst.shape, strict=False)
    named = [f"{name} = {axis[at]:g}" for (name, axis), at, length in places if length > 1]
    message = fault.message.replace(PLACE, f" at {', '.join(named)}" if named else "")
    is_unsure = fault.kind == "delay" and layout is not None and layout.is_partial
    return f"{message} {UNCOVERED}" if is_unsure else message


def _filled(array: np.ndarray, is_bad: np.ndarray) -> np.ndarray:
    """Each bad entry becomes the nearest good one along the last axis that has any."""
    for axis in reversed(range(is_bad.ndim)):
        if not is_bad.any():
            break
        length = is_bad.shape[axis]
        own = np.arange(length, dtype=np.int32).reshape(-1, *[1] * (is_bad.ndim - 1 - axis))
        before = np.maximum.accumulate(np.where(is_bad, -2 * length, own), axis)
        after = np.flip(np.where(is_bad, 3 * length, own), axis)
        after = np.flip(np.minimum.accumulate(after, axis), axis)
        nearest = np.where(own - before <= after - own, before, after).clip(0, length - 1)
        places = nearest.reshape(nearest.shape + (1,) * (array.ndim - nearest.ndim))
        array = np.take_along_axis(array, places, axis)
        is_bad = np.broadcast_to(is_bad.all(axis, keepdims=True), is_bad.shape)
    return array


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


def _bytes_needed(system: System, grid: Grid, layout: AnyLayout | None) -> int:
    lengths = {input_position(system, name): len(axis) for name, axis in grid.items()}
    return sum(
        node.dtype.itemsize * node.support.size * math.prod(lengths.get(x, 1) for x in node.inputs)
        for node in set(jax.tree.leaves(_entries(system, layout)))
        if node.inputs & lengths.keys()
    )
