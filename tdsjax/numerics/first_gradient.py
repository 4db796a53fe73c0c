"""A first gradient outside ``jit``, for which JAX would compile dozens of kernels, one by one."""

from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.compiling import is_inside_jit, may_interpret, question, quick_jit
from tdsjax.numerics.errors import TdsError, is_traced

_Arguments = ParamSpec("_Arguments")

_MOST_SLOPES = 32  # forward mode carries one tangent for each
_AGREEMENT = 1e-9  # of two runs of one search, relative: about the gap that certifies a root


def differentiable_question(
    function: Callable[_Arguments, jax.Array],
) -> Callable[_Arguments, jax.Array]:
    """A `question` with one real answer, whose first slopes are one interpreted kernel."""
    asked: set[tuple] = set()
    plain = question(function)

    @question  # apart from the plain one, which has usually been asked before
    def sloped(answer: Callable[[Any], jax.Array], varied: dict) -> jax.Array:
        return (_with_slopes(answer) if may_interpret() else answer)(varied)

    @wraps(function)
    def ask(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> jax.Array:
        leaves, tree = jax.tree.flatten((args, kwargs))
        varied = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
        shape = (len(leaves), *((i, x.shape) for i, x in varied.items()))
        if not varied or shape in asked or not _is_small_derivative(list(varied.values())):
            return plain(*args, **kwargs)
        if any(map(callable, leaves)):  # a bare function may close over more traced values
            return plain(*args, **kwargs)
        asked.add(shape)

        def answer(values: dict[int, Any]) -> jax.Array:
            args, kwargs = jax.tree.unflatten(tree, (values.get(*x) for x in enumerate(leaves)))
            return function(*args, **kwargs)

        return sloped(answer, varied)

    return ask


def _is_small_derivative(tracers: list) -> bool:
    """Whether these are a few real numbers that are traced only for their derivatives."""
    if is_inside_jit() or any(x.dtype != float for x in tracers):
        return False
    is_small = sum(x.size for x in tracers) <= _MOST_SLOPES
    return is_small and not is_traced(lax.stop_gradient(tracers))


def _with_slopes(answer: Callable[[Any], jax.Array]) -> Callable[[Any], jax.Array]:
    sloped = jax.custom_jvp(answer)

    def twice(values: Any) -> tuple[jax.Array, jax.Array]:
        value = answer(values)
        return value, value

    @sloped.defjvp
    def _jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
        if not is_traced(primals):  # as they are for a higher derivative
            value = answer(*primals)  # on plain numbers, so that it checks them and warns
            with suppress(TdsError, jax.errors.JAXTypeError):
                slopes, traced = quick_jit(jax.jacfwd(twice, has_aux=True))(*primals)
                # Some answers are found only from plain numbers.
                if np.isclose(np.asarray(traced), np.asarray(value), rtol=_AGREEMENT, atol=0):
                    return value, _change(slopes, *tangents)
        return jax.jvp(answer, primals, tangents)

    return sloped


@jax.jit
def _change(slopes: dict, tangents: dict) -> jax.Array:
    return jnp.stack([jnp.vdot(slopes[key], tangents[key]) for key in slopes]).sum()
