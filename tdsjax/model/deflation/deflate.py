"""The system without a root that it has at all parameters."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from tdsjax.model.definition import Definition, Model
from tdsjax.model.deflation.structure import Deflated, NoRoot
from tdsjax.model.diagrams.blocks import examples_of
from tdsjax.model.reading.tracing import TraceError
from tdsjax.model.structure import Slot, Structure
from tdsjax.model.system import System, as_system, refuse_periodic
from tdsjax.numerics.errors import TdsError, is_traced, require_float64

_REAL = 1e-14  # a smaller imaginary part is the rounding of a real root


def deflate(system: System, root: complex = 0.0) -> System:
    """The system without a root that it has at all values of its parameters.

    Examples are the root at 0 of a consensus network or a rigid body, and an undamped mode that
    no feedback reaches. One call removes the root once, so call it twice for a double root. A
    complex root of a real system takes its conjugate along. All other roots stay where they are.

    The root must be there to within the rounding of the coefficients, and is then taken as exact.
    If it is not, or only at some values of the parameters, a `TdsError` says so.

    >>> from tdsjax import delay_margin, state_space
    >>> pair = state_space([[[-1, 1], [1, -1]]], ["tau"])
    >>> round(float(delay_margin(deflate(pair), "tau")), 6)
    0.785398
    """
    require_float64()
    system, root = as_system(system), _checked(root)
    refuse_periodic(system)
    model, inner = system._model, system._model.definition

    def read(slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> tuple[Structure, tuple]:
        structure, captured = inner.read(slots, fixed)
        return without_root(structure, slots, captured), captured

    def without_root(structure: Structure, slots: Mapping[str, Slot], captured: tuple) -> Structure:
        hidden = (Slot(np.shape(x), jnp.result_type(x).type) for x in captured)
        try:
            return Deflated.of(structure, root, (*slots.values(), *hidden))
        except NoRoot:
            message = _refusal(inner.description, root, structure, [*slots], bool(captured))
            raise TraceError(message, may_need_values=False) from None

    remake = partial(_remade, inner.remake, examples_of(model.slots, model.fixed), root)
    description = f"{inner.description} without its root at {root:g}"
    definition = Definition(read, inner.names, description, remake, inner.takes_options)
    structure = model.structure and without_root(model.structure, model.slots, system._captured)
    deflated = Model(definition, model.slots, model.fixed, structure)
    return System(deflated, system._values, system._captured)


def _remade(remake: Callable[[], System], examples: dict[str, Any], root: complex) -> System:
    return deflate(remake().at(**examples), root)


def _checked(root: Any) -> complex:
    if is_traced(root):
        raise TdsError("The root to remove is traced. Give a number that no parameter moves.")
    number = np.asarray(root)
    if number.shape or number.dtype.kind not in "iufc" or not np.isfinite(number):
        raise TdsError(
            f"The root is {root!r:.40}. Give one finite number, and deflate once for each root."
        )
    root = complex(number)
    return root.real + 0.0 if abs(root.imag) <= _REAL * abs(root) else root


def _refusal(
    description: str, root: complex, structure: Structure, names: list[str], is_closure: bool
) -> str:
    where = f" at all values of {', '.join(names)}" if names else ""
    advice = (
        "Give a root that no parameter moves. It and the coefficients must be right to about 13 "
        "digits, so make the diagonal of a Laplacian from its row sums in float64."
    )
    if structure.is_deflated:
        advice = "If it was removed before, it was there no more often than that."
    elif is_closure:
        advice = (
            "It closes over traced arrays, which may hold anything: build the matrix from its "
            "weights inside the function."
        )
    return f"s = {root:g} is not a root of {description:.200}{where}, so it cannot go. {advice}"
