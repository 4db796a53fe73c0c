"""The responses of a transfer at rest: to a step, to an impulse, and to any input."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.diagrams.transfer import Transfer, as_transfer
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.simulation.simulate import DEFAULT_TIMES, Response, checked_times
from tdsjax.simulation.solving import Options, Solution
from tdsjax.simulation.transfers.driving import from_each_input
from tdsjax.simulation.transfers.duration import fixed, outlook_of, until_settled, worth_showing
from tdsjax.simulation.transfers.realisation import realisation_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class StepResponse(Response):
    """The outputs of a transfer after a unit step in each input. It is a pytree.

    Attributes:
        times: Shape (T,).
        values: Shape (T,), or (T, outputs, inputs). At a jump, the value just after it.
        error: An estimate, not a bound, of the largest error of each entry up to that time.
    """


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class ImpulseResponse(Response):
    """The outputs of a transfer after a unit impulse in each input. It is a pytree.

    Attributes:
        times: Shape (T,).
        values: Shape (T,), or (T, outputs, inputs): the response without Dirac's impulses.
        error: An estimate, not a bound, of the largest error of each entry up to that time.
        impulses: Like ``values``: the weight of Dirac's impulses in the output since the time
            before, up to and including this one. It is zero without a direct path.
    """

    impulses: jax.Array


def step_response(block: Any, times: Any = None, **solver: Any) -> StepResponse:
    """The response of a transfer at rest to a unit step at t = 0. Works under jit, vmap and grad.

    Args:
        block: A proper transfer, or anything that `transfer` takes.
        times: Increasing times, or the end time. By default 1001 times, until the response has
            settled; or, if it does not, for long enough to show that.
        **solver: ``rtol``, ``atol``, ``stiff``, ``max_steps`` and ``kept_steps``, as in `simulate`.
    """
    times, (values, error) = _respond(as_transfer(block), times, solver, is_impulse=False)
    return StepResponse(times, as_entries(values), as_entries(error))


def impulse_response(block: Any, times: Any = None, **solver: Any) -> ImpulseResponse:
    """The response of a transfer at rest to a unit impulse at t = 0. See `step_response`.

    An impulse that passes straight through, at once or after delays, is not in ``values`` but in
    ``impulses``. What it does to the rest of the diagram is in ``values``.
    """
    times, found = _respond(as_transfer(block), times, solver, is_impulse=True)
    return ImpulseResponse(times, *_with_impulses(*found))


@jax.jit
def _with_impulses(both: jax.Array, errors: jax.Array) -> list[jax.Array]:
    (values, stairs), (error, _) = (jnp.split(x, 2, axis=2) for x in (both, errors))
    weights = jnp.diff(stairs, axis=1, prepend=0)
    is_rounding = abs(weights) < 1e-12 * abs(stairs).max(axis=1, keepdims=True)
    return list(map(as_entries, (values, error, jnp.where(is_rounding, 0, weights))))


@jax.jit
def as_entries(values: jax.Array) -> jax.Array:
    """From (inputs, times, outputs) to the shape of a response."""
    return values[0, :, 0] if values[:, 0].size == 1 else values.transpose(1, 2, 0)


def options_of(solver: dict[str, Any]) -> Options:
    names = [field.name for field in fields(Options)]
    if unknown := [name for name in solver if name not in names]:
        raise TdsError(
            f"{unknown[0]} is no option of the solver, which has {', '.join(names)}. Give the "
            f"duration as `times`, and set a parameter with .at({unknown[0]}=...)."
        )
    return Options(**solver)


def times_after_the_start(times: Any) -> Any:
    times = checked_times(times)
    if not is_traced(times) and times[-1] <= 0:
        raise TdsError(
            "The input comes at t = 0, and all the times are before it. Give later ones."
        )
    return times


def _respond(block: Transfer, times: Any, solver: dict, is_impulse: bool) -> tuple[Any, Solution]:
    model, options = realisation_of(block), options_of(solver)
    if times is None:
        outlook, phases = outlook_of(block, model), np.linspace(0, 1, DEFAULT_TIMES)
        solve = partial(from_each_input, fixed(model), options=options)
        run = until_settled(solve, lambda duration: duration * phases, outlook)
        times = worth_showing(run.duration * phases, run.values, outlook)
    times = times_after_the_start(times)
    return jnp.asarray(times), from_each_input(model, times, options, is_impulse=is_impulse)
