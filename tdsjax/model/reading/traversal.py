"""The one way through a jaxpr: into its calls, branches and loops, on values of any kind."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

CUSTOM_CALLS = {"custom_jvp_call", "custom_vjp_call"}
CALLS = {"jit", "pjit", "closed_call", "core_call", "remat2", "checkpoint", *CUSTOM_CALLS}

Rule = Callable[[Any, list[Any]], Sequence[Any]]
"""The outputs of an equation, from its inputs."""


def operation(eqn: Any) -> str:
    """The name of the primitive, or of the routine that it calls."""
    name = eqn.primitive.name
    return eqn.params["name"] if name in ("jit", "pjit") else name


def body_of(call: Any) -> Any:
    return call.params.get("jaxpr") or call.params["call_jaxpr"]


def nested(eqns: Sequence[Any]) -> Iterator[Any]:
    """The equations, each followed by those inside it at any depth."""
    for eqn in eqns:
        yield eqn
        for jaxpr in jaxprs_in_params(eqn.params):
            yield from nested(jaxpr.eqns)


def bind(eqn: Any, args: list[Any]) -> Sequence[Any]:
    """The rule that leaves an equation to JAX."""
    results = eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))
    return results if eqn.primitive.multiple_results else [results]


class Values(dict):
    """The value of every variable of a jaxpr, and of any literal."""

    def __init__(
        self,
        closed: Any,
        args: Sequence[Any],
        rule: Rule = bind,
        constant: Callable[[Any], Any] = lambda value: value,
    ) -> None:
        jaxpr, self._constant = getattr(closed, "jaxpr", closed), constant
        consts = map(constant, getattr(closed, "consts", ()))
        self.update(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
        for eqn in jaxpr.eqns:
            if eqn.outvars:
                results = rule(eqn, list(map(self.read, eqn.invars)))
                self.update(zip(eqn.outvars, results, strict=True))
        self.outputs = list(map(self.read, jaxpr.outvars))

    def read(self, var: Any) -> Any:
        return self._constant(var.val) if isinstance(var, Literal) else self[var]


class _Origin(NamedTuple):
    """The equation that gave a real value that depends on s."""

    value: Any
    eqn: Any
    args: list[Any]
    varying: list[int]  # the places of the arguments that depend on s

    @property
    def name(self) -> str:
        return self.eqn.primitive.name

    @property
    def shape(self) -> tuple[int, ...]:
        return self.eqn.outvars[0].aval.shape

    @property
    def operand(self) -> Any:
        return self.args[self.varying[0]]

    @property
    def fixed(self) -> list[Any]:
        return [arg for at, arg in enumerate(self.args) if at not in self.varying]


class _NotWhole(Exception):
    """Two real values are not the parts of one analytic value."""


class Traversal(ABC):
    """Writes out calls, branches and scans, and rejoins complex numbers that JAX has split.

    A subclass says what its values are, and what a single operation does to them.
    """

    def __init__(self) -> None:
        self._origins: dict[int, _Origin] = {}

    @abstractmethod
    def constant(self, value: Any) -> Any:
        """The value for a literal, or for an array that a jaxpr closes over."""

    @abstractmethod
    def number(self, value: Any) -> Any:
        """The inverse of `constant`; None for a value that is not one."""

    @abstractmethod
    def varies(self, value: Any) -> bool:
        """Whether a value depends on s."""

    @abstractmethod
    def is_same(self, first: Any, second: Any) -> bool:
        """Whether two values are equal for all s and all parameters."""

    @abstractmethod
    def enters(self, eqn: Any, args: list[Any]) -> bool:
        """Whether to write out a call, a cond or a scan. If not, it goes to `apply`."""

    @abstractmethod
    def apply(self, eqn: Any, args: list[Any]) -> Sequence[Any]:
        """The outputs of one operation."""

    @abstractmethod
    def apply_whole(self, eqn: Any, args: list[Any]) -> Any:
        """The output of a linear operation on real arrays, where the arguments are complex."""

    @abstractmethod
    def select(self, which: Any, cases: Sequence[Any]) -> Any:
        """`cases[which]`."""

    @abstractmethod
    def unstack(self, value: Any, length: int) -> Sequence[Any]:
        """The slices along the first axis."""

    @abstractmethod
    def stack(self, values: Sequence[Any]) -> Any:
        """The inverse of `unstack`."""

    def run(self, closed: Any, args: Sequence[Any]) -> list[Any]:
        """The outputs of a jaxpr."""
        return Values(closed, args, self.step, self.constant).outputs

    def step(self, eqn: Any, args: list[Any]) -> Sequence[Any]:
        name = eqn.primitive.name
        if name in CALLS and self.enters(eqn, args):
            return self.run(body_of(eqn), args)
        if name == "cond" and self.enters(eqn, args):
            return self._cond(eqn.params["branches"], args[0], args[1:])
        if name == "scan" and self.enters(eqn, args):
            return self._scan(eqn.params, args)
        if name == "complex" and eqn.invars[0].aval.shape == eqn.outvars[0].aval.shape:
            try:
                return [self._joined(*args)]
            except _NotWhole:
                pass
        results = self.apply(eqn, args)
        if eqn.outvars[0].aval.dtype == float and self.varies(value := results[0]):
            varying = [at for at, arg in enumerate(args) if self.varies(arg)]
            self._origins.setdefault(id(value), _Origin(value, eqn, args, varying))
        return results

    def _cond(self, branches: Sequence[Any], which: Any, args: list[Any]) -> list[Any]:
        if (number := self.number(which)) is not None:
            return self.run(branches[int(np.clip(number, 0, len(branches) - 1))], args)
        outcomes = [self.run(branch, args) for branch in branches]
        return [self.select(which, cases) for cases in zip(*outcomes, strict=True)]

    def _scan(self, params: dict[str, Any], args: list[Any]) -> list[Any]:
        if "num_consts" in params:
            fixed, carried = params["num_consts"], params["num_carry"]
        else:
            fixed, carried = (len(part) for part in params["ft_in"].unpack()[:2])
        consts, carry = args[:fixed], args[fixed : fixed + carried]
        columns = [self.unstack(x, params["length"]) for x in args[fixed + carried :]]
        order, rows = slice(None, None, -1 if params["reverse"] else 1), []
        for at in range(params["length"])[order]:
            results = self.run(params["jaxpr"], [*consts, *carry, *(x[at] for x in columns)])
            carry = results[:carried]
            rows.append(results[carried:])
        return [*carry, *map(self.stack, zip(*rows[order], strict=True))]

    def _joined(self, real: Any, imag: Any) -> Any:
        """real + i imag, in the shape of `real`, as arithmetic on the number that they came from.

        JAX 0.12 writes k z + 1 as complex(k real(z) + 1, k imag(z)), which hides that it is
        analytic. Each rule undoes the last step of one part, or a step that both parts took.
        """
        re, im = self._origins.get(id(real)), self._origins.get(id(imag))
        if re is None or im is None:
            raise _NotWhole

        def redo(origin: _Origin, *wholes: Any, unit: complex = 1) -> Any:
            joined = dict(zip(origin.varying, wholes, strict=True))
            args = [
                joined[at] if at in joined else x if unit == 1 else self.constant(unit) * x
                for at, x in enumerate(origin.args)
            ]
            return self.apply_whole(origin.eqn, args)

        if (re.name, im.name) == ("real", "imag") and self.is_same(re.operand, im.operand):
            return re.operand
        if re.name == "convert_element_type":
            return self._joined(re.operand, imag)
        if im.name == "convert_element_type":
            return self._joined(real, im.operand)
        if _is_shift(re):
            return redo(re, self._joined(re.operand, imag))
        if _is_shift(im) and im.shape == re.shape:
            return redo(im, self._joined(real, im.operand), unit=1j)
        if _is_reflection(re) and im.name == "neg":
            return redo(re, self._joined(re.operand, im.operand))
        if _is_reflection(re) and _is_reflection(im) and im.shape == re.shape:
            # (a - x) + i (b - y) = i b - (x + i y - a)
            whole = self._joined(re.operand, im.operand)
            return redo(im, self.apply_whole(re.eqn, [whole, *re.fixed]), unit=1j)
        if _is_one_linear_step(re, im) and all(map(self.is_same, re.fixed, im.fixed)):
            pairs = zip(re.varying, im.varying, strict=True)
            return redo(re, *(self._joined(re.args[i], im.args[j]) for i, j in pairs))
        if _spreads_scalar(im):
            return self._joined(real, im.operand)
        if _spreads_scalar(re) and not im.shape:
            return redo(re, self._joined(re.operand, imag))
        raise _NotWhole


def _is_shift(origin: _Origin) -> bool:
    return (origin.name, origin.varying) in (("add", [0]), ("add", [1]), ("sub", [0]))


def _is_reflection(origin: _Origin) -> bool:
    return (origin.name, origin.varying) == ("sub", [1])


def _spreads_scalar(origin: _Origin) -> bool:
    return origin.name == "broadcast_in_dim" and not origin.eqn.invars[0].aval.shape


def _is_one_linear_step(re: _Origin, im: _Origin) -> bool:
    """Whether both are the same linear map, given that their fixed arguments agree."""
    if re.name != im.name or len(re.varying) != len(im.varying):
        return False
    match re.name:
        case "neg" | "mul":
            return len(re.varying) == 1
        case "div":
            return re.varying == im.varying == [0]
        case "add" | "add_any" | "sub":
            return len(re.varying) == 2
        case "broadcast_in_dim" | "transpose":
            key = "permutation" if re.name == "transpose" else "broadcast_dimensions"
            return tuple(re.eqn.params[key]) == tuple(im.eqn.params[key])
    return False
