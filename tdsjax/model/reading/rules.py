"""What the arithmetic primitives of JAX do to expressions and to sums of terms.

A rule raises `NotQuasiPolynomial` where it cannot say.
"""

import itertools
import string
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.indexing import distinct_entries
from tdsjax.model.algebra.terms import Key
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring.arrays import Fractions, Value
from tdsjax.model.factoring.expanding import is_harmless
from tdsjax.model.forms import Window
from tdsjax.model.reading.rearranging import scatter, slices, stacked

_MAX_POWER = 1000
_MAX_UNROLLED = 256

_REAL_ON_REALS = {"exp", "expm1", "sin", "cos", "tan", "sinh", "cosh", "tanh", "abs", "sign"}
_NUMPY_NAMES = {name: name for name in (*_REAL_ON_REALS, "log", "log1p", "sqrt", "cbrt")} | {
    "floor": "floor",
    "ceil": "ceil",
    "pow": "power",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "atan2": "arctan2",
    "max": "maximum",
    "min": "minimum",
    "rem": "fmod",
    "eq": "equal",
    "ne": "not_equal",
    "lt": "less",
    "le": "less_equal",
    "gt": "greater",
    "ge": "greater_equal",
    "and": "bitwise_and",
    "or": "bitwise_or",
    "not": "invert",
    "is_finite": "isfinite",
    "stop_gradient": "freeze",
}


def arithmetic(eqn: Any, args: Sequence[Value]) -> Value:
    name, params, result = eqn.primitive.name, eqn.params, eqn.outvars[0].aval
    is_integer = result.dtype.kind in "biu"
    if result.dtype.kind == "u":  # wraps around
        raise NotQuasiPolynomial
    match name:
        case "add" | "add_any":
            return ar.add(*args)
        case "sub":
            return ar.add(args[0], ar.negative(args[1]))
        case "neg":
            return ar.negative(args[0])
        case "mul":
            return ar.multiply(*args)
        case "div" if not is_integer:
            return ar.divide(*args)
        case "square":
            return _integer_power(args[0], 2)
        case "integer_pow":
            return _integer_power(args[0], params["y"])
        case "pow" if result.dtype.kind == "c":
            return _complex_power(*args)
        case "polynomial":
            return reduce(lambda total, x: ar.add(ar.multiply(total, args[0]), x), args[:0:-1])
        case "reduce_sum":
            return ar.summed(args[0], tuple(params["axes"]))
        case "reduce_prod":
            return _product(args[0], params["axes"])
        case "cumsum" | "cumprod":
            return _accumulated(name, args[0], params["axis"], params["reverse"])
        case "dot_general":
            subscripts = _subscripts(params["dimension_numbers"], *(len(x.shape) for x in args))
            return ar.dot(args[0], args[1], subscripts)
        case "scatter-add" | "scatter-mul":
            return scatter(eqn, *args)
        case "scatter-sub":
            return scatter(eqn, args[0], args[1], ar.negative(args[2]))
        case "select_n" if isinstance(args[0], Node):
            return select(args[0], args[1:])
        case "copy" | "copy_p" | "device_put" if len(args) == 1:
            return args[0]
        case "convert_element_type" if result.dtype.kind == "c":
            if isinstance(args[0], Fractions):
                return args[0]
            return tm.linear(lambda node: ex.cast(node, float) if node.is_real else node, args[0])
        case "iota":
            return ex.constant(np.indices(result.shape, result.dtype)[params["dimension"]])
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if len(nodes) == len(args):
        return _without_s(eqn, nodes)
    if isinstance(args[0], Fractions):
        raise NotQuasiPolynomial
    return _exponential(name, args[0])


def _without_s(eqn: Any, args: list[Node]) -> Node:
    name, dtype = eqn.primitive.name, eqn.outvars[0].aval.dtype
    match name:
        case "real" | "conj":
            return args[0] if args[0].is_real else ex.elementwise(name, *args)
        case "imag":
            return ex.zeros(args[0].shape) if args[0].is_real else ex.elementwise(name, *args)
        case "complex":
            return args[0] + ex.constant(1j) * args[1]
        case "convert_element_type" if args[0].is_real:
            return ex.cast(args[0], dtype)
    if name not in _NUMPY_NAMES:
        raise NotQuasiPolynomial
    if dtype.kind == "c" and name not in _REAL_ON_REALS | {"stop_gradient"}:
        return _on_complex_branch(_NUMPY_NAMES[name], args)
    return ex.elementwise(_NUMPY_NAMES[name], *args)


def _on_complex_branch(name: str, args: Sequence[Node]) -> Node:
    if all(arg.is_constant for arg in args):
        with np.errstate(all="ignore"):
            return ex.constant(getattr(np, name)(*(arg.data.astype(complex) for arg in args)))
    return ex.elementwise(name, *(ex.cast(arg, complex) for arg in args))


