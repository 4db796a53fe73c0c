import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax import examples
from tdsjax.charts import block, sweep
from tdsjax.charts.pointwise import Nodes
from tdsjax.charts.tiles.chart import certified_tiles

# [i, j, abscissa, unstable roots] on 2000 x 2000 grids, by Chebyshev collocation and Newton.
REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "chart_nodes.json").read_text())
FIRST_ORDER = "s + a + b exp(-s tau)"
SECOND_ORDER = "s^2 + a s + b + (c s + d) exp(-s tau1) + (g s + h) exp(-s tau2)"
BRANCHES = np.arange(-80, 81)


@pytest.fixture(autouse=True, scope="module")
def tiles_on_small_grids_too():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block, "FEWEST_TILED", 1)
        yield


def lambert_roots(a, b, tau, branches=BRANCHES):
    a, b, tau = (np.asarray(x)[..., None] for x in (a, b, tau))
    return lambertw(-b * tau * np.exp(a * tau), branches) / tau - a


def assert_lambert(grid, plant=None, atol=1e-9, **fixed):
    """Both charts of s + a + b exp(-s tau) against the closed form, at every node."""
    plant = plant or tds.system(FIRST_ORDER, **fixed)
    values = fixed | dict(zip(grid, np.meshgrid(*grid.values(), indexing="ij"), strict=True))
    roots = lambert_roots(**values)
    chart, counts = tds.chart(plant, grid), tds.chart(plant, grid, quantity="count")
    np.testing.assert_allclose(chart.abscissa, roots.real.max(axis=-1), rtol=1e-9, atol=atol)
    np.testing.assert_array_equal(counts.unstable, (roots.real > 0).sum(axis=-1))
    np.testing.assert_array_equal(chart.stable, roots.real.max(axis=-1) < 0)
    np.testing.assert_array_equal(counts.stable, chart.stable)
    assert chart.certified.all() and counts.certified.all()
    rightmost = (chart.abscissa + 1j * chart.frequency)[..., None]
    assert np.abs(roots - rightmost).min(axis=-1).max() < 1e3 * atol


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "set1")) for name in REFERENCE]
)
def test_the_literature_charts_at_full_size(name):
    example = examples.ALL[name]
    chart = tds.chart(example.system, example.grid(2000))
    counts = tds.chart(example.system, example.grid(2000), quantity="count")
    for i, j, abscissa, unstable in REFERENCE[name]:
        is_double = name == "two_delays" and i == j == 0
        assert chart.abscissa[i, j] == pytest.approx(abscissa, abs=1e-6 if is_double else 1e-8)
        assert counts.unstable[i, j] == unstable
    assert chart.certified.all() and counts.certified.all()
    np.testing.assert_array_equal(chart.stable, counts.stable)


@settings(max_examples=8)
@given(st.floats(-1, 2), st.floats(0.3, 6), st.floats(0.2, 12), st.integers(1, 70))
def test_lambert_w_on_any_window(a, gain, delay, nodes):
    grid = {"b": np.linspace(-gain, 1.01 * gain, nodes), "tau": np.linspace(0.05, delay, 41)}
    assert_lambert(grid, a=a + 1e-3 * np.e)


@settings(max_examples=6)
@given(st.floats(-8, 8))
def test_the_unit_of_time_does_not_matter(exponent):
    rate = 10.0**exponent
    grid = {"b": rate * np.linspace(-1.9, 3, 40), "tau": np.linspace(0.1, 4, 37) / rate}
    assert_lambert(grid, a=0.4 * rate, atol=1e-9 * rate)


def test_one_axis_with_many_close_roots():
    assert_lambert({"tau": np.linspace(0.5, 120, 3000)}, a=1.0, b=2.0)


def test_three_axes_in_any_order_and_spacing():
    shuffled = np.random.default_rng(0).permutation(np.linspace(-2, 3, 24))
    assert_lambert({"tau": np.geomspace(5, 0.01, 30), "a": [0.31, 0.31, -0.2], "b": shuffled})


def test_four_axes_with_coefficients_that_mix_them():
    plant = tds.system(lambda s, p, q, r, t: 2 * s + 2 * jnp.sin(p * q) + r * jnp.exp(-s * (t + q)))
    grid = {name: np.linspace(0.1, 1.7, n) for name, n in zip("pqrt", (7, 9, 8, 6), strict=True)}
    p, q, r, t = np.meshgrid(*grid.values(), indexing="ij")
    expected = lambert_roots(np.sin(p * q), r / 2, t + q, [0])[..., 0].real
    np.testing.assert_allclose(tds.chart(plant, grid).abscissa, expected, atol=1e-9)


