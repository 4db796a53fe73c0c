"""Transfers in time, against closed forms, Laplace inversion and python-control."""

import json
import math
import pickle
import runpy
from pathlib import Path

import control
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import tdsjax as tds
from tdsjax import transfer
from tdsjax.front import cli
from tdsjax.simulation.transfers.realisation import realisation_of

slow = pytest.mark.slow
PLANT = transfer("exp(-s L) / (2 s + 1)", L=1.0)
PID = transfer("kp + ki / s + kd s", kp=0.9, ki=0.45, kd=0.4)
SPRING = transfer("K exp(-s L) / (s^2 + 2 z s + 1)", K=1.0, L=1.5, z=0.3)
ECHO = transfer("k exp(-s L)", k=0.5, L=1.0).feedback()
MASS, STIFFNESS = np.array([[2, 0.3], [0.3, 1]]), np.array([[3, -1], [-1, 2.0]])


def column():
    """Wood and Berry's."""
    first = ["12.8 exp(-s) / (16.7 s + 1)", "-18.9 exp(-3 s) / (21 s + 1)"]
    return transfer([first, ["6.6 exp(-7 s) / (10.9 s + 1)", "-19.4 exp(-3 s) / (14.4 s + 1)"]])


def wood_berry():
    controller = [["0.375 (1 + 1 / (8.29 s))", 0], [0, "-0.075 (1 + 1 / (23.6 s))"]]
    return (column() * transfer(controller)).feedback()


def predicted():
    """The predictor moves the unstable pole to -1: T = exp(-s) / (s + 1)."""
    window = transfer(lambda s: 2 * tds.exponential_kernel(s, -1.0, 1.0))
    return (transfer("exp(-s) / (s - 1)") * (1 + window) ** -1).feedback(2 * math.e)


DIAGRAMS = {
    "ideal PID": lambda: (PLANT * PID).feedback(),
    "sensitivity": lambda: 1 / (1 + PLANT * PID),
    "control after a filter": lambda: PID.feedback(PLANT) * "1 / (s + 1)",
    "filter after the control": lambda: "1 / (s + 1)" * PID.feedback(PLANT),
    "improper loop": lambda: (PID * "(s + 2) / (s + 1)").feedback(),
    "derivative switched off": lambda: PID.at(kd=0.0),
    "Smith": lambda: (PLANT * PID.feedback("(1 - exp(-0.8 s)) / (2 s + 1)")).feedback(),
    "advance first": lambda: "exp(0.4 s)" * ("1 / (s + 1)" * PLANT),
    "Dahlin": lambda: (PLANT * (transfer("exp(-s) / (s + 1)").feedback(sign=1) / PLANT)).feedback(),
    "decoupler": lambda: column() ** -1 * transfer([[column()[0, 0], 0], [0, column()[1, 1]]]),
    "inverse model": lambda: (
        "1 / (s + 1)^2" / transfer(control.ss(control.tf([1, 2], [1, 3, 5, 1])))
    ),
    "masses": lambda: transfer(lambda s: MASS * s**2 + STIFFNESS) ** -1,
    "holds": lambda: transfer("(1 - exp(-s))^2 / s^2"),
    "double pole cancelled": lambda: transfer("(1 - s - exp(-s)) / s^2"),
    "kernels": lambda: transfer(
        lambda s: tds.gamma_kernel(s, 3, 2.0) * tds.uniform_kernel(s, 0.5, 1.5) / s
    ).feedback(0.1),
    "descriptor": lambda: tds.descriptor(
        np.diag([1, 0]), [[[-1, 1], [1, -1.5]], [[0, 0], [0, 0.5]]], [0, 1], [1, 1], [1, 1], 0.3
    ),
}


