"""A system in a form that the reader does not know."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax

from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.layout import AbstractLayout
from tdsjax.model.definition import Definition
from tdsjax.model.forms import Form
from tdsjax.model.parameters import name_of, signature_of
from tdsjax.model.reading.tracing import expressions, trace
from tdsjax.model.structure import Slot, Structure
from tdsjax.model.system import System, from_definition


def system_of_form(
    function: Callable[..., Any], form: Callable[..., Form], **params: Any
) -> System:
    """The system of ``function(s, **params)``, which is analysed as ``form(**params)``.

    The form's entries are read like any coefficients, so they are tabulated and bounded as usual.
    """

    def read(slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> tuple[Structure, tuple]:
        made = partial(form, **fixed)
        tree = jax.tree.structure(
            jax.eval_shape(made, **{name: jax.ShapeDtypeStruct(*x) for name, x in slots.items()})
        )
        *leaves, durations = expressions(lambda **x: jax.tree.leaves(made(**x).numbers), slots)
        structure, captured = trace(function, slots, fixed)
        layout = _GivenLayout(jax.tree.unflatten(tree, leaves), durations)
        return structure.with_layout(layout), captured

    names, defaults = signature_of(function, params)
    remake = partial(system_of_form, function, form, **params)
    description = f"{name_of(function)} as {name_of(form)}"
    return from_definition(Definition(read, names, description, remake), defaults | params)


class _GivenLayout(AbstractLayout):
    def __init__(self, form: Any, durations: Node) -> None:
        self._form, self.entries = form, (jax.tree.leaves(form), durations, ())

    def nodes(self, *, as_written: bool) -> Any:
        return self._form
