"""The published chart methods, raw and repaired."""

import jax
import numpy as np
import pytest
from collocation import collocation_roots
from scipy.special import lambertw

import tdsjax as tds
from tdsjax import examples
from tdsjax.approximations.gridding import walk_lines
from tdsjax.approximations.methods import METHODS, estimate

SKATER = examples.skater.system
SKATER_GRID = examples.skater.grid(71)
FIRST_ORDER = tds.system("s + a + b exp(-s tau)", a=0.0, b=1.0, tau=1.0)


def skater_root(tau1, tau2):
    plant = np.array([0, 0, 10.56e6, 0.64e6, 0.47e6, 1, 0, 0])
    rows = [np.roll(plant, 2), -plant, 1e6 * np.array([1.12, 5.25, 21.3, 16.4, 0, 0, 0, 0])]
    return collocation_roots(np.array(rows), [0, tau2, tau1 + tau2], order=10)[0]


@pytest.fixture(scope="module")
def skater_chart():
    return tds.chart(SKATER, SKATER_GRID)


@pytest.mark.parametrize("method", ["taylor", "tustin"])
@pytest.mark.slow
def test_skater_chart_agrees_with_the_default_method(method, skater_chart):
    found = tds.chart(SKATER, SKATER_GRID, method=method)
    assert found.certified.all() and found.method == method
    np.testing.assert_allclose(found.abscissa, skater_chart.abscissa, atol=1e-8, rtol=0)
    assert found.abscissa[0, 0] == pytest.approx(0.12047, abs=1e-5)
    assert found.abscissa[30, 10] == pytest.approx(-0.73297, abs=1e-5)
    # The method itself finds the stable region, before any repair.
    raw = estimate(method, SKATER, SKATER_GRID)
    np.testing.assert_array_equal(raw.real < 0, skater_chart.stable)
    assert np.median(np.abs(raw.real - found.abscissa)) < {"taylor": 1e-9, "tustin": 2e-3}[method]

    switches = found.boundary()
    assert len(switches.points) > 100
    roots = np.array([skater_root(*point) for point in switches.points])
    assert np.abs(roots.real).max() < 1e-9
    np.testing.assert_allclose(switches.frequencies, np.abs(roots.imag), atol=1e-8)


@pytest.mark.slow
def test_raw_gridding_misses_what_the_paper_missed_and_the_repair_finds_it():
    plant, grid = examples.pekar_neutral.system, {"tau": np.arange(5, 81) / 100}
    with pytest.warns(tds.UncertifiedWarning):
        raw = tds.chart(plant, grid, method="taylor", repair=False)
    published = (grid["tau"] < 0.0821) | ((grid["tau"] > 0.2789) & (grid["tau"] < 0.6734))
    np.testing.assert_array_equal(raw.abscissa < 0, published)
    assert not raw.certified[53] and raw.certified[70]  # tau = 0.58 and 0.75
    repaired = tds.chart(plant, grid, method="taylor")
    assert repaired.abscissa[53] == pytest.approx(0.0337831724, abs=1e-9)
    assert not repaired.stable[[38, 53]].any()


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e5])
@pytest.mark.parametrize(
    ("method", "tolerance"), [("taylor", 1e-8), ("galerkin", 1e-8), ("chain", 1e-2)]
)
def test_raw_estimates_over_three_axes_in_any_units(method, tolerance, unit):
    axes = {"a": np.linspace(-0.5, 1, 5), "tau": np.linspace(0.5, 2, 40), "b": np.array([0.9, 1.1])}
    a, tau, b = np.meshgrid(*axes.values(), indexing="ij")
    exact = lambertw(-b * tau * np.exp(a * tau)) / tau - a
    scaled = {name: axis * (unit if name == "tau" else 1 / unit) for name, axis in axes.items()}
    np.testing.assert_allclose(unit * estimate(method, FIRST_ORDER, scaled), exact, atol=tolerance)


def test_the_chain_of_a_matrix_system_is_that_of_its_state_equation():
    plant = tds.state_space([np.diag([2.0, -1]), np.eye(2)], [0, "tau"])
    raw = estimate("chain", plant, {"tau": np.array([0.0, 1])}, links=10, order=1)
    np.testing.assert_allclose(raw, [3, 2.143414], atol=1e-6)


@pytest.mark.parametrize("method", ["taylor", "tustin"])
def test_the_gridding_kernel_lowers_for_cuda_without_the_host(method):
    lines = (np.ones((4, 8, 2, 2)), np.ones((4, 8, 2)), np.ones(4, complex))
    text = walk_lines.trace(method, 4, lines, 8).lower(lowering_platforms=("cuda",)).as_text()
    assert "while" in text and "custom_call" not in text


def with_kernel(s, tau):
    return s + tds.uniform_kernel(s, 0, tau)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        *((with_kernel, {"method": method}, "distributed.*'ccr'") for method in METHODS),
        ("s^1.5 + exp(-s tau)", {"method": "taylor"}, "quasi-polynomial.*'ccr'"),
        ("s + 0.5 s exp(-s tau) + 1", {"method": "chain"}, "neutral.*'ccr'"),
        ("s + 1.5 s exp(-s tau) + 1", {"method": "tustin"}, "strongly stable.*'ccr'"),
        (
            lambda s, tau: s * np.eye(9) + np.tri(9) * jax.numpy.exp(-s * tau),
            {"method": "taylor"},
            "scalar.*'galerkin'",
        ),
        (FIRST_ORDER, {"method": "pade"}, "Unknown method.*'tustin'"),
        (FIRST_ORDER, {"method": "taylor", "links": 5}, "links applies"),
        (FIRST_ORDER, {"method": "tustin", "order": 5}, "order does not apply"),
        (FIRST_ORDER, {"method": "taylor", "order": 500}, "rounding"),
        (FIRST_ORDER, {"method": "galerkin", "order": 10**6}, "states"),
        (FIRST_ORDER, {"method": "chain", "order": 3}, "order=1 or order=2"),
    ],
)
def test_a_method_says_what_it_cannot_treat(system, options, message):
    with pytest.raises(tds.TdsError, match=message):
        tds.chart(system, {"tau": [1.0, 2.0]}, **options)
