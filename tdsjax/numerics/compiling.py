"""When and how a kernel is compiled. Most take seconds to compile and microseconds to run.

The first time that a question is asked of a shape of system, its kernels are interpreted on NumPy.
They are compiled when it is asked again, or as soon as interpreting proves dearer.
"""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, lru_cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import jax

from tdsjax.numerics.errors import is_traced
from tdsjax.numerics.interpreting import Interpreter, NotWorthIt
from tdsjax.numerics.stored_kernels import entry_name, lowered

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_MOST_SHAPES = 1024  # of one kernel that are remembered; a shape may keep a user's function alive
_UNOPTIMISED = {"xla_backend_optimization_level": 0}  # compiles in a third, runs in twice the time
_ROUGH_SECONDS = 2.0  # of which optimising would have saved half, about what it costs


@dataclass(eq=False)
class _Asking:
    """One call of a public function."""

    question: Callable | None  # None where nothing may be interpreted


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


@contextmanager
def only_compiled() -> Iterator[None]:
    """For answers whose last digits must not depend on what was asked before."""
    token = _asking.set(_Asking(None))
    try:
        yield
    finally:
        _asking.reset(token)


def may_interpret() -> bool:
    """Whether a `question` is under way."""
    return bool((asking := _asking.get()) and asking.question)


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
class Process:
    """What a program that owns its process, and asks one thing, may allow."""

    folder: Path | None = None  # private, for lowered kernels
    is_brief: bool = False  # a kernel is optimised only once it has run for long


process = Process()


class _Kernel:
    """One function at one shape of its arguments, and the way that it is run."""

    def __init__(self, function: Callable, shape: tuple) -> None:
        self.is_compiled = False
        self._askings: dict[Callable, _Asking] = {}  # the first of each question
        self._interpreter: Interpreter | None = None
        name = process.folder and entry_name(function, shape)
        self.entry = process.folder / name if process.folder and name else None
        self._lock, self._seconds = threading.Lock(), 0.0
        self._lowered: Callable | None = None
        self._tiers: dict[bool, Callable] = {}

    def interpreted(self, trace: Callable[[], Any], leaves: list) -> Any:
        """Raises `NotWorthIt` unless this is the first asking of a question."""
        asking = _asking.get()
        if not (asking and asking.question):
            raise NotWorthIt
        if self._askings.setdefault(asking.question, asking) is not asking:
            raise NotWorthIt
        with self._lock:
            if self._interpreter is None:
                if self.entry and self.entry.exists():
                    raise NotWorthIt
                traced = trace()
                self._results, self._interpreter = traced.out_tree, Interpreter(traced.lojax.jaxpr)
            return self._results.unflatten(jax.device_put(self._interpreter(*leaves)))

    def in_process(self, flat: Callable, leaves: list, options: dict, may_wait: bool) -> Any:
        """The result as `process` allows; ``may_wait`` is for its optimisation."""
        is_rough = may_wait and process.is_brief and self._seconds < _ROUGH_SECONDS
        with self._lock:
            if is_rough not in self._tiers:
                if self._lowered is None:
                    self._lowered = lowered(self.entry, flat, leaves) if self.entry else flat
                options = quick_options() | _UNOPTIMISED if is_rough else options
                jitted = jax.jit(self._lowered, compiler_options=options)
                jitted.lower(*leaves).compile()  # so that only running is timed
                self._tiers[is_rough] = jitted
        if not is_rough:
            return self._tiers[False](*leaves)
        start = time.perf_counter()
        results = jax.block_until_ready(self._tiers[True](*leaves))
        self._seconds += time.perf_counter() - start
        return results


def quick_jit(
    function: Callable[_Arguments, _Result],
    *,
    optimise: bool = True,
    is_hot: bool = False,
    static_argnums: int | tuple[int, ...] = (),
) -> Callable[_Arguments, _Result]:
    """``jax.jit``, with all that shortens the first call wherever JAX allows it.

    Without ``optimise`` it compiles in a third of the time, for long code over few numbers. A
    kernel that ``is_hot`` runs at every node of a chart, and gets the best code that XLA can make.
    """
    static = static_argnums if isinstance(static_argnums, tuple) else (static_argnums,)
    nested = jax.jit(function, static_argnums=static)
    kernel_of = lru_cache(_MOST_SHAPES)(lambda *shape: _Kernel(function, shape))
    lock = threading.Lock()

    @cache
    def options() -> dict[str, Any]:
        return {} if is_hot else quick_options() | ({} if optimise else _UNOPTIMISED)

    outermost = cache(lambda: jax.jit(function, static_argnums=static, compiler_options=options()))

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        varying = [None if place in static else x for place, x in enumerate(args)]
        leaves, tree = jax.tree.flatten((varying, kwargs))
        if any(isinstance(x, jax.core.Tracer) for x in leaves) or is_inside_jit():
            return nested(*args, **kwargs)
        fixed = {place: args[place] for place in static}
        types: list = [(getattr(x, "shape", ()), getattr(x, "dtype", type(x))) for x in leaves]
        with lock:  # or two threads could each compile their own
            kernel = kernel_of(tree, *fixed.values(), *types)
        if not kernel.is_compiled:
            try:
                return kernel.interpreted(lambda: nested.trace(*args, **kwargs), leaves)
            except NotWorthIt:
                kernel.is_compiled = True
        if not (process.is_brief or kernel.entry):
            return outermost()(*args, **kwargs)

        def flat(*leaves: Any) -> Any:
            varying, kwargs = jax.tree.unflatten(tree, leaves)
            return nested(*(fixed.get(place, x) for place, x in enumerate(varying)), **kwargs)

        return kernel.in_process(flat, leaves, options(), optimise and not is_hot)

    return call
