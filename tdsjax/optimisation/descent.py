"""Runs an optax optimiser from a batch of starts, keeping the best point of each."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from tdsjax.model.system import is_periodic
from tdsjax.numerics.batching import is_accelerated
from tdsjax.numerics.compiling import quick_jit, quick_options
from tdsjax.optimisation.bfgs import MOST_FAILURES, BfgsState, weak_wolfe_bfgs
from tdsjax.optimisation.following import Follower
from tdsjax.optimisation.objective import Objective, Problem, Score

_BFGS = weak_wolfe_bfgs()
_PATIENCE = 12  # steps, in which a line search shortens its step four thousand times
_STALL = 1e-6  # a relative gain well below the one that is worth another round


@dataclass
class Record:
    """The best point that each start has led to, and the course of the search."""

    points: np.ndarray
    values: np.ndarray
    history: list[np.ndarray] = field(default_factory=list)  # ``values`` after each step
    path: list[np.ndarray] = field(default_factory=list)  # the best point after each step

    @staticmethod
    def at(points: np.ndarray) -> "Record":
        return Record(points.copy(), np.full(len(points), np.inf))

    def improve(self, points: np.ndarray, values: np.ndarray) -> None:
        is_better = values < self.values
        self.points = np.where(is_better[:, None], points, self.points)
        self.values = np.where(is_better, values, self.values)

    def note(self, points: np.ndarray, values: np.ndarray) -> None:
        self.improve(points, values)
        self.history.append(self.values)
        self.path.append(self.points[self.values.argmin()])

    def has_stalled(self) -> bool:
        """Whether no start has gained anything of note for a while."""
        if len(self.history) <= _PATIENCE:
            return False
        least = self.values + _STALL * np.abs(self.values)
        return bool(np.all(self.history[-1 - _PATIENCE] <= least))


def scores(
    objective: Objective, problem: Problem, points: Any, follower: Follower | None
) -> tuple[Score, Any]:
    """The score of each point, and the gradient of its merit."""
    if follower:
        return follower(problem, np.asarray(points))
    return _evaluate(objective, problem, points)


@partial(quick_jit, static_argnums=0)
def _evaluate(objective: Objective, problem: Problem, points: Any) -> tuple[Score, jax.Array]:
    def merit(point: jax.Array) -> tuple[jax.Array, Score]:
        score = objective(problem, point)
        return score.merit, score

    # One start after another is traced and compiled in half the time, and none waits for another.
    is_in_turn = problem.is_small and not problem.blocks and not is_accelerated()
    slope = jax.grad(merit, has_aux=True)
    gradients, scores = jax.lax.map(slope, points) if is_in_turn else jax.vmap(slope)(points)
    return scores, jnp.where(jnp.isfinite(gradients), gradients, 0.0)


@partial(quick_jit, static_argnums=0, optimise=False)
def _begin(optimizer: Any, points: Any) -> Any:
    return jax.vmap(optimizer.init)(points)


def _step(optimizer: Any, objective: Any, problem: Any, *lanes: Any) -> tuple[jax.Array, Any]:
    def one(point: jax.Array, merit: jax.Array, gradient: jax.Array, state: Any) -> tuple:
        updates, state = optax.with_extra_args_support(optimizer).update(
            gradient,
            state,
            point,
            value=merit,
            grad=gradient,
            value_fn=lambda point: objective(problem, point).merit,
        )
        return optax.apply_updates(point, updates), state

    return jax.vmap(one)(*lanes)


_any_step = jax.jit(_step, static_argnums=(0, 1))


@cache
def _bfgs_step() -> Callable[..., tuple[jax.Array, Any]]:
    """It needs no objective, so that all problems with as many parameters share it."""
    return jax.jit(partial(_step, _BFGS, None, None), compiler_options=quick_options())


def descend(
    objective: Objective,
    problem: Problem,
    points: np.ndarray,
    record: Record,
    *,
    optimizer: Any,
    steps: int,
    is_enough: Callable[[Record], bool],
    advance: Callable[[int], object],
    follower: Follower | None,
) -> np.ndarray:
    """Take up to ``steps`` steps. Returns the point of least merit of each start."""
    optimizer = _BFGS if optimizer is None else optimizer
    state = _begin(optimizer, points)
    lowest, problem = Record.at(points), jax.device_put(problem)
    is_dear = follower is not None or is_periodic(problem.system)
    step = _bfgs_step() if optimizer is _BFGS else partial(_any_step, optimizer, objective, problem)
    for _ in range(steps):
        score, gradients = scores(objective, problem, points, follower)
        moved, state = step(points, score.merit, gradients, state)  # queued before the first wait
        moved, merits = np.asarray(moved), np.asarray(score.merit)
        record.note(points, np.asarray(score.value))
        lowest.note(points, merits)
        advance(1)
        if is_enough(record) or (is_dear and optimizer is _BFGS and lowest.has_stalled()):
            break
        if isinstance(state, BfgsState) and np.all(np.asarray(state.failures) >= MOST_FAILURES):
            break
        # A step onto values that mean nothing is taken back.
        is_lost = ~np.isfinite(moved).all(axis=1)
        if not isinstance(state, BfgsState):
            is_lost |= merits == np.inf
        points = np.where(is_lost[:, None], lowest.points, moved)
    if follower:
        follower.count_any_gain()
        record.improve(lowest.points, np.asarray(follower(problem, lowest.points)[0].value))
    return lowest.points
