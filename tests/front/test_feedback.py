"""Closed loops against det(sI - A) det(I + E L(s)), with L(s) from python-control."""

from types import SimpleNamespace

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import tdsjax as tds
from tdsjax.model.system import form_of

POINTS = (0.3 + 0.7j, -0.4 + 2.1j)


def assert_closes(plant, response, poles, paths):
    form = form_of(plant)
    for s in POINTS:
        basis = np.outer(np.exp(-s * form.delays), s ** np.arange(form.coefs.shape[1]))
        found = np.linalg.det(np.atleast_2d(np.tensordot(basis, form.coefs)))
        loop = np.atleast_2d(response(s))
        closed = np.linalg.det(np.eye(len(loop)) + np.reshape(paths(s), (-1, 1)) * loop)
        assert found == pytest.approx(np.prod(s - np.asarray(poles)) * closed, rel=1e-8)


@pytest.mark.parametrize(
    "loop",
    [
        control.tf([2, 6], [1, 3, 2]),
        control.ss(control.tf([2, 6], [1, 3, 2])),
        signal.TransferFunction([2, 6], [1, 3, 2]),
        signal.ZerosPolesGain([-3], [-1, -2], 2),
        signal.lti([2, 6], [1, 3, 2]).to_ss(),
        ([0, 2, 6], [1, 3, 2]),
        SimpleNamespace(num=[2, 6], den=[1, 3, 2], Ts=0, InputDelay=[0.0], dt=None),
        ([[0, 1], [-2, -3]], [0, 1], [6, 2], 0),
    ],
)
def test_every_kind_of_model_gives_the_same_loop(loop):
    plant = tds.feedback(loop, gain="k", tau=0.5).at(k=3.0)
    response, paths = lambda s: (2 * s + 6) / (s**2 + 3 * s + 2), lambda s: 3 * np.exp(-s / 2)
    assert_closes(plant, response, [-1, -2], paths)


@pytest.mark.parametrize(
    "loop", [control.tf([1, -1], [1, 1, -2]), control.ss(np.diag([1, -2]), [0, 1], [1, 1], 0)]
)
def test_a_hidden_mode_is_kept(loop):
    assert_closes(tds.feedback(loop, 1.0), lambda s: 1 / (s + 2), [1, -2], lambda s: np.exp(-s))


@pytest.mark.parametrize("loop", [(-1, 1, 2, 0.5), ([-1], [1], [2], 0.5), ([[-1]], [1], 2, 0.5)])
def test_one_state_with_feedthrough_is_not_taken_for_a_discrete_tuple(loop):
    assert_closes(tds.feedback(loop, 1.0), lambda s: 2 / (s + 1) + 0.5, [-1], lambda s: np.exp(-s))


@settings(max_examples=12)
@given(st.integers(1, 7), st.integers(1, 3), st.booleans(), st.integers(0, 99))
def test_state_space_with_a_delay_for_each_input(states, inputs, has_feedthrough, seed):
    inputs = min(inputs, max(states, 4 - states))
    normal = np.random.default_rng(seed).normal
    A, B, C = (normal(size=n) for n in [(states, states), (states, inputs), (inputs, states)])
    loop = control.ss(A, B, C, has_feedthrough * normal(size=(inputs, inputs)))
    delays = 0.5 + np.arange(inputs)
    plant = tds.feedback(loop, delays)
    assert form_of(plant).neutral == has_feedthrough
    assert_closes(plant, loop, np.linalg.eigvals(A), lambda s: np.exp(-s * delays))


@pytest.mark.parametrize(
    ("num", "den", "poles"),
    [
        ([[[1], [2]], [[2], [4]]], [[[1, -1]] * 2] * 2, [1]),
        ([[[1], [2]], [[3], [4]]], [[[1, -1]] * 2] * 2, [1, 1]),
        ([[[1], [1, 1]], [[0], [0.5, 1]]], [[[1, 0, 0], [1, 0, 0]], [[1], [1, 3]]], [0, 0, -3]),
        ([[[1e3], [2]], [[1], [1e-3]]], [[[1, 1e3], [1, 0]], [[1, 1], [1, 0]]], [-1e3, 0, -1]),
    ],
)
def test_a_transfer_matrix_counts_each_pole_by_its_mcmillan_degree(num, den, poles):
    loop = control.tf(num, den)
    assert_closes(tds.feedback(loop, "h", h=1.0), loop, poles, lambda s: np.exp(-s))


@pytest.mark.parametrize(
    ("loop", "options", "cause"),
    [
        (control.tf([1], [1, 1], 0.1), {}, "discrete time"),
        (control.ss(0.5, 1, 1, 0, True), {}, "discrete time"),
        (signal.dlti([1], [1, 1]), {}, "discrete time"),
        (signal.dlti([1], [1, 1], dt=None), {}, "discrete time"),
        (signal.dlti([], [0.5], 1, dt=None), {}, "discrete time"),
        (signal.dlti(0.5, 1, 1, 0, dt=None), {}, "discrete time"),
        (signal.cont2discrete(([1], [1, 1]), 0.1), {}, "discrete time"),
        (signal.cont2discrete(([], [-1], 1), 0.1), {}, "discrete time"),
        (([0.5], [0.9], 2, 0.1), {}, "discrete time"),
        (([], [0.9], 2, 0.1), {}, "discrete time"),
        (([0.5], [0.9], 2, True), {}, "discrete time"),
        (([[0.5]], [[1]], [[1]], [[0]], 0.1), {}, "discrete time"),
        (SimpleNamespace(num=[1], den=[1, 1], Ts=0.1), {}, "discrete time .Ts=0.1"),
        (SimpleNamespace(num=[1], den=[1, 1], InputDelay=2), {}, "InputDelay=2"),
        (SimpleNamespace(A=-1, B=1, C=1, D=0, output_delay=[0.5]), {}, "output_delay"),
        (SimpleNamespace(A=-1, B=1, C=1, D=0, E=2), {}, "descriptor matrix E"),
        (control.ss(-1, [[1, 1]], 1, 0), {}, "1 outputs and 2 inputs"),
        (control.tf([1, 0, 0], [1, 1]), {}, "advanced"),
        (control.frd([1, 2], [1, 2]), {}, "FrequencyResponseData"),
        (
            control.tf([[[1, -1], [0]], [[0], [1]]], [[[1, 1, -2], [1]], [[1], [1, 1]]]),
            {},
            "cancels",
        ),
        (([1], [np.nan, 1]), {}, "NaN"),
        (([1], [0]), {}, "two polynomials"),
        (([1], [1, 1]), {"delay": -1}, "negative delay"),
        (([1], [1, 1]), {"delay": [1, 2]}, "2 entries for a loop with 1 input"),
        (([1], [1, 1]), {"gain": "2 k"}, "not a number or a name"),
        (([1], [1, 1]), {"h": 1.0}, "Unknown parameter 'h'"),
    ],
)
def test_bad_loop_is_refused_by_cause(loop, options, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.feedback(loop, **options)


def test_a_loop_given_to_system_points_to_feedback():
    with pytest.raises(tds.TdsError, match="tds.feedback"):
        tds.system(control.tf([1], [1, 1]))
