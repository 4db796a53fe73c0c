"""Arranges a sum of terms as the rows of a `QuasiPolynomial`, and finds its type."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay, snapped, ties_of
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.first_order import is_invertible
from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.shortest import Arrangement, Choice, Row, of_one_shape, size_of
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.model.forms import QuasiPolynomial, Window
from tdsjax.numerics.errors import TdsError, is_traced

ADVANCED = (
    "The system is of advanced type: the highest power of s occurs only with a delay longer than "
    "that of another term, so it has roots arbitrarily far to the right. Check the powers of s "
    "and the delays."
)
SINGULAR = (
    "The determinant of the matrix is identically zero, so every s is a root. "
    "Remove the equations that depend on the others."
)
UNCOVERED = (
    "Where another delay of the highest power of s is the shortest, the ties between those delays "
    "differ, and charts and margins cannot follow. Divide the function by that exponential."
)


def negative_delay(value: float, where: str = "") -> TdsError:
    return TdsError(
        f"The system has the negative delay {value:g}{where}. "
        "A delay is written exp(-s * tau) with tau >= 0: check the sign."
    )


class AbstractLayout(ABC):
    """A form with expressions in place of numbers.

    Attributes:
        entries: The nodes of `Form.numbers`, entry by entry.
        leading_inputs: The inputs that can make a root come in from infinity.
        is_shifted: Whether the highest power of s was written with a delay, and no advance.
        is_partial: Whether some delay that may be the shortest needs a form of another shape.
    """

    entries: tuple[Any, Any, tuple]
    leading_inputs: frozenset[int] = frozenset()
    is_shifted = is_partial = False

    @abstractmethod
    def nodes(self, *, as_written: bool) -> Any:
        """The form whose leaves are nodes, or arrays with a node for each entry.

        Unless it is as written, no duration is negative by rounding.
        """

    @cached_property
    def template(self) -> tuple[Program, Any]:
        """The program for the leaves of the form as written, to be bounded, and its tree."""
        return _program(self.nodes(as_written=True))

    @cached_property
    def evaluated(self) -> tuple[Program, Any]:
        return _program(self.nodes(as_written=False))

    def form(self, inputs: Sequence[Any]) -> Any:
        program, tree = self.evaluated
        return jax.tree.unflatten(tree, program(inputs))

    def covering(self, inputs: Sequence[Any]) -> "AbstractLayout":
        """Itself, unless concrete values need one of the shapes that it leaves out."""
        return self


def array_of(items: Sequence[Any], shape: tuple[int, ...] = (-1,)) -> Any:
    """An array of nodes or tables, which is one leaf of a pytree."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def table_of(rows: list[list[Node]]) -> Any:
    return array_of([node for row in rows for node in row], (len(rows), -1))


def _program(form: Any) -> tuple[Program, Any]:
    leaves, tree = jax.tree.flatten(form)
    stacks = [
        x if isinstance(x, Node) else ex.stack(list(x.flat), x.shape + x.flat[0].shape)
        for x in leaves
    ]
    return Program([ex.cast(x, np.result_type(x.dtype, float)) for x in stacks]), tree


