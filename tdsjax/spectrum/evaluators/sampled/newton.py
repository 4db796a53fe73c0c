"""Finding and following a root when only f'/f and the rounding error of f are known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from tdsjax.spectrum.evaluators.newton import with_implicit_derivative

NEAR_ZERO = 1e-40
"""Where f has a factor s its relative error never grows, so points this near 0 are taken as 0."""

_MAX_ITERATIONS = 50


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


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The logarithm of the determinant, which cannot overflow, and the inverse."""
    factors, pivots = lu_factor(matrix)
    swaps = jnp.sum(pivots != jnp.arange(len(matrix))) % 2
    log = jnp.log(jnp.diagonal(factors)).sum() + 1j * jnp.pi * swaps
    return log, lu_solve((factors, pivots), jnp.eye(len(matrix), dtype=matrix.dtype))


def polish(
    probe: Callable[[jax.Array], tuple[jax.Array, jax.Array]], guess: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Newton's method, until f is lost in rounding; ``probe`` gives f'/f and f's relative error."""

    def iterate(state: tuple) -> tuple:
        s, last_step, last, _, iteration = state
        rate, noise = probe(s)
        now, ok = 1 / rate, noise > 0.25
        # Near a root of multiplicity m the correction is (s - root) / m, which reveals m.
        ratio = last_step / (last - now)
        order = jnp.round(ratio.real)
        is_multiple = (
            (order >= 2) & (jnp.abs(ratio - order) < 0.05) & (jnp.abs(now) < jnp.abs(last))
        )
        step = jnp.where(ok, 0.0, now * jnp.where(is_multiple, order, 1.0))
        # A real function's iterates have to be helped off the real axis.
        step *= jnp.where(iteration == 0, 1 + 0.1j, 1)
        return jnp.where(jnp.abs(s - step) < NEAR_ZERO, 0.0, s - step), step, now, ok, iteration + 1

    def unfinished(state: tuple) -> jax.Array:
        return ~state[3] & jnp.isfinite(state[0]) & (state[4] < _MAX_ITERATIONS)

    zero = jnp.zeros((), complex)
    start = (guess + zero, zero, zero, jnp.array(False), 0)
    root, _, _, ok, _ = lax.while_loop(unfinished, iterate, start)
    return root, ok


def follow(function: Callable[[jax.Array], jax.Array], root: jax.Array) -> jax.Array:
    """A root of a scalar or matrix function, differentiable by what the function closes over."""
    root = lax.stop_gradient(root)
    there = lax.stop_gradient(function(root))
    scalar = _vanishing_part(function, there) if there.ndim else function

    def value_and_slope(s: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(scalar, (s,), (jnp.ones((), complex),))

    return with_implicit_derivative(value_and_slope, root, jnp.asarray(1e-100))


def _vanishing_part(
    function: Callable[[jax.Array], jax.Array], singular: jax.Array
) -> Callable[[jax.Array], jax.Array]:
    """A scalar function with a simple zero where the matrix is near ``singular`` and singular."""
    left, sizes, right = jnp.linalg.svd(jnp.nan_to_num(singular))
    scale = jnp.where(sizes[0] > 0, sizes[0], 1.0)
    # Further null directions belong to other copies of a multiple root.
    is_null = (sizes <= 1e-10 * scale).at[-1].set(True)
    lift = (left * is_null * scale) @ right
    return lambda s: 1 - scale * right[-1] @ jnp.linalg.solve(function(s) + lift, left[:, -1])
