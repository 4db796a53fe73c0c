"""Arranges a sum of terms as the rows of a `QuasiPolynomial`, and finds its type."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.delays import Delay, ties_of
from tdsjax.model.algebra.determinant import determinant
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.first_order import is_invertible, to_first_order
from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.terms import Key, Terms, coefs_of
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.errors import TdsError

_MAX_EXPANDED_ROWS = 48

ADVANCED = (
    "The system is of advanced type: the highest power of s occurs only with a delay longer than "
    "that of another term, so it has roots arbitrarily far to the right. Check the powers of s "
    "and the delays."
)


def negative_delay(value: float, where: str = "") -> TdsError:
    return TdsError(
        f"The system has the negative delay {value:g}{where}. "
        "A delay is written exp(-s * tau) with tau >= 0: check the sign."
    )


@dataclass
class Row:
    delay: Delay
    kernels: tuple[Any, ...]
    coefs: dict[int, Node] = field(default_factory=dict)


class Layout:
    """A `QuasiPolynomial` with expressions in place of numbers.

    Attributes:
        coefs: The node for each row and power.
        removed: The delay that every term was divided by, which moves no root.
    """

    def __init__(self, terms: Terms, idle: Sequence[Delay] = ()) -> None:
        """Each delay in `idle` gets a row even if no term has it."""
        degree = max(key.power for key in terms.coefs)
        self.removed = _leading_delay(terms, degree)
        rows = _rows(terms, degree, self.removed, idle)
        zero = ex.zeros(terms.shape)
        self.shape = terms.shape
        self.coefs = [[row.coefs.get(power, zero) for power in range(degree + 1)] for row in rows]
        self.delays = [row.delay.node() for row in rows]
        self.kernels = tuple(row.kernels for row in rows) if any(r.kernels for r in rows) else ()
        self.neutral = any(degree in row.coefs for row in rows[1:])
        self.ties = ties_of([row.delay for row in rows]) if self.neutral else ()
        if self.neutral and not self.ties:
            self.ties = ((0,),) * len(rows)
        # Only the delays of the highest power move a chain.
        self.ties = tuple(
            tie if j == 0 or degree in rows[j].coefs else () for j, tie in enumerate(self.ties)
        )
        if self.leading.is_zero or (self.shape and not is_invertible(self.leading)):
            raise NotQuasiPolynomial
        for row in rows:
            self._check_delay(row.delay)

    @property
    def leading(self) -> Node:
        return self.coefs[0][-1]

    @property
    def is_shifted(self) -> bool:
        """Whether the highest power of s was written with a delay, and no advance."""
        return bool(self.removed.parts) and self.removed.looks_nonnegative

    def _check_delay(self, delay: Delay) -> None:
        written = delay + self.removed
        if not delay.varying and delay.number < 0 and not written.looks_nonnegative:
            raise negative_delay(min(delay.number, written.number))
        is_negative = (-delay).looks_nonnegative and not delay.looks_nonnegative
        if is_negative and written.looks_nonnegative:
            raise TdsError(ADVANCED)

    @cached_property
    def template(self) -> tuple[Program, Any]:
        """The program for the leaves of the form, and its tree."""
        shape = (len(self.coefs), len(self.coefs[0]), *self.shape)
        coefs: Any = ex.stack([coef for row in self.coefs for coef in row], shape)
        delays: Any = ex.stack(self.delays)
        form = QuasiPolynomial(coefs, delays, self.kernels, self.neutral, self.ties)
        leaves, tree = jax.tree.flatten(form)
        return Program([ex.cast(x, np.result_type(x.dtype, float)) for x in leaves]), tree

    def form(self, inputs: Sequence[Any]) -> QuasiPolynomial:
        program, tree = self.template
        return jax.tree.unflatten(tree, program(inputs))


def _leading_delay(terms: Terms, degree: int) -> Delay:
    """The shortest delay that comes with the highest power of s."""
    delays = [key.delay for key in terms.coefs if key.power == degree and not key.kernels]
    if not delays:
        raise NotQuasiPolynomial
    shortest = Delay() if Delay() in delays else delays[0]
    for delay in delays:
        if (shortest - delay).looks_nonnegative and not shortest.same_value(delay):
            shortest = delay
    return shortest


def _rows(terms: Terms, degree: int, removed: Delay, idle: Sequence[Delay]) -> list[Row]:
    separate = {(Delay(), ()): Row(Delay(), ())}
    for delay in idle if removed == Delay() else ():
        separate.setdefault((delay, ()), Row(delay, ()))
    for key, coef in terms.coefs.items():
        place: Any = (key.delay - removed, key.kernels)
        separate.setdefault(place, Row(*place)).coefs[key.power] = coef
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
    for power, coef in other.coefs.items():
        row.coefs[power] = row.coefs[power] + coef if power in row.coefs else coef
    return True


def layout_of(terms: Terms, *, expand: bool, idle: Sequence[Delay] = ()) -> Layout | None:
    """The best layout of a scalar or a matrix, or None if the form has to be `Analytic`."""
    if not terms.shape:
        attempts = [lambda: Layout(terms, idle)]
    else:
        attempts = [
            *([lambda: _expanded(terms, _MAX_EXPANDED_ROWS)] if expand else []),
            lambda: Layout(terms),
            lambda: Layout(to_first_order(terms)),
            lambda: _expanded(terms, None),
        ]
    for attempt in attempts:
        try:
            return attempt()
        except NotQuasiPolynomial:
            continue
    return None


def _expanded(matrix: Terms, most_rows: int | None) -> Layout:
    coefs: dict[Key, Node] = coefs_of(determinant(matrix))
    if not coefs:
        raise TdsError(
            "The determinant of the matrix is identically zero, so every s is a root. "
            "Remove the equations that depend on the others."
        )
    layout = Layout(Terms((), coefs))
    if most_rows and matrix.shape != (1, 1) and len(layout.delays) > most_rows:
        raise NotQuasiPolynomial
    return layout
