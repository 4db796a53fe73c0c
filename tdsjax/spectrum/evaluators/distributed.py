"""The evaluator of a scalar quasi-polynomial with kernels."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp

from tdsjax.bounds.sums import BEYOND, Envelope
from tdsjax.bounds.tiles import Variation, weighted_variation
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import (
    add,
    coefficient_at,
    degree_of,
    derivative,
    horner,
    moduli,
    scaled,
)
from tdsjax.spectrum.evaluators.interface import Evaluator, LineCount
from tdsjax.spectrum.evaluators.march import Argument
from tdsjax.spectrum.evaluators.radii import least_radius
from tdsjax.spectrum.evaluators.scalar import UP, Dominance, TileBounds
from tdsjax.spectrum.evaluators.sums import SumEvaluator, split_rows
from tdsjax.spectrum.evaluators.weights import (
    Patch,
    Weight,
    bound_of,
    has_valid_kernels,
    lags_of,
    longest_span,
    rightmost_singularity,
    scaling_at,
    weights_of,
    with_point_delays,
)
from tdsjax.spectrum.neutral.strong import leading_margin, strong_floor

_KERNEL_ROUNDING = 3.0  # a kernel takes some tens of operations where an exponential takes a few
_ASIDE = 1e-12  # a line through a pole moves this share of its rate to the right


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DistributedEvaluator(SumEvaluator):
    """A count passes the poles of lags, and adds them back.

    Values are scaled point by point, in place of any ``shift`` that the base class offers.
    """

    weights: tuple[Weight, ...] = ()

    @classmethod
    def of(cls, form: QuasiPolynomial) -> Self:
        first, *rows = split_rows(form)
        return cls(form, first, tuple(rows), weights_of(form))

    @classmethod
    def for_tiles(cls, form: QuasiPolynomial) -> Self:
        first, *rows = split_rows(form)
        weights = (Weight(x.delay, k) for x, k in zip(rows, form.kernels[1:], strict=True))
        return cls(None, first, tuple(rows), tuple(weights))

    def longest_delay(self) -> jax.Array:
        return longest_span(self.weights)

    def derivatives(self, s: Pair, order: int, shift: Any = None) -> tuple[list[Pair], list[Pair]]:
        shift = 0.0 if shift is None else scaling_at(self.weights, s)
        total = plain = self.plain_derivatives(s, 2, shift)
        for row, weight in zip(self.rows, self.weights, strict=True):
            g, dg, ddg = weight.derivatives(s, shift)
            slope = derivative(row.coefs)
            p, dp, ddp = (horner(coefs, s) for coefs in (row.coefs, slope, derivative(slope)))
            total = add(total, [g * p, dg * p + g * dp, ddg * p + dg * dp * 2.0 + g * ddp])
        return total[: order + 1], plain[: order + 1]

    def envelope_along(self, s: Pair, direction: Pair, reach: Any, shift: Any) -> Envelope:
        shift = scaling_at(self.weights, s)

        def within(length: Any) -> Envelope:
            sizes = [weight.size_along(s, direction, length) for weight in self.weights]
            most = [bound_of(size, shift) for size in sizes]
            return self.weighted_envelope(shift, most, [size.rate for size in sizes])

        # A pole ahead says nothing of the rounding error here.
        here, ahead = within(0.0), within(reach)
        slack = scaled(here.slack, _KERNEL_ROUNDING)
        return ahead._replace(size=here.size, slack=slack, delayed=add(ahead.delayed, slack))

    def envelope_up(self, sigma: jax.Array, shift: Any) -> Callable[[Pair, Any], Envelope]:
        return lambda s, reach: self.envelope_along(s, UP, reach, shift)

    def variation(self, spread: Self, sigma: jax.Array) -> Variation:
        return self._bounds_in(spread, Patch.beyond(sigma, 0.0)).variation

    def bounds_around(self, spread: Self, s: Pair, radius: Any) -> TileBounds:
        return self._bounds_in(spread, Patch.near(s, 0.0, radius))

    def bounds_up(self, spread: Self, sigma: jax.Array) -> Callable[[Pair, Any], TileBounds]:
        return lambda s, reach: self._bounds_in(spread, Patch.near(s, reach, 0.0))

    def rate_at(self, s: Pair) -> jax.Array:
        return reduce(jnp.maximum, (g.size_along(s, UP, 0.0).rate for g in self.weights))

    def tile_dominance(self, spread: Self, sigma: jax.Array) -> Dominance:
        def beyond(radius: Any) -> Dominance:
            return self.dominance_within(self._bounds_in(spread, Patch.beyond(sigma, radius)))

        radius, _ = least_radius(lambda r: (beyond(r).radius <= r, None))
        return beyond(radius)._replace(radius=radius)

    def _bounds_in(self, spread: Self, patch: Patch) -> TileBounds:
        varied = [g.varied(by, patch) for g, by in zip(self.weights, spread.weights, strict=True)]
        most = [bound_of(x.size) for x in varied]
        own = self.weighted_envelope(0.0, most, [x.size.rate for x in varied])
        total = Variation(moduli(spread.plain), moduli(spread.plain))
        for row, play, weight, x in zip(self.rows, spread.rows, most, varied, strict=True):
            share = weighted_variation(moduli(row.coefs), moduli(play.coefs), weight, x.drift)
            total = Variation(*map(add, total, share))
        return TileBounds(own._replace(slack=scaled(own.slack, _KERNEL_ROUNDING)), total)

    @classmethod
    def approximant(cls, forms: QuasiPolynomial) -> QuasiPolynomial:
        return with_point_delays(forms)

    def dominance(self, sigma: jax.Array) -> Dominance:
        plain, rows = moduli(self.plain), [moduli(row.coefs) for row in self.rows]
        degree = degree_of(add(plain, *rows))
        leading = leading_margin(self.form, sigma) if self.form.neutral else plain[-1]

        def beyond(radius: jax.Array) -> Dominance:
            most = [bound_of(weight.size_beyond(sigma, radius)) for weight in self.weights]
            weighted = list(map(scaled, rows, most))
            fading = sum(x[-1] for x, g in zip(weighted, self.weights, strict=True) if g.kernels)
            return self.dominance_over(add(plain, *weighted), degree, leading - BEYOND * fading)

        radius, _ = least_radius(lambda r: (beyond(r).radius <= r, None))
        lead = Pair.of(coefficient_at(self.plain, degree))
        return Dominance(jnp.where(has_valid_kernels(self.form), radius, jnp.inf), degree, lead)

    def singularity(self) -> jax.Array:
        return rightmost_singularity(self.weights)

    def floor(self) -> jax.Array:
        chain, cut = strong_floor(self.form), rightmost_singularity(self.weights, cuts_only=True)
        # Left of a pole, nothing bounds the roots near a chain.
        return jnp.maximum(chain, jnp.where(chain > -jnp.inf, self.singularity(), cut))

    def leftmost(self) -> jax.Array:
        """Windows of no width leave a polynomial."""
        has_more = (self.longest_delay() > 0) | (self.singularity() > -jnp.inf)
        return jnp.where(has_more, -jnp.inf, -self.root_radius(jnp.zeros(())))

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        return self.root_radius(sigma)

    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        for lag in lags_of(self.weights):
            is_on_pole = (lag.order > 0) & (jnp.abs(sigma + lag.rate) < _ASIDE * lag.rate)
            sigma = jnp.where(is_on_pole, (_ASIDE - 1) * lag.rate, sigma)
        return super().count_line(sigma, radius)

    def closed(self, line: Argument, top: Pair, outer: Dominance, is_real: bool) -> jax.Array:
        poles = self._poles_right_of(top.re) * (1 if is_real else 2)
        return super().closed(line._replace(turn=line.turn - jnp.pi * poles), top, outer, is_real)

    def differentiable_root(self, root: jax.Array) -> jax.Array:
        return Evaluator.differentiable_root(self, root)

    def _poles_right_of(self, sigma: jax.Array) -> jax.Array:
        """Their orders added up. A pole that happens to cancel thus counts as a root."""
        total, lags = jnp.zeros(()), lags_of(self.weights)
        if self.form is None:  # poles that meet at the centre of a tile may be apart in a member
            return sum((jnp.where(-lag.rate > sigma, lag.order, 0.0) for lag in lags), total)
        for index, lag in enumerate(lags):
            orders = (
                sum(jnp.where(other.rate == lag.rate, other.order, 0.0) for other in lags_of([g]))
                for g in self.weights
            )
            is_new = sum(other.rate == lag.rate for other in lags[:index]) == 0
            total += jnp.where(is_new & (-lag.rate > sigma), reduce(jnp.maximum, orders), 0.0)
        return total
