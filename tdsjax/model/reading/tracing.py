"""Traces a user's function once and reads the result."""

import os
import traceback
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.terms import S, Terms
from tdsjax.model.factoring.arrays import Fractions
from tdsjax.model.reading.digest import content_of
from tdsjax.model.reading.interpreter import Interpreter
from tdsjax.model.reading.values import Known, Opaque, delays_in, fault_of
from tdsjax.model.structure import Function, Slot, Structure, independent_of_s
from tdsjax.numerics.contexts import as_written
from tdsjax.numerics.errors import TdsError, is_traced

_CONCRETE_ERRORS = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class TraceError(TdsError):
    """The function could not be run on tracers."""

    def __init__(self, message: str, may_need_values: bool = True) -> None:
        """A parameter with no value is traced as a scalar, and may be meant as an array or size."""
        super().__init__(message)
        self.may_need_values = may_need_values


def trace(
    function: Callable[..., Any], slots: Mapping[str, Slot], fixed: Mapping[str, Any]
) -> tuple[Structure, tuple[Any, ...]]:
    """The structure of `function(s, **parameters)`, and the tracers that it closes over."""

    def flat(s: jax.Array, *values: jax.Array) -> jax.Array:
        return _as_array(function(s, **dict(zip(slots, values, strict=True)), **fixed))

    closed = _jaxpr(flat, [Slot((), complex), *slots.values()])
    captured = tuple(const for const in closed.consts if isinstance(const, jax.core.Tracer))
    traced = Traced(closed, function)

    def structure(zeros: frozenset[int]) -> Structure:
        if _has_random_keys(closed):
            return Structure(traced, None, is_real=False)
        (result,) = _read(closed, [S], slots, zeros)
        return _structure_of(traced, result)

    whole = structure(frozenset())
    if whole.layouts and whole.layouts.is_quotient:
        whole.with_zeros = cache(structure)
    return whole, captured


class Formula(Structure):
    """A matrix function that is one block of a diagram, and so has no layout of its own."""

    def __init__(self, closed: Any, function: Function, slots: Mapping[str, Slot]) -> None:
        super().__init__(function, None, is_real=False)
        self._closed, self.shape = closed, closed.out_avals[0].shape
        self._own: Known = (
            Opaque(False) if _has_random_keys(closed) else _read(closed, [S], slots)[0]
        )
        _check_analytic(self._own)

    @property
    def is_algebraic(self) -> bool:
        return not isinstance(self._own, Opaque)

    @property
    def is_bare_delay(self) -> bool:
        keys = list(self._own.coefs) if isinstance(self._own, Terms) else []
        return len(keys) == 1 and not keys[0].power

    def value(self, inputs: Sequence[Node]) -> Known:
        """With these nodes for its parameters, and then for the tracers that it closes over."""
        if _has_random_keys(self._closed):
            return self._own
        tracers = [id(const) for const in self._closed.consts if is_traced(const)]
        count = len(inputs) - len(tracers)
        interpreter = Interpreter(dict(zip(tracers, inputs[count:], strict=True)))
        return interpreter.run(self._closed, [S, *inputs[:count]])[0]


def trace_block(
    function: Callable[..., Any], slots: Mapping[str, Slot], fixed: Mapping[str, Any]
) -> tuple[Structure, tuple[Any, ...]]:
    """As `trace`, for a function that returns any matrix. A vector is a row."""

    def flat(s: jax.Array, *values: jax.Array) -> jax.Array:
        result = function(s, **dict(zip(slots, values, strict=True)), **fixed)
        matrix = None if result is None else jnp.atleast_2d(jnp.asarray(result))
        if matrix is None or matrix.ndim > 2 or not matrix.size:
            raise TdsError("The function must return a scalar or a matrix for a scalar s.")
        return matrix

    closed = _jaxpr(flat, [Slot((), complex), *slots.values()])
    return Formula(closed, Traced(closed, function), slots), tuple(filter(is_traced, closed.consts))


def trace_in_time(
    function: Callable[..., Any], source: object, slots: Mapping[str, Slot]
) -> tuple["Traced", tuple[Any, ...]]:
    """`function(t, **parameters)` of a real t, unread, and the tracers that it closes over."""

    def flat(t: jax.Array, *values: jax.Array) -> Any:
        return function(t, **dict(zip(slots, values, strict=True)))

    closed = _jaxpr(flat, [Slot((), float), *slots.values()], "t")
    return Traced(closed, source), tuple(filter(is_traced, closed.consts))


def _check_analytic(result: Known) -> None:
    if fault := fault_of([result]):
        raise TdsError(
            f"The function {fault.cause}, so it is not analytic and its roots cannot be counted. "
            "Use s only in arithmetic and in functions such as jnp.exp; for a removable "
            "singularity use tds.uniform_kernel or tds.exponential_kernel."
        )


