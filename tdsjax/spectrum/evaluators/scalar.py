"""The evaluator of a scalar quasi-polynomial, retarded or neutral."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.spectrum.evaluators.hints import Sightings
from tdsjax.spectrum.evaluators.interface import MAX_STEPS, Evaluator, Sweep, Turn
from tdsjax.spectrum.evaluators.march import Marched, Sample, march, safe_step
from tdsjax.spectrum.evaluators.newton import Local, converge, with_implicit_derivative
from tdsjax.spectrum.evaluators.rows import (
    Envelope,
    Terms,
    derivatives,
    envelope,
    horner,
    longest_delay,
    magnitude,
    overflow_shift,
    terms_of,
    without_idle_delays,
)
from tdsjax.spectrum.evaluators.tail import (
    cauchy_radius,
    closed_count,
    coefficient_at,
    degree_of,
    line_height,
)
from tdsjax.spectrum.neutral.difference import difference_of
from tdsjax.spectrum.neutral.height import chain_height
from tdsjax.spectrum.neutral.leaps import leaps_along
from tdsjax.spectrum.neutral.strong import leading_angle, leading_margin, strong_floor

_CHAIN_TURNS = 1e4
_TINY = 1e-290
_UP = Pair(0.0, 1.0)


def bounded_sample(
    values: list[Pair],
    plain: list[Pair],
    bounds: Envelope,
    s: Pair,
    direction: Pair,
    reach: jax.Array,
) -> Sample:
    """How far f, given with its derivatives at s, surely stays in one half-plane."""
    near = abs(s)
    far = near + reach
    scale = 1 / (horner(bounds.size, near) + _TINY)

    def step_of(value: Pair, slope: Pair, curvature: Any, slack: Any) -> tuple[Any, Any]:
        here, there = horner(slack, near) * scale, horner(slack, far) * scale
        size = abs(value)
        outwards = (slope * direction * scale).dot(value) / size - (there - here) / reach
        return safe_step(size - here, outwards, curvature), size <= 1.02 * here

    curvature = horner(bounds.second, far) * scale
    if len(values) > 2:
        # Sharper near a multiple root, where the terms of the second derivative cancel.
        drift = (reach + 64 * EPSILON * far) * horner(bounds.third, far) * scale
        curvature = jnp.minimum(curvature, abs(values[2] * scale) + drift)
    value = values[0] * scale
    step, blocked = step_of(value, values[1], curvature, bounds.slack)
    # Where the plain polynomial outweighs the rest, the delays need not be resolved.
    plain_curvature = horner(bounds.plain_second, far) * scale
    stride, _ = step_of(plain[0] * scale, plain[1], plain_curvature, bounds.delayed)
    return Sample(value, jnp.maximum(step, stride), blocked)


@dataclass(frozen=True)
class ScalarEvaluator:
    """Implements ``Evaluator``.

    A subclass with further factors in its rows has its own ``values``, ``bounds`` and
    ``line_bounds``.
    """

    form: QuasiPolynomial | None  # needed for a neutral function, and for derivatives
    terms: Terms
    is_real: bool

    @property
    def certifies(self) -> bool:
        return True

    @property
    def neutral_form(self) -> QuasiPolynomial | None:
        return self.form if self.form is not None and self.form.neutral else None

    def values(self, s: Pair, order: int, shift: Any) -> tuple[list[Pair], list[Pair]]:
        """f and the plain polynomial with their derivatives, all times exp(-shift)."""
        return derivatives(self.terms, s, order, shift)

    def bounds(self, s: Pair, direction: Pair, reach: Any, shift: Any) -> Envelope:
        """Bounds on the segment from s to s + reach * direction, times exp(-shift)."""
        return envelope(self.terms, s.re + reach * jnp.minimum(direction.re, 0.0), shift)

    def line_bounds(self, sigma: jax.Array, shift: Any) -> Any:
        """A function of (s, reach) that gives bounds for an upward step on Re s = sigma."""
        bounds = envelope(self.terms, sigma, shift)
        return lambda s, reach: bounds

    def tail(self, sigma: jax.Array) -> tuple[jax.Array, jax.Array, Pair]:
        """The radius beyond which the leading terms dominate, their degree and coefficient."""
        sizes = envelope(self.terms, sigma).size
        degree = degree_of(sizes)
        lead = Pair.of(coefficient_at(self.terms.plain, degree))
        margin = 2 * magnitude(lead) - coefficient_at(sizes, degree)
        if self.neutral_form is not None:
            sharper = leading_margin(self.neutral_form, sigma)
            margin = jnp.where(degree == len(sizes) - 1, sharper, margin)
        return cauchy_radius(sizes, degree, margin), degree, lead

    def floor(self) -> jax.Array:
        if self.neutral_form is None:
            return jnp.full((), -jnp.inf)
        return strong_floor(self.neutral_form)

    def radius(self, sigma: jax.Array) -> jax.Array:
        return self.tail(sigma)[0]

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        """The modulus at which a sweep can leave the line; near a chain, far below ``radius``."""
        radius = self.radius(sigma)
        if self.neutral_form is None:
            return radius
        height = chain_height(self.neutral_form, sigma, radius)
        return jnp.fmin(radius, jnp.hypot(sigma, height))

    def chain_turns(self) -> jax.Array | float:
        """The radius * delay of an affordable sweep beside a chain: more where it leaps far."""
        form = self.neutral_form
        part = None if form is None or form.kernels else difference_of(form)
        if part is None or not part.has_closed_form:
            return _CHAIN_TURNS
        return jnp.where(jnp.count_nonzero(part.gains) > 1, 10, 1) * _CHAIN_TURNS

    def longest_delay(self) -> jax.Array:
        return longest_delay(self.terms)

    def sweep(self, sigma: jax.Array, radius: jax.Array | None = None) -> Sweep:
        """``radius`` is the ``line_radius``, if the caller has it already."""
        shift = overflow_shift(self.terms, sigma)
        bounds_at, delay = self.line_bounds(sigma, shift), self.longest_delay()
        form, leap = self.neutral_form, None
        if form is not None and not form.kernels:
            leap = leaps_along(form, sigma, envelope(self.terms, sigma).size)

        def sample(omega: jax.Array, reach: jax.Array, seen: Sightings) -> tuple[Sample, Sightings]:
            s = Pair(sigma, omega)
            values, plain = self.values(s, 2, shift)
            found = bounded_sample(values, plain, bounds_at(s, reach), s, _UP, reach)
            if leap is not None:
                found = found._replace(step=jnp.maximum(found.step, leap(omega, reach)))
            return found, seen.updated(s, values, plain[0], found.blocked, delay)

        _, degree, lead = self.tail(sigma)
        height = line_height(self.line_radius(sigma) if radius is None else radius, sigma)
        bottom = jnp.zeros(()) if self.is_real else -height
        first = self.local(Pair(sigma, bottom)).value
        notes = Sightings.none(bottom)
        line = march(sample, bottom, height, first, self.first_reach(height), notes, MAX_STEPS)
        rightmost, _, _, peak = line.notes
        hints = jnp.stack([rightmost.joined(), self.chain_step(Pair(sigma, peak))])
        return Sweep(self.close(line, sigma, height, degree, lead), line.blocked, hints)

    def first_reach(self, length: jax.Array) -> jax.Array:
        return jnp.minimum(0.5 * length, 1 / self.longest_delay()) + _TINY

    def close(
        self, line: Marched, sigma: jax.Array, height: jax.Array, degree: jax.Array, lead: Pair
    ) -> jax.Array:
        """The count, from the march up a line and the known argument round the rest."""

        def estimate(omega: jax.Array) -> jax.Array:
            angle = degree * jnp.arctan2(omega, sigma)
            if self.neutral_form is None:
                return angle
            leading = leading_angle(self.neutral_form, lax.complex(sigma, omega))
            return angle + jnp.where(degree == len(self.terms.plain) - 1, leading, 0.0)

        return closed_count(
            line, lead, estimate(height), None if self.is_real else estimate(-height)
        )

    def turn(self, start: jax.Array, stop: jax.Array) -> Turn:
        begin, span = Pair.of(start), Pair.of(stop - start)
        length = abs(span)
        direction = span / jnp.where(length > 0, length, 1.0)
        offset = begin.dot(direction)
        foot = begin - direction * offset

        def sample(position: jax.Array, reach: jax.Array, notes: tuple) -> tuple[Sample, tuple]:
            s = choose(position >= offset + length, Pair.of(stop), foot + direction * position)
            shift = overflow_shift(self.terms, s.re)
            bounds = self.bounds(s, direction, reach, shift)
            values, plain = self.values(s, 2, shift)
            found = bounded_sample(values, plain, bounds, s, direction, reach)
            # Bounds that hold far to the left overstate the rounding error here: shorten first.
            is_local = reach * -direction.re * self.longest_delay() <= 1
            overflowed = ~is_local & ~jnp.isfinite(found.step + found.value.re)
            step = jnp.where(overflowed | found.blocked, 0.0, found.step)
            value = choose(
                is_local,
                found.value,
                values[0] / (jnp.abs(values[0].re) + jnp.abs(values[0].im) + _TINY),
            )
            return Sample(value, step, found.blocked & is_local), notes

        first = self.local(begin).value
        reach = self.first_reach(2 * length)
        budget = jnp.minimum(4096 + 16 * length * self.longest_delay(), MAX_STEPS)
        line = march(sample, offset, offset + length, first, reach, (), budget)
        return Turn(line.angle, line.ok)

    def local(self, s: Pair) -> Local:
        """f and two derivatives at s, with the rounding error of f."""
        shift = overflow_shift(self.terms, s.re)
        bounds, near = self.bounds(s, _UP, 0.0, shift), abs(s)
        scale = 1 / (horner(bounds.size, near) + _TINY)
        value, slope, curvature = (v * scale for v in self.values(s, 2, shift)[0])
        return Local(value, slope, curvature, horner(bounds.slack, near) * scale + _TINY)

    def chain_step(self, s: Pair) -> jax.Array:
        """Newton's step on log(-delayed / plain), which reaches a chain of roots from far away."""
        values, plain = self.values(s, 1, overflow_shift(self.terms, s.re))
        f, df, p, dp = (pair.joined() for pair in (*values, *plain))
        step = -jnp.log(1 - f / p) / ((df - dp) / (f - p) - dp / p)
        return s.joined() + jnp.where(jnp.isfinite(step), step, 0.0)

    def correction(self, s: jax.Array) -> jax.Array:
        values, _ = self.values(Pair.of(s), 1, overflow_shift(self.terms, s.real))
        value, slope = (pair.joined() for pair in values)
        return jnp.where(value == 0, 0.0, value / slope)

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        root, ok = converge(self.local, Pair.of(guess))
        # Where every term has a factor s, the relative residual never falls on the way to zero.
        constants = [self.terms.plain[0], *(row.coefs[0] for row in self.terms.rows)]
        origin = ~ok & (sum(magnitude(coef).sum() for coef in constants) == 0)
        return jnp.where(origin, 0.0, root.joined()), ok | origin

    def follow(self, root: jax.Array) -> jax.Array:
        assert self.form is not None
        terms = terms_of(self.form)  # an idle row still has a derivative
        root = lax.stop_gradient(root)
        shift = lax.stop_gradient(overflow_shift(terms, root.real))

        def value_and_slope(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, slope = derivatives(terms, Pair.of(s), 1, shift)[0]
            return value.joined(), slope.joined()

        bounds, near = envelope(self.terms, root.real, shift), jnp.abs(root)
        least = jnp.sqrt(horner(bounds.slack, near)) * jnp.sqrt(horner(bounds.second, near))
        return with_implicit_derivative(value_and_slope, root, least + 1e-100)


def scalar_evaluator(form: QuasiPolynomial) -> ScalarEvaluator:
    """The evaluator of a scalar form without kernels."""
    return ScalarEvaluator(form, without_idle_delays(terms_of(form)), form.is_real)


def with_stacked_rows(evaluator: Evaluator) -> Evaluator:
    """The same function with its delayed rows in one array, which halves the cost of a search."""
    if type(evaluator) is not ScalarEvaluator or len(evaluator.terms.rows) < 3:
        return evaluator
    stacked = jax.tree.map(lambda *entries: jnp.stack(entries), *evaluator.terms.rows)
    return replace(evaluator, terms=evaluator.terms._replace(rows=(stacked,)))
