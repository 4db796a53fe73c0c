"""The evaluator of a scalar quasi-polynomial with kernels."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.distributed.factors import (
    Factor,
    are_valid,
    factors_of,
    lags_of,
    least_radius,
    longest_span,
    rightmost_singularity,
    scaling_at,
    value_at,
    weight_of,
)
from tdsjax.spectrum.evaluators.interface import Sweep
from tdsjax.spectrum.evaluators.march import Marched
from tdsjax.spectrum.evaluators.rows import (
    Envelope,
    Terms,
    add,
    derivative,
    derivatives,
    horner,
    magnitude,
    scaled,
    terms_of,
    weighted_envelope,
)
from tdsjax.spectrum.evaluators.sampled.newton import follow
from tdsjax.spectrum.evaluators.scalar import ScalarEvaluator
from tdsjax.spectrum.evaluators.tail import cauchy_radius, coefficient_at, degree_of
from tdsjax.spectrum.neutral.strong import leading_margin


@dataclass(frozen=True)
class KernelEvaluator(ScalarEvaluator):
    """Implements ``Evaluator``. A sweep passes the poles of lags, and adds them back to its count.

    Values are scaled point by point, so the ``shift`` that the base class offers is not used.
    """

    form: QuasiPolynomial
    factors: tuple[Factor, ...]

    def values(self, s: Pair, order: int, shift: Any) -> tuple[list[Pair], list[Pair]]:
        shift = scaling_at(self.factors, s)
        total, plain = derivatives(Terms(self.terms.plain, ()), s, 2, shift)
        for row, factor in zip(self.terms.rows, self.factors, strict=True):
            g, dg, ddg = factor.derivatives(s, shift)
            slope = derivative(row.coefs)
            p, dp, ddp = (horner(coefs, s) for coefs in (row.coefs, slope, derivative(slope)))
            total = add(total, [g * p, dg * p + g * dp, ddg * p + dg * dp * 2.0 + g * ddp])
        return total[: order + 1], plain[: order + 1]

    def bounds(self, s: Pair, direction: Pair, reach: Any, shift: Any) -> Envelope:
        shift = scaling_at(self.factors, s)

        def within(length: Any) -> Envelope:
            sizes = [factor.size_along(s, direction, length) for factor in self.factors]
            weights = [weight_of(size, shift) for size in sizes]
            return weighted_envelope(self.terms, jnp.exp(-shift), weights, [x.rate for x in sizes])

        # A pole ahead says nothing of the rounding error here, which kernels make a little larger.
        here, ahead = within(0.0), within(reach)
        slack = scaled(here.slack, 3.0)
        return ahead._replace(size=here.size, slack=slack, delayed=add(ahead.delayed, slack))

    def line_bounds(self, sigma: jax.Array, shift: Any) -> Any:
        return lambda s, reach: self.bounds(s, Pair(0.0, 1.0), reach, shift)

    def tail(self, sigma: jax.Array) -> tuple[jax.Array, jax.Array, Pair]:
        plain = [magnitude(coef) for coef in self.terms.plain]
        rows = [[magnitude(coef) for coef in row.coefs] for row in self.terms.rows]
        degree = degree_of(add(plain, *rows))
        lead = Pair.of(coefficient_at(self.terms.plain, degree))
        is_full = degree == len(plain) - 1
        leading = leading_margin(self.form, sigma) if self.form.neutral else plain[-1]

        def radius_beyond(radius: jax.Array) -> jax.Array:
            weights = [weight_of(factor.size_beyond(sigma, radius)) for factor in self.factors]
            weighted = list(map(scaled, rows, weights))
            sizes = add(plain, *weighted)
            fading = sum(x[-1] for x, f in zip(weighted, self.factors, strict=True) if f.kernels)
            margin = 2 * magnitude(lead) - coefficient_at(sizes, degree)
            margin = jnp.where(is_full, leading - fading, margin)
            return cauchy_radius(sizes, degree, margin - 1e-3 * fading)

        return jnp.where(are_valid(self.form), least_radius(radius_beyond), jnp.inf), degree, lead

    def floor(self) -> jax.Array:
        chain = super().floor()
        # Left of a pole, nothing bounds the roots near a chain.
        singular = jnp.where(
            chain > -jnp.inf, self.branch(), rightmost_singularity(self.factors, cuts_only=True)
        )
        return jnp.where(are_valid(self.form), jnp.maximum(chain, singular), jnp.nan)

    def branch(self) -> jax.Array:
        return rightmost_singularity(self.factors)

    def longest_delay(self) -> jax.Array:
        return longest_span(self.factors)

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        return self.radius(sigma)

    def sweep(self, sigma: jax.Array, radius: jax.Array | None = None) -> Sweep:
        for lag in lags_of(self.factors):
            is_on_pole = (lag.order > 0) & (jnp.abs(sigma + lag.rate) < 1e-12 * lag.rate)
            sigma = jnp.where(is_on_pole, (1e-12 - 1) * lag.rate, sigma)
        return super().sweep(sigma, radius)

    def close(
        self, line: Marched, sigma: jax.Array, height: jax.Array, degree: jax.Array, lead: Pair
    ) -> jax.Array:
        poles = self._poles_right_of(sigma) * (1 if self.is_real else 2)
        line = line._replace(angle=line.angle - jnp.pi * poles)
        return super().close(line, sigma, height, degree, lead)

    def follow(self, root: jax.Array) -> jax.Array:
        return follow(partial(value_at, self.form), root)

    def _poles_right_of(self, sigma: jax.Array) -> jax.Array:
        """Their orders added up. A pole that happens to cancel thus counts as a root."""
        total, lags = jnp.zeros(()), lags_of(self.factors)
        for index, lag in enumerate(lags):
            orders = (
                sum(jnp.where(other.rate == lag.rate, other.order, 0.0) for other in lags_of([f]))
                for f in self.factors
            )
            is_new = sum(other.rate == lag.rate for other in lags[:index]) == 0
            total += jnp.where(is_new & (-lag.rate > sigma), reduce(jnp.maximum, orders), 0.0)
        return total


def scalar_kernel_evaluator(form: QuasiPolynomial) -> KernelEvaluator:
    """The evaluator of a scalar form with kernels."""
    return KernelEvaluator(form, terms_of(form), form.is_real, factors_of(form))
