"""One matrix from a file of any supported format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from tdsjax.front.model_files.archives import ARCHIVE_SUFFIXES, Archive, numbers, read_archive
from tdsjax.front.model_files.decoding import errors_in, read_text
from tdsjax.front.model_files.leftovers import check_timing, notes_in
from tdsjax.front.model_files.table import parse_table
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> np.ndarray:
    """Read a 2-D array from a .mat or .npz file, or from delimited text such as CSV.

    `name` chooses the variable where a .mat or .npz file holds several.
    """
    return _read(local_path(path), name)[0]


def read_term(path: Path, name: str | None) -> np.ndarray:
    """A matrix for a continuous-time model, from a file that does not say it is for another."""
    matrix, beside = _read(path, name)
    with errors_in(path):
        check_timing(beside)
    return matrix


def _read(path: Path, name: str | None) -> tuple[np.ndarray, dict[str, Any]]:
    with errors_in(path):
        if path.suffix.lower() in ARCHIVE_SUFFIXES:
            archive = read_archive(path)
            return _chosen_matrix(archive, name), archive.variables
        if path.suffix.lower() in {".xls", ".xlsx", ".ods", ".npy"}:
            raise TdsError("This format is not read. Save the matrix as CSV, .mat or .npz.")
        if name is not None:
            raise TdsError(f"A text file has no variable {name!r} to choose. Leave the name out.")
        text = read_text(path)
        return parse_table(text), notes_in(text)


def _chosen_matrix(archive: Archive, name: str | None) -> np.ndarray:
    if name is None and len(archive.variables) == 1:
        (name,) = archive.variables
    if name is None or name not in archive.variables:
        raise TdsError(f'The file holds {archive.listing()}. Choose one with name="...".')
    matrix = numbers(archive.variables[name], name)
    if matrix.ndim > 2:
        raise TdsError(f"{name} has the shape {matrix.shape}. Save one matrix in each variable.")
    return np.atleast_2d(matrix)
