"""Running a traced kernel on NumPy, which for one small question takes less than compiling it.

This is no second copy of an algorithm: it follows the equations that XLA would be given. Work is
counted and not timed, so that a program does the same on every run.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from tdsjax.numerics.numpy_rules import RULES, WITHOUT_PARAMETERS, Function, masked

# Work is in microseconds of a laptop's core, to within a factor of two or so.
_NUMBERS_PER_MICROSECOND = 500
_SCALAR_WORK, _ARRAY_WORK, _FOREIGN_WORK = 0.2, 2.0, 100.0
_COMPILING_AN_EQUATION = 1200.0

_IDENTITIES = {"stop_gradient", "copy", "optimization_barrier", "name"}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_vmap_call": "call"}
_CALLS |= dict.fromkeys(("custom_jvp_call", "custom_vjp_call"), "call_jaxpr")


class NotWorthIt(Exception):
    """Going on would take longer than compiling."""


class Interpreter:
    """A closed jaxpr as a function. All calls together may take half the time of a compilation."""

    def __init__(self, closed: Any) -> None:
        self.allowance = 0.0
        self.foreign: set[str] = set()  # the primitives that have no rule
        self._program = _Program(closed, self)

    def __call__(self, *arguments: Any) -> list[Any]:
        if len(arguments) != len(self._program.types):  # the kernel closes over traced values
            raise NotWorthIt
        try:
            with np.errstate(all="ignore"):
                return self._program(*map(_on_host, arguments, self._program.types))
        finally:
            abs(0j)  # clears C's errno, or after an overflow Python's abs of a complex NaN raises


def _on_host(value: Any, aval: Any) -> Any:
    return np.asarray(value, aval.dtype)[()]


class _Program:
    """Straight-line code over numbered slots, with its calls inlined."""

    def __init__(self, closed: Any, owner: Interpreter) -> None:
        self.types, self._owner, self._work = closed.in_avals, owner, 0.0
        self._slots: list[Any] = [None] * len(self.types)
        self._steps: list[tuple[Function, Callable, int | slice]] = []
        self._masks: set[int] = set()  # the slots of truth values that were made numbers
        self._results = _getter(self._add(closed, range(len(self.types))))

    def __call__(self, *arguments: Any) -> Any:
        self._owner.allowance -= self._work
        if self._owner.allowance < 0:
            raise NotWorthIt
        slots = self._slots.copy()
        slots[: len(arguments)] = arguments
        for function, operands, target in self._steps:
            slots[target] = function(*operands(slots))
        return self._results(slots)

    def _add(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        """Append the steps of a jaxpr, and return the slots of its results."""
        jaxpr = closed.jaxpr
        constants = map(self._constant, closed.consts, (x.aval for x in jaxpr.constvars))
        places = dict(zip(jaxpr.constvars, constants, strict=True))
        places.update(zip(jaxpr.invars, arguments, strict=True))

        def place(x: Any) -> int:
            return self._constant(x.val, x.aval) if isinstance(x, Literal) else places[x]

        for equation in _needed(jaxpr):
            name, operands = equation.primitive.name, list(map(place, equation.invars))
            if name in _IDENTITIES:
                results = operands
            elif name in _CALLS:
                results = self._add(equation.params[_CALLS[name]], operands)
            elif name == "platform_index":
                results = [0]  # never read: the next case has chosen the branch
            elif name == "cond" and equation.params.get("branches_platforms"):
                results = self._add(_for_any_platform(**equation.params), operands[1:])
            else:
                results = self._step(equation, operands)
            places.update(zip(equation.outvars, results, strict=True))
        return list(map(place, jaxpr.outvars))

    def _constant(self, value: Any, aval: Any) -> int:
        self._slots.append(_on_host(value, aval))
        return len(self._slots) - 1

    def _step(self, equation: Any, operands: list[int]) -> list[int]:
        first, many = len(self._slots), len(equation.outvars)
        self._slots += [None] * many
        target = slice(first, first + many) if equation.primitive.multiple_results else first
        function = self._function(equation)
        # XLA turns a product with a truth value into a choice, in which 0 times inf is 0.
        if equation.primitive.name == "mul" and not self._masks.isdisjoint(operands):
            function, operands = masked, sorted(operands, key=self._masks.__contains__)
        if equation.primitive.name == "convert_element_type" and _is_boolean(equation.invars[0]):
            self._masks.add(first)
        self._steps.append((function, _getter(operands), target))
        size = max(math.prod(x.aval.shape) for x in (*equation.invars, *equation.outvars))
        self._work += _SCALAR_WORK if size == 1 else _ARRAY_WORK + size / _NUMBERS_PER_MICROSECOND
        self._owner.allowance += _COMPILING_AN_EQUATION / 2
        return list(range(first, first + many))

    def _function(self, equation: Any) -> Function:
        name, params = equation.primitive.name, equation.params
        if name in WITHOUT_PARAMETERS:
            return WITHOUT_PARAMETERS[name]
        if name in RULES:
            with suppress(TypeError):  # a later JAX may add a parameter that the rule would ignore
                return RULES[name](**params)
        inner = partial(_Program, owner=self._owner)
        if name == "while":
            split = params["cond_nconsts"], params["body_nconsts"]
            return partial(_while, inner(params["cond_jaxpr"]), inner(params["body_jaxpr"]), *split)
        if name == "cond":
            branches = list(map(inner, params["branches"]))
            return lambda index, *operands: branches[index](*operands)
        if name == "scan":
            return partial(_scan, inner(params["jaxpr"]), equation)
        # The rest, such as LAPACK's, are compiled one by one.
        self._owner.foreign.add(name)
        self._work += _FOREIGN_WORK
        bind = partial(equation.primitive.bind, **params)
        return lambda *operands: jax.tree.map(lambda x: np.asarray(x)[()], bind(*operands))


def _is_boolean(variable: Any) -> bool:
    return variable.aval.dtype == bool


def _getter(places: list[int]) -> Callable[[list], Any]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _needed(jaxpr: Any) -> list[Any]:
    live, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def _for_any_platform(branches: tuple, branches_platforms: tuple) -> Any:
    """The default branch of ``lax.platform_dependent``, or else the CPU's."""
    return next(
        branch
        for branch, platforms in reversed(list(zip(branches, branches_platforms, strict=True)))
        if platforms is None or "cpu" in platforms
    )


