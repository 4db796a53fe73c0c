"""Runs a jaxpr on symbolic values."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.terms import Terms
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring import linear
from tdsjax.model.factoring.arrays import Fractions, Value
from tdsjax.model.factoring.factors import nodes_in
from tdsjax.model.forms import Lag, Window
from tdsjax.model.reading import rules
from tdsjax.model.reading.rearranging import REARRANGING, rearrange, slices, stacked
from tdsjax.model.reading.values import (
    Known,
    NotAnalytic,
    Opaque,
    Part,
    delays_in,
    fault_of,
    with_parts,
)
from tdsjax.numerics.errors import TdsError

_MAX_ITERATIONS = 2000

_CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint"}
_CUSTOM_CALLS = {"custom_jvp_call", "custom_vjp_call"}
_KERNELS: dict[str, Any] = {"tdsjax_window": Window, "tdsjax_lag": Lag}
# These are analytic, though they pivot or branch on the size of their argument.
_LIBRARY = {"det", "_det", "inv", "solve", "_solve", "expm", "sinc", "lu_factor", "lu_solve"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "max", "min", "reduce_max", "reduce_min"}


def run(closed: Any, args: Sequence[Known], consts: Sequence[Known] | None = None) -> list[Known]:
    jaxpr = getattr(closed, "jaxpr", closed)
    if consts is None:
        consts = [ex.constant(const) for const in getattr(closed, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))

    def read(var: Any) -> Known:
        return ex.constant(np.asarray(var.val)) if isinstance(var, Literal) else known[var]

    for eqn in jaxpr.eqns:
        if eqn.outvars:
            known.update(zip(eqn.outvars, _step(eqn, list(map(read, eqn.invars))), strict=True))
    return list(map(read, jaxpr.outvars))


def _step(eqn: Any, args: list[Known]) -> Sequence[Known]:
    name = eqn.primitive.name
    try:
        if name in _CALLS | _CUSTOM_CALLS:
            return _call(eqn, args)
        if name in _CONTROL_FLOW:
            return _CONTROL_FLOW[name](eqn, args)
        if name in {"real", "imag"} and isinstance(args[0], Terms | Fractions | Opaque):
            return [Part(name, args[0])]
        if any(isinstance(arg, Part) for arg in args):
            return _with_parts(eqn, args)
        if name in REARRANGING:
            return rearrange(eqn, _algebraic(args))
        return [_typed(rules.arithmetic(eqn, _algebraic(args)), eqn.outvars[0].aval)]
    except NotQuasiPolynomial:
        return _unknown(eqn, args)


def _algebraic(args: Sequence[Known]) -> list[Value]:
    """A determinant stays a matrix unless it is used further."""
    values = [
        linear.determinant(x.matrix) if isinstance(x, Opaque) and x.matrix else x for x in args
    ]
    if not _is_algebraic(values):
        raise NotQuasiPolynomial
    return cast(list[Value], values)


def _typed(value: Value, aval: Any) -> Value:
    if isinstance(value, Node) and value.dtype.kind in "biu" and aval.dtype.kind not in "biu":
        value = ex.cast(value, float)
    return value if value.shape == aval.shape else ar.broadcast(value, aval.shape)


def _with_parts(eqn: Any, args: list[Known]) -> Sequence[Known]:
    part, result = args[0], eqn.outvars[0].aval
    _check_finite(eqn.primitive.name, args)
    if eqn.primitive.name == "broadcast_in_dim" and isinstance(part, Part):

        def spread(value: Any) -> Any:
            if isinstance(value, Opaque):
                return value
            return rearrange(eqn, [ar.broadcast(value, eqn.invars[0].aval.shape)])[0]

        return [Part(part.which, *map(spread, (part.whole, part.scale, part.offset)))]
    if eqn.primitive.name in _COMPARISONS or result.dtype.kind in "biu":
        return _unknown(eqn, args)
    return [with_parts(eqn.primitive.name, args, result.shape)] * len(eqn.outvars)


def _unknown(eqn: Any, args: list[Known], is_analytic: bool = False) -> Sequence[Known]:
    """An operation with no rule: JAX evaluates it if it does not involve s."""
    name, results = eqn.primitive.name, [var.aval for var in eqn.outvars]
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if len(nodes) == len(args):
        return ex.call(_bound(eqn), nodes, results)
    for fault in filter(None, map(fault_of, args)):
        return [fault] * len(results)
    _check_finite(name, args)
    if name in _COMPARISONS:
        return [NotAnalytic("compares something that depends on s")] * len(results)
    fault = NotAnalytic(f"applies {name} to something that depends on s")
    if name in {"conj", "sign", "stop_gradient"}:
        return [fault]
    has_body = name == "fft" or any(callable(x) or hasattr(x, "eqns") for x in eqn.params.values())
    is_real = (is_analytic or not has_body) and all(getattr(arg, "is_real", False) for arg in args)
    return [
        Opaque(is_real, delays_in(args)) if is_analytic or x.dtype.kind == "c" else fault
        for x in results
    ]


class NotFinite(TdsError):
    """A constant in the function is NaN or infinite."""


def _check_finite(name: str, args: list[Known]) -> None:
    """An analytic function has no coefficients to check later, so check what flows into it."""
    nodes = [x for arg in args if isinstance(arg, Node | Terms) for x in tm.coefs_of(arg).values()]
    products = [x for arg in args if isinstance(arg, Fractions) for y in arg.entries for x in y]
    nodes += nodes_in(products)
    is_finite = all(np.isfinite(node.data).all() for node in nodes if node.is_constant)
    if name in {"add", "sub", "mul", "div", "pow"} and not is_finite:
        raise NotFinite("A number in the function is NaN or infinite. Give finite values.")


def _bound(eqn: Any) -> Callable[..., list[jax.Array]]:
    def function(*args: Any) -> list[jax.Array]:
        typed = [jnp.asarray(x, var.aval.dtype) for x, var in zip(args, eqn.invars, strict=True)]
        results = eqn.primitive.bind(*typed, **eqn.primitive.get_bind_params(eqn.params))
        results = results if eqn.primitive.multiple_results else [results]
        return [jnp.asarray(x, ex.widened(x.dtype)) for x in results]

    return jax.jit(function)


def _call(eqn: Any, args: list[Known]) -> Sequence[Known]:
    body, name = eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], eqn.params.get("name")
    is_free_of_s = all(isinstance(arg, Node) for arg in args)
    if name in _KERNELS:
        try:
            if len(args) == 3 and len(eqn.outvars) == 1:
                return [rules.kernel(_KERNELS[name], _algebraic(args))]
        except NotQuasiPolynomial:
            pass
        return _unknown(eqn, args, is_analytic=True)
    if name in _LIBRARY and "jax" in _source_folders(body):
        if isinstance(matrix := args[0], Terms | Fractions) and len(matrix.shape) == 2:
            if name == "det" and _is_one_determinant(eqn):
                return [Opaque(matrix.is_real, delays_in(args), matrix=matrix)]
            with suppress(NotQuasiPolynomial):
                return [_solved(name, _algebraic(args))]
        return _real_if_possible(_unknown(eqn, args, is_analytic=True), args)
    # A custom derivative has to stay, and an equilibrium is found by one compiled call.
    if is_free_of_s and (eqn.primitive.name in _CUSTOM_CALLS or name == "tdsjax_equilibrium"):
        raise NotQuasiPolynomial
    return run(body, args)


def _solved(name: str, args: list[Value]) -> Value:
    if name == "inv" and len(args) == 1:
        return linear.inverse(args[0])
    if name not in {"solve", "_solve"} or len(args) != 2 or len(args[1].shape) not in (1, 2):
        raise NotQuasiPolynomial
    columns = "c" * (len(args[1].shape) - 1)
    return ar.dot(linear.inverse(args[0]), args[1], f"ab...,b{columns}...->a{columns}...")


def _source_folders(body: Any) -> list[str]:
    source = getattr(body, "jaxpr", body).debug_info.func_src_info or ""
    return source.replace("\\", "/").split("/")[-4:]


def _is_one_determinant(eqn: Any) -> bool:
    return len(eqn.invars) == len(eqn.outvars) == 1 and not eqn.outvars[0].aval.shape


def _real_if_possible(results: Sequence[Known], args: list[Known]) -> Sequence[Known]:
    if not all(isinstance(arg, Node) and arg.is_real for arg in args):
        return results
    return [ex.elementwise("real", x) if isinstance(x, Node) else x for x in results]


def _merged(values: Sequence[Known]) -> Known:
    """What can be said of any mixture of the values, where one of them has no terms."""
    is_real = all(getattr(value, "is_real", False) for value in values)
    return next(filter(None, map(fault_of, values)), Opaque(is_real, delays_in(values)))


def _is_algebraic(values: Sequence[Known]) -> bool:
    return all(isinstance(value, Value) for value in values)


def _cond(eqn: Any, args: list[Known]) -> Sequence[Known]:
    which, branches = args[0], eqn.params["branches"]
    if isinstance(which, Node) and which.is_constant:
        return run(branches[int(np.clip(which.data, 0, len(branches) - 1))], args[1:])
    if not isinstance(which, Node) or all(isinstance(arg, Node) for arg in args):
        raise NotQuasiPolynomial
    return [
        rules.select(which, _algebraic(cases)) if _is_algebraic(cases) else _merged(cases)
        for cases in zip(*(run(branch, args[1:]) for branch in branches), strict=True)
    ]


def _scan(eqn: Any, args: list[Known]) -> Sequence[Known]:
    params, length = eqn.params, eqn.params["length"]
    if "num_consts" in params:
        fixed, carried = params["num_consts"], params["num_carry"]
    else:
        fixed, carried = (len(part) for part in params["ft_in"].unpack()[:2])
    is_free_of_s = all(isinstance(arg, Node) for arg in args)
    if not 0 < length <= (64 if is_free_of_s else _MAX_ITERATIONS):
        raise NotQuasiPolynomial
    consts, carry = args[:fixed], args[fixed : fixed + carried]
    columns: list[Sequence[Known]] = [
        slices(x) if isinstance(x, Value) else [x] * length for x in args[fixed + carried :]
    ]
    order, rows = slice(None, None, -1 if params["reverse"] else 1), []
    for step in range(length)[order]:
        results = run(params["jaxpr"], [*consts, *carry, *(column[step] for column in columns)])
        carry = results[:carried]
        rows.append(results[carried:])
    outputs = [
        stacked(_algebraic(column)) if _is_algebraic(column) else _merged(column)
        for column in zip(*rows[order], strict=True)
    ]
    if carried + len(outputs) != len(eqn.outvars):
        raise NotQuasiPolynomial
    return [*carry, *outputs]


def _while(eqn: Any, args: list[Known]) -> Sequence[Known]:
    params = eqn.params
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    carry = args[second:]
    for _ in range(0 if all(isinstance(arg, Node) for arg in args) else _MAX_ITERATIONS):
        (goes_on,) = run(params["cond_jaxpr"], [*args[:first], *carry])
        if isinstance(goes_on, NotAnalytic):
            return [goes_on] * len(carry)
        if not (isinstance(goes_on, Node) and goes_on.is_constant and not goes_on.shape):
            break
        if not goes_on.data:
            return carry
        carry = run(params["body_jaxpr"], [*args[first:second], *carry])
    raise NotQuasiPolynomial


_CONTROL_FLOW = {"cond": _cond, "scan": _scan, "while": _while}
