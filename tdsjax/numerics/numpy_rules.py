"""JAX's primitives on NumPy arrays. Each rule takes an equation's parameters and gives a function.

The meanings are those of the StableHLO specification. Scalars stay NumPy scalars, whose operators
cost a twentieth of a ufunc's call.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

Function = Callable[..., Any]


def _divide(x: Any, y: Any) -> Any:
    return (x - np.fmod(x, y)) // y if x.dtype.kind in "iu" else x / y


def _maximum(x: Any, y: Any) -> Any:
    return np.maximum(x, y) if x.ndim or y.ndim else x if x > y or x != x else y


def _minimum(x: Any, y: Any) -> Any:
    return np.minimum(x, y) if x.ndim or y.ndim else x if x < y or x != x else y


def _select(which: Any, *cases: Any) -> Any:
    if not which.ndim:
        return cases[int(which)]
    return np.where(which, cases[1], cases[0]) if len(cases) == 2 else np.choose(which, cases)


def masked(x: Any, mask: Any) -> Any:
    """The product of ``x`` with zeros and ones, which is zero even where ``x`` is not finite."""
    return np.where(mask, x, x.dtype.type(0))[()]


def _complex(re: Any, im: Any) -> Any:
    """``re + 1j * im`` would spoil the real part where the other is infinite."""
    z = np.empty(np.broadcast(re, im).shape, np.result_type(re, 1j))
    z.real, z.imag = re, im
    return z[()]


def _converted(new_dtype: Any, x: Any) -> Any:
    if x.dtype.kind == "c" and new_dtype.kind != "c":
        x = x.real
    if x.dtype.kind == "f" and new_dtype.kind in "iu":  # saturates, and NaN gives 0
        limits = np.iinfo(new_dtype)
        inside = np.maximum(np.where(x != x, 0.0, x), limits.min).astype(new_dtype)
        return np.where(x >= limits.max, new_dtype.type(limits.max), inside)[()]
    return x.astype(new_dtype) if x.ndim else new_dtype.type(x)


def _broadcast(shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Function:
    new = [axis not in broadcast_dimensions for axis in range(len(shape))]
    index = tuple(None if is_new else slice(None) for is_new in new)

    def broadcast(x: Any) -> Any:
        whole = np.empty(shape, x.dtype)
        whole[...] = x[index]
        return whole

    return broadcast


def _round(rounding_method: Any) -> Function:
    if rounding_method.name == "TO_NEAREST_EVEN":
        return np.rint
    return lambda x: np.where(abs(x - np.trunc(x)) == 0.5, x + np.copysign(0.5, x), np.rint(x))[()]


def _slice(start_indices: tuple, limit_indices: tuple, strides: tuple | None) -> Function:
    steps = strides or (1,) * len(start_indices)
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, steps)))


def _window(shape: tuple, starts: tuple, sizes: tuple) -> tuple[slice, ...]:
    """A window that would stick out is moved inside."""
    firsts = (min(max(int(x), 0), n - m) for x, n, m in zip(starts, shape, sizes, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


def _update_slice(x: Any, update: Any, *starts: Any) -> Any:
    x = np.array(x)
    x[_window(x.shape, starts, update.shape)] = update
    return x


def _dot(dimension_numbers: tuple, preferred_element_type: Any, **_: Any) -> Function:
    (sum_x, sum_y), (batch_x, batch_y) = dimension_numbers

    def dot(x: Any, y: Any) -> Any:
        own_x = [axis for axis in range(x.ndim) if axis not in (*sum_x, *batch_x)]
        own_y = [axis for axis in range(y.ndim) if axis not in (*sum_y, *batch_y)]
        lanes, rows, inner = ([x.shape[a] for a in axes] for axes in (batch_x, own_x, sum_x))
        columns = [y.shape[axis] for axis in own_y]
        m, k, n = (reduce(operator.mul, sides, 1) for sides in (rows, inner, columns))
        left = x.transpose(*batch_x, *own_x, *sum_x).reshape(*lanes, m, k)
        right = y.transpose(*batch_y, *sum_y, *own_y).reshape(*lanes, k, n)
        product = np.matmul(left, right, dtype=preferred_element_type)
        return product.reshape([*lanes, *rows, *columns])[()]

    return dot


def _reduction(ufunc: np.ufunc) -> Function:
    return lambda axes, **_: lambda x: ufunc.reduce(x, tuple(axes), x.dtype)


def _extreme(ufunc: np.ufunc, of_nothing: float) -> Function:
    def extreme(axes: tuple, x: Any) -> Any:
        return ufunc.reduce(x, axes) if x.size else ufunc.reduce(x, axes, initial=of_nothing)

    return lambda axes, **_: partial(extreme, tuple(axes))


def _cumulative(ufunc: np.ufunc) -> Function:
    def rule(axis: int, reverse: bool) -> Function:
        turned = (axis,) * reverse
        return lambda x: np.flip(ufunc.accumulate(np.flip(x, turned), axis, x.dtype), turned)

    return rule


def _position(find: Function) -> Function:
    return lambda axes, index_dtype: lambda x: find(x, axes[0]).astype(index_dtype)


def _iota(dtype: Any, shape: tuple, dimension: int, **_: Any) -> Function:
    return partial(_broadcast(shape, (dimension,)), np.arange(shape[dimension]).astype(dtype))


def _pad(padding_config: tuple) -> Function:
    def pad(x: Any, value: Any) -> Any:
        shape, places, kept = [], [], []
        for size, (low, high, gap) in zip(x.shape, padding_config, strict=True):
            span = max(size * (gap + 1) - gap, 0)
            shape.append(max(low, 0) + span + max(high, 0))
            places.append(slice(max(low, 0), max(low, 0) + span, gap + 1))
            kept.append(slice(max(-low, 0), shape[-1] + min(high, 0)))
        whole = np.full(shape, value)
        whole[tuple(places)] = x
        return whole[tuple(kept)]

    return pad


def _windows(
    shape: tuple, indices: Any, sizes: Any, numbers: Any
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The NumPy index of a gather's or scatter's windows, moved inside; and if they were inside."""
    window_axes, dropped, mapped, lane_axes, lanes_in_indices = numbers
    rank = len(window_axes) + indices.ndim - 1
    index_axes = [axis for axis in range(rank) if axis not in window_axes]

    def along(axis: int, size: int) -> np.ndarray:
        return np.arange(size).reshape([-1 if other == axis else 1 for other in range(rank)])

    places: list[Any] = [0] * len(shape)
    kept = [axis for axis in range(len(shape)) if axis not in (*dropped, *lane_axes)]
    lengths = dict(zip(kept, sizes, strict=True))
    for axis, target in zip(kept, window_axes, strict=True):
        places[axis] = along(target, lengths[axis])
    for axis, source in zip(lane_axes, lanes_in_indices, strict=True):
        places[axis] = along(index_axes[source], shape[axis])
    is_inside = np.expand_dims(np.ones(indices.shape[:-1], bool), window_axes)
    for column, axis in enumerate(mapped):
        start = np.expand_dims(indices[..., column], window_axes).astype(int)
        moved = np.minimum(np.maximum(start, 0), shape[axis] - lengths.get(axis, 1))
        places[axis], is_inside = places[axis] + moved, is_inside & (moved == start)
    *index, is_inside = np.broadcast_arrays(*places, is_inside)
    return tuple(index), is_inside


