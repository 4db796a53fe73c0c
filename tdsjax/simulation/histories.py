"""Checks a history, and finds the derivative that a neutral equation needs of it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.simulation.signals import Traced, signal_of, state_signal, traced

_SAMPLES = 4096
_NO_DERIVATIVE = (
    "A neutral equation needs the derivative of the history, and this history has none: it jumps, "
    "is infinitely steep, or is a function that JAX cannot differentiate. Give a continuous one, "
    "or return the derivative too, as in [x, x']."
)


def _sampled(signal: Traced, start: Any, longest: Any) -> jax.Array:
    return jax.vmap(signal)(start - longest * np.linspace(1, 0, _SAMPLES + 1))


@partial(jax.jit, static_argnums=2)
def first_entries(history: Traced, t: Any, count: int) -> jax.Array:
    return history(t).ravel()[:count]


@jax.jit
def _is_finite(signal: Traced, start: Any, longest: Any) -> jax.Array:
    return jnp.isfinite(_sampled(signal, start, longest)).all()


def checked_history(history: Traced, start: Any, longest: Any) -> Traced:
    """Itself, unless it is known not to be finite."""
    if history.is_timed and not is_traced((history, start, longest)):
        is_finite = _is_finite(history, start, longest)
        if not is_traced(is_finite) and not is_finite:
            raise TdsError("The history is NaN or infinite. Define it back to the longest delay.")
    return history


@jax.jit
def _is_integral(parts: Traced, start: Any, longest: Any) -> jax.Array:
    """Whether each part is the integral of the next, as far as the trapezoid rule can tell."""
    values, spacing = _sampled(parts, start, longest), longest / _SAMPLES
    x, slopes = values[:, :-1], values[:, 1:]
    defect = abs(jnp.diff(x, axis=0) - spacing * (slopes[1:] + slopes[:-1]) / 2)
    turns = jnp.pad(abs(jnp.diff(slopes, axis=0)), [(1, 1)] + [(0, 0)] * (x.ndim - 1))
    allowed = spacing * (turns[:-2] + turns[1:-1] + turns[2:]) + 1e-9 * abs(x).max(axis=0)
    return (defect <= allowed).all() & jnp.isfinite(slopes).all() | ~jnp.isfinite(x).all()


def with_derivatives(
    history: Any, shape: tuple[int, ...], degree: int, is_neutral: bool, start: Any, longest: Any
) -> Traced:
    """The first `degree` of (x, x', ...), and for a neutral equation the next too."""
    if not is_neutral:
        return state_signal(history, "history", shape, degree)
    given = signal_of(history, "history")
    if given.result.shape == (degree + 1, *shape):
        return given
    lower = state_signal(history, "history", shape, degree)

    def extended(t: jax.Array, bound: tuple) -> jax.Array:
        lower, validity = bound
        values, slopes = jax.jvp(lower, (t,), (jnp.ones_like(t),))
        return jnp.concatenate([values, validity * slopes[-1:]])

    try:
        parts = traced("history", extended, [], (lower, 1.0))
    except (TdsError, NotImplementedError) as error:
        raise TdsError(_NO_DERIVATIVE) from error
    if not given.is_timed:
        return parts
    # Parts that the user gave need not be each other's derivatives.
    first = degree - 1 if given.result.shape == (degree, *shape) else 0
    found = traced("history", lambda t, parts: parts(t)[first:], [], parts)
    is_valid = _is_integral(*jax.lax.stop_gradient((found, start, longest)))
    if not is_traced(is_valid) and not is_valid:
        raise TdsError(_NO_DERIVATIVE)
    return traced("history", extended, [], (lower, jnp.where(is_valid, 1.0, jnp.nan)))
