"""When and how a kernel is compiled. Most take seconds to compile and microseconds to run.

The first time that a question is asked of a shape of system, its kernels are interpreted on NumPy.
They are compiled when it is asked again, or as soon as interpreting proves dearer.
"""

import os
from collections.abc import Callable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache, lru_cache, wraps
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from tdsjax.numerics.errors import is_traced
from tdsjax.numerics.interpreting import Interpreter, NotWorthIt

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_MOST_SHAPES = 1024  # of one kernel that are remembered; a shape may keep a user's function alive


@dataclass(eq=False)
class _Asking:
    """One call of a public function."""

    question: Callable


_asking: ContextVar[_Asking | None] = ContextVar("asking", default=None)


def question(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Marks a public function that is about one system, whose kernels may be interpreted."""

    @wraps(function)
    def ask(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if _asking.get() or os.environ.get("TDSJAX_ALWAYS_COMPILE", "0") != "0":
            return function(*args, **kwargs)
        token = _asking.set(_Asking(function))
        try:
            return function(*args, **kwargs)
        finally:
            _asking.reset(token)

    return ask


def may_interpret() -> bool:
    """Whether a `question` is under way."""
    return _asking.get() is not None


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


@dataclass
class _FirstCalls:
    """What is known of one kernel at one shape of its arguments."""

    askings: dict[Callable, _Asking] = field(default_factory=dict)  # the first of each question
    interpreter: Interpreter | None = None
    results: Any = None  # their tree
    is_compiled: bool = False


def quick_jit(
    function: Callable[_Arguments, _Result], *, optimise: bool = True, static_argnums: Any = ()
) -> Callable[_Arguments, _Result]:
    """``jax.jit``, with options that shorten the first call wherever JAX allows options.

    Without ``optimise`` it compiles in half the time again, for long code that runs once.
    """
    extra = {} if optimise else {"xla_backend_optimization_level": 0}
    static = tuple(np.atleast_1d(static_argnums).astype(int).tolist())
    nested = jax.jit(function, static_argnums=static)
    outermost = cache(
        lambda: jax.jit(function, static_argnums=static, compiler_options=quick_options() | extra)
    )
    first_calls = lru_cache(_MOST_SHAPES)(lambda *shape: _FirstCalls())

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        leaves, tree = jax.tree.flatten(
            ([x for i, x in enumerate(args) if i not in static], kwargs)
        )
        if is_traced(leaves) or is_inside_jit():
            return nested(*args, **kwargs)
        types = ((getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves)
        first = first_calls(tree, *(args[i] for i in static), *types)
        if not first.is_compiled:
            asking = _asking.get()
            if asking and first.askings.setdefault(asking.question, asking) is asking:
                if first.interpreter is None:
                    traced = nested.trace(*args, **kwargs)
                    first.results, first.interpreter = traced.out_tree, Interpreter(traced.jaxpr)
                with suppress(NotWorthIt):
                    return first.results.unflatten(jax.device_put(first.interpreter(*leaves)))
            first.is_compiled = True
        return outermost()(*args, **kwargs)

    return call
