"""The time response of a delay equation."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.approximations.chain import retarded_form
from tdsjax.approximations.chain_line import DEFAULT_ORDER, chain_order
from tdsjax.model.constructors import items_of
from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.model.layouts import Expand
from tdsjax.model.parameters import signature_of
from tdsjax.model.system import System, as_system, form_of, is_periodic
from tdsjax.numerics.errors import TdsError, is_traced, require_float64
from tdsjax.numerics.results import Plottable
from tdsjax.simulation.chain import solve_by_chain
from tdsjax.simulation.linear import linear_problem
from tdsjax.simulation.nonlinear import nonlinear_problem
from tdsjax.simulation.periodic import periodic_problem
from tdsjax.simulation.solving import Options, solve
from tdsjax.simulation.terms import linear_terms
from tdsjax.simulation.transfers.driving import forced

DEFAULT_TIMES = 1001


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
    neutral_delays: Any = None,
    forcing: Any = None,
    jumps: Any = None,
    rtol: Any = None,
    atol: Any = None,
    stiff: bool | None = None,
    max_steps: int | None = None,
    kept_steps: int | None = None,
    links: int | None = None,
    order: int | None = None,
    **params: Any,
) -> Response:
    """Solve a delay equation from its history. Works under jit, vmap and grad.

    The method of steps is adaptive, and lands on the jumps that spread through the delays. A second
    solution at a looser tolerance gives the error estimate. A large estimate, or a solver that
    gives up, warns.

    Args:
        equation: A linear system D(s), which stands for D(d/dt) x = forcing(t), or a periodic one.
            Or, if ``delays`` is given, a right-hand side as for ``linearize``: it takes
            x(t - delay) for each delay, then its parameters, and returns x'(t). A parameter named
            ``t`` receives the time.
            A transfer with a ``forcing`` gives its outputs for that input, and ``history`` is the
            constant input at which it has rested. Without one it stands for its ``.system``.
        history: x up to the first time: a constant or a JAX function of t. It is differentiated
            as often as the equation needs; for a linear system it may give (x, x', ...) itself.
        times: Increasing times, the first being the start; or the end time, to start from 0.
        delays: For a right-hand side: numbers or names of parameters, with 0 for the present.
        neutral_delays: The right-hand side then takes x'(t - delay) for each, after the states.
        forcing: For a linear system: a constant or a JAX function of t.
        jumps: Times at which the input or the history is not smooth. Most are found without it.
        rtol: The relative tolerance of a step; 1e-10 by default.
        atol: The absolute tolerance. By default it follows the size of the solution.
        stiff: True for implicit steps. By default they are used where the equation needs them.
        max_steps: The solver gives up after so many; a million by default.
        kept_steps: How many steps may lie within the longest delay, which sets the memory. By
            default as many as are needed, but 2048 under jit, vmap and grad.
        links: Selects the chain of Petryk, Cherevko and Ilika (see ``chain_approximation``) in
            place of the method of steps. 128 by default, and 24 if the equation is stiff.
        order: Selects the chain too: 1 or 2 (default). Its error falls as links ** -order.
        **params: Values of the parameters. If the equation has one named ``neutral_delays``,
            ``jumps``, ``rtol``, ``atol``, ``max_steps`` or ``kept_steps``, it gets that keyword.

    >>> round(float(simulate("s + exp(-s)", 1.0, 3.0).values[-1]), 8)  # exactly -1/6
    -0.16666667
    """
    require_float64()
    times, is_chain = checked_times(times), links is not None or order is not None
    keywords = {"neutral_delays": neutral_delays, "jumps": jumps, "rtol": rtol, "atol": atol}
    keywords |= {"max_steps": max_steps, "kept_steps": kept_steps}
    given = {name: value for name, value in keywords.items() if value is not None}
    if delays is None:
        system = _linear_system(equation, params)
        names = system.parameter_names
    elif not callable(equation) or isinstance(equation, System):
        raise TdsError("A linear system has its own delays. Leave out `delays`.")
    elif forcing is not None:
        raise TdsError("forcing is for linear systems. Give the right-hand side an argument t.")
    else:
        named = [x for x in items_of(delays, "delays") if isinstance(x, str)]
        names = (*signature_of(equation, given, 0)[0], *named)
    claimed = {name: given.pop(name) for name in names if name in given}
    if is_chain and given:
        raise TdsError(f"The chain that links and order select has no {next(iter(given))}.")
    neutral_delays, jumps = given.pop("neutral_delays", None), given.pop("jumps", ())
    options = Options(stiff=stiff, **given)

    if isinstance(equation, Transfer) and forcing is not None and neutral_delays is None:
        if is_chain:
            raise TdsError("The chain has no outputs. Leave out links and order, or give T.system.")
        block = equation.at(**params | claimed)
        outputs = forced(block, history, forcing, times, _checked_jumps(jumps), options)
        return Response(jnp.asarray(times), *outputs)
    if delays is not None:
        problem, shape = nonlinear_problem(
            equation, delays, neutral_delays, history, params | claimed, times[0]
        )
    elif neutral_delays is not None:
        raise TdsError("neutral_delays is for a right-hand side. Give `delays` too, or neither.")
    elif is_periodic(system) and not is_chain:
        problem, shape = periodic_problem(system.at(**claimed), history, forcing, times)
    else:
        system = system.at(**claimed)
        if is_chain:
            retarded_form(
                form_of(system, expand=Expand.ENTRIES), "The chain", "Leave out links and order."
            )
        elif not is_traced(system):
            form_of(system)  # refuses values that have no meaning
        linear = linear_terms(system, forcing is not None)
        problem, shape = linear_problem(linear, history, forcing, times), linear.shape
    if is_chain:
        order = chain_order(DEFAULT_ORDER if order is None else order)
        found = solve_by_chain(problem, times, links, order, stiff)
    else:
        jumps = jnp.append(problem.jumps, _checked_jumps(jumps))
        found = solve(replace(problem, jumps=jumps), times, options)
    return Response(jnp.asarray(times), *(part.reshape(len(times), *shape) for part in found))


def _linear_system(candidate: Any, params: dict[str, Any]) -> System:
    try:
        return as_system(candidate).at(**params)
    except TdsError as error:
        if not callable(candidate) or isinstance(candidate, System):
            raise
        raise TdsError(f"{error} If this is a right-hand side, give `delays`.") from error


def _checked_jumps(jumps: Any) -> Any:
    array = jnp.asarray(jumps) if is_traced(jumps) else np.asarray(jumps)
    if array.dtype.kind not in "iuf" or (not is_traced(array) and np.isnan(array).any()):
        raise TdsError(f"jumps is {jumps!r:.40}. Give a list of times.")
    return array.astype(float).ravel()


def checked_times(times: Any) -> Any:
    advice = "Give increasing, finite times from the start, or just a positive end time."
    array = jnp.asarray(times) if is_traced(times) else np.asarray(times)
    if array.dtype.kind not in "iuf" or array.ndim > 1 or (array.ndim and array.size < 2):
        raise TdsError(f"times is neither a number nor a list of two or more. {advice}")
    array = array.astype(float) if array.ndim else array * np.linspace(0, 1, DEFAULT_TIMES)
    if not is_traced(array) and not (np.isfinite(array).all() and (np.diff(array) > 0).all()):
        raise TdsError(f"The times do not increase. {advice}")
    return array