def test_complex_coefficients_have_no_symmetry():
    a, turn = 0.1 - 2j, np.exp(0.7j)
    plant = tds.system(lambda s, k, tau: s + a + k * turn * jnp.exp(-s * tau))
    grid = {"k": np.linspace(0.1, 2, 45), "tau": np.linspace(0.2, 6, 50)}
    roots = lambert_roots(a, turn * grid["k"][:, None], grid["tau"])
    rightmost = np.take_along_axis(roots, roots.real.argmax(axis=-1)[..., None], -1)[..., 0]
    chart = tds.chart(plant, grid)
    np.testing.assert_allclose(chart.abscissa + 1j * chart.frequency, rightmost, atol=1e-9)
    counts = tds.chart(plant, grid, quantity="count")
    np.testing.assert_array_equal(counts.unstable, (roots.real > 0).sum(axis=-1))


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_second_order_systems_against_collocation(seed):
    random = np.random.default_rng(seed)
    v = dict(zip("abcdgh", random.uniform(-1, 3, 6), strict=True))
    plant = tds.system(SECOND_ORDER, **v)
    grid = {"tau1": np.linspace(0, 3, 150), "tau2": np.linspace(0.5, 5, 170)}
    chart, counts = tds.chart(plant, grid), tds.chart(plant, grid, quantity="count")
    coefs = np.array([[v["b"], v["a"], 1], [v["d"], v["c"], 0], [v["h"], v["g"], 0]])
    for i, j in random.integers(0, 150, (12, 2)):
        roots = collocation_roots(coefs, [0, grid["tau1"][i], grid["tau2"][j]], 50)
        assert chart.abscissa[i, j] == pytest.approx(roots[0].real, abs=1e-8)
        assert counts.unstable[i, j] == (roots.real > 0).sum()


def test_a_line_without_delayed_term_and_roots_on_the_axis():
    grid = {"a": np.linspace(0.3, 9.1, 40), "b": np.linspace(-1.5, 1.5, 41)}
    chart = tds.chart(examples.oscillator.system, grid)
    counts = tds.chart(examples.oscillator.system, grid, quantity="count")
    np.testing.assert_allclose(chart.abscissa[:, 20], 0, atol=1e-12)
    np.testing.assert_allclose(chart.frequency[:, 20], np.sqrt(grid["a"]), rtol=1e-12)
    assert not chart.stable[:, 20].any() and not counts.stable[:, 20].any()
    assert not counts.unstable[:, 20].any() and chart.stable.any()


def test_a_root_that_stays_at_zero_is_never_stable():
    plant, grid = tds.system("s + 1 - exp(-s tau)"), {"tau": np.linspace(0, 5, 200)}
    chart, counts = tds.chart(plant, grid), tds.chart(plant, grid, quantity="count")
    np.testing.assert_allclose(chart.abscissa, 0, atol=1e-12)
    assert not (chart.stable | counts.stable | (counts.unstable != 0)).any()


def test_tiles_alone_certify_a_slow_real_root():
    plant = tds.system("s^2 + 2 s + 1 + (13 s + 0.1) exp(-0.11 s) + k exp(-s tau)")
    nodes = Nodes(plant, {"k": np.linspace(-1, 1, 100), "tau": np.linspace(0, 0.8, 100)})
    roots = certified_tiles(nodes.tables, counting=False).rightmost()[0]
    assert not np.isnan(roots).any()
    expected = collocation_roots([[1, 2, 1], [0.1, 13, 0], [-1, 0, 0]], [0, 0.11, 0.8])[0]
    assert roots[0, -1] == pytest.approx(expected, abs=1e-10)


def test_a_node_on_a_double_root():
    chart = tds.chart(tds.system("s + k exp(-s)"), {"k": np.exp(-1) + np.linspace(-0.1, 0.1, 101)})
    assert chart.abscissa[50] == pytest.approx(-1, abs=1e-6)
    assert chart.abscissa.argmin() == 50


