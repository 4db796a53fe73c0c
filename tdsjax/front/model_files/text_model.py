"""A text model: one formula, lines of `name = value`, and comments."""

import re

from tdsjax.front.model_files.description import Description, by_canonical_name
from tdsjax.model.system import system
from tdsjax.numerics.errors import TdsError

# A bare % after a number is a percentage, and dropping it would change the value.
_COMMENT = re.compile(r"#.*|(?<![0-9\s])\s*%.*|\s%+ *[^\W\d].*")
_ASSIGNMENT = re.compile(
    r"(?!s\b)(?P<name>\\?[^\W\d][\w{}]*)\s*=\s*(?P<value>[-+−]?[0-9.,]+([eE][-+−]?[0-9]+)?)\s*;?"
)


def describe_text(text: str) -> Description:
    formula, values = [], []
    for number, raw in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub("", raw).strip()
        if assignment := _ASSIGNMENT.fullmatch(line):
            values.append((assignment["name"], _value(assignment["value"], number)))
        elif line:
            formula.append(line)
    if len(formula) > 1 and _is_title(formula[0], formula[1]):
        raise TdsError(f"The line {formula[0][:60]!r} looks like a title. Start it with a #.")
    return Description(system, ("\n".join(formula),), by_canonical_name(values))


def _value(text: str, line: int) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        raise TdsError(
            f"Line {line}: {text!r} is not a plain number. Write it with a decimal point "
            "and no comma, as in 0.5."
        ) from None


def _is_title(first: str, second: str) -> bool:
    """Words, with no arithmetic among them or joining them to the next line."""
    has_words = re.search(r"[^\W\d]{4}", first) is not None
    return has_words and not re.search(r"[+*^=\\]|[-−/(]$", first) and second[0] not in "+*/="
