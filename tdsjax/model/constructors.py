"""Systems given by arrays: a table of coefficients, or state-space matrices."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay, delay_of
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.indexing import entry
from tdsjax.model.algebra.layout import negative_delay
from tdsjax.model.algebra.terms import Key
from tdsjax.model.definition import Definition
from tdsjax.model.structure import Slot, Structure, TermFunction, independent_of_s
from tdsjax.model.system import System, from_definition
from tdsjax.model.text import canonical_name
from tdsjax.numerics.errors import TdsError, is_traced


def quasipolynomial(coefs: Any, delays: Any, **params: Any) -> System:
    """The system with f(s) = sum_j sum_k coefs[j][k] s^k exp(-s delays[j]).

    This is the layout of QPmR: a row for each delay, in ascending powers of s. Short rows are
    filled with zeros. A delay is a number or the name of a parameter, whose value is a keyword.

    >>> plant = quasipolynomial([[0, 1], [0.5, 0]], [0, "tau"], tau=1.0)  # s + 0.5 exp(-s tau)
    """
    lengths = delay_list(delays, "delays")
    rows = items_of(coefs, "coefs")
    if len(lengths) == 1 and not any(map(_has_items, rows)):
        rows = [rows]
    check_counts(rows, lengths, "rows in coefs", "delays")
    arrays = Arrays(lengths)
    table = [arrays.node(row, "coefs") for row in rows]
    if any(len(row.shape) != 1 for row in table):
        raise TdsError(
            "coefs is not a table. Give a row of numbers for each delay, or use tds.state_space."
        )

    def terms(delays: list[Delay]) -> tm.Value:
        pairs = zip(table, delays, strict=True)
        return tm.collect(
            (), [(Key(k, h), entry(row, k)) for row, h in pairs for k in range(row.shape[0])]
        )

    description = f"quasi-polynomial with delays {listing(lengths)}"
    return arrays.system(terms, description, partial(quasipolynomial, coefs, delays), params)


def state_space(
    matrices: Any,
    delays: Any,
    neutral: Any = None,
    neutral_delays: Any = None,
    **params: Any,
) -> System:
    """The system x'(t) + sum_i neutral[i] x'(t - neutral_delays[i]) = sum_j A_j x(t - delays[j]).

    Here A_j = matrices[j], and all matrices are square and of one size. A delay is a number or
    the name of a parameter, whose value is a keyword. The characteristic matrix is
    s (I + sum_i neutral[i] exp(-s neutral_delays[i])) - sum_j A_j exp(-s delays[j]).

    >>> plant = state_space([[[0, 1], [-2, -1]], [[0, 0], [-0.4, 0]]], [0, "tau"], tau=1.0)
    """
    if (neutral is None) != (neutral_delays is None):
        raise TdsError("neutral and neutral_delays go together. Give both, or neither.")
    lengths, blocks = delay_list(delays, "delays"), items_of(matrices, "matrices")
    check_counts(blocks, lengths, "matrices", "delays")
    retarded = len(blocks)
    if neutral is not None:
        more, extra = items_of(neutral, "neutral"), delay_list(neutral_delays, "neutral_delays")
        if more or extra:
            check_counts(more, extra, "neutral matrices", "neutral_delays")
        blocks, lengths = blocks + more, lengths + extra
    arrays = Arrays(lengths)
    nodes = arrays.squares(blocks)
    shape = nodes[0].shape

    def terms(delays: list[Delay]) -> tm.Value:
        parts = [(Key(1), ex.constant(np.eye(shape[0])))]
        for place, (node, delay) in enumerate(zip(nodes, delays, strict=True)):
            parts.append((Key(0, delay), -node) if place < retarded else (Key(1, delay), node))
        return tm.collect(shape, parts)

    kind = "neutral state space" if len(nodes) > retarded else "state space"
    description = f"{kind} of order {shape[0]} with delays {listing(lengths)}"
    remake = partial(state_space, matrices, delays, neutral, neutral_delays)
    return arrays.system(terms, description, remake, params)


def _has_items(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or bool(getattr(value, "shape", ()))


def items_of(value: Any, name: str) -> list[Any]:
    if not _has_items(value):
        raise TdsError(f"{name} is {type(value).__name__}. Give a list, an entry for each term.")
    return list(np.asarray(value) if hasattr(value, "shape") and not is_traced(value) else value)


def check_counts(terms: Sequence[Any], delays: Sequence[Any], first: str, second: str) -> None:
    if len(terms) != len(delays) or not terms:
        raise TdsError(
            f"There are {len(terms)} {first} and {len(delays)} {second}. "
            "Give a delay for each, with 0 for the undelayed one."
        )


def delay_list(delays: Any, name: str) -> list[Any]:
    """Checked delays: each is the name of a parameter, a float, or a traced scalar."""
    return [_checked_delay(delay) for delay in items_of(delays, name)]


def _checked_delay(delay: Any) -> Any:
    if isinstance(delay, str):
        if not canonical_name(delay).isidentifier():
            raise TdsError(
                f"The delay {delay!r:.40} is not a name. Give a number or a name such as 'tau'; "
                "write other expressions in a function for tds.system."
            )
        return canonical_name(delay)
    array = delay if isinstance(delay, jax.core.Tracer) else np.asarray(delay)
    if array.shape or array.dtype.kind not in "iuf":
        raise TdsError(
            f"The delay {delay!r:.40} is not a real number or a name. Give one of these."
        )
    if is_traced(array):
        return array
    if not np.isfinite(array):
        raise TdsError("A delay is NaN or infinite. Give a finite value.")
    if array < 0:
        raise negative_delay(float(array))
    return float(array)


def listing(delays: Sequence[Any]) -> str:
    words = [x if isinstance(x, str) else "?" if is_traced(x) else f"{x:g}" for x in delays]
    return ", ".join(words if len(words) <= 12 else [*words[:12], "..."])


class Arrays:
    """Turns the arrays of one system into expressions, whose inputs are its names and tracers."""

    def __init__(self, delays: list[Any]) -> None:
        self.names = tuple(dict.fromkeys(x for x in delays if isinstance(x, str)))
        self.captured: list[Any] = []
        self.delays = [
            ex.parameter(self.names.index(x), (), float)
            if isinstance(x, str)
            else self.node(x, "A delay")
            for x in delays
        ]

    def node(self, value: Any, name: str) -> Node:
        if isinstance(value, jax.core.Tracer):
            if not any(value is other for other in self.captured):
                self.captured.append(value)
            position = len(self.names) + [value is x for x in self.captured].index(True)
            node = ex.parameter(position, value.shape, value.dtype)
            return ex.cast(node, np.result_type(node.dtype, float))
        if is_traced(value):  # entry by entry, so that the zeros among them stay known
            items = [self.node(item, name) for item in value]
            if len({item.shape for item in items}) == 1:
                return ex.stack(items)
        else:
            try:
                return ex.constant(np.asarray(_dense(value), dtype=complex))
            except (TypeError, ValueError):
                pass
        raise TdsError(
            f"{name} is not an array of numbers. Give rows of equal length; for entries "
            "that depend on a parameter, write a function for tds.system."
        )

    def squares(self, matrices: Sequence[Any]) -> list[Node]:
        nodes = [self.node(matrix, "A matrix") for matrix in matrices]
        nodes = [ex.stack([node], (1, 1)) if node.support.size == 1 else node for node in nodes]
        shape = nodes[0].shape
        if len(shape) != 2 or shape[0] != shape[1] or any(node.shape != shape for node in nodes):
            raise TdsError(
                f"The matrices have the shapes {', '.join(str(node.shape) for node in nodes)}. "
                "Give a list of square matrices of one size."
            )
        return nodes

    def system(
        self,
        terms: Callable[[list[Delay]], tm.Value],
        description: str,
        remake: Callable[[], System],
        params: dict[str, Any],
    ) -> System:
        def read(slots: Mapping[str, Slot], fixed: Mapping[str, Any]) -> tuple[Structure, tuple]:
            for name, slot in slots.items():
                if slot != Slot((), float):
                    raise TdsError(f"The delay {name} is not a real scalar. Give one number.")
            delays = [delay_of(node) for node in self.delays]
            value = terms(delays)
            if isinstance(value, Node):
                raise independent_of_s(value)
            structure = Structure(TermFunction(value), value, value.is_real, idle=delays)
            return structure, tuple(self.captured)

        return from_definition(Definition(read, self.names, description, remake), params)


def _dense(value: Any) -> Any:
    return value.toarray() if hasattr(value, "toarray") else value
