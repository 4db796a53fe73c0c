"""BFGS with a weak Wolfe line search (Lewis and Overton 2013), as an optax transformation.

It converges to minima at which the objective is not smooth, such as those where roots collide.
Each update takes one evaluation and asks for the next, so that a batch of runs can be evaluated
together although each is at its own stage of a line search.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from tdsjax.numerics.pairs import choose

MOST_FAILURES = 2
"""A run ends when so many line searches have failed."""

_ARMIJO, _WOLFE = 1e-4, 0.5
_FIRST_STEP = 0.05
_LONGEST_STEP = 1e6
_SHORTEST_STEP = 1e-13
_MOST_TRIALS = 30


class Iterate(NamedTuple):
    point: jax.Array
    value: jax.Array
    gradient: jax.Array


class BfgsState(NamedTuple):
    base: Iterate  # where the line search began
    best: Iterate  # its furthest trial with a sufficient decrease
    inverse: jax.Array  # of the Hessian; zero before the first update
    direction: jax.Array
    length: jax.Array  # of the trial under way, between the next two
    short: jax.Array
    long: jax.Array
    trials: jax.Array
    failures: jax.Array  # line searches that found no Wolfe point

    @property
    def is_finished(self) -> jax.Array:
        return self.failures >= MOST_FAILURES


def weak_wolfe_bfgs() -> optax.GradientTransformationExtraArgs:
    """The optimiser, for one vector of order one. ``update`` needs the keyword ``value``."""
    return optax.GradientTransformationExtraArgs(_init, _update)


def _init(params: Any) -> BfgsState:
    zero, count, nothing = jnp.zeros(()), jnp.zeros((), int), jnp.zeros_like(params)
    start = Iterate(params, zero + jnp.inf, nothing)
    inverse = jnp.outer(nothing, nothing)
    return BfgsState(start, start, inverse, nothing, zero + 1, zero, zero + jnp.inf, count, count)


def _update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, BfgsState]:
    trial, base = Iterate(params, extra["value"], updates), state.base
    slope = base.gradient @ state.direction
    is_lower = trial.value < base.value + _ARMIJO * state.length * slope
    is_wolfe = is_lower & (trial.gradient @ state.direction >= _WOLFE * slope)
    short = jnp.where(is_lower, state.length, state.short)
    long = jnp.where(is_lower, state.long, state.length)
    searching = state._replace(
        best=choose(is_lower, trial, state.best),
        length=jnp.where(long < jnp.inf, 0.5 * (short + long), 2 * short),
        short=short,
        long=long,
        trials=state.trials + 1,
    )
    size = jnp.linalg.norm(state.direction)
    is_spent = ~((long - short) * size > _SHORTEST_STEP) | (short * size > _LONGEST_STEP)
    is_spent |= state.trials >= _MOST_TRIALS
    state = choose(is_wolfe | is_spent, _turned(searching, is_wolfe), searching)
    target = state.base.point + jnp.where(state.is_finished, 0.0, state.length) * state.direction
    return target - params, state


def _turned(state: BfgsState, is_wolfe: jax.Array) -> BfgsState:
    """Begin the next line search; by steepest descent if the last one failed."""
    step, change = state.best.point - state.base.point, state.best.gradient - state.base.gradient
    curvature, identity = step @ change, jnp.eye(len(step))
    inverse = jnp.where(
        state.inverse.any(), state.inverse, identity * curvature / (change @ change)
    )
    projector = identity - jnp.outer(step, change) / curvature
    inverse = projector @ inverse @ projector.T + jnp.outer(step, step) / curvature
    gradient = state.best.gradient
    is_usable = is_wolfe & (curvature > 0) & (gradient @ inverse @ gradient > 0)
    steepest = -_FIRST_STEP * gradient / (jnp.linalg.norm(gradient) + 1e-300)
    has_moved = jnp.linalg.norm(step) > _SHORTEST_STEP
    is_first = (state.base.value == jnp.inf) & is_wolfe
    return _init(step)._replace(
        base=state.best,
        best=state.best,
        inverse=jnp.where(is_usable, inverse, 0.0),
        direction=jnp.where(is_usable, -inverse @ gradient, steepest),
        failures=state.failures + ~(is_first | is_wolfe & has_moved),
    )
