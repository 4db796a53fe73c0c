"""The time response of a retarded equation."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.approximations.chain_line import DEFAULT_ORDER, chain_order, check_size, whole_number
from tdsjax.model.system import System, as_system
from tdsjax.numerics.errors import TdsError, is_traced, require_float64, warn_uncertified
from tdsjax.numerics.results import Plottable
from tdsjax.simulation.equations import Equation, Problem, linear_problem, nonlinear_problem
from tdsjax.simulation.inputs import find_stops
from tdsjax.simulation.integration import Settings, integrate, sample_past
from tdsjax.simulation.signals import Traced

_DEFAULT_LINKS, _DEFAULT_STIFF_LINKS = 128, 24
_DEFAULT_TIMES = 1001
_POOR_ACCURACY = 0.05
_STIFF_DECAYS = 1e6  # fastest decay rate times duration: about three for each explicit step
_MOST_STIFF_STATES = 30


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Response(Plottable):
    """A solution in time. It is a pytree, so it can be returned from ``jit`` and ``vmap``.

    Attributes:
        times: Shape (T,).
        values: x at those times, shape (T, *shape of x); NaN from where the solver gave up.
        error: An estimate, not a bound, of the largest error of each entry up to that time.
    """

    times: jax.Array
    values: jax.Array
    error: jax.Array

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.times) != 1:
            return f"Response(values of shape {np.shape(self.values)})"
        start, end = np.asarray(self.times)[[0, -1]]
        return (
            f"Response(values of shape {self.values.shape} for t in [{start:g}, {end:g}], "
            f"estimated error {np.max(np.asarray(self.error)):.1e})"
        )


def simulate(
    equation: Any,
    history: Any,
    times: Any,
    *,
    delays: Any = None,
    forcing: Any = None,
    links: int | None = None,
    order: int = DEFAULT_ORDER,
    stiff: bool | None = None,
    **params: Any,
) -> Response:
    """Solve a retarded equation from its history. Works under jit, vmap and grad.

    The delays are replaced by the chain of Petryk, Cherevko and Ilika (see
    ``chain_approximation``), and diffrax solves the resulting ordinary equations. A chain with half
    as many links gives the error estimate. A large estimate, or a solver that gives up, warns.

    Args:
        equation: A linear system D(s), which stands for D(d/dt) x = forcing(t). Or, if ``delays``
            is given, a right-hand side as for ``linearize``: it takes x(t - delay) for each delay,
            then its parameters, and returns x'(t). A parameter named ``t`` receives the time.
        history: x up to the first time: a constant or a JAX function of t. For a linear system of
            higher degree it is differentiated, unless it gives (x, x', ...) itself.
        times: Increasing times, the first being the start; or the end time, to start from 0.
        delays: For a right-hand side: numbers or names of parameters, with 0 for the present.
        forcing: For a linear system: a constant or a JAX function of t.
        links: The number of links; 128 by default, and 24 if the equation is stiff.
        order: 1 or 2. The error falls as links ** -order.
        stiff: Whether to use an implicit solver. By default only if the values are concrete and
            the equation is too stiff at the start for an explicit one.
        **params: Values of the parameters.

    >>> round(float(simulate("s + exp(-s)", 1.0, 3.0).values[-1]), 3)  # exactly -1/6
    -0.167
    """
    require_float64()
    order, times = chain_order(order), _checked_times(times)
    if delays is None:
        problem = linear_problem(_linear_system(equation, params), history, forcing)
    elif not callable(equation) or isinstance(equation, System):
        raise TdsError("A linear system has its own delays. Leave out `delays`.")
    elif forcing is not None:
        raise TdsError("forcing is for linear systems. Give the right-hand side an argument t.")
    else:
        problem = nonlinear_problem(equation, delays, history, params, times[0])
    stiff = _is_stiff(problem, times) if stiff is None else bool(stiff)
    default = _DEFAULT_STIFF_LINKS if stiff else _DEFAULT_LINKS
    links = whole_number("links", default if links is None else links, 2)
    if stiff:
        check_size(problem.history.result.size * (2 + order * (links + links // 2)), "links")
    past = sample_past(problem.history, problem.equation.delays, times, links)
    if not is_traced(past) and not all(np.isfinite(part).all() for part in past):
        raise TdsError("The history is NaN or infinite. Define it back to the longest delay.")
    stops = None if problem.drive is None else find_stops(problem.drive, times)
    settings = Settings(order, stiff, problem.shape)
    values, error = integrate(problem.equation, past, times, stops, settings)
    response = Response(times, values, error)
    if not is_traced(response):
        _warn_if_poor(response, links)
    return response


def _linear_system(candidate: Any, params: dict[str, Any]) -> System:
    try:
        return as_system(candidate).at(**params)
    except TdsError as error:
        if not callable(candidate) or isinstance(candidate, System):
            raise
        raise TdsError(f"{error} If this is a right-hand side, give `delays`.") from error


def _checked_times(times: Any) -> jax.Array:
    advice = "Give increasing, finite times from the start, or just a positive end time."
    array = jnp.asarray(times) if is_traced(times) else np.asarray(times)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or (array.ndim and array.size < 2):
        raise TdsError(f"times is neither a number nor a list of two or more. {advice}")
    array = array.astype(float) if array.ndim else array * np.linspace(0, 1, _DEFAULT_TIMES)
    if not is_traced(array) and not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise TdsError(f"The times do not increase. {advice}")
    return jnp.asarray(array)


@jax.jit
def _undelayed_jacobian(equation: Equation, history: Traced, t: jax.Array) -> jax.Array:
    lags = jnp.append(0.0, equation.delays)
    states = jax.vmap(history)(t - lags).reshape(len(lags), -1).astype(equation.rate.result.dtype)

    def rate(change: jax.Array) -> jax.Array:
        moved = states + change * (lags == 0)[:, None]
        return equation.rate(t, moved[0], moved[1:])

    return jax.jacfwd(rate)(jnp.zeros(states.shape[1]))


def _is_stiff(problem: Problem, times: jax.Array) -> bool:
    if is_traced((problem, times)) or problem.history.result.size > _MOST_STIFF_STATES:
        return False
    start, end = np.asarray(times)[[0, -1]]
    jacobian = np.asarray(_undelayed_jacobian(problem.equation, problem.history, start))
    fastest = -np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0)).real.min()
    return bool(fastest * (end - start) > _STIFF_DECAYS)


def _warn_if_poor(response: Response, links: int) -> None:
    times, values, error = (np.asarray(part) for part in jax.tree.leaves(response))
    failed = np.isnan(values).reshape(len(times), -1).any(axis=1)
    if failed.any():
        warn_uncertified(
            f"The solver gave up before t = {times[failed.argmax()]:g}, so later values are NaN. "
            "The solution may blow up; if it does not, try stiff=True or a shorter time."
        )
    elif np.isinf(error).any():
        warn_uncertified(
            "The history or the input has pulses too short to follow, so the error is unknown. "
            f"Raise links from {links} for a history; for an input, simulate a shorter time."
        )
    elif not error.max() <= _POOR_ACCURACY * (size := np.abs(values).max()):
        warn_uncertified(
            f"The estimated error is {error.max():.2g}, for values up to {size:.2g}. "
            f"Raise links from {links}; a chaotic solution can be followed only for a short time."
        )