def _exponential(name: str, z: tm.Value) -> Value:
    match name:
        case "exp":
            return tm.exp(z)
        case "exp2":
            return tm.exp(tm.multiply(z, ex.constant(np.log(2))))
        case "expm1":
            return tm.add(tm.exp(z), -ex.ONE)
        case "cosh" | "sinh":
            mirrored = tm.exp(tm.negative(z))
            both = tm.add(tm.exp(z), mirrored if name == "cosh" else tm.negative(mirrored))
            return tm.multiply(both, ex.constant(0.5))
        case "tanh":
            return ar.tanh(z)
    raise NotQuasiPolynomial


def _integer_power(base: Value, exponent: int) -> Value:
    if isinstance(base, Node) and exponent not in (0, 1):
        return ex.elementwise("integer_power", base, data=exponent)
    if abs(exponent) > _MAX_POWER:
        raise NotQuasiPolynomial
    return ar.power(base, exponent)


def _is_whole(node: Node) -> bool:
    is_number = node.is_constant and node.is_real and np.isfinite(node.data).all()
    return bool(is_number and (node.data % 1 == 0).all())


def _complex_power(base: Value, exponent: Value) -> Value:
    if isinstance(exponent, Node) and _is_whole(exponent):
        powers = [
            ar.multiply(_integer_power(base, int(power.data)), ex.constant(mask * 1.0))
            for power, mask in distinct_entries(exponent).items()
        ]
        return reduce(ar.add, powers)
    if not isinstance(base, Node):
        raise NotQuasiPolynomial
    if isinstance(exponent, Node):
        return _on_complex_branch("power", [base, exponent])
    logarithm = (
        _on_complex_branch("log", [base]) if base.is_constant else ex.elementwise("log", base)
    )
    return tm.exp(tm.multiply(ar.lowered(exponent), logarithm))


def _short_slices(value: Value, axis: int) -> list[Value]:
    if not 0 < value.shape[axis] <= _MAX_UNROLLED:
        raise NotQuasiPolynomial
    return slices(value, axis)


def _product(value: Value, axes: Sequence[int]) -> Value:
    for axis in sorted(axes, reverse=True):
        value = reduce(ar.multiply, _short_slices(value, axis))
    return value


def _accumulated(name: str, value: Value, axis: int, reverse: bool) -> Value:
    order = slice(None, None, -1 if reverse else 1)
    combine = ar.add if name == "cumsum" else ar.multiply
    partial = itertools.accumulate(_short_slices(value, axis)[order], combine)
    return stacked(list(partial)[order], axis)


def _subscripts(dimensions: Any, left_rank: int, right_rank: int) -> str:
    (left_summed, right_summed), (left_batch, right_batch) = dimensions
    left = string.ascii_lowercase[:left_rank]
    right = list(string.ascii_uppercase[:right_rank])
    for a, b in zip((*left_summed, *left_batch), (*right_summed, *right_batch), strict=True):
        right[b] = left[a]
    result = [left[axis] for axis in left_batch]
    result += [x for x in left if x not in right] + [x for x in right if x not in left]
    return f"{left}...,{''.join(right)}...->{''.join(result)}..."


def select(which: Node, cases: Sequence[Value]) -> Value:
    if which.is_constant:
        places = np.stack(ex.positions([case.shape for case in cases]))
        chosen = np.broadcast_to(which.data.astype(int), places.shape[1:])
        return ar.gather(cases, np.take_along_axis(places, chosen[None], 0)[0])

    def choose(result: Node, *others: Node) -> Node:
        for number, other in enumerate(others, 1):
            is_bool = which.dtype == bool
            is_chosen = which if is_bool else ex.elementwise("equal", which, ex.constant(number))
            if other != result:
                result = ex.elementwise("where", is_chosen, other, result)
        return result

    # A choice is made between coefficients, which leaves behind the rounding of multiplying out.
    products = [x for case in cases if isinstance(case, Fractions) for x in case.products()]
    if not all(map(is_harmless, products)):
        raise NotQuasiPolynomial
    return tm.linear(choose, *map(ar.lowered, cases))


def kernel(kind: type, args: Sequence[Value]) -> Value:
    """The factor for `(s, first, second)`, where s may be shifted by a real expression."""
    shapes = {arg.shape for arg in args} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise NotQuasiPolynomial
    if shapes:
        (shape,) = shapes
        columns = [_short_slices(ar.broadcast(arg, shape), 0) for arg in args]
        return stacked([kernel(kind, row) for row in zip(*columns, strict=True)])
    (slope, offset), first, second = tm.affine_parts(ar.lowered(args[0])), args[1], args[2]
    if not (isinstance(first, Node) and isinstance(second, Node) and slope == ex.ONE):
        raise NotQuasiPolynomial
    if not (first.is_real and second.is_real and offset.is_real):
        raise NotQuasiPolynomial
    if kind is Window:
        fields, factor = (first, second + offset), ex.ONE
        if first.is_zero:
            return factor
    else:
        fields = (first + offset, second)
        factor = ex.ONE if offset.is_zero else ex.elementwise("power", first / fields[0], second)
    return tm.Terms((), {Key(kernels=(kind(*fields),)): factor})
