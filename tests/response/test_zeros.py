"""Transmission zeros, against closed forms and python-control."""

import control
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import newton
from scipy.special import lambertw

import tdsjax as tds

T, S = tds.transfer, control.tf("s")
REGION = (-5, 5, 0, 50)
BRANCHES = np.arange(-20, 20)
LAMBERT = lambertw(-1, BRANCHES)  # the roots of s + exp(-s)


def assert_are(found, expected):
    left, right, bottom, top = np.array(found.region) + 1e-9 * np.array([-1, 1, -1, 1])
    inside = [
        z
        for z in np.array(expected, complex)
        if left <= z.real <= right and bottom <= z.imag <= top
    ]
    assert found.certified and found.multiplicities.sum() == len(inside)
    for value, count in zip(found.values, found.multiplicities, strict=True):
        assert np.isclose(inside, value, rtol=1e-8, atol=1e-8).sum() == count


@pytest.mark.parametrize(
    ("block", "expected"),
    [
        ("(s + exp(-s)) exp(-2 s) / (s + 1)^2", LAMBERT),
        ("(1 + s exp(-s)) / (s + 1)^2", -lambertw(1, BRANCHES)),
        ("(1 - exp(-s)) / s", 2j * np.pi * np.arange(1, 9)),
        ("exp(-s) / (s + 1)", []),
        ("(s + 4) exp(-300 s) / (s + 2)", [-4]),
        ("(s - 4) exp(-300 s) / (s + 2)", [4]),
        ("s^2 / (s + 1)^3", [0, 0]),
        ("(s + 1.000001) / (s + 1)", [-1.000001]),
        ((S + 1) ** 2 * (S + 3) / ((S + 1) * (S + 2) ** 3), [-1, -3]),
        (T("(s - 1) / (s + 2)") * "1 / (s - 1)", []),
        (T(1).feedback("exp(-s) (1 + 1/s) / (s + 3)"), [0, -3]),
        (T("1 + ki / s + s", ki=0.0), [-1]),
        ([["(s + 1) / (s + 2)", 0], [0, "(s + 2) / (s + 3)"]], [-1, -2]),
        ([[1, "exp(-s) / s"], [0, 1]], [0]),
        ([["(s + exp(-s)) / (s + 1)^2"], ["(s + exp(-s)) / (s + 2)^3"]], LAMBERT),
        ([["(s + 1) / (s + 2)", "(s + 3) exp(-s) / (s + 4)"]], []),
        (T([["1 / (s + 1)"], ["exp(-s)"]]) * T([["(s + 3) / (s + 4)", "(s + 3) / s"]]), [-3]),
    ],
)
def test_closed_forms(block, expected):
    assert_are(tds.zeros(block, region=REGION), expected)


def test_an_entry_that_underflows_proves_no_zero():
    with pytest.warns(tds.UncertifiedWarning, match="hides whether"):
        found = tds.zeros([["s - 4"], ["(s - 3) exp(-300 s)"]], region=(2, 5, 0, 1))
    assert not found.certified


def test_the_rightmost_and_those_right_of_a_line():
    block = "(s + exp(-s)) / (s + 1)^2"
    assert len(found := tds.zeros(block, n=3)) == 4
    assert_are(found, LAMBERT)
    assert_are(tds.zeros(block, right_of=-3), LAMBERT)


def test_the_column_of_wood_and_berry():
    column = [
        ["12.8 exp(-s) / (16.7 s + 1)", "-18.9 exp(-3 s) / (21 s + 1)"],
        ["6.6 exp(-7 s) / (10.9 s + 1)", "-19.4 exp(-3 s) / (14.4 s + 1)"],
    ]

    def numerator(s):
        crossed = 18.9 * 6.6 * (16.7 * s + 1) * (14.4 * s + 1) * np.exp(-6 * s)
        return crossed - 12.8 * 19.4 * (21 * s + 1) * (10.9 * s + 1)

    guesses = [-0.04, -0.1 + 0.046j, *(-0.11 + 1j * np.pi / 3 * np.arange(1, 50))]
    found = tds.zeros(column, region=REGION)
    assert_are(found, [newton(numerator, z, tol=1e-13) for z in guesses])
    assert found.plot().get_title().startswith("49 distinct zeros")