def check_realisation(block, s=0.3 + 0.7j):
    model = realisation_of(block)
    n, past = model.states, np.tensordot(np.exp(-s * model.delays), model.past, 1)
    own = np.diag(np.where(np.arange(len(past)) < n, s, 1))
    found = np.linalg.solve(own - np.hstack([model.present[:, :n], past]), model.present[:, n:])
    assert (model.delays > 0).all()
    assert np.allclose(found[-block.shape[0] :], block(s), rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", DIAGRAMS)
def test_the_states_have_the_transfer_of_the_diagram(name):
    check_realisation(DIAGRAMS[name]())


def test_a_delay_behind_a_large_model_keeps_few_signals():
    A, B, C = np.random.default_rng(0).normal(size=(3, 30, 30))
    loop = (transfer((A - 9 * np.eye(30), B[:, :1], C[:1], 0)) * PID * "exp(-s)").feedback()
    check_realisation(loop)
    assert realisation_of(loop).past.shape[2] <= 6


BLOCKS = ["0.3", "0.4 exp(-s)", "exp(-0.7 s) / (s + 1)", "(s + 3) / (4 s + 1)", "0.2 / s"]
JOINS = [lambda a, b: a * b, lambda a, b: a - b, lambda a, b: a.feedback(b)]
JOINS += [lambda a, b: (a * "1 / (s + 2)").feedback("1 + 0.5 s") * b]


@slow
@given(
    st.recursive(
        st.sampled_from(BLOCKS).map(transfer),
        lambda parts: st.builds(lambda f, a, b: f(a, b), st.sampled_from(JOINS), parts, parts),
        max_leaves=5,
    )
)
def test_so_have_those_of_any_diagram(block):
    check_realisation(block)


@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (PID, "improper"),
        (PID.feedback(PLANT), "improper"),
        ("exp(-sqrt(s))", "fractional"),
        (lambda s: tds.gamma_kernel(s, 2.5, 1.0), "fractional"),
        (transfer("exp(s)"), "negative net delay"),
        ("k / (s + 1)", "No value for the parameter k"),
    ],
)
def test_what_has_no_response_is_refused(block, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.step_response(block, 1.0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: tds.step_response(PLANT, L=2.0), r"\.at\(L="),
        (lambda: tds.impulse_response(PLANT, [-2, -1]), "t = 0"),
        (lambda: tds.step_info(PLANT, RiseTimeLimits=(10, 90)), "RiseTimeLimits"),
        (lambda: tds.step_info(PLANT, SettlingTimeThreshold=2), "SettlingTimeThreshold"),
        (lambda: tds.step_info(PLANT * 1j), "complex"),
        (lambda: tds.simulate(PLANT, jnp.sin, 1.0, forcing=1.0), "history of a transfer"),
        (lambda: tds.simulate(PLANT, 0.0, 1.0, forcing=[1, 2]), "shape"),
        (lambda: tds.simulate(PLANT, 0.0, 1.0, forcing=1.0, links=8), "no outputs"),
    ],
)
def test_bad_requests_are_named(call, cause):
    with pytest.raises(tds.TdsError, match=cause):
        call()


def spring(t, z):
    t, w = np.maximum(t, 0), math.sqrt(1 - z**2)
    return 1 - np.exp(-z * t) * (np.cos(w * t) + z / w * np.sin(w * t))


@pytest.mark.parametrize(("gain", "z"), [(1.0, 0.3), (-3e-7, 0.6), (2.0, 0.02)])
def test_the_figures_of_a_spring(gain, z):
    info = tds.step_info(SPRING.at(K=gain, z=z))
    half = math.pi / math.sqrt(1 - z**2)
    ratio = math.exp(-z * half)
    swings = math.floor(math.log(0.02) / math.log(ratio))
    start, end = (brentq(lambda t, x=x: spring(t, z) - x, 0, half) for x in (0.1, 0.9))
    edge = 1 - 0.02 * (-1) ** swings
    settled = brentq(lambda t: spring(t, z) - edge, swings * half, (swings + 1) * half)
    least, most = sorted([gain * min(0.9, 1 - ratio**2), gain * (1 + ratio)])
    expected = [end - start, 1.5 + settled, least, most, 100 * ratio, 0]
    expected += [abs(gain) * (1 + ratio), 1.5 + half, gain]
    assert list(info) == list(control.step_info(control.tf(1, [1, 1])))
    assert list(info.values()) == pytest.approx(expected, rel=1e-6, abs=0)
    assert pickle.loads(pickle.dumps(info)) == info == jax.tree.map(lambda x: x, info)
    assert "overshoot" in info.plot().get_legend().get_texts()[1].get_text()
    plt.close("all")


