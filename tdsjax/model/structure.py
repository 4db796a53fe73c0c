"""What is known of a characteristic function for all values of its parameters."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay, snapped
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.first_order import rank_of
from tdsjax.model.algebra.layout import AbstractLayout, Layout
from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.rewriting import in_better_coordinates, layout_of
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.model.factoring.arrays import Fractions
from tdsjax.model.forms import Analytic, Form
from tdsjax.model.kernels import kernel_value
from tdsjax.model.layouts import IDENTICALLY_ZERO, Expand, Layouts, OneLayout
from tdsjax.model.validation import check_values
from tdsjax.numerics.errors import TdsError, is_traced

NO_EQUILIBRIUM = (
    "No equilibrium was found there, or the equation is not differentiable at it. "
    "Give a closer guess, or keep to parameters for which that equilibrium exists."
)


class Slot(NamedTuple):
    """The type of a parameter."""

    shape: tuple[int, ...]
    dtype: type


class Function(ABC):
    """Functions of one source and content are equal, so that JAX compiles for them only once."""

    source: object = None

    @abstractmethod
    def __call__(self, s: Any, *inputs: Any) -> jax.Array:
        """The value at a scalar s. The inputs are the parameters, then closed-over tracers."""

    @abstractmethod
    def content(self) -> Iterator[bytes]:
        """Bytes that identify the function in any process."""

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(b"".join(self.content())).digest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        is_alike = isinstance(other, Function) and self.digest == other.digest
        return is_alike and self.source is getattr(other, "source", None)


def independent_of_s(value: Node) -> TdsError:
    if value.is_zero:
        return TdsError(IDENTICALLY_ZERO)
    return TdsError("The function does not depend on s. Its first argument must be s.")


class Structure:
    """A function of s and of some inputs, with its layouts if the reader could follow it."""

    equilibrium: Callable[[Mapping[str, Any]], jax.Array] | None = None
    """For a linearisation: the state that it is taken at, from the parameters by name."""

    with_zeros: Callable[[frozenset[int]], "Structure"] | None = None
    """For a quotient: the structure in which the inputs at these positions are zero."""

    as_matrix: Callable[[], "Structure | None"] | None = None
    """For a block diagram: the matrix of its equations, which has the same roots."""

    is_deflated = False
    """Whether roots were removed, so that the unknowns are no longer the user's."""

    def __init__(
        self,
        function: Function,
        value: Terms | Fractions | None,
        is_real: bool,
        idle: Sequence[Delay] = (),
        written: Sequence[Node] = (),
    ) -> None:
        """`idle` delays get a row though no term has them; `written` ones may not be negative."""
        self.written = [snapped(delay) for delay in written]
        self.function, self.is_real = function, is_real
        self.layouts = None if value is None else Layouts(value, idle)
        self.layout()  # refuses a function that is wrong whatever the values

    @property
    def is_algebraic(self) -> bool:
        """Whether the reader could follow it."""
        return self.layouts is not None

    @property
    def nan_advice(self) -> str:
        if self.equilibrium is None:
            return "Check the numbers; look for a division by zero or the root of a negative value."
        return NO_EQUILIBRIUM

    def layout(self, expand: Expand | None = None) -> AbstractLayout | None:
        """By default the one that is quickest to compute with; None for an `Analytic` form."""
        return self.layouts[expand or self.layouts.usual] if self.layouts else None

    def with_layout(self, layout: AbstractLayout) -> "Structure":
        other = copy.copy(self)
        other.layouts, other.with_zeros, other.as_matrix = OneLayout(layout), None, None
        return other

    def choose(self, inputs: Sequence[Any], varied: Container[int] = (), **needs: bool) -> Expand:
        """See `Layouts.choose`."""
        return self.layouts.choose(inputs, varied, **needs) if self.layouts else Expand.ALL

    def switched_off(self, zeros: Iterable[int]) -> "Structure":
        """Without the poles of terms whose gain, one of these inputs, is zero."""
        best, chosen = self, frozenset[int]()
        for position in zeros if self.with_zeros else ():
            assert self.with_zeros and best.layouts
            if any(position in delay.inputs for delay in self.written):
                continue
            with suppress(TdsError):  # no loop at all is left, or it divides by zero
                other = self.with_zeros(chosen | {position})
                if other.layout() and other.layouts and other.layouts.poles < best.layouts.poles:
                    best, chosen = other, chosen | {position}
        return best

    def with_values(self, known: Mapping[int, Any], is_swept: bool) -> "Structure":
        """One that is quicker or surer while the inputs at these positions keep their values.

        It is worth some effort if it `is_swept` over the other inputs.
        """
        return self

    def keeps_stability(self, position: int, inputs: Sequence[Any]) -> Any:
        """Whether it is known to stay stable, if it is stable, however far that input grows."""
        return False

    def form(self, inputs: Sequence[Any], expand: Expand) -> Form:
        layout = self.layout(expand)
        if layout is not None and is_traced(inputs):
            return layout.form(inputs)
        if layout is not None:
            layout = layout.covering(inputs)
            form = self._checked(layout, inputs)
            if not isinstance(layout, Layout) or layout.leading.is_constant:
                return form
            if rank_of(leading := np.atleast_2d(form.rows.lead)) == len(leading):
                return form
            layout = layout_of(_with_numbers(layout.written, inputs), expand=expand is Expand.ALL)
        if layout is None:
            if not is_traced(inputs):
                check_values((), Program(self.written)(inputs), (), False, self.nan_advice)
            return Analytic(tuple(inputs), self.function, self.is_real)
        return self._checked(layout, inputs)

    def _checked(self, layout: AbstractLayout, inputs: Sequence[Any]) -> Any:
        form = layout.form(inputs)
        coefs, delays, kernels = form.numbers
        check_values(coefs, delays, kernels, layout.is_shifted, self.nan_advice)
        return form


@lru_cache(maxsize=8)
def well_conditioned(structure: Structure, expand: Expand) -> Structure:
    """The same roots, in coordinates that suit bounds which go entry by entry."""
    layout = structure.layout(expand)
    better = in_better_coordinates(layout) if isinstance(layout, Layout) else None
    return structure.with_layout(better) if better else structure


def _with_numbers(terms: Terms, inputs: Sequence[Any]) -> Terms:
    """Where the leading coefficient vanishes, the degree and the type are found anew."""

    def evaluated(table: dict[Key, Node]) -> dict[Key, Node]:
        values = map(ex.constant, Program(list(table.values()))(inputs))
        return tm.coefs_of(tm.collect(terms.shape, zip(table, values, strict=True)))

    if not (coefs := evaluated(terms.coefs)):
        raise TdsError(IDENTICALLY_ZERO)
    return Terms(terms.shape, coefs, terms.rounding and evaluated(terms.rounding))


class TermFunction(Function):
    """Evaluates a sum of terms that was built directly, with no function behind it."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms

    def __call__(self, s: Any, *inputs: Any) -> jax.Array:
        parts = [(coef, key.delay.node(), key.kernels) for key, coef in self.terms.coefs.items()]
        nodes, tree = jax.tree.flatten(parts)
        values = jax.tree.unflatten(tree, Program(nodes)(inputs))
        s, result = jnp.asarray(s, complex), jnp.zeros(self.terms.shape, complex)
        for key, (coef, delay, kernels) in zip(self.terms.coefs, values, strict=True):
            factor = s**key.power * jnp.exp(-s * delay)
            for kernel in kernels:
                factor *= kernel_value(kernel, s)
            result += factor * coef
        return result

    def content(self) -> Iterator[bytes]:
        yield tm.digest_of(self.terms)
