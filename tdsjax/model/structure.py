"""What is known of a characteristic function for all values of its parameters."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.first_order import rank_of
from tdsjax.model.algebra.layout import Layout, layout_of
from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.rounding import snapped
from tdsjax.model.algebra.terms import Terms
from tdsjax.model.forms import Analytic, Form
from tdsjax.model.kernels import kernel_value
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
        return TdsError("The function is identically zero, so every s is a root. Check its terms.")
    return TdsError("The function does not depend on s. Its first argument must be s.")


class Structure:
    """A function of s and of some inputs, with its terms if it is a quasi-polynomial."""

    equilibrium: Callable[[Mapping[str, Any]], jax.Array] | None = None
    """For a linearisation: the state that it is taken at, from the parameters by name."""

    def __init__(
        self,
        function: Function,
        terms: Terms | None,
        is_real: bool,
        idle: Sequence[Delay] = (),
        written: Sequence[Node] = (),
    ) -> None:
        """`idle` delays get a row though no term has them; `written` ones may not be negative."""
        self.written = [snapped(delay) for delay in written]
        self.function, self.terms, self.is_real, self._idle = function, terms, is_real, idle
        self._layouts: dict[bool, Layout | None] = {}
        self.layout()  # refuses a function that is wrong whatever the values

    @property
    def nan_advice(self) -> str:
        if self.equilibrium is None:
            return "Check the numbers; look for a division by zero or the root of a negative value."
        return NO_EQUILIBRIUM

    def layout(self, expand: bool = True) -> Layout | None:
        if self.terms is None:
            return None
        if expand not in self._layouts:
            self._layouts[expand] = layout_of(self.terms, expand=expand, idle=self._idle)
        return self._layouts[expand]

    def form(self, inputs: Sequence[Any], expand: bool) -> Form:
        layout = self.layout(expand)
        if layout is not None and is_traced(inputs):
            return layout.form(inputs)
        if layout is not None:
            layout = layout.covering(inputs)
            form = layout.form(inputs)
            check_values(form.coefs, form.delays, form.kernels, layout.is_shifted, self.nan_advice)
            leading = np.atleast_2d(form.coefs[0, -1])
            if layout.leading.is_constant or rank_of(leading) == len(leading):
                return form
            layout = layout_of(self._with_numbers(inputs), expand=expand)
        if layout is None:
            if not is_traced(inputs):
                check_values((), Program(self.written)(inputs), (), False, self.nan_advice)
            return Analytic(tuple(inputs), self.function, self.is_real)
        form = layout.form(inputs)
        check_values(form.coefs, form.delays, form.kernels, layout.is_shifted, self.nan_advice)
        return form

    def _with_numbers(self, inputs: Sequence[Any]) -> Terms:
        """Where the leading coefficient vanishes, the degree and the type are found anew."""
        assert self.terms is not None
        values = Program(list(self.terms.coefs.values()))(inputs)
        pairs = zip(self.terms.coefs, map(ex.constant, values), strict=True)
        result = tm.collect(self.terms.shape, pairs)
        if isinstance(result, Node) and result.is_zero:
            raise independent_of_s(result)
        return Terms(result.shape, tm.coefs_of(result))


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
