"""The evaluator of any analytic function. Nothing in it is a bound, so nothing is certified."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Analytic
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.spectrum.analytic import newton
from tdsjax.spectrum.analytic.function import Sample, cut_parts, sample, wave_rate
from tdsjax.spectrum.analytic.march import Marched, march
from tdsjax.spectrum.analytic.structure import Structure, structure_of
from tdsjax.spectrum.analytic.survey import Survey, survey
from tdsjax.spectrum.evaluator import Sweep, Turn

_LADDER = 1.13e-12 * 2.0 ** np.arange(90)
_FASTEST_GROWTH = 60.0  # of log f per log s, at the radius of a function that is no power at heart


@dataclass(frozen=True)
class AnalyticEvaluator:
    """Implements ``Evaluator`` for the function with its located poles multiplied out.

    A sweep goes round a cut along the negative real axis, and so counts on the principal sheet.
    """

    form: Analytic
    structure: Structure
    arguments: tuple[jax.Array, ...]  # without derivatives
    survey: Survey
    delay: jax.Array
    settled: jax.Array  # beyond this, f is a power of s along the real axis, or about to overflow
    is_power: jax.Array

    @property
    def is_real(self) -> bool:
        return self.form.is_real

    @property
    def certifies(self) -> bool:
        return False

    def sample(self, s: jax.Array) -> Sample:
        return self.survey.points.smoothed(sample(self.structure, self.arguments, s), s)

    def longest_delay(self) -> jax.Array:
        return self.delay

    def branch(self) -> jax.Array:
        """The real part of the rightmost pole, cut or essential singularity."""
        points, barriers, ends, directions = self.survey
        poles = jnp.where(points.orders[:, 0] > 0, points.places.real - points.blurs, jnp.nan)
        cuts = ends.real + jnp.where(directions.real > 1e-15, jnp.inf, 0.0)
        return _rightmost(poles, barriers.real, cuts)

    def floor(self) -> jax.Array:
        _, barriers, ends, directions = self.survey
        is_passable = (ends.imag == 0) & (directions == -1)
        end, indent = self._keyhole()
        if len(ends):
            # Where f vanishes with a fractional power, the branch point is a root.
            s = lax.complex(end + indent, 0.0)
            is_passable &= ~(
                (sample(self.structure, self.arguments, s).rate[0] * indent).real > 0.02
            )
        floor = _rightmost(barriers.real, jnp.where(is_passable, jnp.nan, ends.real))
        return jnp.where(self.branch() > 0, jnp.nan, floor)

    def radius(self, sigma: jax.Array) -> jax.Array:
        """Twice the last frequency on a ladder at which the exponentials can cancel the rest."""
        if not self.structure.waves:
            return self.settled
        line = jax.vmap(self.sample)(sigma + self._both_ways(1j * jnp.asarray(_LADDER)))
        gains = (line.swing / jnp.abs(1 - line.waves)).reshape(-1, len(_LADDER))
        is_known = ~jnp.isnan(gains) & (line.noise < 1e-3).reshape(gains.shape)
        is_top = is_known & (jnp.where(is_known, _LADDER, 0.0).max() < 1e3 * _LADDER)
        lasting = jnp.where(is_top, gains, 0.0).max()  # as in a neutral system
        loud = jnp.where(is_known & (gains > 0.5 * (1 + lasting)), _LADDER, 0.0).max()
        radius = jnp.where(is_known.any() & (lasting < 1), 2 * loud, jnp.inf)
        return jnp.maximum(jnp.where(self.is_power, radius, 0.0), self.settled)

    line_radius = radius

    def leftmost(self) -> jax.Array:
        """No root lies left of this. A delay brings roots arbitrarily far left."""
        is_finite = self.is_power & (self.delay * self.settled < 1e-6)
        return jnp.where(is_finite, -8 * self.settled, -jnp.inf)

    def sweep(self, sigma: jax.Array, radius: jax.Array | None = None) -> Sweep:
        """Count inside a contour, and make sure that a larger one holds no more."""
        inner = 2 * (self.radius(sigma) if radius is None else radius) + jnp.abs(sigma)
        end, indent = self._keyhole()
        foot, lift = jnp.maximum(sigma, end + indent), jnp.where(sigma < end + indent, indent, 0.0)
        knee, top, outer = sigma + 1j * lift, sigma + 1j * inner, sigma + 1.5j * inner
        legs = [(knee, top), (top, inner), (top, outer), (outer, 1.5 * inner)]
        if self.structure.cuts or self.structure.essential:
            corner = jnp.maximum(sigma, end) + 1j * lift
            legs = [(foot, corner), (corner, knee), *legs]
        line = self._march(self._both_ways(jnp.array(legs, complex)))
        upper, lower = line.angles[: len(legs)], line.angles[len(legs) :]
        angles = upper if self.is_real else (upper - lower) / 2
        counts = -jnp.stack([angles[:-2].sum(axis=0), angles.sum(axis=0) - angles[-3]]) / jnp.pi
        count = jnp.round(counts[0, 0])
        # A watched part that has a zero inside may be a pole there.
        expected = jnp.zeros(counts.shape[1]).at[0].set(count)
        floor = self.floor()
        ok = line.ok & (jnp.abs(counts - expected) < 0.25).all() & (count >= 0) & (sigma >= floor)
        meets_root = (sigma == floor) & (floor == end) & ~jnp.isfinite(self.survey.barriers).any()
        count = jnp.where(ok & ~meets_root, count, UNDECIDED).astype(jnp.int32)
        return Sweep(count, line.blocked | meets_root, line.hints)

    def is_clear(self, region: jax.Array) -> jax.Array:
        """Whether no watched part makes f singular in a rectangle, whose left side is open."""

        def watched(s: jax.Array) -> Sample:
            found = self.sample(s)
            return found._replace(log=found.log[1:], rate=found.rate[1:], noise=jnp.zeros(()))

        far = 2 * self.settled + jnp.abs(jnp.where(jnp.isfinite(region), region, 0.0)).max()
        left, right, bottom, top = jnp.clip(region, -far, far)
        left += 1e-12 * (right - left)
        corners = jnp.array([left, right, right, left]) + 1j * jnp.array([bottom, bottom, top, top])
        legs = jnp.stack([corners, jnp.roll(corners, -1)], axis=1)
        line = march(watched, legs, self.delay, cut_parts(self.structure))
        return line.ok & (jnp.abs(line.angles.sum(axis=0)) < 1).all()

    def turn(self, start: jax.Array, stop: jax.Array) -> Turn:
        line = self._march(jnp.array([[start, stop]], complex))
        return Turn(line.angles[0, 0], line.ok)

    def correction(self, s: jax.Array) -> jax.Array:
        found = self.sample(s)
        return jnp.where(found.noise == jnp.inf, 0.0, 1 / found.rate[0])

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        def probe(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = self.sample(s)
            # Far out, and at a zero of a denominator, f is lost in rounding without being zero.
            is_near = jnp.abs(s) < 10 * (jnp.abs(guess) + self.settled)
            is_regular = (jnp.abs(found.rate[1:] * s) < 1e6).all()
            return found.rate[0], jnp.where(is_near & is_regular, found.noise, 0.0)

        return newton.polish(probe, guess)

    def follow(self, root: jax.Array) -> jax.Array:
        points = self.survey.points
        is_near = (jnp.abs(root - points.places) < 0.5 * points.radii) & (points.orders[:, 0] == 0)
        aside = jnp.where(is_near, points.radii, 0.0).max(initial=0.0)

        def function(s: jax.Array) -> jax.Array:
            """At a removable singularity, the mean of the values around it."""
            around = s + aside * jnp.array([1, 1j, -1, -1j] if len(is_near) else [0])
            return jax.vmap(lambda z: self.form.function(z, *self.form.arguments))(around).mean(0)

        return newton.follow(function, root)

    def _march(self, legs: jax.Array) -> Marched:
        return march(self.sample, legs, self.delay, cut_parts(self.structure))

    def _both_ways(self, upper: jax.Array) -> jax.Array:
        return upper if self.is_real else jnp.concatenate([upper, upper.conj()])

    def _keyhole(self) -> tuple[jax.Array, jax.Array]:
        """The rightmost end of a cut, and the distance at which contours pass it."""
        end = _rightmost(self.survey.ends.real, self.survey.barriers.real)
        return end, jnp.where(end > -jnp.inf, 1e-13 * jnp.abs(end) + 1e-30, 0.0)


def _rightmost(*places: jax.Array) -> jax.Array:
    return jnp.nanmax(jnp.concatenate([jnp.full(1, -jnp.inf), *places]))


def _settling(found: Sample) -> tuple[jax.Array, jax.Array]:
    """From samples on the ladder: where s f'/f stops changing, which it does past every root."""
    exponents = found.rate * _LADDER[:, None]
    is_known = jnp.isfinite(exponents + found.log).all(axis=1) & (found.noise < 1e-3)
    top = jnp.argmax(jnp.where(is_known, _LADDER, 0.0))
    differs = is_known & (jnp.abs(exponents - exponents[top]).max(axis=1) > 0.3)
    is_power = ~differs[top - 1]
    is_moderate = is_known & (jnp.abs(exponents).max(axis=1) < _FASTEST_GROWTH)
    last = jnp.where(jnp.where(is_power, differs, is_moderate), _LADDER, _LADDER[0]).max()
    return jnp.where(is_known.any(), jnp.where(is_power, 2 * last, last), jnp.inf), is_power


def analytic_evaluator(form: Analytic) -> AnalyticEvaluator:
    """The evaluator of a function that is not a quasi-polynomial."""
    structure = structure_of(form)
    arguments = lax.stop_gradient(tuple(map(jnp.asarray, form.arguments)))
    found = survey(structure, arguments)
    ladder = jnp.asarray(_LADDER, complex)
    samples = jax.vmap(partial(sample, structure, arguments))(ladder)
    settling = _settling(jax.vmap(found.points.smoothed)(samples, ladder))
    delay = jnp.where((samples.swing > 0).any(), wave_rate(structure, arguments), 0.0)
    return AnalyticEvaluator(form, structure, arguments, found, delay, *settling)
