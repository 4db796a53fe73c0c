import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from periodic_systems import ACT_AND_WAIT, MATHIEU, act_and_wait_multiplier
from scipy.special import i0e, lambertw, mathieu_a, mathieu_b

import tdsjax as tds
from tdsjax.charts.periodic import block, grid, harmonics, polynomials, series, survey

GAINS = {"delta": np.linspace(-0.5, 5, 23), "b": np.linspace(-1, 1, 21)}


def _scalar(t, a=0.0, b=-1.0, T=1.0):
    """Its multipliers are those of x' = a x + b x(t - T), as both waves have the mean zero."""
    return a + 3 * jnp.sin(2 * jnp.pi * t / T), b * (1 + jnp.cos(2 * jnp.pi * t / T))


SCALAR = tds.periodic(_scalar, [0, "T"], period="T")


def scalar_exponents(a, b, T, branch=0):
    return a + lambertw(b * T * np.exp(-a * T), branch) / T


@pytest.fixture
def no_collocation(monkeypatch):
    monkeypatch.setattr(block, "_by_collocation", None)


@pytest.fixture(scope="module")
def mathieu():
    return tds.chart(MATHIEU, GAINS)


@given(st.integers(0, 2**32 - 1))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_the_smallest_root_and_the_count_of_polynomials_with_known_roots(seed):
    rng = np.random.default_rng(seed)
    pairs = rng.uniform(1, 3, (512, 5)) * np.exp(1j * rng.uniform(0.1, 3, (512, 5)))
    reals = rng.uniform(1, 3, (512, 2)) * [-1, 1]
    roots = np.hstack([pairs, pairs.conj(), reals]) * 10.0 ** rng.uniform(-2, 1, (512, 1))
    coefs = np.array([np.pad(np.poly(1 / row).real, (0, 11)) for row in roots]).T
    found, least = polynomials.smallest_root(coefs, 24, 20), abs(roots).min(1)
    assert found.is_smallest.all()
    np.testing.assert_allclose(np.hypot(found.re, found.im), least, rtol=1e-7)
    inside = polynomials.roots_inside((coefs, 1.5 * least))
    np.testing.assert_array_equal(inside, (abs(roots) < 1.5 * least[:, None]).sum(1))


@pytest.mark.parametrize(
    "name, values",
    [
        ("b", (-2.5, 1)),
        pytest.param("b", (-9, 4), marks=pytest.mark.slow),
        pytest.param("a", (-3, 0.9), marks=pytest.mark.slow),
    ],
    ids=["gain", "high gain", "no gain"],
)
def test_abscissa_count_and_kind_follow_lambert(name, values, no_collocation):
    axes = {"T": np.linspace(0.3, 3, 9), name: np.linspace(*values, 60)}
    nodes = SCALAR.params | dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    found, exact = tds.chart(SCALAR, axes), scalar_exponents(**nodes)
    assert found.accurate.all() and not found.certified.any() and found.method == "floquet"
    assert (abs(found.abscissa - exact.real) <= 4 * found.error + 1e-12).all()
    assert found.error.max() <= 1e-8
    np.testing.assert_allclose(found.modulus, np.exp(exact.real * nodes["T"]), rtol=1e-8)
    np.testing.assert_array_equal(found.kind, np.where(exact.imag == 0, "fold", "hopf"))
    counts = sum(scalar_exponents(**nodes, branch=k).real > 0 for k in range(-9, 10))
    np.testing.assert_array_equal(tds.chart(SCALAR, axes, quantity="count").unstable, counts)


@pytest.mark.slow
def test_a_long_axis_is_solved_in_parts(no_collocation):
    b = np.linspace(-9, 4, 12_000)
    found = tds.chart(SCALAR, {"T": [1.0], "b": b})
    np.testing.assert_allclose(found.abscissa[0], scalar_exponents(0, b, 1).real, atol=1e-8)


