"""Splits a formula into numbers, names and operators."""

import math
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass

from tdsjax.model.text.names import plain_characters, read_name
from tdsjax.model.text.place import Place

_IGNORED = re.compile(
    r"[\s$&~]+|\\[,;:! ()\[\]\\]"
    r"|\\(?:left|right|[bB]igg?[lr]?|q?quad|displaystyle)(?![A-Za-z])"
    r"|(?:jax\.numpy|jnp|np|numpy|c?math|sympy)\.(?=[a-z])"
)
_QUOTED = re.compile(r"""\s*['"`‘“]([^'"`]*)['"`’”]\s*""")
_NUMBER = re.compile(r"([0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?")
_OPERATOR = re.compile(r"\*\*|==|\.[*/^]|\\[{}]|[-+−*/^=,;.()\[\]{}√]")
_RAISED = re.compile("[⁰¹²³⁴-⁹⁺⁻⁽⁾ˢⁿ]+")
_UPRIGHT = re.compile(r"\\(?:mathrm|text|operatorname) *\{ *([A-Za-z][A-Za-z0-9]*) *\}")
_COMMAND = re.compile(r"\\([A-Za-z]+)")

_SYNONYMS = {"**": "^", "==": "=", "−": "-", "\\{": "{", "\\}": "}"}
_SYNONYMS |= {".*": "*", "./": "/", ".^": "^"}
_LATEX_OPERATORS = {"cdot": "*", "times": "*", "frac": "frac", "dfrac": "frac", "tfrac": "frac"}
_LATEX_FUNCTIONS = {"exp", "sqrt", "log", "ln", "sin", "cos", "tan", "sinh", "cosh", "tanh"}


@dataclass(frozen=True)
class Token:
    kind: str
    """One of "number", "name", "end", "frac", or the operator or bracket itself."""
    text: str
    place: Place
    end: int


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, the last of kind "end"."""
    plain, start = plain_characters(text), 0
    if quoted := _QUOTED.fullmatch(plain):
        plain, start = plain[: quoted.end(1)], quoted.start(1)
    tokens = list(_scan(text, plain, start))
    # The punctuation of the sentence or statement that the formula was copied from.
    if tokens and tokens[-1].kind in {".", ",", ";"}:
        tokens.pop()
    end = tokens[-1].end if tokens else 0
    return [*tokens, Token("end", "", Place(text, end), end)]


def _scan(text: str, plain: str, offset: int) -> Iterator[Token]:
    while offset < len(plain):
        place = Place(text, offset)
        if found := _IGNORED.match(plain, offset):
            offset = found.end()
        elif found := _RAISED.match(plain, offset):
            end = found.end()
            yield Token("^", "^", place, offset)
            yield Token("(", "(", place, offset)
            yield from _scan(text, plain[:offset] + unicodedata.normalize("NFKC", found[0]), offset)
            yield Token(")", ")", Place(text, end - 1), end)
            offset = end
        else:
            token = _token(plain, place)
            yield token
            offset = token.end


def _token(plain: str, place: Place) -> Token:
    offset = place.offset
    if found := _NUMBER.match(plain, offset):
        return _number(found, place)
    if name := read_name(plain, offset):
        return Token("name", name[0], place, name[1])
    if found := _OPERATOR.match(plain, offset):
        operator = _SYNONYMS.get(found[0], found[0])
        return Token(operator, operator, place, found.end())
    if found := _UPRIGHT.match(plain, offset):
        return Token("name", found[1], place, found.end())
    if found := _COMMAND.match(plain, offset):
        if found[1] in _LATEX_OPERATORS:
            return Token(_LATEX_OPERATORS[found[1]], found[0], place, found.end())
        if found[1] in _LATEX_FUNCTIONS:
            return Token("name", found[1], place, found.end())
        raise place.error(f"The LaTeX command {found[0]} is not known. Write this in plain text.")
    character = place.text[offset]
    described = unicodedata.name(character, f"U+{ord(character):04X}").lower()
    raise place.error(
        f"The character {character!r} ({described}) cannot stand here. "
        "Write the formula with numbers, names, + - * / ^ and brackets."
    )


def _number(found: re.Match[str], place: Place) -> Token:
    # Copying 2e^{-3s} out of a PDF flattens it to 2e−3s, with the typographic minus.
    if "−" in found[0] and found.string[found.end() : found.end() + 1].isalpha():
        raise place.error(
            "This is ambiguous: it may be an exponential that lost its ^ when copied. "
            "Write 2 exp(-3 s) for a delay, or 2e-3 * s for a small number."
        )
    digits = found[0].replace("−", "-")
    value = float(digits)
    if math.isinf(value) or (value == 0 and found[1].strip("0.")):
        raise place.error("This number is outside the range of float64. Rescale the model.")
    return Token("number", digits, place, found.end())
