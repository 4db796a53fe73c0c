"""Iterations that converge to a root of a scalar function from its first two derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.pairs import Pair, choose

_MAX_ITERATIONS = 48


class Local(NamedTuple):
    """A function near a point, scaled so that the moduli of its terms sum to one."""

    value: Pair
    slope: Pair
    curvature: Pair
    noise: jax.Array  # a bound on the rounding error of the value


def parabola_step(value: Pair, slope: Pair, curvature: Pair) -> Pair:
    """Cauchy's step to the nearer zero of the quadratic Taylor polynomial.

    Unlike Newton's, it leaves the real axis when it should, and is fast at a double root.
    """
    root = (slope * slope - value * curvature * 2.0).sqrt()
    divisor = slope + root * jnp.where(root.dot(slope) >= 0, 1.0, -1.0)
    step = value * -2.0 / divisor
    return choose(value.norm2() == 0, Pair(0.0, 0.0), step)


def converge(local: Callable[[Pair], Local], guess: Pair) -> tuple[Pair, jax.Array]:
    """Iterate until the residual is within rounding twice running; also returns whether it was."""

    def iterate(state: tuple) -> tuple:
        s, best, least, hits, iteration = state
        near = local(s)
        residual = abs(near.value) / near.noise
        better = residual < least
        hits = jnp.where(residual <= 1, hits + 1, jnp.where(jnp.isnan(residual), 2, 2 * hits))
        return (
            s + parabola_step(near.value, near.slope, near.curvature),
            choose(better, s, best),
            jnp.where(better, residual, least),
            hits,
            iteration + 1,
        )

    def unfinished(state: tuple) -> jax.Array:
        return (state[3] < 2) & (state[4] < _MAX_ITERATIONS)

    initial = (guess, guess, jnp.full((), jnp.inf), jnp.zeros((), int), jnp.zeros((), int))
    _, best, least, _, _ = lax.while_loop(unfinished, iterate, initial)
    return best, least <= 1


def with_implicit_derivative(
    value_and_slope: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    root: jax.Array,
    least_slope: jax.Array,
) -> jax.Array:
    """``root``, differentiable with respect to what ``value_and_slope`` closes over.

    Two Newton steps on the change of f alone leave the value untouched and make the derivatives
    exact up to the third. At a multiple root the slope is taken as ``least_slope``, so that the
    derivative is large but finite.
    """
    s = lax.stop_gradient(root)
    least_slope = lax.stop_gradient(least_slope)
    for _ in range(2):
        value, slope = value_and_slope(s)
        slope = jnp.where(jnp.abs(lax.stop_gradient(slope)) > least_slope, slope, least_slope)
        s = s - (value - lax.stop_gradient(value)) / slope
    return s
