"""Stores: interruption, damage, refusal and lazy reading, with a sweep whose values are known."""

import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray
import zarr

import tdsjax as tds
from tdsjax.charts.hosts import sweep_in_memory
from tdsjax.charts.result import arrays_of
from tdsjax.charts.store import sweep_to_store
from tdsjax.charts.stored_array import StoredArray, tiling
from tdsjax.front.plots.chart_sampling import sample

AXES = {"a": np.array([3.0, -1, 2, -2, 1]), "b": np.linspace(0, 0.5, 4)}
BLOCKS = tiling((5, 4), (2, 3))
ROOT = -np.add.outer(AXES["a"], AXES["b"])
EXPECTED = {
    "abscissa": ROOT,
    "frequency": np.zeros_like(ROOT),
    "certified": np.ones(ROOT.shape, bool),
    "stable": ROOT < 0,
}


def sweep(path, computed=None, *, stop_after=None, fields=EXPECTED, **changes):
    computed = [] if computed is None else computed

    def compute(block):
        if len(computed) == stop_after:
            raise KeyboardInterrupt
        computed.append(block)
        return {name: array[block] for name, array in fields.items()}

    options = {
        "system": tds.system("s + a + b + c", c=0.0),
        "axes": AXES,
        "quantity": "abscissa",
        "method": "ccr",
        "settings": {"repair": True},
        "blocks": BLOCKS,
        "advance": lambda nodes: None,
    }
    return sweep_to_store(path, compute=compute, **options | changes)


def assert_expected(chart, expected=EXPECTED):
    np.testing.assert_equal(chart.axes, AXES)
    np.testing.assert_equal({k: np.asarray(v) for k, v in arrays_of(chart).items()}, expected)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("empty folder")
    sweep(path)
    return path


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "copy.zarr")


def test_blocks_assemble_in_memory():
    steps = []
    whole = sweep_in_memory((5, 4), BLOCKS, lambda block: {"x": ROOT[block]}, steps.append)
    np.testing.assert_equal(whole, {"x": ROOT})
    assert steps == [6, 2, 6, 2, 3, 1]


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
def test_load_and_xarray_open_a_store(finished):
    assert_expected(tds.load(finished))
    for dataset in (xarray.open_zarr(finished), tds.load(finished).to_xarray()):
        assert dataset["abscissa"].sel(a=2.0, b=0.5) == -2.5
        assert dataset["stable"].dtype == bool


def test_an_interrupted_sweep_resumes(tmp_path):
    path, computed, steps = tmp_path / "new" / "sweep.zarr", [], []
    with pytest.raises(KeyboardInterrupt):
        sweep(path, stop_after=3)
    with pytest.raises(tds.TdsError, match="unfinished"):
        tds.load(path)
    partial = xarray.open_zarr(path)
    assert partial["stable"][0].all() and not partial["stable"][4].any()
    assert partial["abscissa"][4].isnull().all()
    # Other hardware may propose other blocks.
    assert_expected(sweep(path, computed, advance=steps.append, blocks=tiling((5, 4), (4, 4))))
    assert computed == BLOCKS[3:] and sum(steps) == 20


