"""A system from a file of any supported format."""

import os
from pathlib import Path
from typing import Any

from tdsjax.front.model_files.archive_model import describe_archive
from tdsjax.front.model_files.archives import ARCHIVE_SUFFIXES, read_archive
from tdsjax.front.model_files.decoding import errors_in, read_text
from tdsjax.front.model_files.description import Description, by_canonical_name
from tdsjax.front.model_files.text_model import describe_text
from tdsjax.front.model_files.toml_model import describe_toml
from tdsjax.model.system import System
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path


def read_system(path: str | os.PathLike[str], /, **parameters: Any) -> System:
    """Read a system from a .toml, .mat or .npz file, or from a text file with a formula.

    Keyword arguments set parameters, and override the values in the file.
    """
    path = local_path(path)
    with errors_in(path):
        model = _describe(path)
        values = model.values | by_canonical_name(parameters.items())
        return model.constructor(*model.arguments).at(**values)


def _describe(path: Path) -> Description:
    suffix = path.suffix.lower()
    if suffix in ARCHIVE_SUFFIXES:
        return describe_archive(read_archive(path))
    if suffix == ".toml":
        return describe_toml(read_text(path), path.parent)
    if suffix in {".csv", ".tsv"}:
        raise TdsError("A table holds one matrix and no delays. Name it in a TOML model.")
    return describe_text(read_text(path))
