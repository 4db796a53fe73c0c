"""An equation that is given by its right-hand side, as a `Problem`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.constructors import delay_list
from tdsjax.model.parameters import as_number, check_known, is_integer, signature_of
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.simulation.histories import checked_history, first_entries, with_derivatives
from tdsjax.simulation.problem import Problem, problem_of
from tdsjax.simulation.signals import Traced, signal_of, traced


def nonlinear_problem(
    rhs: Callable[..., Any],
    delays: Any,
    neutral_delays: Any,
    history: Any,
    params: Mapping[str, Any],
    start: Any,
) -> tuple[Problem, tuple[int, ...]]:
    """x' = rhs(x(t - d) for each delay, x'(t - d) for neutral ones, **params), and x's shape."""
    lengths = delay_list(delays, "delays")
    if not (retarded := len(lengths)):
        raise TdsError("delays is empty. Give one for each state argument, such as [0, 1.5].")
    lengths += [] if neutral_delays is None else delay_list(neutral_delays, "neutral_delays")
    names, defaults = signature_of(rhs, params, len(lengths))
    named_delays = [length for length in lengths if isinstance(length, str)]
    check_known(params, list(dict.fromkeys([*names, *named_delays])))
    values = defaults | dict(params)
    is_timed = "t" in names and "t" not in params and "t" not in named_delays
    names = tuple(name for name in names if name != "t" or not is_timed)
    if missing := [name for name in (*names, *named_delays) if name not in values]:
        raise TdsError(
            f"No value for {missing[0]}. Give it as a keyword, as in {missing[0]}=1.0; if it is a "
            "delayed state, add its delay to `delays`, which has a 0 for the present state."
        )
    lengths = delay_list([values[x] if isinstance(x, str) else x for x in lengths], "delays")
    # Integers stay as they are, for they may be sizes or exponents.
    numbers = {
        name: number
        for name in names
        if not is_integer(values[name]) and (number := as_number(name, values[name])) is not None
    }
    options = {name: values[name] for name in names if name not in numbers}
    is_neutral = len(lengths) > retarded
    is_read = [at >= retarded or is_traced(x) or x > 0 for at, x in enumerate(lengths)]
    rows = np.cumsum(is_read) - 1
    xp = jnp if is_traced(lengths) else np
    lags = xp.asarray([x for x, read in zip(lengths, is_read, strict=True) if read], float)
    longest = xp.max(lags, initial=0)
    past = signal_of(history, "history")
    shape = past.result.shape
    if is_neutral:
        past = with_derivatives(history, shape, 1, True, start, longest)

    def equations(t: jax.Array, x: jax.Array, delayed: jax.Array, numbers: dict) -> tuple:
        states = [
            x if not read else delayed[row, : len(x)] if at < retarded else delayed[row, len(x) :]
            for at, (row, read) in enumerate(zip(rows, is_read, strict=True))
        ]
        keywords = options | numbers | ({"t": t} if is_timed else {})
        result = jnp.asarray(rhs(*(state.reshape(shape) for state in states), **keywords))
        if result.shape != shape:
            raise TdsError(
                f"The right-hand side returns the shape {result.shape} for a history of shape "
                f"{shape}. Give a history with one entry for each state."
            )
        return result, result if is_neutral else np.zeros(0)

    size = past.result.size // (1 + is_neutral)
    if not size:
        raise TdsError("The history is empty. Give one entry for each state.")
    initial = first_entries(checked_history(past, start, longest), start, size)
    problem = problem_of(
        equations, numbers, delays=lags, history=past, initial=initial, shown=range(size)
    )
    return replace(problem, drive=_drive(problem, start) if is_timed else None), shape


def _drive(problem: Problem, start: Any) -> Traced:
    """The rate at fixed states, moved off the history because at rest it may not feel the input."""
    count, size = len(problem.delays) + 1, problem.history.result.size
    shifts = 0.01 * (2 + np.sin(np.arange(count * size))).reshape(count, size)

    def drive(t: jax.Array, bound: tuple) -> jax.Array:
        equations, w = bound
        rows = (w + shifts * jnp.where(w == 0, 1, w)).astype(problem.initial.dtype)
        return equations(t, rows[0, : len(problem.initial)], rows[1:])

    return traced(
        "right-hand side",
        drive,
        [],
        (problem.equations, first_entries(problem.history, start, size)),
    )
