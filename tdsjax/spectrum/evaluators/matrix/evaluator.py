"""The evaluator of a matrix quasi-polynomial, whose determinant is never expanded."""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.bounds.sums import root_count
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.interface import LineCount
from tdsjax.spectrum.evaluators.march import MAX_STEPS
from tdsjax.spectrum.evaluators.matrix.balance import balanced, feedback_mask
from tdsjax.spectrum.evaluators.matrix.local import (
    Terms,
    combine,
    invert,
    nearest_root_step,
    slope_at,
    start_vector,
    terms_of,
)
from tdsjax.spectrum.evaluators.matrix.march import march
from tdsjax.spectrum.evaluators.matrix.tail import Tail, tail_of
from tdsjax.spectrum.evaluators.newton import with_implicit_derivative
from tdsjax.spectrum.evaluators.rows import RowEvaluator
from tdsjax.spectrum.neutral.height import chain_height

_SINGULAR = 1 / (500 * EPSILON)  # the condition number at a root
_MAX_ITERATIONS = 60
_MAX_TURN_SAMPLES = 20_000


@dataclass(frozen=True)
class MatrixEvaluator(RowEvaluator):
    """The determinant."""

    form: QuasiPolynomial  # as given, for derivatives
    terms: Terms  # balanced
    tail: Tail
    is_monic: jax.Array  # without this no frequency bound is known

    @property
    def size(self) -> int:
        return self.form.coefs.shape[-1]

    @property
    def max_samples(self) -> int:
        """About the same work for every size."""
        return max(MAX_STEPS * 8 // (self.size**2 + 8), 3000)

    @classmethod
    def of(cls, form: QuasiPolynomial) -> Self:
        monic, is_monic = balanced(lax.stop_gradient(form))
        return cls(form, terms_of(monic), tail_of(monic), is_monic)

    def root_radius(self, sigma: jax.Array) -> jax.Array:
        return jnp.where(self.is_monic, self.tail.radius(sigma), jnp.inf)

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        """The frequency at which a sweep can leave the line; near a chain, far below ``radius``."""
        radius = self.root_radius(sigma)
        if not self.form.neutral:
            return radius
        return jnp.fmin(radius, chain_height(self.tail.form, sigma, radius))

    def chain_turns(self) -> float:
        """The radius * delay of an affordable sweep beside a chain."""
        return max(self.max_samples / 200, 200.0)

    def longest_delay(self) -> jax.Array:
        return self.terms.delays.max()

    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        """``radius`` is the ``line_radius``, if the caller has it already."""
        radius = self.line_radius(sigma) if radius is None else radius
        height = jnp.maximum(radius, 1e-3 * jnp.abs(sigma)) + 1e-100
        top = lax.complex(sigma, height)
        bottom = lax.complex(sigma, 0.0) if self.form.is_real else top.conj()
        line = march(self.terms, bottom, top, self.max_samples)
        below = None if self.form.is_real else self.tail.angle(bottom)
        count = root_count(line.angle, self.tail.angle(top), below)
        status = jnp.where(
            line.blocked, Status.ON_ROOT, jnp.where(line.ok, Status.DONE, Status.STEP_LIMIT)
        )
        return LineCount(jnp.where(line.ok, count, UNDECIDED), status, line.hints)

    def turn(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        line = march(self.terms, start, stop, min(self.max_samples, _MAX_TURN_SAMPLES))
        return jnp.where(line.ok, line.angle, jnp.nan)

    def newton_correction(self, s: jax.Array) -> jax.Array:
        inverse = invert(self.terms, s)
        slope = combine(slope_at(self.terms, s, inverse.exponentials), self.terms.blocks)
        return jnp.where(inverse.condition == jnp.inf, 0.0, 1 / (inverse.matrix * slope.T).sum())

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Successive linear problems (Ruhe 1973), accepted by the backward error."""

        def iterate(state: tuple) -> tuple:
            s, vector, previous, floor, _, iteration = state
            inverse = invert(self.terms, s)
            slope = combine(slope_at(self.terms, s, inverse.exponentials), self.terms.blocks)
            step, vector, _ = nearest_root_step(inverse.matrix @ slope, vector, 6)
            ok = inverse.condition > _SINGULAR
            # Within the blur of a multiple root the step is noise.
            s = jnp.where(ok & ~(jnp.abs(step) < previous), s, s + step)
            # A row with a factor s has no small relative residual on the way to 0: try 0, once.
            snaps = ~ok & (jnp.abs(s) < floor)
            s, floor = jnp.where(snaps, 0.0, s), jnp.where(snaps, 0.0, floor)
            return s, vector, jnp.abs(step), floor, ok, iteration + 1

        def unfinished(state: tuple) -> jax.Array:
            return ~state[4] & jnp.isfinite(state[0]) & (state[5] < _MAX_ITERATIONS)

        guess = jnp.asarray(guess, complex)
        size = jnp.abs(guess)
        start = (guess, start_vector(self.size), 1e-9 * size, 1e-12 * size, jnp.array(False), 0)
        root, _, _, _, ok, _ = lax.while_loop(unfinished, iterate, start)
        return root, ok

    def differentiable_root(self, root: jax.Array) -> jax.Array:
        """At a multiple root the derivative is that of the mean of the roots it splits into."""
        root = lax.stop_gradient(root)
        terms = terms_of(self.form, keep_idle=True)
        mask = feedback_mask(lax.stop_gradient(self.form.coefs))
        blocks, delays = lax.stop_gradient((terms.blocks, terms.delays))
        fixed = terms._replace(blocks=blocks * mask, delays=delays)

        def matrices(terms: Terms, s: jax.Array) -> tuple[jax.Array, jax.Array]:
            exponentials = terms.exponentials(s)
            value = combine(terms.monomials(s)[0] * exponentials, terms.blocks)
            return value, combine(slope_at(terms, s, exponentials), terms.blocks)

        value, slope = matrices(self.terms, root)
        blur = 1e-12 * jnp.abs(value).max() / (jnp.abs(slope).max() + 1e-290)
        offset = 1e-9 * jnp.abs(root) + jnp.where(blur < jnp.inf, blur, 0.0) + 1e-100
        inverse = invert(fixed, root + offset).matrix
        inverse = jnp.where(jnp.isfinite(inverse).all(), inverse, 0.0)
        residue = (inverse * matrices(fixed, root + offset)[1].T).sum()
        is_simple = jnp.abs(residue * offset - 1) < 0.5
        row, column = jnp.unravel_index(jnp.argmax(jnp.abs(inverse)), inverse.shape)
        units = jnp.eye(self.size)
        border = jnp.outer(units[column], units[row])

        def value_and_slope(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, slope = matrices(terms, s)
            # The Schur complement of the best minor vanishes with the determinant.
            minor = value * (1 - units[column])[:, None] + border
            minor = jnp.where(is_simple, minor, units)
            null = jnp.linalg.solve(minor, units[column] + 0j)
            left = units[column] - (1 - units[column]) * jnp.linalg.solve(minor.T, value[column])
            mean = inverse.T * mask / jnp.where(residue == 0, 1, residue)
            return (
                jnp.where(is_simple, value[column] @ null, (mean * value).sum()),
                jnp.where(is_simple, left @ slope @ null, 1.0),
            )

        return with_implicit_derivative(value_and_slope, root, jnp.asarray(1e-290))
