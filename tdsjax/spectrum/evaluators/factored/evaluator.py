"""The evaluator of a `Factored` form: one march follows the argument of each factor."""

from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Factored, QuasiPolynomial
from tdsjax.numerics.elementary import modulus
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.distributed.factors import are_valid, rightmost_singularity
from tdsjax.spectrum.evaluators.factored.gates import factors_from
from tdsjax.spectrum.evaluators.factored.jets import factor_jets, factor_points
from tdsjax.spectrum.evaluators.factored.rows import (
    by_row,
    has_kernels,
    kernel_factors,
    row_jets,
    row_points,
)
from tdsjax.spectrum.evaluators.factored.tail import Leading, Rows, dominance
from tdsjax.spectrum.evaluators.interface import MAX_STEPS, Sweep, Turn
from tdsjax.spectrum.evaluators.march import Marched, Sample, march
from tdsjax.spectrum.evaluators.newton import with_implicit_derivative
from tdsjax.spectrum.evaluators.sampled.newton import Hints, polish
from tdsjax.spectrum.evaluators.tail import closed_count, line_height
from tdsjax.spectrum.neutral.strong import leading_angle, leading_margin, strong_floor


@dataclass(frozen=True)
class FactoredEvaluator:
    """Implements ``Evaluator``, right of the poles of lags."""

    form: Factored  # as given, for derivatives
    rows: QuasiPolynomial  # without derivatives, and without the delays of rows that vanish

    @property
    def is_real(self) -> bool:
        return self.form.is_real

    @property
    def certifies(self) -> bool:
        return True

    @property
    def powers(self) -> np.ndarray:
        return np.array(self.form.wiring.powers)

    @property
    def max_samples(self) -> int:
        """About the same work for every size."""
        gates = sum(map(len, self.form.wiring.stages))
        return max(MAX_STEPS * 4 // (len(self.rows.delays) + gates), 50_000)

    def branch(self) -> jax.Array:
        return rightmost_singularity(list(kernel_factors(self.rows).values()))

    def floor(self) -> jax.Array:
        # Where a leading coefficient vanishes, the factor has another degree and no known chain.
        chains = (jnp.fmax(strong_floor(x), -jnp.inf) for x in self.form.differences)
        floor = reduce(jnp.maximum, chains, self.branch())
        return jnp.where(are_valid(self.rows), floor, jnp.nan)

    def longest_delay(self) -> jax.Array:
        spans = by_row(self.rows, self.rows.delays, lambda factor: factor.span)
        return factors_from(self.form.wiring, spans, lambda a, b, c: jnp.maximum(a + b, c)).max()

    def radius(self, sigma: jax.Array) -> jax.Array:
        return self._tail(sigma)[0]

    def chain_turns(self) -> float:
        """The radius * delay of an affordable sweep beside a chain."""
        return self.max_samples / 100

    def leftmost(self) -> jax.Array:
        """No root lies left of this. A delay brings roots arbitrarily far left."""
        return jnp.where(self.longest_delay() > 0, -jnp.inf, -self.radius(jnp.zeros(())))

    def sweep(self, sigma: jax.Array) -> Sweep:
        radius, factors = self._tail(sigma)
        top = lax.complex(sigma, line_height(radius, sigma))
        line = self._march(lax.complex(sigma, 0.0) if self.is_real else top.conj(), top)

        def estimate(s: jax.Array) -> jax.Array:
            angles = factors.degree * jnp.angle(s)
            for place, part in zip(self.form.wiring.neutral, self.form.differences, strict=True):
                angles = angles.at[place].add(jnp.nan_to_num(leading_angle(part, s)))
            return angles

        bottom = None if self.is_real else estimate(top.conj())
        counts = closed_count(line, Pair.of(factors.lead), estimate(top), bottom)
        count = (counts @ self.powers).astype(jnp.int32)
        ok = (counts >= 0).all() & (count >= 0) & (sigma > self.branch())
        hints, distances = (
            line.notes.guesses,
            jnp.where(self.powers > 0, line.notes.distance, jnp.inf),
        )
        rightmost = jnp.argmax(jnp.where(self.powers > 0, hints[:, 0].real, -jnp.inf))
        hints = jnp.stack([hints[rightmost, 0], hints[jnp.argmin(distances), 1]])
        return Sweep(jnp.where(ok, count, UNDECIDED), line.blocked, hints)

    def turn(self, start: jax.Array, stop: jax.Array) -> Turn:
        line = self._march(start, stop)
        return Turn(line.angle @ self.powers, line.ok)

    def correction(self, s: jax.Array) -> jax.Array:
        near = factor_points(self.form.wiring, row_points(self.rows, s, length := _short(s)))
        is_root = ((near.value == 0) & (self.powers > 0)).any()
        return jnp.where(is_root, 0.0, length / (near.slope / near.value @ self.powers))

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Newton's method on the factor whose root is nearest, so that the others do not pull."""

        def probe(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            near = factor_jets(self.form.wiring, row_jets(self.rows, s, 1.0, length := _short(s)))
            slope = near.slopes[:, 0]
            own, rates = self._nearest(near.value, slope), slope / near.value / length
            noise = jnp.where(near.value == 0, jnp.inf, near.noise / modulus(near.value))[own]
            if (self.powers > 0).all():
                return rates[own], noise
            # Within the blur of a cancelled zero the numerator vanishes, and the function does not.
            blur = length * near.noise[own] / modulus(slope[own])
            is_cancelled = ~(blur * jnp.abs(rates[self.powers < 0]).max() < 0.01)
            return rates @ self.powers, jnp.where(is_cancelled, 0.0, noise)

        root, ok = polish(probe, guess)
        return root, ok & (root.real > (1 - 1e-3) * self.branch())

    def follow(self, root: jax.Array) -> jax.Array:
        """A repeated factor moves its root as it would alone."""
        return with_implicit_derivative(self.value_and_slope, root, jnp.asarray(1e-100))

    def value_and_slope(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Of the factor that is nearest to a root, times a positive number that is held fixed."""
        near = factor_points(self.form.wiring, row_points(self.form.rows, s, length := _short(s)))
        own = self._nearest(near.value, near.slope)
        return near.value[own], near.slope[own] / length

    def is_cancelled(self, s: jax.Array) -> jax.Array:
        """Whether a factor that divides the others has a root at s, to half the digits."""
        near = factor_points(self.form.wiring, row_points(self.rows, s, length := _short(s)))
        distances = length * modulus(near.value) / modulus(near.slope)
        return jnp.any((self.powers < 0) & (distances <= 1e-8 * jnp.abs(s)))

    def _nearest(self, values: jax.Array, slopes: jax.Array) -> jax.Array:
        values, slopes = lax.stop_gradient((values, slopes))
        distances = jnp.where(values == 0, 0.0, jnp.abs(values) / jnp.abs(slopes))
        return jnp.argmin(jnp.where(self.powers > 0, distances, jnp.inf))

    def _tail(self, sigma: jax.Array) -> tuple[jax.Array, Leading]:
        rows = self.rows

        def log_weights(radius: jax.Array) -> jax.Array:
            return by_row(rows, -sigma * rows.delays, lambda x: x.size_beyond(sigma, radius).log)

        coefs = jnp.asarray(rows.coefs)
        sizes = Rows(coefs, jnp.zeros(coefs.shape), rows.delays > 0, has_kernels(rows), log_weights)
        parts = lax.stop_gradient(self.form.differences)
        rooms = [leading_margin(x, sigma) / jnp.abs(x.coefs[0, -1]) for x in parts]
        return dominance(self.form.wiring, sizes, rooms)

    def _march(self, start: jax.Array, stop: jax.Array) -> Marched:
        length = jnp.abs(stop - start)
        direction = jnp.where(length > 0, (stop - start) / length, 1.0)
        offset = (start * direction.conj()).real
        foot, delay = start - direction * offset, self.longest_delay()

        def sample(position: jax.Array, reach: jax.Array, hints: Hints) -> tuple[Sample, Hints]:
            s = jnp.where(position >= offset + length, stop, foot + direction * position)
            jets = factor_jets(self.form.wiring, row_jets(self.rows, s, direction, reach))
            size, slope = modulus(jets.value), jets.slopes[:, 0]
            # f(s + x reach) is within x play + noise of value + x slope, for x up to 1.
            inwards = jets.play[:, 0] - (slope * jets.value.conj()).real / size
            shares = jnp.where(inwards <= 0, 1.0, 0.99 * (size - jets.noise) / inwards)
            shares = jnp.where(size > jets.change, 1.0, jnp.fmax(shares, 0.0))
            is_lost = size <= 1.02 * jets.noise
            step = jnp.where((size > jets.noise).all(), reach * jnp.min(shares), 0.0)
            rates = slope / (jets.value * direction * reach)
            if (self.powers < 0).any():
                rates = jnp.broadcast_to(rates @ self.powers, rates.shape)
            hints = jax.vmap(Hints.noting, (0, None, 0, 0))(hints, s, rates, is_lost)
            return Sample(Pair.of(jets.value), step, is_lost.any()), hints

        first = Pair.of(factor_points(self.form.wiring, row_points(self.rows, start, 0.0)).value)
        reach = jnp.minimum(length / len(self.rows.delays), 1 / delay) + 1e-290
        hints = jax.vmap(Hints.none)(jnp.full(len(self.powers), start))
        return march(sample, offset, offset + length, first, reach, hints, self.max_samples)


def _short(s: jax.Array) -> jax.Array:
    """A length over which a slope is too small to set the scale."""
    return 2.0**-60 * (jnp.abs(lax.stop_gradient(s)) + 1e-40)


def factored_evaluator(form: Factored) -> FactoredEvaluator:
    """The evaluator of a product of factors."""
    rows = lax.stop_gradient(form.rows)
    delays = jnp.where((jnp.asarray(rows.coefs) != 0).any(axis=1), rows.delays, 0.0)
    return FactoredEvaluator(form, QuasiPolynomial(rows.coefs, delays, rows.kernels))