def test_a_peak_that_is_only_approached_and_a_response_without_an_end():
    info = tds.step_info(SPRING.at(z=2.0))
    assert (info["Peak"], info["PeakTime"], info["Overshoot"]) == (1, math.inf, 0)
    early = tds.step_info(SPRING, 3.0)
    assert (early["Peak"], early["PeakTime"]) == pytest.approx((spring(1.5, 0.3), 3.0))
    assert math.isnan(early["SettlingTime"]) and math.isnan(early["RiseTime"])
    with pytest.warns(tds.UncertifiedWarning, match="not stable"):
        info = tds.step_info(SPRING.at(z=-0.01))
    assert info["Peak"] == math.inf and math.isnan(info["SteadyStateValue"])


def test_a_solver_that_gives_up_leaves_no_figure():
    with pytest.warns(tds.UncertifiedWarning, match="step limit"):
        info = tds.step_info(SPRING, max_steps=100)
    assert np.isnan(list(info.values())).all()


def test_the_command(capsys, monkeypatch):
    monkeypatch.setattr(cli, "enable_cache", lambda: None)
    line = ["step", SPRING.description, "--set", "K=1", "--set", "L=1.5", "--set"]
    assert cli.main([*line, "z=0.6", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["PeakTime"] == pytest.approx(1.5 + math.pi / 0.8)
    assert cli.main([*line, "z=-0.1"]) == 1
    assert cli.main([*line, "z=0.6", "--band", "5"]) == 2
    assert "--band is 5" in capsys.readouterr().err


def test_impulses_recur_round_a_loop():
    found = tds.impulse_response(ECHO * "(s + 2) / (s + 1)", np.arange(-1, 4.5, 0.25))
    times, weights = np.asarray(found.times), {k: -((-0.5) ** k) for k in range(1, 5)}
    assert np.allclose(found.impulses, [weights.get(t, 0) for t in times], atol=1e-12)
    tails = sum(x * np.exp(k - times) * (times >= k) for k, x in weights.items())
    assert np.allclose(found.values, tails, atol=1e-8)
    assert len(found.plot().collections[0].get_segments()) == 4
    plt.close("all")


@slow
def test_any_input_from_a_steady_state():
    def pulse(t):
        return 3 + 20.0 * (t > 5) * (t < 5.05)

    times = np.linspace(1, 12, 23)
    found = tds.simulate(SPRING, 3.0, times, forcing=pulse, K=2.0)
    expected = 6 + 40 * (spring(times - 6.5, 0.3) - spring(times - 6.55, 0.3))
    assert np.allclose(found.values, expected, atol=1e-7, rtol=0)


@slow
def test_an_output_that_cancels_is_followed_to_the_end():
    block = PLANT * "1 / (0.3 s + 1)" - "1 / (0.3 s + 1)" * PLANT
    for found in (
        tds.simulate(block, 0.0, 9.0, forcing=jnp.sin),
        tds.impulse_response(block, 99.0),
    ):
        assert abs(found.values).max() < 1e-9


def inverted(block, times):
    """Bromwich's integral of T(s), smoothed over a 4000th of the duration."""
    period = 4 * times[-1]
    s = (22 + 2j * np.pi * np.arange(2**14)) / period
    blur = (7 / s[-1].imag * s) ** 2 / 2
    values = np.array(block(s)).reshape(len(s), -1) * (np.exp(blur) * (1 - blur))[:, None]
    values[0] /= 2
    return [
        2 / period * (np.exp(np.outer(times, s)) @ x).real for x in (values / s[:, None], values)
    ]


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: wood_berry() * "1 + 2 s",
        lambda: (transfer("exp(-s) / ((0.1 s + 1)^12 (1e-7 s + 1))") * "0.2 + 0.1 / s").feedback(),
    ],
)
def test_responses_are_the_inverse_transforms(make):
    block, times = make(), np.arange(1.3, 20)
    for respond, expected in zip(
        (tds.step_response, tds.impulse_response), inverted(block, times), strict=True
    ):
        found = respond(block, times)
        assert np.allclose(found.values.reshape(expected.shape), expected, atol=1e-7, rtol=0)
    assert np.shape(found.plot()) == (block.shape if block.shape != (1, 1) else ())
    plt.close("all")


