"""Single blocks, from text, functions, numbers and the linear models of other libraries."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.definition import Definition, build
from tdsjax.model.diagrams.blocks import Leaf
from tdsjax.model.diagrams.models import Quotient, StateSpace, ZerosAndPoles, fitted
from tdsjax.model.parameters import as_number, name_of, signature_of
from tdsjax.model.reading.tracing import Formula, trace_block
from tdsjax.model.text import canonical_name, parse
from tdsjax.numerics.errors import TdsError, is_traced


def defined(
    function: Callable[..., Any], names: tuple[str, ...], text: str, remake: Callable[[], Any]
) -> Definition:
    """`remake` gives the definition again, and is what a pickle holds."""
    return Definition(partial(trace_block, function), names, text, remake, takes_options=True)


def leaf_of(definition: Definition, values: Mapping[str, Any], order: int = 0) -> Leaf:
    """The block for the types of these values. See `Leaf` for the order."""
    model, _, captured = build(definition, {x: values[x] for x in definition.names if x in values})
    if not isinstance(model.structure, Formula):
        missing = ", ".join(name for name in definition.names if name not in values)
        raise TdsError(
            f"The size of the block {definition.description} cannot be found without a value for "
            f"{missing}. Give one in the same call."
        )
    outputs, inputs = (size - order for size in model.structure.shape)
    return Leaf(captured, model, order, tuple(range(outputs)), tuple(range(inputs)))


def retyped(leaf: Leaf, values: Mapping[str, Any]) -> Leaf:
    """The same block where a parameter has become complex, an array or another whole number."""
    other = leaf_of(leaf.model.definition, values, leaf.order)
    if other.formula.shape != leaf.formula.shape:
        raise TdsError(
            f"These values change the size of the block {leaf.description}. Make it anew."
        )
    return replace(leaf, model=other.model)


@lru_cache(maxsize=256)
def of_text(text: str) -> Definition:
    parsed = parse(text, may_be_constant=True)
    description = " ".join(text.split())
    definition = defined(parsed.function, parsed.parameters, description, partial(of_text, text))
    return replace(definition, takes_options=False)


def of_function(function: Callable[..., Any], given: tuple[str, ...]) -> Definition:
    names = signature_of(function, given)[0]
    description = f"{name_of(function)}({', '.join(['s', *names])})"
    return defined(function, names, description, partial(of_function, function, given))


def of_gain(gain: Any) -> Definition:
    if is_traced(gain):
        return defined(lambda s: jnp.asarray(gain), (), "a traced gain", partial(of_gain, gain))
    return _of_numbers(gain.tobytes(), gain.shape, gain.dtype.char)


@lru_cache(maxsize=256)
def _of_numbers(content: bytes, shape: tuple[int, ...], kind: str) -> Definition:
    gain = np.frombuffer(content, kind).reshape(shape)
    text = f"{gain.item():g}" if gain.size == 1 else f"{'x'.join(map(str, shape))} gain"
    return defined(lambda s: gain, (), text, partial(of_gain, gain))


def constant(gain: Any) -> Leaf:
    return leaf_of(of_gain(np.asarray(gain, float)), {})


def _of_quotient(model: Quotient | ZerosAndPoles) -> Definition:
    poles, zeros = model.factors

    def product(factors: list[np.ndarray], s: jax.Array) -> Any:
        return math.prod(reduce(lambda total, x: total * s + x, factor) for factor in factors)

    def bordered(s: jax.Array) -> jax.Array:
        return jnp.array([[product(poles, s), 1], [product(zeros, s), 0]])

    text = f"transfer function of order {sum(len(factor) - 1 for factor in poles)}"
    return defined(bordered, (), text, partial(_of_quotient, model))


def _of_state_space(model: StateSpace, order: int) -> Definition:
    """Each of the four matrices may be the name of a parameter."""
    names = tuple(dict.fromkeys(x for x in model if isinstance(x, str)))

    def bordered(s: jax.Array, /, **values: Any) -> jax.Array:
        A, B, C, D = fitted(*(values[x] if isinstance(x, str) else x for x in model))
        fixed = jnp.block([[-A, B], [C, D]])
        return fixed + s * np.eye(len(fixed), fixed.shape[1]) * (np.arange(fixed.shape[1]) < order)

    text = f"state space of order {order}"
    return defined(bordered, names, text, partial(_of_state_space, model, order))


def of_model(model: Quotient | ZerosAndPoles | StateSpace, values: Mapping[str, Any]) -> Leaf:
    if not isinstance(model, StateSpace):
        return leaf_of(_of_quotient(model), {}, 1)
    model = StateSpace(*(canonical_name(x) if isinstance(x, str) else x for x in model))
    if missing := [x for x in model if isinstance(x, str) and x not in values]:
        raise TdsError(f"The matrix {missing[0]} has no value, so its size is unknown. Give one.")
    order = len(fitted(*(as_number(x, values[x]) if isinstance(x, str) else x for x in model)).A)
    return leaf_of(_of_state_space(model, order), values, order)


def of_sympy(expression: Any) -> Definition:
    from tdsjax.model.symbolic import from_sympy

    parsed = from_sympy(expression)
    remake = partial(of_sympy, expression)
    return defined(parsed.function, parsed.parameters, str(expression), remake)
