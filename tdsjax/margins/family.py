"""A system as a function of some of its parameters, with bounds over boxes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.bounds.balls import Ball
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.layout import UNCOVERED
from tdsjax.model.algebra.program import in_order
from tdsjax.model.enclosure import enclose, enclose_slope, is_enclosed
from tdsjax.model.forms import Array, Form
from tdsjax.model.layouts import Expand
from tdsjax.model.structure import well_conditioned
from tdsjax.model.system import (
    System,
    expansion_over,
    form_of,
    input_position,
    structure_of,
    with_structure,
)
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.spectrum.evaluators.cells import Cell, is_ball
from tdsjax.spectrum.evaluators.registry import kind_of
from tdsjax.spectrum.evaluators.sampled.cells import STATIONS, Clearing, SampledCell, clearing_of

_FAR = 2.0**100  # a difference over this step gives the slope of an affine entry to full precision


class AffineFamily(NamedTuple):
    """base + sum_a p[a] * slopes[a]. Only arrays, so systems of one shape share their kernels."""

    base: Form
    slopes: tuple[Form, ...]

    @property
    def certifies(self) -> bool:
        """Whether cells come from bounds, and not from samples."""
        return True

    def change(self, step: Any) -> Form:
        """How the entries change over a step of the parameters."""
        return jax.tree.map(lambda *xs: sum(x * step[a] for a, x in enumerate(xs)), *self.slopes)

    def form(self, point: Any) -> Form:
        form = jax.tree.map(jnp.add, self.base, self.change(point))
        # Rounding is a sum of moduli of affine terms, which grows no faster than it does far out.
        far = jax.tree.map(jnp.add, self.base, self.change(jnp.abs(lax.stop_gradient(point))))
        return form.with_rounding_of(far)

    def cell(self, centre: Array, spans: Array) -> Cell:
        form, changes = self.form(centre), [self.change(span) for span in spans]
        spread = jax.tree.map(lambda x, *parts: Ball(x, sum(map(jnp.abs, parts))), form, *changes)
        return kind_of(form).simplified(
            Cell(form, spread, tuple(jax.tree.map(Ball.of, x) for x in changes))
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GeneralFamily:
    """Any dependence on the parameters, bounded by enclosures of the system's own expressions."""

    system: System
    names: tuple[str, ...] = field(metadata={"static": True})
    expand: Expand = field(metadata={"static": True})
    clearing: Clearing | None = None  # where the system has no expressions, and is sampled

    @property
    def certifies(self) -> bool:
        return is_enclosed(self.system, self.names, expand=self.expand)

    def form(self, point: Any) -> Form:
        values = dict(zip(self.names, point, strict=True))
        return form_of(self.system.at(**values), expand=self.expand)

    def cell(self, centre: Array, spans: Array) -> Cell | SampledCell:
        form = self.form(centre)
        if self.clearing is not None:
            ends = [tuple(self.form(centre + t * span) for t in STATIONS) for span in spans]
            return SampledCell(form, tuple(ends), self.clearing)
        half = jnp.abs(spans).sum(axis=0)
        box = {n: (centre[i] - half[i], centre[i] + half[i]) for i, n in enumerate(self.names)}
        partials = [_balls(*enclose_slope(self.system, box, n, expand=self.expand)) for n in box]

        def along(span: jax.Array) -> Any:
            def total(*balls: Ball) -> Ball:
                # A parameter that stays put adds nothing, even where its slope has no bound.
                parts = [
                    [jnp.where(weight == 0, 0, x) for x in ball.scaled(weight)]
                    for ball, weight in zip(balls, span, strict=True)
                ]
                return Ball(*map(sum, zip(*parts, strict=True)))

            return jax.tree.map(total, *partials, is_leaf=is_ball)

        spread = _balls(*enclose(self.system, box, expand=self.expand))
        return kind_of(form).simplified(Cell(form, spread, tuple(map(along, spans))))


Family = AffineFamily | GeneralFamily


def family_of(
    system: System,
    names: tuple[str, ...],
    *,
    expand: Expand | None = None,
    keeps_matrix: bool = False,
) -> Family:
    """The family over ``names`` of a system that has a value for every parameter.

    Steps towards a crossing should keep a matrix, whose determinant would merge multiple roots.
    """
    expand = expand or expansion_over(system, names, keeps_matrix=keeps_matrix)
    system = with_structure(system, well_conditioned(structure_of(system)[0], expand))
    structure, inputs = structure_of(system)
    layout, positions = structure.layout(expand), [input_position(system, n) for n in names]
    if layout is None:
        return GeneralFamily(system, names, expand, clearing_of(system, names))
    if layout.covering(inputs) is not layout:
        raise TdsError(UNCOVERED)
    if not _is_affine(layout.template[0].outputs, frozenset(positions)):
        return GeneralFamily(system, names, expand)

    def form(moved: int | None) -> Form:
        values = {position: _FAR * (position == moved) for position in positions}
        return layout.form([values.get(position, x) for position, x in enumerate(inputs)])

    base = form(None)
    slopes = (jax.tree.map(lambda a, b: (a - b) / _FAR, form(p), base) for p in positions)
    return AffineFamily(base, tuple(slopes))


def without_repeats(family: Family) -> Family:
    """A family with the same roots, in which fewer may be multiple. It has no derivatives."""
    if not isinstance(family, AffineFamily) or is_traced(family):
        return family
    base, *slopes = kind_of(family.base).without_repeats((family.base, *family.slopes))
    return AffineFamily(base, tuple(slopes))


def _is_affine(outputs: Sequence[Node], positions: frozenset[int]) -> bool:
    for node in in_order(outputs):
        varies = [bool(arg.inputs & positions) for arg in node.args]
        is_linear = (
            node.op in ("add", "gather", "sum", "real", "imag", "conj", "modulus")
            or (node.op in ("multiply", "dot") and sum(varies) == 1)
            or (node.op == "divide" and not varies[1])
            or (node.op == "where" and not varies[0])
            or (node.op == "cast" and node.dtype.kind in "fc")
        )
        if any(varies) and not is_linear:
            return False
    return True


def _balls(centre: Form, radius: Form) -> Any:
    return jax.tree.map(lambda c, r: Ball(jnp.asarray(c), jnp.real(r)), centre, radius)
