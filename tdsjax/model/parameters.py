"""The names and values of parameters."""

import difflib
import inspect
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.structure import Slot
from tdsjax.numerics.errors import TdsError, is_traced

SCALAR = Slot((), float)


def signature_of(
    function: Callable[..., Any], given: Iterable[str], leading: int = 1
) -> tuple[tuple[str, ...], dict[str, Any]]:
    """The names after the `leading` positional arguments, and their defaults."""
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return tuple(given), {}
    kind = inspect.Parameter
    positional = [x for x in arguments if x.kind <= kind.POSITIONAL_OR_KEYWORD]
    if len(positional) < leading and all(x.kind != kind.VAR_POSITIONAL for x in arguments):
        raise TdsError(
            "The function takes too few arguments. Write it as f(s, tau=1.0, ...)."
            if leading == 1
            else f"The function must take {leading} states, one for each delay, before its "
            "parameters. Write it as f(x, x_delayed, k=1.0) for delays=[0, 'tau']."
        )
    named = [x for x in positional[leading:] if x.kind != kind.POSITIONAL_ONLY]
    named += [x for x in arguments if x.kind == kind.KEYWORD_ONLY]
    names = [x.name for x in named]
    if any(x.kind == kind.VAR_KEYWORD for x in arguments):
        names += [name for name in given if name not in names]
    return tuple(names), {x.name: x.default for x in named if x.default is not kind.empty}


def name_of(function: Callable[..., Any]) -> str:
    name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
    return name.replace("<lambda>", "f").lstrip("_")


def check_known(names: Iterable[str], known: Sequence[str]) -> None:
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            listing = f"Its parameters are {', '.join(known)}." if known else "It has none."
            hint = f" Did you mean {close[0]}?" if close else ""
            for glued in {f"{name}s", f"s{name}", f"{name}e"}.intersection(known):
                hint = f" In a formula {glued} is one name: part a product with a space or *."
            raise TdsError(f"Unknown parameter {name!r} for this system. {listing}{hint}")


def missing_values(names: Sequence[str]) -> TdsError:
    return TdsError(
        f"No value for the parameter{'s' * (len(names) > 1)} {', '.join(names)}. "
        f"Give the missing value, as in system.at({names[0]}=1.0)."
    )


def is_integer(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def as_number(name: str, value: Any) -> Any:
    """A scalar or array in double precision, or None if the value is of another kind."""
    if value is None or isinstance(value, bool | str | dict) or callable(value):
        return None
    if is_traced(value):
        traced = jnp.asarray(value)
        return traced.astype(complex if jnp.iscomplexobj(traced) else float)
    try:
        array = np.asarray(value)
        if array.dtype == object:  # a fraction, or a number of SymPy or mpmath
            array = np.vectorize(float)(array)
    except (TypeError, ValueError, OverflowError):
        return None
    if array.dtype.kind not in "iufc":
        return None
    if not np.isfinite(array).all():
        raise TdsError(f"The parameter {name} is NaN or infinite. Give a finite value.")
    return array.astype(complex if array.dtype.kind == "c" else float)[()]


def slot_of(value: Any) -> Slot:
    is_complex = (value.dtype if isinstance(value, jax.Array) else np.asarray(value).dtype).kind
    return Slot(np.shape(value), complex if is_complex == "c" else float)
