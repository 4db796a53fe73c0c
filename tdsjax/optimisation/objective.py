"""What is minimised: a merit of one point of the space, at its worst over the plants."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.margins.delay_margin import delay_margin
from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.model.system import System
from tdsjax.optimisation.space import Space
from tdsjax.response.norm import norm_of
from tdsjax.response.peaks import TOLERANCE
from tdsjax.spectrum.stability import spectral_abscissa

_ALLOWANCE = 1e-9  # keeps a requirement met when the abscissa is computed again
_EFFORT = 0.1  # of a norm's usual boxes: a trial that is barely stable must not hold up the others


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Everything that defines a merit. Problems that differ only in numbers share compiled code."""

    system: System
    space: Space
    plants: dict[str, Any]  # a leading axis of plants for each uncertain parameter
    decay: Any  # None if no decay rate is required
    margin_from: Any
    margin: str | None = field(metadata={"static": True})
    is_small: bool = field(metadata={"static": True})  # one short retarded sum
    norm: Transfer | None = None  # whose norm is the goal
    max_norms: tuple[tuple[Transfer, Any], ...] = ()
    penalty: Any = 3.0
    ignores_goal: Any = False  # while the requirements are not yet met

    @property
    def blocks(self) -> list[Transfer]:
        """Those whose norm matters."""
        return [*filter(None, [self.norm]), *(block for block, _ in self.max_norms)]

    def beside(self, block: Transfer, plant: System) -> Transfer:
        """The block with the plant's values of the tuned and the uncertain parameters."""
        names = {*dict(self.space.shapes), *self.plants} & set(block.parameter_names)
        return block.at(**{name: plant.params[name] for name in names})

    def over_plants(self, quantity: Callable[[System], Any], point: jax.Array) -> Any:
        """A quantity of each plant."""
        tuned = self.system.at(**self.space.named(self.space.fold(point)))
        if not self.plants:
            return quantity(tuned)
        return jax.vmap(lambda plant: quantity(tuned.at(**plant)))(self.plants)

    def worst(self, quantity: Callable[[System], Any], point: jax.Array) -> jax.Array:
        """The greatest value, where a failed computation counts as the worst of all."""
        values = self.over_plants(quantity, point)
        return jnp.where(jnp.isnan(values), jnp.inf, values).max()


class Score(NamedTuple):
    """What a point achieves."""

    merit: jax.Array  # guides the search
    value: jax.Array  # ranks the points: the merit, or inf where a requirement is not met


Objective = Callable[[Problem, jax.Array], Score]


def shortfall(problem: Problem, point: jax.Array) -> Score:
    """Negative where the system is stable, has a margin at all, and the required decay rate."""

    def of(system: System) -> jax.Array:
        if problem.margin is None:
            return spectral_abscissa(system) + (0.0 if problem.decay is None else problem.decay)
        if problem.decay is None:
            return spectral_abscissa(system.at(**{problem.margin: problem.margin_from}))
        delays = jnp.array([problem.margin_from, system.params[problem.margin]])
        both = jax.vmap(lambda x: spectral_abscissa(system.at(**{str(problem.margin): x})))(delays)
        return both.at[1].add(problem.decay)

    value = problem.worst(of, point)
    return Score(value, value)


def shortfall_of_blocks(problem: Problem, point: jax.Array) -> Score:
    """The same, where the blocks have modes that the system lacks."""

    def of(plant: System) -> jax.Array:
        blocks = (problem.beside(block, plant) for block in problem.blocks)
        return jnp.array([spectral_abscissa(block.system) for block in blocks])

    value = jnp.maximum(shortfall(problem, point).value, problem.worst(of, point))
    return Score(value, value)


def goal(problem: Problem, point: jax.Array) -> Score:
    """The abscissa, minus the margin, or the norm; with an exact penalty for the requirements."""

    def norm(block: Transfer) -> jax.Array:
        return problem.worst(
            lambda x: norm_of(problem.beside(block, x), effort=_EFFORT).value, point
        )

    def lost_margin(system: System) -> jax.Array:
        return problem.margin_from - delay_margin(system, str(problem.margin), problem.margin_from)

    if problem.norm:
        value = norm(problem.norm)
    else:
        value = problem.worst(lost_margin if problem.margin else spectral_abscissa, point)
    excesses = [norm(block) / most - 1 + TOLERANCE for block, most in problem.max_norms]
    if problem.decay is not None and (problem.norm or problem.margin):
        excesses.append(problem.worst(spectral_abscissa, point) / problem.decay + 1 + _ALLOWANCE)
    if not excesses:
        return Score(value, value)
    excess = reduce(jnp.maximum, excesses)
    factor = 1 + problem.penalty * jnp.maximum(excess, 0.0)
    merit = jnp.where(value > 0, value * factor, value / factor)
    # No penalty would outweigh an infinite margin.
    merit = jnp.where((value == -jnp.inf) & (excess > 0) | (excess == jnp.inf), jnp.inf, merit)
    score = Score(merit, jnp.where(excess <= 0, value, jnp.inf))
    return Score(*(jnp.where(problem.ignores_goal, excess, x) for x in score))
