"""How far the parameters can move along a line or a curve before a root meets the axis."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from tdsjax.margins.checks import count_at_axis, stacked, upper_limit
from tdsjax.margins.events import Ray
from tdsjax.margins.family import family_of
from tdsjax.margins.ray import first_event, reported
from tdsjax.margins.steps import Walked
from tdsjax.model.system import System, as_system, is_periodic, switched_off, varied_names
from tdsjax.model.system import system as make_system
from tdsjax.numerics.compiling import question
from tdsjax.numerics.errors import INFINITE, TdsError, is_traced


@question
def stability_distance(
    system: System,
    direction: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
    *,
    limit: Any = math.inf,
) -> jax.Array:
    """The least t >= 0 at which a root meets the axis, as the parameters move to p + t direction.

    Until then the number of unstable roots is that at the system's own values p, which need not be
    zero. Each step is one of Turkulov, Rapaić and Malti (2021, section 3), with the minimum over
    frequency bounded and not sampled. Works under jit, vmap and grad, like `delay_margin`.

    Args:
        system: Its values are the starting point.
        direction: The rate of each parameter that moves; with a unit vector, t is the distance.
            Arrays give a batch of rays. Or a curve: a JAX function of t that returns the values of
            the parameters that move.
        limit: The result if no root meets the axis earlier. A ray also ends where a delay would
            turn negative.

    >>> plant = system("s^2 + 2 s exp(-s tau1) + exp(-s tau2)", tau1=0.0, tau2=0.0)
    >>> distances = stability_distance(plant, {"tau1": [1, 0], "tau2": [0, 1]})
    >>> [round(distance, 6) for distance in distances.tolist()]
    [0.650645, 2.742469]
    """
    system, end = as_system(system), upper_limit(limit)
    if is_periodic(system):
        from tdsjax.margins.periodic import distances_of  # loads parts of SciPy

        return jnp.asarray(distances_of(system, direction, end))
    if callable(direction):
        system, direction = _along_curve(system, direction), {"t": 1.0}
    rates, names = stacked(direction, "direction"), varied_names(system, direction)
    system = switched_off(system, names)
    count = count_at_axis(system)
    if not is_traced(count) and count.number == INFINITE:
        raise TdsError(
            "The starting point has infinitely many unstable roots, in a neutral chain. "
            "Start where the difference part is strongly stable."
        )
    origin = stacked({name: system.params[name] for name in names}, "the system")
    family = family_of(system, names, keeps_matrix=True)

    def along(rate: Any) -> Walked:
        return first_event(Ray(family, origin, rate), end, count, from_stable=False)

    walked = along(rates) if rates.ndim == 1 else jax.vmap(along)(rates.reshape(-1, len(names)))
    return reported(walked, family).reshape(rates.shape[:-1])


def _along_curve(system: System, curve: Callable[[Any], Mapping[str, Any]]) -> System:
    """The system whose one parameter is the position on the curve."""
    start = curve(jnp.zeros(()))
    if stacked(start, "The value of the curve").ndim > 1:
        raise TdsError(
            "The curve must give one number for each parameter. Use jax.vmap for several."
        )
    varied_names(system, start)
    return make_system(lambda s, t: system.at(**curve(t))(s), t=0.0)
