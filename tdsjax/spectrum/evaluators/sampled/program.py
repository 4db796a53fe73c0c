"""A function as one flat list of operations, whose intermediate values can be looked at."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn, Literal

from tdsjax.model.kernels import mean_exp
from tdsjax.numerics.errors import is_traced

# Routines whose insides (pivoting, a series near zero) would look singular but are not.
ENTIRE_CALLS = {"det", "_det", "expm", "sinc", "mean_exp"}
INVERTING_CALLS = {"inv", "solve", "_solve"}

_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}
_SCALING = {"mul", "div", "neg", "broadcast_in_dim", "convert_element_type"}
_LONGEST_UNROLLED = 256

# So that every denominator is that of a division, and every square root has one name.
_REWRITTEN: dict[str, Callable[[jax.Array], jax.Array]] = {
    "sqrt": lax.sqrt,
    "rsqrt": lambda x: 1 / lax.sqrt(x),
    "tanh": lambda x: lax.sinh(x) / lax.cosh(x),
    "tan": lambda x: lax.sin(x) / lax.cos(x),
    "logistic": lambda x: 1 / (1 + lax.exp(-x)),
    "exp2": lambda x: lax.exp(x * np.log(2)),
}

Rule = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


def operation(equation: JaxprEqn) -> str:
    """The name of the primitive, or of the routine that is kept whole."""
    name = equation.primitive.name
    return equation.params["name"] if name in ("jit", "pjit") else name


def apply(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    """The outputs of one operation."""
    outputs = equation.primitive.bind(
        *inputs, **equation.primitive.get_bind_params(equation.params)
    )
    return outputs if equation.primitive.multiple_results else [outputs]


def read(values: dict, variable: Any) -> Any:
    """The value of a variable or a literal."""
    return variable.val if isinstance(variable, Literal) else values[variable]


def run(program: Any, inputs: Sequence[Any], rule: Rule = apply) -> dict:
    """The value of every variable of a jaxpr."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))
    for equation in jaxpr.eqns:
        outputs = rule(equation, [read(values, variable) for variable in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return values


def flatten(function: Callable[..., jax.Array], shapes: tuple) -> Any:
    """Trace ``function(s, *arguments)`` with its calls, short loops and branches written out."""
    inputs = (jax.ShapeDtypeStruct((), complex), *shapes)
    nested = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values), complex))(*inputs)
    flat = jax.make_jaxpr(lambda *values: _inline(nested, values)[0])(*inputs)
    return jax.make_jaxpr(lambda *values: _rejoined(flat, values))(*inputs)


def _rejoined(program: Any, inputs: Sequence[Any]) -> Any:
    """Newer JAX writes z + 1 as complex(real(z) + 1, imag(z)), which hides that it is analytic.

    The reader has checked that both parts are treated alike, so the real part tells the whole.
    """
    varying = {program.jaxpr.invars[0]}
    wholes: dict[Any, Any] = {}  # for a real part, the complex value that it belongs to
    imaginary = set()  # parts that have only been scaled

    def rule(equation: Any, values: list[Any]) -> Sequence[Any]:
        name, results = equation.primitive.name, equation.outvars
        moving = [x for x in equation.invars if not isinstance(x, Literal) and x in varying]
        if not moving:
            return apply(equation, values)
        varying.update(results)
        if name == "complex" and moving[0] in wholes and moving[-1] in imaginary:
            return [jnp.broadcast_to(wholes[moving[0]], results[0].aval.shape)]
        if name == "imag" or (name in _SCALING and moving[0] in imaginary):
            imaginary.update(results)
        elif name == "real":
            wholes[results[0]] = values[0]
        elif moving[0] in wholes and name == "convert_element_type":
            wholes[results[0]] = wholes[moving[0]]
        elif moving[0] in wholes and name in _SCALING | {"add", "sub"}:
            pairs = zip(equation.invars, values, strict=True)
            joined = [wholes[x] if x is moving[0] else jnp.asarray(v, complex) for x, v in pairs]
            wholes[results[0]] = apply(equation, joined)[0]
        return apply(equation, values)

    return read(run(program, inputs, rule), program.jaxpr.outvars[0])


def _inline(program: Any, inputs: Sequence[Any]) -> list[Any]:
    values = run(program, inputs, _expand)
    return [read(values, variable) for variable in getattr(program, "jaxpr", program).outvars]


def _expand(equation: JaxprEqn, inputs: list[Any]) -> Sequence[Any]:
    name, options = equation.primitive.name, equation.params
    if not any(jnp.iscomplexobj(value) for value in inputs) and name != "pow":
        # Free of s. A custom derivative has to stay, but a constant exponent has to be seen.
        if name == "convert_element_type" and not is_traced(inputs):
            return [np.asarray(inputs[0], options["new_dtype"])]
        return apply(equation, inputs)
    if operation(equation) == "tdsjax_window":
        s, width, shift = inputs
        return [jax.jit(mean_exp)(width * (s + shift))]
    if name in _CALLS and operation(equation) not in ENTIRE_CALLS | INVERTING_CALLS:
        return _inline(options.get("jaxpr") or options["call_jaxpr"], inputs)
    if name == "cond":
        cases = [_inline(branch, inputs[1:]) for branch in options["branches"]]
        return [lax.select_n(inputs[0], *outputs) for outputs in zip(*cases, strict=True)]
    if name == "scan" and 0 < options["length"] <= _LONGEST_UNROLLED:
        return _unroll(options, inputs)
    if name == "polynomial":
        value = jnp.zeros_like(inputs[0])
        for coef in inputs[:0:-1]:
            value = value * inputs[0] + coef
        return [value]
    if name == "pow" and not is_traced(inputs[1]) and np.ndim(inputs[1]) == 0:
        exponent = complex(np.asarray(inputs[1]))
        if exponent.imag == 0 and exponent.real.is_integer():
            return [lax.integer_pow(inputs[0], int(exponent.real))]
        if exponent in (0.5, -0.5) and jnp.iscomplexobj(inputs[0]):
            return [_REWRITTEN["sqrt" if exponent == 0.5 else "rsqrt"](inputs[0])]
    if name in _REWRITTEN:
        return [_REWRITTEN[name](inputs[0])]
    return apply(equation, inputs)


def _unroll(options: dict, inputs: list[Any]) -> list[Any]:
    if "num_consts" in options:
        fixed, carried = options["num_consts"], options["num_carry"]
    else:
        fixed, carried = (len(part) for part in options["ft_in"].unpack()[:2])
    carry, rows = inputs[fixed : fixed + carried], []
    direction = -1 if options["reverse"] else 1
    for index in range(options["length"])[::direction]:
        items = [jnp.asarray(sequence)[index] for sequence in inputs[fixed + carried :]]
        outputs = _inline(options["jaxpr"], [*inputs[:fixed], *carry, *items])
        carry = outputs[:carried]
        rows.append(outputs[carried:])
    return [*carry, *(jnp.stack(column[::direction]) for column in zip(*rows, strict=True))]
