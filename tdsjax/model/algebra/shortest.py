"""Which delay of the highest power of s is the shortest, where only the values can tell.

Each possibility arranges the terms in rows of its own. Those that fit one shape of form are
merged, entry by entry, into expressions that pick the right one.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.delays import Delay, snapped, ties_of
from tdsjax.model.algebra.expression import ZERO, Node, elementwise

_MOST_ORDERS = 720


@dataclass
class Row:
    delay: Delay
    kernels: tuple[Any, ...]
    coefs: dict[int, Node] = field(default_factory=dict)
    rounding: dict[int, Node] = field(default_factory=dict)


@dataclass
class Arrangement:
    """The rows once every term is divided by exp(-s removed)."""

    removed: Delay
    rows: list[Row]
    degree: int

    @property
    def leading(self) -> Node:
        return self.rows[0].coefs[self.degree]

    @property
    def chained(self) -> list[int]:
        """The delayed rows that have the highest power."""
        return [
            j for j, r in enumerate(self.rows) if j and self.degree in r.coefs and not r.kernels
        ]


def of_one_shape(options: Sequence[Arrangement]) -> list[Arrangement]:
    """The most options whose rows can be ordered so that they share their kernels and ties."""
    best: list[Arrangement] = list(options[:1])
    for model in options:
        if len(best) == len(options):
            break
        alike = [found for option in options if (found := _ordered_like(option, model))]
        best = max(best, alike, key=len)
    return best


def _ordered_like(option: Arrangement, model: Arrangement) -> Arrangement | None:
    own, wanted = option.chained, model.chained
    if len(option.rows) != len(model.rows) or len(own) != len(wanted):
        return None
    orders = np.array(list(itertools.islice(itertools.permutations(range(len(own))), _MOST_ORDERS)))
    fits = np.ones(1, bool)
    if own:
        phases = _phases(option)[orders[:, :, None], orders[:, None, :]]
        fits = np.isclose(phases, _phases(model), rtol=0, atol=1e-9).all(axis=(1, 2))
    if not fits.any():
        return None
    chained = (option.rows[own[j]] for j in orders[fits.argmax()])
    others = (row for j, row in enumerate(option.rows) if j not in own)
    rows = [next(chained if j in wanted else others) for j in range(len(model.rows))]
    if [row.kernels for row in rows] != [row.kernels for row in model.rows]:
        return None
    return Arrangement(option.removed, rows, option.degree)


def _phases(option: Arrangement) -> np.ndarray:
    """The projector onto the phases that small changes of the delays give to the chained rows."""
    ties = np.array(ties_of([option.rows[j].delay for j in option.chained]), float)
    return ties @ np.linalg.pinv(ties, 1e-10)


class Choice:
    """Picks the option with the shortest delay, among those whose coefficient is not zero.

    Of equal delays the larger coefficient leads, whatever the order in which they were written.
    A delay a + d does not lead a while d is zero.
    """

    def __init__(self, options: Sequence[Arrangement]) -> None:
        self._takes_over: list[Node] = []
        sizes = [size_of(option.leading) for option in options] if len(options) > 1 else []
        for i, option in enumerate(options[1:], 1):
            gaps = [option.removed - other.removed for other in options[:i]]
            wins = []
            for gap, size in zip(gaps, sizes, strict=False):
                is_shorter = elementwise("less", snapped(gap.node()), ZERO)
                if not gap.looks_nonnegative:
                    is_tied = elementwise("greater_equal", snapped((-gap).node()), ZERO)
                    if not (-gap).looks_nonnegative:
                        is_tied = _both(is_tied, elementwise("greater", sizes[i], size))
                    is_shorter = elementwise("logical_or", is_shorter, is_tied)
                wins.append(elementwise("logical_or", is_shorter, elementwise("equal", size, ZERO)))
            takes_over = _both(self.of(wins), elementwise("greater", sizes[i], ZERO))
            self._takes_over.append(elementwise("decided", takes_over))

    def of(self, values: Sequence[Node]) -> Node:
        """The value that belongs to the chosen option."""
        result = values[0]
        for takes_over, value in zip(self._takes_over, values[1:], strict=True):
            if value != result:
                result = elementwise("where", takes_over, value, result)
        return result


def size_of(node: Node) -> Node:
    return ex.total(elementwise("abs", node), tuple(range(len(node.shape))))


def _both(a: Node, b: Node) -> Node:
    return elementwise("logical_and", a, b)
