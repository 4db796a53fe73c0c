"""The whole contract for a scalar function, from its derivatives and two polynomial bounds."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from tdsjax.bounds.balls import Ball
from tdsjax.bounds.sums import (
    BEYOND,
    Envelope,
    cauchy_radius,
    half_plane_step,
    line_height,
    outer_argument,
    root_count,
)
from tdsjax.bounds.tiles import SETTLED, Disc, Variation
from tdsjax.numerics.elementary import TINY
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.numerics.polynomials import (
    Polynomial,
    add,
    coefficient_at,
    degree_of,
    horner,
    moduli,
    scaled,
)
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.cells import Cell, CellRadius, TaylorModel, TileCount
from tdsjax.spectrum.evaluators.discs import clear_line, locate
from tdsjax.spectrum.evaluators.hints import Sightings
from tdsjax.spectrum.evaluators.interface import Evaluator, LineCount, Settled, TileEvaluator
from tdsjax.spectrum.evaluators.march import (
    MAX_STEPS,
    Argument,
    Sample,
    Segment,
    Skip,
    follow_argument,
)
from tdsjax.spectrum.evaluators.newton import Iterate, iterate, parabola_step

UP = Pair(0.0, 1.0)
_LARGEST_EXPONENT = 200.0  # the square of a value must not overflow either


class Local(NamedTuple):
    """A function near a point, scaled so that the moduli of its terms sum to one."""

    value: Pair
    slope: Pair
    curvature: Pair
    noise: jax.Array  # a bound on the rounding error of the value


class Dominance(NamedTuple):
    """Beyond ``radius``, f is nearer to lead s^degree (times its difference part) than to zero."""

    radius: jax.Array
    degree: jax.Array
    lead: Pair


class TileBounds(NamedTuple):
    """Bounds in some part of the plane."""

    own: Envelope
    variation: Variation


class _Best(NamedTuple):
    s: Pair
    residual: jax.Array  # as a multiple of the rounding error
    hits: jax.Array


class ScalarEvaluator(Evaluator, TileEvaluator):
    """f = p + the rest, where the polynomial p has the highest power of s.

    A subclass gives ``of``, ``value``, ``longest_delay`` and the four members below. Values and
    bounds are times exp(-shift), which keeps them from overflowing far left.
    """

    has_safe_steps = has_tiles = True

    @property
    @abstractmethod
    def plain(self) -> Polynomial:
        """The coefficients of p."""

    @abstractmethod
    def derivatives(self, s: Pair, order: int, shift: Any = None) -> tuple[list[Pair], list[Pair]]:
        """f and its derivatives up to ``order``, which is at most 2; then those of p."""

    @abstractmethod
    def envelope(self, sigma: jax.Array, shift: Any = 0.0) -> Envelope:
        """Bounds for Re s >= sigma (Lemma 1.2)."""

    @abstractmethod
    def variation(self, spread: Self, sigma: jax.Array) -> Variation:
        """Bounds for Re s >= sigma over a tile (Lemma 2.1); see `Evaluator.for_tiles`."""

    @classmethod
    def for_tiles(cls, form: Any) -> Self:
        return cls.of(form)

    def shift(self, sigma: jax.Array) -> jax.Array:
        return jnp.maximum(-sigma * self.longest_delay() - _LARGEST_EXPONENT, 0.0)

    def envelope_along(self, s: Pair, direction: Pair, reach: Any, shift: Any) -> Envelope:
        """Bounds on the segment from s to s + reach * direction."""
        return self.envelope(s.re + reach * jnp.minimum(direction.re, 0.0), shift)

    def envelope_up(self, sigma: jax.Array, shift: Any) -> Callable[[Pair, Any], Envelope]:
        """The same for steps up Re s = sigma, as a function of s and the reach."""
        bounds = self.envelope(sigma, shift)
        return lambda s, reach: bounds

    def bounds_around(self, spread: Self, s: Pair, radius: Any) -> TileBounds:
        """Bounds over a tile, within ``radius`` of s. They must be convex in the radius."""
        return TileBounds(self.envelope(s.re - radius), self.variation(spread, s.re - radius))

    def bounds_up(self, spread: Self, sigma: jax.Array) -> Callable[[Pair, Any], TileBounds]:
        """The same for steps up Re s = sigma, as a function of s and the reach."""
        bounds = TileBounds(self.envelope(sigma), self.variation(spread, sigma))
        return lambda s, reach: bounds

    def rate_at(self, s: Pair) -> jax.Array:
        """The bounds round s grow by about this share for each unit of radius."""
        return self.longest_delay()

    def leaps(self, sigma: jax.Array) -> Callable[[jax.Array, jax.Array], Any] | None:
        """Further safe steps up that line, as a function of the frequency and the reach."""
        return None

    def skips(self, sigma: jax.Array, shift: Any) -> Callable[[Any, Any], Skip] | None:
        """Steps up that line over whole turns, as a function of the frequency and the most."""
        return None

    def dominance(self, sigma: jax.Array) -> Dominance:
        sizes = self.envelope(sigma).size
        return self.dominance_over(sizes, degree_of(sizes))

    def dominance_over(self, sizes: Polynomial, degree: jax.Array, margin: Any = None) -> Dominance:
        """Lemma 1.3. Unless given, the margin is the lead less the other terms of its power."""
        lead = Pair.of(coefficient_at(self.plain, degree))
        left = 2 * moduli([lead])[0] - coefficient_at(sizes, degree)
        if margin is not None:
            left = jnp.where(degree == len(sizes) - 1, margin, left)
        return Dominance(cauchy_radius(sizes, degree, left), degree, lead)

    def outer_estimate(self, s: Pair, degree: jax.Array) -> jax.Array:
        """Within pi of the continued argument of f / lead, beyond the radius."""
        return degree * jnp.arctan2(s.im, s.re)

    def closed(self, line: Argument, top: Pair, outer: Dominance, is_real: bool) -> jax.Array:
        """Lemma 1.5: the count, from the march up a line and the known argument round the rest."""

        def argument(value: Pair, s: Pair) -> jax.Array:
            return outer_argument(value, outer.lead, self.outer_estimate(s, outer.degree))

        bottom = None if is_real else argument(line.first, top.conj())
        count = root_count(line.turn, argument(line.last, top), bottom)
        return jnp.where(line.status == Status.DONE, count, UNDECIDED)

    def first_reach(self, length: jax.Array) -> jax.Array:
        return jnp.minimum(0.5 * length, 1 / self.longest_delay()) + TINY

    def local(self, s: Pair) -> Local:
        shift = self.shift(s.re)
        bounds, near = self.envelope_along(s, UP, 0.0, shift), abs(s)
        scale = 1 / (horner(bounds.size, near) + TINY)
        value, slope, curvature = (v * scale for v in self.derivatives(s, 2, shift)[0])
        return Local(value, slope, curvature, horner(bounds.slack, near) * scale + TINY)

    def root_radius(self, sigma: jax.Array) -> jax.Array:
        return self.dominance(sigma).radius

    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        shift, delay, is_real = self.shift(sigma), self.longest_delay(), self.form.is_real
        bounds_at, leap = self.envelope_up(sigma, shift), self.leaps(sigma)

        def sample(omega: jax.Array, reach: jax.Array, seen: Sightings) -> tuple[Sample, Sightings]:
            s = Pair(sigma, omega)
            values, plain = self.derivatives(s, 2, shift)
            value, step, is_lost = half_plane_step(values, plain, bounds_at(s, reach), s, UP, reach)
            step = step if leap is None else jnp.maximum(step, leap(omega, reach))
            return Sample(value, step, is_lost), seen.updated(s, values, plain[0], is_lost, delay)

        height = line_height(self.line_radius(sigma) if radius is None else radius, sigma)
        bottom = jnp.zeros(()) if is_real else -height
        first, reach = self.local(Pair(sigma, bottom)).value, self.first_reach(height)
        seen = Sightings.none(bottom)
        skip = self.skips(sigma, shift)
        line = follow_argument(sample, bottom, height, first, reach, seen, MAX_STEPS, skip)
        hints = [line.notes.rightmost.joined(), self._towards_chain(Pair(sigma, line.notes.peak))]
        count = self.closed(line, Pair(sigma, height), self.dominance(sigma), is_real)
        return LineCount(count, line.status, jnp.stack(hints))

    def safe_sample(self, s: Pair, direction: Pair, reach: jax.Array) -> Sample:
        shift = self.shift(s.re)
        values, plain = self.derivatives(s, 2, shift)
        bounds = self.envelope_along(s, direction, reach, shift)
        _, step, is_lost = half_plane_step(values, plain, bounds, s, direction, reach)
        # Bounds that hold far to the left would make the value underflow, so it has its own scale.
        size = jnp.abs(values[0].re) + jnp.abs(values[0].im) + TINY
        return Sample(values[0] / size, step, is_lost)

    def turn(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        path, delay = Segment.between(start, stop), self.longest_delay()

        def sample(position: jax.Array, reach: jax.Array, notes: None) -> tuple[Sample, None]:
            value, step, is_lost = self.safe_sample(path.at(position), path.direction, reach)
            # Such bounds also overstate the rounding error here: shorten the reach first.
            is_local = reach * -path.direction.re * delay <= 1
            step = jnp.where(is_lost | ~is_local & ~jnp.isfinite(step), 0.0, step)
            return Sample(value, step, is_lost & is_local), notes

        first, length = self.local(Pair.of(start)).value, path.end - path.begin
        budget = jnp.minimum(4096 + 16 * length * delay, MAX_STEPS)
        reach = self.first_reach(2 * length)
        line = follow_argument(sample, path.begin, path.end, first, reach, None, budget)
        return jnp.where(line.status == Status.DONE, line.turn, jnp.nan)

    def newton_correction(self, s: jax.Array) -> jax.Array:
        value, slope = (x.joined() for x in self.derivatives(Pair.of(s), 1, self.shift(s.real))[0])
        return jnp.where(value == 0, 0.0, value / slope)

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Until the residual is within rounding twice running."""

        def step(s: Pair, best: _Best, _: jax.Array) -> Iterate:
            near = self.local(s)
            residual = abs(near.value) / near.noise
            hits = jnp.where(residual <= 1, best.hits + 1, 2 * best.hits)
            best = choose(
                residual < best.residual, _Best(s, residual, hits), best._replace(hits=hits)
            )
            return Iterate(s + parabola_step(*near[:3]), (hits >= 2) | jnp.isnan(residual), best)

        start = Pair.of(guess)
        best = iterate(step, start, _Best(start, jnp.full((), jnp.inf), jnp.zeros(()))).notes
        # Where every term has a factor s, the relative residual never falls on the way to zero.
        is_origin = ~(best.residual <= 1) & (self.envelope(jnp.zeros(())).size[0] == 0)
        return jnp.where(is_origin, 0.0, best.s.joined()), (best.residual <= 1) | is_origin

    def _towards_chain(self, s: Pair) -> jax.Array:
        """Newton's step on log(-delayed / plain), which reaches a chain of roots from far away."""
        values, plain = self.derivatives(s, 1, self.shift(s.re))
        f, df, p, dp = (pair.joined() for pair in (*values, *plain))
        step = -jnp.log(1 - f / p) / ((df - dp) / (f - p) - dp / p)
        return s.joined() + jnp.where(jnp.isfinite(step), step, 0.0)

    def disc(self, spread: Self, guess: Pair) -> Disc:
        return locate(self, spread, guess)

    def count_tile(
        self, spread: Self, sigma: jax.Array, chords: tuple[jax.Array, jax.Array], is_real: bool
    ) -> TileCount:
        return clear_line(self, spread, sigma, chords, is_real)

    def settle(self, guesses: jax.Array, discs: Disc, predicts: jax.Array) -> Settled:
        start, outer = Pair.of(guesses.ravel()), jnp.repeat(discs.outer, guesses.shape[1])
        halley_step = jax.vmap(type(self).halley_step, -1)

        def single(x: jax.Array) -> jax.Array:
            return x.astype("complex64" if jnp.iscomplexobj(x) else "float32")

        # A step that only predicts can be in float32, in which most GPUs are far faster.
        first = halley_step(*jax.tree.map(single, (self, start)))
        start = choose(predicts & (first.norm2() < outer**2), start + first, start)
        step = halley_step(self, start)
        found = (start + step).joined(), step.norm2() <= (SETTLED * outer) ** 2
        return Settled(*(x.reshape(guesses.shape) for x in found))

    def halley_step(self, s: Pair) -> Pair:
        value, slope, curvature = self.derivatives(s, 2)[0]
        inverse = slope.conj() / slope.norm2()
        newton = value * inverse
        return -newton / (1.0 - newton * curvature * inverse * 0.5)

    def tile_dominance(self, spread: Self, sigma: jax.Array) -> Dominance:
        """That of every member of a tile, with the centre's lead."""
        return self.dominance_within(
            TileBounds(self.envelope(sigma), self.variation(spread, sigma))
        )

    def dominance_within(self, bounds: TileBounds) -> Dominance:
        rest = add(bounds.variation.beyond_plain, bounds.own.inherited)
        sizes = add(moduli(self.plain), scaled(rest, BEYOND))
        return self.dominance_over(sizes, degree_of(sizes))

    @classmethod
    def cell_radius(cls, cell: Cell) -> CellRadius:
        outer = cls.for_tiles(cell.middle).tile_dominance(cls.for_tiles(cell.radii), jnp.zeros(()))
        return CellRadius(outer.radius + TINY, jnp.array(True))

    @classmethod
    def taylor_model(cls, cell: Cell, s: jax.Array, half: jax.Array) -> TaylorModel:
        """Linear in the frequency only, so that a walk closes in on a crossing by halves."""
        centre, far = cls.for_tiles(cell.middle), jnp.abs(s) + half
        value, slope = (x.joined() for x in centre.derivatives(Pair.of(s), 1)[0])
        own, change = centre.envelope(s.real), centre.variation(cls.for_tiles(cell.radii), s.real)
        radii = jnp.array([half**2 * horner(own.second, far), horner(change.change, far)])
        slopes = Ball(jnp.array([1j * half * slope, 0]), radii)
        anywhere = Ball(value[None], jnp.full(1, jnp.inf))
        size, rounding = horner(own.size, far), horner(own.slack, far)
        return TaylorModel(value, slopes, anywhere, anywhere, size, rounding)
