"""Systems, numbers and ranges as they are typed in a shell."""

import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

import numpy as np

from tdsjax import examples
from tdsjax.front.model_files import read_system, read_transfer
from tdsjax.model.deflation.deflate import deflate
from tdsjax.model.diagrams.transfer import Transfer, transfer
from tdsjax.model.system import System, system
from tdsjax.model.text import canonical_name, read_number
from tdsjax.numerics.errors import TdsError

_FILE_NAME = re.compile(r".*\.[A-Za-z]{1,5}|(~|\.{0,2})/.*")
_DEFAULT_NODES = (1000, 400, 60, 20)
_MOST_NODES, _MOST_OMEGAS = 10**8, 10**6


def system_from(words: str, assignments: Sequence[str], roots: Sequence[str] = ()) -> System:
    """The system of a model file, an example's name or a formula, after --set and --deflate."""
    numbers = [_constant(root, "--deflate") for root in roots]
    return reduce(deflate, numbers, _named_system(words, _assigned(assignments)))


def _named_system(words: str, values: dict[str, Any]) -> System:
    if os.path.isfile(path := os.path.expanduser(words)):
        return read_system(path, **values)
    if words in examples.ALL:
        return examples.ALL[words].system.at(**values)
    if _FILE_NAME.fullmatch(words) or os.path.exists(path):
        return read_system(path, **values)
    if re.fullmatch(r"[A-Za-z]\w{2,}", words) and words != "lambda":
        raise TdsError(
            f"{words!r} is not a formula in s, a file or an example. "
            f"The examples are {', '.join(examples.ALL)}."
        )
    return system(words, **values)


def transfer_from(words: str, assignments: Sequence[str]) -> Transfer:
    """The transfer of a model file or a formula, with the values of --set."""
    values, path = _assigned(assignments), os.path.expanduser(words)
    if words in examples.ALL and not os.path.isfile(path):
        raise TdsError(
            f"The example {words} is a characteristic function, with no input or output. Give a "
            'transfer function, such as "exp(-s) / (s + 1)".'
        )
    if _FILE_NAME.fullmatch(words) or os.path.exists(path):
        return read_transfer(path, **values)
    return transfer(words, **values)


def _assigned(assignments: Sequence[str]) -> dict[str, Any]:
    texts = by_name(assignments, "--set", "NAME=VALUE")
    return {name: _value(text, f"--set {name}") for name, text in texts.items()}


def by_name(items: Sequence[str], option: str, form: str) -> dict[str, str]:
    """The text after the = of each item, by the parameter's name."""
    texts: dict[str, str] = {}
    for item in items:
        name, _, text = (part.strip() for part in item.partition("="))
        if not name or not text or "=" in text:
            raise TdsError(f"{option} {item}: write {option} {form}, once for each parameter")
        if canonical_name(name) in texts:
            raise TdsError(f"{option} names {name} twice: keep one")
        texts[canonical_name(name)] = text
    return texts


def real(text: str, place: str) -> float:
    """A real number, or a constant formula such as 2pi."""
    value = _constant(text, place)
    if isinstance(value, complex) or math.isnan(value):
        raise TdsError(f"{place}: {text!r} is not a real number")
    return float(value)


def _value(text: str, place: str) -> Any:
    if text.startswith("[") and text.endswith("]"):
        return [_constant(entry, place) for entry in text[1:-1].split(",")]
    return _constant(text, place)


def _constant(text: str, place: str) -> Any:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text.replace("−", "-"))
    if (value := read_number(f"({text})")) is not None:
        return value
    raise TdsError(f"{place}: {text!r} is not a number; write it as in 0.5, 1e-3, 1/3 or 2pi")


def ranges_from(items: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The bounds that each ``--vary NAME=LOW:HIGH`` gives."""
    ranges = {}
    for name, text in by_name(items, "--vary", "NAME=LOW:HIGH").items():
        if text.count(":") != 1:
            raise TdsError(f"--vary {name}={text}: write {name}=LOW:HIGH, as in {name}=0:3")
        low, high = (real(part, f"--vary {name}") for part in text.split(":"))
        ranges[name] = low, high
    return ranges


def grid_from(items: Sequence[str]) -> dict[str, np.ndarray]:
    """The axes that each ``--vary NAME=LOW:HIGH[:NODES][:log]`` gives."""
    texts = by_name(items, "--vary", "NAME=LOW:HIGH:NODES")
    if len(texts) > len(_DEFAULT_NODES):
        raise TdsError(f"a chart has at most {len(_DEFAULT_NODES)} axes: hold the rest with --set")
    nodes = _DEFAULT_NODES[len(texts) - 1]
    return {name: _axis(f"--vary {name}=", text, nodes) for name, text in texts.items()}


def frequencies_from(text: str) -> np.ndarray:
    """Those of ``--omega LOW:HIGH[:NODES]``."""
    return _axis("--omega ", text.removesuffix(":log") + ":log", _DEFAULT_NODES[0], _MOST_OMEGAS)


def _axis(option: str, text: str, default_nodes: int, most: int = _MOST_NODES) -> np.ndarray:
    """The ``option`` is all that was typed before the text."""
    parts = text.removesuffix(":log").split(":")
    place = option + ":".join(parts)
    if len(parts) not in (2, 3):
        raise TdsError(f"{place}: write {option}LOW:HIGH:NODES, as in {option}0.1:2.5:400")
    low, high, nodes = (*(real(part, place) for part in parts), float(default_nodes))[:3]
    if not (nodes.is_integer() and 1 <= nodes <= most):
        raise TdsError(
            f"{place}: the last part of LOW:HIGH:NODES is the number of nodes, a whole number "
            f"from 1 to {most:,}, and not a step"
        )
    if not math.isfinite(high - low):
        raise TdsError(f"{place}: give finite ends")
    if not text.endswith(":log"):
        return np.linspace(low, high, int(nodes))
    if min(low, high) <= 0:
        raise TdsError(f"{place}: a logarithmic axis needs positive ends")
    return np.geomspace(low, high, int(nodes))
