"""One matrix from a file of any supported format."""

import os
from pathlib import Path

import numpy as np

from tdsjax.front.model_files.archives import ARCHIVE_SUFFIXES, Archive, numbers, read_archive
from tdsjax.front.model_files.decoding import errors_in, read_text
from tdsjax.front.model_files.table import parse_table
from tdsjax.numerics.errors import TdsError


def read_matrix(path: str | os.PathLike[str], name: str | None = None) -> np.ndarray:
    """Read a 2-D array from a .mat or .npz file, or from delimited text such as CSV.

    `name` chooses the variable where a .mat or .npz file holds several.
    """
    path = Path(path)
    with errors_in(path):
        if path.suffix.lower() in ARCHIVE_SUFFIXES:
            return _chosen_matrix(read_archive(path), name)
        if path.suffix.lower() in {".xls", ".xlsx", ".ods", ".npy"}:
            raise TdsError("This format is not read. Save the matrix as CSV, .mat or .npz.")
        if name is not None:
            raise TdsError(f"A text file has no variable {name!r} to choose. Leave the name out.")
        return parse_table(read_text(path))


def _chosen_matrix(archive: Archive, name: str | None) -> np.ndarray:
    if name is None and len(archive.variables) == 1:
        (name,) = archive.variables
    if name is None or name not in archive.variables:
        raise TdsError(f'The file holds {archive.listing()}. Choose one with name="...".')
    matrix = numbers(archive.variables[name], name)
    if matrix.ndim > 2:
        raise TdsError(f"{name} has the shape {matrix.shape}. Save one matrix in each variable.")
    return np.atleast_2d(matrix)
