"""Refuses what a file holds beside the model, if dropping it would give another system."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from tdsjax.front.model_files.archives import numbers
from tdsjax.model.fields import is_delay, is_port_delay, is_sample_time
from tdsjax.numerics.errors import TdsError

# Inputs and outputs do not move the roots.
_INPUT_OR_OUTPUT = re.compile(r"h?[BCD](_?[0-9]+|d)?")
_DELAY_SYMBOL = re.compile(r"(?i:tau)(s|_?[0-9]*|_?[a-z])|h_?[0-9]+|sigma_?[0-9]+|hA|hH")
_NOTE = re.compile(
    r"(?=\b((?:[^\W\d]+[ _])?[^\W\d]+)[\"' ]*(?:[\[(]\w+[\])])?[\"' ]*[=:,;\t][\"' ]*"
    r"(-?[0-9]*[.,]?[0-9]+))"
)


def fields_in(value: Any, path: str = "") -> Iterator[tuple[str, str, Any]]:
    """The full name, last name and value of each variable, and of each field of a struct."""
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from fields_in(item, f"{path}.{name}" if path else name)
    elif names := getattr(getattr(value, "dtype", None), "names", None):
        for record in np.ravel(value):
            yield from fields_in({name: record[name] for name in names}, path)
    elif hasattr(value, "toarray"):
        yield path, path.rpartition(".")[2], value
    else:
        array = np.asarray(value, dtype=object if isinstance(value, list) else None)
        if array.size:
            yield path, path.rpartition(".")[2], array


def notes_in(text: str) -> dict[str, float]:
    """Settings such as `Ts = 0.1` in the titles and comments of a table."""
    lines = "\n".join(re.findall(r"(?m)^[^\w\n]*[^\W\d].*", text))
    return {name: float(number.replace(",", ".")) for name, number in _NOTE.findall(lines)}


def _is_set(value: Any) -> bool:
    if hasattr(value, "toarray"):
        return bool(value.count_nonzero())
    return value.dtype.kind not in "biufc" or bool(value.any())


def check_timing(variables: Mapping[str, Any]) -> None:
    """A sample time or a delay at an input or output, at any depth."""
    for path, name, value in fields_in(variables):
        is_single = np.prod(value.shape) == 1
        says_so = is_single and value.dtype.kind == "U" and value.item().lower() == "discrete"
        if says_so or (is_sample_time(name) and is_single and _is_set(value)):
            raise TdsError(
                f"{path} marks a model in discrete time, and only continuous time is treated. "
                f"Save the continuous-time model, with no {name}."
            )
        if is_port_delay(name) and _is_set(value):
            raise TdsError(
                f"{path} delays an input or output, which moves the roots only in a closed loop. "
                "Give it to tds.feedback as the delay, or remove it for the open loop."
            )


def check_leftovers(variables: Mapping[str, Any], states: int, delays: Collection[float]) -> None:
    """A mass matrix in a struct, a misnamed term, or a delay that no term has."""
    for path, name, value in fields_in(variables):
        if name == "E":
            mass = np.atleast_2d(numbers(value, path))
            if np.array_equal(mass, np.eye(len(mass))):
                continue
        elif (is_delay(name) or _DELAY_SYMBOL.fullmatch(name)) and _is_set(value):
            if value.dtype.kind in "iuf" and np.isin(numbers(value, path), [0, *delays]).all():
                continue
            raise TdsError(
                f"{path} looks like a delay, but belongs to no matrix. Remove it, or give a delay "
                "for each of A0, A1, ... in one variable named delays."
            )
        could_be_term = value.dtype == object or _is_square(value, states)
        if name == "E" or (could_be_term and not _INPUT_OR_OUTPUT.fullmatch(name)):
            raise TdsError(
                f"The matrix {path} has no known role. Remove it, or list the matrices "
                "to use in a TOML model."
            )


def _is_square(value: Any, states: int) -> bool:
    is_numeric = value.dtype.kind in "biufc"
    return is_numeric and (value.shape or (1, 1)).count(states) >= 2


def check_ports(rest: Mapping[str, Any], states: int, is_alone: bool, delay: str | None) -> None:
    """B, C and D are also what papers call the delayed and the neutral matrix.

    `is_alone` says that there is one state matrix, and `delay` names its stored delay.
    """
    ports = {
        name: value
        for name, value in rest.items()
        if _INPUT_OR_OUTPUT.fullmatch(name) and not name.startswith("h")
    }
    letters = {name[0] for name in ports}
    for name, value in sorted(ports.items()):
        is_scalar_term = value.shape == (1,) and states == 1
        could_be_term = value.dtype == object or is_scalar_term or _is_square(value, states)
        if is_alone and delay != "hA" and could_be_term and (delay or not letters >= {"B", "C"}):
            first = f"A x(t - {delay})" if delay else "A x"
            raise TdsError(
                f"This could be x' = A x + {name} x(t - {delay or 'tau'}), or x' = {first} with "
                f"{name} for an input or output. For the first, name the matrices A0 and A1; for "
                f"the second, remove {name}."
            )
        if is_alone and delay in ("tau", "h") and name[0] == "B":
            raise TdsError(
                f"This could be x' = A x + {name} u(t - {delay}), or x' = A x(t - {delay}) + "
                f"{name} u. For the first, close the loop with tds.feedback; for the second, "
                f"rename {delay} to hA."
            )
        if "B" not in letters and value.dtype != object and could_be_term:
            matrix = np.atleast_2d(numbers(value, name))
            if matrix.any() and not (name[0] == "C" and np.array_equal(matrix, np.eye(states))):
                raise TdsError(
                    f"With no B, {name} could be a neutral term or belong to an output. For the "
                    f"first, name it H, as in x' + H x'(t - sigma); for the second, remove {name}."
                )
