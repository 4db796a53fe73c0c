"""The evaluator of a `Factored` form: one march follows the argument of each factor."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.balls import Ball
from tdsjax.bounds.cells import Dual
from tdsjax.bounds.products import Jet, Leading, jet_step
from tdsjax.bounds.sums import NOISE_FLOOR, line_height, outer_argument, root_count
from tdsjax.model.forms import Factored, QuasiPolynomial
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.elementary import TINY, modulus
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.cells import Cell, CellRadius, TaylorModel, Verdict, verdict_of
from tdsjax.spectrum.evaluators.factored.dominance import HighRows, dominance
from tdsjax.spectrum.evaluators.factored.gates import factors_from
from tdsjax.spectrum.evaluators.factored.jets import factor_jets, factor_points
from tdsjax.spectrum.evaluators.factored.rows import by_row, kernel_weights, row_jets, row_points
from tdsjax.spectrum.evaluators.hints import Hints
from tdsjax.spectrum.evaluators.interface import LineCount
from tdsjax.spectrum.evaluators.march import (
    MAX_STEPS,
    Argument,
    Sample,
    Segment,
    follow_argument,
)
from tdsjax.spectrum.evaluators.newton import polish, with_implicit_derivative
from tdsjax.spectrum.evaluators.radii import kernel_logs, room_of
from tdsjax.spectrum.evaluators.row_cells import row_models
from tdsjax.spectrum.evaluators.rows import RowEvaluator
from tdsjax.spectrum.evaluators.weights import has_kernels, rightmost_singularity
from tdsjax.spectrum.neutral.strong import leading_angle, leading_margin, strong_floor

_ROWS_OF_A_SUM = 4


@dataclass(frozen=True)
class FactoredEvaluator(RowEvaluator):
    """Counts stay right of the poles of lags."""

    form: Factored  # as given, for derivatives
    rows: QuasiPolynomial  # without derivatives, and without the delays of rows that vanish

    @classmethod
    def of(cls, form: Factored) -> Self:
        rows = lax.stop_gradient(form.rows)
        delays = jnp.where((jnp.asarray(rows.coefs) != 0).any(axis=1), rows.delays, 0.0)
        return cls(form, replace(rows, delays=delays))

    @property
    def powers(self) -> np.ndarray:
        return np.array(self.form.wiring.powers)

    @property
    def max_samples(self) -> int:
        """About the same work for every size."""
        gates = sum(map(len, self.form.wiring.stages))
        return max(MAX_STEPS * 4 // (len(self.rows.delays) + gates), 50_000)

    def singularity(self) -> jax.Array:
        return rightmost_singularity(list(kernel_weights(self.rows).values()))

    def floor(self) -> jax.Array:
        # Where a leading coefficient vanishes, the factor has another degree and no known chain.
        chains = (jnp.fmax(strong_floor(x), -jnp.inf) for x in self.form.differences)
        return reduce(jnp.maximum, chains, self.singularity())

    def longest_delay(self) -> jax.Array:
        spans = by_row(self.rows, self.rows.delays, lambda weight: weight.span)
        return factors_from(self.form.wiring, spans, lambda a, b, c: jnp.maximum(a + b, c)).max()

    def root_radius(self, sigma: jax.Array) -> jax.Array:
        return self._dominance(sigma)[0]

    def chain_turns(self) -> float:
        return self.max_samples / 100

    def leftmost(self) -> jax.Array:
        has_more = (self.longest_delay() > 0) | (self.singularity() > -jnp.inf)
        return jnp.where(has_more, -jnp.inf, -self.root_radius(jnp.zeros(())))

    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        radius, factors = self._dominance(sigma)
        top = lax.complex(sigma, line_height(radius, sigma))
        line = self._march(lax.complex(sigma, 0.0) if self.form.is_real else top.conj(), top)

        def argument(value: Pair, s: jax.Array) -> jax.Array:
            angles = factors.degree * jnp.angle(s)
            for place, part in zip(self.form.wiring.neutral, self.form.differences, strict=True):
                angles = angles.at[place].add(jnp.nan_to_num(leading_angle(part, s)))
            return outer_argument(value, Pair.of(factors.lead), angles)

        bottom = None if self.form.is_real else argument(line.first, top.conj())
        counts = root_count(line.turn, argument(line.last, top), bottom)
        count = (counts @ self.powers).astype(jnp.int32)
        ok = (line.status == Status.DONE) & (counts >= 0).all() & (count >= 0)
        guesses, is_above = line.notes.guesses, self.powers > 0
        rightmost = jnp.argmax(jnp.where(is_above, guesses[:, 0].real, -jnp.inf))
        nearest = jnp.argmin(jnp.where(is_above, line.notes.distance, jnp.inf))
        hints = jnp.stack([guesses[rightmost, 0], guesses[nearest, 1]])
        count = jnp.where(ok & (sigma > self.singularity()), count, UNDECIDED)
        return LineCount(count, line.status, hints)

    def turn(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        line = self._march(start, stop)
        return jnp.where(line.status == Status.DONE, line.turn @ self.powers, jnp.nan)

    def newton_correction(self, s: jax.Array) -> jax.Array:
        near = factor_points(self.form.wiring, row_points(self.rows, s, length := _short(s)))
        is_root = ((near.value == 0) & (self.powers > 0)).any()
        return jnp.where(is_root, 0.0, length / (near.slope / near.value @ self.powers))

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Newton's method on the factor whose root is nearest, so that the others do not pull."""

        def probe(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            near = factor_jets(self.form.wiring, row_jets(self.rows, s, 1.0, length := _short(s)))
            slope = near.slopes[:, 0]
            own, rates = _nearest(self.powers, near.value, slope), slope / near.value / length
            noise = jnp.where(near.value == 0, jnp.inf, near.noise / modulus(near.value))[own]
            if (self.powers > 0).all():
                return rates[own], noise
            # Within the blur of a cancelled zero the numerator vanishes, and the function does not.
            blur = length * near.noise[own] / modulus(slope[own])
            is_cancelled = ~(blur * jnp.abs(rates[self.powers < 0]).max() < 0.01)
            return rates @ self.powers, jnp.where(is_cancelled, 0.0, noise)

        root, ok = polish(probe, guess)
        return root, ok & (root.real > (1 - 1e-3) * self.singularity())

    def differentiable_root(self, root: jax.Array) -> jax.Array:
        """A repeated factor moves its root as it would alone."""
        return with_implicit_derivative(partial(_nearest_factor, self.form), root)

    @classmethod
    def value(cls, form: Factored, s: jax.Array) -> jax.Array:
        return _nearest_factor(form, s)[0]

    @classmethod
    def is_cancelled(cls, form: Factored, s: jax.Array) -> jax.Array:
        """Whether a factor that divides the others has a root at s, to half the digits."""
        if not (divides := np.array(form.wiring.powers) < 0).any():
            return jnp.array(False)
        near = factor_points(form.wiring, row_points(form.rows, s, length := _short(s)))
        distances = length * modulus(near.value) / modulus(near.slope)
        return jnp.any(divides & (distances <= 1e-8 * jnp.abs(s)))

    @classmethod
    def repeats(cls, form: Factored, s: jax.Array) -> jax.Array:
        near = factor_points(form.wiring, row_points(form.rows, s, _short(s)))
        powers = np.array(form.wiring.powers)
        return jnp.asarray(powers)[_nearest(powers, near.value, near.slope)]

    @classmethod
    def leading_coefficient(cls, form: Factored) -> jax.Array:
        return jnp.ones(())

    @classmethod
    def lane_cost(cls, form: Factored) -> int:
        return -(-len(form.rows.delays) // _ROWS_OF_A_SUM)

    @classmethod
    def left_limit(cls, form: Factored, delay: float, height: float) -> float:
        return -np.inf if delay or form.rows.kernels else float(_leftmost(form))

    @classmethod
    def cell_radius(cls, cell: Cell) -> CellRadius:
        rows, rooms = cell.spread.rows, list(map(room_of, cell.spread.differences))
        is_delayed = rows.delays.largest() > 0
        sizes = HighRows(
            rows.coefs.centre,
            rows.coefs.radius,
            is_delayed,
            has_kernels(rows),
            partial(kernel_logs, rows),
        )
        height, _ = dominance(cell.form.wiring, sizes, [room.assumed for room in rooms])
        return CellRadius(height, jnp.array([True, *(room.is_complete for room in rooms)]).all())

    @classmethod
    def taylor_model(cls, cell: Cell, s: jax.Array, half: jax.Array) -> TaylorModel:
        """One for each factor, along a new first axis, in its own units."""
        each = row_models(cell.mapped(lambda x: x.rows), s, half)
        change = modulus(each.rows.centre - each.value) + each.rows.radius
        rows = Jet(each.value, each.rounding, *each.slopes, change, jnp.zeros(len(change)))
        is_above = np.array(cell.form.wiring.powers) > 0
        jets = jax.tree.map(lambda x: x[is_above], factor_jets(cell.form.wiring, rows))
        whole, slopes = (
            Ball(jets.value[:, None], jets.change[:, None]),
            Ball(jets.slopes, jets.play),
        )
        return TaylorModel(jets.value, slopes, whole, whole, modulus(jets.value), jets.noise)

    @classmethod
    def examine(cls, cell: Cell, s: jax.Array, half: jax.Array, dual: Dual = None) -> Verdict:
        """Of the factors that may vanish, the one that changes most speaks for all."""
        each = jax.vmap(partial(verdict_of, dual=dual))(cls.taylor_model(cell, s, half))
        shares = each.model.changes.sum(axis=1) / modulus(each.model.value)
        worst = jnp.argmax(jnp.where(each.is_clear, -1.0, jnp.nan_to_num(shares, nan=jnp.inf)))
        verdict = jax.tree.map(lambda x: x[worst], each)
        return verdict._replace(is_crowded=verdict.is_crowded | ((~each.is_clear).sum() > 1))

    def _dominance(self, sigma: jax.Array) -> tuple[jax.Array, Leading]:
        rows = self.rows

        def log_weights(radius: jax.Array) -> jax.Array:
            return by_row(rows, -sigma * rows.delays, lambda x: x.size_beyond(sigma, radius).log)

        coefs = jnp.asarray(rows.coefs)
        sizes = HighRows(
            coefs, jnp.zeros(coefs.shape), rows.delays > 0, has_kernels(rows), log_weights
        )
        parts = lax.stop_gradient(self.form.differences)
        rooms = [leading_margin(x, sigma) / jnp.abs(x.coefs[0, -1]) for x in parts]
        return dominance(self.form.wiring, sizes, rooms)

    def _march(self, start: jax.Array, stop: jax.Array) -> Argument:
        path, wiring = Segment.between(start, stop), self.form.wiring
        direction = path.direction.joined()

        def sample(position: jax.Array, reach: jax.Array, hints: Hints) -> tuple[Sample, Hints]:
            s = path.at(position).joined()
            jets = factor_jets(wiring, row_jets(self.rows, s, direction, reach))
            is_lost = modulus(jets.value) <= NOISE_FLOOR * jets.noise
            rates = jets.slopes[:, 0] / (jets.value * direction * reach)
            if (self.powers < 0).any():
                rates = jnp.broadcast_to(rates @ self.powers, rates.shape)
            hints = jax.vmap(Hints.noting, (0, None, 0, 0))(hints, s, rates, is_lost)
            return Sample(Pair.of(jets.value), reach * jet_step(jets).min(), is_lost.any()), hints

        first = Pair.of(factor_points(wiring, row_points(self.rows, start, 0.0)).value)
        reach = jnp.minimum(
            (path.end - path.begin) / len(self.rows.delays), 1 / self.longest_delay()
        )
        hints = jax.vmap(Hints.none)(jnp.full(len(self.powers), start))
        return follow_argument(
            sample, path.begin, path.end, first, reach + TINY, hints, self.max_samples
        )


def _short(s: jax.Array) -> jax.Array:
    """A length over which a slope is too small to set the scale."""
    return 2.0**-60 * (jnp.abs(lax.stop_gradient(s)) + 1e-40)


def _nearest(powers: np.ndarray, values: jax.Array, slopes: jax.Array) -> jax.Array:
    values, slopes = lax.stop_gradient((values, slopes))
    distances = jnp.where(values == 0, 0.0, jnp.abs(values) / jnp.abs(slopes))
    return jnp.argmin(jnp.where(powers > 0, distances, jnp.inf))


def _nearest_factor(form: Factored, s: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The value and slope of the factor that is nearest to a root, in units that are held fixed."""
    near = factor_points(form.wiring, row_points(form.rows, s, length := _short(s)))
    own = _nearest(np.array(form.wiring.powers), near.value, near.slope)
    return near.value[own], near.slope[own] / length


@quick_jit
def _leftmost(form: Factored) -> jax.Array:
    return FactoredEvaluator.of(form).leftmost()
