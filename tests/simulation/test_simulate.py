"""The method of steps against closed forms, one in SciPy, and the spectrum."""

from functools import partial
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from method_of_steps import by_steps
from scipy.optimize import newton
from scipy.special import lambertw

import tdsjax as tds

SCALAR = "s + b exp(-s tau)"
NEUTRAL = "s + c s exp(-s h) + d s exp(-s tau) + 1"
TIMES = np.linspace(0, 10, 101)
slow = pytest.mark.slow


def unit(t, b=1.0, tau=1.0):
    """The solution of x' = -b x(t - tau) from the history 1."""
    return sum((-b) ** k * np.maximum(t - (k - 1) * tau, 0) ** k / factorial(k) for k in range(30))


def check(response, expected, most=1e-7):
    """Accurate, with an estimate that is neither ten times too small nor useless."""
    assert response.values.shape == response.error.shape == np.shape(expected)
    error, estimate = np.abs(response.values - expected).max(), response.error.max()
    assert error < most and error < 10 * estimate < 1000 * most


@settings(max_examples=15)
@given(st.floats(-0.3, 1.5), st.floats(0.4, 3), st.sampled_from([1e-4, 1e-7, None]))
def test_accuracy_follows_the_tolerance(b, tau, rtol):
    expected = unit(TIMES, b, tau)
    response = tds.simulate(SCALAR, 1.0, TIMES, b=b, tau=tau, rtol=rtol)
    check(response, expected, 100 * (rtol or 1e-10) * np.abs(expected).max())


def test_units_do_not_matter():
    response = tds.simulate(SCALAR, 1e-9, 1e-6 * TIMES, b=1e6, tau=1e-6)
    check(response, 1e-9 * unit(TIMES), 1e-17)


def test_decay_rate_is_the_abscissa():
    times = 2 * np.pi / lambertw(-1).imag * TIMES
    values = tds.simulate(SCALAR, 1.0, times, b=1.0, tau=1.0).values
    rate = np.log(values[73] / values[43]) / (times[73] - times[43])
    assert abs(rate - tds.spectral_abscissa(tds.system(SCALAR, b=1, tau=1))) < 1e-6


def pulse(start, stop, height, speed, t):
    return jnp.where((t * speed > start) & (t * speed < stop), height, 0.0)


@pytest.mark.parametrize(
    ("start", "stop", "height", "speed"),
    [
        (5, 6, 1, 1),
        (5, 5.05, 20, 1),  # x(10) = 0.203958
        (5, 5 + 1e-6, 1e6, 1),
        (5.03, 5.04, 100, 3),  # the edges are not constants of the function
        (5 - 1e-6, 5 + 1e-6, 1e6, 3),  # and only a requested time shows this one
    ],
)
def test_a_late_pulse_is_not_stepped_over(start, stop, height, speed):
    forcing = partial(pulse, *jnp.array([start * speed, stop * speed, height, speed], float))
    response = tds.simulate(SCALAR, 0.0, TIMES, forcing=forcing, b=1.0, tau=1.0)
    check(response, height * (unit(TIMES - stop) - unit(TIMES - start)), 1e-6)


@slow
def test_a_pulse_that_nothing_shows_can_be_named():
    forcing = partial(pulse, 15.1, 15.1 + 3e-6, 1e6, 3.0)
    edges = np.array([15.1, 15.1 + 3e-6]) / 3
    response = tds.simulate(SCALAR, 0.0, TIMES, forcing=forcing, jumps=edges, b=1.0, tau=1.0)
    check(response, 1e6 * (unit(TIMES - edges[1]) - unit(TIMES - edges[0])), 1e-6)


@slow
def test_a_train_of_short_pulses_has_an_unknown_error_unless_it_is_named():
    def forcing(t):
        return jnp.where((t + 0.5) % 3 < 1e-6, 1e6, 0.0)

    simulate = partial(tds.simulate, SCALAR, 0.0, TIMES + 1e-7, forcing=forcing, b=1.0, tau=1.0)
    with pytest.warns(tds.UncertifiedWarning, match="too short to follow"):
        assert np.isinf(simulate(jumps=np.full(6, 20.0)).error[-1])
    starts = np.array([2.5, 5.5, 8.5])
    ages = TIMES[:, None] + 1e-7 - starts
    expected = 1e6 * (unit(ages - 1e-6) - unit(ages)).sum(axis=1)
    check(simulate(jumps=np.r_[starts, starts + 1e-6]), expected, 1e-6)


@slow
def test_a_pulse_in_the_history_is_followed():
    history = partial(pulse, -0.503, -0.502, 1e3, 1.0)
    response = tds.simulate(SCALAR, history, TIMES, b=1.0, tau=1.0)
    check(response, 1e3 * (unit(TIMES - 0.497) - unit(TIMES - 0.498)))