def test_a_leading_coefficient_that_changes_sign():
    mass = np.linspace(-1, 1, 40)
    chart = tds.chart(tds.system("m s + 1 + 0.5 exp(-s)"), {"m": mass})
    expected = lambert_roots(1 / mass, 0.5 / mass, 1.0).real.max(axis=-1)
    np.testing.assert_allclose(chart.abscissa, expected, atol=1e-9)


def test_a_neutral_system_across_the_limit_of_strong_stability():
    gain = np.linspace(0.05, 1.65, 17)
    # The roots are -2 and a chain on Re s = log(c).
    plant = tds.system("(1 + c exp(-s)) (s + 2)")
    counts = tds.chart(plant, {"c": gain}, quantity="count")
    np.testing.assert_array_equal(counts.unstable, np.where(gain > 1, tds.INFINITE, 0))
    chart = tds.chart(plant, {"c": gain})
    np.testing.assert_allclose(chart.abscissa, np.maximum(np.log(gain), -2), atol=1e-8)
    np.testing.assert_array_equal(chart.stable, gain < 1)


@pytest.mark.slow
def test_the_thin_unstable_windows_of_a_neutral_system():
    tau = np.linspace(0, 1, 2001)
    windows = [(-1, 0.08207358), (0.27868998, 0.42536811), (0.43953098, 0.55399654)]
    expected = np.any([(a < tau) & (tau < b) for a, b in [*windows, (0.60359286, 0.67343634)]], 0)
    counts = tds.chart(examples.pekar_neutral.system, {"tau": tau}, quantity="count")
    np.testing.assert_array_equal(counts.stable, expected)
    chart = tds.chart(examples.pekar_neutral.system, {"tau": tau[800:1201]})
    np.testing.assert_array_equal(chart.stable, expected[800:1201])
    assert chart.abscissa[360] == pytest.approx(0.0337831724, abs=1e-9)


def test_a_matrix_system_that_is_not_expanded():
    rates = np.linspace(0.2, 1.4, 6)
    basis = np.random.default_rng(1).normal(size=(6, 6))
    mixed = basis @ np.diag(rates) @ np.linalg.inv(basis)
    plant = tds.state_space([-mixed, -1.5 * np.eye(6)], [0, "tau"])
    tau = np.linspace(0.2, 3, 24)
    roots = lambert_roots(rates, 1.5, tau[:, None]).reshape(len(tau), -1)
    np.testing.assert_allclose(
        tds.chart(plant, {"tau": tau}).abscissa, roots.real.max(1), atol=1e-9
    )
    counts = tds.chart(plant, {"tau": tau}, quantity="count")
    np.testing.assert_array_equal(counts.unstable, (roots.real > 0).sum(axis=1))


def test_a_distributed_delay_has_no_false_root():
    grid = {"tau": [1.0, 4.9, 8.0], "k": [0.0, 0.04, 0.1]}
    chart = tds.chart(examples.distributed_exact.system, grid)
    assert chart.abscissa[0, 0] == pytest.approx(-1.2559758937, abs=1e-9)
    counts = tds.chart(examples.distributed_exact.system, grid, quantity="count")
    assert (counts.unstable[1, 2], counts.unstable[2, 1]) == (2, 4)


def test_a_fractional_system_is_flagged():
    plant = tds.system(lambda s, k: s**1.5 + 1 + k * jnp.exp(-s))
    with pytest.warns(tds.UncertifiedWarning, match="2 of the chart's 2 nodes") as caught:
        counts = tds.chart(plant, {"k": [0.1, 2.0]}, quantity="count")
    assert [each.category for each in caught].count(tds.UncertifiedWarning) == 1
    assert not counts.certified.any()
    assert counts.unstable.tolist() == [0, 2]


@pytest.mark.parametrize("fewest_tiled", [1, 150, 1000])
def test_blocks_and_tiles_do_not_change_the_answer(monkeypatch, fewest_tiled):
    monkeypatch.setattr(block, "FEWEST_TILED", fewest_tiled)
    monkeypatch.setattr(sweep, "BLOCK_NODES", 200)
    assert_lambert({"b": np.linspace(-2, 3, 32), "tau": np.linspace(0.1, 4, 43)}, a=0.3)


def test_progress_goes_to_standard_error(capsys):
    tds.chart(tds.system(FIRST_ORDER, a=1, b=2), {"tau": [0.5, 1.0]}, progress=True)
    printed = capsys.readouterr()
    assert "chart" in printed.err and not printed.out


