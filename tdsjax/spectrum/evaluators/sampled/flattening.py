"""A function as one flat list of operations, whose intermediate values can be looked at."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.kernels import mean_exp
from tdsjax.model.reading.traversal import Traversal, bind, operation
from tdsjax.numerics.errors import is_traced
from tdsjax.numerics.polynomials import horner

# Routines whose insides (pivoting, a series near zero) would look singular but are not.
ENTIRE_CALLS = {"det", "_det", "expm", "sinc", "mean_exp"}
INVERTING_CALLS = {"inv", "solve", "_solve"}

_LONGEST_UNROLLED = 256

# So that every denominator is that of a division, and every square root has one name. Constants
# are complex, or JAX would split the arithmetic into real and imaginary parts.
_REWRITTEN: dict[str, Callable[..., jax.Array]] = {
    "sqrt": lax.sqrt,
    "rsqrt": lambda x: (1 + 0j) / lax.sqrt(x),
    "tanh": lambda x: lax.sinh(x) / lax.cosh(x),
    "tan": lambda x: lax.sin(x) / lax.cos(x),
    "logistic": lambda x: (1 + 0j) / (1 + 0j + lax.exp(-x)),
    "exp2": lambda x: lax.exp(x * complex(np.log(2))),
    "polynomial": lambda x, *coefs: horner([*coefs, 0j], x),
    "tdsjax_window": lambda s, width, shift: jax.jit(mean_exp)(width * (s + shift)),
}
_KEPT = {*ENTIRE_CALLS, *INVERTING_CALLS, *_REWRITTEN}


def flatten(function: Callable[..., jax.Array], shapes: tuple) -> Any:
    """Trace ``function(s, *arguments)`` with its calls, short loops and branches written out."""
    inputs = (jax.ShapeDtypeStruct((), complex), *shapes)
    whole = jax.make_jaxpr(lambda *values: jnp.asarray(function(*values), complex))(*inputs)
    return jax.make_jaxpr(lambda *values: _Retracer(values[0]).run(whole, values)[0])(*inputs)


class _Retracer(Traversal):
    """Its values are JAX's own, so that what it does to them is recorded in a new jaxpr."""

    def __init__(self, s: jax.Array) -> None:
        super().__init__()
        self._varying = {id(s): s}

    def constant(self, value: Any) -> Any:
        return value

    def number(self, value: Any) -> Any:
        return None if is_traced(value) else np.asarray(value)

    def varies(self, value: Any) -> bool:
        return id(value) in self._varying

    def is_same(self, first: Any, second: Any) -> bool:
        return True  # or the interpreter would have refused the function as not analytic

    def enters(self, eqn: Any, args: list[Any]) -> bool:
        # Where there is no s, a custom derivative has to stay.
        is_short = 0 < eqn.params.get("length", 1) <= _LONGEST_UNROLLED
        return any(map(self.varies, args)) and is_short and operation(eqn) not in _KEPT

    def apply(self, eqn: Any, args: list[Any]) -> Sequence[Any]:
        name = operation(eqn)
        if name == "convert_element_type" and not is_traced(args):  # an exponent has to be seen
            return [np.asarray(args[0], eqn.params["new_dtype"])]
        if name == "pow" and not is_traced(args[1]) and np.ndim(args[1]) == 0:
            exponent = complex(np.asarray(args[1]))
            if exponent.imag == 0 and exponent.real.is_integer():
                return self._from(args, [lax.integer_pow(args[0], int(exponent.real))])
            if exponent in (0.5, -0.5) and self.varies(args[0]) and jnp.iscomplexobj(args[0]):
                name, args = "sqrt" if exponent == 0.5 else "rsqrt", args[:1]
        if name in _REWRITTEN and any(self.varies(x) and jnp.iscomplexobj(x) for x in args):
            return self._from(args, [_REWRITTEN[name](*map(_complex, args))])
        return self._from(args, bind(eqn, args))

    def apply_whole(self, eqn: Any, args: list[Any]) -> Any:
        return self._from(args, bind(eqn, list(map(_complex, args))))[0]

    def select(self, which: Any, cases: Sequence[Any]) -> Any:
        return self._from(cases, [lax.select_n(which, *cases)])[0]

    def unstack(self, value: Any, length: int) -> Sequence[Any]:
        return self._from([value], [jnp.asarray(value)[at] for at in range(length)])

    def stack(self, values: Sequence[Any]) -> Any:
        return self._from(values, [jnp.stack(values)])[0]

    def _from(self, args: Sequence[Any], results: Sequence[Any]) -> Sequence[Any]:
        """The results, noted as depending on s if an argument does."""
        if any(map(self.varies, args)):
            self._varying.update((id(x), x) for x in results)
        return results


def _complex(value: Any) -> jax.Array:
    return value if jnp.iscomplexobj(value) else jnp.asarray(value, complex)
