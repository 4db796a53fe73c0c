"""Systems that need a fine mesh, a shift or a scaling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from periodic_systems import ACT_AND_WAIT, MATHIEU
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import tdsjax as tds

SCALAR = tds.periodic(
    lambda t, T, a, b, swing=0.0: (a + swing * jnp.cos(2 * np.pi * t / T), b),
    [0, "tau"],
    period="T",
)


def scalar_roots(a, b, tau):
    """Of x' = a x + b x(t - tau). With tau = period, periodic a and b act through their means."""
    return a + lambertw(b * tau * np.exp(-a * tau), np.arange(-200, 200)) / tau


@pytest.mark.parametrize(
    ("a", "b", "tau", "T", "swing"),
    [
        (-30, 1e-9, 1, 1, 0),  # a multiplier of 1e-10
        (-1, -2, 100, 100, 0),  # 56 unstable
        (-1, -2, 30, 1.1, 0),  # a delay of many periods
        (0.5, 1, 60, 12, 0),  # one solution outgrows the other 16 by 1e13 over the delay
        (0, -1, 1e-3, 3e3, 0),  # the multiplier underflows
        (-0.1, -0.5, 6, 6, 30),  # the solution swells by 1e25
    ],
)
@pytest.mark.slow
def test_extreme_scalar_equations(a, b, tau, T, swing):
    plant, roots = SCALAR.at(a=a, b=b, tau=tau, T=T, swing=swing), scalar_roots(a, b, tau)
    assert tds.spectral_abscissa(plant) == pytest.approx(roots.real.max(), abs=1e-9)
    assert tds.count_unstable(plant) == np.sum(roots.real > 0)


def test_hundreds_of_cycles_in_a_period():
    plant = MATHIEU.at(delta=300.2**2, eps=0.0, kappa=5.0, b=900.0, tau=2.0)
    s = tds.multipliers(plant, 1).exponents[0]
    assert abs(s**2 + 5 * s + 300.2**2 - 900 * np.exp(-2 * s)) < 1e-6
    assert abs(s.imag) == pytest.approx(300, abs=4) and s.real == pytest.approx(
        -0.22189629, abs=1e-8
    )


@pytest.mark.slow
def test_what_cannot_be_resolved_is_nan_and_says_so():
    plant = MATHIEU.at(delta=1e12)
    with pytest.warns(tds.UncertifiedWarning, match="vibrate too often"):
        assert np.isnan(tds.spectral_abscissa(plant)) and np.isnan(tds.multipliers(plant).values[0])
        assert tds.count_unstable(plant) == tds.UNDECIDED and not tds.is_stable(plant)
    assert np.isnan(jax.jit(tds.spectral_abscissa)(plant))


def test_deadbeat_control_is_stable_and_its_abscissa_a_bound():
    plant = ACT_AND_WAIT.at(a=0.0, k=1.25)
    assert tds.is_stable(plant) and tds.count_unstable(plant) == 0
    with pytest.warns(tds.UncertifiedWarning, match="upper bound"):
        assert tds.spectral_abscissa(plant) < -10