def test_the_reference_multiplier_of_the_delayed_mathieu_equation(mathieu):
    found = tds.chart(MATHIEU, {"delta": [3.0], "b": [-0.15]})
    multiplier = found.modulus * np.exp(1j * found.angle)
    np.testing.assert_allclose(multiplier, -0.4616681374 + 0.2214950848j, atol=2e-10)
    assert mathieu.accurate.all() and set(mathieu.kind.flat) == {"hopf", "flip", "fold"}


def test_constant_coefficients_give_the_rightmost_root_and_its_frequency():
    found = tds.chart(MATHIEU.at(eps=0.0), GAINS)
    delta, b = np.meshgrid(*GAINS.values(), indexing="ij")
    s = found.abscissa + 1j * found.frequency
    assert abs(s**2 + 0.1 * s + delta - b * np.exp(-2 * np.pi * s)).max() < 1e-7


def test_no_delay_gives_the_chart_of_ince_and_strutt():
    found = tds.chart(MATHIEU.at(kappa=0.0, eps=1.0), {"delta": np.linspace(-1, 2, 90), "b": [0.0]})
    a = 4 * found.axes["delta"]
    expected = np.where(a < mathieu_a(0, 2.0), "fold", "hopf")
    for order, kind in ((1, "flip"), (2, "fold")):
        expected[(mathieu_b(order, 2.0) < a) & (a < mathieu_a(order, 2.0))] = kind
    np.testing.assert_array_equal(found.kind[:, 0], expected)
    np.testing.assert_array_equal(found.abscissa[:, 0] == 0, expected == "hopf")
    assert not found.stable.any()
    plt.switch_backend("agg")
    assert {"flip", "fold"} < {text.get_text() for text in found.plot().get_legend().get_texts()}
    plt.close("all")


def test_the_boundary_is_refined_and_has_kinds():
    found = tds.chart(SCALAR, {"T": [1.0, 2.0], "b": np.linspace(-2.05, 1, 12)}).boundary()
    (T, b), is_fold = found.points.T, found.kinds == "fold"
    assert set(found.kinds) == {"fold", "hopf"} and not found.certified.any()
    np.testing.assert_allclose(b * T, np.where(is_fold, 0, -np.pi / 2), atol=1e-8)


def test_the_plot_names_the_kinds_and_marks_no_node(mathieu):
    plt.switch_backend("agg")
    for shown in (mathieu, mathieu.at(b=0.1)):
        legend = {text.get_text() for text in shown.plot().get_legend().get_texts()}
        assert {"stable", "not stable"} < legend <= {"stable", "not stable", "Hopf", "flip", "fold"}
        assert len(legend) == 5 or shown is not mathieu
    plt.close("all")


def test_files_keep_every_array(mathieu, tmp_path):
    mathieu.save(tmp_path / "chart.npz")
    mathieu.save(tmp_path / "chart.csv")
    table = np.genfromtxt(tmp_path / "chart.csv", delimiter=",", names=True)
    for name in ("abscissa", "frequency", "modulus", "angle", "error", "accurate", "stable"):
        expected = getattr(mathieu, name)
        np.testing.assert_array_equal(getattr(tds.load(tmp_path / "chart.npz"), name), expected)
        np.testing.assert_array_equal(table[name], expected.ravel())


def test_a_store_resumes(mathieu, tmp_path, monkeypatch):
    monkeypatch.setattr(grid, "_NODES", 260)
    tds.chart(MATHIEU, GAINS, store=tmp_path / "s.zarr")
    (tmp_path / "s.zarr/angle/c/1/0").unlink()
    solved, solve = [], grid.periodic_fields
    monkeypatch.setattr(grid, "periodic_fields", lambda *args: solved.append(1) or solve(*args))
    again = tds.chart(MATHIEU, GAINS, store=tmp_path / "s.zarr")
    assert len(solved) == 1
    np.testing.assert_allclose(again.abscissa[:], mathieu.abscissa, atol=1e-8)
    np.testing.assert_array_equal(again.kind, mathieu.kind)


