"""What a model file says, before a system is built from it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from tdsjax.model.system import System
from tdsjax.model.text import canonical_name
from tdsjax.numerics.errors import TdsError


@dataclass(frozen=True)
class Description:
    constructor: Callable[..., System]
    arguments: tuple[Any, ...]
    values: dict[str, Any]


def by_canonical_name(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        if canonical_name(name) in values:
            raise TdsError(f"The parameter {name} is given twice. Keep one value.")
        values[canonical_name(name)] = value
    return values