def test_a_narrow_pulse_that_was_not_declared():
    plant = ACT_AND_WAIT.at(wait=0.9995, cut=0.0, k=500.0)
    assert tds.multipliers(plant).values == pytest.approx([np.e - 0.5 * np.exp(0.5)], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("states", [1, 5])
def test_kinks_spread_by_incommensurate_delays(states):
    """y = exp(g(t)) x has the exponents of x, for any periodic g."""
    matrices = np.random.default_rng(1).normal(size=(4, states, states)) / states**0.5
    delays = [0, 0.37, 2**0.5, np.pi]

    def g(t):
        return jnp.minimum(t % 1 / 0.3, (1 - t % 1) / 0.7)

    def substituted(t):
        slope = jnp.where(t % 1 < 0.3, 1 / 0.3, -1 / 0.7)
        terms = [A * jnp.exp(g(t) - g(t - d)) for A, d in zip(matrices, delays, strict=True)]
        return [terms[0] + slope * np.eye(states), *terms[1:]]

    plant, plain = tds.periodic(substituted, delays, period=1), tds.state_space(matrices, delays)
    assert float(tds.spectral_abscissa(plant)) == pytest.approx(
        float(tds.spectral_abscissa(plain)), abs=1e-9
    )
    assert tds.count_unstable(plant) == tds.count_unstable(plain)


@pytest.mark.slow
def test_equal_subsystems_count_each_multiplier_again():
    plant = tds.periodic(
        lambda t: (-np.eye(5), (jnp.cos(t) - 2) * np.eye(5)), [0, "2 pi"], period="2 pi"
    )
    assert tds.count_unstable(plant) == 5 * np.sum(scalar_roots(-1, -2, 2 * np.pi).real > 0)


@pytest.mark.slow
def test_complex_matrices_with_an_infinite_slope():
    plant = tds.periodic(
        lambda t, k: (-1 + 3j, k * jnp.abs(jnp.sin(t + 0.3)) ** 0.5), [0, "pi"], period="pi", k=2j
    )
    mean = 2.3962804694711844 / np.pi  # B(1/2, 3/4) / pi
    s = max(scalar_roots(-1 + 3j, 2j * mean, np.pi), key=np.real)
    value, gradient = jax.value_and_grad(tds.spectral_abscissa)(plant)
    assert value == pytest.approx(s.real, abs=1e-9)
    assert gradient.params["k"] == pytest.approx(1 / (2j / (s + 1 - 3j) + 2j * np.pi), abs=1e-7)


def slow_cut(t, rpm, zeta=0.05):
    phase, omega = rpm / 30 * t % 1, 2 * np.pi * 922
    force = jnp.where(phase < 0.3, 1.5e7 * jnp.sin(np.pi * phase + 0.2), 0)
    return [[0, 1], [-(omega**2) - force, -2 * zeta * omega]], [[0, 0], [force, 0]]


@pytest.mark.slow
def test_slow_milling_where_the_vibration_swells_by_twenty_decades():
    plant = tds.periodic(slow_cut, [0, "30 / rpm"], period="30 / rpm", breaks=[0.3], rpm=120.0)
    (mu,), omega, period = tds.multipliers(plant, 1).values, 2 * np.pi * 922, 0.25

    # It must be a multiplier of the ordinary equation x' = (A + B / mu) x.
    def rate(t, x):
        force = 1.5e7 * np.sin(np.pi * t / period + 0.2) * (t <= 0.3 * period) * (1 - 1 / mu)
        return [omega * x[1], -(omega + force / omega) * x[0] - 0.1 * omega * x[1]]

    def carried(x):
        for span in ((0, 0.3 * period), (0.3 * period + 1e-15, period)):
            x = solve_ivp(rate, span, x, "DOP853", rtol=1e-11, atol=1e-300).y[:, -1]
        return x

    assert np.trace([carried(x) for x in np.eye(2) + 1e-30j]) == pytest.approx(mu, rel=1e-6)

    # The matrices at a fixed phase do not depend on the speed, so their derivative is all rounding.
    def abscissa(rpm):
        return tds.spectral_abscissa(plant.at(rpm=rpm))

    difference = (abscissa(9000.01) - abscissa(8999.99)) / 0.02
    assert jax.grad(abscissa)(9000.0) == pytest.approx(float(difference), rel=1e-6)


@pytest.mark.slow
def test_gradients_by_a_delay_and_second_derivatives():
    def abscissa(tau):
        return tds.spectral_abscissa(MATHIEU.at(tau=tau))

    for tau in (1.0, 2 * np.pi, 15.0):
        difference = (abscissa(tau + 1e-5) - abscissa(tau - 1e-5)) / 2e-5
        assert jax.grad(abscissa)(tau) == pytest.approx(float(difference), abs=1e-7)
    with pytest.raises(tds.TdsError, match="first derivatives only"):
        jax.hessian(abscissa)(1.0)
