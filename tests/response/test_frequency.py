"""Frequency responses, against closed forms."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from state_spaces import beam, lags

import tdsjax as tds

COARSE = np.array([30.0, 0.01, 0.7, 2.5, 1e3])
LAG = "k exp(-s L) / (T s + 1)"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@given(st.floats(1e-3, 1e4), st.floats(0.01, 100), st.sampled_from([-2.0, 3.0]))
def test_a_lag_with_any_dead_time(delay, lag, gain):
    found = tds.frequency_response(tds.transfer(LAG, k=gain, L=delay, T=lag), COARSE)
    phase = -delay * COARSE - np.arctan(lag * COARSE) - np.pi * (gain < 0)
    np.testing.assert_allclose(found.phase, phase, rtol=1e-12)
    np.testing.assert_allclose(found.magnitude, abs(gain) / np.hypot(1, lag * COARSE))
    assert found.certified


@pytest.mark.parametrize(
    ("formula", "phase"),
    [
        ("(s + 1) / s^3", lambda w: np.arctan(w) - 1.5 * np.pi),
        ("1 / (s - 1)", lambda w: np.arctan(w) - np.pi),
        ("(1 - s) / (1 + s)", lambda w: -2 * np.arctan(w)),
        ("1 / (s^2 + 1)^2", lambda w: -2 * np.pi * (w > 1)),
        ("(s^2 + 4) / (s + 1)", lambda w: np.pi * (w > 2) - np.arctan(w)),
        # A whole turn within 1e-6 rad/s, which no sample sees.
        ("(s^2 - 1e-7 s + 1) / (s^2 + 1e-7 s + 1)", lambda w: -2 * np.arctan2(1e-7 * w, 1 - w**2)),
        ("(1 - exp(-s)) / s", lambda w: -(w % (2 * np.pi)) / 2),
        ("1 + 2 exp(-s)", lambda w: np.angle(2 + np.exp(1j * w)) - w),
    ],
)
def test_the_phase_on_a_coarse_grid(formula, phase):
    found = tds.frequency_response(formula, COARSE)
    np.testing.assert_allclose(found.phase, phase(COARSE), atol=1e-9)
    assert found.certified


def test_values_at_singularities():
    assert tds.frequency_response("(1 - exp(-s)) / s", [0.0]).values == pytest.approx([1])
    found = tds.frequency_response("1 / (s^2 + 1)", [0, 1, 2])
    np.testing.assert_allclose(found.magnitude, [1, np.inf, 1 / 3])
    np.testing.assert_allclose(found.phase, [0, -np.pi / 2, -np.pi], atol=1e-12)


def test_each_entry_of_a_matrix_has_its_own_phase():
    found = tds.frequency_response([["exp(-7 s) / s", 0, "-exp(-s) / (s + 1)"]], COARSE)
    phases = -7 * COARSE - np.pi / 2, 0 * COARSE, -np.pi - COARSE - np.arctan(COARSE)
    np.testing.assert_allclose(found.phase, np.transpose(phases)[:, None])
    assert found.plot().shape == (2, 3) and found.nyquist().shape == (1, 3)


@pytest.mark.slow
def test_fifty_lags_behind_a_long_dead_time():
    found = tds.frequency_response(tds.transfer(lags(50)) * "exp(-300 s)", COARSE)
    np.testing.assert_allclose(found.phase, -300 * COARSE - 50 * np.arctan(COARSE))
    assert found.certified


@pytest.mark.slow
def test_a_flexible_structure():
    model, exact = beam(25)
    omega = np.geomspace(0.1, 200, 400_001)
    found = tds.frequency_response(model, omega[::50_000])
    np.testing.assert_allclose(found.phase, np.unwrap(np.angle(exact(1j * omega)))[::50_000])


def test_the_default_frequencies_show_a_narrow_peak():
    found = tds.frequency_response("1 / ((s^2 + 1e-4 s + 9) (100 s + 1))")
    assert found.magnitude[found.omega > 1].max() == pytest.approx(1 / (3e-4 * 300), rel=1e-3)
    assert found.omega[0] <= 1e-3 and found.omega[-1] >= 10 and len(found.omega) < 3000


def test_under_jax_transformations():
    def response(delay):
        return tds.frequency_response(tds.transfer(LAG, k=1.0, L=delay, T=2.0), COARSE)

    assert jax.grad(lambda x: jnp.angle(response(x).values[0]))(1.0) == pytest.approx(-30)
    delays = np.array([1.0, 4.0])
    phases = -np.outer(delays, COARSE) - np.arctan(2 * COARSE)
    np.testing.assert_allclose(jax.vmap(response)(delays).phase, phases)
    with pytest.raises(tds.TdsError, match="not under jit"):
        jax.jit(lambda x: response(x).phase)(1.0)


@pytest.mark.slow
def test_a_sampled_block_warns():
    with pytest.warns(tds.UncertifiedWarning, match="sampled"):
        phase = tds.frequency_response("exp(-sqrt(s))", COARSE).phase
    np.testing.assert_allclose(phase, -np.sqrt(COARSE / 2))


@pytest.mark.parametrize("omega", [[], [1j], [np.nan], "high", [[1, 2], [3]], [-1.0]])
def test_bad_frequencies(omega):
    with pytest.raises(tds.TdsError, match="omega"):
        tds.frequency_response("1 / s", omega)


def test_the_plots_draw_the_response():
    found = tds.frequency_response(tds.transfer(LAG, k=1.0, L=10.0, T=1.0), [3.0, 0.1, 1.0])
    omega = np.array([0.1, 1.0, 3.0])
    above, below = found.plot()
    np.testing.assert_allclose(above.lines[0].get_ydata(), -10 * np.log10(1 + omega**2))
    np.testing.assert_allclose(
        below.lines[0].get_ydata(), -np.degrees(10 * omega + np.arctan(omega))
    )
    curve = found.nyquist().lines[0].get_xydata() @ [1, 1j]
    assert np.ptp(np.unwrap(np.angle(curve))) == pytest.approx(np.ptp(found.phase))
    start = tds.frequency_response("2 / (s - 1)").nyquist().lines[0].get_xydata()[0]
    np.testing.assert_allclose(start, [-2, 0], atol=1e-12)
    with pytest.raises(tds.TdsError, match="2 x 1 axes"):
        found.plot(above)


def test_rounded_coefficients_do_not_widen_the_default_range():
    assert tds.frequency_response(([4e-16, -2e-15, 2], [1, 3, 3, 1])).omega[-1] <= 100
