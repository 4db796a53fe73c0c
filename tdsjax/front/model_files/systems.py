"""A system from a file of any supported format."""

import os
from pathlib import Path
from typing import Any

from tdsjax.front.model_files.archive_model import model_in_archive
from tdsjax.front.model_files.archives import ARCHIVE_SUFFIXES, read_archive
from tdsjax.front.model_files.decoding import errors_in, read_text
from tdsjax.front.model_files.text_model import system_in_text
from tdsjax.front.model_files.toml_model import model_in_toml
from tdsjax.model.diagrams.transfer import Transfer, transfer
from tdsjax.model.system import System, system
from tdsjax.model.text.names import by_canonical_name
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path


def read_system(path: str | os.PathLike[str], /, **parameters: Any) -> Any:
    """Read a system from a .toml, .mat or .npz file, or from a text file with a formula.

    Keyword arguments set parameters, and override the values in the file. The result is a `System`,
    but a `Transfer` if a TOML model or a descriptor model has B and C.
    """
    return _read(local_path(path), parameters, has_ports=False)


def read_transfer(path: str | os.PathLike[str], /, **parameters: Any) -> Transfer:
    """Read the transfer from u to y of a .toml, .mat or .npz model that has B and C.

    A formula is taken as a transfer function. Keyword arguments set parameters, and override the
    values in the file.
    """
    return _read(local_path(path), parameters, has_ports=True)


def _read(path: Path, parameters: dict[str, Any], has_ports: bool) -> Any:
    with errors_in(path):
        model, values = _model_in(path, has_ports)
        if has_ports and not isinstance(model, Transfer):
            raise TdsError(
                "This model has no input or output. Give a transfer function as a formula, or add "
                "the matrices B and C."
            )
        return model.at(**values | by_canonical_name(parameters.items()))


def _model_in(path: Path, has_ports: bool) -> tuple[System | Transfer, dict[str, Any]]:
    """The model, and the values that the file gives to its parameters."""
    suffix, of_formula = path.suffix.lower(), transfer if has_ports else system
    if suffix in ARCHIVE_SUFFIXES:
        return model_in_archive(read_archive(path), has_ports)
    if suffix == ".toml":
        return model_in_toml(read_text(path), path.parent, of_formula)
    if suffix in {".csv", ".tsv"}:
        raise TdsError("A table holds one matrix and no delays. Name it in a TOML model.")
    return system_in_text(read_text(path), of_formula)
