"""What is minimised: a merit of one point of the space, at its worst over the plants."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.margins.delay_margin import delay_margin
from tdsjax.model.system import System
from tdsjax.optimisation.space import Space
from tdsjax.spectrum.stability import spectral_abscissa


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """Everything that defines a merit. Problems that differ only in numbers share compiled code."""

    system: System
    space: Space
    plants: dict[str, Any]  # a leading axis of plants for each uncertain parameter
    decay: Any  # None if no decay rate is required
    penalty: Any
    margin_from: Any
    margin: str | None = field(metadata={"static": True})

    def over_plants(self, quantity: Callable[[System], Any], point: jax.Array) -> Any:
        """A quantity of each plant."""
        tuned = self.system.at(**self.space.named(self.space.fold(point)))
        if not self.plants:
            return quantity(tuned)
        return jax.vmap(lambda plant: quantity(tuned.at(**plant)))(self.plants)


class Score(NamedTuple):
    """What a point achieves."""

    merit: jax.Array  # guides the search
    value: jax.Array  # ranks the points: the merit, or inf where a requirement is not met


Objective = Callable[[Problem, jax.Array], Score]


def abscissa(problem: Problem, point: jax.Array) -> Score:
    """The spectral abscissa."""
    value = _worst(problem.over_plants(spectral_abscissa, point))
    return Score(value, value)


def shortfall(problem: Problem, point: jax.Array) -> Score:
    """Negative where the system has a margin at all, and the required decay rate."""

    def of(system: System) -> jax.Array:
        if problem.decay is None:
            return spectral_abscissa(system.at(**{str(problem.margin): problem.margin_from}))
        delays = jnp.array([problem.margin_from, system.params[str(problem.margin)]])
        both = jax.vmap(lambda x: spectral_abscissa(system.at(**{str(problem.margin): x})))(delays)
        return both.at[1].add(problem.decay)

    value = _worst(problem.over_plants(of, point))
    return Score(value, value)


def lost_margin(problem: Problem, point: jax.Array) -> Score:
    """Minus the stable range of the delay, with an exact penalty for too slow a decay."""

    def of(system: System) -> jax.Array:
        return problem.margin_from - delay_margin(system, str(problem.margin), problem.margin_from)

    value = _worst(problem.over_plants(of, point))
    if problem.decay is None:
        return Score(value, value)
    excess = abscissa(problem, point).value / problem.decay + 1
    merit = value / (1 + problem.penalty * jnp.maximum(excess, 0.0))
    # No penalty would outweigh an infinite margin.
    merit = jnp.where((value == -jnp.inf) & (excess > 0), jnp.inf, merit)
    # The allowance keeps the requirement met when the abscissa is computed again.
    return Score(merit, jnp.where(excess <= -1e-9, value, jnp.inf))


def _worst(values: jax.Array) -> jax.Array:
    """The greatest value, where a failed computation counts as the worst of all."""
    return jnp.where(jnp.isnan(values), jnp.inf, values).max()
