"""A time-delay system: a characteristic function with values for its parameters."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from tdsjax.model.definition import CHANGED, Definition, Model, build
from tdsjax.model.forms import Form
from tdsjax.model.layouts import Expand
from tdsjax.model.limits import values_at
from tdsjax.model.parameters import (
    SCALAR,
    as_number,
    check_known,
    missing_values,
    name_of,
    signature_of,
    slot_of,
)
from tdsjax.model.reading.digest import content_of
from tdsjax.model.reading.tracing import trace
from tdsjax.model.structure import Slot, Structure
from tdsjax.model.text import Parsed, canonical_name, parse
from tdsjax.numerics.errors import TdsError, is_traced, require_float64


@jax.tree_util.register_pytree_with_keys_class
class System:
    """A characteristic function with values for its parameters; make one with `tds.system`.

    It is immutable, and a pytree whose leaves are the parameters, so it can be an argument
    of `jax.jit`, `jax.vmap` and `jax.grad`.
    """

    __slots__ = ("__weakref__", "_captured", "_model", "_values")

    def __init__(self, model: Model, values: dict[str, Any], captured: tuple[Any, ...]) -> None:
        self._model, self._values, self._captured = model, values, captured

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """Every parameter, with or without a value."""
        return self._model.definition.names

    @property
    def params(self) -> dict[str, Any]:
        """The parameters that have values."""
        values = self._values | self._model.fixed
        return {name: plain(values[name]) for name in self.parameter_names if name in values}

    @property
    def description(self) -> str:
        """The formula, or a line on where the function came from."""
        return self._model.definition.description

    def at(self, /, **values: Any) -> "System":
        """A copy with these values of the parameters.

        >>> system("s + exp(-s tau)").at(tau=0.5).params
        {'tau': 0.5}
        """
        model = self._model
        values = by_known_name(values, self.parameter_names)
        numbers = {name: as_number(name, value) for name, value in values.items()}
        if (
            model.structure is not None
            and all(
                number is not None and model.slots.get(name) == slot_of(number)
                for name, number in numbers.items()
            )
            and not _may_gain_terms(model.structure, self._values, values)
        ):
            return System(model, self._values | numbers, self._captured)
        model, numbers, captured = build(model.definition, self._values | model.fixed | values)
        # Tracers that passed through a transformation with the system replace the first ones.
        is_same = len(captured) == len(self._captured)
        return System(model, numbers, self._captured if is_same else captured)

    def __call__(self, s: ArrayLike) -> jax.Array:
        """The function as it was written, at s or at each entry of an array.

        At a removable singularity this is the limit.
        """
        structure, inputs = structure_of(self)
        return values_at(structure.function, jnp.asarray(s, complex), inputs)

    def __repr__(self) -> str:
        return f"System({shown(self)})"

    def __deepcopy__(self, memo: Any) -> "System":
        return self

    def __reduce__(self) -> tuple:
        return _unpickle, (self._model.definition.remake, self.params, _digest_of(self))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        names = tuple(name for name in self.parameter_names if name in self._values)
        children = [(jax.tree_util.DictKey(name), self._values[name]) for name in names]
        hidden = (jax.tree_util.GetAttrKey("captured"), self._captured)
        return [*children, hidden], (self._model, names)

    @classmethod
    def tree_unflatten(cls, static: Any, children: Iterable[Any]) -> "System":
        model, names = static
        *values, captured = children
        return cls(model, dict(zip(names, values, strict=True)), captured)


class HasSystem(ABC):
    """Something with parameters that goes wherever a system does."""

    @property
    @abstractmethod
    def system(self) -> System: ...

    @abstractmethod
    def at(self, /, **values: Any) -> "HasSystem": ...


def _digest_of(system: System) -> bytes | None:
    if twin := system._model.definition.twin:
        return _digest_of(twin().at(**system.params))
    structure = system._model.structure
    return None if structure is None else structure.function.digest


def _unpickle(remake: Callable[[], System], values: dict[str, Any], digest: bytes | None) -> System:
    result = remake().at(**values)
    if _digest_of(result) != digest:
        raise TdsError(CHANGED)
    return result


def plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def shown(owner: Any) -> str:
    """The description and the parameters of a system or a transfer."""
    values, text = owner.params, owner.description
    listing = [f"{n}={_brief(values[n]) if n in values else '?'}" for n in owner.parameter_names]
    return ", ".join([repr(text if len(text) <= 200 else text[:197] + "..."), *listing])


def _brief(value: Any) -> str:
    if getattr(value, "shape", ()):
        return f"<array {'x'.join(map(str, value.shape))}>"
    return "<traced>" if is_traced(value) else f"{value!s:.40}"


def by_known_name(values: Mapping[str, Any], known: tuple[str, ...]) -> dict[str, Any]:
    renamed = dict(zip(known_names(values, known), values.values(), strict=True))
    check_known(renamed, known)
    return renamed


def _may_gain_terms(structure: Structure, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """A first value that is an integer may be the exponent that makes a quasi-polynomial."""
    return structure.layouts is None and any(type(new[name]) is int for name in new.keys() - old)


def system(function: Callable[..., Any] | str | Any, /, **params: Any) -> System:
    """The system whose characteristic roots are the zeros of `function`.

    Args:
        function: A JAX function `f(s, **params)`, analytic in the complex scalar s, that returns
            a scalar or the square characteristic matrix. Or a formula as text, which is parsed
            and never executed. Or a SymPy expression or matrix.
        **params: Values of the parameters, which override the function's defaults. They may be
            arrays. A parameter that an analysis varies needs no value.

    The function is traced once. Where it is a sum of terms C s^k exp(-s h), also with the
    distributed-delay kernels, results can be certified. Any other analytic function works too,
    uncertified.

    >>> plant = system(lambda s, tau=1.0: s + jnp.exp(-s * tau))
    >>> same = system("s + exp(-s tau)", tau=1.0)
    """
    if isinstance(function, System):
        return function.at(**params)
    if isinstance(function, HasSystem):
        return function.at(**params).system if params else function.system
    inner = None if callable(function) else getattr(function, "system", None)
    if isinstance(inner, System | HasSystem):
        return system(inner, **params)  # an example, or the result of an optimisation
    remake = partial(system, function, **params)
    if isinstance(function, str):
        return from_definition(_text_definition(function), params)
    if type(function).__module__.startswith("sympy."):
        from tdsjax.model.symbolic import from_sympy

        return from_definition(_of_formula(from_sympy(function), str(function), remake), params)
    _check_callable(function)
    names, defaults = signature_of(function, params)
    description = f"{name_of(function)}({', '.join(['s', *names])})"
    definition = Definition(
        partial(trace, function), names, description, remake, takes_options=True
    )
    return from_definition(definition, defaults | params)


def _check_callable(function: Any) -> None:
    if type(function).__module__.startswith(("control.", "scipy.signal")):
        raise TdsError(
            "This is a transfer function or a state-space model, with no delay in it. "
            "Close the loop with tds.feedback(loop, delay=...), or give it to tds.transfer."
        )
    if not callable(function):
        raise TdsError(
            f"A system cannot be made from {type(function).__name__}. Give tds.system a function "
            "of s or a formula as text, or use tds.quasipolynomial or tds.state_space for arrays."
        )


@lru_cache(maxsize=128)
def _text_definition(text: str) -> Definition:
    return _of_formula(parse(text), text, partial(system, text))


def _of_formula(parsed: Parsed, text: str, remake: Callable[[], System]) -> Definition:
    description = " ".join(text.split())
    return Definition(partial(trace, parsed.function), parsed.parameters, description, remake)


def from_definition(definition: Definition, values: Mapping[str, Any]) -> System:
    """A new system, checked at once if every value is known."""
    result = System(*build(definition, by_known_name(values, definition.names)))
    if len(result.params) == len(definition.names) and not is_traced(result):
        form_of(result)
    return result


def as_system(candidate: Any) -> System:
    """A system as it is, or the system of a function or formula."""
    return candidate if isinstance(candidate, System) else system(candidate)


def structure_of(system: System) -> tuple[Structure, list[Any]]:
    """The structure of a characteristic function, and the inputs to evaluate it at."""
    refuse_periodic(system)
    return structure_and_inputs(system)


def refuse_periodic(system: System) -> None:
    if is_periodic(system):
        raise TdsError(
            "This needs a characteristic function, and a periodic system has none. Use "
            "tds.multipliers, spectral_abscissa, is_stable, count_unstable, stability_intervals, "
            "delay_margin, stability_distance, chart, optimize or simulate."
        )


def is_periodic(system: System) -> bool:
    """Whether `tds.periodic` made it. Then `periodic_form` takes the place of `form_of`."""
    return system._model.definition.is_periodic


def presented(system: System, **changes: Any) -> System:
    """The same system, with another description, labels or maker in its definition."""
    definition = replace(system._model.definition, models={}, **changes)
    return System(replace(system._model, definition=definition), system._values, system._captured)


def labels_of(system: System) -> dict[str, str] | None:
    return dict(system._model.definition.labels) or None


def structure_and_inputs(system: System) -> tuple[Structure, list[Any]]:
    """Of any system that has all its values."""
    require_float64()
    model, values = system._model, system._values
    if missing := [n for n in model.slots if n not in values and n not in model.fixed]:
        raise missing_values(missing)
    assert model.structure is not None
    check_shapes(model.slots, values)
    return model.structure, [*(values[name] for name in model.slots), *system._captured]


def check_shapes(slots: Mapping[str, Slot], values: Mapping[str, Any]) -> None:
    for name, slot in slots.items():
        if np.shape(values[name]) != slot.shape:
            raise TdsError(
                f"The parameter {name} has the shape {np.shape(values[name])}, but the system was "
                f"made for {slot.shape}. Use jax.vmap for a batch of systems."
            )


def input_position(system: System, name: str) -> int:
    """Where a parameter comes among the inputs that `structure_of` returns."""
    return list(system._model.slots).index(name)


def form_of(system: System, *, expand: Expand | None = None) -> Form:
    """The numerical form: checked NumPy arrays, or differentiable ones if a value is traced.

    By default a product, or the determinant of a matrix up to 4 x 4, is multiplied out unless that
    would blur its roots. The form has the roots of the function, but may differ from it by a
    factor that has none.
    """
    structure, inputs = structure_of(system if expand else switched_off(system))
    return structure.form(inputs, expand or structure.choose(inputs))


def switched_off(system: System, varied: Container[str] | None = None) -> System:
    """A quotient without the poles of each term whose gain is zero, as with ki = 0 in kp + ki / s.

    The result holds only while the parameters that are not `varied` keep their values, so it must
    not reach the user.
    """
    model, values = system._model, system._values
    if model.structure is None:
        return system
    known = {
        position: values[name]
        for position, name in enumerate(model.slots)
        if name in values and name not in (varied or ()) and not is_traced(values[name])
    }
    zeros = (position for position, value in known.items() if not np.any(value))
    structure = model.structure.switched_off(zeros)
    return with_structure(system, structure.with_values(known, is_swept=varied is not None))


def with_structure(system: System, structure: Structure) -> System:
    """The same values, for another structure over the same inputs."""
    if structure is system._model.structure:
        return system
    model = replace(system._model, structure=structure, variant=structure)
    return System(model, system._values, system._captured)


def expansion_over(system: System, names: Iterable[str], **needs: bool) -> Expand:
    """How far to multiply out a system that has all its values, if these are to vary."""
    structure, inputs = structure_of(system)
    return structure.choose(inputs, {input_position(system, name) for name in names}, **needs)


def known_names(names: Iterable[Any], known: Iterable[str]) -> tuple[str, ...]:
    """The names as a system spells them, so that τ is tau."""
    spelt, known = [], set(known)
    for name in names:
        if not isinstance(name, str):
            raise TdsError(f'Name one parameter with a string such as "tau", not {name!r}.')
        spelt.append(name if name in known else canonical_name(name))
    return tuple(spelt)


def varied_names(system: System, names: Iterable[Any]) -> tuple[str, ...]:
    """The names of real scalar parameters of a system that has values for all others."""
    spelt = known_names(names, system.parameter_names)
    check_varied(system, spelt)
    return spelt


def check_varied(system: System, names: Iterable[str]) -> None:
    """Refuse to vary anything but real scalar parameters, or to leave another without a value."""
    names, values = list(names), system.params
    check_known(names, system.parameter_names)
    for name in names:
        if names.count(name) > 1:
            raise TdsError(f"The parameter {name} is varied twice. Name it once.")
        number = as_number(name, values.get(name, 0.0))
        if number is None or slot_of(number).shape != SCALAR.shape:
            raise TdsError(
                f"The parameter {name} is not a scalar number, so it cannot be varied. "
                "Give the entry to vary a parameter of its own."
            )
    if missing := [name for name in system.parameter_names if name not in {*names, *values}]:
        raise missing_values(missing)


def fingerprint(system: System) -> str:
    """A digest of the function, its constants and the values, the same in every process."""
    if is_traced(system):
        raise TdsError("A traced system has no fingerprint. Call this outside jit, vmap and grad.")
    if twin := system._model.definition.twin:
        return fingerprint(twin().at(**system.params))
    structure, digest = system._model.structure, hashlib.sha256()
    if structure is None:
        structure_and_inputs(system)
    assert structure is not None
    values = [(name, np.asarray(value)) for name, value in sorted(system._values.items())]
    captured = [np.asarray(value) for value in system._captured]
    for chunk in content_of([list(system._model.slots), values, captured]):
        digest.update(chunk)
    digest.update(structure.function.digest)
    return digest.hexdigest()