class Layout(AbstractLayout):
    """That of a `QuasiPolynomial`.

    Every term is divided by the shortest delay of the highest power of s, which moves no root.
    Where that depends on the values, so does the row that each term is in.

    Attributes:
        written: The terms to start from again at values for which `leading` is singular.
    """

    def __init__(
        self,
        terms: Terms,
        idle: Sequence[Delay] = (),
        only: Arrangement | None = None,
        algebraic: int = 0,
    ) -> None:
        """Each delay in `idle` gets a row even if no term has it.

        A semi-explicit matrix is arranged as if its `algebraic` block had the highest power too.
        """
        degree = max(key.power for key in terms.coefs)
        self.terms = self.written = terms
        self.algebraic = algebraic
        terms = _with_block_raised(terms, algebraic) if algebraic else terms
        self._options = [only] if only else _arrangements(terms, degree, idle)
        options = of_one_shape(self._options)
        self.is_partial = len(options) < len(self._options)
        self.is_shifted = any(x.removed.parts and x.removed.looks_nonnegative for x in options)
        choice, rows, zero = Choice(options), options[0].rows, ex.zeros(terms.shape)
        places = list(zip(*(option.rows for option in options), strict=True))
        self.shape = terms.shape

        def table(part: Callable[[Row], dict[int, Node]]) -> list[list[Node]]:
            return [
                [choice.of([part(row).get(k, zero) for row in place]) for k in range(degree + 1)]
                for place in places
            ]

        self.coefs = table(lambda row: row.coefs)
        self.rounding = None if terms.rounding is None else table(lambda row: row.rounding)
        self.delays = [choice.of([row.delay.node() for row in place]) for place in places]
        delays = [
            choice.of([_evaluated_delay(row, len(options) > 1) for row in place])
            for place in places
        ]
        self.kernels = tuple(row.kernels for row in rows) if any(r.kernels for r in rows) else ()
        self.neutral = any(degree in row.coefs for row in rows[1:])
        self.ties = ties_of([row.delay for row in rows]) if self.neutral else ()
        if self.neutral and not self.ties:
            self.ties = ((0,),) * len(rows)
        # Only the delays of the highest power move a chain.
        self.ties = tuple(
            tie if j == 0 or degree in rows[j].coefs else () for j, tie in enumerate(self.ties)
        )
        kernels = tuple(tuple(map(_evaluated_kernel, row)) for row in self.kernels)
        self.leading = self.coefs[0][-1]
        if algebraic:
            slope, error = self.terms.coefs[Key(1)], (self.terms.rounding or {}).get(Key(1), zero)
            self.coefs = _with_block_lowered(self.coefs, algebraic, slope)
            self.rounding = self.rounding and _with_block_lowered(self.rounding, algebraic, error)
        self.entries = self.coefs, delays, kernels
        self.leading_inputs = self.leading.inputs

    def nodes(self, *, as_written: bool) -> QuasiPolynomial:
        _, delays, kernels = (None, self.delays, self.kernels) if as_written else self.entries
        rounding = None if self.rounding is None else table_of(self.rounding)
        coefs = table_of(self.coefs)
        return QuasiPolynomial(
            coefs, array_of(delays), kernels, self.neutral, self.ties, rounding, self.algebraic
        )

    def covering(self, inputs: Sequence[Any]) -> "Layout":
        if self.is_partial and not is_traced(inputs) and self.form(inputs).delays.min() < 0:
            for option in self._options:
                if (other := Layout(self.terms, only=option)).form(inputs).delays.min() >= 0:
                    return other
        return self


def _block_masks(shape: ex.Shape, algebraic: int) -> tuple[Node, Node]:
    """Ones on the algebraic block, and ones off it."""
    is_last = np.arange(shape[0]) >= shape[0] - algebraic
    inside = np.outer(is_last, is_last)
    return ex.constant(1.0 * inside), ex.constant(1.0 * ~inside)


def _with_block_raised(terms: Terms, algebraic: int) -> Terms:
    inside, outside = _block_masks(terms.shape, algebraic)

    def raised(table: dict[Key, Node]) -> dict[Key, Node]:
        parts = [(key, node * outside) for key, node in table.items()]
        parts += [(key._replace(power=1), node * inside) for key, node in table.items()]
        return tm.coefs_of(tm.collect(terms.shape, parts))

    return Terms(terms.shape, raised(terms.coefs), terms.rounding and raised(terms.rounding))


def _with_block_lowered(table: list[list[Node]], algebraic: int, slope: Node) -> list[list[Node]]:
    """`slope` is what multiplies s, in the first row alone."""
    inside, zero = _block_masks(slope.shape, algebraic)[0], ex.zeros(slope.shape)
    return [[low + top * inside, zero if j else slope] for j, (low, top) in enumerate(table)]


