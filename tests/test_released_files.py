"""Files written by version 0.1.0, against closed forms."""

import pickle
import shutil
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.special import lambertw

import tdsjax as tds

FOLDER = Path(__file__).parent / "data" / "released"
VERSIONS = sorted(path.name for path in FOLDER.glob("jax-*"))
INSTALLED = f"jax-{jax.__version__}"
each_version = pytest.mark.parametrize(
    "version", [INSTALLED] if INSTALLED in VERSIONS else VERSIONS
)

FORMULA = "s + k exp(-s tau)"
GRID = {"k": np.linspace(0.5, 2, 4), "tau": np.linspace(0.5, 1.5, 3)}
RIGHTMOST = lambertw(-np.outer(GRID["k"], GRID["tau"])) / GRID["tau"]

s = 0.3 + 0.7j
LAG = np.exp(-0.7 * s)
RETARDED = s * np.eye(2) - [[0, 1.5], [-2.25, -0.5]] - np.array([[0.1, 0], [0.3, -0.2]]) * LAG
THREE_STATES = np.array([[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]])
CLOSED_LOOP = s**2 + 3 * s + 2 + (s + 3) * LAG
VALUES = {
    "text": s + LAG,
    "product": (s + 2) * (s + LAG),
    "quotient": 1 + LAG / s,
    "kernel": s + (1 - np.exp(-0.7 * (s + 0.5))) / (s + 0.5),
    "function": s * np.eye(3) - THREE_STATES - np.outer([-0.1, -0.2, 0.1], [0.1, 0.2, 0.3]) * LAG,
    "quasipolynomial": s + LAG,
    "state_space": RETARDED,
    "neutral": RETARDED + s * np.array([[0.2, 0.1], [0, 0.3]]) * np.exp(-0.4 * s),
    "linearize": s + 0.1 + 0.4 * LAG,
    "linearize_exact": s + 0.1 + 0.4 * LAG,
    "feedback_coefficients": CLOSED_LOOP,
    "feedback_zeros_poles": CLOSED_LOOP,
    "feedback_state_space": CLOSED_LOOP,
}


@contextmanager
def traced_by(version):
    try:
        yield
    except tds.TdsError as error:
        is_about_digest = "version of JAX" in str(error) or "different system" in str(error)
        if version != INSTALLED and is_about_digest:
            pytest.skip(f"holds a digest of the operations that {version} traced")
        raise


def unpickled(version, name):
    with traced_by(version):
        return pickle.loads((FOLDER / version / f"{name}.pickle").read_bytes())


def determinant(value):
    return np.linalg.det(np.atleast_2d(value))


def assert_whole(chart):
    np.testing.assert_equal(chart.axes, GRID)
    assert (chart.description, chart.method) == (FORMULA, "ccr")
    assert chart.certified.all()
    np.testing.assert_array_equal(chart.stable, RIGHTMOST.real < 0)
    if chart.quantity == "count":
        np.testing.assert_array_equal(chart.unstable, 2 * (RIGHTMOST.real > 0))
    else:
        np.testing.assert_allclose(chart.abscissa, RIGHTMOST.real, atol=1e-9)
        np.testing.assert_allclose(chart.frequency, RIGHTMOST.imag, atol=1e-9)


@pytest.mark.parametrize("name", ["chart.npz", "counts.npz", "finished.zarr"])
def test_a_saved_chart_opens(name):
    assert_whole(tds.load(FOLDER / name))


@each_version
def test_an_unfinished_store_resumes(version, tmp_path):
    store = shutil.copytree(FOLDER / version / "unfinished.zarr", tmp_path / "sweep.zarr")
    done = store / "abscissa/c/0/0"
    written = done.stat().st_mtime_ns
    with pytest.raises(tds.TdsError, match="unfinished"):
        tds.load(store)
    with traced_by(version):
        assert_whole(tds.chart(tds.system(FORMULA), GRID, store=store))
    assert done.stat().st_mtime_ns == written


@pytest.mark.parametrize("name", ["model.toml", "model.npz", "model.mat"])
def test_a_model_file_opens(name):
    plant = tds.read_system(FOLDER / name)
    assert plant.params == {"tau": 0.7}
    np.testing.assert_allclose(plant(s), RETARDED)


@each_version
@pytest.mark.parametrize("name", VALUES)
def test_a_pickled_system_opens(version, name):
    plant = unpickled(version, name)
    assert plant.params["tau"] == 0.7
    assert determinant(plant(s)) == pytest.approx(determinant(VALUES[name]))


@each_version
def test_pickled_results_open(version):
    intervals = unpickled(version, "result_intervals")
    assert intervals.certified and intervals.stable == [(0, pytest.approx(np.pi / 2))]
    assert len(intervals.crossings) == 1 and "stable on" in repr(intervals)
    response = unpickled(version, "result_response")
    np.testing.assert_allclose(response.values, 1 - np.linspace(0, 0.6, 4), atol=1e-3)
    roots, root = unpickled(version, "result_roots"), lambertw(-0.7) / 0.7
    np.testing.assert_allclose(roots.values, [root, root.conjugate()])
    assert roots.certified and repr(roots).startswith("Roots")
    chart = unpickled(version, "result_chart")
    assert_whole(chart)
    assert complex(chart.system(s)) == pytest.approx(s + LAG)


def test_results_open_though_their_classes_have_moved():
    found = pickle.loads((FOLDER / "moved_results.pickle").read_bytes())
    assert isinstance(found["chain"], tds.ChainApproximation)
    assert found["chain"].roots[0] == pytest.approx(lambertw(-0.7) / 0.7, abs=1e-2)
    for name in ("commensurate", "essential"):
        assert found[name].abscissa == pytest.approx(np.log(0.4))
    assert found["function"] is tds.chain_delay_margin
