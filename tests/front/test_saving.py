"""Saved charts, exports, slices and the repr."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import loadmat

import tdsjax as tds
from tdsjax.charts.result import arrays_of
from tdsjax.front import saving

FORMAT_1 = Path(__file__).parents[1] / "data" / "chart_format_1.npz"
AXES = {"τ": np.array([0.1, 1 / 3]), "frequency": np.array([3.0, 1.0, 2.0])}
ABSCISSA = np.array([[-1 / 3, 0.0, np.nan], [np.inf, -np.inf, 1e-300]])
COUNTS = np.array([[0, 2, tds.UNDECIDED], [tds.INFINITE, 0, 56]], np.int32)
CERTIFIED = np.array([[True, True, False], [True, True, True]])


def abscissa_chart():
    frequency = np.arange(6.0).reshape(2, 3)
    return tds.Chart(AXES, ABSCISSA < 0, CERTIFIED, ABSCISSA, frequency, description="s + e^(-sτ)")


def count_chart():
    return tds.Chart(AXES, COUNTS == 0, CERTIFIED, unstable=COUNTS, method="other")


def assert_same(found, expected):
    assert (found.method, found.description) == (expected.method, expected.description)
    assert list(found.axes) == list(expected.axes)
    np.testing.assert_equal(found.axes, expected.axes)
    np.testing.assert_equal(arrays_of(found), arrays_of(expected))


@pytest.mark.parametrize("make", [abscissa_chart, count_chart])
def test_a_saved_chart_reads_back_exactly(make, tmp_path):
    make().save(tmp_path / "my chart.NPZ")
    assert_same(tds.load(str(tmp_path / "my chart.NPZ")), make())
    assert [file.name for file in tmp_path.iterdir()] == ["my chart.NPZ"]


def test_format_1_stays_readable():
    assert_same(tds.load(FORMAT_1), abscissa_chart())


@settings(derandomize=True, deadline=None, max_examples=200)
@given(position=st.integers(0, FORMAT_1.stat().st_size - 1), bit=st.integers(0, 8))
def test_a_flipped_bit_or_a_cut_is_never_misread(tmp_path_factory, position, bit):
    content = bytearray(FORMAT_1.read_bytes())
    if bit == 8:
        del content[position:]
    else:
        content[position] ^= 1 << bit
    file = tmp_path_factory.getbasetemp() / "damaged.npz"
    file.write_bytes(content)
    try:
        assert_same(tds.load(file), abscissa_chart())
    except tds.TdsError as error:
        assert "damaged.npz" in str(error)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tdsjax": json.dumps({"format": 2})}, "format 2, newer .* upgrade"),
        ({"abscissa": np.zeros(3)}, "damaged .*'abscissa'"),
        ({"stable": np.array([{}], object)}, "damaged .*pickle"),
    ],
)
def test_altered_files_are_refused(change, message, tmp_path):
    with np.load(FORMAT_1) as archive:
        np.savez(tmp_path / "c.npz", **{**archive, **change})
    with pytest.raises(tds.TdsError, match=message):
        tds.load(tmp_path / "c.npz")


def test_foreign_and_missing_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", A=np.eye(2))
    count_chart().save(tmp_path / "export.csv")
    for name in ("other.npz", "export.csv"):
        with pytest.raises(tds.TdsError, match=f"{name} is not a saved chart"):
            tds.load(tmp_path / name)
    with pytest.raises(tds.TdsError, match="cannot read .*absent.npz"):
        tds.load(tmp_path / "absent.npz")
    with pytest.raises(tds.TdsError, match="not a tdsjax store"):
        tds.load(tmp_path)


@pytest.mark.parametrize(("name", "message"), [("c.xls", ".npz, .csv"), ("no/c.npz", "no folder")])
def test_bad_destinations_are_refused(name, message, tmp_path):
    with pytest.raises(tds.TdsError, match=message):
        count_chart().save(tmp_path / name)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(chart, stream):
        stream.write(b"half")
        raise OSError(28, "No space left on device")

    count_chart().save(tmp_path / "c.npz")
    monkeypatch.setitem(saving.WRITERS, ".npz", fill_the_disk)
    with pytest.raises(tds.TdsError, match="No space left"):
        abscissa_chart().save(tmp_path / "c.npz")
    assert_same(tds.load(tmp_path / "c.npz"), count_chart())
    assert len(list(tmp_path.iterdir())) == 1


def test_csv_has_a_row_for_each_node(tmp_path):
    def columns(chart):
        chart.save(tmp_path / "c.csv")
        with open(tmp_path / "c.csv", encoding="utf-8", newline="") as stream:
            header, *rows = csv.reader(stream)
        return dict(zip(header, np.array(rows, float).T, strict=True))

    table = columns(abscissa_chart())
    assert list(table) == ["τ", "frequency_", "abscissa", "frequency", "certified", "stable"]
    np.testing.assert_equal(table["τ"], [0.1] * 3 + [1 / 3] * 3)
    np.testing.assert_equal(table["frequency_"], [3, 1, 2] * 2)
    np.testing.assert_equal(table["abscissa"], ABSCISSA.ravel())
    np.testing.assert_equal(columns(count_chart())["unstable"], [0, 2, np.nan, np.inf, 0, 56])


def test_mat_export(tmp_path):
    count_chart().save(tmp_path / "c.mat")
    variables = loadmat(tmp_path / "c.mat", simplify_cells=True)
    assert list(variables["axis_names"]) == list(AXES)
    np.testing.assert_equal(variables["axis_values"][1], AXES["frequency"])
    np.testing.assert_equal(variables["unstable"], [[0, 2, np.nan], [np.inf, 0, 56]])


def test_xarray_selects_by_parameter_value():
    dataset = abscissa_chart().to_xarray()
    assert dataset["abscissa"].sel({"τ": 0.1, "frequency_": 3.0}) == -1 / 3
    assert dataset.attrs["description"] == "s + e^(-sτ)"


def test_a_slice_takes_the_nearest_node():
    line = count_chart().at(frequency=1.2)
    assert list(line.axes) == ["τ"]
    assert line.unstable.tolist() == [2, 0]
    assert line.description == "frequency = 1"
    renamed = replace(count_chart(), axes={"tau": AXES["τ"], "k": AXES["frequency"]})
    assert renamed.at(τ=0.1).unstable.tolist() == COUNTS[0].tolist()
    for values, message in [({"k": 1}, "no axis 'k'"), ({"frequency": 9}, "from 1 to 3")]:
        with pytest.raises(tds.TdsError, match=message):
            count_chart().at(**values)


def test_the_repr_summarises():
    assert repr(count_chart()) == (
        "Chart(count over τ in [0.1, 0.333333] (2) x frequency in [1, 3] (3): "
        "2 of 6 nodes stable, 1 not certified)"
    )
