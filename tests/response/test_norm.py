import control
import jax
import numpy as np
import pytest
from gain_grid import greatest_gain
from hypothesis import given
from hypothesis import strategies as st

import tdsjax as tds

PLANT = tds.transfer("exp(-s L) / (2 s + 1)", L=1.0)
PID = tds.transfer("kp + ki / s + kd s", kp=0.9, ki=0.45, kd=0.1)
SENSITIVITY = 1 / (1 + PLANT * PID)
MODE = tds.transfer("exp(-s) / (s^2 + 2 z w s + w^2)", z=0.1, w=1.0)
EXACT = {"rel": 1e-8}


def sensitivity(L=1.0, kp=0.9, ki=0.45, kd=0.1):
    return lambda s: 1 / (1 + np.exp(-s * L) / (2 * s + 1) * (kp + ki / s + kd * s))


def peak_of_mode(z, w):
    return 1 / (w**2 * (2 * z * (1 - z**2) ** 0.5 if 2 * z**2 < 1 else 1))


@given(st.floats(-6, 0.5), st.floats(-3, 3))
def test_a_resonance_of_any_width_or_the_gain_at_zero(damping, frequency):
    z, w = 10**damping, 10**frequency
    assert tds.hinf_norm(MODE.at(z=z, w=w)) == pytest.approx(peak_of_mode(z, w), **EXACT)


@pytest.mark.slow
def test_the_gradient_and_the_second_derivative_are_those_of_the_closed_form():
    def norm(z):
        return tds.hinf_norm(MODE.at(z=z))

    exact = jax.grad(peak_of_mode)
    assert jax.grad(norm)(0.1) == pytest.approx(float(exact(0.1, 1.0)), rel=1e-7)
    assert jax.grad(jax.grad(norm))(0.1) == pytest.approx(
        float(jax.grad(exact)(0.1, 1.0)), rel=1e-6
    )


@given(st.floats(0.1, 1.2), st.floats(0.01, 0.6), st.floats(0.01, 0.6), st.floats(0.2, 1.2))
def test_maximum_sensitivity_of_a_neutral_loop(kp, ki, kd, L):
    expected = max(greatest_gain(sensitivity(L, kp, ki, kd)), 1 / (1 - kd / 2))
    found = tds.hinf_norm(SENSITIVITY.at(kp=kp, ki=ki, kd=kd, L=L))
    assert found == pytest.approx(expected, **EXACT)


@pytest.mark.slow
def test_the_limit_at_high_frequency_and_unstable_lanes_under_vmap():
    def norm(kd):
        return tds.hinf_norm(SENSITIVITY.at(kp=0.5, ki=0.2, kd=kd))

    values, slopes = jax.vmap(jax.value_and_grad(norm))(np.array([1.6, 1.9, 2.5, 0.1]))
    above, below = (greatest_gain(sensitivity(1.0, 0.5, 0.2, 0.1 + h)) for h in (1e-5, -1e-5))
    np.testing.assert_allclose(values, [5, 20, np.inf, (above + below) / 2], rtol=1e-8)
    np.testing.assert_allclose(slopes, [12.5, 200, 0, (above - below) / 2e-5], rtol=1e-6)


def test_a_peak_a_thousandth_wide_beside_a_broad_one():
    def response(s):
        return 1 / (s + 1) + 0.1 * np.exp(-s) / (s**2 + 0.001 * s + 37.3**2)

    block = tds.transfer("1 / (s + 1) + 0.1 exp(-s) / (s^2 + 0.001 s + 37.3^2)")
    expected = greatest_gain(response, np.linspace(37.29, 37.31, 400))
    assert expected > 2 and tds.hinf_norm(block) == pytest.approx(expected, **EXACT)


def test_a_gain_whose_square_overflows_is_not_certified():
    with pytest.warns(tds.UncertifiedWarning, match="could not be found"):
        assert np.isnan(tds.hinf_norm("1e160 exp(-s) / (s^2 + 0.2 s + 1)"))


def test_a_cancelled_unstable_pole_and_an_improper_block_have_no_norm():
    assert tds.hinf_norm(tds.transfer("1 / (s - 1)") * "(s - 1) / (s + 2)") == np.inf
    assert tds.hinf_norm("s + 1") == np.inf


