"""Tells apart the things that `transfer` takes, and makes a block of each."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tdsjax.model.diagrams import leaves
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.models import is_model, read_model
from tdsjax.model.diagrams.tables import table
from tdsjax.model.parameters import as_number, signature_of
from tdsjax.model.system import System
from tdsjax.model.text import canonical_name
from tdsjax.numerics.errors import TdsError


def block_of(
    source: Any, params: Mapping[str, Any], known: Callable[[Any], Block | None]
) -> tuple[Block, list[Mapping[str, Any]]]:
    """The block, and the defaults of its functions. `known` gives the block of a transfer."""
    defaults: list[Mapping[str, Any]] = []
    values = {canonical_name(name): value for name, value in params.items()} | dict(params)

    def read(item: Any, place: str) -> Block:
        if isinstance(item, list) and not _is_numbers(item):
            is_nested = all(isinstance(row, list) for row in item)
            rows = item if is_nested else [item]
            if not all(rows) or not rows or any(isinstance(x, list) for x in item) != is_nested:
                raise TdsError(f"The list{place} is no matrix. Give a list for each output.")
            return table(
                [
                    [read(x, f" at [{i}, {j}]") for j, x in enumerate(row)]
                    for i, row in enumerate(rows)
                ]
            )
        try:
            return known(item) or single(item)
        except TdsError as error:
            name = repr(item[:60]) if isinstance(item, str) else _kind_of(item)
            raise TdsError(f"In the block {name}{place}: {error}") from error.__cause__

    def single(item: Any) -> Block:
        if isinstance(item, System):
            raise TdsError(
                "A system is a characteristic function, with no input or output. Give the formula "
                "or function of the transfer function, or read a file with tds.read_transfer."
            )
        if isinstance(item, str):
            return leaves.leaf_of(leaves.of_text(item), values)
        if isinstance(item, tuple) or is_model(item):
            model = read_model(item)
            if isinstance(model, list):
                return table([[leaves.of_model(x, {}) for x in row] for row in model])
            return leaves.of_model(model, values)
        if type(item).__module__.startswith("sympy.") and item.free_symbols:
            return leaves.leaf_of(leaves.of_sympy(item), values)
        if callable(item):
            defaults.append(own := signature_of(item, params)[1])
            return leaves.leaf_of(leaves.of_function(item, tuple(params)), own | values)
        gain = as_number("gain", item.toarray() if hasattr(item, "toarray") else item)
        if gain is None or np.ndim(gain) > 2 or not np.size(gain):
            raise TdsError(
                "This is no transfer function. Give a formula, a function of s, a number or "
                "matrix, a python-control or SciPy model, (A, B, C, D), or nested lists of these."
            )
        return leaves.leaf_of(leaves.of_gain(gain), {})

    return read(source, ""), defaults


def _is_numbers(items: list[Any]) -> bool:
    """Whether nested lists are a gain matrix."""
    rows = items if all(isinstance(row, list) for row in items) else [items]
    is_number = all(isinstance(x, int | float | complex | np.number) for row in rows for x in row)
    return is_number and len({len(row) for row in rows}) == 1


def _kind_of(item: Any) -> str:
    name = getattr(item, "name", None) or getattr(item, "__name__", None)
    return f"{type(item).__name__} {name}" if isinstance(name, str) else type(item).__name__