def _gather(
    dimension_numbers: Any, slice_sizes: tuple, mode: Any, fill_value: Any, **_: Any
) -> Function:
    single = (*dimension_numbers.collapsed_slice_dims, *dimension_numbers.operand_batching_dims)
    sizes = [size for axis, size in enumerate(slice_sizes) if axis not in single]

    def gather(x: Any, indices: Any) -> Any:
        index, is_inside = _windows(x.shape, indices, sizes, dimension_numbers)
        if mode.name == "FILL_OR_DROP":
            return np.where(is_inside, x[index], np.asarray(fill_value, x.dtype))[()]
        return x[index]

    return gather


def _scatter(put: Function, dimension_numbers: Any, mode: Any, **_: Any) -> Function:
    def scatter(x: Any, indices: Any, updates: Any) -> Any:
        x, sizes = np.array(x), [updates.shape[a] for a in dimension_numbers.update_window_dims]
        index, is_inside = _windows(x.shape, indices, sizes, dimension_numbers)
        is_kept = is_inside | (mode.name == "CLIP")
        put(x, tuple(places[is_kept] for places in index), updates[is_kept])
        return x

    return scatter


def _overwrite(update_jaxpr: Any, **params: Any) -> Function:
    if update_jaxpr is not None and update_jaxpr.eqns:
        raise TypeError("a scatter that applies a function")
    return _scatter(operator.setitem, **params)


