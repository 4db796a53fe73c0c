"""Nodes at which a system has no meaning are masked, and the others are answered."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.charts import block, pointwise, sweep
from tdsjax.model.system import form_of

PI_LOOP = "s + a + exp(-s tau) / Ti"
GRID = {"Ti": np.linspace(0, 2, 21), "tau": np.linspace(-1, 2, 31)}
INVALID = (GRID["Ti"] == 0)[:, None] | (GRID["tau"] < 0)


def rightmost(a, b, tau):
    """Of s + a + b exp(-s tau)."""
    with np.errstate(all="ignore"):
        return np.where(tau == 0, -a - b, lambertw(-b * tau * np.exp(a * tau)).real / tau - a)


def masked_chart(plant, grid, invalid, cause, **options):
    with pytest.warns(tds.UncertifiedWarning) as caught:
        chart = tds.chart(plant, grid, **options)
    (message,) = [str(each.message) for each in caught if each.category is tds.UncertifiedWarning]
    assert message.startswith(f"{invalid.sum():,} of the chart's {invalid.size:,} nodes are masked")
    assert cause in message
    if chart.abscissa is None:
        np.testing.assert_array_equal(np.asarray(chart.unstable) == tds.UNDECIDED, invalid)
    else:
        np.testing.assert_array_equal(np.isnan(chart.abscissa), invalid)
        np.testing.assert_array_equal(np.isnan(chart.frequency), invalid)
    assert not (np.asarray(chart.stable) | np.asarray(chart.certified))[invalid].any()
    return chart


@pytest.fixture(scope="module")
def expected():
    with np.errstate(all="ignore"):
        return np.where(INVALID, np.nan, rightmost(0.3, 1 / GRID["Ti"][:, None], GRID["tau"]))


@pytest.mark.parametrize("way", ["nodes", "tiles", "blocks", "store", "galerkin"])
def test_a_gain_from_infinity_and_a_negative_delay(way, expected, monkeypatch, tmp_path):
    options = {"store": {"store": tmp_path / "a.zarr"}, "galerkin": {"method": way}}.get(way, {})
    if way == "tiles":
        monkeypatch.setattr(block, "FEWEST_TILED", 1)
    if way in ("blocks", "store"):
        monkeypatch.setattr(sweep, "BLOCK_NODES", 100)  # some hold no valid node
    for _ in range(1 + (way == "store")):
        chart = masked_chart(tds.system(PI_LOOP, a=0.3), GRID, INVALID, "Ti = 0", **options)
        np.testing.assert_allclose(np.asarray(chart.abscissa), expected, atol=1e-9)
        np.testing.assert_array_equal(np.asarray(chart.certified), ~INVALID)


def test_raw_estimates_are_masked_too(expected):
    plant, grid = tds.system(PI_LOOP, a=0.3), {name: x[::-1] for name, x in GRID.items()}
    chart = masked_chart(plant, grid, INVALID[::-1, ::-1], "Ti", method="galerkin", repair=False)
    np.testing.assert_allclose(chart.abscissa, expected[::-1, ::-1], atol=1e-6)


def test_tiles_leave_no_valid_node_to_the_slow_search(expected, monkeypatch):
    monkeypatch.setattr(block, "FEWEST_TILED", 1)
    monkeypatch.delattr(pointwise.Nodes, "_run")
    plant, delayed = tds.system(PI_LOOP, a=0.3), np.abs(GRID["tau"]) > 0.01
    grid = GRID | {"tau": GRID["tau"][delayed]}
    counts = masked_chart(plant, grid, INVALID[:, delayed], "negative delay -1", quantity="count")
    np.testing.assert_array_equal(counts.stable, expected[:, delayed] < 0)


@pytest.mark.parametrize("quantity", ["abscissa", "count"])
def test_the_edge_of_the_mask_is_no_boundary(quantity, tmp_path):
    chart = masked_chart(tds.system(PI_LOOP, a=0.0), GRID, INVALID, "tau = -1", quantity=quantity)
    found = chart.boundary()
    assert found.certified.all() and len(found.curves) == 1
    np.testing.assert_allclose(found.points[:, 1], np.pi / 2 * found.points[:, 0], atol=1e-9)
    chart.save(tmp_path / "a.npz")
    assert len(tds.load(tmp_path / "a.npz").boundary().points) == len(found.points)
    (drawn,) = [x for x in chart.plot().collections if hasattr(x, "allsegs")]
    points = np.concatenate(drawn.allsegs[0])
    np.testing.assert_allclose(points[:, 1], np.pi / 2 * points[:, 0], atol=0.15)


def test_a_difference_quotient_on_its_diagonal():
    axis = np.linspace(0.1, 2, 20)
    plant = tds.system("s + 1 + 2 (exp(-s a) - exp(-s b))/(b - a)")
    chart = masked_chart(plant, {"a": axis, "b": axis}, np.eye(20, dtype=bool), "infinite")
    assert chart.abscissa[4, 14] == pytest.approx(0.0882614158, abs=1e-9)
    assert chart.certified.sum() == 380


@pytest.mark.slow
def test_a_neutral_system_whose_second_delay_turns_negative():
    plant = tds.system("1.5 s + 3 + (0.5 s + 2) (exp(-s tau) - exp(-s (tau + delta)))")
    grid = {"tau": [1.0, 4.0], "delta": [-2.0, 0.5, 1.0]}
    chart = masked_chart(plant, grid, np.arange(6).reshape(2, 3) == 0, "negative delay -1")
    assert chart.abscissa[0, 1] == pytest.approx(-0.3139977358, abs=1e-9)
    assert chart.abscissa[1, 2] == pytest.approx(-0.0169893911, abs=1e-9)


def test_a_delay_that_is_negative_by_rounding_is_zero():
    plant = tds.system("s + 0.3 + exp(-s (tau + delta))")
    tau, delta = np.linspace(0, 8, 201)[:30], np.linspace(-8, 10, 451)[170:205]
    steps = np.arange(30)[:, None] + np.arange(-30, 5)
    assert ((tau[:, None] + delta)[steps == 0] < 0).any()
    chart = masked_chart(plant, {"tau": tau, "delta": delta}, steps < 0, "negative delay")
    np.testing.assert_allclose(chart.abscissa[steps == 0], -1.3, atol=1e-12)
    assert form_of(plant.at(tau=0.3, delta=-0.1 - 0.2)).delays.tolist() == [0, 0]
    with pytest.raises(tds.TdsError, match="negative delay"):
        form_of(plant.at(tau=0.3, delta=-0.3 - 1e-10))
    through_zero = np.array([-0.3, 0.3 - 0.1 - 0.2, 0.3])
    masked_chart(plant.at(tau=0.0), {"delta": through_zero}, np.arange(3) == 0, "-0.3")


def test_a_kernel_with_a_rate_that_is_not_positive():
    plant = tds.system(lambda s, rate: s + tds.exponential_kernel(s, rate))
    rate = np.array([-1.0, 0.0, 1.0, 2.0])
    chart = masked_chart(plant, {"rate": rate}, rate <= 0, "rate of a gamma", quantity="count")
    assert chart.stable[2:].all()  # s^2 + rate s + rate


def test_a_linearisation_that_loses_its_equilibrium():
    plant = tds.linearize(lambda x, past, r=1.0: r - past**2, [0, 1.0], 1.0)
    r = np.array([-0.5, -0.1, 0.25, 1.0])
    chart = masked_chart(plant, {"r": r}, r < 0, "No equilibrium")
    np.testing.assert_allclose(chart.abscissa[2:], rightmost(0, 2 * np.sqrt(r[2:]), 1.0))


@pytest.mark.slow
def test_an_analytic_function_still_warns_once():
    plant = tds.system(lambda s, tau: s**1.5 + 1 + 2 * jnp.exp(-s * tau))
    tau = np.array([-1.0, 0.0, 1.0])
    counts = masked_chart(plant, {"tau": tau}, tau < 0, "Another 2 of", quantity="count")
    assert counts.unstable[1:].tolist() == [0, 2]


def test_a_grid_whose_nodes_are_invalid_for_different_reasons_is_refused():
    with pytest.raises(tds.TdsError, match="infinite at k = 0.*negative delay -1 at k = -1"):
        tds.chart(tds.system("s + exp(-s k) / k"), {"k": [-1.0, 0.0]})
