"""Follows a zero of a vector field from one value of its parameters to another."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.elementary import EPSILON

Balance = Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]]
"""From a vector and parameters: the field, and the size of its terms, entry by entry."""

ROUNDING = 64 * EPSILON
_TOLERANCE = 1e-10
_MAX_CORRECTIONS = 8
_MAX_STEPS = 200
_LEAST_STEP = 1e-9


# The reader finds this by name, and leaves it to JAX as one compiled call.
@partial(jax.jit, static_argnums=0)
def tdsjax_equilibrium(balance: Balance, guess: jax.Array, start: Any, stop: Any) -> jax.Array:
    """The zero at the parameters `stop` that is joined to `guess` at `start`; NaN if none is.

    Derivatives come from the implicit function theorem.
    """

    def solve_linear(linear: Callable[[jax.Array], jax.Array], y: jax.Array) -> jax.Array:
        return _finite(_inverse(jax.jacfwd(linear)(y))) @ y

    return lax.custom_root(
        lambda x: balance(x, stop)[0],
        guess,
        lambda _, x: _follow(balance, x, start, stop),
        solve_linear,
    )


def _inverse(matrix: jax.Array) -> jax.Array:
    return 1 / matrix if len(matrix) == 1 else jnp.linalg.inv(matrix)


def _finite(array: jax.Array) -> jax.Array:
    """Where the Jacobian is singular, an exact equilibrium stays where it is."""
    return jnp.where(jnp.isfinite(array), array, 0.0)


def _follow(balance: Balance, guess: jax.Array, start: Any, stop: Any) -> jax.Array:
    """Predict and correct along t, as the parameters move and the guess's residual fades."""
    first, size = balance(guess, start)
    first = jnp.where(jnp.abs(first) <= ROUNDING * size, 0.0, first)
    least = 1e-3 * jnp.where(guess.any(), jnp.abs(guess).max(), 1.0)

    def homotopy(x: jax.Array, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        field, size = balance(x, jax.tree.map(lambda a, b: (1 - t) * a + t * b, start, stop))
        return field - (1 - t) * first, size

    def advance(state: tuple) -> tuple:
        x, t, step, count = state
        (by_x, by_t), _ = jax.jacfwd(homotopy, (0, 1), has_aux=True)(x, t)
        goal = jnp.minimum(t + step, 1.0)
        predicted = x - (goal - t) * _finite(_inverse(by_x) @ by_t)
        found, is_ok = _correct(lambda x: homotopy(x, goal), predicted, least)
        step = (goal - t) * jnp.where(is_ok, 2.0, 0.25)
        return jnp.where(is_ok, found, x), jnp.where(is_ok, goal, t), step, count + 1

    x, t, _, _ = lax.while_loop(
        lambda state: (state[1] < 1) & (state[2] > _LEAST_STEP) & (state[3] < _MAX_STEPS),
        advance,
        (guess, jnp.zeros(()), jnp.ones(()), 0),
    )
    return jnp.where(t == 1, x, jnp.nan)


def _correct(
    balance: Callable[[jax.Array], tuple[jax.Array, jax.Array]], x: jax.Array, least: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Newton's method, given up once the Jacobian changes much: that leads to another zero."""
    identity = jnp.eye(len(x))

    def iterate(state: tuple) -> tuple:
        x, first, _, count = state
        field, size = balance(x)
        jacobian = jax.jacfwd(lambda x: balance(x)[0])(x)
        inverse = _inverse(jacobian)
        first = jnp.where(count == 0, jacobian, first)
        drift = inverse @ first - identity
        # Traces do not depend on the units of the states.
        is_near = (jnp.abs(jnp.trace(drift)) < 0.5) & (jnp.abs((drift * drift.T).sum()) < 0.25)
        is_exact = (jnp.abs(field) <= ROUNDING * size).all()
        step = jnp.where(is_exact, 0.0, inverse @ field)
        is_near |= is_exact & (count == 0)
        is_done = is_near & (jnp.abs(step) <= _TOLERANCE * (jnp.abs(x) + least)).all()
        return x - step, first, is_done, jnp.where(is_near, count + 1, _MAX_CORRECTIONS)

    x, _, is_done, _ = lax.while_loop(
        lambda state: ~state[2] & (state[3] < _MAX_CORRECTIONS),
        iterate,
        (x, identity, jnp.array(False), 0),
    )
    return x, is_done