_SAME_NAME = ["exp", "expm1", "exp2", "log", "log1p", "sqrt", "cbrt", "floor", "ceil", "nextafter"]
_SAME_NAME += ["sin", "cos", "tan", "sinh", "cosh", "tanh", "conj", "real", "imag", "square"]
_OPERATORS = ("add", "sub", "mul", "neg", "abs", "xor", "eq", "ne", "lt", "le", "gt", "ge")

WITHOUT_PARAMETERS: dict[str, Function] = {
    **{name: getattr(np, name) for name in _SAME_NAME},
    **{name: getattr(operator, name) for name in _OPERATORS},
    **{name: getattr(np, f"arc{name[1:]}") for name in ("asin", "acos", "atan", "atan2", "asinh")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "shift_right_arithmetic": operator.rshift,
    "div": _divide,
    "rem": np.fmod,
    "pow": np.power,
    "max": _maximum,
    "min": _minimum,
    "clamp": lambda low, x, high: _minimum(_maximum(x, low), high),
    "sign": lambda x: np.sign(x) if x.dtype.kind != "c" else x / np.where(x == 0, 1, abs(x)),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "is_finite": np.isfinite,
    "select_n": _select,
    "complex": _complex,
    "dynamic_update_slice": _update_slice,
}
"""For these the parameters, if any, say only how precisely or where to compute."""

RULES: dict[str, Callable[..., Function]] = {
    "convert_element_type": lambda new_dtype, **_: partial(_converted, np.dtype(new_dtype)),
    "bitcast_convert_type": lambda new_dtype: lambda x: x.view(new_dtype),
    "integer_pow": lambda y: lambda x: x**y,
    "round": _round,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda new_sizes, dimensions, **_: (
        lambda x: (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)[()]
    ),
    "squeeze": lambda dimensions: lambda x: x.squeeze(tuple(dimensions))[()],
    "transpose": lambda permutation: lambda x: x.transpose(permutation),
    "rev": lambda dimensions: lambda x: np.flip(x, tuple(dimensions)),
    "slice": _slice,
    "dynamic_slice": lambda slice_sizes: lambda x, *at: x[_window(x.shape, at, slice_sizes)],
    "concatenate": lambda dimension: lambda *xs: np.concatenate(xs, dimension),
    "stack": lambda axis: lambda *xs: np.stack(xs, axis),
    "unstack": lambda axis: lambda x: list(np.moveaxis(x, axis, 0)),
    "split": lambda sizes, axis: lambda x: np.split(x, np.cumsum(sizes[:-1], dtype=int), axis),
    "tile": lambda reps: lambda x: np.tile(x, reps),
    "pad": _pad,
    "iota": _iota,
    "dot_general": _dot,
    "gather": _gather,
    "scatter": _overwrite,
    "scatter-add": partial(_scatter, np.add.at),
    "reduce_sum": _reduction(np.add),
    "reduce_prod": _reduction(np.multiply),
    "reduce_and": _reduction(np.bitwise_and),
    "reduce_or": _reduction(np.bitwise_or),
    "reduce_max": _extreme(np.maximum, -np.inf),
    "reduce_min": _extreme(np.minimum, np.inf),
    "argmax": _position(np.argmax),
    "argmin": _position(np.argmin),
    "cumsum": _cumulative(np.add),
    "cumprod": _cumulative(np.multiply),
    "cummax": _cumulative(np.maximum),
    "cummin": _cumulative(np.minimum),
}
