"""A TOML model: a formula, a table of coefficients, state-space matrices, or milling."""

import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tdsjax.front.model_files.decoding import check_readable, errors_in
from tdsjax.front.model_files.leftovers import check_timing
from tdsjax.front.model_files.linear import Delayed, linear_model
from tdsjax.front.model_files.matrices import read_term
from tdsjax.model.constructors import quasipolynomial
from tdsjax.model.periodic.milling import milling
from tdsjax.model.text import canonical_name
from tdsjax.model.text.names import by_canonical_name
from tdsjax.numerics.errors import TdsError

_KEYS = {
    "formula": ("formula",),
    "coefs": ("coefs", "delays"),
    "matrices": ("matrices", "delays", "neutral", "neutral_delays"),
    "milling": ("milling",),
}
_DESCRIPTOR_KEYS = ("E", "B", "C", "D", "B_delays", "C_delays", "D_delays")
_WORDS = ("title", "description")
_COMMON_KEYS = ("parameters", *_WORDS)


def model_in_toml(
    text: str, folder: Path, of_formula: Callable[[str], Any]
) -> tuple[Any, dict[str, Any]]:
    """Files that the model names are looked for relative to `folder`."""
    model = _load(text)
    for key, value in model.items():
        if key not in _WORDS:
            check_readable(f"{key}{value}", f"The value of {key}")
    form = _form(model)
    check_timing({key: model[key] for key in _WORDS if isinstance(model.get(key), dict)})
    values = _parameters(model.get("parameters", {}))
    if form == "formula":
        if not isinstance(model["formula"], str):
            raise TdsError("The formula is not text. Put it in quotes.")
        return of_formula(model["formula"]), values
    if form == "milling":
        return _milling(model["milling"], values), {}
    delays = _delays(model, "delays")
    if form == "coefs":
        return quasipolynomial(_matrix_at(model, "coefs", folder), delays), values
    state, neutral = Delayed(_matrices(model, "matrices", folder), delays), None
    if "neutral" in model or "neutral_delays" in model:
        neutral = Delayed(_matrices(model, "neutral", folder), _delays(model, "neutral_delays"))
    mass = _matrix_at(model, "E", folder) if "E" in model else None
    ports = {x: _port(model, x, folder) for x in "BCD" if x in model or f"{x}_delays" in model}
    return linear_model(mass, state, neutral, ports), values


def _milling(table: Any, values: dict[str, Any]) -> Any:
    """Its keys are the arguments of `milling`."""
    if not isinstance(table, dict):
        raise TdsError("milling is not a table. Write [milling], then name = value lines.")
    for name in table.keys() & values.keys():
        raise TdsError(f"{name} is under both [milling] and [parameters]. Keep one.")
    if missing := [name for name in ("teeth", "kt", "kn") if name not in table | values]:
        raise TdsError(
            f"[milling] lacks {', '.join(missing)}. Give teeth, and kt and kn in N/m^2, above the "
            "tables of the modes."
        )
    return milling(**table, **values)


def _port(model: dict[str, Any], key: str, folder: Path) -> Delayed:
    if f"{key}_delays" in model:
        return Delayed(_matrices(model, key, folder), _delays(model, f"{key}_delays"))
    entry = model[key]
    is_flat = isinstance(entry, list) and entry and not any(isinstance(x, list) for x in entry)
    return Delayed([_matrix_at({key: [entry]} if is_flat else model, key, folder)], [0.0])


def _load(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        for number, line in enumerate(text.split("\n"), 1):
            if f"(at line {number}," in str(error):
                check_readable(line.partition("#")[0], f"Line {number}")
        raise TdsError(
            f"This is not valid TOML: {error}. Numbers take a decimal point, text takes straight "
            "quotes ('...' if it has a backslash), and a title line starts with a #."
        ) from None


def _form(model: dict[str, Any]) -> str:
    forms = [form for form in _KEYS if form in model]
    if len(forms) != 1:
        raise TdsError(
            "A model needs exactly one of the keys formula, coefs and matrices, above any "
            f"[table], or a [milling] table. This one has {', '.join(model) or 'no keys'}."
        )
    allowed = (*_KEYS[forms[0]], *_DESCRIPTOR_KEYS * (forms == ["matrices"]), *_COMMON_KEYS)
    for key in model:
        if key not in allowed:
            raise TdsError(
                f"The key {key!r} is not one of {', '.join(allowed)}. "
                "Correct it, or move it under [parameters] if it is a value."
            )
    return forms[0]


def _parameters(table: Any) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise TdsError("parameters is not a table. Write [parameters], then name = value lines.")
    for name, value in table.items():
        is_matrix = name in _DESCRIPTOR_KEYS and isinstance(value, list | dict)
        if is_matrix or (name != "milling" and any(name in keys for keys in _KEYS.values())):
            raise TdsError(f"The key {name} is under [parameters]. Move it above that line.")
        with errors_in(f"parameter {name}"):
            _check_number(value)
    return by_canonical_name((name, float(value)) for name, value in table.items())


def _check_number(value: Any) -> None:
    if type(value) not in (int, float) or not abs(value) <= float(np.finfo(float).max):
        raise TdsError(f"{value!r:.40} is not a finite number. Write one without quotes, as 0.5.")


def _list(model: dict[str, Any], key: str) -> list[Any]:
    if not isinstance(model.get(key), list):
        raise TdsError(f"The list {key} is missing. Write {key} = [...], an entry for each term.")
    return model[key]


def _delays(model: dict[str, Any], key: str) -> list[float | str]:
    delays = _list(model, key)
    with errors_in(key):
        for delay in delays:
            if not (isinstance(delay, str) and canonical_name(delay).isidentifier()):
                _check_number(delay)
    return [canonical_name(delay) if isinstance(delay, str) else float(delay) for delay in delays]


def _matrices(model: dict[str, Any], key: str, folder: Path) -> list[np.ndarray]:
    matrices = []
    for position, entry in enumerate(_list(model, key), 1):
        with errors_in(f"entry {position} of {key}"):
            matrices.append(_matrix(entry, folder))
    return matrices


def _matrix_at(model: dict[str, Any], key: str, folder: Path) -> np.ndarray:
    with errors_in(key):
        return _matrix(model[key], folder)


def _matrix(entry: Any, folder: Path) -> np.ndarray:
    match entry:
        case str():
            return _matrix({"file": entry}, folder)
        case {"file": str(file), **rest} if set(rest) <= {"name"}:
            name = str(rest["name"]) if rest else None
            return read_term(folder / file.replace("\\", "/"), name)
        case int() | float():
            return _matrix([[entry]], folder)
        case [*rows] if rows and all(isinstance(row, list) and row for row in rows):
            if len({len(row) for row in rows}) > 1:
                raise TdsError("The rows differ in length. Fill them with zeros.")
            for row in rows:
                for value in row:
                    _check_number(value)
            return np.array(rows, dtype=float)
    raise TdsError(
        'This is not a matrix. Write rows as in [[0, 1], [-2, 0]], a file as in "A.csv", '
        'or { file = "plant.mat", name = "A" }.'
    )
