"""What a parameter does in a system."""

import jax

from tdsjax.model.algebra.delays import delay_of
from tdsjax.model.algebra.layout import AbstractLayout, Layout
from tdsjax.model.layouts import Expand
from tdsjax.model.system import System, expansion_over, input_position, structure_of


def is_single_delay(system: System, name: str) -> bool:
    """Whether the determinant is A(s) + B(s) exp(-s c p), where c > 0 and p is the parameter."""
    layout, position = structure_of(system)[0].layout(), input_position(system, name)
    if not isinstance(layout, Layout) or layout.shape or layout.kernels:
        return False
    if expansion_over(system, [name], on_axis=True) is not Expand.ALL:
        return False
    parts = {
        (atom.op, count)
        for delay in layout.delays
        for atom, count in delay_of(delay).parts
        if position in atom.inputs
    }
    is_one = len(parts) == 1 and all(op == "input" and count > 0 for op, count in parts)
    return is_one and not _is_gain(layout, position)


def may_bring_roots(system: System, name: str) -> bool:
    """Whether the parameter is in the leading coefficient, or in any coefficient of a quotient."""
    structure, position = structure_of(system)[0], input_position(system, name)
    if structure.layouts is None or (layout := structure.layout()) is None:
        return False
    is_loop_gain = structure.layouts.is_quotient and _is_gain(layout, position)
    return is_loop_gain or position in layout.leading_inputs


def _is_gain(layout: AbstractLayout, position: int) -> bool:
    return any(position in coef.inputs for coef in jax.tree.leaves(layout.entries[0]))
