"""The evaluator of a matrix quasi-polynomial with kernels, whose determinant is never expanded.

With E(z) = D(s)^-1 (D(z) - D(s)) of Frobenius norm below 0.7, the argument of det D(z) is within
0.51 of that at s plus the imaginary part of the trace of E(z).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.sums import cauchy_radius, root_count, safe_step
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.hints import Hints
from tdsjax.spectrum.evaluators.interface import LineCount
from tdsjax.spectrum.evaluators.march import Argument, Sample, follow_argument
from tdsjax.spectrum.evaluators.matrix.balance import balanced
from tdsjax.spectrum.evaluators.matrix.tail import Tail, tail_of
from tdsjax.spectrum.evaluators.newton import invert, polish
from tdsjax.spectrum.evaluators.radii import least_radius
from tdsjax.spectrum.evaluators.rows import RowEvaluator
from tdsjax.spectrum.evaluators.weights import (
    Weight,
    bound_of,
    has_valid_kernels,
    longest_span,
    rightmost_singularity,
    scaling_at,
    weights_of,
)
from tdsjax.spectrum.neutral.strong import leading_margin

_MAX_SAMPLES = 100_000
_UP = Pair(0.0, 1.0)


class _Local(NamedTuple):
    angle: jax.Array  # of the determinant
    inverse: jax.Array
    ratio: jax.Array  # D^-1 D'
    noise: jax.Array  # the relative rounding error of the determinant


@dataclass(frozen=True)
class MatrixKernelEvaluator(RowEvaluator):
    """The determinant, right of the poles of lags."""

    form: QuasiPolynomial  # as given, for derivatives
    tail: Tail  # of the balanced form
    is_usable: jax.Array
    factors: tuple[Weight, ...]  # for every row

    def singularity(self) -> jax.Array:
        return rightmost_singularity(self.factors)

    @classmethod
    def of(cls, form: QuasiPolynomial) -> Self:
        monic, is_monic = balanced(lax.stop_gradient(form))
        factors = (Weight(jnp.zeros(()), ()), *weights_of(form))
        return cls(form, tail_of(monic), is_monic & has_valid_kernels(form), factors)

    def longest_delay(self) -> jax.Array:
        return longest_span(self.factors)

    def root_radius(self, sigma: jax.Array) -> jax.Array:
        form, norms = self.tail.form, self.tail.norms
        leading = leading_margin(form, sigma) if form.neutral else 1.0
        # The tail's angle leaves out kernels of the highest power, so they must be negligible.
        fading = 4 * form.coefs.shape[-1] * np.array([bool(f.kernels) for f in self.factors])

        def radius_beyond(radius: jax.Array) -> jax.Array:
            weights = jnp.stack([bound_of(f.size_beyond(sigma, radius)) for f in self.factors])
            margin = leading - (fading * weights) @ norms[:, -1]
            return cauchy_radius(list(weights @ norms), jnp.asarray(norms.shape[1] - 1.0), margin)

        return jnp.where(
            self.is_usable, least_radius(lambda r: (radius_beyond(r) <= r, None))[0], jnp.inf
        )

    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        top = lax.complex(sigma, self.root_radius(sigma))
        line = self._march(lax.complex(sigma, 0.0) if self.form.is_real else top.conj(), top)
        bottom = None if self.form.is_real else self._tail_angle(top.conj())
        count = root_count(line.turn, self._tail_angle(top), bottom)
        ok = (line.status == Status.DONE) & (sigma > self.singularity())
        return LineCount(jnp.where(ok, count, UNDECIDED), line.status, line.notes.guesses)

    def turn(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        line = self._march(start, stop)
        return jnp.where(line.status == Status.DONE, line.turn, jnp.nan)

    def newton_correction(self, s: jax.Array) -> jax.Array:
        near = self._local(Pair.of(s))
        return jnp.where(near.noise == jnp.inf, 0.0, 1 / jnp.trace(near.ratio))

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        def probe(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            near = self._local(Pair.of(s))
            return jnp.trace(near.ratio), near.noise

        root, ok = polish(probe, guess)
        # Beside a pole the determinant can be lost in rounding without being zero.
        return root, ok & (root.real > (1 - 1e-3) * self.singularity())

    def _tail_angle(self, s: jax.Array) -> jax.Array:
        form = self.tail.form
        kernels = (Weight(jnp.zeros(()), factor.kernels) for factor in self.factors)
        values = jnp.stack([k.derivatives(Pair.of(s), 0.0)[0].joined() for k in kernels])
        frozen = replace(form, coefs=form.coefs * values[:, None, None, None])
        return self.tail._replace(form=frozen).angle(s)

    def _powers(self, x: jax.Array) -> list[Any]:
        """x^k for each power in the form, and its first two derivatives."""
        k = np.arange(self.form.coefs.shape[1])
        table = jnp.stack([x ** int(power) for power in k])
        return [table, k * table[np.maximum(k - 1, 0)], k * (k - 1) * table[np.maximum(k - 2, 0)]]

    def _sizes(self, s: Pair, direction: Pair, reach: Any) -> tuple[jax.Array, jax.Array]:
        shift = scaling_at(self.factors, s)
        sizes = [factor.size_along(s, direction, reach) for factor in self.factors]
        weights = jnp.stack([bound_of(size, shift) for size in sizes])
        return weights[:, None], jnp.stack([size.rate for size in sizes])[:, None]

    def _local(self, s: Pair) -> _Local:
        coefs, shift = self.tail.form.coefs, scaling_at(self.factors, s)
        rows = jnp.array([[x.joined() for x in f.derivatives(s, shift)[:2]] for f in self.factors])
        power, slope, _ = self._powers(s.joined())
        log, inverse = invert(jnp.tensordot(rows[:, :1] * power, coefs, 2))
        ratio = inverse @ jnp.tensordot(rows[:, 1:] * power + rows[:, :1] * slope, coefs, 2)
        weights, rates = self._sizes(s, _UP, 0.0)
        size = (weights * jnp.abs(power) * (1 + rates * abs(s)) * self.tail.norms).sum()
        noise = 4 * EPSILON * size * jnp.linalg.norm(inverse)
        return _Local(log.imag, inverse, ratio, jnp.where(log.real == -jnp.inf, jnp.inf, noise))

    def _march(self, start: jax.Array, stop: jax.Array) -> Argument:
        length = jnp.abs(stop - start)
        direction = Pair.of(jnp.where(length > 0, (stop - start) / length, 1.0))
        offset = Pair.of(start).dot(direction)
        foot = Pair.of(start) - direction * offset

        def sample(position: jax.Array, reach: jax.Array, hints: Hints) -> tuple[Sample, Hints]:
            s = foot + direction * position
            near = self._local(s)
            weights, rates = self._sizes(s, direction, reach)
            plain, first, second = self._powers(abs(s) + reach)
            bends = weights * (second + 2 * rates * first + rates**2 * plain)
            blocks = near.inverse @ self.tail.form.coefs
            norm_bend = (bends * jnp.linalg.norm(blocks, axis=(2, 3))).sum()
            trace_bend = (bends * jnp.abs(jnp.trace(blocks, axis1=2, axis2=3))).sum()
            rate = jnp.trace(near.ratio)
            step = jnp.minimum(
                safe_step(jnp.asarray(0.7), -jnp.linalg.norm(near.ratio), norm_bend),
                safe_step(jnp.asarray(2.4), -jnp.abs(rate), trace_bend),
            )
            blocked = near.noise > 0.02
            found = Sample(Pair(jnp.cos(near.angle), jnp.sin(near.angle)), step, blocked)
            return found, hints.noting(s.joined(), rate, blocked)

        angle = self._local(Pair.of(start)).angle
        first = Pair(jnp.cos(angle), jnp.sin(angle))
        reach = jnp.minimum(length, 1 / self.longest_delay())
        return follow_argument(
            sample, offset, offset + length, first, reach, Hints.none(start), _MAX_SAMPLES
        )
