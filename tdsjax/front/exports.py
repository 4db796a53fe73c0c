"""Charts for other tools: CSV, MATLAB and xarray."""

import csv
import io
import math
from typing import Any, BinaryIO

import numpy as np

from tdsjax.charts.result import Chart, arrays_of, column_names
from tdsjax.charts.stored_array import StoredArray, chunk_shape, tiling
from tdsjax.numerics.errors import INFINITE, UNDECIDED, TdsError
from tdsjax.numerics.results import as_dataset

_ROWS_AT_ONCE = 2**16
_MAT_VARIABLE_BYTES = 2**31


def counts_as_floats(counts: Any) -> np.ndarray:
    """Counts with inf for INFINITE and NaN for UNDECIDED, which no tool mistakes for numbers."""
    counts = np.asarray(counts)
    return np.where(counts == INFINITE, np.inf, np.where(counts == UNDECIDED, np.nan, counts))


def _cells(name: str, values: np.ndarray) -> list[str]:
    if name == "unstable":
        return [f"{count:.0f}" for count in counts_as_floats(values).tolist()]
    return list(map(repr, (values.astype(int) if values.dtype == bool else values).tolist()))


def write_csv(chart: Chart, stream: BinaryIO) -> None:
    """A header, then a row for each node: its coordinates and its values, to full precision."""
    arrays = arrays_of(chart)
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(
        [*column_names(chart.axes, chart.quantity, chart.method), *arrays]
    )
    stream.write(header.getvalue().encode())
    ticks = [np.array(_cells("", values), object) for values in chart.axes.values()]
    for block in tiling(chart.shape, chunk_shape(chart.stable)):
        parts = {name: array[block] for name, array in arrays.items()}
        shape = parts["stable"].shape
        for (rows,) in tiling((math.prod(shape),), (_ROWS_AT_ONCE,)):
            nodes = np.unravel_index(np.arange(rows.start, rows.stop), shape)
            places = zip(ticks, block, nodes, strict=True)
            columns: list[Any] = [axis[cut][at] for axis, cut, at in places]
            columns += [_cells(name, part[nodes]) for name, part in parts.items()]
            stream.write(("\n".join(map(",".join, zip(*columns, strict=True))) + "\n").encode())


def write_mat(chart: Chart, stream: BinaryIO) -> None:
    """A variable for each array, and the cell arrays ``axis_names`` and ``axis_values``."""
    from scipy.io import savemat

    if 8 * math.prod(chart.shape) >= _MAT_VARIABLE_BYTES:
        raise TdsError("the chart is too large for a .mat file: export a slice, chart.at(...)")
    variables = {
        name: counts_as_floats(array) if name == "unstable" else np.asarray(array)
        for name, array in arrays_of(chart).items()
    }
    values = np.empty((1, len(chart.axes)), object)
    for position, axis in enumerate(chart.axes.values()):
        values[0, position] = axis
    names = np.array([list(chart.axes)], object)
    details = {"description": chart.description, "method": chart.method}
    savemat(
        stream,
        {**variables, "axis_names": names, "axis_values": values, **details},
        oned_as="column",
    )


@as_dataset.register
def _dataset(chart: Chart) -> Any:
    try:
        import xarray
    except ImportError as error:
        raise TdsError("to_xarray needs the xarray package: pip install xarray") from error

    if isinstance(chart.stable, StoredArray):
        dataset = xarray.open_zarr(chart.stable.store, chunks=None)
    else:
        names = column_names(chart.axes, chart.quantity, chart.method)
        dataset = xarray.Dataset(
            {name: (names, array) for name, array in arrays_of(chart).items()},
            coords=dict(zip(names, chart.axes.values(), strict=True)),
        )
    dataset.attrs = {"description": chart.description, "method": chart.method}
    if chart.quantity == "count":
        dataset["unstable"].attrs.update(infinite=INFINITE, undecided=UNDECIDED)
    return dataset
