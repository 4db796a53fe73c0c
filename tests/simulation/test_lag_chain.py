"""Responses through a chain of lags, against exact solutions, SciPy and the spectrum."""

from functools import partial
from math import factorial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import tdsjax as tds

# With k = 0 the second delay does nothing but stretch the chain, so one kernel serves every link.
SCALAR = "s + a + b exp(-s tau) + k exp(-s longest)"
TIMES = np.linspace(0, 6, 61)
simulate = partial(tds.simulate, order=2)


def scalar(**values):
    return tds.system(SCALAR, **{"a": 0, "b": 1, "tau": 1, "k": 0, "longest": 1, **values})


def by_steps(t, b=1.0, tau=1.0):
    """The solution of x' = -b x(t - tau) from the history 1."""
    return sum((-b) ** k * np.maximum(t - (k - 1) * tau, 0) ** k / factorial(k) for k in range(20))


@pytest.mark.parametrize("order", [1, 2])
def test_converges_at_its_order_and_the_estimate_covers_the_error(order):
    errors = []
    for longest in (4, 2, 1):
        response = simulate(scalar(longest=longest), 1.0, TIMES, order=order)
        error = np.abs(response.values - by_steps(TIMES))
        assert (error <= response.error).all()
        assert response.error.max() < 10 * error.max()
        errors.append(error[30:].max())  # past the kinks, which a chain rounds off
    np.testing.assert_allclose(np.log2(errors[:-1]) - np.log2(errors[1:]), order, atol=0.1)


@pytest.mark.parametrize("tau", [0.7777, 0.4, 0.002])
def test_a_delay_between_links_loses_no_accuracy(tau):
    root = lambertw(-0.4 * tau).real / tau
    times = np.linspace(2, 8, 61)
    response = simulate(scalar(b=0.4, tau=tau), lambda t: jnp.exp(root * t), times)
    np.testing.assert_allclose(response.values, np.exp(root * times), atol=2e-6)


def test_decay_rate_is_the_abscissa():
    root = lambertw(-1)
    times = 2 * np.pi / root.imag * np.linspace(0, 6, 61)
    values = np.asarray(simulate(scalar(), 1.0, times).values)
    assert np.log(values[53] / values[23]) / (times[53] - times[23]) == pytest.approx(
        root.real, abs=2e-4
    )


def test_step_response_and_no_delay():
    step = simulate(scalar(), 0.0, TIMES, forcing=1.0)
    np.testing.assert_allclose(step.values, 1 - by_steps(TIMES), atol=1e-3)
    plain = simulate(scalar(tau=0, longest=0), 2.0, TIMES)
    np.testing.assert_allclose(plain.values, 2 * np.exp(-TIMES), atol=1e-6)


def pulse(start, stop, height):
    return lambda t: jnp.where((t > start) & (t < stop), height, 0.0)


def pulse_response(t, start, stop, height):
    """Of x' = -x(t - 1) + pulse, whose step response is 1 - by_steps."""
    return height * (by_steps(t - stop) - by_steps(t - start))


@pytest.mark.parametrize(
    ("shape", "end", "speed"),
    [
        ((5, 6, 1), 20, 1),
        ((5, 5.05, 20), 10, 1),  # x(10) = 0.203958
        ((5, 5 + 1e-6, 1e6), 10, 1),
        ((5, 5.01, 100), 10, 3),  # the edges are not constants of the function
    ],
)
def test_a_late_pulse_is_not_stepped_over(shape, end, speed):
    times = np.linspace(0, end, 61)
    edges = jnp.array(shape[:2], float) * speed  # as arrays, so that one kernel serves all
    forcing = partial(
        lambda a, b, h, k, t: pulse(a, b, h)(k * t), *edges, *jnp.array([shape[2], speed], float)
    )
    response = simulate(scalar(), 0.0, times, forcing=forcing)
    error = np.abs(response.values - pulse_response(times, *shape))
    assert error[-1] < 1e-4 and error.max() < 1.1 * response.error.max() < 0.02


def test_a_pulse_in_a_right_hand_side_is_not_stepped_over():
    def rhs(x, past, t):
        return pulse(2, 2.01, 100)(t) - past

    response = simulate(rhs, 0.0, TIMES, delays=[0, 1], links=32)
    assert response.values[-1] == pytest.approx(pulse_response(6.0, 2, 2.01, 100), abs=2e-3)


@pytest.mark.parametrize(
    ("history", "forcing"),
    [(pulse(-0.503, -0.502, 1e3), None), (0.0, lambda t: jnp.where(t % 1 < 1e-6, 1.0, 0.0))],
)
def test_pulses_too_short_to_follow_have_an_infinite_error(history, forcing):
    with pytest.warns(tds.UncertifiedWarning, match="too short to follow"):
        response = simulate(scalar(), history, TIMES, forcing=forcing)
    assert np.isinf(response.error[-1])


def test_units_do_not_matter():
    plant = scalar(b=1e6, tau=1e-6, longest=1e-6)
    response = simulate(plant, 1e-9, 1e-6 * TIMES)
    np.testing.assert_allclose(1e9 * response.values, by_steps(TIMES), atol=3e-4)