@pytest.mark.parametrize("writes", [0, 1, 2, 5, 10, 17, 29])
def test_a_full_disk_at_any_moment_is_survived(writes, tmp_path, monkeypatch):
    calls, original = [], zarr.storage.LocalStore.set

    async def put(*arguments, **options):
        calls.append(None)
        if len(calls) > writes:
            raise OSError(28, "No space left on device")
        return await original(*arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(zarr.storage.LocalStore, "set", put)
        with pytest.raises(tds.TdsError, match="No space left.*resumes"):
            sweep(tmp_path / "s.zarr")
    assert_expected(sweep(tmp_path / "s.zarr"))


def test_damage_is_reported_and_only_that_is_recomputed(copy):
    chunk = copy / "abscissa/c/0/1"
    chunk.write_bytes(chunk.read_bytes()[:-9] + b"corrupted")
    (copy / "frequency/c/1/0").write_bytes(b"")
    with pytest.raises(tds.TdsError, match="damaged"):
        np.asarray(tds.load(copy).abscissa)
    (copy / "stable/c/2/1").unlink()
    with pytest.raises(tds.TdsError, match="lacks part of its array 'stable'"):
        tds.load(copy)
    computed = []
    assert_expected(sweep(copy, computed))
    assert computed == [BLOCKS[1], BLOCKS[2], BLOCKS[5]]


@pytest.mark.parametrize("kept", [None, 0, 4, 20])
def test_a_block_lost_after_opening_is_an_error(copy, kept):
    chart, chunk = tds.load(copy), copy / "abscissa/c/0/1"
    dataset = chart.to_xarray()
    chunk.unlink() if kept is None else chunk.write_bytes(chunk.read_bytes()[:kept])
    for read in (chart.abscissa.max, lambda: chart.abscissa[0, 3], lambda: chart.at(a=3.0)):
        with pytest.raises(tds.TdsError, match="repeat the call"):
            read()
    with pytest.raises(ValueError, match="lacks part|checksum"):
        dataset.load()
    assert chart.abscissa[0, 0] == -3


def test_a_store_replaced_after_opening_is_an_error(copy):
    chart = tds.load(copy)
    shutil.rmtree(copy)
    with pytest.raises(tds.TdsError, match="lacks part"):
        chart.certified.all()
    sweep(copy, method="galerkin")
    with pytest.raises(tds.TdsError, match="replaced"):
        chart.certified.all()


def test_a_sweep_resumes_after_an_array_loses_its_description(copy):
    (copy / "abscissa/zarr.json").write_text("{")
    shutil.rmtree(copy / "stable")
    with pytest.raises(tds.TdsError, match="damaged"):
        tds.load(copy)
    assert_expected(sweep(copy))


@pytest.mark.parametrize(
    ("place", "cause"),
    [
        ("memory://bucket/x.npz", "is a URL"),
        (Path("memory://bucket/x.npz"), "is a URL"),
        ("simplecache::memory://bucket/x.npz", "is a URL"),
        (zarr.storage.MemoryStore(), "not MemoryStore"),
        ({}, "not dict"),
    ],
)
def test_only_local_paths_are_taken(place, cause, finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for use in (sweep, tds.load, tds.load(finished).save, tds.read_system, tds.read_matrix):
        with pytest.raises(tds.TdsError, match=cause):
            use(place)
    assert not list(tmp_path.iterdir())


def test_another_sweep_is_refused_and_nothing_changes(finished):
    before = contents(finished)
    for word, change in [
        ("system", {"system": tds.system("s + a + b + c", c=1e-9)}),
        ("system", {"system": tds.system("s + a - b + c", c=0.0)}),
        ("grid", {"axes": AXES | {"b": AXES["b"] + 1e-12}}),
        ("quantity", {"quantity": "count"}),
        ("method", {"method": "galerkin"}),
        ("choice of options", {"settings": {"repair": False}}),
    ]:
        with pytest.raises(tds.TdsError, match=f"different {word}"):
            sweep(finished, **change)
    assert contents(finished) == before


def test_a_finished_sweep_is_not_repeated(copy):
    assert_expected(sweep(copy, stop_after=0, system=tds.system("s + a + b + c", c=0.0, a=9.0)))


def test_foreign_paths_are_left_alone(tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    zarr.create_group(tmp_path / "other.zarr")
    before = contents(tmp_path)
    for path in (tmp_path, tmp_path / "thesis.tex", tmp_path / "other.zarr"):
        with pytest.raises(tds.TdsError, match="not a tdsjax store"):
            sweep(path)
    assert contents(tmp_path) == before


def test_a_newer_format_is_refused(copy):
    metadata = json.loads((copy / "zarr.json").read_text())
    metadata["attributes"]["tdsjax_format"] = 2
    (copy / "zarr.json").write_text(json.dumps(metadata))
    for use in (tds.load, sweep):
        with pytest.raises(tds.TdsError, match="format 2, newer"):
            use(copy)


def test_uncertified_counts_warn_once_also_on_resuming(tmp_path):
    fields = {"unstable": (ROOT > 0).astype(np.int32), "certified": ROOT < 0, "stable": ROOT < 0}
    for stop_after in (None, 0):
        with pytest.warns(tds.UncertifiedWarning, match="8 of the chart's 20 nodes") as caught:
            chart = sweep(tmp_path, fields=fields, quantity="count", stop_after=stop_after)
        assert [each.category for each in caught].count(tds.UncertifiedWarning) == 1
        assert_expected(chart, fields)


def test_stored_arrays_behave_like_arrays(finished):
    chart = tds.load(finished)
    np.testing.assert_equal(chart.abscissa[::-1, 1], ROOT[::-1, 1])
    np.testing.assert_equal(chart.abscissa[chart.stable], ROOT[ROOT < 0])
    np.testing.assert_equal(~chart.stable & chart.certified, ROOT >= 0)
    np.testing.assert_allclose(chart.abscissa.mean(axis=0), ROOT.mean(axis=0))
    assert (chart.abscissa[2, 3], np.max(chart.abscissa), chart.stable.mean()) == (-2.5, 2, 0.6)
    with pytest.raises(IndexError):
        chart.abscissa[5]


def test_plot_repr_and_csv_read_one_chunk_at_a_time(finished, tmp_path, monkeypatch):
    chart, read = tds.load(finished), StoredArray.__getitem__

    def read_little(array, index):
        part = read(array, index)
        assert part.size <= 6
        return part

    monkeypatch.setattr(StoredArray, "__getitem__", read_little)
    np.testing.assert_equal(sample(chart, {}, 2).values, [[2, 2 - 1 / 3], [-1, -1 - 1 / 3]])
    plt.close(chart.plot().figure)
    assert "12 of 20 nodes stable" in repr(chart)
    chart.save(tmp_path / "c.csv")
    a, b, abscissa = np.loadtxt(tmp_path / "c.csv", delimiter=",", skiprows=1).T[:3]
    assert len(set(zip(a, b, strict=True))) == 20 and (abscissa == -(a + b)).all()
