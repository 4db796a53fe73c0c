"""A system as a function of some of its parameters, with bounds over boxes of them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.margins.balls import Ball, is_ball
from tdsjax.margins.sampled import STATIONS, Clearing, clearing_of
from tdsjax.model.algebra.delays import delay_of
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.layout import UNCOVERED, Layout
from tdsjax.model.algebra.program import in_order
from tdsjax.model.enclosure import enclose, enclose_slope, is_enclosed
from tdsjax.model.forms import Analytic, Array, Factored, Form, QuasiPolynomial, Window
from tdsjax.model.layouts import Expand
from tdsjax.model.system import System, expansion_over, form_of, input_position, structure_of
from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.evaluators.matrix.balance import feedback_mask

NO_BOUNDS = (
    "the function is not a quasi-polynomial whose entries have bounds, so it was only sampled"
)

_FAR = 2.0**100  # a difference over this step gives the slope of an affine entry to full precision


class Patch(NamedTuple):
    """The forms at centre + sum_a t[a] * spans[a], for every t with entries in [-1, 1].

    For a quasi-polynomial, ``spread`` and ``slopes`` (the derivatives along each t[a]) are forms
    whose entries are Balls. For an analytic form ``spread`` is None, and ``slopes`` holds the
    forms at a few points of each span.
    """

    form: Form
    spread: Any
    slopes: tuple[Any, ...]
    clearing: Clearing | None = None  # of an analytic form

    def of_rows(self) -> "Patch":
        assert not isinstance(self.form, Analytic)
        return Patch(self.form.rows, self.spread.rows, tuple(x.rows for x in self.slopes))


class AffineFamily(NamedTuple):
    """base + sum_a p[a] * slopes[a]. Only arrays, so systems of one shape share their kernels."""

    base: QuasiPolynomial | Factored
    slopes: tuple[QuasiPolynomial | Factored, ...]

    @property
    def certifies(self) -> bool:
        """Whether patches come from bounds, and not from samples."""
        return True

    def change(self, step: Any) -> QuasiPolynomial | Factored:
        """How the entries change over a step of the parameters."""
        return jax.tree.map(lambda *xs: sum(x * step[a] for a, x in enumerate(xs)), *self.slopes)

    def form(self, point: Any) -> Form:
        form = jax.tree.map(jnp.add, self.base, self.change(point))
        if not isinstance(form, QuasiPolynomial) or form.rounding is None:
            return form
        # A sum of moduli of affine terms grows no faster than it does far out.
        far = jax.tree.map(jnp.add, self.base, self.change(jnp.abs(lax.stop_gradient(point))))
        return replace(form, rounding=far.rounding)

    def patch(self, centre: Array, spans: Array) -> Patch:
        form, changes = self.form(centre), [self.change(span) for span in spans]
        spread = jax.tree.map(lambda x, *parts: Ball(x, sum(map(jnp.abs, parts))), form, *changes)
        return _on_loops(Patch(form, spread, tuple(jax.tree.map(Ball.of, x) for x in changes)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GeneralFamily:
    """Any dependence on the parameters, bounded by enclosures of the system's own expressions."""

    system: System
    names: tuple[str, ...] = field(metadata={"static": True})
    expand: Expand = field(metadata={"static": True})
    clearing: Clearing | None = None

    @property
    def certifies(self) -> bool:
        return is_enclosed(self.system, self.names, expand=self.expand)

    def form(self, point: Any) -> Form:
        values = dict(zip(self.names, point, strict=True))
        return form_of(self.system.at(**values), expand=self.expand)

    def patch(self, centre: Array, spans: Array) -> Patch:
        form = self.form(centre)
        if isinstance(form, Analytic):
            ends = [tuple(self.form(centre + t * span) for t in STATIONS) for span in spans]
            return Patch(form, None, tuple(ends), self.clearing)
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
        return _on_loops(Patch(form, spread, tuple(map(along, spans))))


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
    structure, inputs = structure_of(system)
    layout, positions = structure.layout(expand), [input_position(system, n) for n in names]
    if layout is None:
        return GeneralFamily(system, names, expand, clearing_of(system, names))
    if layout.covering(inputs) is not layout:
        raise TdsError(UNCOVERED)
    if not _is_affine(layout.template[0].outputs, frozenset(positions)):
        return GeneralFamily(system, names, expand)

    def form(moved: int | None) -> QuasiPolynomial | Factored:
        values = {position: _FAR * (position == moved) for position in positions}
        return layout.form([values.get(position, x) for position, x in enumerate(inputs)])

    base = form(None)
    slopes = (jax.tree.map(lambda a, b: (a - b) / _FAR, form(p), base) for p in positions)
    return AffineFamily(base, tuple(slopes))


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
    is_gain = any(position in coef.inputs for row in layout.coefs for coef in row)
    return not is_gain and len(parts) == 1 and all(op == "input" and c > 0 for op, c in parts)


def durations(form: Any) -> Any:
    """The delays and the widths of the windows, as numbers or as Balls. None may be negative."""
    widths = [k.width for row in form.rows.kernels for k in row if isinstance(k, Window)]
    return jax.tree.map(lambda *parts: jnp.hstack(parts), form.rows.delays, *widths)


def may_bring_roots(system: System, name: str) -> bool:
    """Whether the parameter is in the leading coefficient, or in any coefficient of a quotient."""
    structure, position = structure_of(system)[0], input_position(system, name)
    if structure.layouts is None or (layout := structure.layout()) is None:
        return False
    is_gain = any(position in coef.inputs for row in layout.coefs for coef in row)
    return position in layout.leading_inputs or (is_gain and structure.layouts.is_quotient)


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


def _on_loops(patch: Patch) -> Patch:
    """Drop the couplings of a cascade, which move no root but make multiple ones defective."""
    if patch.spread.rows.coefs.centre.ndim == 2:
        return patch
    mask = feedback_mask(patch.spread.coefs.largest())

    def masked(form: Any) -> Any:
        return replace(form, coefs=jax.tree.map(lambda x: jnp.where(mask, x, 0), form.coefs))

    return Patch(masked(patch.form), masked(patch.spread), tuple(map(masked, patch.slopes)))


def _balls(centre: Form, radius: Form) -> Any:
    return jax.tree.map(lambda c, r: Ball(jnp.asarray(c), jnp.real(r)), centre, radius)
