"""Runs a jaxpr on symbolic values."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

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
from tdsjax.model.reading.traversal import CALLS, CUSTOM_CALLS, Traversal, bind, body_of
from tdsjax.model.reading.values import Known, NotAnalytic, Opaque, delays_in, fault_of
from tdsjax.numerics.errors import TdsError

_MAX_ITERATIONS = 2000
_MAX_ITERATIONS_WITHOUT_S = 64  # a longer loop is left to JAX, which compiles it once

_KERNELS: dict[str, Any] = {"tdsjax_window": Window, "tdsjax_lag": Lag}
# These are analytic, though they pivot or branch on the size of their argument.
_LIBRARY = {"det", "_det", "inv", "solve", "_solve", "expm", "sinc", "lu_factor", "lu_solve"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge", "max", "min", "reduce_max", "reduce_min"}
_USES_PART = "takes abs, or the real or imaginary part, of something that depends on s"


class Interpreter(Traversal):
    """Its values are `Known`. An array that the jaxpr closes over may be one of the `inputs`."""

    def __init__(self, inputs: Mapping[int, Node]) -> None:
        """The keys are the identities of tracers."""
        super().__init__()
        self._inputs = inputs

    def constant(self, value: Any) -> Node:
        return self._inputs.get(id(value)) or ex.constant(value)

    def number(self, value: Known) -> Any:
        return value.data if isinstance(value, Node) and value.is_constant else None

    def varies(self, value: Known) -> bool:
        return not isinstance(value, Node)

    def is_same(self, first: Known, second: Known) -> bool:
        return first is second or first == second

    def enters(self, eqn: Any, args: list[Known]) -> bool:
        has_s, name = any(map(self.varies, args)), eqn.params.get("name")
        if eqn.primitive.name == "scan":
            most = _MAX_ITERATIONS if has_s else _MAX_ITERATIONS_WITHOUT_S
            return 0 < eqn.params["length"] <= most
        if eqn.primitive.name == "cond":
            return isinstance(args[0], Node) and (has_s or args[0].is_constant)
        if name in _KERNELS or _is_library_call(eqn):
            return False
        # A custom derivative has to stay, and an equilibrium is found by one compiled call.
        return has_s or not (eqn.primitive.name in CUSTOM_CALLS or name == "tdsjax_equilibrium")

    def step(self, eqn: Any, args: list[Known]) -> Sequence[Known]:
        try:
            return super().step(eqn, args)
        except NotQuasiPolynomial:  # from the slices of a scan, or from a choice
            return _unknown(eqn, args)

    def apply(self, eqn: Any, args: list[Known], is_analytic: bool = False) -> Sequence[Known]:
        name = eqn.primitive.name
        if name in CALLS:
            return _routine(eqn, args)
        if name in {"real", "imag"} and isinstance(args[0], Terms | Fractions | Opaque):
            return [NotAnalytic(_USES_PART)]
        with suppress(NotQuasiPolynomial):
            if name == "while":
                return self._while(eqn.params, args)
            if name in REARRANGING:
                return rearrange(eqn, _algebraic(args))
            if name not in {"cond", "scan"}:
                return [_typed(rules.arithmetic(eqn, _algebraic(args)), eqn.outvars[0].aval)]
        return _unknown(eqn, args, is_analytic)

    def apply_whole(self, eqn: Any, args: list[Known]) -> Known:
        return self.apply(eqn, args, is_analytic=True)[0]

    def select(self, which: Node, cases: Sequence[Known]) -> Known:
        return rules.select(which, _algebraic(cases)) if _is_algebraic(cases) else _merged(cases)

    def unstack(self, value: Known, length: int) -> Sequence[Known]:
        if isinstance(value, Value):
            return slices(value)
        return [_merged([value]) for _ in range(length)]  # no slice is the same as another

    def stack(self, values: Sequence[Known]) -> Known:
        return stacked(_algebraic(values)) if _is_algebraic(values) else _merged(values)

    def _while(self, params: dict[str, Any], args: list[Known]) -> Sequence[Known]:
        """A loop is written out if its condition is a constant at every turn."""
        first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        carry = args[second:]
        for _ in range(_MAX_ITERATIONS if any(map(self.varies, args)) else 0):
            (goes_on,) = self.run(params["cond_jaxpr"], [*args[:first], *carry])
            if isinstance(goes_on, NotAnalytic):
                return [goes_on] * len(carry)
            if self.number(goes_on) is None or goes_on.shape:
                break
            if not goes_on.data:
                return carry
            carry = self.run(params["body_jaxpr"], [*args[first:second], *carry])
        raise NotQuasiPolynomial


def _algebraic(args: Sequence[Known]) -> list[Value]:
    """A determinant stays a matrix unless it is used further."""
    if fault_of(args):
        raise NotQuasiPolynomial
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


def _unknown(eqn: Any, args: list[Known], is_analytic: bool = False) -> Sequence[Known]:
    """An operation with no rule: JAX evaluates it if it does not involve s."""
    name, results = eqn.primitive.name, [var.aval for var in eqn.outvars]
    nodes = [arg for arg in args if isinstance(arg, Node)]
    if len(nodes) == len(args):
        return ex.call(_bound(eqn), nodes, results)
    if fault := fault_of(args):
        return [NotAnalytic(fault.cause)] * len(results)  # a new one, with an origin of its own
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
        return [jnp.asarray(x, ex.widened(x.dtype)) for x in bind(eqn, typed)]

    return jax.jit(function)


def _routine(eqn: Any, args: list[Known]) -> Sequence[Known]:
    """A call that is not entered."""
    name = eqn.params.get("name")
    if name in _KERNELS:
        with suppress(NotQuasiPolynomial):
            if len(args) == 3 and len(eqn.outvars) == 1:
                return [rules.kernel(_KERNELS[name], _algebraic(args))]
        return _unknown(eqn, args, is_analytic=True)
    if not _is_library_call(eqn):
        return _unknown(eqn, args)
    if isinstance(matrix := args[0], Terms | Fractions) and len(matrix.shape) == 2:
        if name == "det" and _is_one_determinant(eqn):
            return [Opaque(matrix.is_real, delays_in(args), matrix=matrix)]
        with suppress(NotQuasiPolynomial):
            return [_solved(name, _algebraic(args))]
    return _real_if_possible(_unknown(eqn, args, is_analytic=True), args)


def _solved(name: str, args: list[Value]) -> Value:
    if name == "inv" and len(args) == 1:
        return linear.inverse(args[0])
    if name not in {"solve", "_solve"} or len(args) != 2 or len(args[1].shape) not in (1, 2):
        raise NotQuasiPolynomial
    columns = "c" * (len(args[1].shape) - 1)
    return ar.dot(linear.inverse(args[0]), args[1], f"ab...,b{columns}...->a{columns}...")


def _is_library_call(eqn: Any) -> bool:
    """Whether it is JAX's own routine, and not a user's of the same name."""
    if eqn.params.get("name") not in _LIBRARY:
        return False
    source = getattr(body := body_of(eqn), "jaxpr", body).debug_info.func_src_info or ""
    return "jax" in source.replace("\\", "/").split("/")[-4:]


def _is_one_determinant(eqn: Any) -> bool:
    return len(eqn.invars) == len(eqn.outvars) == 1 and not eqn.outvars[0].aval.shape


def _real_if_possible(results: Sequence[Known], args: list[Known]) -> Sequence[Known]:
    if not all(isinstance(arg, Node) and arg.is_real for arg in args):
        return results
    return [ex.elementwise("real", x) if isinstance(x, Node) else x for x in results]


def _merged(values: Sequence[Known]) -> Known:
    """What can be said of any mixture of the values, where one of them has no terms."""
    is_real, fault = all(getattr(x, "is_real", False) for x in values), fault_of(values)
    return NotAnalytic(fault.cause) if fault else Opaque(is_real, delays_in(values))


def _is_algebraic(values: Sequence[Known]) -> bool:
    return all(isinstance(value, Value) for value in values)
