"""Loops written as quotients, where a pole is never a root. Any warning fails a test."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from collocation import collocation_roots
from scipy.special import lambertw

import tdsjax as tds

integrator = tds.system("1 + k exp(-tau s)/s", k=1.0, tau=1.0)
pi_loop = tds.system("1 + 0.1 k (1 + 1/(10 s)) (10/(10 s + 1)) exp(-tau s)", k=1.0, tau=5.0)
hold = tds.system("1 + k (1 - exp(-s))/s^2", k=1.0)


def test_the_margin_of_an_integrator():
    assert tds.delay_margin(integrator, "tau") == pytest.approx(np.pi / 2, rel=1e-12)
    slope = jax.grad(lambda k: tds.delay_margin(integrator.at(k=k), "tau"))(2.0)
    assert slope == pytest.approx(-np.pi / 8, rel=1e-9)


def test_a_chart_has_no_root_at_the_pole():
    k = np.array([0.0, 0.2, 1.0, 2.0])
    chart = tds.chart(integrator, {"k": k})
    assert chart.certified.all()
    # Without a gain the function is 1.
    np.testing.assert_allclose(chart.abscissa, [-np.inf, *lambertw(-k[1:]).real], atol=1e-10)


def test_a_pi_controller_that_cancels_the_plant():
    assert tds.delay_margin(pi_loop, "tau") == pytest.approx(5 * np.pi, rel=1e-10)
    assert tds.delay_margin(pi_loop, "k", 1.0) == pytest.approx(np.pi, rel=1e-10)
    found = tds.stability_intervals(pi_loop, "tau", (0, 40))
    assert found.certified and found.stable == [(0, pytest.approx(5 * np.pi, rel=1e-9))]


def test_a_zero_order_hold():
    assert hold(1j * np.pi) == pytest.approx(1 - 2 / np.pi**2)
    assert tds.is_stable(hold)
    assert tds.delay_margin(hold, "k", 1.0) == pytest.approx(np.pi**2 / 2, rel=1e-10)


def test_a_transmission_line():
    line = tds.system("s + 2 + 0.25 s tanh(0.5 s)")
    assert tds.is_stable(line)
    found = tds.roots(line, n=1)
    assert found.certified
    assert found.values[0] == pytest.approx(-0.3469791265 + 2.8736430273j, abs=1e-9)


def test_an_unstable_pole_is_no_root():
    plant = tds.system("1 + k exp(-s tau) / (s - 5)")
    assert tds.is_stable(plant.at(k=6.0, tau=0.01))
    # The root is then within 1e-21 of the pole, and still a root.
    assert tds.spectral_abscissa(plant.at(k=6.0, tau=10.0)) == pytest.approx(5)


def test_a_factor_cancels_only_for_all_values():
    always = tds.system("1 + (s - a)/(s + 1) * 2 exp(-0.1 s)/(s - a)", a=1.0)
    by_chance = tds.system("1 + (s - b)/(s + 1) * 2 exp(-0.1 s)/(s - a)", a=1.0, b=1.0)
    assert tds.is_stable(always)
    assert tds.spectral_abscissa(by_chance) == pytest.approx(1.0)


def test_a_gain_of_zero_takes_its_pole_along():
    plant = tds.system("1 + (kp + ki/s) exp(-s)/(s + 1)", kp=1.0, ki=0.0)
    assert tds.spectral_abscissa(plant) == pytest.approx(lambertw(-np.e).real - 1, abs=1e-10)


def test_a_matrix_loop_with_a_delay_in_each_entry():
    """The distillation column of Wood and Berry (1973), with a PI controller in each loop."""
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    delays, kp, ti = np.array([[1.0, 3], [7, 3]]), np.array([0.375, -0.075]), np.array([8.29, 23.6])

    def matrix(s, exp=jnp.exp):
        return np.eye(2) + gains * exp(-s * delays) / (lags * s + 1) * (kp * (1 + 1 / (ti * s)))

    # One state for each entry of the plant and one for each integrator.
    rows, columns = np.divmod(np.arange(4), 2)
    outputs = np.eye(2, 6, 0)[:, [0, 0, 1, 1, 5, 5]]
    inputs = -kp[:, None] * (outputs + np.eye(2, 6, 4) / ti[:, None])
    coefs = np.zeros((5, 2, 6, 6))
    coefs[0] = (
        np.diag([*1 / lags.ravel(), 0, 0]) - np.vstack([np.zeros((4, 6)), outputs]),
        np.eye(6),
    )
    for state, (i, j) in enumerate(zip(rows, columns, strict=True)):
        coefs[1 + state, 0, state] = -gains[i, j] / lags[i, j] * inputs[j]
    expected = collocation_roots(coefs, [0, *delays.ravel()])
    found = tds.roots(tds.system(lambda s: matrix(s)), n=3)
    assert found.certified
    np.testing.assert_allclose(found.values.real, expected[: len(found)].real, atol=1e-9)


def test_a_root_may_lie_at_a_removable_singularity():
    plant = tds.system("s + gain (1 - exp(-(s + k))) / (s + k)", k=-0.5, gain=-0.5)
    assert tds.spectral_abscissa(plant) == pytest.approx(0.5, abs=1e-9)
    root = mpmath.findroot(lambda s: s + (1 - mpmath.exp(-s)) / s, -1.2 + 1.4j)
    assert tds.spectral_abscissa(plant.at(k=0.0, gain=1.0)) == pytest.approx(float(root.real))
