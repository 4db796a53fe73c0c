"""The ways in which one function can be laid out as a form, and the choice between them."""

from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from enum import Enum
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np

from tdsjax.model.algebra.delays import Delay
from tdsjax.model.algebra.determinant import MAX_SIZE
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.algebra.layout import SINGULAR, AbstractLayout, Layout
from tdsjax.model.algebra.program import probe
from tdsjax.model.algebra.rewriting import layout_of
from tdsjax.model.algebra.terms import Terms
from tdsjax.model.conditioning import HARMLESS_BLUR, blur_of
from tdsjax.model.factoring.arrays import Fractions, lifted, lowered
from tdsjax.model.factoring.cancelling import zeros_of
from tdsjax.model.factoring.expanding import expanded
from tdsjax.model.factoring.factors import Product, nodes_in, raised
from tdsjax.model.factoring.linear import determinant
from tdsjax.model.factoring.wiring import FactoredLayout
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.errors import TdsError, is_traced

_Result = TypeVar("_Result")

_MOST_DEGREE, _MOST_TERMS = 24, 300  # beyond these a product is not worth multiplying out

# Trial values of unknown parameters: spread out, all nearly equal, and all small.
_DECADES = (0.5, 0.5, 0.5, 3, 3, 3, 3, 1e-4, 1e-4, 1)
_SCALES = np.array([1, 1, 1, 1, 1, 1, 1, 1, 1e-3, 1e-3])


class Expand(Enum):
    """How far a function is multiplied out."""

    ALL = "into one scalar sum of terms, unless it is a large matrix"
    ENTRIES = "a matrix stays a matrix"
    NOTHING = "products stay products"


def _attempted(make: Callable[[], _Result]) -> _Result | None:
    try:
        return make()
    except NotQuasiPolynomial:
        return None


