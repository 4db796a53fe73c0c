"""Saving a chart and reading it back."""

import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from tdsjax.charts.result import BLANKS, Chart, arrays_of, checked_labels, fields_of
from tdsjax.front.exports import write_csv, write_mat
from tdsjax.front.output import check_output, replacing
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.paths import local_path
from tdsjax.numerics.results import write

FORMAT = 1
_NOT_A_CHART = "load reads a .npz file written by chart.save, or a store; .csv and .mat are exports"


def _write_npz(chart: Chart, stream: BinaryIO) -> None:
    header = {
        "format": FORMAT,
        "axes": list(chart.axes),
        "quantity": chart.quantity,
        "method": chart.method,
        "description": chart.description,
        "labels": chart.labels,
    }
    axes = {f"axis{position}": values for position, values in enumerate(chart.axes.values())}
    np.savez(stream, **{"tdsjax": json.dumps(header), **axes, **arrays_of(chart)})


WRITERS = {".npz": _write_npz, ".csv": write_csv, ".mat": write_mat}


@write.register
def _save(chart: Chart, path: Any) -> None:
    file = check_output(path, WRITERS)
    with replacing(file) as stream:
        WRITERS[file.suffix.lower()](chart, stream)


def load(path: str | os.PathLike[str]) -> Chart:
    """Read a chart from a ``.npz`` file written by ``Chart.save``, or open a finished store.

    Files hold no code, so the chart has the ``description`` of its system but no ``system``.

    Example:
        >>> chart(system("s + k exp(-s)"), {"k": [1.0, 1.5, 2.0]}).save("chart.npz")
        >>> load("chart.npz").stable.tolist()
        [True, True, False]
    """
    file = local_path(path)
    if os.path.isdir(file):
        from tdsjax.charts.store import open_store

        return open_store(file)
    try:
        with open(file, "rb") as stream:
            return _read_npz(stream, file)
    except OSError as error:
        raise TdsError(f"cannot read {file}: {error.strerror or error}") from error


def _read_npz(stream: BinaryIO, file: Path) -> Chart:
    if stream.read(2) != b"PK":
        raise TdsError(f"{file} is not a saved chart: {_NOT_A_CHART}")
    stream.seek(0)
    try:
        with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
            if "tdsjax" not in archive:
                raise TdsError(f"{file} is not a saved chart: {_NOT_A_CHART}")
            header = json.loads(str(archive["tdsjax"]))
            if header["format"] > FORMAT:
                raise TdsError(
                    f"{file} has format {header['format']}, newer than this version's {FORMAT}: "
                    "upgrade tdsjax"
                )
            return _chart_in(archive, header)
    except TdsError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        OSError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise TdsError(f"{file} is damaged ({error}): copy or save it again") from error


def _chart_in(archive: Any, header: dict[str, Any]) -> Chart:
    axes = {name: archive[f"axis{position}"] for position, name in enumerate(header["axes"])}
    arrays = {name: archive[name] for name in fields_of(header["quantity"], header["method"])}
    for name, values in axes.items():
        if np.ndim(values) != 1 or not values.size or values.dtype.kind not in "fiu":
            raise ValueError(f"the axis {name!r} is not a row of numbers")
    shape = tuple(len(values) for values in axes.values())
    for name, array in arrays.items():
        if np.shape(array) != shape or array.dtype.kind != BLANKS[name].dtype.kind:
            raise ValueError(f"the array {name!r} has the wrong shape or type")
    details = {name: header[name] for name in ("method", "description")}
    return Chart(axes, **arrays, **details, labels=checked_labels(header.get("labels")))