def _while(is_open: _Program, body: _Program, first: int, second: int, *operands: Any) -> Any:
    for_test, for_body = operands[:first], operands[first : first + second]
    state = operands[first + second :]
    while (wanted := is_open(*for_test, *state)[0]).any():
        following = body(*for_body, *state)
        # Under vmap each lane has its own test, and those that have ended keep their state.
        state = following if wanted.all() else tuple(map(partial(_where, wanted), following, state))
    return state


def _where(wanted: np.ndarray, new: np.ndarray, old: np.ndarray) -> np.ndarray:
    return np.where(wanted.reshape(wanted.shape + (1,) * (new.ndim - wanted.ndim)), new, old)


def _scan(body: _Program, equation: Any, *operands: Any) -> list[Any]:
    # JAX's releases name the parts differently. What is stacked has one more axis than in the body.
    params = equation.params
    outside, inside = equation.outvars, params["jaxpr"].out_avals
    carried = sum(x.aval.ndim == y.ndim for x, y in zip(outside, inside, strict=True))
    first = sum(x.ndim == y.ndim for x, y in zip(operands, body.types, strict=True)) - carried
    state, rows = operands[first : first + carried], operands[first + carried :]
    stacks = [np.empty(x.aval.shape, x.aval.dtype) for x in equation.outvars[carried:]]
    for index in range(params["length"])[:: -1 if params["reverse"] else 1]:
        results = body(*operands[:first], *state, *(x[index] for x in rows))
        state = results[:carried]
        for stack, row in zip(stacks, results[carried:], strict=True):
            stack[index] = row
    return [*state, *stacks]