class Layouts:
    """Each layout is made when it is first asked for; it is None where there is none."""

    def __init__(self, value: Terms | Fractions, idle: Sequence[Delay] = ()) -> None:
        """`idle` delays get a row though no term has them."""
        self.value, self.idle = value, idle
        self._known: dict[Expand, AbstractLayout | None] = {}
        self._choices: dict[tuple, Expand] = {}
        self._entries = value.products() if isinstance(value, Fractions) else []
        below = [entry.denominator for entry in self._entries]
        self.is_quotient = any(product.powers for product in below)
        self.poles = sum(max(f.degree, 1) * n for x in below for f, n in x.powers.items())

    def __getitem__(self, expand: Expand) -> AbstractLayout | None:
        if expand not in self._known:
            try:
                self._known[expand] = _attempted(lambda: self._make(expand))
            except TdsError:
                if not self.is_quotient:
                    raise
                self._known[expand] = None  # an improper loop still has roots to sample
        return self._known[expand]

    @cached_property
    def usual(self) -> Expand:
        """The quickest to compute with."""
        is_short = isinstance(self.value, Terms) or self._short_terms is not None
        return Expand.ALL if is_short or self[self.kept] is None else self.kept

    @cached_property
    def kept(self) -> Expand:
        """The one that keeps close roots apart."""
        if self.value.shape and not self.is_quotient:
            # An entry of two factors is no worse, multiplied out, than a double root.
            is_deep = any(entry.degree > 2 for entry in self._entries)
            if not (is_deep and self[Expand.NOTHING]):
                matrix = self[Expand.ENTRIES]
                if not isinstance(matrix, Layout) or matrix.shape:
                    return Expand.ENTRIES
        return Expand.NOTHING if self[Expand.NOTHING] else Expand.ALL

    def choose(
        self,
        inputs: Sequence[Any],
        varied: Container[int] = (),
        *,
        keeps_matrix: bool = False,
        on_axis: bool = False,
    ) -> Expand:
        """The usual layout, unless it blurs roots at these values.

        Inputs that are traced, or whose positions are `varied`, may have any value.
        """
        if keeps_matrix and self.value.shape and not self.is_quotient:
            return self.kept
        layout = self[self.usual]
        if not isinstance(layout, Layout) or layout.rounding is None or layout.shape:
            return self.usual
        known = {at: x for at, x in enumerate(inputs) if not is_traced(x)}
        free = {at: x for at, x in known.items() if at not in varied}
        key = on_axis, tuple((at, at in free, np.asarray(x).tobytes()) for at, x in known.items())
        if (choice := self._choices.get(key)) is None:
            forms = [layout.form(inputs)] if len(known) == len(inputs) else []
            forms += [_trial_forms(layout, free)] if len(free) < len(inputs) else []
            is_sharp = all(blur_of(x, on_axis=on_axis).max() <= HARMLESS_BLUR for x in forms)
            choice = self.usual if is_sharp else self.kept
            self._choices = {key: choice} | (self._choices if len(self._choices) < 8 else {})
        return choice

    def apart(self, varied: frozenset[int]) -> list[tuple[Fractions, int]]:
        """Factors to solve on their own, with their powers, if these inputs vary.

        A delayed factor stands alone; the others are grouped by what they depend on.
        """
        zeros = self.zeros if self.kept is Expand.NOTHING else None
        if zeros is None or zeros.denominator.powers or zeros.gain.inputs & varied:
            return []
        groups: dict[tuple, Product] = defaultdict(Product)
        for factor, power in zeros.powers.items():
            inputs = varied & frozenset().union(*(x.inputs for x in nodes_in([raised(factor)])))
            is_alone = inputs and not factor.is_polynomial
            groups[inputs, power, factor if is_alone else None] *= raised(factor)
        return [(Fractions((), ((x,),)), power) for (_, power, _), x in groups.items()]

    @cached_property
    def zeros(self) -> Product | None:
        """A product with the function's zeros and no poles."""

        def found() -> Product:
            whole = determinant(self.value) if self.value.shape else lifted(self.value)
            (product,) = whole.products()
            if product.is_zero:
                raise TdsError(SINGULAR if self.value.shape else IDENTICALLY_ZERO)
            return zeros_of(product, whole.divisors)

        return _attempted(found)

    @cached_property
    def _short_terms(self) -> Terms | None:
        if self._is_large_matrix or (zeros := self.zeros) is None or zeros.degree > _MOST_DEGREE:
            return None
        return _attempted(lambda: expanded(zeros, _MOST_TERMS))

    @property
    def _is_large_matrix(self) -> bool:
        return max(self.value.shape, default=0) > MAX_SIZE and not self.is_quotient

    def _make(self, expand: Expand) -> AbstractLayout | None:
        value = self.value
        if expand is Expand.NOTHING:
            is_sum = isinstance(value, Terms) and not value.shape
            zeros = None if is_sum else self.zeros
            return FactoredLayout(zeros) if zeros and zeros.powers else None
        is_matrix = value.shape and not self.is_quotient
        if (
            isinstance(value, Terms)
            or self._is_large_matrix
            or (is_matrix and expand is Expand.ENTRIES)
        ):
            terms = lowered(value)
            if not isinstance(terms, Terms):
                return None
            return layout_of(terms, expand=expand is Expand.ALL, idle=self.idle)
        if self.zeros is None:
            return None
        terms = self._short_terms or expanded(self.zeros)
        if not terms.coefs:
            raise TdsError(SINGULAR if value.shape else IDENTICALLY_ZERO)
        return Layout(terms)


class OneLayout(Layouts):
    """A layout that was not read from the function, and stands for all ways of multiplying out."""

    usual = kept = Expand.ALL

    def __init__(self, layout: AbstractLayout) -> None:
        self._known, self.is_quotient = dict.fromkeys(Expand, layout), False

    def choose(self, *_: Any, **__: Any) -> Expand:
        return self.usual


IDENTICALLY_ZERO = "The function is identically zero, so every s is a root. Check its terms."


def _trial_forms(layout: Layout, known: dict[int, Any]) -> QuasiPolynomial:
    program, tree = layout.template
    samples = probe(program.outputs, _DECADES, scales=_SCALES, known=known)
    return jax.tree.unflatten(tree, [np.moveaxis(x, -1, 0) for x in samples])
