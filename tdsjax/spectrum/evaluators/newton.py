"""The one iteration towards a root, its steps, and the derivative of its result."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.elementary import rough
from tdsjax.numerics.pairs import Pair, choose

NEAR_ZERO = 1e-40
"""Where f has a factor s its relative error never grows, so points this near 0 are taken as 0."""

_MAX_ITERATIONS = 60  # enough for steps that only halve the distance, from any float
_SAME_ROOT = 1e-10  # further singular values this small belong to other copies of a multiple root


class Iterate(NamedTuple):
    s: Any
    is_done: jax.Array  # one for each of the points s
    notes: Any


class _Counted(NamedTuple):
    last: Iterate
    steps: jax.Array


def iterate(
    step: Callable[[Any, Any, jax.Array], Iterate],
    guess: Any,
    notes: Any,
    most: Any = _MAX_ITERATIONS,
) -> Iterate:
    """Repeat ``step(s, notes, number of steps so far)`` until it is done, at most so often."""

    def advance(state: _Counted) -> _Counted:
        return _Counted(step(state.last.s, state.last.notes, state.steps), state.steps + 1)

    first = Iterate(guess, jnp.zeros(jnp.shape(jax.tree.leaves(guess)[0]), bool), notes)
    start = _Counted(first, jnp.zeros(()))
    return lax.while_loop(lambda x: ~x.last.is_done.all() & (x.steps < most), advance, start).last


def parabola_step(value: Pair, slope: Pair, curvature: Pair) -> Pair:
    """Cauchy's step to the nearer zero of the quadratic Taylor polynomial.

    Unlike Newton's, it leaves the real axis when it should, and is fast at a double root.
    """
    root = (slope * slope - value * curvature * 2.0).sqrt()
    divisor = slope + root * jnp.where(root.dot(slope) >= 0, 1.0, -1.0)
    step = value * -2.0 / divisor
    return choose(value.norm2() == 0, Pair(0.0, 0.0), step)


class Corrections(NamedTuple):
    """The last step that was taken, and the correction f / f' before it."""

    step: jax.Array
    correction: jax.Array

    def multiplicity(self, now: jax.Array) -> jax.Array:
        """Near a root of multiplicity m the correction is (s - root) / m, which reveals m."""
        ratio = self.step / (self.correction - now)
        order = jnp.round(ratio.real)
        is_steady = (rough(ratio - order) < 0.05) & (rough(now) < rough(self.correction))
        return jnp.where((order >= 2) & is_steady, order, 1.0)


def polish(
    probe: Callable[[jax.Array], tuple[jax.Array, jax.Array]], guess: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Newton's method, until f is lost in rounding; ``probe`` gives f'/f and f's relative error."""

    def step(s: jax.Array, notes: tuple[Corrections, jax.Array], number: jax.Array) -> Iterate:
        rate, noise = probe(s)
        now, is_root = 1 / rate, noise > 0.25
        move = jnp.where(is_root, 0.0, now * notes[0].multiplicity(now))
        move *= jnp.where(number == 0, 1 + 0.1j, 1)  # helps a real function off the real axis
        s = jnp.where(jnp.abs(s - move) < NEAR_ZERO, 0.0, s - move)
        return Iterate(s, is_root | ~jnp.isfinite(s), (Corrections(move, now), is_root))

    zero = jnp.zeros((), complex)
    root, _, (_, is_root) = iterate(step, guess + zero, (Corrections(zero, zero), jnp.array(False)))
    return root, is_root


def with_implicit_derivative(
    value_and_slope: Callable[[jax.Array], tuple[jax.Array, jax.Array]],
    root: jax.Array,
    least_slope: Any = 1e-100,
) -> jax.Array:
    """``root``, differentiable with respect to what ``value_and_slope`` closes over.

    Two Newton steps on the change of f alone leave the value untouched and make the derivatives
    exact up to the third. At a multiple root the slope is taken as ``least_slope``, so that the
    derivative is large but finite.
    """
    s, least_slope = lax.stop_gradient((root, least_slope))
    for _ in range(2):
        value, slope = value_and_slope(s)
        slope = jnp.where(jnp.abs(lax.stop_gradient(slope)) > least_slope, slope, least_slope)
        s = s - (value - lax.stop_gradient(value)) / slope
    return s


def implicit_root(function: Callable[[jax.Array], jax.Array], root: jax.Array) -> jax.Array:
    """The same for a scalar or matrix function, whose slope comes from autodiff."""
    scalar = singular_part(function(lax.stop_gradient(root)))
    slope = (jnp.ones((), complex),)
    return with_implicit_derivative(
        lambda s: jax.jvp(lambda z: scalar(function(z)), (s,), slope), root
    )


def singular_part(near: jax.Array) -> Callable[[jax.Array], jax.Array]:
    """For matrices close to ``near``, a scalar function with a simple zero where they are singular.

    It is the Schur complement in singular vectors that are held fixed.
    """
    if not near.ndim:
        return lambda value: value
    left, singular, right = jnp.linalg.svd(jnp.nan_to_num(lax.stop_gradient(near)))
    scale = jnp.where(singular[0] > 0, singular[0], 1.0)
    lift = jnp.diag(jnp.where(singular[:-1] > _SAME_ROOT * scale, 0.0, scale))

    def complement(value: jax.Array) -> jax.Array:
        turned = left.conj().T @ value @ right.conj().T
        rest = jnp.linalg.solve(turned[:-1, :-1] + lift, turned[:-1, -1])
        return turned[-1, -1] - turned[-1, :-1] @ rest

    return complement


def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The logarithm of the determinant, which cannot overflow, and the inverse."""
    factors, pivots = jax.scipy.linalg.lu_factor(matrix)
    swaps = jnp.sum(pivots != jnp.arange(len(matrix))) % 2
    log = jnp.log(jnp.diagonal(factors)).sum() + 1j * jnp.pi * swaps
    return log, jax.scipy.linalg.lu_solve(
        (factors, pivots), jnp.eye(len(matrix), dtype=matrix.dtype)
    )
