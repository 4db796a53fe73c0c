"""The evaluator of a matrix quasi-polynomial, whose determinant is never expanded."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.matrices import (
    MOST_NOISE,
    accretive_angle,
    range_extent,
    range_radius,
    row_errors,
    spectral_norms,
)
from tdsjax.bounds.sums import BEYOND, cauchy_radius, root_count
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import TINY
from tdsjax.spectrum.evaluators.interface import CHEAP_TURNS, LineCount
from tdsjax.spectrum.evaluators.march import MAX_STEPS
from tdsjax.spectrum.evaluators.matrix.argument import follow_determinant
from tdsjax.spectrum.evaluators.matrix.balance import balanced, feedback_mask
from tdsjax.spectrum.evaluators.matrix.blocks import (
    Blocks,
    blocks_of,
    nearest_root_step,
    start_vector,
)
from tdsjax.spectrum.evaluators.newton import Iterate, iterate, with_implicit_derivative
from tdsjax.spectrum.evaluators.radii import least_radius
from tdsjax.spectrum.evaluators.rows import RowEvaluator
from tdsjax.spectrum.evaluators.weights import (
    Weight,
    bound_of,
    has_kernels,
    has_valid_kernels,
    longest_span,
    rightmost_singularity,
    weights_of,
)
from tdsjax.spectrum.neutral.height import chain_height
from tdsjax.spectrum.neutral.strong import leading_angle, leading_margin

_AT_ROOT = 0.4 * MOST_NOISE  # less than blocks a march, so that a point that does is a root
_BESIDE_POLE = 1e-3  # of its place: there D can be lost in rounding without being singular
_MOST_INHERITED = 1e3  # times the error of an evaluation, in the test for a root
_MAX_TURN_SAMPLES = 20_000


class _Polishing(NamedTuple):
    vector: jax.Array  # the null vector so far
    previous: jax.Array  # the length of the last step
    floor: jax.Array  # the modulus below which 0 is tried
    is_root: jax.Array


@dataclass(frozen=True)
class MatrixEvaluator(RowEvaluator):
    """The determinant, right of the poles of lags."""

    form: QuasiPolynomial  # as given, for derivatives
    monic: QuasiPolynomial  # balanced, with the errors that this leaves
    is_bounded: jax.Array  # without a leading identity no root radius is known
    blocks: Blocks
    norms: jax.Array  # (rows, powers) of the balanced coefficients, with their errors
    extent: jax.Array | None  # for a retarded state space, of the numerical range of its A

    @classmethod
    def of(cls, form: QuasiPolynomial) -> Self:
        fixed = lax.stop_gradient(form)
        monic, is_monic = balanced(fixed)
        # A row that vanishes loses its delay, so that it neither overflows nor shortens steps.
        monic = replace(monic, delays=jnp.where(monic.coefs.any(axis=(1, 2, 3)), monic.delays, 0))
        weights = (Weight(jnp.zeros(()), ()), *weights_of(form)) if form.kernels else ()
        is_bounded = is_monic & has_valid_kernels(form)
        return cls(form, monic, is_bounded, blocks_of(monic, weights), *cls.sizes_of(monic))

    @classmethod
    def sizes_of(cls, monic: QuasiPolynomial) -> tuple[jax.Array, jax.Array | None]:
        """The ``norms`` and the ``extent``."""
        errors = jnp.linalg.norm(monic.rounding, axis=(2, 3))
        norms, extent = spectral_norms(jnp.asarray(monic.coefs)) + errors, None
        if monic.coefs.shape[1] == 2 and not monic.neutral and not monic.kernels:
            extent = range_extent(-jnp.asarray(monic.coefs[0, 0]), norms[0, 0]) + errors[0, 0]
        return norms, extent

    @property
    def max_samples(self) -> int:
        """About the same work for every size."""
        return max(MAX_STEPS * 8 // (self.lane_cost(self.form) + 8), 3000)

    def longest_delay(self) -> jax.Array:
        return longest_span(self.blocks.weights) if self.form.kernels else self.blocks.delays.max()

    def singularity(self) -> jax.Array:
        return rightmost_singularity(self.blocks.weights)

    def root_radius(self, sigma: jax.Array) -> jax.Array:
        leading = leading_margin(self.monic.difference, sigma) if self.form.neutral else 1.0

        def is_beyond(radius: jax.Array) -> tuple[jax.Array, None]:
            most = [bound_of(weight.size_beyond(sigma, radius)) for weight in self.blocks.weights]
            return self.radius_for(jnp.stack(most), leading) <= radius, None

        if self.form.kernels:
            return jnp.where(self.is_bounded, least_radius(is_beyond)[0], jnp.inf)
        radius = self.radius_for(jnp.exp(-sigma * self.blocks.delays), leading)
        return jnp.where(self.is_bounded, radius, jnp.inf)

    def radius_for(self, most: jax.Array, leading: jax.Array | float) -> jax.Array:
        """``most`` bounds the weight of each row; ``leading`` is the difference part's margin."""
        if self.extent is not None:  # stiff modes lie far along the real axis, and cost nothing
            return range_radius(self.extent, most[1:] @ self.norms[1:, 0])
        fading = jnp.where(has_kernels(self.form), most * self.norms[:, -1], 0).sum()
        degree = jnp.asarray(self.norms.shape[1] - 1.0)
        return cauchy_radius(list(most @ self.norms), degree, leading - BEYOND * fading)

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        radius = self.root_radius(sigma)
        if not self.form.neutral:
            return radius
        return jnp.fmin(radius, chain_height(self.monic, sigma, radius))

    def chain_turns(self) -> float:
        return CHEAP_TURNS if self.form.kernels else max(self.max_samples / 200, CHEAP_TURNS)

    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        radius = self.line_radius(sigma) if radius is None else radius
        top = lax.complex(sigma, jnp.maximum(radius, 1e-3 * jnp.abs(sigma)) + 1e-100)
        bottom = lax.complex(sigma, 0.0) if self.form.is_real else top.conj()
        turn, status, hints = follow_determinant(self.blocks, bottom, top, self.max_samples)
        turn = jnp.where(sigma > self.singularity(), turn, jnp.nan)
        below = None if self.form.is_real else self.outer_angle(bottom)
        return LineCount(root_count(turn, self.outer_angle(top), below), status, hints)

    def outer_angle(self, s: jax.Array) -> jax.Array:
        """Lemma 5.6: the argument of det D(s) beyond the radius, continued from Re s = +inf."""
        coefs, size = self.monic.coefs, self.states(self.form)
        weights, degree = self.blocks.weights_at(s, 0.0)[0], coefs.shape[1] - 1
        by_power = jnp.tensordot(weights, coefs, 1)
        if self.extent is not None:
            side = jnp.sign(s.imag)
            value = (by_power[0] + s * by_power[1]) * (-1j * side)
            return size * side * jnp.pi / 2 + accretive_angle(value)
        value = jnp.tensordot((1 / s) ** np.arange(degree, -1, -1), by_power, 1)
        angle = size * degree * jnp.angle(s)
        if self.form.neutral:
            lasting = jnp.tensordot(weights * ~has_kernels(self.form), coefs[:, -1], 1)
            value, angle = jnp.linalg.solve(lasting, value), angle + leading_angle(self.monic, s)
        return angle + accretive_angle(value)

    def turn(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        most = min(self.max_samples, _MAX_TURN_SAMPLES)
        return follow_determinant(self.blocks, start, stop, most)[0]

    def newton_correction(self, s: jax.Array) -> jax.Array:
        inverse, slope = self.blocks.invert(s), self.blocks.at(s)[1]
        return jnp.where(inverse.noise == jnp.inf, 0.0, 1 / (inverse.matrix * slope.T).sum())

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Successive linear problems (Ruhe 1973), accepted by the backward error."""
        # A wide bound on inherited errors would accept a point far from any root.
        own = row_errors(self.blocks.matrices, 0.0, has_kernels(self.form)[self.blocks.rows])
        blocks = self.blocks._replace(errors=jnp.minimum(self.blocks.errors, _MOST_INHERITED * own))

        def advance(s: jax.Array, notes: _Polishing, _: jax.Array) -> Iterate:
            inverse, slope = blocks.invert(s), blocks.at(s)[1]
            step, vector, _ = nearest_root_step(inverse.matrix @ slope, notes.vector, 6)
            is_root = inverse.noise > _AT_ROOT
            # Within the blur of a multiple root the step is noise.
            s = jnp.where(is_root & ~(jnp.abs(step) < notes.previous), s, s + step)
            # A row with a factor s has no small relative residual on the way to 0: try 0, once.
            snaps = ~is_root & (jnp.abs(s) < notes.floor)
            notes = _Polishing(vector, jnp.abs(step), jnp.where(snaps, 0.0, notes.floor), is_root)
            return Iterate(jnp.where(snaps, 0.0, s), is_root | ~jnp.isfinite(s), notes)

        size, vector = jnp.abs(guess), start_vector(self.states(self.form))
        notes = _Polishing(vector, 1e-9 * size, 1e-12 * size, jnp.array(False))
        root, _, notes = iterate(advance, jnp.asarray(guess, complex), notes)
        return root, notes.is_root & (root.real > (1 - _BESIDE_POLE) * self.singularity())

    def differentiable_root(self, root: jax.Array) -> jax.Array:
        """At a multiple root the derivative is that of the mean of the roots it splits into."""
        if self.form.kernels:
            return super().differentiable_root(root)
        root, blocks = lax.stop_gradient(root), blocks_of(replace(self.form, rounding=None))
        mask = feedback_mask(lax.stop_gradient(self.form.coefs))
        matrices, delays = lax.stop_gradient((blocks.matrices, blocks.delays))
        fixed = blocks._replace(matrices=matrices * mask, delays=delays)
        value, slope = self.blocks.at(root)
        blur = 1e-12 * jnp.abs(value).max() / (jnp.abs(slope).max() + TINY)
        offset = 1e-9 * jnp.abs(root) + jnp.where(blur < jnp.inf, blur, 0.0) + 1e-100
        inverse = fixed.invert(root + offset).matrix
        inverse = jnp.where(jnp.isfinite(inverse).all(), inverse, 0.0)
        residue = (inverse * fixed.at(root + offset)[1].T).sum()
        is_simple = jnp.abs(residue * offset - 1) < 0.5
        row, column = jnp.unravel_index(jnp.argmax(jnp.abs(inverse)), inverse.shape)
        units = jnp.eye(len(mask))
        border = jnp.outer(units[column], units[row])

        def value_and_slope(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, slope = blocks.at(s)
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

        return with_implicit_derivative(value_and_slope, root, TINY)
