"""What a march along a line sees of the roots beside it, as starting points for Newton's method."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.numerics.pairs import Pair, choose
from tdsjax.spectrum.evaluators.newton import parabola_step


class Sightings(NamedTuple):
    """The rightmost believable estimate of a root, and where the delayed rows weigh most."""

    rightmost: Pair
    surest: jax.Array  # how far right of the line that root surely is
    greatest: jax.Array
    peak: jax.Array

    @staticmethod
    def none(omega: jax.Array) -> "Sightings":
        lowest = jnp.full((), -jnp.inf)
        return Sightings(Pair(lowest, omega), lowest, lowest, omega)

    def updated(
        self, s: Pair, values: list[Pair], plain: Pair, blocked: jax.Array, delay: jax.Array
    ) -> "Sightings":
        """Take in f with two derivatives at s, and its plain polynomial."""
        scale = 1 / (jnp.abs(values[1].re) + jnp.abs(values[1].im) + 1e-290)
        value, slope, curvature, plain = (v * scale for v in (*values, plain))
        step = parabola_step(value, slope, curvature)
        doubt = abs(value * curvature) / slope.norm2()
        # Rough estimates from afar must not hide a root that is just right of the line.
        sure = step.re - abs(step) * jnp.minimum(doubt + step.norm2() * delay**2, 1.0)
        gain = jnp.where(blocked, jnp.inf, (value - plain).norm2() / plain.norm2())
        return Sightings(
            *choose((doubt <= 1) & (sure > self.surest), (s + step, sure), self[:2]),
            *choose(gain > self.greatest, (gain, s.im), self[2:]),
        )


class Glimpses(NamedTuple):
    """Of Newton's estimates beside a chain: the rightmost, and the nearest to the line."""

    rightmost: Pair
    surest: jax.Array
    nearest: Pair
    distance: jax.Array

    @staticmethod
    def none() -> "Glimpses":
        nowhere, far = Pair(jnp.full((), jnp.nan), jnp.zeros(())), jnp.full((), jnp.inf)
        return Glimpses(nowhere, -far, nowhere, far)

    def updated(self, s: Pair, values: list[Pair], counts: jax.Array, delay: Any) -> "Glimpses":
        """Take in f and f' at s, if it ``counts``."""
        step = values[0] / values[1]
        doubt = step.norm2() * delay  # about twice the error of the estimate
        sure = -step.re - doubt
        return Glimpses(
            *choose(counts & (sure > self.surest), (s - step, sure), self[:2]),
            *choose(counts & (doubt < self.distance), (s - step, doubt), self[2:]),
        )

    def guesses(self) -> jax.Array:
        return jnp.stack([self.rightmost.joined(), self.nearest.joined()])


class Hints(NamedTuple):
    """The Newton estimates of roots that are worth keeping from a march."""

    guesses: jax.Array  # the rightmost believable one, and the nearest one
    distance: jax.Array
    point: jax.Array  # the last one, with its estimate
    estimate: jax.Array

    @staticmethod
    def none(start: jax.Array) -> "Hints":
        nowhere = jnp.full((), -jnp.inf, complex)
        return Hints(jnp.stack([nowhere, start]), jnp.full((), jnp.inf), start, nowhere)

    def noting(self, s: jax.Array, rate: jax.Array, blocked: jax.Array) -> "Hints":
        """Take in a point where f'/f is ``rate``."""
        step = jnp.where(blocked, 0.0, 1 / rate)
        estimate, distance = s - step, jnp.abs(step)
        # Neighbouring points agree on a root that stands out from the others.
        is_steady = jnp.abs(estimate - self.estimate) < 0.8 * jnp.abs(s - self.point)
        is_rightmost = is_steady & (estimate.real > self.guesses[0].real)
        is_better = jnp.stack([is_rightmost, distance < self.distance])
        guesses = jnp.where(is_better, estimate, self.guesses)
        return Hints(guesses, jnp.fmin(distance, self.distance), s, estimate)
