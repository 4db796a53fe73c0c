"""Runs a function on values m exp(scale), because cosh(L sqrt(s / a)) overflows where it matters.

Only exponentials beyond exp(+-40) bring in a scale. Scales carry no derivative.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal

from tdsjax.model.reading.traversal import bind, operation
from tdsjax.spectrum.evaluators.sampled.graph import REARRANGING

EXPONENTIALS = {"exp", "expm1", "cosh", "sinh", "cos", "sin"}

_REACH = 40.0  # exp(-40) is below rounding, so beyond it these functions are one exponential
_MOVING = REARRANGING | {"concatenate", "stack", "pad", "select_n", "split", "gather"}
_MOVING |= {"dynamic_slice", "dynamic_update_slice"}
_POWERS = {"neg": 1, "square": 2, "sqrt": 0.5}


class Scaled:
    """A rule for `Values`. The values that it returns are mantissas."""

    def __init__(self, waves: Sequence[Any]) -> None:
        self._waves = set(map(id, waves))
        self._scales: dict[Any, jax.Array] = {}

    def scale(self, variable: Any) -> Any:
        """Of each entry of a variable."""
        return self._scales[variable] if self._has_scale(variable) else 0.0

    def plain(self, variable: Any, value: Any) -> Any:
        """The value itself, which may overflow."""
        return value * jnp.exp(self._scales[variable]) if self._has_scale(variable) else value

    def by_rows(self, variable: Any, value: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Matrices with one scale for each row, and those scales."""
        if not self._has_scale(variable):
            return value, jnp.zeros(value.shape[:-1])
        value, scale = _common(value, self._scales[variable], -1)
        return value, scale[..., 0]

    def __call__(self, equation: Any, inputs: list[Any]) -> Sequence[Any]:
        if id(equation) in self._waves and operation(equation) in EXPONENTIALS:
            outputs, scales = _exponential(equation, self.plain(equation.invars[0], inputs[0]))
        elif any(map(self._has_scale, equation.invars)):
            outputs, scales = self._combine(equation, inputs)
        else:
            return bind(equation, inputs)
        for variable, scale in zip(equation.outvars, scales, strict=False):
            self._scales[variable] = jnp.broadcast_to(scale, variable.aval.shape)
        return outputs

    def _has_scale(self, variable: Any) -> bool:
        return not isinstance(variable, Literal) and variable in self._scales

    def _combine(self, equation: Any, inputs: list[Any]) -> tuple[Sequence[Any], list[Any]]:
        name, variables = operation(equation), equation.invars
        scales = [self.scale(variable) for variable in variables]
        pairs = list(zip(inputs, scales, strict=True))
        if name in ("mul", "div"):
            return bind(equation, inputs), [scales[0] + (1 if name == "mul" else -1) * scales[1]]
        if name in _POWERS or name == "integer_pow":
            return bind(equation, inputs), [scales[0] * (_POWERS.get(name) or equation.params["y"])]
        if name in ("add", "add_any", "sub"):
            top = _finite(reduce(jnp.maximum, (_live(*pair) for pair in pairs)))
            return bind(equation, [_shifted(x, scale - top) for x, scale in pairs]), [top]
        if name in _MOVING and jnp.iscomplexobj(inputs[-1 if name == "select_n" else 0]):
            moved = [jnp.zeros_like(x) + scale if jnp.iscomplexobj(x) else x for x, scale in pairs]
            return bind(equation, inputs), [x.real for x in bind(equation, moved)]
        if name == "reduce_sum":
            value, top = _common(*pairs[0], equation.params["axes"])
            return bind(equation, [value]), [top.reshape(equation.outvars[0].aval.shape)]
        if name == "reduce_prod":
            return bind(equation, inputs), [scales[0].sum(equation.params["axes"])]
        if name == "dot_general":
            values, tops = zip(*(_common(x, scale, None) for x, scale in pairs), strict=True)
            return bind(equation, list(values)), [sum(top.sum() for top in tops)]
        if name in ("det", "_det", "inv"):
            value, rows = self.by_rows(variables[0], inputs[0])
            return bind(equation, [value]), [-rows[..., None, :] if name == "inv" else rows.sum(-1)]
        if name in ("solve", "_solve") and jnp.ndim(inputs[0]) == 2 >= jnp.ndim(inputs[1]):
            value, rows = self.by_rows(variables[0], inputs[0])
            rows = rows.reshape(-1, *[1] * (inputs[1].ndim - 1))
            right, top = _common(inputs[1], scales[1] - rows, 0)
            return bind(equation, [value, right]), [top]
        return bind(equation, list(map(self.plain, variables, inputs))), []


def _exponential(equation: Any, x: jax.Array) -> tuple[Sequence[Any], list[Any]]:
    name = operation(equation)
    axis = 1j if name in ("cos", "sin") else 1.0
    growth = lax.stop_gradient(x.imag if name in ("cos", "sin") else x.real)
    excess = growth - jnp.clip(growth, -jnp.inf if name == "expm1" else -_REACH, _REACH)
    x = x - axis * excess
    if name == "sinh":  # XLA subtracts two exponentials, which loses all digits near zero
        return [(jnp.expm1(x) - jnp.expm1(-x)) / 2], [jnp.abs(excess)]
    return bind(equation, [x]), [excess if name == "exp" else jnp.abs(excess)]


def _live(value: Any, scale: Any) -> jax.Array:
    """A term that is zero, as with a gain of zero, must not set the scale of a sum."""
    return jnp.where(value == 0, -jnp.inf, scale)


def _finite(scale: jax.Array) -> jax.Array:
    return jnp.where(scale == -jnp.inf, 0.0, scale)


def _shifted(value: Any, scale: jax.Array) -> jax.Array:
    return value * jnp.exp(jnp.minimum(scale, 600.0))  # positive only for zeros


def _common(value: Any, scale: Any, axes: Any) -> tuple[jax.Array, jax.Array]:
    top = _finite(_live(value, scale).max(axes, keepdims=True))
    return _shifted(value, scale - top), top
