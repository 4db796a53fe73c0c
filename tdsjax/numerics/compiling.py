"""Compiling loops over scalars, which take seconds to compile and microseconds to run."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax

from tdsjax.numerics.errors import is_traced

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@cache
def quick_options() -> dict[str, Any]:
    """XLA's older CPU code generator, where it still exists, takes less than half the time."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


_identity = jax.jit(lambda x: x)


def is_inside_jit() -> bool:
    """There even a constant becomes a tracer."""
    return is_traced(_identity(0.0))


def quick_jit(
    function: Callable[_Arguments, _Result], *, optimise: bool = True, **settings: Any
) -> Callable[_Arguments, _Result]:
    """``jax.jit``, with options that shorten the first call wherever JAX allows options.

    Without ``optimise`` it compiles in half the time again, for long code that runs once.
    """
    extra = {} if optimise else {"xla_backend_optimization_level": 0}
    nested = jax.jit(function, **settings)
    outermost = cache(
        lambda: jax.jit(function, compiler_options=quick_options() | extra, **settings)
    )

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        is_nested = is_traced((args, kwargs)) or is_inside_jit()
        return (nested if is_nested else outermost())(*args, **kwargs)

    return call
