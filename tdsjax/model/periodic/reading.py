"""`tds.periodic`: a function of time, with its delays, period and breaks, becomes a system."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.constructors import check_counts, items_of
from tdsjax.model.definition import Definition, build
from tdsjax.model.parameters import name_of, signature_of
from tdsjax.model.periodic.form import PeriodicStructure, periodic_form
from tdsjax.model.reading.tracing import TraceError, trace_in_time
from tdsjax.model.structure import Slot, Structure
from tdsjax.model.system import System, by_known_name
from tdsjax.model.text import canonical_name, parse, read_number, tree
from tdsjax.model.text.grammar import read_formula
from tdsjax.numerics.errors import TdsError, is_traced


def periodic(
    function: Callable[..., Any], /, delays: Any, *, period: Any, breaks: Any = (), **params: Any
) -> System:
    """The system x'(t) = sum_j A_j(t) x(t - delays[j]), whose matrices repeat after ``period``.

    Args:
        function: A JAX function `f(t, **params)` that returns one square matrix for each delay.
            A scalar is a 1 x 1 matrix.
        delays: With 0 for the present state. They may be shorter or longer than the period.
        period: This, each delay and each break is a number, the name of a parameter, a formula
            such as "60 / (teeth rpm)", or a function of some of the parameters, by name.
        breaks: The fractions of the period at which the matrices jump, in any order. One function
            may return them all.
        **params: Values of the parameters, which override the function's defaults.

    >>> def mathieu(t, delta=3.0, b=-0.15):
    ...     return [[0, 1], [-delta - 2 * jnp.cos(t), -0.1]], [[0, 0], [b, 0]]
    >>> periodic(mathieu, [0, "tau"], period="2 pi", tau=6.0).params
    {'delta': 3.0, 'b': -0.15, 'tau': 6.0}
    """
    if not callable(function):
        raise TdsError(
            f"A periodic system cannot be made from {type(function).__name__}. Give a function "
            "f(t, ...) that returns one matrix for each delay."
        )
    lags = [_quantity(x, "A delay", params) for x in items_of(delays, "delays")]
    if not lags:
        raise TdsError("delays is empty. Give one for each matrix, as in [0, 'tau'].")
    cycle = _quantity(period, "The period", params)
    listed = breaks if isinstance(breaks, list | tuple) else [] if breaks is None else [breaks]
    jumps = [_quantity(x, "A break", params) for x in listed]
    try:
        own, defaults = signature_of(function, params)
    except TdsError:
        raise TdsError("The function takes no time. Write it as f(t, k=1.0, ...).") from None
    quantities = [*lags, cycle, *jumps]
    names = tuple(dict.fromkeys([*own, *(name for x in quantities for name in x.names)]))
    for quantity in quantities:
        defaults = quantity.defaults | defaults
    multiples = tuple(_multiple(lag, cycle) for lag in lags)

    def numbers(t: jax.Array, /, **values: Any) -> tuple[jax.Array, ...]:
        return (
            _stacked(function(t, **{name: values[name] for name in own}), lags),
            jnp.stack([lag.scalar(values) for lag in lags]),
            cycle.scalar(values),
            jnp.concatenate([jnp.zeros(0), *(jump.array(values).ravel() for jump in jumps)]),
        )

    def read(slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> tuple[Structure, tuple]:
        traced, captured = trace_in_time(partial(numbers, **fixed), function, slots)
        return PeriodicStructure(traced, multiples), captured

    description = (
        f"{name_of(function)}(t) with period {cycle.label} and delays "
        f"{', '.join(lag.label for lag in lags)}"
    )
    remake = partial(periodic, function, delays, period=period, breaks=breaks, **params)
    definition = Definition(read, names, description, remake, takes_options=True, is_periodic=True)
    result = System(*build(definition, defaults | by_known_name(params, names)))
    if len(result.params) == len(names):
        periodic_form(result)
    return result


class _Quantity(NamedTuple):
    """A delay, the period or some breaks, as a function of the parameters in ``names``."""

    role: str
    label: str
    identity: Any  # equal for two quantities only if they always agree; a float for a constant
    function: Callable[..., Any]
    names: tuple[str, ...] = ()
    defaults: dict[str, Any] = {}  # noqa: RUF012

    def array(self, values: Mapping[str, Any]) -> jax.Array:
        array = jnp.asarray(self.function(**{name: values[name] for name in self.names}))
        if jnp.iscomplexobj(array):
            raise TdsError(f"{self.role}, {self.label}, is complex. Give a real number.")
        return array.astype(float)

    def scalar(self, values: Mapping[str, Any]) -> jax.Array:
        if (array := self.array(values)).shape:
            raise TdsError(
                f"{self.role}, {self.label}, has the shape {array.shape}. Give one number; to "
                "sweep it, use tds.chart or jax.vmap."
            )
        return array


def _quantity(given: Any, role: str, params: Mapping[str, Any]) -> _Quantity:
    if callable(given):
        return _Quantity(role, name_of(given), given, given, *signature_of(given, params, 0))
    if isinstance(given, str):
        name = canonical_name(given.strip())
        if name.isidentifier() and name != "pi":
            return _Quantity(role, name, name, lambda **values: values[name], (name,))
        if (number := read_number(given)) is None:
            return _of_formula(given, role)
        given = number
    if is_traced(given):
        return _Quantity(role, "?", object(), lambda: given)
    array = np.array(given)
    if array.dtype.kind not in "iufc":
        raise TdsError(
            f"{role} is {given!r:.40}. Give a number, the name of a parameter, a formula or a "
            "function of the parameters."
        )
    is_plain = not array.shape and array.dtype.kind != "c"
    label, identity = (f"{array:g}", float(array)) if is_plain else (f"{given!s:.40}", object())
    return _Quantity(role, label, identity, lambda: array)


def _of_formula(text: str, role: str) -> _Quantity:
    if tree.has_variable(read_formula(text, may_be_constant=True)[0]):
        raise TdsError(
            f"{role}, {text:.40}, uses s or lambda, which formulas keep for the Laplace variable. "
            "Give the parameter another name, or give a function of the parameters."
        )
    parsed, label = parse(text, may_be_constant=True), " ".join(text.split())
    return _Quantity(role, label, label, partial(parsed.function, 0.0), parsed.parameters)


def _multiple(delay: _Quantity, period: _Quantity) -> int | None:
    """How many periods a delay is, if the way that both were written shows it."""
    if isinstance(delay.identity, float) and delay.identity == 0:
        return 0
    if not (isinstance(delay.identity, float) and isinstance(period.identity, float)):
        return 1 if delay.identity == period.identity else None
    ratio = delay.identity / period.identity if period.identity else np.nan
    return round(ratio) if 0 < ratio < np.inf and abs(ratio - round(ratio)) < 1e-15 else None


def _stacked(result: Any, delays: list[_Quantity]) -> jax.Array:
    if result is None:
        raise TdsError("The function returns None. Return one matrix for each delay.")
    is_list = isinstance(result, list | tuple) or np.ndim(result) > 0
    items = list(result) if is_list else [result]
    if len(delays) == 1 and items and jnp.asarray(items[0]).ndim == 1:
        items = [result]  # the one matrix itself
    check_counts(items, delays, "matrices", "delays")
    matrices = [jnp.asarray(item) for item in items]
    matrices = [x.reshape(1, 1) if x.size == 1 else x for x in matrices]
    shape = matrices[0].shape
    is_square = len(shape) == 2 and shape[0] == shape[1] > 0
    if not is_square or any(x.shape != shape for x in matrices):
        raise TraceError(
            f"The matrices have the shapes {', '.join(str(x.shape) for x in matrices)}. "
            "Return a square matrix for each delay, all of one size."
        )
    stacked = jnp.stack(matrices)
    return stacked.astype(complex if jnp.iscomplexobj(stacked) else float)
