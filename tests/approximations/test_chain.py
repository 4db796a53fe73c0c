"""The chain approximations of Petryk, Cherevko and Ilika."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

import tdsjax as tds

TABLE_1 = {1: [2.143414, 2.131895, 2.124817], 2: [2.121493, 2.120422, 2.120094]}
TABLE_2 = {1: [2.526429, 2.471320, 2.439309, 2.433300], 2: [2.414300, 2.417332, 2.418225, 2.418310]}
A0, A1, A2 = np.array([[[0, 1], [-2, -1]], [[0, 0], [-0.4, 0.1]], [[0.2, 0], [0, -0.3]]])


def link(s, h, order):
    return 1 / (1 + s * h + (order - 1) * (s * h) ** 2 / 2)


def transfer(model, s):
    return model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D


@pytest.mark.parametrize("order", [1, 2])
def test_table_1(order):
    models = [
        tds.chain_approximation("s - 2 - exp(-s)", links=m, order=order) for m in (10, 20, 50)
    ]
    np.testing.assert_allclose([x.abscissa for x in models], TABLE_1[order], atol=1e-6, rtol=0)
    assert np.linalg.eigvals(models[0].A).real.max() == pytest.approx(TABLE_1[order][0], abs=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_table_2(order):
    plant = tds.system("s - 0.25 + 0.5 exp(-s tau)")
    margins = [tds.chain_delay_margin(plant, "tau", links=m, order=order) for m in (10, 20, 50, 70)]
    np.testing.assert_allclose(margins, TABLE_2[order], atol=1e-6, rtol=0)


def test_margin_of_an_unstable_start_and_of_a_system_stable_for_every_delay():
    assert tds.chain_delay_margin("s - 0.25 + 0.5 exp(-s tau)", "tau", start=3) == 3
    with pytest.warns(tds.UncertifiedWarning, match="delay_margin"):
        assert tds.chain_delay_margin("s + 2 + exp(-s tau)", "tau", links=2) == math.inf


@pytest.mark.parametrize("order", [1, 2])
def test_delays_on_links_give_the_published_characteristic_matrix(order):
    model = tds.chain_approximation(
        tds.state_space([A0, A1, A2], [0, 0.6, 2]), links=10, order=order
    )
    s, lag = 0.3 + 0.8j, link(0.3 + 0.8j, 0.2, order)
    expected = np.linalg.inv(s * np.eye(2) - A0 - A1 * lag**3 - A2 * lag**10)
    np.testing.assert_allclose(transfer(model, s), expected, atol=1e-12)


@settings(max_examples=15)
@given(tau=st.floats(0, 2), order=st.sampled_from([1, 2]))
def test_a_delay_between_links_keeps_the_order(tau, order):
    plant, s = tds.system("s^2 + s + 2 + s exp(-s tau) + 0.5 exp(-2 s)", tau=tau), 0.5j
    exact = s**2 + s + 2 + s * np.exp(-s * tau) + 0.5 * np.exp(-2 * s)
    for links in (7, 70):
        model = tds.chain_approximation(plant, links=links, order=order)
        # Each exponential is wrong by its phase times |s h| ** order / (order + 1)! at most.
        bound = 1.1 * (abs(s) * 2 / links) ** order / math.factorial(order + 1)
        assert abs(1 / transfer(model, s)[0, 0] - exact) < bound
    assert np.abs(np.linalg.eigvals(model.A) - model.roots[0]).min() < 1e-9


def test_scipy_and_python_control_accept_the_matrices():
    model = tds.chain_approximation("s + exp(-s)", links=60)
    times = np.linspace(0, 2, 21)
    exact = times - np.maximum(times - 1, 0) ** 2 / 2
    step = scipy.signal.step(scipy.signal.StateSpace(*model.matrices), T=times)[1]
    np.testing.assert_allclose(step, exact, atol=1e-3)
    control = pytest.importorskip("control")
    assert control.dcgain(control.ss(*model.matrices)) == pytest.approx(1)


def test_a_system_without_delay_gets_no_chain():
    model = tds.chain_approximation(tds.system("s + 99 + exp(-s tau)", tau=0))
    np.testing.assert_allclose(model.A, [[-100]])
    np.testing.assert_allclose(model.roots, [-100])


def test_tolerance_chooses_the_fewest_links():
    plant, root = tds.system("s - 2 - exp(-s)"), 2.1200282390
    model = tds.chain_approximation(plant, tolerance=1e-4)
    shorter = tds.chain_approximation(plant, links=model.links - 1)
    assert abs(model.abscissa - root) <= 1e-4 < abs(shorter.abscissa - root)
    assert f"{model.links} links" in repr(model)
    assert len(model.plot().collections[0].get_offsets()) == len(model.roots)
    with pytest.raises(tds.TdsError, match="order=2"):
        tds.chain_approximation(plant, tolerance=1e-9, order=1)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ("s + 0.5 s exp(-s) + 1", {}, "neutral.*tds.roots"),
        (lambda s: s + tds.uniform_kernel(s, 0, 1), {}, "distributed.*tds.roots"),
        (lambda s: s + jnp.sqrt(s), {}, "quasi-polynomial"),
        ("s + exp(-s)", {"links": 0}, "whole number"),
        ("s + exp(-s)", {"links": 2.5}, "whole number"),
        ("s + exp(-s)", {"links": 10**9}, "states"),
        ("s + exp(-s)", {"order": 3}, "order=1 or order=2"),
        ("s + exp(-s)", {"links": 5, "tolerance": 0.1}, "not both"),
        ("s + exp(-s)", {"tolerance": 0}, "above 0"),
    ],
)
def test_bad_input_is_refused(system, options, message):
    with pytest.raises(tds.TdsError, match=message):
        tds.chain_approximation(system, **options)
