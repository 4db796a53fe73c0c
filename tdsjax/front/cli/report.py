"""What a command has to say, for a person and for a program."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from tdsjax.numerics.errors import INFINITE, UNDECIDED


@dataclass(frozen=True)
class Report:
    """The text, the data for ``--json``, the result to save or draw, and the exit status."""

    text: str
    data: dict[str, Any]
    result: Any = None
    status: int = 0


def about(model: Any, *varied: str) -> dict[str, Any]:
    """The data that every report on a system or a transfer begins with."""
    held = {name: value for name, value in model.params.items() if name not in varied}
    return {"system": model.description, "parameters": held}


def assurance(certified: bool) -> str:
    return "certified" if certified else "not certified"


def strict_json(data: Any) -> str:
    """JSON that any parser reads: NaN is null, and an infinity is a string."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, complex):
        return _plain({"re": value.real, "im": value.imag})
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value


def count_value(count: Any) -> float:
    """A count of roots with inf and NaN in place of the two codes."""
    return {INFINITE: math.inf, UNDECIDED: math.nan}.get(int(count), int(count))


def shown(value: Any) -> str:
    """A truth value or a number, as the text of a report gives it."""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "undecided" if math.isnan(value) else f"{value + 0.0:.10g}"
    return str(value)


def table(rows: Iterable[Sequence[Any]]) -> str:
    """Rows of equal length in aligned columns."""
    cells = [[shown(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
