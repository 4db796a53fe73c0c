"""The evaluator of any analytic function. Nothing in it is a bound, so nothing is certified."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.forms import Analytic, Form
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import UNDECIDED, TdsError
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.cells import CellRadius, TaylorModel
from tdsjax.spectrum.evaluators.interface import Evaluator, LineCount
from tdsjax.spectrum.evaluators.newton import implicit_root, polish
from tdsjax.spectrum.evaluators.sampled.adaptive import Followed, Logs, follow_legs
from tdsjax.spectrum.evaluators.sampled.cells import SampledCell, estimated_height, estimated_model
from tdsjax.spectrum.evaluators.sampled.extent import Extent, chain_of
from tdsjax.spectrum.evaluators.sampled.function import Setting, cut_parts, mantissa, parts_at
from tdsjax.spectrum.evaluators.sampled.graph import Graph, graph_of
from tdsjax.spectrum.evaluators.sampled.measured import measured
from tdsjax.spectrum.evaluators.sampled.survey import Survey
from tdsjax.spectrum.evaluators.singularities import Region, refuse_singularity


@dataclass(frozen=True)
class SampledEvaluator(Evaluator):
    """The function with its poles multiplied out.

    A count goes round a cut along the negative real axis, and so counts on the principal sheet.
    """

    form: Analytic
    graph: Graph
    survey: Survey
    extent: Extent
    chain: jax.Array

    certifies = False

    @classmethod
    def of(cls, form: Analytic) -> Self:
        found, extent, chain = measured(form).findings
        chain = chain_of(extent, tuple(map(jnp.asarray, form.arguments)), chain)
        return cls(form, graph_of(form), found, extent, chain)

    @classmethod
    def prepared(cls, form: Analytic) -> Form:
        return measured(form)

    @classmethod
    def value(cls, form: Analytic, s: jax.Array) -> jax.Array:
        return mantissa(graph_of(form), Setting(form.arguments, (), jnp.zeros(0)), s)

    @classmethod
    def cell_radius(cls, cell: SampledCell) -> CellRadius:
        return CellRadius(estimated_height(cell), jnp.array(False))

    @classmethod
    def taylor_model(cls, cell: SampledCell, s: jax.Array, half: jax.Array) -> TaylorModel:
        return estimated_model(cell, s, half)

    @classmethod
    def is_valid(cls, form: Analytic) -> jax.Array:
        return ~jnp.array([False, *(jnp.isnan(x).any() for x in form.arguments)]).any()

    @classmethod
    def lane_cost(cls, form: Analytic) -> int:
        return graph_of(form).output.aval.size

    @classmethod
    def check_region(cls, form: Analytic, region: Region) -> None:
        graph = graph_of(form)
        if not graph.essential and not graph.cuts:
            return
        found = jax.device_get((form := measured(form)).findings.survey)
        for end, direction in zip(found.ends, found.directions, strict=True):
            if np.isfinite(end):
                refuse_singularity(region, "a cut", complex(end), complex(direction))
        for barrier, blur in zip(found.barriers, found.points.blurs, strict=True):
            if np.isfinite(barrier):
                kind = "a branch point or an essential singularity"
                refuse_singularity(region, kind, complex(barrier), 0, blur)
        is_watched = any(graph.watched) and region[0] > -np.inf
        if is_watched and not _is_clear(form, jnp.array(region, float)):
            raise TdsError(
                "In the searched region or on its edge, a denominator in an exponent vanishes or a "
                "root or logarithm meets its branch cut, so roots cannot be counted there. Search "
                "another region."
            )

    def sample(self, s: jax.Array) -> Logs:
        points, found = self.survey.points, parts_at(self.graph, self.survey.setting, s)
        swing = jnp.where(self.extent.is_delay, jnp.abs(found.shares), 0.0).sum()
        return points.smoothed(points.cleared(found, s)._replace(swing=swing), s)

    def longest_delay(self) -> jax.Array:
        return self.extent.delay

    def singularity(self) -> jax.Array:
        """The real part of the rightmost cut or essential singularity."""
        found = self.survey
        cuts = found.ends.real + jnp.where(found.directions.real > 1e-15, jnp.inf, 0.0)
        return _rightmost(found.barriers.real, cuts)

    def floor(self) -> jax.Array:
        found = self.survey
        # Where f vanishes with a fractional power, the branch point is a root.
        is_passable = (found.ends.imag == 0) & (found.directions == -1) & ~found.is_root
        floor = _rightmost(found.barriers.real, jnp.where(is_passable, jnp.nan, found.ends.real))
        floor = jnp.where(self.chain > floor, self.chain, floor)
        return jnp.where(self.singularity() > 0, jnp.nan, floor)

    def root_radius(self, sigma: jax.Array) -> jax.Array:
        return self.extent.radius(sigma)

    def leftmost(self) -> jax.Array:
        """No root lies left of this. A wave brings roots arbitrarily far left."""
        is_finite = self.extent.is_power & ~self.extent.has_waves
        return jnp.where(is_finite, -8 * self.extent.settled, -jnp.inf)

    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        """Count inside a contour, and make sure that a larger one holds no more."""
        inner = 2 * (self.root_radius(sigma) if radius is None else radius) + jnp.abs(sigma)
        end, indent = self._keyhole()
        foot, lift = jnp.maximum(sigma, end + indent), jnp.where(sigma < end + indent, indent, 0.0)
        knee, top, outer = sigma + 1j * lift, sigma + 1j * inner, sigma + 1.5j * inner
        legs = [(knee, top), (top, inner), (top, outer), (outer, 1.5 * inner)]
        if self.graph.cuts or self.graph.essential:
            corner = jnp.maximum(sigma, end) + 1j * lift
            legs = [(foot, corner), (corner, knee), *legs]
        line = self._march(self._both_ways(jnp.array(legs, complex)))
        upper, lower = line.angles[: len(legs)], line.angles[len(legs) :]
        angles = upper if self.form.is_real else (upper - lower) / 2
        counts = -jnp.stack([angles[:-2].sum(axis=0), angles.sum(axis=0) - angles[-3]]) / jnp.pi
        count = jnp.round(counts[0, 0])
        # A watched part that has a zero inside may be a pole there.
        expected = jnp.zeros(counts.shape[1]).at[0].set(count)
        floor = self.floor()
        ok = (line.status == Status.DONE) & (jnp.abs(counts - expected) < 0.25).all()
        ok &= (count >= 0) & (sigma >= floor)
        meets_root = (sigma == floor) & (floor == end) & ~jnp.isfinite(self.survey.barriers).any()
        count = jnp.where(ok & ~meets_root, count, UNDECIDED).astype(jnp.int32)
        return LineCount(count, jnp.where(meets_root, Status.ON_ROOT, line.status), line.hints)

    def is_clear(self, region: jax.Array) -> jax.Array:
        """Whether no watched part makes f singular in a rectangle, whose left side is open."""

        def watched(s: jax.Array) -> Logs:
            found = self.sample(s)
            return found._replace(log=found.log[1:], rate=found.rate[1:], noise=jnp.zeros(()))

        far = 2 * self.extent.settled + jnp.abs(jnp.where(jnp.isfinite(region), region, 0.0)).max()
        left, right, bottom, top = jnp.clip(region, -far, far)
        left += 1e-12 * (right - left)
        corners = jnp.array([left, right, right, left]) + 1j * jnp.array([bottom, bottom, top, top])
        legs = jnp.stack([corners, jnp.roll(corners, -1)], axis=1)
        line = follow_legs(watched, legs, self.extent.delay, cut_parts(self.graph))
        return (line.status == Status.DONE) & (jnp.abs(line.angles.sum(axis=0)) < 1).all()

    def turn(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        line = self._march(jnp.array([[start, stop]], complex))
        return jnp.where(line.status == Status.DONE, line.angles[0, 0], jnp.nan)

    def newton_correction(self, s: jax.Array) -> jax.Array:
        found = self.sample(s)
        return jnp.where(found.noise == jnp.inf, 0.0, 1 / found.rate[0])

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        delay = self.extent.delay
        reach = self.extent.settled + jnp.where(delay > 0, 1 / delay, 0.0)

        def probe(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = self.sample(s)
            # Far out, and at a zero of a watched part, f is lost in rounding without being zero.
            is_near = jnp.abs(s) < 10 * (jnp.abs(guess) + reach)
            is_regular = (jnp.abs(found.rate[1:] * s) < 1e6).all()
            return found.rate[0], jnp.where(is_near & is_regular, found.noise, 0.0)

        return polish(probe, guess)

    def differentiable_root(self, root: jax.Array) -> jax.Array:
        points = self.survey.points
        setting = self.survey.setting._replace(arguments=self.form.arguments)
        is_near = (jnp.abs(root - points.places) < 0.5 * points.radii) & (points.orders[:, 0] <= 0)
        aside = jnp.where(is_near, points.radii, 0.0).max(initial=0.0)

        def function(s: jax.Array) -> jax.Array:
            """At a removable singularity, the mean of the values around it."""
            around = s + aside * jnp.array([1, 1j, -1, -1j] if len(is_near) else [0])
            return jax.vmap(lambda z: mantissa(self.graph, setting, z))(around).mean(0)

        return implicit_root(function, root)

    def _march(self, legs: jax.Array) -> Followed:
        return follow_legs(self.sample, legs, self.extent.delay, cut_parts(self.graph))

    def _both_ways(self, upper: jax.Array) -> jax.Array:
        return upper if self.form.is_real else jnp.concatenate([upper, upper.conj()])

    def _keyhole(self) -> tuple[jax.Array, jax.Array]:
        """The rightmost end of a cut, and the distance at which contours pass it."""
        end = _rightmost(self.survey.ends.real, self.survey.barriers.real)
        return end, jnp.where(end > -jnp.inf, 1e-13 * jnp.abs(end) + 1e-30, 0.0)


def _rightmost(*places: jax.Array) -> jax.Array:
    return jnp.nanmax(jnp.concatenate([jnp.full(1, -jnp.inf), *places]))


@quick_jit
def _is_clear(form: Analytic, region: jax.Array) -> jax.Array:
    return SampledEvaluator.of(form).is_clear(region)
