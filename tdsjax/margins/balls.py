"""Arithmetic on discs in the complex plane: each result holds every value that the operands allow.

Rounding is not tracked here; callers add one allowance at the end.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.numerics.elementary import cexp, modulus


class Ball(NamedTuple):
    """All numbers within ``radius`` of ``centre``, entry by entry."""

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


def is_ball(node: Any) -> bool:
    return isinstance(node, Ball)


def rotation(angle: Ball) -> Ball:
    """exp(i angle) for a real angle."""
    return Ball(cexp(1j * angle.centre), angle.radius).within(1.0)


def window(z: Ball, least_real: jax.Array) -> tuple[Ball, Ball]:
    """w(z) = (1 - exp(-z)) / z and its derivative, where Re z is at least ``least_real``."""
    value, slope = window_values(z.centre)
    growth, distance = jnp.exp(jnp.maximum(-least_real, 0.0)), z.least()
    # The m-th derivative is the integral of (-t)^m exp(-z t) over [0, 1]; it also decays as 1 / z.
    most = jnp.minimum(growth, (1 + growth) / distance)
    most_slope = jnp.minimum(growth / 2, (growth + most) / distance)
    most_bend = jnp.minimum(growth / 3, (growth + 2 * most_slope) / distance)
    return (
        Ball(value, z.radius * most_slope).within(most),
        Ball(slope, z.radius * most_bend).within(most_slope),
    )


def window_values(z: jax.Array) -> tuple[jax.Array, jax.Array]:
    """w(z) = (1 - exp(-z)) / z and its derivative."""
    is_small = modulus(jax.lax.stop_gradient(z)) < 0.25
    near, far = jnp.where(is_small, z, 0), jnp.where(is_small, 1, z)
    rest = jnp.zeros_like(near)  # (w - 1) / z
    for k in reversed(range(1, 13)):
        rest = rest * near + (-1) ** k / math.factorial(k + 1)
    decay = cexp(-far)
    value = jnp.where(is_small, 1 + near * rest, (1 - decay) / far)
    return value, jnp.where(is_small, -value - rest, (decay - value) / far)