@settings(max_examples=4)
@given(st.floats(-0.6, 0.6), st.floats(-0.35, 0.35), st.floats(1.1, 2))
def test_neutral_equation_with_two_delays(c, d, tau):
    def rate(t, x, _, slope):
        return -x - c * slope(t - 0.9) - d * slope(t - tau)

    c, d, times = c or 0.1, d or 0.1, 0.35 * TIMES
    expected = by_steps(rate, lambda _: 1.0, [0.9, tau], times, slope=lambda _: 0.0)
    check(tds.simulate(NEUTRAL, 1.0, times, c=c, d=d, h=0.9, tau=tau), expected[:, 0])


@pytest.mark.parametrize("tau", [2e-3, 1e-8])
def test_a_delay_far_shorter_than_the_steps(tau):
    root = lambertw(-0.4 * tau).real / tau
    response = tds.simulate(SCALAR, 1.0, 3 * TIMES, b=0.4, tau=tau, max_steps=2000, stiff=True)
    expected = -0.4 / root / (1 + root * tau) * np.exp(3 * root * TIMES)  # the other modes are gone
    check(response, np.r_[1, expected[1:]])


@slow
def test_a_stiff_equation_needs_no_option():
    # x follows x(t - 1) / 2 within nanoseconds.
    times = TIMES + 0.05 * (TIMES > 0)
    response = tds.simulate("s + 1e9 - 5e8 exp(-s)", 1.0, times, max_steps=20_000)
    check(response, 0.5 ** np.ceil(times))


@slow
def test_a_difference_equation_has_the_value_after_each_jump():
    check(tds.simulate("1 - 0.5 exp(-s)", 1.0, TIMES), 0.5 ** np.floor(TIMES + 1 + 1e-9))


def test_descriptor_in_dense_coordinates_with_an_inconsistent_history():
    # With z = x1 + x2: z' = -z + x2, and x2 = -z + 0.5 x2(t - 1).
    plant = tds.descriptor([[1, 1], [1, 1]], [[[-1, 0], [-2, -2]], [[0, 0], [0, 0.5]]], [0, 1.0])
    times = np.linspace(0, 0.99, 12)
    z = 0.5 + 2.5 * np.exp(-2 * times)
    check(tds.simulate(plant, [1.0, 2.0], times), np.c_[2 * z - 1, 1 - z])


def mixed_orders(s):
    return jnp.array([[s**2 + 1, jnp.exp(-s)], [1j, s + 1]])


@slow
@pytest.mark.parametrize(
    ("function", "guess"),
    [
        (mixed_orders, -0.2 + 1.2j),
        (lambda s: s + 1.2 * tds.exponential_kernel(s, -1.0, 1.0), -0.4 + 2.2j),  # a growing weight
        (lambda s: s + tds.gamma_kernel(s, 2.5, 2.0) * jnp.exp(-0.3 * s), -0.1 + 0.8j),
        (lambda s: 1 + (1 + 0.5 / s) * jnp.exp(-s) / (2 * s + 1), -0.8 + 0.8j),
    ],
)
def test_a_mode_goes_on(function, guess):
    def matrix(s):
        return np.atleast_2d(function(s))

    root = newton(lambda s: np.linalg.det(matrix(s)), guess, tol=1e-14)
    shape = np.linalg.svd(matrix(root))[2][-1].conj()
    shape, part = (shape, jnp.asarray) if len(shape) > 1 else (1.0, jnp.real)
    response = tds.simulate(function, lambda t: part(shape * jnp.exp(root * t)), 4 * TIMES)
    check(response, part(np.multiply.outer(np.exp(4 * root * TIMES), shape)))


@slow
def test_a_quotient_has_no_false_mode():
    response = tds.simulate("s + (1 - exp(-s))/s", 1.0, 0.1 * TIMES)
    check(response, 1 - np.sin(0.1 * TIMES))


@slow
def test_a_kernel_with_a_traced_end_time():
    def final(end):
        return tds.simulate(lambda s: s + tds.uniform_kernel(s, 0, 1.0), 1.0, end).values[-1]

    assert abs(jax.jit(final)(0.8) - (1 - np.sin(0.8))) < 1e-8


@slow
def test_a_forced_quotient_answers_as_its_inverse():
    check(tds.simulate("1 + exp(-s)/s", 0.0, TIMES, forcing=1.0), unit(TIMES - 1))


@slow
def test_nonlinear_neutral_equation():
    def rhs(x, delayed, slope, t, c):
        return x * (1 + 0.2 * jnp.sin(t) - delayed[::-1] - c * slope)

    def rate(t, x, past, slope):
        return x * (1 + 0.2 * np.sin(t) - past(t - 1)[::-1] - 0.4 * slope(t - 0.75))

    times, sizes = 0.4 * TIMES, np.array([0.3, -0.1])
    options = {"delays": [0, "tau"], "neutral_delays": [0.75], "tau": 1, "c": 0.4}
    response = tds.simulate(rhs, lambda t: 1 + sizes * jnp.sin(t), times, **options)
    slope = {"slope": lambda t: sizes * np.cos(t)}
    check(response, by_steps(rate, lambda t: 1 + sizes * np.sin(t), [1, 0.75], times, **slope))


