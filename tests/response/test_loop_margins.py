"""Loop margins, against closed forms, dense grids and python-control with Pade approximants."""

import control
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from state_spaces import beam, lags

import tdsjax as tds

INF, PI = np.inf, np.pi


def assert_matches_grid(found, loop, top):
    """Sign changes on a dense grid, refined by Brent's method."""
    omega = np.geomspace(1e-3, top, 200_001)

    def zeros(part):
        changes = np.flatnonzero(np.diff(part(loop(1j * omega)) > 0))
        return np.array([brentq(lambda w: part(loop(1j * w)), *omega[i : i + 2]) for i in changes])

    gains, phases = zeros(lambda x: abs(x) - 1), zeros(np.imag)
    phases = phases[loop(1j * phases).real < 0]
    angles, factors = np.angle(-loop(1j * gains)), 1 / abs(loop(1j * phases))
    expected = np.column_stack([gains, np.degrees(angles), angles % (2 * PI) / gains])
    np.testing.assert_allclose(found.gain_crossovers, expected, rtol=1e-7)
    listed = np.column_stack([phases, factors])[phases <= found.listed_to * (1 + 1e-9)]
    np.testing.assert_allclose([x for x in found.phase_crossovers if 0 < x[0] < INF], listed, 1e-7)
    assert found.gain_range[1] == pytest.approx(factors[factors > 1].min(), rel=1e-7)
    assert found.certified


@given(st.floats(-6, 6), st.floats(0.01, 1.5))
def test_an_integrator_on_any_time_scale(exponent, product):
    delay = 10.0**exponent
    gain = product / delay
    found = tds.loop_margins(tds.transfer("k exp(-s L) / s", k=gain, L=delay))
    assert found.stable and found.certified
    assert found.gain_range == pytest.approx((0, PI / 2 / product), rel=1e-10)
    assert found.phase_margin == pytest.approx(90 - np.degrees(product), rel=1e-10)
    assert found.delay_margin == pytest.approx(PI / 2 / gain - delay, rel=1e-10)


@pytest.mark.parametrize(
    ("formula", "stable", "gain_range", "phase", "delay"),
    [
        ("1 / s", True, (0, INF), 90, PI / 2),
        ("2 / (s - 1)", True, (0.5, INF), 60, PI / 3**1.5),
        ("-2 / (s + 1)", False, (0.5, INF), -60, 0),
        ("2^1.5 / (s + 1)^3", True, (0, 2**1.5), 45, PI / 4),
        ("1 / s^2", False, (1, 1), 0, 0),
        ("0.5 exp(-s)", True, (0, 2), INF, INF),
        ("2", True, (0, INF), INF, 0),
        ("-0.5", True, (0, 2), INF, INF),
        ("0", True, (0, INF), INF, INF),
    ],
)
def test_closed_forms(formula, stable, gain_range, phase, delay):
    found = tds.loop_margins(formula)
    assert found.certified and found.stable == stable
    margins = *found.gain_range, found.phase_margin, found.delay_margin
    assert margins == pytest.approx((*gain_range, phase, delay), abs=1e-9)


@pytest.mark.parametrize(
    ("above", "below", "delay"),
    [
        ([10, 20, 10], [1, 0, 0, 0], 0.02),  # conditionally stable
        ([2, 0.2], [1, -1, 0], 0.1),  # unstable
        ([20], [1, 0.001, 100, 0], 1.0),  # a narrow resonance
    ],
)
@pytest.mark.slow
def test_against_pade(above, below, delay):
    found = tds.loop_margins(tds.transfer((above, below)) * tds.transfer("exp(-s L)", L=delay))
    loop = control.tf(above, below) * control.tf(*control.pade(delay, 14))
    factors, phases, _, at_factors, at_phases, _ = control.stability_margins(loop, returnall=True)
    assert found.certified and found.stable == (loop.feedback().poles().real < 0).all()
    np.testing.assert_allclose(np.array(found.gain_crossovers).T[:2], [at_phases, phases], 1e-5)
    is_listed = (at_factors > 0) & (at_factors < found.listed_to * 1.001)
    expected = np.column_stack([at_factors, factors])[is_listed]
    np.testing.assert_allclose(found.phase_crossovers, expected, 1e-5)