@slow
def test_a_predictor_of_an_unstable_plant_adds_no_unstable_mode():
    times = np.arange(1.5, 60)
    step, impulse = (
        f(predicted(), times).values for f in (tds.step_response, tds.impulse_response)
    )
    assert np.allclose(step, 1 - np.exp(1 - times), atol=1e-7, rtol=0)
    assert np.allclose(impulse, np.exp(1 - times), atol=1e-7, rtol=0)


@slow
def test_a_matrix_agrees_with_python_control():
    model = control.ss([[-1, -1], [1, 0]], [[-0.7, 0.7], [0, 0]], [[1.4, -1.4], [0.3, 1]], 0)
    info = tds.step_info(transfer(model) * "exp(-0.5 s)", SettlingTimeThreshold=0.05)
    expected = control.step_info(model, np.linspace(0, 20, 20001), SettlingTimeThreshold=0.05)
    for row, entry in np.ndindex(2, 2):
        for key, value in expected[row][entry].items():
            value += 0.5 * (key in ("SettlingTime", "PeakTime"))
            assert info[row][entry][key] == info[key][row, entry] == pytest.approx(value, abs=2e-3)


@slow
def test_default_times_show_a_slow_bump_that_follows_a_quick_rise():
    found = tds.step_response("1 / (s + 1) + 0.0005 s / ((s + 0.001) (s + 0.002))")
    assert 4000 < found.times[-1] < 8000
    assert found.values.max() == pytest.approx(1.125, abs=1e-4)


@slow
def test_figures_move_with_the_jumps_and_kinks_that_they_sit_on():
    """Behind the echoes, the response jumps to k at L, and falls or rises until 2 L."""

    def figures(values):
        block = ECHO.at(k=values[0], L=values[1]) * transfer("(a s + 1) / (s + 1)", a=values[2])
        info = tds.step_info(block)
        return jnp.stack([info["Peak"], info["PeakTime"], info["SettlingTime"]])

    def peaks(k, delay, a):
        return [a * k, delay] if a > 1 else [k * (1 + (a - 1) * jnp.exp(-delay)), 2 * delay]

    for a in (0.4, 0.0, 2.0):  # a peak before a jump, on a kink, and after a jump
        point, free = np.array([0.5, 3.0, a]), 3 if a else 2  # a change of a = 0 would add jumps
        pull = jax.vjp(figures, point)[1]
        found = np.array([pull(row)[0] for row in np.eye(3)])
        expected = jax.jacfwd(lambda x: jnp.stack(peaks(*x)))(point)
        assert np.allclose(found[:2, :free], expected[:, :free], atol=1e-5)

    def share(t, k, delay, a):
        echoes = ((-k) ** j * (1 + (a - 1) * jnp.exp((j + 1) * delay - t)) for j in range(7))
        return (1 + k) * sum(echoes)

    settled = brentq(lambda t: share(t, *point) - 1.02, 21, 24)
    slope, *changes = jax.grad(share, range(4))(settled, *point)
    assert np.allclose(found[2], -np.array(changes) / slope, atol=1e-5)


@slow
def test_a_gradient_repeats_steps_whose_errors_are_only_rounding():
    """The loop is 0.2 exp(-s L) / s, so its response is a polynomial from one delay to the next."""
    loop, times = (PLANT * "0.4 + 0.2 / s").feedback(), np.linspace(0, 25, 26)

    def exact(delay):
        ramps = (-0.2 * jnp.maximum(times - k * delay, 0) for k in range(1, 9))
        return -sum(x**k / math.factorial(k) for k, x in enumerate(ramps, 1)).sum()

    found = jax.grad(lambda delay: tds.step_response(loop.at(L=delay), times).values.sum())(3.01)
    assert abs(found - jax.grad(exact)(3.01)) < 1e-6


@slow
def test_figures_of_a_batch_under_jit():
    delays = np.array([0.0, 0.5, 30.0])
    found = jax.jit(jax.vmap(lambda delay: tds.step_info(PLANT.at(L=delay))))(delays)
    assert np.allclose(found["SettlingTime"], delays + 2 * math.log(50))
    assert np.allclose(found["RiseTime"], 2 * math.log(9))


@slow
def test_the_example_finds_the_gain_and_the_delay():
    names = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fit_delay.py"))
    assert names["fitted"] == pytest.approx(names["truth"], rel=0.02)