def riccati(x, delayed, rtol):
    return rtol * x**2 - delayed


def test_failures_are_named_and_keywords_go_to_the_equation():
    simulate = partial(tds.simulate, riccati, 1.0, TIMES, delays=[0, 1], stiff=False)
    check(simulate(rtol=0.0), unit(TIMES))
    with pytest.warns(tds.UncertifiedWarning, match="before t = 0.7.*blows up"):
        values = simulate(rtol=2.0).values  # at t = artanh(1 / sqrt 2) / sqrt 2 = 0.623
    assert np.isfinite(values[:7]).all() and np.isnan(values[7:]).all()
    with pytest.warns(tds.UncertifiedWarning, match="max_steps"):
        values = simulate(rtol=0.0, max_steps=40).values
    assert values[1] == pytest.approx(0.9) and np.isnan(values[-1])


@slow
def test_memory_does_not_grow_with_the_duration_and_a_lane_fails_alone():
    def run(b, end):
        options = {"delays": [1.0], "kept_steps": 128, "stiff": False, "b": b}
        return tds.simulate(lambda past, b: -b * past, 1.0, end * np.arange(2), **options).values[1]

    root, ends = np.pi / 2 * 1j, np.array([1000.0, 1000.0])
    with pytest.warns(tds.UncertifiedWarning, match="gave up"):
        values = np.asarray(jax.vmap(run)(np.array([np.pi / 2, np.nan]), ends))
        jax.effects_barrier()
    assert values[0] == pytest.approx(2 * (-np.pi / 2 / root / (1 + root)).real, abs=1e-6)
    assert np.isnan(values[1])


@slow
def test_gradients_under_jit_and_vmap_also_where_jumps_meet():
    times = np.array([0, 1.3, 3.45])

    def total(p):
        def forcing(t):
            return jnp.where(t > p[3], 1.0, 0.0)

        options = {"c": p[0], "d": 0.3, "h": p[1], "tau": p[2], "forcing": forcing}
        return tds.simulate(NEUTRAL, 1.0, times, **options).values.sum()

    def expected(p):
        def rate(t, x, _, slope):
            return (t > p[3]) - x - p[0] * slope(t - p[1]) - 0.3 * slope(t - p[2])

        return by_steps(rate, lambda _: 1.0, p[1:3], times, slope=lambda _: 0.0, jumps=p[3:]).sum()

    points = np.array([[0.4, 0.71, 1.13, 0.3], [0.4, 1, 1, 2], [0.4, -1, 1, 2]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(points)
    for p, value, slope in zip(points[:2], values, slopes, strict=False):
        differences = [(expected(p + e) - expected(p - e)) / 2e-4 for e in 1e-4 * np.eye(4)]
        assert abs(value - expected(p)) < 1e-8
        np.testing.assert_allclose(slope, differences, atol=1e-5)
    assert np.isnan(values[2])


@slow
def test_rounding_does_not_change_the_steps_that_a_long_gradient_repeats():
    """A nearly undamped mode is followed over 65 delays, at a tolerance close to rounding."""

    @jax.jit
    def slope(delay, root):
        def mode(tau):
            moved = root - root**2 / (1 + root * delay) * (tau - delay)
            options = {"b": 1.0, "tau": tau, "rtol": 1e-12, "kept_steps": 256}
            found = tds.simulate(SCALAR, lambda t: jnp.exp(moved * t).real, [0, 100.0], **options)
            return found.values[-1] - jnp.exp(moved * 100).real

        return jax.grad(mode)(delay) / abs(100 * jnp.exp(root * 100))

    for delay in np.linspace(1.5, 1.6, 8):
        assert abs(slope(delay, complex(lambertw(-delay)) / delay)) < 1e-7


def higher_index(s):
    return jnp.array([[s, -1], [1, 0]]) + jnp.diag(jnp.array([1, 0])) * jnp.exp(-s)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("s^1.5 + exp(-s)", 1, 5), {}, "quasi-polynomial"),
        ((higher_index, 1, 5), {}, "higher index"),
        (("s + exp(-s)", [1, 2, 3], 5), {}, "shape"),
        (("s + exp(-s)", jnp.sqrt, 5), {}, "NaN"),
        (("s + 0.5 s exp(-s) + 1", lambda t: 1.0 * (t > -0.5), 5), {}, "derivative of the history"),
        (("s + exp(-s)", 1, 5), {"rtol": 1e-20}, "rtol"),
        (("s + exp(-s)", 1, 5), {"max_steps": "many"}, "max_steps"),
        (("s + exp(-s)", 1, 5), {"jumps": ["one"]}, "list of times"),
        (("s + exp(-s)", 1, 5), {"neutral_delays": [1]}, "right-hand side"),
        ((SCALAR, 1, 5), {"b": 1, "tau": -1}, "negative delay"),
        ((lambda x, past: jnp.ones(2) * past, 1, 5), {"delays": [0, 1]}, "shape"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(tds.TdsError, match=message):
        tds.simulate(*arguments, **options)