def test_undamped_poles_are_no_crossovers():
    found = tds.loop_margins("0.5 (s + 0.2) exp(-0.1 s) / (s^2 + 1)")
    squares = np.roots([1, -2.25, 0.99])[::-1]
    np.testing.assert_allclose([x.frequency**2 for x in found.gain_crossovers], squares)
    omega = brentq(lambda w: np.arctan(5 * w) - 0.1 * w, 2, 20)
    factor = 2 * (omega**2 - 1) / np.hypot(omega, 0.2)
    np.testing.assert_allclose(found.phase_crossovers, [(omega, factor)])
    assert found.stable and found.certified


@pytest.mark.slow
def test_a_long_dead_time_has_every_crossover():
    found = tds.loop_margins("50 exp(-100 s) / (s + 1)", up_to=80)
    omega = np.array([x.frequency for x in found.phase_crossovers])
    count = int((8000 + np.arctan(80) + PI) / (2 * PI))
    np.testing.assert_allclose(100 * omega + np.arctan(omega), PI * (2 * np.arange(count) + 1))
    assert found.certified and not found.stable and found.delay_margin == 0


def test_an_ideal_pid_on_a_first_order_plant():
    loop = tds.transfer("(kp + ki / s + kd s) exp(-s) / (s + 1)", kp=0.6, ki=0.4, kd=0.3)
    assert_matches_grid(
        tds.loop_margins(loop), lambda s: (0.6 + 0.4 / s + 0.3 * s) * np.exp(-s) / (s + 1), 100
    )
    # Here the gain rises to its limit kd, so no finite crossover sets the margin.
    found = tds.loop_margins(loop.at(kp=0.1, ki=0.1, kd=0.8))
    assert found.stable and found.certified and found.gain_margin == pytest.approx(1.25)
    assert found.phase_crossovers[-1] == pytest.approx((INF, 1.25))
    found = tds.loop_margins(loop.at(kd=1.3))
    assert not found.stable and found.delay_margin == 0


@pytest.mark.slow
def test_a_smith_predictor():
    controller = tds.transfer("2 + 1 / s").feedback("(1 - exp(-3 s)) / (2 s + 1)")
    found = tds.loop_margins(controller * "exp(-3.6 s) / (2 s + 1)")
    assert_matches_grid(found, lambda s: np.exp(-3.6 * s) / (s + 1 - np.exp(-3 * s)), 50)
    assert found.stable and len(found.gain_crossovers) == 3


@pytest.mark.slow
def test_a_zero_order_hold():
    found = tds.loop_margins(tds.transfer("(1 - exp(-0.5 s)) / (0.5 s)") * "1 / (s (s + 1))")
    assert_matches_grid(found, lambda s: (1 - np.exp(-s / 2)) / (s**2 * (s + 1) / 2), 12)


@pytest.mark.slow
def test_one_loop_of_the_wood_berry_column():
    gains, delays = [[12.8, -18.9], [6.6, -19.4]], [[1, 3], [7, 3]]
    numbers = np.stack([gains, delays, [[16.7, 21], [10.9, 14.4]]], -1)
    plant = tds.transfer([[f"{k} exp(-{h} s) / ({T} s + 1)" for k, h, T in x] for x in numbers])
    controller = [["0.375 (1 + 1 / (8.29 s))", 0], [0, "-0.075 (1 + 1 / (23.6 s))"]]

    def loop(s):
        a, b, c, d = (k * np.exp(-h * s) / (T * s + 1) for k, h, T in numbers.reshape(4, 3))
        first, second = 0.375 * (1 + 1 / (8.29 * s)), -0.075 * (1 + 1 / (23.6 * s))
        return second * (d - b * c * first / (1 + a * first))

    assert_matches_grid(tds.loop_margins(plant * controller, channel=1), loop, 20)


def test_a_chain_of_lags_in_state_space():
    found = tds.loop_margins(tds.transfer(lags(6)) * "1.2 exp(-40 s)")
    assert_matches_grid(found, lambda s: 1.2 * np.exp(-40 * s) / (s + 1) ** 6, 5)
    assert not found.stable


@pytest.mark.slow
def test_a_flexible_structure_of_fifty_states():
    model, exact = beam(25)
    found = tds.loop_margins(tds.transfer(model) * "0.3 exp(-0.2 s) (1 + 0.2 / s)")
    assert_matches_grid(found, lambda s: exact(s) * 0.3 * np.exp(-0.2 * s) * (1 + 0.2 / s), 300)


