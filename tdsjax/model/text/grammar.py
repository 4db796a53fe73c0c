"""Recursive descent from tokens to a tree. Whatever has two readings is refused.

formula = [label "="] sum ["=" sum]
sum     = product {("+" | "-") product}
product = signed {("*" | "/") signed | power}
signed  = {"+" | "-"} power
power   = atom ["^" {"+" | "-"} atom]
atom    = number | name | group | function arguments | "\\frac" group group | "√" atom
"""

import math
import re

from tdsjax.model.text import tree
from tdsjax.model.text.tokens import Token, tokenize
from tdsjax.model.text.tree import Link, Node
from tdsjax.numerics.errors import TdsError

MAX_LENGTH = 10_000
MAX_NESTING = 32

_CONSTANTS: dict[str, complex] = {"pi": math.pi, "e": math.e, "i": 1j, "j": 1j}
_SIGNATURES: dict[str, tuple[str, ...]] = dict.fromkeys((*tree.ELEMENTARY, "ln"), ("x",)) | {
    "uniform_kernel": ("s, start, stop",),
    "exponential_kernel": ("s, rate", "s, rate, window"),
    "gamma_kernel": ("s, shape, rate",),
}
_UNSUPPORTED = re.compile(
    r"abs|re|im|real|imag|conj|arg|sign|min|max|floor|ceil|det|pow|log2|log10|expm1|erfc?|sinc"
    r"|(cot|sec|csc)h?|a(rc)?(sin|cos|tan)h?|\w+_kernel"
)
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_STARTS_ATOM = {"number", "name", "frac", "√", *_CLOSING}


def read_formula(text: str, may_be_constant: bool = False) -> tuple[Node, tuple[str, ...]]:
    """The tree of `text`, and its parameters in order of first appearance."""
    if len(text) > MAX_LENGTH:
        raise TdsError(
            f"The formula has {len(text)} characters, above the limit of {MAX_LENGTH}. "
            "Give a model of this size as coefficients or state-space matrices."
        )
    tokens = tokenize(text)
    if len(tokens) == 1:
        raise TdsError("The formula is empty. Write a function of s, such as s + exp(-s tau).")
    reader = _Reader(_without_label(tokens))
    root = reader.formula()
    if not (may_be_constant or tree.has_variable(root)):
        raise tokens[0].place.error(
            "The formula does not depend on s. Call the variable s or λ, and part it from "
            "other letters with a space or *: ks is one name, k s is a product."
        )
    if reader.glued and not root.degree.functions:
        word = reader.glued[0].text
        apart = f"s {word[1:]}" if word.startswith("s") else f"{word[:-1]} s"
        raise reader.glued[0].place.error(
            f"{word} is read as one name, which leaves the formula with no delay. "
            f"Write {apart} for the product, or give the parameter another name."
        )
    return root, tuple(reader.parameters)


def read_number(text: str) -> complex | None:
    """The value of a formula with no names in it, such as 2 pi / 3; None for any other text."""
    try:
        root = _Reader(tokenize(text[: MAX_LENGTH + 1])).formula()
    except TdsError:
        return None
    return root.value if isinstance(root, tree.Number) and len(text) <= MAX_LENGTH else None


def _without_label(tokens: list[Token]) -> list[Token]:
    """Drop a leading `f(s) =` or `D(s; tau) =`."""
    kinds = [token.kind for token in tokens]
    if "=" not in kinds or tokens[0].text in {"s", "lambda", *_SIGNATURES}:
        return tokens
    equals = kinds.index("=")
    is_label = re.fullmatch(r"name\(name([,;]name)*\)", "".join(kinds[:equals]))
    return tokens[equals + 1 :] if is_label and tokens[2].text in {"s", "lambda"} else tokens


