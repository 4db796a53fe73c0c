"""What a parameter does in a system."""

import math
from fractions import Fraction
from typing import Any

import jax

from tdsjax.bounds.circle import MOST_POWER
from tdsjax.model.algebra.delays import delay_of
from tdsjax.model.algebra.layout import AbstractLayout, Layout
from tdsjax.model.layouts import Expand
from tdsjax.model.system import System, expansion_over, input_position, structure_of


def delay_multiples(system: System, name: str) -> tuple[int, ...] | None:
    """The power of z in each row, if the determinant is a short polynomial in z = exp(-s c p).

    Here p is the parameter, c > 0, and the coefficients are sums of terms without p.
    """
    layout, position = structure_of(system)[0].layout(), input_position(system, name)
    if not isinstance(layout, Layout) or layout.shape or layout.kernels:
        return None
    if _is_gain(layout, position) or expansion_over(system, [name], on_axis=True) is not Expand.ALL:
        return None
    rows = [[x for x in delay_of(row).parts if position in x[0].inputs] for row in layout.delays]
    if not any(rows) or any(atom.op != "input" or n < 0 for row in rows for atom, n in row):
        return None
    counts = [row[0][1] if row else Fraction(0) for row in rows]
    scale = math.lcm(*(count.denominator for count in counts))
    unit = math.gcd(*(int(count * scale) for count in counts))
    multiples = tuple(int(count * scale) // unit for count in counts)
    return multiples if max(multiples) <= MOST_POWER else None


def may_bring_roots(system: System, name: str) -> bool:
    """Whether the parameter is in the leading coefficient, or in any coefficient of a quotient."""
    structure, position = structure_of(system)[0], input_position(system, name)
    if structure.layouts is None or (layout := structure.layout()) is None:
        return False
    is_loop_gain = structure.layouts.is_quotient and _is_gain(layout, position)
    return is_loop_gain or position in layout.leading_inputs


def keeps_stability(system: System, name: str) -> Any:
    """Whether a stable system is known to stay so, however far the parameter grows."""
    structure, inputs = structure_of(system)
    return structure.keeps_stability(input_position(system, name), inputs)


def _is_gain(layout: AbstractLayout, position: int) -> bool:
    return any(position in coef.inputs for coef in jax.tree.leaves(layout.entries[0]))
