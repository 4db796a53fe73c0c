"""A form over a grid of parameters, each entry stored only along the axes it needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.layout import array_of
from tdsjax.model.grids import (
    NoValidNode,
    bytes_needed,
    check_grid,
    entries_at,
    faults_in,
    on_grid,
    spread_out,
    union_of,
    worded,
)
from tdsjax.model.layouts import Expand
from tdsjax.model.system import System
from tdsjax.numerics.errors import TdsError

MAX_BYTES = 2**31


@dataclass(frozen=True)
class Tables:
    """A form at every node of a grid.

    Attributes:
        form: Each of its leaves is an array of tables. A table has a leading dimension for each
            axis of the grid, of length 1 where the entry does not depend on that axis.
        invalid: None, or a table that marks the nodes where the system has no meaning. A bad value
            there is replaced by a neighbour's, so that all entries can be computed with.
    """

    form: Any
    shape: tuple[int, ...]
    invalid: np.ndarray | None

    def forms_at(self, nodes: np.ndarray) -> Any:
        """A form whose leading dimensions are those of ``nodes``, flat indices into the grid."""
        index = np.unravel_index(nodes, self.shape)

        def gather(table: np.ndarray) -> np.ndarray:
            return table[tuple(i * (size > 1) for i, size in zip(index, table.shape, strict=False))]

        def stacked(leaf: np.ndarray) -> np.ndarray:
            entries = np.stack(list(map(gather, leaf.flat)), axis=nodes.ndim)
            return entries.reshape(nodes.shape + leaf.shape + entries.shape[nodes.ndim + 1 :])

        return jax.tree.map(stacked, self.form)

    def split(self) -> tuple[Any, Any, list[np.ndarray]]:
        """The form as real numbers: those that are fixed, and the tables of those that vary.

        Returns:
            A form with the fixed values; one that has the place among the tables of each number
            that varies, and else -1; and the tables. Rounding is fixed at its greatest.
            Shared fields have None for their places.
        """
        axes = len(self.shape)
        varying: list[np.ndarray] = []

        def place(table: np.ndarray) -> int:
            varying.extend([table] * (table.size > 1))
            return len(varying) - 1 if table.size > 1 else -1

        def numbers(of: Callable[[np.ndarray], Any], leaf: np.ndarray) -> np.ndarray:
            own = leaf.flat[0].shape[axes:]
            tables = [x[(..., *index)] for x in leaf.flat for index in np.ndindex(own)]
            values = [of(x.real) + (1j * of(x.imag) if np.iscomplexobj(x) else 0.0) for x in tables]
            return np.reshape(values, leaf.shape + own)

        own = replace(self.form, **dict.fromkeys(self.form.shared))
        own = own.with_rounding_of(
            jax.tree.map(partial(_each, partial(np.max, keepdims=True)), own)
        )
        fixed = jax.tree.map(partial(numbers, lambda table: table.flat[0]), own)
        shared = {name: getattr(self.forms_at(np.zeros((), int)), name) for name in own.shared}
        return replace(fixed, **shared), jax.tree.map(partial(numbers, place), own), varying


def tabulate(
    system: System, axes: Mapping[str, Any], *, expand: Expand | None = None
) -> Tables | None:
    """The form at every node of a grid; None if the function has no expressions for its entries.

    The rows and powers are those of `form_of` with traced values. So the leading coefficient may
    vanish at some nodes.
    """
    system, grid, layout = on_grid(system, axes, expand)
    if layout is None:
        check_grid(system, grid)
        return None
    if (size := bytes_needed(system, grid, layout)) > MAX_BYTES:
        raise TdsError(
            f"The coefficients on this grid need {size / 2**30:.1f} GiB of memory. "
            "Use fewer nodes, or compute the grid in parts."
        )
    form = jax.tree.map(
        lambda x: array_of([x], ()) if isinstance(x, Node) else x, layout.nodes(as_written=False)
    )
    nodes = {node for leaf in jax.tree.leaves(form) for node in leaf.flat}
    unique = list(nodes | set(jax.tree.leaves(layout.entries)))
    tables = dict(zip(unique, entries_at(system, spread_out(grid), unique), strict=True))
    faults = faults_in(system, layout, jax.tree.map(tables.__getitem__, layout.entries))
    invalid = union_of(faults, len(grid))
    if invalid is not None and invalid.all():
        raise NoValidNode(worded(faults[0], grid, layout))

    def mended(leaf: np.ndarray) -> np.ndarray:
        dtype = np.result_type(float, *{tables[node].dtype for node in leaf.flat})

        def table(node: Node) -> np.ndarray:
            array = tables[node]
            if invalid is not None:
                is_bad = union_of([fault for fault in faults if fault.array is array], len(grid))
                array = np.nan_to_num(array, posinf=0) if is_bad is None else _filled(array, is_bad)
            return array.astype(dtype, copy=False)

        return _each(table, leaf)

    return Tables(jax.tree.map(mended, form), tuple(map(len, grid.values())), invalid)


def _each(function: Callable[[Any], Any], leaf: np.ndarray) -> np.ndarray:
    return array_of(list(map(function, leaf.flat)), leaf.shape)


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