def with_hidden_modes(rng, states, outputs, inputs):
    """A model, and the same with an unreachable and an unobservable mode, in other coordinates."""
    A, B, C = (
        rng.normal(size=x) for x in ((states + 2,) * 2, (states + 2, inputs), (outputs, states + 2))
    )
    A[-1, :-1], B[-1], A[:-2, -2], C[:, -2] = 0, 0, 0, 0
    turn = np.linalg.qr(rng.normal(size=A.shape))[0]
    return control.ss(A[:-2, :-2], B[:-2], C[:, :-2], 0), (
        turn @ A @ turn.T,
        turn @ B,
        C @ turn.T,
        0,
    )


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 999))
def test_hidden_modes_of_a_large_model_are_no_zeros(seed):
    minimal, whole = with_hidden_modes(np.random.default_rng(seed), 4, 2, 2)
    assert_are(tds.zeros(T(whole) * "exp(-s)", region=(-50, 50, -50, 50)), minimal.zeros())


def test_a_large_model_of_deficient_rank():
    model = control.ss((S + 0.5) / ((S + 1) * (S + 2) * (S + 3) * (S + 4) * (S + 5)))
    A, B, C, _ = control.ssdata(model)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    block = turn @ A @ turn.T, turn @ B @ [[1, 0.3]], np.array([[0.7], [1]]) @ C @ turn.T, 0
    assert_are(tds.zeros(block, right_of=-np.inf), [-0.5])


def test_multiple_zeros_of_a_large_model():
    A, B, C, _ = control.ssdata(control.ss(S**2 * (S + 1) ** 2 / ((S + 2) * (S + 3)) ** 3))
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=A.shape))[0]
    assert_are(tds.zeros((turn @ A @ turn.T, turn @ B, C @ turn.T, 0), n=5), [0, 0, -1, -1])


def test_a_gain_of_zero_beside_a_large_model_leaves_no_zero():
    minimal, whole = with_hidden_modes(np.random.default_rng(0), 4, 1, 1)
    assert_are(tds.zeros(T(whole) * T("1 + ki / s", ki=0.0), right_of=-np.inf), minimal.zeros())


@pytest.mark.slow
def test_a_loop_keeps_the_zeros_of_its_blocks():
    plant = T([["exp(-s) / (s + 1)", 0], ["exp(-3 s) / (s + 1)", "(s + exp(-s)) / (s + 4)^2"]])
    assert_are(tds.zeros((plant * "1 + 2 / s").feedback(), region=REGION), [*LAMBERT, -2, -2])


def test_a_delay_among_the_states():
    A, delayed = np.eye(6, k=-1) - np.diag([1.0, 1, 1, 1, 1, 0]), -np.diag(np.eye(6)[5])
    A[4, 5] = 1
    block = tds.descriptor(np.eye(6), [A, delayed], [0, 1.0], np.eye(6)[:, :1], np.eye(6)[4:5], 0)
    assert_are(tds.zeros(block, n=4), LAMBERT)


@pytest.mark.parametrize(("outputs", "inputs"), [(3, 3), (3, 2)])
def test_thirty_states(outputs, inputs):
    minimal, whole = with_hidden_modes(np.random.default_rng(0), 30, outputs, inputs)
    expected = [z for z in minimal.zeros() if abs(z) < 1e6] if outputs == inputs else []
    assert_are(tds.zeros(whole, right_of=-np.inf), expected)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda: tds.zeros(np.zeros((2, 2)), n=1), "2x2 gain is zero at every s"),
        (lambda: tds.zeros("1 + s exp(-s)", right_of=0), "bounded region"),
        (lambda: tds.zeros("s + 1"), "exactly one of"),
        (lambda: tds.zeros("s + k", n=1), "No value for the parameter k"),
        (lambda: jax.jit(lambda k: tds.zeros(T("s + k", k=k), n=1))(1.0), "under jit"),
    ],
)
def test_a_bad_request_is_refused(ask, cause):
    with pytest.raises(tds.TdsError, match=cause):
        ask()
