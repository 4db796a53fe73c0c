"""Lemma 7.1: arithmetic on discs, whose result holds every value that the operands allow.

Rounding is not tracked here; callers add that of Lemma 1.1 at the end.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.bounds.kernels import window_size
from tdsjax.numerics.elementary import cexp, modulus


class Ball(NamedTuple):
    """Lemma 7.1. All numbers within ``radius`` of ``centre``, entry by entry."""

    centre: Any
    radius: Any

    @staticmethod
    def of(value: Any) -> Ball:
        return value if isinstance(value, Ball) else Ball(value, jnp.zeros(jnp.shape(value)))

    def largest(self) -> jax.Array:
        return modulus(self.centre) + self.radius

    def least(self) -> jax.Array:
        return jnp.maximum(modulus(self.centre) - self.radius, 0.0)

    def plus(self, other: Any) -> Ball:
        other = Ball.of(other)
        return Ball(self.centre + other.centre, self.radius + other.radius)

    def times(self, other: Ball) -> Ball:
        radius = self.largest() * other.radius + self.radius * modulus(other.centre)
        return Ball(self.centre * other.centre, radius)

    def scaled(self, factor: Any) -> Ball:
        return Ball(self.centre * factor, self.radius * modulus(factor))

    def inverse(self) -> Ball:
        return Ball(1 / self.centre, self.radius / (modulus(self.centre) * self.least()))

    def log(self) -> Ball:
        return Ball(jnp.log(self.centre), jnp.log(modulus(self.centre) / self.least()))

    def exp(self) -> Ball:
        centre = cexp(self.centre + 0j)
        return Ball(centre, modulus(centre) * jnp.expm1(self.radius))

    def within(self, bound: Any) -> Ball:
        """The smaller of this disc and the one of radius ``bound`` round zero."""
        keep = self.radius <= bound
        return Ball(jnp.where(keep, self.centre, 0), jnp.where(keep, self.radius, bound))

    def total(self) -> Ball:
        return Ball(self.centre.sum(axis=0), self.radius.sum(axis=0))

    def take(self, index: Any) -> Ball:
        return Ball(self.centre[index], self.radius[index])


def rotation(angle: Ball) -> Ball:
    """Lemma 7.1. exp(i angle) for a real angle: an arc is no longer than its angle."""
    return Ball(cexp(1j * angle.centre), angle.radius).within(1.0)


def real_exp(x: Ball) -> Ball:
    """Lemma 7.1. exp of a real interval, which changes most upwards."""
    centre = jnp.exp(x.centre)
    return Ball(centre, jnp.exp(x.centre + x.radius) - centre)


def window_balls(
    z: Ball, lowest: jax.Array, value: jax.Array, slope: jax.Array
) -> tuple[Ball, Ball]:
    """Lemma 3.1. (1 - exp(-z)) / z and its slope, from those at the centre; Re z >= lowest."""
    most, growth = (
        jnp.exp(window_size(0.0, lowest, z.least()).log),
        jnp.exp(jnp.maximum(-lowest, 0)),
    )
    most_slope, most_bend = jnp.minimum(most, growth / 2), jnp.minimum(most, growth / 3)
    return (
        Ball(value, z.radius * most_slope).within(most),
        Ball(slope, z.radius * most_bend).within(most_slope),
    )
