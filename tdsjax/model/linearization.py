"""The linear system that governs a nonlinear delay equation near an equilibrium."""

import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra.program import is_smooth, probe
from tdsjax.model.constructors import delay_list
from tdsjax.model.definition import Definition
from tdsjax.model.equilibria import ROUNDING, tdsjax_equilibrium
from tdsjax.model.parameters import SCALAR, as_number, check_known, name_of, signature_of, slot_of
from tdsjax.model.reading.interpreter import NotFinite
from tdsjax.model.reading.tracing import TraceError, expressions, trace
from tdsjax.model.structure import NO_EQUILIBRIUM, Slot, Structure
from tdsjax.model.system import System, as_system, form_of, from_definition, structure_of
from tdsjax.numerics.errors import TdsError, is_traced

_PROBE_DECADES = (0.3,) * 8 + (1.0,) * 16 + (3.0,) * 8


def linearize(rhs: Callable[..., Any], /, delays: Any, equilibrium: Any, **params: Any) -> System:
    """The linearisation of x'(t) = rhs(x(t - delays[0]), x(t - delays[1]), ..., **params).

    Args:
        rhs: A JAX function with a real state, scalar or array, for each delay, then parameters.
            It may not depend on the time `t`.
        delays: Numbers or names of parameters, with 0 for the present state.
        equilibrium: A guess at the equilibrium for the given values of the parameters. It is
            refined, and followed by continuation when they change. Or a function of some of the
            parameters, by name, that returns the equilibrium or a guess at it.
        **params: Values of the parameters, which override the defaults of `rhs`.

    >>> def hutchinson(x, x_delayed, r=1.0, capacity=5.0):
    ...     return r * x * (1 - x_delayed / capacity)
    >>> plant = linearize(hutchinson, [0, "tau"], equilibrium=4.0, tau=1.0)
    >>> round(float(equilibrium(plant.at(capacity=20.0))), 9)
    20.0
    """
    if not callable(rhs):
        raise TdsError(f"rhs is {type(rhs).__name__}. Give a function such as f(x, x_delayed, k).")
    lengths = delay_list(delays, "delays")
    if not lengths:
        raise TdsError("delays is empty. Give one for each state that rhs takes, as in [0, 'tau'].")
    own, defaults = signature_of(rhs, params, leading=len(lengths))
    if (
        0.0 not in [x for x in lengths if isinstance(x, float)]
        and own
        and own[0] not in defaults | params
    ):
        raise TdsError(
            f"{own[0]} has no value, and no delay is 0. If it is a state, list a delay for each "
            "state that rhs takes, with 0 for the present state. If not, give it a value."
        )
    names = tuple(dict.fromkeys([*own, *(x for x in lengths if isinstance(x, str))]))
    if callable(equilibrium):
        check_known(signature_of(equilibrium, own, leading=0)[0], names)
    else:
        equilibrium = _state(as_number("equilibrium", equilibrium))
    # As in simulate, t is the time unless the call gives it a value or makes it a delay.
    takes_time = "t" in own and "t" not in [*params, *(x for x in lengths if isinstance(x, str))]
    if takes_time:
        takes_time = isinstance(defaults.setdefault("t", 0.0), numbers.Real | jax.Array)
    equation = _Equation(rhs, own, lengths, equilibrium, defaults | params, takes_time)
    remake = partial(linearize, rhs, delays, equilibrium, **params)
    description = f"{name_of(rhs)} linearised at an equilibrium"
    definition = Definition(equation.read, names, description, remake, takes_options=True)
    return from_definition(definition, defaults | params)


def equilibrium(system: System) -> jax.Array:
    """The state at which a system from `tds.linearize` is linearised, for its present parameters.

    Works under jit, vmap and grad.
    """
    system = as_system(system)
    locate = structure_of(system)[0].equilibrium
    if locate is None:
        raise TdsError("This system has no equilibrium. Give one that tds.linearize made.")
    form_of(system)  # refuses parameters with no equilibrium
    return locate(system.params)


def _state(value: Any) -> Any:
    if value is None or np.iscomplexobj(value) or not np.size(value):
        raise TdsError("equilibrium is not a real state. Give a number or an array, shaped like x.")
    return value