@pytest.mark.slow
def test_a_cancelled_unstable_pole_is_not_stable():
    found = tds.loop_margins(tds.transfer("1 / (s - 1)") * "(s - 1) / s")
    assert not found.stable and found.phase_margin == pytest.approx(90) and found.delay_margin == 0


@pytest.mark.slow
def test_diffusion_is_sampled():
    with pytest.warns(tds.UncertifiedWarning, match="sampled"):
        found = tds.loop_margins("2 exp(-sqrt(s))")
    assert not found.certified and found.gain_margin == pytest.approx(np.exp(PI) / 2)


@pytest.mark.parametrize(
    ("loop", "options", "cause"),
    [
        ([["1 / s", 1]], {}, "cannot be closed"),
        (np.eye(2), {}, "channel=0 to 1"),
        (np.eye(2), {"channel": 2}, "channel is 2"),
        ("1 / s", {"up_to": -1}, "up_to"),
        (tds.transfer("2 exp(-s L)", L=1.0).at(L=-1.0), {}, "negative net delay"),
        ("k / s", {}, "value"),
        (lambda s: 1 / (s + 1j), {}, "complex coefficients"),
    ],
)
def test_bad_input(loop, options, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.loop_margins(loop, **options)


def test_traced_values_are_refused():
    with pytest.raises(tds.TdsError, match="cannot run under jit"):
        jax.jit(lambda k: tds.loop_margins(tds.transfer("k / s", k=k)).gain_margin)(1.0)


def test_the_plots_mark_the_margins():
    found = tds.loop_margins("exp(-s) / s")
    above, _ = found.plot()
    bar = [[PI / 2, 0], [PI / 2, -20 * np.log10(PI / 2)]]
    assert any(np.allclose(x.get_xydata()[:2], bar) for x in above.lines)
    assert "phase margin 32.7°" in above.get_title() and "32.7042 degrees" in repr(found)
    dots = found.nyquist().lines[-1].get_xydata() @ [1, 1j]
    np.testing.assert_allclose(dots, [np.exp(-1j) / 1j, -2 / PI])
    plt.close("all")


@pytest.mark.slow
def test_a_rigid_body_in_dense_coordinates():
    above, below = [100, 10, 400], np.polymul([1, 0.2, 9, 0, 0], [1, 20, 100])
    plant = control.ss(control.tf(above, below))
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6)))[0]
    found = tds.loop_margins(
        tds.transfer(control.similarity_transform(plant, turn)) * "exp(-0.05 s) (s + 0.3)"
    )
    assert_matches_grid(
        found,
        lambda s: np.polyval(above, s) / np.polyval(below, s) * np.exp(-0.05 * s) * (s + 0.3),
        300,
    )


@pytest.mark.slow
def test_a_long_chain_of_fast_lags():
    A, B, C, D = lags(60)
    found = tds.loop_margins(tds.transfer((1e6 * A, 1e6 * B, C, D)) * "1e4 / s")
    assert_matches_grid(found, lambda s: 1e4 / s / (1e-6 * s + 1) ** 60, 6.5e5)


@pytest.mark.parametrize(("a", "kd"), [(1.0, 0.0), (0.0, 1.0)])
@pytest.mark.slow
def test_values_that_lower_a_degree(a, kd):
    found = tds.loop_margins(tds.transfer("(1 + kd s) exp(-s) / (s ((1 - a) s + 1))", a=a, kd=kd))
    assert found.certified and found.gain_margin == pytest.approx(PI / 2)


@pytest.mark.slow
def test_three_integrators_in_companion_form():
    above, below = 30 * np.poly([-1, -2]), np.polymul([1, 40, 400, 0, 0, 0], [0.01, 1])
    loop = control.tf(above, below)
    found = tds.loop_margins(tds.transfer(control.ss(loop)) * "40 exp(-0.01 s)")
    assert_matches_grid(found, lambda s: 40 * np.exp(-0.01 * s) * loop(s), 300)


@pytest.mark.slow
def test_a_faint_limit_at_high_frequency_sets_no_margin():
    found = tds.loop_margins("1e-4 (s + 100) (s + 400) (s + 1)^2 exp(-0.02 s) / (s^2 (s + 7)^2)")
    assert_matches_grid(
        found,
        lambda s: (
            1e-4
            * np.polyval(np.poly([-100, -400, -1, -1]), s)
            / (s * s + 7 * s) ** 2
            * np.exp(-0.02 * s)
        ),
        2000,
    )
