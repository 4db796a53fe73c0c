"""Follows a zero of a vector field from one value of its parameters to another."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.elementary import EPSILON

Balance = Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]]
"""From a vector and parameters: the field, and the size of its terms, entry by entry."""

ROUNDING = 64 * EPSILON
_TOLERANCE = 1e-10
_PATH_TOLERANCE = 1e-3
_MAX_ITERATIONS = 1000
_LEAST_STEP = 1e-13


class _State(NamedTuple):
    t: jax.Array
    x: jax.Array  # the zero at t
    tangent: jax.Array
    step: jax.Array
    trial: jax.Array  # Newton's iterate at t + step
    error: jax.Array  # its last relative correction
    count: Any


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

    def iterate(state: _State) -> _State:
        """One Newton step. A single loop lets a batch of paths each go at its own pace."""
        goal, x = jnp.minimum(state.t + state.step, 1.0), state.trial
        field, size = homotopy(x, goal)
        jacobian, by_t = jax.jacfwd(lambda x, t: homotopy(x, t)[0], (0, 1))(x, goal)
        inverse, scale = _inverse(jacobian), jnp.abs(x) + least
        change = jnp.where((jnp.abs(field) <= ROUNDING * size).all(), 0.0, inverse @ field)
        x, tangent, error = x - change, -_finite(inverse @ by_t), jnp.abs(change / scale).max()
        # On one branch the tangents at both ends fit the move. A jump to another fails this.
        length, move = goal - state.t, (x - state.x) / scale
        misfit = jnp.abs(move - length * jnp.stack([state.tangent, tangent]) / scale).max()
        is_near = (misfit <= 0.5 * jnp.abs(move).max() + 0.02) & (error <= 0.5 * state.error)
        is_done = is_near & (error <= jnp.where(goal == 1, _TOLERANCE, _PATH_TOLERANCE))
        t, x_kept, tangent = jax.tree.map(
            partial(jnp.where, is_done), (goal, x, tangent), (state.t, state.x, state.tangent)
        )
        goes_on = is_near & ~is_done
        step = jnp.where(is_done, 2 * length, jnp.where(is_near, state.step, length / 4))
        step = jnp.where(length == 0, 1.0, step)
        predicted = x_kept + jnp.minimum(step, 1 - t) * tangent
        trial, error = jnp.where(goes_on, x, predicted), jnp.where(goes_on, error, jnp.inf)
        return _State(t, x_kept, tangent, step, trial, error, state.count + 1)

    def is_running(state: _State) -> jax.Array:
        is_stuck = (state.step < _LEAST_STEP) & (state.count > 0)
        return (state.t < 1) & ~is_stuck & (state.count < _MAX_ITERATIONS)

    # A first step of no length finds the tangent.
    zero, unknown = jnp.zeros(()), jnp.full((), jnp.inf)
    end = lax.while_loop(
        is_running, iterate, _State(zero, guess, 0 * guess, zero, guess, unknown, 0)
    )
    return jnp.where(end.t == 1, end.x, jnp.nan)