def test_second_order_complex_matrix_equation_follows_its_mode():
    root, shape = -0.1 + 1.3j, np.array([1.0, 0.5j])
    mass, gain = np.array([[2.0, 1], [0, 1]]), np.array([[0.1, 0.3], [-0.2, 0.4]])
    stiffness = np.diag(-(root**2 * mass + root * gain * np.exp(-root)) @ shape / shape)
    plant = tds.system(lambda s: s**2 * mass + stiffness + s * gain * jnp.exp(-s))
    response = simulate(plant, lambda t: shape * jnp.exp(root * t), TIMES)
    error = np.abs(response.values - np.exp(root * TIMES)[:, None] * shape)
    assert error.max() < 1e-4 and (error <= response.error).all()
    assert len(response.plot().get_legend().get_texts()) == 4


def test_an_oscillation_that_both_chains_damp_away_is_reported():
    plant = scalar(a=0.2, b=0.9, tau=200, longest=200)
    with pytest.warns(tds.UncertifiedWarning, match="Raise links"):
        simulate(plant, lambda t: jnp.sin(3 * t), 30 * TIMES)


def predator_prey(x, delayed, t, growth=1.0):
    return x * jnp.array([growth + 0.2 * jnp.sin(t) - delayed[1], delayed[0] - 1])


def test_nonlinear_equation_against_the_method_of_steps():
    start = np.array([1.2, 0.8])

    def past(t):
        return start

    for begin in range(3):
        past = solve_ivp(
            lambda t, x, past=past: (
                x * [0.9 + 0.2 * np.sin(t) - past(t - 1)[1], past(t - 1)[0] - 1]
            ),
            (begin, begin + 1),
            past(begin),
            rtol=1e-10,
            atol=1e-12,
            dense_output=True,
        ).sol
    response = simulate(predator_prey, start, 3, delays=[0, "tau"], tau=1, growth=0.9)
    error = np.abs(response.values[700:] - past(np.asarray(response.times[700:])).T)
    assert error.max() < 1e-4 and (error <= response.error[700:]).all()
    assert "(1001, 2)" in repr(response)
    with pytest.warns(tds.UncertifiedWarning, match="gave up"):
        failed = simulate(predator_prey, start, 3, delays=[0, 1], growth=1e3)
    assert np.isnan(failed.values[-1]).all()


def test_a_stiff_equation_gets_an_implicit_solver():
    # x follows -x(t - 1) / 2 at once, and the history is the solution.
    times = np.linspace(0, 3, 4)
    plant = tds.system("s + 1e9 - 5e8 exp(-s)")
    response = simulate(plant, lambda t: 0.5**t, times)
    np.testing.assert_allclose(response.values, 0.5**times, atol=1e-4)


@pytest.mark.slow
def test_under_jit_vmap_and_grad():
    def final(values):
        b, tau, level = values
        options = {"delays": [tau], "links": 32}
        return simulate(lambda past: -b * past, level, jnp.array([0, 1.5]), **options).values[1]

    points = np.array([[1.0, 1.0, 2.0], [0.5, 0.9, 1.0], [1.0, -1.0, 1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(final)))(points)
    b, tau, level = points[:2].T
    rest = 1.5 - tau
    unit = 1 - 1.5 * b + (b * rest) ** 2 / 2
    expected = [level * (b * rest**2 - 1.5), -level * b**2 * rest, unit]
    np.testing.assert_allclose(values[:2], level * unit, atol=1e-3)
    np.testing.assert_allclose(slopes[:2].T, expected, atol=3e-3)
    assert np.isnan(values[2])


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("s + 0.5 s exp(-s) + 1", 1, 5), {}, "neutral.*links"),
        (("s^1.5 + exp(-s)", 1, 5), {}, "quasi-polynomial"),
        (("s + exp(-s)", 1, 5), {"rtol": 1e-6}, "has no rtol"),
        (("s + exp(-s)", 1, [0, 2, 1]), {}, "do not increase"),
        (("s + exp(-s)", 1, -1), {}, "do not increase"),
        (("s + exp(-s)", 1, "5"), {}, "neither a number"),
        (("s + exp(-s)", [1, 2, 3], 5), {}, "shape"),
        (("s + exp(-s)", "one", 5), {}, "Give numbers"),
        (("s + exp(-s)", np.nan, 5), {}, "NaN"),
        (("s + exp(-s)", jnp.sqrt, 5), {"stiff": False}, "NaN"),
        (("s + exp(-s)", np.cos, 5), {}, "jax.numpy"),
        (("s + exp(-s)", 1, 5), {"order": 3}, "order"),
        (("s + exp(-s)", 1, 5), {"links": 1, "stiff": False}, "links"),
        (("s + exp(-s)", 1, 5), {"delays": [1]}, "own delays"),
        ((lambda x, past: -past, 1, 5), {}, "delays"),
        ((lambda x, past: -past, 1, 5), {"delays": [1]}, "add its delay"),
        ((lambda x, past: -past, 1, 5), {"delays": [0, -1]}, "negative delay"),
        ((lambda x, past: -past, 1, 5), {"delays": [0, "tau"]}, "No value for tau"),
        ((lambda x, past: -past, 1, 5), {"delays": [0, 1], "gain": 1}, "Unknown parameter"),
        ((lambda x, past: -past, 1, 5), {"delays": [0, 1], "forcing": 1}, "argument t"),
        ((lambda x, past: jnp.ones(2) * past, 1, 5), {"delays": [0, 1]}, "shape"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises(tds.TdsError, match=message):
        simulate(*arguments, **options)