class _Reader:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens = tokens
        self.index = 0
        self.depth = 0
        self.parameters: dict[str, None] = {}
        self.glued: list[Token] = []
        self.variable = "s" if any(token.text == "s" for token in tokens) else "lambda"

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    @property
    def previous(self) -> Token:
        return self.tokens[self.index - 1]

    def take(self) -> Token:
        self.index += 1
        return self.previous

    def formula(self) -> Node:
        start = self.next.place
        root = self.sum()
        if self.next.kind == "=":
            place = self.take().place
            root = tree.total([Link("+", root, start), Link("-", self.sum(), place)])
        if self.next.kind != "end":
            raise self.unexpected()
        return root

    def sum(self) -> Node:
        place = self.next.place
        links = [Link("+", self.product(), place)]
        while self.next.kind in {"+", "-"}:
            sign = self.take()
            links.append(Link(sign.kind, self.product(), sign.place))
        return tree.total(links)

    def product(self) -> Node:
        place = self.next.place
        links = [Link("*", self.signed(), place)]
        while True:
            token = self.next
            if token.kind in {"*", "/"}:
                self.take()
                links.append(Link(token.kind, self.signed(), token.place))
            elif token.kind in _STARTS_ATOM:
                self.check_implicit_product(after_division=links[-1].symbol == "/")
                links.append(Link("*", self.power(), token.place))
            else:
                return tree.product(links)

    def check_implicit_product(self, *, after_division: bool) -> None:
        place = self.next.place
        if "\n" in place.text[self.previous.end : place.offset]:
            raise place.error(
                "No operator joins this line to the one before. Give one formula, "
                "and break it only at an operator."
            )
        if self.next.kind == "number":
            raise place.error(
                "An operator is missing before this number. Write * for a product or ^ for a "
                "power, and a number without spaces."
            )
        if after_division:
            raise place.error(
                "This is ambiguous: is the factor above or below the fraction bar? "
                "Add brackets, as in (1/2) s or 1/(2 s)."
            )

    def minus_sign(self) -> bool:
        is_negative = False
        while self.next.kind in {"+", "-"}:
            is_negative ^= self.take().kind == "-"
        return is_negative

    def signed(self) -> Node:
        place = self.next.place
        return tree.negative(self.power(), place) if self.minus_sign() else self.power()

    def power(self) -> Node:
        base_token = self.next
        base = self.atom()
        if self.next.kind != "^":
            return base
        caret = self.take()
        is_negative = self.minus_sign()
        is_bare = self.next.kind not in _CLOSING
        start = self.index
        exponent = self.atom()
        if base_token.text.endswith("e"):
            self.note_glued_names(start)
        if self.next.kind == "^":
            raise self.next.place.error(
                "A power of a power is ambiguous. Add brackets, as in (a^b)^c or a^(b^c)."
            )
        if is_bare:
            self.check_bare_exponent(base_token, exponent, is_negative)
        word = base_token.text
        if isinstance(base, tree.Parameter) and word.endswith("e") and tree.has_variable(exponent):
            raise base_token.place.error(
                f"{word} is read as one name. For a product write {word[:-1]} e^(...); "
                f"for a power of that parameter, ({word})^(...)."
            )
        if is_negative:
            exponent = tree.negative(exponent, caret.place)
        return tree.power(base, exponent, caret.place)

    def note_glued_names(self, start: int) -> None:
        """In an exponent, Ls and stau are likely meant as products with s."""
        names = [
            token for token in self.tokens[start : self.index] if token.text in self.parameters
        ]
        self.glued += [token for token in names if "s" in (token.text[0], token.text[-1])]

    def check_bare_exponent(self, base: Token, exponent: Node, is_negative: bool) -> None:
        """`s^2 k` and `10^-3 s` end where they seem to; `e^-s tau` and `s^1/2` may not."""
        if self.next.kind not in {"*", "/", *_STARTS_ATOM}:
            return
        if (
            base.text == "e"
            or tree.has_variable(exponent)
            or (is_negative and not isinstance(exponent, tree.Number))
            or (self.next.kind == "/" and exponent == tree.Number(1.0))
        ):
            raise self.next.place.error(
                "This is ambiguous: where does the exponent end? "
                "Put it in brackets, as in e^(-s tau) or e^(-s) tau."
            )

    def atom(self) -> Node:
        if self.next.kind not in _STARTS_ATOM:
            raise self.next.place.error("A number, a name or a bracket is missing here. Add it.")
        if self.next.kind in _CLOSING:
            return self.bracketed(commas=False)[0]
        token = self.take()
        if token.kind == "number":
            return tree.Number(float(token.text))
        if token.kind == "frac":
            return self.fraction(token)
        if token.kind == "√":
            return self.radical(token)
        return self.call(token) if token.text in _SIGNATURES else self.name(token)

    def bracketed(self, *, commas: bool) -> list[Node]:
        opening = self.take()
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise opening.place.error(
                f"Brackets nest deeper than the limit of {MAX_NESTING}. Multiply some out."
            )
        items = [self.sum()]
        while commas and self.next.kind == ",":
            self.take()
            items.append(self.sum())
        closing = _CLOSING[opening.kind]
        if self.next.kind == "end":
            raise opening.place.error(f"This bracket is never closed. Add the missing {closing}.")
        if self.next.kind != closing:
            raise self.unexpected()
        self.take()
        self.depth -= 1
        return items

    def fraction(self, token: Token) -> Node:
        links = []
        for symbol in "*/":
            if self.next.kind != "{":
                raise self.next.place.error("A fraction needs two braces. Write \\frac{a}{b}.")
            links.append(Link(symbol, self.atom(), token.place))
        return tree.product(links)

    def radical(self, token: Token) -> Node:
        is_bare = self.next.kind not in _CLOSING
        radicand = None if self.next.kind == "√" else self.atom()
        if radicand is None or (is_bare and self.next.kind in {"^", *_STARTS_ATOM}):
            raise token.place.error("This is ambiguous: where does the root end? Write sqrt(...).")
        return tree.call("sqrt", [radicand], token.place)

    def call(self, token: Token) -> Node:
        signatures = _SIGNATURES[token.text]
        usage = " or ".join(f"{token.text}({signature})" for signature in signatures)
        if self.next.kind not in _CLOSING:
            raise token.place.error(f"{token.text} is a function. Write {usage}.")
        start = self.index
        arguments = self.bracketed(commas="," in signatures[0])
        if token.text == "exp":
            self.note_glued_names(start)
        if len(signatures) > 1:
            self.check_separating_commas(start)
        if len(arguments) not in {signature.count(",") + 1 for signature in signatures}:
            raise token.place.error(f"The number of arguments is wrong. Write {usage}.")
        if token.text == "sqrt" and self.tokens[start].kind == "[" and self.next.kind == "{":
            raise token.place.error("Write a root of higher order as a power, such as s^(1/3).")
        return tree.call("log" if token.text == "ln" else token.text, arguments, token.place)

    def check_separating_commas(self, start: int) -> None:
        """With an optional argument, the count no longer gives a decimal comma away."""
        for index in range(start + 1, self.index - 1):
            before, comma, after = self.tokens[index - 1 : index + 2]
            is_glued = after.place.offset == before.end + 1
            if is_glued and (before.kind, comma.kind, after.kind) == ("number", ",", "number"):
                raise comma.place.error(
                    "A comma between digits is ambiguous. Write 0.5 for one number, "
                    "or 0, 5 with a space for two."
                )

    def name(self, token: Token) -> Node:
        word, following = token.text, self.next
        if word == self.variable:
            return tree.Variable()
        if word == "e" and following.kind == "-" and following.place.offset == token.end:
            raise token.place.error(
                "This is ambiguous: it may be an exponential that lost its ^ when copied. "
                "Write e^(-...) for that, or e - ... with spaces for a difference."
            )
        if word in _CONSTANTS:
            return tree.Number(_CONSTANTS[word])
        if word.lower() in {"nan", "inf"}:
            raise token.place.error(f"{word} is not a finite number. Give a finite value.")
        if following.kind in _CLOSING and self.looks_like_call(token):
            raise token.place.error(
                f"{word} is not a known function. For a product, write the *. "
                f"The functions are {', '.join(_SIGNATURES)}."
            )
        self.parameters[word] = None
        return tree.Parameter(word)

    def looks_like_call(self, token: Token) -> bool:
        """Tell `abs(s + 1)`, `Exp(-s)`, `kexp(-s)` and `G(s)` from the product `k(s + 1)`."""
        word = token.text.lower()
        if word in _SIGNATURES or _UNSUPPORTED.fullmatch(word):
            return True
        inside = [token.text for token in self.tokens[self.index : self.index + 3]]
        is_glued = self.next.place.offset == token.end
        return is_glued and (word.endswith("exp") or inside == ["(", self.variable, ")"])

    def unexpected(self) -> TdsError:
        token = self.next
        if token.kind == "," and self.previous.kind == "number":
            message = "A comma in a number is ambiguous. Write 0.5 for 0,5 and 1000 for 1,000."
        elif token.kind in {",", ";"}:
            message = "The formula cannot go on here. Give one formula, and its values separately."
        elif token.kind == "=":
            message = "An = cannot stand here. Give one equation, and its values separately."
        elif token.kind in _CLOSING.values():
            message = f"This {token.kind} closes no bracket of its kind. Check the brackets."
        else:
            message = f"The {token.text!r} cannot stand here. Write * for a product."
        return token.place.error(message)
