"""Spellings of names: Greek letters, LaTeX, subscripts and the fonts of pasted mathematics."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from tdsjax.numerics.errors import TdsError

_GREEK_WORDS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma tau upsilon phi chi psi omega"
)
_GREEK = dict(zip("αβγδεζηθικλμνξοπρστυφχψω", _GREEK_WORDS.split(), strict=True))
_GREEK |= {letter.upper(): word.capitalize() for letter, word in _GREEK.items()}

_LOOKALIKES = (
    dict.fromkeys("\u2010\u2011\u2012\u2013\u2014", "\u2212")
    | dict.fromkeys("\u00b7\u00d7\u2022\u2217\u2219\u22c5", "*")
    | dict.fromkeys("\u00f7\u2044\u2215", "/")
    | dict.fromkeys("\ufeff\u200b\u2061\u2062", " ")
    | {"\u02c6": "^", "\u2206": "\u0394"}
)

_LOWERED = "[₀-₉ₐₑₒₓₕ-ₜᵢᵣᵤᵥⱼ]+"
_BRACED = r"_\{ *[A-Za-z0-9]+ *\}"
_GREEK_NAME = re.compile(
    rf"([{''.join(_GREEK)}])({_LOWERED}|{_BRACED}|_?[0-9]+|_[A-Za-z][A-Za-z0-9]*)?"
)
# LaTeX lowers one letter only: \tau_ds is tau_d times s.
_LATEX_NAME = re.compile(
    rf"\\(?:var)?({'|'.join(_GREEK.values())})(?![A-Za-z])({_BRACED}|_?[0-9]+|_[A-Za-z])?"
)
_ASCII_NAME = re.compile(rf"([A-Za-z][A-Za-z0-9]*(?:_+[A-Za-z0-9]+)*)({_LOWERED}|{_BRACED})?")


def plain_characters(text: str) -> str:
    """Undo fonts and typographic operators, one character for one, so that offsets hold."""
    return "".join(map(_plain_character, text))


def _plain_character(character: str) -> str:
    if character in _LOOKALIKES:
        return _LOOKALIKES[character]
    if unicodedata.decomposition(character).startswith(("<super>", "<sub>", "<circle>")):
        return character
    plain = unicodedata.normalize("NFKC", character)
    return plain if len(plain) == 1 else character


def read_name(text: str, offset: int) -> tuple[str, int] | None:
    """The canonical form of the name that starts at `offset`, and the offset after it."""
    if found := _GREEK_NAME.match(text, offset) or _LATEX_NAME.match(text, offset):
        return _with_subscript(_GREEK.get(found[1], found[1]), found[2] or ""), found.end()
    if found := _ASCII_NAME.match(text, offset):
        stem, subscript = found[1], found[2] or ""
        if subscript.startswith("_"):
            return f"{stem}_{subscript.strip('_{ }')}", found.end()
        return _with_subscript(stem, subscript), found.end()
    return None


def _with_subscript(stem: str, subscript: str) -> str:
    plain = unicodedata.normalize("NFKC", subscript).strip("_{ }")
    return f"{stem}_{plain}" if plain[:1].isalpha() else stem + plain


def canonical_name(name: str) -> str:
    """The ASCII name that a formula gives to `name`: τ₁ and τ_1 are tau1, ω_n is omega_n.

    An ASCII name stays as typed, and so does anything that is not one name.
    """
    plain = plain_characters(name).strip()
    found = read_name(plain, 0)
    return found[0] if found and found[1] == len(plain) else name


def by_canonical_name(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, value in pairs:
        if canonical_name(name) in values:
            raise TdsError(f"The parameter {name} is given twice. Keep one value.")
        values[canonical_name(name)] = value
    return values
