"""Delay margins and their derivatives, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdsjax as tds
from tdsjax.margins.family import family_of, without_repeats
from tdsjax.model.roles import delay_multiples

# Most cases share this one shape, and so one compilation.
LOOP = tds.system("s^2 + a s + b + (c s + d) exp(-s tau)", a=0.0, b=-1.0, c=2.0, d=1.5, tau=0.0)
NEUTRAL = tds.system("s + 1 + (kp + kd s) exp(-s tau)", kp=2.0, kd=0.5, tau=1.0)


def loop_margin(a, b, c, d):
    """The first delay at which |s^2 + a s + b| = |c s + d| with opposite phases."""
    squares = np.roots([1, a * a - 2 * b - c * c, b * b - d * d])
    s = 1j * np.sqrt([x.real for x in squares if x.imag == 0 and x.real > 0])
    phases = np.angle(-(c * s + d) / (s * s + a * s + b)) % (2 * np.pi)
    return np.min(phases / s.imag, initial=np.inf)


def first_order_margin(a, b):
    """Of s + a + b exp(-s tau), and its slope along b."""
    frequency = math.sqrt(b * b - a * a)
    margin = math.acos(-a / b) / frequency
    return margin, -(a / b + b * margin) / frequency**2


def test_petryk_example():
    margin = tds.delay_margin("(s - 0.25 + 0.5 exp(-s τ)) (s + 1)", "τ")
    assert margin == pytest.approx(2.4183991523, abs=1e-10)


@given(
    st.floats(0.05, 3), st.floats(0.1, 4), st.floats(0, 2), st.floats(0.1, 5), st.integers(-6, 6)
)
def test_matches_the_closed_form_in_any_unit_of_time(a, b, c, d, decades):
    a, d, unit = a + 1e-3 * math.pi, d + 1e-3 * math.e, 10.0**decades  # no exact tangency
    scaled = LOOP.at(a=a * unit, b=b * unit**2, c=c * unit, d=d * unit**2)
    assert tds.delay_margin(scaled, "tau") * unit == pytest.approx(loop_margin(a, b, c, d), 1e-9)


@pytest.mark.parametrize(
    ("values", "start", "expected"),
    [
        ((3, 2, 0, 1), 0, math.inf),
        ((2, 1, 0, 1), 0, math.inf),  # |A| = |B| only at frequency zero
        ((2, 1, 0, -1), 0, 0),  # a root at zero for every delay
        ((-1, 1, 0, 0.1), 0, 0),
        ((0.1, 1, 0, 0.4), 1, 1),
        ((0.1, 1, 0, 0.4), 4, 5.597839178),
        ((1, 1, 1, 0), 0, math.pi),  # the root only touches the axis
    ],
)
def test_special_values(values, start, expected):
    system = LOOP.at(**dict(zip("abcd", map(float, values), strict=True)))
    assert tds.delay_margin(system, "tau", start) == pytest.approx(expected, abs=1e-6)


def test_a_start_just_below_the_margin_does_not_skip_it():
    margin = float(tds.delay_margin(LOOP, "tau"))
    for gap in 10.0 ** np.arange(-16, -10, 0.5):
        assert tds.delay_margin(LOOP, "tau", margin - gap) == pytest.approx(margin, abs=1e-12)


def test_derivatives_of_the_pendulum():
    def margin(c):
        return tds.delay_margin(LOOP.at(c=c), "tau")

    value, slope = jax.value_and_grad(margin)(2.0)
    assert value == pytest.approx(0.7133372866, abs=1e-10)
    assert slope == pytest.approx(-0.189843905, abs=1e-8)
    assert jax.jvp(margin, (2.0,), (1.0,))[1] == pytest.approx(float(slope), abs=1e-12)


def test_a_batch_with_closed_over_gains_under_jit():
    def margin(gains):
        def plant(s, tau):
            return s**2 + 3 * s + 2 + jnp.polyval(gains, s) * jnp.exp(-s * tau)

        return tds.delay_margin(tds.system(plant), "tau")

    gains = np.array([[1.0, 5.0], [4.0, 1.0], [0.0, 1.0], [0.0, -3.0], [np.nan, 1.0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(margin)))(gains)
    for gain, value, slope in zip(gains[:2], values, slopes, strict=False):
        steps = [
            loop_margin(3, 2, *(gain + h)) - loop_margin(3, 2, *(gain - h)) for h in np.eye(2) / 1e6
        ]
        assert value == pytest.approx(loop_margin(3, 2, *gain), 1e-10)
        np.testing.assert_allclose(slope, np.array(steps) / 2e-6, atol=1e-7)
    np.testing.assert_array_equal(values[2:], [np.inf, 0, np.nan])
    np.testing.assert_array_equal(slopes[2:4], 0)


def test_any_kind_of_parameter():
    # (s + 1) (s + k exp(-s tau)) loses stability at k tau = pi / 2.
    plant = tds.system("(s + 1) (s + k exp(-s tau))", tau=2.0)
    value, slope = jax.value_and_grad(lambda tau: tds.delay_margin(plant.at(tau=tau), "k", 0.1))(
        2.0
    )
    assert (value, slope) == pytest.approx((math.pi / 4, -math.pi / 8), abs=1e-9)
    assert tds.delay_margin(LOOP.at(a=3.0, b=2.0, c=0.0, d=1.0, tau=1.0), "a", 3) == math.inf
    assert tds.delay_margin("s^2 + s + 1 - k exp(-0.1 s)", "k") == pytest.approx(1, abs=1e-9)


def test_a_time_constant_that_starts_at_zero():
    frequency = 1.8954942670339809  # of w = 2 sin(w), where s + 2 exp(-s) is real
    lagged = tds.system("T s^2 + s + 2.5 + 2 exp(-s)")
    expected = (2.5 + 2 * math.cos(frequency)) / frequency**2
    assert tds.delay_margin(lagged, "T") == pytest.approx(expected, 1e-9)
    assert tds.delay_margin("-T s^2 + s + 2.5 + 2 exp(-s)", "T") == 0


@pytest.mark.slow
def test_a_matrix_with_two_crossing_modes():
    plain, delayed = np.diag([-2, -0.9]), np.array([[-1.0, 0], [-1, -1]])

    def margin(delayed, plain=plain):
        return tds.delay_margin(tds.state_space([plain, delayed], [0, "tau"]), "tau")

    value, slope = jax.value_and_grad(margin)(delayed)
    np.testing.assert_allclose((value, -slope[1, 1]), first_order_margin(0.9, 1.0), 1e-9)
    moved = [margin(delayed + np.array([[0, h], [0, 0]])) for h in (-1e-6, 1e-6)]
    assert slope[0, 1] == pytest.approx(float(moved[1] - moved[0]) / 2e-6, 1e-6)
    assert margin(0.5 * delayed) == math.inf
    # Two equal stages in a row: a defective double root.
    assert margin(delayed, np.zeros((2, 2))) == pytest.approx(math.pi / 2, 1e-9)

    value, slope = jax.value_and_grad(margin)(-np.eye(2), -0.5 * np.eye(2))
    np.testing.assert_allclose((value, -np.trace(slope)), first_order_margin(0.5, 1.0), 1e-8)


def test_a_delay_and_its_double():
    plant = tds.system("(s + a exp(-s tau)) (s + exp(-s tau))")
    for a in (0.5, 3.0):
        expected = math.pi / (2 * max(a, 1))
        assert tds.delay_margin(plant.at(a=a), "tau") == pytest.approx(expected, 1e-14)


@pytest.mark.parametrize(
    ("terms", "powers"),
    [
        ("exp(-s tau) + exp(-s (tau + 1)) + exp(-3 s tau)", [0, 1, 1, 3]),
        ("exp(-s) + exp(-s tau) + exp(-1.5 s tau)", [0, 0, 2, 3]),
        ("exp(-s tau) + exp(-5 s tau)", []),
        ("exp(-s tau) + exp(-s (2 - tau))", []),
        ("exp(-s tau) + exp(-s tau^2)", []),
        ("tau exp(-s tau)", []),
    ],
)
def test_which_delays_take_the_march(terms, powers):
    assert sorted(delay_multiples(tds.system(f"s + {terms}", tau=1.0), "tau") or ()) == powers


def test_equal_stages_of_a_cascade_are_walked_once():
    stage, feedback = np.array([[0, 1], [-1, -1.0]]), np.array([[0, 0], [-1.0, 0]])
    plain = np.kron(np.eye(4), stage) + np.eye(8, k=-2)
    delayed = np.kron(np.diag([1, 1, 2, 1]), feedback)
    plant = tds.state_space([plain, delayed], [0, "tau"]).at(tau=1.0)
    coefs = without_repeats(family_of(plant, ("tau",))).base.coefs
    assert coefs.shape[-1] == 4 and sorted(coefs[1, 0].sum(axis=1)) == [0, 0, 1, 2]


def test_a_neutral_system():
    def expected(kd):
        s = 1j * np.sqrt(3 / (1 - kd**2))
        return np.angle(-(2 + kd * s) / (s + 1)) / s.imag

    value, slope = jax.value_and_grad(lambda kd: tds.delay_margin(NEUTRAL.at(kd=kd), "tau"))(0.5)
    difference = (expected(0.5 + 1e-6) - expected(0.5 - 1e-6)) / 2e-6
    np.testing.assert_allclose((value, slope), (expected(0.5), difference), 1e-8)
    assert tds.delay_margin(NEUTRAL.at(kd=1.2), "tau") == 0  # stable, but not strongly
    assert expected(float(tds.delay_margin(NEUTRAL, "kd", 0.3))) == pytest.approx(1, 1e-9)
    with pytest.warns(tds.UncertifiedWarning, match="chains"):
        assert tds.delay_margin(NEUTRAL.at(kp=0.5), "kd") == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("delay",), "delay"),
        ((["tau"],), "one parameter"),
        (("tau", -1), "negative delay"),
        (("tau", math.nan), "finite"),
        (("tau", [0, 1]), "vmap"),
    ],
)
def test_bad_input(arguments, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.delay_margin(LOOP, *arguments)
