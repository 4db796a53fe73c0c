"""The variables of a .mat or .npz file. Nothing is unpickled."""

import io
import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tdsjax.front.model_files.decoding import check_size, read_bytes
from tdsjax.numerics.errors import TdsError

ARCHIVE_SUFFIXES = (".mat", ".npz")


@dataclass(frozen=True)
class Archive:
    variables: dict[str, Any]
    stacking_axis: int | None
    """Where the file's writer counts the matrices of a 3-D array, if that is known."""

    def listing(self) -> str:
        return ", ".join(self.variables) or "nothing"


def read_archive(path: Path) -> Archive:
    data = read_bytes(path)
    return _read_mat(data) if path.suffix.lower() == ".mat" else _read_npz(data)


def numbers(value: Any, name: str) -> np.ndarray:
    """A variable as a dense array of finite float64 or complex128 numbers."""
    if hasattr(value, "toarray"):
        check_size(8 * value.shape[0] * value.shape[1])
        value = value.toarray()
    array = np.asarray(value)
    if array.dtype.kind not in "biufc" or array.size == 0:
        raise TdsError(f"{name} is not an array of numbers. Save it as a numeric matrix.")
    if not np.isfinite(array).all():
        raise TdsError(f"{name} holds NaN or infinity. Give every entry a finite value.")
    return array.astype(complex if array.dtype.kind == "c" else float)


def _read_npz(data: bytes) -> Archive:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as members:
            check_size(sum(member.file_size for member in members.infolist()))
        with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
            return Archive(dict(arrays), stacking_axis=0)
    except TdsError:
        raise
    except Exception as error:  # Damaged data raises many types, from zlib up.
        is_pickled = "allow_pickle" in str(error)
        cause = "it holds pickled objects, which could run code" if is_pickled else error
        raise TdsError(
            f"This cannot be read as .npz ({cause}). Save numeric arrays with numpy.savez."
        ) from None


def _read_mat(data: bytes) -> Archive:
    from scipy.io import loadmat

    remedy = "Save it from MATLAB or Octave with save('-v7', ...)."
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise TdsError(f"This .mat file has the HDF5 format of version 7.3. {remedy}")
    if data.startswith(b"# Created by Octave"):
        raise TdsError(f"This .mat file has Octave's text format. {remedy}")
    try:
        loaded = loadmat(io.BytesIO(data))
    except Exception as error:  # Damaged data raises many types, from zlib up.
        raise TdsError(f"This cannot be read as .mat ({error}). {remedy}") from None
    variables = {name: value for name, value in loaded.items() if not name.startswith("__")}
    if len(variables) == 1:
        (only,) = variables.values()
        if only.dtype.names and only.size == 1:
            variables = {field: only[field].item() for field in only.dtype.names}
    # SciPy signs the header with os.name, and its users stack along either axis.
    is_from_scipy = re.search(rb"Platform: (posix|nt),", data[:116])
    return Archive(variables, stacking_axis=None if is_from_scipy else 2)
