"""How a system was written, and the structure that this gives for each type of the parameters."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tdsjax.model.parameters import SCALAR, as_number, slot_of
from tdsjax.model.reading.tracing import TraceError
from tdsjax.model.structure import Slot, Structure
from tdsjax.numerics.errors import TdsError, is_traced, require_float64

_IMMUTABLE = int | str | np.integer | None

CHANGED = (
    "The function, its arrays or the version of JAX changed after this system was made, so "
    "the pickle may not give the same system. Make it again from its definition."
)

Reader = Callable[[Mapping[str, Slot], Mapping[str, Any]], tuple[Structure, tuple[Any, ...]]]
"""From the types of some parameters and the values of the rest: a structure, and its tracers."""


@dataclass(frozen=True, eq=False)
class Definition:
    read: Reader
    names: tuple[str, ...]
    description: str
    remake: Callable[[], Any]
    """The call that made the system, which is what a pickle holds."""
    takes_options: bool = False
    """Whether a parameter may be something other than a number, such as a string."""
    twin: Callable[[], Any] | None = None
    """Makes the same system as it is known in saved files, if that is another function."""
    is_periodic: bool = False
    """Whether the function gives periodic coefficients, and is no characteristic function."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """What a chart calls its axes and arrays, with their units."""
    models: dict[Any, "Model"] = field(default_factory=dict, repr=False)


@dataclass(frozen=True, eq=False)
class Model:
    """A definition read for one type of each parameter. It is the static part of a `System`.

    Attributes:
        fixed: The values that shape the function, such as a flag or an integer exponent.
        structure: None while the function cannot be traced for lack of a value.
        variant: The structure again, if an analysis has put it in the place of the function's own.
    """

    definition: Definition
    slots: dict[str, Slot]
    fixed: dict[str, Any]
    structure: Structure | None
    variant: Structure | None = None

    @cached_property
    def _key(self) -> tuple:
        definition = self.definition
        function = definition if self.structure is None else self.structure.function
        types = _types(self.slots, self.fixed)
        return function, definition.names, definition.description, types, self.variant

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Model) and self._key == other._key)


def build(definition: Definition, given: Mapping[str, Any]) -> tuple[Model, dict[str, Any], tuple]:
    """The model for these values, the values that it leaves free, and its closed-over tracers."""
    require_float64()
    numbers = {name: as_number(name, value) for name, value in given.items()}
    options = {name: given[name] for name, number in numbers.items() if number is None}
    for name in () if definition.takes_options else options:
        raise TdsError(f"The parameter {name} is {given[name]!r:.40}. Give a number.")
    slots = {
        name: slot_of(numbers[name]) if name in given else SCALAR
        for name in definition.names
        if name not in options
    }
    whole = {name: given[name] for name in slots if _is_whole(given.get(name))}
    try:
        model, captured = _fixing_fewest(definition, slots, options, whole)
    except TraceError as error:
        if not error.may_need_values:
            raise
        if given.keys() >= set(definition.names):
            raise TraceError(f"{error}{_suspects(slots, options)}") from error.__cause__
        model, captured = Model(definition, slots, options | whole, None), ()
    return (
        model,
        {n: numbers[n] for n in model.slots if n in given and n not in model.fixed},
        captured,
    )


def _suspects(slots: Mapping[str, Slot], options: Mapping[str, Any]) -> str:
    """A function that fails may be right, and have been given the wrong kind of value."""
    notes = [
        f"\nNote that {name} is {value!r:.40}, not a number." for name, value in options.items()
    ]
    if vectors := [name for name, slot in slots.items() if len(slot.shape) == 1]:
        notes.append(
            f"\nNote that {vectors[0]} is an array. To sweep it, use tds.chart or jax.vmap."
        )
    return "".join(notes)


def _is_whole(value: Any) -> bool:
    return value is not None and not is_traced(value) and np.asarray(value).dtype.kind in "iu"


def _fixing_fewest(
    definition: Definition, slots: dict[str, Slot], options: dict[str, Any], whole: dict[str, Any]
) -> tuple[Model, tuple]:
    """Integers become real parameters, except those needed as an exponent, a size or an index."""

    def attempt(fixed: dict[str, Any]) -> tuple[int, Any]:
        try:
            model, captured = _read(definition, slots, options | fixed)
        except TraceError as error:
            return 0, error
        assert model.structure is not None
        return 2 if model.structure.is_algebraic else 1, (model, captured)

    quality, outcome = attempt({})
    if quality < 2 and whole:
        best, result = attempt(whole)
        if best > quality:
            outcome, fixed = result, whole
            for name in whole if len(whole) > 1 else ():
                fewer = {other: value for other, value in fixed.items() if other != name}
                quality, result = attempt(fewer)
                if quality == best:
                    outcome, fixed = result, fewer
    if isinstance(outcome, TraceError):
        raise outcome
    return outcome


def _read(
    definition: Definition, slots: dict[str, Slot], fixed: dict[str, Any]
) -> tuple[Model, tuple]:
    slots = {name: slot for name, slot in slots.items() if name not in fixed}
    key = _types(slots, fixed)
    if key in definition.models:
        return definition.models[key], ()
    structure, captured = definition.read(slots, fixed)
    model = Model(definition, slots, fixed, structure)
    if not captured and all(isinstance(value, _IMMUTABLE) for value in fixed.values()):
        definition.models[key] = model
    return model, captured


def _types(slots: dict[str, Slot], fixed: dict[str, Any]) -> tuple:
    return tuple(slots.items()), tuple(sorted((name, _identity(x)) for name, x in fixed.items()))


def _identity(value: Any) -> Any:
    # The model keeps the value alive, so its id is not used again.
    return repr(value) if isinstance(value, _IMMUTABLE) else id(value)