@dataclass(frozen=True, eq=False)
class _Equation:
    rhs: Callable[..., Any]
    own: tuple[str, ...]
    delays: list[Any]
    guess: Any
    first_values: dict[str, Any]
    takes_time: bool

    def guess_at(self, values: Mapping[str, Any]) -> jax.Array:
        if not callable(self.guess):
            return jnp.asarray(self.guess)
        names = signature_of(self.guess, self.own, leading=0)[0]
        return _state(jnp.asarray(self.guess(**{name: values[name] for name in names})) * 1.0)

    def jacobians(self, x: jax.Array, values: Mapping[str, Any]) -> tuple[Any, jax.Array]:
        """For a state of any shape: a matrix for each delay, and the field as a vector."""

        def field(*states: jax.Array) -> tuple[jax.Array, jax.Array]:
            arguments = {name: values[name] for name in self.own}
            rate = jnp.asarray(self.rhs(*(y.reshape(x.shape) for y in states), **arguments))
            if rate.size != x.size or jnp.iscomplexobj(rate):
                raise TdsError(
                    f"rhs returns {rate.dtype} values of shape {rate.shape} for an equilibrium of "
                    f"shape {x.shape}. Return a real rate for each state."
                )
            return (rate.ravel() * 1.0,) * 2

        count = len(self.delays)
        return jax.jacfwd(field, tuple(range(count)), has_aux=True)(*[x.ravel()] * count)

    def balance(self, x: jax.Array, values: Mapping[str, Any]) -> tuple[jax.Array, jax.Array]:
        matrices, rate = self.jacobians(x, values)
        return rate, sum(jnp.abs(matrix) for matrix in matrices) @ jnp.abs(x.ravel())

    def locator(
        self, slots: Mapping[str, Slot], fixed: Mapping[str, Any]
    ) -> Callable[[Mapping[str, Any]], jax.Array]:
        """The equilibrium as a function of all values."""

        def survey(**values: Any) -> tuple[jax.Array, ...]:
            x = self.guess_at({**values, **fixed})
            return (x, *self.balance(x, {**values, **fixed}))

        guess, rate, size = expressions(survey, slots)
        rates, sizes = probe([rate, size], _PROBE_DECADES)
        is_defined = np.isfinite(rates + sizes).all(axis=0)
        is_exact = (np.abs(rates) <= ROUNDING * sizes)[:, is_defined].all()
        # A closed form needs no search, and keeps the bounds that certify a sweep.
        if is_exact and is_defined.sum() > 3 and is_smooth(rate, branches=True):
            return self.guess_at

        def anywhere(_state: Any, **values: Any) -> tuple[jax.Array, ...]:
            return self.balance(_state, {**values, **fixed})

        rate, _ = expressions(anywhere, {**slots, "_state": Slot(guess.shape, float)})
        moving = {name: slot for at, (name, slot) in enumerate(slots.items()) if at in rate.inputs}
        idle = {name: np.ones(slot.shape) for name, slot in slots.items() if name not in moving}
        start = {name: self.start_of(name, slot) for name, slot in moving.items()}
        start = {name: value for name, value in start.items() if value is not None}

        def balance(x: jax.Array, values: Any) -> tuple[jax.Array, jax.Array]:
            return self.balance(x.reshape(guess.shape), {**values, **idle, **fixed})

        def locate(values: Mapping[str, Any]) -> jax.Array:
            x, stop = (
                self.guess_at(values).ravel(),
                {n: jnp.array(values[n], moving[n].dtype) for n in moving},
            )
            if start:
                x = tdsjax_equilibrium(balance, x, stop | start, stop | start)
            return tdsjax_equilibrium(balance, x, stop | start, stop).reshape(guess.shape)

        return locate

    def start_of(self, name: str, slot: Slot) -> Any:
        """The value of a parameter that the guess was made for, if it is known."""
        value = as_number(name, self.first_values.get(name))
        is_known = value is not None and not is_traced(value) and slot_of(value) == slot
        return value if is_known and not callable(self.guess) else None

    def depends_on_time(self, slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> bool:
        others = {name: slot for name, slot in slots.items() if name != "t"}
        frozen = {**fixed, "t": self.first_values["t"]}
        (guess,) = expressions(lambda **values: [self.guess_at(frozen | values)], others)
        others["_state"] = Slot(guess.shape, float)

        def field(_state: jax.Array, **values: Any) -> list[jax.Array]:
            matrices, rate = self.jacobians(_state, frozen | values)
            return [rate, *matrices]

        expressions(field, others)  # any fault that is not about t is reported as itself
        try:
            return any(0 in node.inputs for node in expressions(field, {"t": SCALAR, **others}))
        except TraceError:  # t goes to `if` or to NumPy
            return True

    def read(self, slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> tuple[Structure, tuple]:
        if self.takes_time and self.depends_on_time(slots, fixed):
            raise TdsError(
                "rhs depends on the time t, and the roots of a system frozen at one time do not "
                "decide its stability. Remove t, or use tds.simulate. If t is a constant "
                "parameter, rename it or give linearize its value."
            )
        locate = self.locator(slots, fixed)

        def characteristic(s: jax.Array, /, **values: Any) -> jax.Array:
            x = locate(values)
            result = s * np.eye(x.size)
            for delay, matrix in zip(self.delays, self.jacobians(x, values)[0], strict=True):
                result -= matrix * jnp.exp(
                    -s * (values[delay] if isinstance(delay, str) else delay)
                )
            return result if x.ndim else result[0, 0]

        try:
            structure, captured = trace(characteristic, slots, fixed)
        except NotFinite:
            raise TdsError(f"A coefficient is NaN or infinite. {NO_EQUILIBRIUM}") from None
        structure.equilibrium = locate
        return structure, captured
