"""A retarded equation in first-order form, from a linear system or from a right-hand side."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.approximations.chain import check_solvable, retarded_form
from tdsjax.model.constructors import delay_list
from tdsjax.model.layouts import Expand
from tdsjax.model.parameters import as_number, check_known, is_integer, signature_of
from tdsjax.model.system import System, form_of, structure_of
from tdsjax.numerics.errors import TdsError
from tdsjax.simulation.signals import Traced, signal_of, state_signal, traced


class Equation(NamedTuple):
    """x'(t) = rate(t, x(t), x(t - delays)), with x a vector and a row for each delay."""

    rate: Traced
    delays: Any


class Problem(NamedTuple):
    equation: Equation
    history: Traced  # the whole state
    shape: tuple[int, ...]  # of the part that is reported, which comes first in the state
    drive: Traced | None  # a function of t that shows the input, unless that is constant


def _equation(rate: Callable[..., jax.Array], bound: Any, delays: Any, history: Traced) -> Equation:
    """Trace ``rate(t, x, delayed, bound)``, for a complex state if it needs one."""
    size = history.result.size
    for dtype in (history.result.dtype, np.dtype(complex)):
        examples = [np.zeros(size, dtype), np.zeros((len(delays), size), dtype)]
        found = traced("right-hand side", rate, examples, bound)
        if found.result.dtype == dtype:
            break
    return Equation(found, jnp.asarray(delays, float))


def linear_problem(system: System, history: Any, forcing: Any) -> Problem:
    """D(d/dt) x = forcing(t), with the state (x, x', ...) up to the highest derivative but one."""
    structure = structure_of(system)[0]
    if structure.is_deflated:
        raise TdsError("A deflated system no longer has your states. Simulate the original one.")
    if structure.layouts and structure.layouts.is_quotient:
        raise TdsError(
            "tds.simulate needs a differential equation, and this function has a denominator. "
            "Multiply by it, which says which variable the history and the forcing belong to."
        )
    form = retarded_form(
        form_of(system, expand=Expand.ENTRIES), "tds.simulate", "tds.roots gives its modes instead."
    )
    check_solvable(form, "tds.simulate")
    shape = jax.eval_shape(lambda: system(0j)).shape[:1]
    # A matrix with rounding was rewritten, so its unknowns are no longer those of the history.
    if form.coefs.shape[2:3] != shape or (shape and form.rounding is not None):
        raise TdsError(
            "tds.simulate needs every equation of a matrix system to have the same order, and "
            "none to be algebraic. Write it in first-order form, with tds.state_space."
        )
    size, degree = math.prod(shape), form.coefs.shape[1] - 1
    xp = form.coefs.__array_namespace__()
    coefs = xp.reshape(form.coefs, (-1, degree + 1, size, size))
    inverse = xp.linalg.inv(coefs[0, -1])
    gains = -inverse @ coefs[:, :-1].transpose(2, 0, 1, 3).reshape(size, -1)
    load = state_signal(0.0 if forcing is None else forcing, "forcing", shape, 1)
    past = state_signal(history, "history", shape, degree)

    def rate(t: jax.Array, x: jax.Array, delayed: jax.Array, bound: tuple) -> jax.Array:
        gains, inverse, load = bound
        return jnp.concatenate([x[size:], gains @ delayed.ravel() + inverse @ load(t).ravel()])

    equation = _equation(rate, (gains, inverse, load), form.delays, past)
    return Problem(equation, past, shape, load if callable(forcing) else None)


def nonlinear_problem(
    rhs: Callable[..., Any], delays: Any, history: Any, params: Mapping[str, Any], start: jax.Array
) -> Problem:
    """x' = rhs(x(t - delays[0]), x(t - delays[1]), ..., **params), with the time as ``t``."""
    lengths = delay_list(delays, "delays")
    if not lengths:
        raise TdsError("delays is empty. Give one for each state argument, such as [0, 1.5].")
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
    past = signal_of(history, "history")
    shape = past.result.shape

    def rate(t: jax.Array, _: jax.Array, delayed: jax.Array, numbers: dict) -> jax.Array:
        keywords = options | numbers | ({"t": t} if is_timed else {})
        result = jnp.asarray(rhs(*delayed.reshape(len(lengths), *shape), **keywords))
        if result.shape != shape:
            raise TdsError(
                f"The right-hand side returns the shape {result.shape} for a history of shape "
                f"{shape}. Give a history with one entry for each state."
            )
        return result.ravel().astype(jnp.result_type(result, delayed))

    equation = _equation(rate, numbers, lengths, past)
    return Problem(equation, past, shape, _drive(equation, past, start) if is_timed else None)


def _drive(equation: Equation, history: Traced, start: jax.Array) -> Traced:
    """The rate at fixed states, moved off the history because at rest it may not feel the input."""
    count, size = len(equation.delays), history.result.size
    shifts = 0.01 * (2 + np.sin(np.arange(count * size))).reshape(count, size)

    def drive(t: jax.Array, bound: tuple) -> jax.Array:
        rate, x = bound
        states = (x + shifts * jnp.where(x == 0, 1, x)).astype(rate.result.dtype)
        return rate(t, states[0], states)

    return traced("right-hand side", drive, [], (equation.rate, history(start).ravel()))
