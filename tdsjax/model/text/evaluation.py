"""Turns the tree of a formula into a function made of `jax.numpy` operations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from tdsjax.model import kernels
from tdsjax.model.text import tree
from tdsjax.model.text.grammar import read_formula
from tdsjax.numerics.errors import TdsError


@dataclass(frozen=True)
class Parsed:
    """A formula as a function `f(s, **parameters)`, with the names in order of appearance."""

    function: Callable[..., jax.Array]
    parameters: tuple[str, ...]


def parse(text: str, may_be_constant: bool = False) -> Parsed:
    """Read a characteristic function of s, or an equation `left = right` as `left - right`.

    Raises `TdsError`, pointing at the place, where the text is malformed, ambiguous or too big.

    >>> parse("s² + k e^(−sτ₁) = 0").parameters
    ('k', 'tau1')
    """
    if not isinstance(text, str):
        raise TdsError(f"A formula must be a str, not {type(text).__name__}. Pass it as text.")
    root, names = read_formula(text, may_be_constant)

    def function(s: Any, /, **parameters: Any) -> jax.Array:
        if missing := [name for name in names if name not in parameters]:
            raise TdsError(f"No value for {', '.join(missing)}. Give one, as in {missing[0]}=1.0.")
        return _evaluate(root, _inexact(s), {name: _inexact(parameters[name]) for name in names})

    return Parsed(function, names)


def _inexact(value: Any) -> jax.Array:
    array = jnp.asarray(value)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)


def _evaluate(node: tree.Node, s: jax.Array, parameters: Mapping[str, jax.Array]) -> Any:
    def value(child: tree.Node) -> Any:
        return _evaluate(child, s, parameters)

    match node:
        case tree.Number(number):
            return number
        case tree.Variable():
            return s
        case tree.Parameter(name):
            return parameters[name]
        case tree.Chain(first, rest):
            result = value(first)
            for operation, operand in rest:
                result = operation(result, value(operand))
            return result
        case tree.Power(base, tree.Number(float(exponent))) if exponent.is_integer():
            return value(base) ** int(exponent)
        case tree.Power(base, exponent):
            return value(base) ** value(exponent)
        case tree.Call(function, arguments):
            return getattr(jnp if function in tree.ELEMENTARY else kernels, function)(
                *map(value, arguments)
            )
