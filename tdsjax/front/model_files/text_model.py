"""A text model: one formula, lines of `name = value`, and comments."""

import re
from collections.abc import Callable
from typing import Any

from tdsjax.front.model_files.decoding import UNREADABLE, check_readable
from tdsjax.model.system import system
from tdsjax.model.text import read_number
from tdsjax.model.text.names import by_canonical_name
from tdsjax.numerics.errors import TdsError

# A bare % after a number is a percentage, and dropping it would change the value.
_COMMENT = re.compile(rf"#.*|(?<![0-9\s])\s*%.*|\s%+ *(?:[^\W\d]|{UNREADABLE}).*")
_NAME = r"(?!s\b)\\?[^\W\d][\w{}]*"
_ASSIGNMENT = re.compile(rf"\s*({_NAME})\s*=([^=]+)")
_BETWEEN_ASSIGNMENTS = re.compile(rf"[,;](?=\s*{_NAME}\s*=)")


def system_in_text(
    text: str, of_formula: Callable[[str], Any] = system
) -> tuple[Any, dict[str, Any]]:
    formula, values = [], []
    for number, raw in enumerate(text.split("\n"), 1):
        for part in _BETWEEN_ASSIGNMENTS.split(_COMMENT.sub("", raw)):
            check_readable(part, f"Line {number}")
            found = _ASSIGNMENT.fullmatch(part)
            if found and (value := _value(found[2].strip(), number)) is not None:
                values.append((found[1], value))
            elif part.strip():
                formula.append(part.strip())
    if len(formula) > 1 and _is_title(formula[0], formula[1]):
        raise TdsError(f"The line {formula[0][:60]!r} looks like a title. Start it with a #.")
    return of_formula("\n".join(formula)), by_canonical_name(values)


def _value(text: str, line: int) -> complex | None:
    value = read_number(text)
    if value is None and re.fullmatch(r"[-+−]?[0-9][0-9.,eE+−-]*(\s*[A-Za-z/%]+)?;?", text):
        raise TdsError(
            f"Line {line}: {text!r} is not a plain number. Write it with a decimal point "
            "and no comma or unit, as in 0.5."
        )
    return value


def _is_title(first: str, second: str) -> bool:
    """Words, with no arithmetic among them or joining them to the next line."""
    has_words = re.search(r"[^\W\d]{4}", first) is not None
    return has_words and not re.search(r"[+*^=\\]|[-−/(]$", first) and second[0] not in "+*/="