def _evaluated_delay(row: Row, may_lead: bool) -> Node:
    delay = snapped(row.delay.node())
    if not may_lead:
        return delay
    # A row whose coefficients vanish was passed over, even if its delay is the shortest.
    is_idle = ex.elementwise("equal", sum(map(size_of, row.coefs.values()), ex.ZERO), ex.ZERO)
    is_passed = ex.elementwise("logical_and", is_idle, ex.elementwise("less", delay, ex.ZERO))
    return ex.elementwise("where", is_passed, ex.ZERO, delay)


def _evaluated_kernel(kernel: Any) -> Any:
    width: Any = kernel.width if isinstance(kernel, Window) else None
    return kernel if width is None else replace(kernel, width=snapped(width))


def _arrangements(terms: Terms, degree: int, idle: Sequence[Delay]) -> list[Arrangement]:
    """One for each delay that may be the shortest of the highest power of s."""
    written = {key.delay for key in terms.coefs}
    delays = [key.delay for key in terms.coefs if key.power == degree and not key.kernels]
    shortest: list[Delay] = []
    for delay in [Delay()] if Delay() in delays else delays:
        if not any(_is_duration(delay - other, written) for other in shortest):
            shortest = [x for x in shortest if not _is_duration(x - delay, written)] + [delay]
    options: list[Arrangement] = []
    refusal: Exception = NotQuasiPolynomial()
    for removed in shortest:
        option = Arrangement(removed, _rows(terms, degree, removed, idle), degree)
        if option.leading.is_zero or (terms.shape and not is_invertible(option.leading)):
            continue
        try:
            for row in option.rows:
                _check_delay(row.delay, removed, written)
            options.append(option)
        except TdsError as error:
            refusal = error
    if not options:
        raise refusal
    return options


def _is_duration(delay: Delay, written: set[Delay]) -> bool:
    """Whether it is at least zero if the written delays are. The d of a + d need not be."""
    alone = {x.varying[0][0] for x in written if len(x.varying) == 1 and x.number == 0}
    is_known = delay in written or all(atom in alone for atom, _ in delay.varying)
    return delay.looks_nonnegative and is_known


def _check_delay(delay: Delay, removed: Delay, written: set[Delay]) -> None:
    own = delay + removed
    if not delay.varying and delay.number < 0 and not own.looks_nonnegative:
        raise negative_delay(min(delay.number, own.number))
    if _is_duration(-delay, written) and not delay.looks_nonnegative and own.looks_nonnegative:
        raise TdsError(ADVANCED)


def _rows(terms: Terms, degree: int, removed: Delay, idle: Sequence[Delay]) -> list[Row]:
    separate = {(Delay(), ()): Row(Delay(), ())}
    for delay in idle if removed == Delay() else ():
        separate.setdefault((delay, ()), Row(delay, ()))
    for key, coef in terms.coefs.items():
        place: Any = (key.delay - removed, key.kernels)
        separate.setdefault(place, Row(*place)).coefs[key.power] = coef
    for key, error in (terms.rounding or {}).items():
        if row_of_key := separate.get((key.delay - removed, key.kernels)):
            row_of_key.rounding[key.power] = error
    rows: list[Row] = []
    alike: dict[Any, list[Row]] = {}
    for row in separate.values():
        others = alike.setdefault((row.delay.varying, f"{row.delay.number:.12g}", row.kernels), [])
        if not any(_merge(other, row, degree) for other in others):
            others.append(row)
            rows.append(row)
    return rows


def _merge(row: Row, other: Row, degree: int) -> bool:
    """Join rows of equal delay, unless strong stability depends on how each delay is made up."""
    is_neutral = degree in row.coefs and degree in other.coefs and row.delay != Delay()
    if is_neutral or not row.delay.same_value(other.delay):
        return False
    if degree in other.coefs and degree not in row.coefs:
        row.delay = other.delay
    for own, added in ((row.coefs, other.coefs), (row.rounding, other.rounding)):
        for power, coef in added.items():
            own[power] = own[power] + coef if power in own else coef
    return True
