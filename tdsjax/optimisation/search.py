"""The course of a search: meet the requirements, descend, and start again near the best points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdsjax.optimisation.descent import Record, descend, scores
from tdsjax.optimisation.following import Follower, is_worth_following
from tdsjax.optimisation.objective import Objective, Problem, goal, shortfall, shortfall_of_blocks

_ROUNDS = 5  # a round may use this share of the steps
_GAIN = 2e-5  # a relative improvement that is worth another round
_GREATEST_PENALTY = 1e5


@dataclass
class Search:
    """The settings, which every stage shares."""

    optimizer: Any
    steps: int
    rng: np.random.Generator
    advance: Callable[[int], object]
    follower: Follower | None = None

    def run(self, problem: Problem, points: np.ndarray) -> tuple[Record, bool]:
        """The record of the search, and whether it ended by itself."""
        self.follower = Follower(*points.shape) if is_worth_following(problem) else None
        if problem.margin is None and not problem.blocks:
            return self._minimise(goal, problem, points, _is_unbeatable)
        for objective, stage in _requirements(problem):
            if objective is shortfall_of_blocks and self._are_blocks_stable(problem, points):
                continue
            met, converged = self._minimise(objective, stage, points, _is_half_met, True)
            is_met = met.values < 0
            if not is_met.any():
                # No point has a value, but the nearest one is worth returning.
                blank = 0.0 if problem.margin else np.inf
                history = [np.where(values < np.inf, blank, np.inf) for values in met.history]
                return replace(met, history=history), converged
            donors = self.rng.choice(np.flatnonzero(is_met), len(points))
            near = met.points[donors] + 1e-3 * self.rng.normal(size=points.shape)
            points = np.where(is_met[:, None], met.points, near)
        return self._minimise(goal, problem, points, _is_unbeatable)

    def _are_blocks_stable(self, problem: Problem, points: np.ndarray) -> bool:
        """They usually share the system's loop, and their abscissas then need no compiling."""
        merits = scores(goal, replace(problem, ignores_goal=True), points, None)[0].merit
        return bool(np.mean(merits < np.inf) >= 0.5)

    def _minimise(
        self,
        objective: Objective,
        problem: Problem,
        points: np.ndarray,
        is_enough: Callable[[Record], bool],
        until_negative: bool = False,
    ) -> tuple[Record, bool]:
        record, best = Record.at(points), np.inf
        share = self.steps if self.optimizer is not None else max(self.steps // _ROUNDS, 200)
        while (left := self.steps - len(record.history)) > 0:
            points = descend(
                objective,
                problem,
                points,
                record,
                optimizer=self.optimizer,
                steps=min(left, share),
                is_enough=is_enough,
                advance=self.advance,
                follower=self.follower,
            )
            least = float(record.values.min())
            if is_enough(record) or (until_negative and least < 0):
                return record, True
            merits, values = map(np.asarray, scores(objective, problem, points, self.follower)[0])
            # A penalty that is too weak lets the search settle well beyond the requirement.
            is_weak = (merits[values == np.inf] < least - 1e-6 * abs(least)).any()
            if is_weak and problem.penalty < _GREATEST_PENALTY:
                problem, best = replace(problem, penalty=10 * problem.penalty), np.inf
            if least == np.inf or best - least <= _GAIN * abs(least):
                return self._onto_bounds(objective, problem, record), True
            best, points = least, self._restarts(problem, record)
        return self._onto_bounds(objective, problem, record), False

    def _restarts(self, problem: Problem, record: Record) -> np.ndarray:
        """Points at all distances from the best one, to free a search that a kink has stopped."""
        count = len(record.points)
        distances = np.geomspace(1e-5, 0.3, count)[:, None]
        best = problem.space.unfolded(record.points[record.values.argmin()])
        sizes = np.maximum(np.abs(best), 1.0)
        return best + distances * sizes * self.rng.normal(size=record.points.shape)

    def _onto_bounds(self, objective: Objective, problem: Problem, record: Record) -> Record:
        """A search only approaches a bound: try the bound itself."""
        points = problem.space.snapped(record.points)
        values = np.asarray(scores(objective, problem, points, self.follower)[0].value)
        is_no_worse = values <= record.values + 1e-12 * np.abs(record.values)
        record.points = np.where(is_no_worse[:, None], points, record.points)
        return record


def _requirements(problem: Problem) -> Iterator[tuple[Objective, Problem]]:
    """What must be made negative, in turn, before the goal has a value."""
    yield shortfall, problem
    if problem.blocks:
        yield shortfall_of_blocks, problem
    if problem.max_norms:
        yield goal, replace(problem, ignores_goal=True)


def _is_unbeatable(record: Record) -> bool:
    return bool(record.values.min() == -np.inf)


def _is_half_met(record: Record) -> bool:
    return bool(np.mean(record.values < 0) >= 0.5)