@pytest.mark.parametrize(
    ("grid", "options", "cause"),
    [
        ({"b": [1.0], "tau": [1.0], "typo": [1.0]}, {}, "typo"),
        ({"b": [1.0]}, {}, "tau"),
        ({"b": [1.0, np.nan], "tau": [1.0]}, {}, "NaN"),
        ({"b": [], "tau": [1.0]}, {}, "empty"),
        ({"b": [[1.0]], "tau": [1.0]}, {}, "1-D"),
        ({"b": [1j], "tau": [1.0]}, {}, "real"),
        ({"b": [1.0], "tau": [-0.25, -0.5]}, {}, "negative.*tau = -0.5|tau = -0.5.*negative"),
        ({"b": [1.0], "tau": (0, 3, 100)}, {}, "linspace"),
        ({"b": [1.0], "tau": [1.0], "τ": [2.0]}, {}, "twice"),
        ({}, {}, "1 to 4"),
        ([1.0], {}, "1 to 4"),
        ({"b": np.ones(10**6), "tau": np.ones(10**6)}, {}, "GiB.*store="),
        ({"b": [1.0], "tau": [1.0]}, {"quantity": "roots"}, "'abscissa' or 'count'"),
        ({"b": [1.0], "tau": [1.0]}, {"method": "pade"}, "ccr"),
        ({"b": [1.0], "tau": [1.0]}, {"links": 3}, "links"),
        ({"b": [1.0], "tau": [1.0]}, {"method": "galerkin", "quantity": "count"}, "ccr"),
    ],
)
def test_bad_input_names_its_cause(grid, options, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.chart(tds.system(FIRST_ORDER, a=1.0), grid, **options)


def test_a_neutral_chart_by_tiles_alone(monkeypatch):
    monkeypatch.delattr(Nodes, "_run")
    # The roots are those of s + a + b s exp(-s), which approach the line log |b| from the left
    # if that is right of -a / 2. Otherwise the rightmost has a low frequency.
    plant = tds.system("s + a + b s exp(-s)")
    a, b = np.linspace(0.5, 1.2, 8), np.linspace(0.21, 1.29, 28)
    chart, counts = (tds.chart(plant, {"a": a, "b": b}, quantity=x) for x in ("abscissa", "count"))
    np.testing.assert_array_equal(
        counts.unstable, np.tile(np.where(b > 1, tds.INFINITE, 0), (8, 1))
    )
    is_chain = np.log(b) > -a[:, None] / 2
    assert chart.certified.all() and np.isinf(chart.frequency[is_chain]).all()
    np.testing.assert_allclose((chart.abscissa - np.log(b))[is_chain], 0, atol=1e-13)
    for i, j in np.argwhere(~is_chain)[::9]:
        roots = collocation_roots(np.array([[a[i], 1], [0, b[j]]]), [0, 1], 40)
        assert chart.abscissa[i, j] == pytest.approx(roots[abs(roots) < 12].real.max(), abs=1e-9)


def test_a_gamma_kernel_by_tiles_alone_on_both_sides_of_its_pole(monkeypatch):
    monkeypatch.delattr(Nodes, "_run")
    plant = tds.system(lambda s, k, rate: s + 3 + k * tds.exponential_kernel(s, rate))
    k, rate = np.linspace(1, 4, 13)[:, None], np.linspace(0.4, 6, 20)
    chart = tds.chart(plant, {"k": k.ravel(), "rate": rate})
    expected = (-(3 + rate) + np.sqrt((3 - rate) ** 2 - 4 * k * rate + 0j).real) / 2
    assert (expected < -rate).any() and (expected > -rate).any()
    np.testing.assert_allclose(chart.abscissa, expected, atol=1e-9)


def test_counts_at_a_high_gain():
    gain = np.geomspace(10, 1e6, 9)
    chart = tds.chart(tds.system(FIRST_ORDER, a=1, tau=1), {"b": gain}, quantity="count")
    # A pair crosses at each delay (pi - arctan(w) + 2 pi m) / w, where w^2 = b^2 - 1.
    w = np.sqrt(gain**2 - 1)
    pairs = np.ceil((w - np.pi + np.arctan(w)) / (2 * np.pi))
    np.testing.assert_array_equal(chart.unstable, 2 * pairs)