def test_delays_that_are_numbers_keep_their_ratios():
    taps = tds.transfer("1 + exp(-0.3 s) - exp(-0.6 s)")
    assert tds.hinf_norm(taps) == pytest.approx(5**0.5, **EXACT)


def test_a_stack_of_closed_loops_whose_controller_cancels_a_pole():
    control = tds.transfer("0.9 + 0.45 / s")
    stack = [[1 / (1 + PLANT * control) * "(s / 2 + 0.3) / (s + 0.001)"], [control.feedback(PLANT)]]

    def response(s):
        both = np.stack([(s / 2 + 0.3) / (s + 0.001), 0.9 + 0.45 / s], axis=1)
        return (both * sensitivity(kd=0)(s)[:, None])[:, :, None]

    assert tds.hinf_norm(stack) == pytest.approx(greatest_gain(response), **EXACT)


@pytest.mark.slow
def test_a_state_space_loop_beside_python_control_with_a_pade_approximant():
    random = np.random.default_rng(3)
    A = random.normal(size=(6, 6)) - 3 * np.eye(6)
    plant = control.ss(A, random.normal(size=(6, 2)), random.normal(size=(2, 6)), 0)
    lag = control.ss(0.5 * control.tf(*control.pade(0.4, 8)))
    approximate = control.feedback(plant * control.append(lag, lag), np.eye(2))
    expected = greatest_gain(lambda s: approximate(s).transpose(2, 0, 1))
    found = tds.hinf_norm((plant * tds.transfer("0.5 exp(-0.4 s)")).feedback())
    assert found == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_strong_norm_of_gumussoy_and_michiels():
    formula = "(s + 2.1) / ((s + 0.1) (1 - 0.25 exp(-s a) + 0.5 exp(-s b)) + 1)"
    block = tds.transfer(formula, a=1.0, b=2.0)
    assert tds.hinf_norm(block) == pytest.approx(1 / (1 - 0.25 - 0.5), **EXACT)
    assert tds.hinf_norm("1 + exp(-s) - exp(-2 s)", strong=True) == pytest.approx(3, **EXACT)

    def response(s):
        return (s + 2.1) / ((s + 0.1) * (1 - 0.25 * np.exp(-s) + 0.5 * np.exp(-2 * s)) + 1)

    assert tds.hinf_norm(block, strong=False) == pytest.approx(greatest_gain(response), **EXACT)


@pytest.mark.slow
def test_the_sensitivity_of_the_wood_berry_column():
    gains, lags = np.array([[12.8, -18.9], [6.6, -19.4]]), np.array([[16.7, 21], [10.9, 14.4]])
    delays, kp, ti = np.array([[1, 3], [7, 3]]), np.array([0.375, -0.075]), np.array([8.29, 23.6])
    entry = "{} exp(-{} s) / ({} s + 1)".format
    plant = tds.transfer([[*map(entry, *row)] for row in zip(gains, delays, lags, strict=True)])
    first, second = map("{} (1 + 1 / ({} s))".format, kp, ti)

    def response(s):
        s = s[:, None, None]
        loop = gains * np.exp(-delays * s) / (lags * s + 1) * kp * (1 + 1 / (ti * s))
        return np.linalg.inv(np.eye(2) + loop)

    found = tds.hinf_norm(tds.transfer(np.eye(2)).feedback(plant * [[first, 0], [0, second]]))
    assert found == pytest.approx(greatest_gain(response), **EXACT)


@pytest.mark.slow
def test_a_hold_a_product_of_close_modes_and_a_block_without_bounds():
    assert tds.hinf_norm("(1 - exp(-2 s)) / s") == pytest.approx(2, **EXACT)

    def modes(s):
        return 1 / ((s**2 + 0.002 * s + 1) * (s**2 + 0.002 * s + 1.01) * (s**2 + 0.002 * s + 1.02))

    expected = greatest_gain(modes, np.linspace(0.99, 1.02, 2000))
    assert tds.hinf_norm(modes) == pytest.approx(expected, **EXACT)
    with pytest.warns(tds.UncertifiedWarning):
        assert tds.hinf_norm("exp(-sqrt(s)) / (s + 1)") == pytest.approx(1, **EXACT)
