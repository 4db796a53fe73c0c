"""A periodic system x' = sum_j A_j(t) x(t - delay_j) + forcing(t) as a `Problem`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.periodic.form import PeriodicForm, inspected, periodic_form
from tdsjax.model.system import System
from tdsjax.numerics.errors import is_traced
from tdsjax.simulation.histories import checked_history, first_entries
from tdsjax.simulation.problem import Problem, problem_of
from tdsjax.simulation.signals import signal_of, state_signal, traced

_PERIODS, _MOST_PERIODS = 1024, 2**20  # with named breaks: if their number is traced, and at most


def periodic_problem(
    system: System, history: Any, forcing: Any, times: Any
) -> tuple[Problem, tuple[int, ...]]:
    """Also the shape of x, which is a scalar if there is one state and the history is a scalar."""
    form, start = periodic_form(system), times[0]
    found, shape = inspected(form), (form.states,)
    is_read = np.array([count != 0 for count in form.multiples])
    if not is_traced(found):
        found = jax.device_get(found)
        is_read &= found.delays > 0
    rows, lags = np.cumsum(is_read) - 1, found.delays[is_read]
    past = state_signal(history, "history", shape, 1)
    past = checked_history(past, start, found.delays.max())
    load = state_signal(0.0 if forcing is None else forcing, "forcing", shape, 1)

    def equations(t: jax.Array, x: jax.Array, delayed: jax.Array, bound: tuple) -> tuple:
        form, load = bound
        states = [delayed[row] if read else x for row, read in zip(rows, is_read, strict=True)]
        rate = (form.matrices(t) * jnp.stack(states)[:, None]).sum(axis=(0, 2))
        return rate + load(t)[0], np.zeros(0)

    periods, are_all_named = _PERIODS, False
    if not is_traced((found, times)):
        needed = (times[-1] - start) / found.period + 2
        periods = int(min(max(2 ** np.ceil(np.log2(needed)), periods), _MOST_PERIODS))
        are_all_named = needed <= periods and len(found.breaks) > 0
    cycles = jnp.floor(start / found.period) + np.arange(periods)[:, None]

    def drive(t: jax.Array, bound: tuple[PeriodicForm, Any, Any]) -> jax.Array:
        """Where no breaks are named, the solver searches the matrices for jumps."""
        form, load, horizon = bound
        if are_all_named:
            return load(t)[0]
        weights = np.random.default_rng(0).uniform(0.5, 1, form.states)
        return jnp.append(load(t)[0], jnp.where(t > horizon, form.matrices(t) @ weights, 0))

    horizon = (cycles[0, 0] + periods) * found.period if len(found.breaks) else -np.inf
    # What jumps once in a period mostly jumps back at its start, and that goes without saying.
    phases = jnp.append(found.breaks, 0.0) if len(found.breaks) else found.breaks
    jumps = (cycles + phases) * found.period
    problem = problem_of(
        equations,
        (form, load),
        delays=lags,
        history=past,
        initial=first_entries(past, start, form.states) * jnp.where(found.is_valid, 1, np.nan),
        shown=range(form.states),
        jumps=jnp.where(jumps > start, jumps, jnp.inf),
        drive=traced("forcing", drive, [], (form, load, horizon)),
    )
    is_scalar = form.states == 1 and not signal_of(history, "history").result.shape
    return problem, () if is_scalar else shape
