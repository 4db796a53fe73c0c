"""Writes a matrix system as fixed matrices times scalar gains, for the parameters that vary.

A chart then tabulates a few numbers for each node, whatever the size of the matrices, and a bound
over a tile knows that all entries of k B change together.
"""

from functools import lru_cache

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.gains import TooManyGains, split_by_gains
from tdsjax.model.algebra.layout import AbstractLayout, Layout, array_of
from tdsjax.model.forms import Placing, Separated
from tdsjax.model.grids import Grid, at_corner, expansions_on
from tdsjax.model.layouts import Expand
from tdsjax.model.structure import Structure
from tdsjax.model.system import System, input_position, structure_of, with_structure

_MOST_GAINS = 24  # each costs a matrix product for every sample


class SeparatedLayout(AbstractLayout):
    """That of a `Separated` form."""

    def __init__(self, layout: Layout, varied: frozenset[int]) -> None:
        coefs, delays, _ = layout.entries
        zero, blocks = ex.zeros(layout.shape), []
        for row, nodes in enumerate(coefs):
            for power, node in enumerate(nodes):
                error = layout.rounding[row][power] if layout.rounding else zero
                parts, errors = (split_by_gains(x, varied, _MOST_GAINS) for x in (node, error))
                for gain in parts | errors:
                    pair = parts.get(gain, zero), ex.modulus(errors.get(gain, zero))
                    # Block 0 is the constant one, even if it is zero.
                    if not all(x.is_zero for x in pair) or (row, power, gain) == (0, 0, ex.ONE):
                        blocks.append((row, power, gain, *pair))
        if sum(block[2] != ex.ONE for block in blocks) > _MOST_GAINS:
            raise TooManyGains
        rows, powers, gains, matrices, rounding = zip(*blocks, strict=True)
        self.entries = [gains, matrices], delays, ()
        self.is_shifted, self.is_partial = layout.is_shifted, layout.is_partial
        placing = Placing(rows, powers, layout.neutral, layout.ties, layout.algebraic)
        bounds = array_of(rounding) if layout.rounding else None
        self._form = Separated(
            array_of(gains), array_of(delays), array_of(matrices), bounds, placing
        )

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
    if not isinstance(layout, Layout) or not layout.shape or layout.kernels:
        return None
    try:
        return structure.with_layout(SeparatedLayout(layout, varied))
    except TooManyGains:
        return None