def test_invalid_nodes_are_masked_and_bad_requests_refused():
    axes = {"T": [-1.0, 0.0, 1.0], "b": np.linspace(-2, -1, 5)}
    with pytest.warns(tds.UncertifiedWarning, match="10 of the chart's 15 .* T = -1.*period is -1"):
        found = tds.chart(SCALAR, axes)
    assert np.isnan(found.abscissa[:2]).all() and not found.stable[:2].any()
    np.testing.assert_allclose(found.abscissa[2], scalar_exponents(0, axes["b"], 1).real, atol=1e-8)
    with pytest.raises(tds.TdsError, match="period is -1"):
        tds.chart(SCALAR, axes | {"T": [-1.0]})
    with pytest.raises(tds.TdsError, match="Leave out method"):
        tds.chart(SCALAR, axes, method="galerkin")
    with pytest.raises(tds.TdsError, match="no input"):
        tds.chart(SCALAR, axes, quantity="hinf_norm")


@pytest.mark.slow
def test_other_delays_go_to_collocation():
    axes = {"k": np.linspace(-1, 6, 6), "a": np.linspace(0.1, 0.9, 3)}
    k, a = np.meshgrid(*axes.values(), indexing="ij")
    exact = np.asarray(act_and_wait_multiplier(**ACT_AND_WAIT.params | {"k": k, "a": a}))
    found = tds.chart(ACT_AND_WAIT, axes)
    np.testing.assert_allclose(found.abscissa, np.log(abs(exact)) / 2, atol=1e-8)
    np.testing.assert_array_equal(found.kind, np.where(exact < 0, "flip", "fold"))
    counts = tds.chart(ACT_AND_WAIT, axes, quantity="count")
    np.testing.assert_array_equal(counts.unstable, abs(exact) > 1)


@pytest.mark.slow
@pytest.mark.parametrize("name, values", [("a", [-1.0, 0.2]), ("width", [0.004, 0.3])])
def test_a_pulse_that_was_not_declared_is_found(name, values):
    def pulsed(t, b, a=0.1, width=0.004):
        return a, jnp.where((t % 1 > 0.41) & (t % 1 < 0.41 + width), b / width, 0.0)

    axes = {name: values, "b": np.linspace(-3, 1.1, 5)}
    found = tds.chart(tds.periodic(pulsed, [0, 1], period=1), axes)
    a = np.array(values if name == "a" else [0.1, 0.1])[:, None]
    np.testing.assert_allclose(found.abscissa, scalar_exponents(a, axes["b"], 1).real, atol=1e-8)


@pytest.mark.slow
def test_an_axis_that_is_a_gain_for_most_of_the_period_is_not_taken_for_one():
    def bumped(t, k):
        return k * jnp.exp(400 * (jnp.cos(2 * jnp.pi * (t - 0.2)) - 1)), k

    k = np.linspace(-2, 1, 8)
    found = tds.chart(tds.periodic(bumped, [0, 1], period=1), {"k": k})
    np.testing.assert_allclose(found.abscissa, scalar_exponents(k * i0e(400), k, 1).real, atol=1e-8)


@pytest.mark.slow
def test_the_kernels_call_no_host_on_cuda():
    points = survey.Points.of(MATHIEU, {"b": np.zeros(8)})
    form, positions, values = points
    row, coefs = values[0], np.ones((24, 8))
    for kernel, arguments in (
        (series.series_kernel, (positions, 22, series.Request(values, row, row), form, 1.0)),
        (
            harmonics.harmonics_kernel,
            (positions, 4, [values, row + 0j, row + 0j, 1j * coefs[:2]], form, 1.0),
        ),
        (polynomials.smallest_root, (coefs, 24, 20)),
    ):
        traced = jax.jit(lambda kernel=kernel, arguments=arguments: kernel(*arguments)).trace()
        assert "custom_call" not in traced.lower(lowering_platforms=("cuda",)).as_text()
