"""A quasi-polynomial over a grid of parameters, each entry stored only along the axes it needs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra.layout import Layout
from tdsjax.model.algebra.program import Program
from tdsjax.model.forms import Kernel
from tdsjax.model.system import System, check_varied, input_position, structure_of
from tdsjax.model.validation import check_values
from tdsjax.numerics.errors import TdsError, is_traced

MAX_BYTES = 2**31
_CHECKED_BYTES = 2**24

Grid = dict[str, np.ndarray]


@dataclass(frozen=True)
class Tables:
    """The fields of a `QuasiPolynomial`, entry by entry.

    Each array has a leading dimension for each axis of the grid, of length 1 where the entry does
    not depend on that axis. The coefficients share one dtype; matrices add (n, n).
    """

    coefs: list[list[np.ndarray]]
    delays: list[np.ndarray]
    kernels: tuple[tuple[Kernel, ...], ...]
    neutral: bool
    ties: tuple[tuple[int, ...], ...]


def tabulate(system: System, axes: Mapping[str, Any], *, expand: bool = True) -> Tables | None:
    """The form at every node of a grid, checked; None if the form is `Analytic`.

    The rows and powers are those of `form_of` with traced values. So the leading coefficient may
    vanish at some nodes.
    """
    system, grid, layout = _prepared(system, axes, expand)
    if layout is None:
        check_grid(system, grid)
        return None
    if (size := _bytes_needed(system, grid, layout)) > MAX_BYTES:
        raise TdsError(
            f"The coefficients on this grid need {size / 2**30:.1f} GiB of memory. "
            "Use fewer nodes, or compute the grid in parts."
        )
    coefs, delays, kernels = _checked_entries(system, grid, layout)
    dtype = np.result_type(float, *{x.dtype for row in coefs for x in row})
    coefs = [[x.astype(dtype, copy=False) for x in row] for row in coefs]
    return Tables(coefs, delays, kernels, layout.neutral, layout.ties)


def check_grid(system: System, axes: Mapping[str, Any], *, expand: bool = True) -> None:
    """Refuse what `tabulate` would refuse in any part of a grid, of any size, in little memory."""
    system, grid, layout = _prepared(system, axes, expand)
    pending = [grid]
    while pending:
        grid = pending.pop()
        halves = [
            [grid | {name: part} for part in np.array_split(axis, 2)[::-1]]
            for name, axis in grid.items()
            if len(axis) > 1
        ]
        if halves and _bytes_needed(system, grid, layout) > _CHECKED_BYTES:
            pending += min(halves, key=lambda pair: _bytes_needed(system, pair[0], layout))
        else:
            _checked_entries(system, grid, layout)


def _prepared(
    system: System, axes: Mapping[str, Any], expand: bool
) -> tuple[System, Grid, Layout | None]:
    check_varied(system, axes)
    grid = {name: checked_axis(name, axis) for name, axis in axes.items()}
    system = system.at(**{name: axis[0] for name, axis in grid.items()})
    if is_traced(system):
        raise TdsError("A grid needs concrete parameters. Call this outside jit, vmap and grad.")
    return system, grid, structure_of(system)[0].layout(expand)


def _entries(system: System, layout: Layout | None) -> tuple:
    """The nodes for coefficients, delays and kernels. An analytic form has only delays."""
    if layout is None:
        return (), structure_of(system)[0].written, ()
    return layout.coefs, layout.delays, layout.kernels


def _checked_entries(system: System, grid: Grid, layout: Layout | None) -> tuple:
    (structure, values), count = structure_of(system), len(grid)
    inputs = [np.reshape(value, np.shape(value) + (1,) * count) for value in values]
    for place, (name, axis) in enumerate(grid.items()):
        position = input_position(system, name)
        inputs[position] = axis.reshape([-1 if other == place else 1 for other in range(count)])
    nodes, tree = jax.tree.flatten(_entries(system, layout))
    arrays = Program(nodes).on_grid(inputs, count)
    arrays = [np.moveaxis(x, range(x.ndim - count), range(count - x.ndim, 0)) for x in arrays]
    coefs, delays, kernels = jax.tree.unflatten(tree, arrays)

    def locate(is_bad: np.ndarray) -> str:
        index = np.unravel_index(np.argmax(is_bad), is_bad.shape)
        places = zip(grid.items(), index, is_bad.shape, strict=False)
        named = [f"{name} = {axis[at]:g}" for (name, axis), at, length in places if length > 1]
        return f" at {', '.join(named)}" if named else ""

    is_shifted = layout is not None and layout.is_shifted
    check_values(coefs, delays, kernels, is_shifted, structure.nan_advice, locate)
    return coefs, delays, kernels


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


def _bytes_needed(system: System, grid: Grid, layout: Layout | None) -> int:
    lengths = {input_position(system, name): len(axis) for name, axis in grid.items()}
    return sum(
        node.dtype.itemsize * node.support.size * math.prod(lengths.get(x, 1) for x in node.inputs)
        for node in set(jax.tree.leaves(_entries(system, layout)))
        if node.inputs & lengths.keys()
    )
