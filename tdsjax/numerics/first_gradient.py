"""A first gradient outside ``jit``, for which JAX would compile dozens of kernels, one by one."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.compiling import is_inside_jit, may_interpret, question, quick_jit
from tdsjax.numerics.errors import is_traced

_Arguments = ParamSpec("_Arguments")

_MOST_SLOPES = 32  # forward mode carries one tangent for each


def differentiable_question(
    function: Callable[_Arguments, jax.Array],
) -> Callable[_Arguments, jax.Array]:
    """A `question` with one real answer, whose first slopes are one interpreted kernel."""
    asked: set[tuple] = set()

    @question
    @wraps(function)
    def ask(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> jax.Array:
        leaves, tree = jax.tree.flatten((args, kwargs))
        varied = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
        shape = (len(leaves), *((i, x.shape) for i, x in varied.items()))
        if not varied or shape in asked or not _is_small_derivative(list(varied.values())):
            return function(*args, **kwargs)
        asked.add(shape)

        def answer(values: dict[int, Any]) -> jax.Array:
            args, kwargs = tree.unflatten([values.get(i, x) for i, x in enumerate(leaves)])
            return function(*args, **kwargs)

        return _with_slopes(answer)(varied)

    return ask


def _is_small_derivative(tracers: list) -> bool:
    """Whether these are a few real numbers that are traced only for their derivatives."""
    if not may_interpret() or is_inside_jit() or any(x.dtype != float for x in tracers):
        return False
    return sum(x.size for x in tracers) <= _MOST_SLOPES and not is_traced(
        lax.stop_gradient(tracers)
    )


def _with_slopes(answer: Callable[[Any], jax.Array]) -> Callable[[Any], jax.Array]:
    sloped = jax.custom_jvp(answer)

    @sloped.defjvp
    def _jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        if is_traced(primals):  # a higher derivative
            return jax.jvp(answer, primals, tangents)
        value = answer(*primals)  # on plain numbers, so that it checks them and warns
        return value, _change(quick_jit(jax.jacfwd(answer))(*primals), *tangents)

    return sloped


@jax.jit
def _change(slopes: dict, tangents: dict) -> jax.Array:
    return jnp.stack([jnp.vdot(slopes[key], tangents[key]) for key in slopes]).sum()
