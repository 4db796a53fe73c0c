"""Writes a matrix system as fixed matrices times scalar gains, for the parameters that vary.

A chart then tabulates a few numbers for each node, whatever the size of the matrices, and a bound
over a tile knows that all entries of k B change together.
"""

import itertools
from functools import lru_cache

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.layout import AbstractLayout, Layout, array_of
from tdsjax.model.forms import Placing, Separated
from tdsjax.model.grids import Grid, at_corner, expansions_on
from tdsjax.model.layouts import Expand
from tdsjax.model.structure import Structure
from tdsjax.model.system import System, input_position, structure_of, with_structure

_MOST_GAINS = 24  # each costs a matrix product for every sample

_Parts = dict[Node, Node]
"""The sum of gain * array, where the scalar gains hold all that varies."""


class _TooMany(Exception):
    pass


class SeparatedLayout(AbstractLayout):
    """That of a `Separated` form."""

    def __init__(self, layout: Layout, varied: frozenset[int]) -> None:
        coefs, delays, _ = layout.entries
        blocks = [
            (row, power, gain, matrix)
            for row, nodes in enumerate(coefs)
            for power, node in enumerate(nodes)
            for gain, matrix in _parts(node, varied).items()
            # Block 0 is the constant one, even if it is zero.
            if not matrix.is_zero or (row, power, gain) == (0, 0, ex.ONE)
        ]
        if sum(block[2] != ex.ONE for block in blocks) > _MOST_GAINS:
            raise _TooMany
        rows, powers, gains, matrices = zip(*blocks, strict=True)
        self.entries = [gains, matrices], delays, ()
        self.is_shifted, self.is_partial = layout.is_shifted, layout.is_partial
        placing = Placing(rows, powers, layout.neutral, layout.ties)
        self._form = Separated(array_of(gains), array_of(delays), array_of(matrices), None, placing)

    def nodes(self, *, as_written: bool) -> Separated:
        return self._form


def separated(system: System, axes: Grid) -> System:
    """The system in separated form, if it is a matrix without kernels that has one."""
    corner = at_corner(system, axes)
    varied = frozenset(input_position(corner, name) for name in axes)
    structure = structure_of(corner)[0]
    if structure.layouts is None or structure.layouts.is_quotient:
        return system
    found = _separated(structure, expansions_on(system, axes)[1], varied)
    return system if found is None else with_structure(corner, found)


@lru_cache(maxsize=8)
def _separated(structure: Structure, expand: Expand, varied: frozenset[int]) -> Structure | None:
    layout = structure.layout(expand)
    if not isinstance(layout, Layout) or not layout.shape or layout.kernels or layout.rounding:
        return None
    try:
        return structure.with_layout(SeparatedLayout(layout, varied))
    except _TooMany:
        return None


def _parts(output: Node, varied: frozenset[int]) -> _Parts:
    known: dict[Node, _Parts] = {}
    pending = [output]
    while pending:  # without recursion, since a sum in a loop is as deep as it is long
        node = pending[-1]
        is_linear = node.op in ("add", "multiply", "dot", "divide", "gather", "sum", "cast")
        if not node.inputs & varied:
            known[node] = {ex.ONE: node}
        elif (scalar := _as_scalar(node)) is not None:
            known[node] = {scalar: ex.constant(np.ones(node.shape))}
        elif not is_linear:
            known[node] = _by_entry(node)
        elif missing := [arg for arg in node.args if arg not in known]:
            pending += missing
            continue
        else:
            known[node] = _combined(node, [known[arg] for arg in node.args])
        pending.pop()
    return {ex.ONE: ex.zeros(output.shape)} | known[output]


def _as_scalar(node: Node) -> Node | None:
    """The scalar that all entries are equal to, if the operations show that there is one."""
    is_spread = node.op == "gather" and (node.data == node.data.flat[0]).all()
    return ex.gather([node], 0) if node.support.size == 1 or is_spread else None


def _by_entry(node: Node) -> _Parts:
    """Each entry is its own gain."""
    if node.support.sum() > _MOST_GAINS:
        raise _TooMany
    places, total = np.arange(node.support.size).reshape(node.shape), {ex.ONE: ex.zeros(node.shape)}
    for at in places[node.support]:
        gain, unit = ex.gather([node], at), ex.constant(1.0 * (places == at))
        total[gain] = total[gain] + unit if gain in total else unit
    return {gain: array for gain, array in total.items() if not array.is_zero}


def _combined(node: Node, args: list[_Parts]) -> _Parts:
    def redone(*arrays: Node) -> Node:
        if node.op == "gather":
            return ex.gather(arrays, node.data)
        if node.op == "dot":
            return ex.dot(arrays[0], arrays[1], node.data)
        if node.op == "sum":
            return ex.total(arrays[0], node.data)
        return arrays[0] if node.op == "cast" else getattr(ex, node.op)(*arrays)

    if node.op == "divide":
        if len(args[1]) > 1:
            return _by_entry(node)
        args = [args[0], {ex.ONE / gain: array for gain, array in args[1].items()}]
    if node.op == "cast" and node.dtype.kind not in "fc":
        return _by_entry(node)
    total: _Parts = {}
    if node.op in ("multiply", "dot", "divide"):
        for (first, a), (second, b) in itertools.product(args[0].items(), args[1].items()):
            gain, array = first * second, redone(a, b)
            total[gain] = total[gain] + array if gain in total else array
    else:
        for gain in {gain: None for parts in args for gain in parts}:
            pairs = zip(args, node.args, strict=True)
            total[gain] = redone(*(parts.get(gain, ex.zeros(arg.shape)) for parts, arg in pairs))
    if len(total) > _MOST_GAINS + 1:
        raise _TooMany
    return total