def _structure_of(function: Function, result: Known) -> Structure:
    _check_analytic(result)
    if isinstance(result, Node):
        raise independent_of_s(result)
    assert isinstance(result, Terms | Fractions | Opaque)
    value = result.matrix if isinstance(result, Opaque) else result
    written = sorted(delays_in([result]), key=lambda node: node.digest)
    return Structure(function, value, result.is_real, written=written)


def expressions(function: Callable[..., Sequence[Any]], slots: Mapping[str, Slot]) -> list[Node]:
    """The arrays that `function(**parameters)` returns, where there is no s."""
    closed = _jaxpr(
        lambda *values: function(**dict(zip(slots, values, strict=True))), slots.values()
    )
    return cast(list[Node], _read(closed, [], slots))


def _jaxpr(function: Callable[..., Any], slots: Iterable[Slot], variable: str = "s") -> Any:
    try:
        with as_written(True):
            return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(*slot) for slot in slots))
    except TdsError:
        raise
    except Exception as error:
        message = _explain(error, variable) + _users_line(error)
        raise TraceError(message, _is_about_shape(error)) from error


def _as_array(result: Any) -> jax.Array:
    if result is None:
        raise TdsError("The function returns None. Return the characteristic function's value.")
    array = jnp.asarray(result)
    if array.size == 1 and array.ndim != 2:
        return array.squeeze() if array.ndim else array
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise TraceError(
            f"The function returns the shape {array.shape}. "
            "Return a scalar or a square matrix for a scalar s."
        )
    return array


def _is_about_shape(error: Exception) -> bool:
    is_size = isinstance(error, jax.errors.TracerIntegerConversionError)
    return is_size or not isinstance(error, (*_CONCRETE_ERRORS, NameError))


def _users_line(error: Exception) -> str:
    libraries = tuple(str(Path(module.__file__ or "").parent) + os.sep for module in (jax, np))
    libraries += (str(Path(__file__).parents[2]) + os.sep,)
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.line for frame in frames if not frame.filename.startswith(libraries)]
    return f"\n    {lines[-1]:.160}" if lines and lines[-1] else ""


def _explain(error: Exception, variable: str) -> str:
    summary = f"{type(error).__name__}: {(str(error).strip().splitlines() or [''])[0]}"
    if isinstance(error, jax.errors.TracerBoolConversionError):
        choice = "a choice that depends on a parameter; a comparison of s is not analytic"
        return (
            f"The function uses `if`, `max` or the like on {variable} or on a parameter. Use "
            f"jnp.where for {choice if variable == 's' else 'such a choice'}."
        )
    if isinstance(error, _CONCRETE_ERRORS):
        return (
            f"The function passes {variable} or a parameter to NumPy, math, cmath or Python's own "
            "conversions, which JAX cannot trace. Use jax.numpy: jnp.exp, jnp.array and so on."
        )
    return f"The function fails when JAX calls it. Correct it. {summary}"


def _read(
    closed: Any, first: list[Known], slots: Mapping[str, Slot], zeros: Container[int] = ()
) -> list[Known]:
    inputs = [
        ex.zeros(slot.shape) if at in zeros else ex.parameter(at, *slot)
        for at, slot in enumerate(slots.values())
    ]
    tracers = filter(is_traced, closed.consts)
    captured = {
        id(x): ex.parameter(at, x.shape, x.dtype) for at, x in enumerate(tracers, len(slots))
    }
    return Interpreter(captured).run(closed, [*first, *inputs])


def _has_random_keys(closed: Any) -> bool:
    jaxpr = closed.jaxpr
    variables = [*jaxpr.constvars, *(var for eqn in jaxpr.eqns for var in eqn.outvars)]
    return any(not isinstance(var.aval.dtype, np.dtype) for var in variables)


def _own_copy(const: Any) -> Any:
    return const if isinstance(const, jax.Array) else np.array(const)


class Traced(Function):
    """Evaluates a jaxpr at `(s, *parameters, *captured)`."""

    def __init__(self, closed: Any, source: object) -> None:
        self.jaxpr, self.source = closed.jaxpr, source
        self.consts = [None if is_traced(x) else _own_copy(x) for x in closed.consts]
        hash(self)  # now, before the caller can change an array that the jaxpr holds

    def __call__(self, s: Any, *inputs: Any) -> jax.Array:
        return jnp.asarray(self.outputs(s, *inputs)[0], complex)

    def outputs(self, s: Any, *inputs: Any) -> list[Any]:
        count = len(self.jaxpr.invars) - 1
        captured = iter(inputs[count:])
        consts = [next(captured) if const is None else const for const in self.consts]
        pairs = zip((s, *inputs[:count]), self.jaxpr.invars, strict=True)
        args = [jnp.asarray(value, var.aval.dtype) for value, var in pairs]
        return jax.core.eval_jaxpr(self.jaxpr, consts, *args)

    def content(self) -> Iterator[bytes]:
        return content_of([self.jaxpr, self.consts])
