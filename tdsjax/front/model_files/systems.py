"""A system from a file of any supported format."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tdsjax.front.model_files.archive_model import system_in_archive
from tdsjax.front.model_files.archives import ARCHIVE_SUFFIXES, read_archive
from tdsjax.front.model_files.decoding import errors_in, read_text
from tdsjax.front.model_files.text_model import system_in_text
from tdsjax.front.model_files.toml_model import system_in_toml
from tdsjax.model.diagrams.transfer import Transfer, transfer
from tdsjax.model.system import System, system
from tdsjax.model.text.names import by_canonical_name
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path


def read_system(path: str | os.PathLike[str], /, **parameters: Any) -> System:
    """Read a system from a .toml, .mat or .npz file, or from a text file with a formula.

    Keyword arguments set parameters, and override the values in the file.
    """
    path = local_path(path)
    with errors_in(path):
        model, values = _system_in(path, system)
        return model.at(**values | by_canonical_name(parameters.items()))


def read_transfer(path: str | os.PathLike[str], /, **parameters: Any) -> Transfer:
    """The same for a model with inputs and outputs. A formula is taken as a transfer function."""
    path = local_path(path)
    with errors_in(path):
        model, values = _system_in(path, transfer)
        if not isinstance(model, Transfer):
            raise TdsError(
                "This model has no input or output. Give a transfer function as a formula, or add "
                "the matrices B and C."
            )
        return model.at(**values | by_canonical_name(parameters.items()))


def _system_in(path: Path, of_formula: Callable[[str], Any]) -> tuple[Any, dict[str, Any]]:
    """The system, and the values that the file gives to its parameters."""
    suffix = path.suffix.lower()
    if suffix in ARCHIVE_SUFFIXES:
        return system_in_archive(read_archive(path))
    if suffix == ".toml":
        return system_in_toml(read_text(path), path.parent, of_formula)
    if suffix in {".csv", ".tsv"}:
        raise TdsError("A table holds one matrix and no delays. Name it in a TOML model.")
    return system_in_text(read_text(path), of_formula)
