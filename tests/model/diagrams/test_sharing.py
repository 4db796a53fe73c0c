"""Poles that entries share though they are written differently, and loops of large models."""

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tdsjax as tds
from tdsjax.charts.pointwise import Nodes
from tdsjax.model.diagrams.transfer import read
from tdsjax.spectrum.neutral.torus import _grid

S = control.tf("s")


def order_of(block):
    return read(block).minor().degree


def rotated(poles, rng, outputs=1, inputs=1):
    """In coordinates in which no eigenvalue is exact."""
    size = len(poles)
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    A = turn @ (np.diag(poles) + np.eye(size, k=1)) @ turn.T
    return control.ss(A, rng.normal(size=(size, inputs)), rng.normal(size=(outputs, size)), 0)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(1, 12), st.sampled_from([[0.0], [0.0, 0.0], [0.3]]), st.integers(0, 999))
def test_a_state_space_entry_shares_its_poles(lags, shared, seed):
    rng = np.random.default_rng(seed)
    model = rotated([*shared, *-np.arange(1.0, lags + 1)], rng)
    other = f"exp(-2 s) / (s - {shared[0]})^{len(shared)}"
    for rows in ([[tds.transfer(model) * "exp(-s)", other]], [[model], [other]]):
        assert order_of(tds.transfer(rows)) == lags + len(shared)
    row, s = tds.transfer([[model, other]]), 0.2 + 0.7j
    assert np.isclose(row(s)[0, 0], model(s), rtol=1e-8)


def test_the_entries_of_one_model_take_a_delay_each():
    model = rotated([0.0, *-np.arange(1.0, 6)], np.random.default_rng(0), inputs=2)
    row = tds.transfer([[tds.transfer(model[0, 0]) * "exp(-s)", tds.transfer(model)[0, 1]]])
    gain = 0.1 / model(0.1).real.T
    pade = control.append(control.ss(control.tf(*control.pade(1.0, 8))), control.ss([], [], [], 1))
    expected = control.feedback(model * pade * gain).poles().real.max()
    assert expected < 0
    assert np.isclose(tds.spectral_abscissa((row * gain).feedback()), expected)


def test_a_pole_that_only_lies_near_is_not_shared():
    model = rotated([1e-6, -1.0, -2.0], np.random.default_rng(0))
    assert order_of(tds.transfer([[model, "1 / s"]])) == 4


def test_a_denominator_that_is_multiplied_out_shares_a_pole_with_a_parameter():
    row = tds.transfer([["exp(-s) / (s - a)", "1 / (s^2 + (1 - a) s - a)"]], a=0.1)
    assert order_of(row) == 2
    assert np.allclose(row(1j), [[np.exp(-1j) / (1j - 0.1), 1 / ((1j - 0.1) * (1j + 1))]])


LAGS = -np.diag(np.arange(1.0, 7)), np.ones((6, 1)), np.ones((1, 6))
COLUMN = [["exp(-s) / s"], ["1 / (s + 1)"]]
CROSSED = [["exp(-s) / (s + 1)", "exp(-3 s)"], ["exp(-7 s)", "exp(-3 s) / (s + 2)"]]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: (tds.transfer((*LAGS, 0)) * "1 - s/6").feedback(), "order 6.* is ill posed"),
        (lambda: (tds.transfer((*LAGS, 1)) * "exp(-s) s").feedback(), "order 6.* advanced"),
        (lambda: tds.transfer(CROSSED) ** -1, "negative net delay -3"),
        (
            lambda: tds.transfer([[tds.transfer(COLUMN) * 2, tds.transfer(COLUMN)]]),
            "share the pole",
        ),
    ],
)
def test_a_bad_diagram_is_refused_by_name(make, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.is_stable(make())


def test_close_lags_do_not_keep_a_loop_off_the_tiles():
    plant = tds.transfer(
        [[f"exp(-{i + 2 * j} s) / ({48 + i + 3 * j} s + 1)" for i in range(3)] for j in range(3)]
    )
    loop = (plant * np.diag([1.0, 2.0, 3.0]) * tds.transfer("k (1 + 0.02 / s)", k=0.1)).feedback()
    assert Nodes(loop.system, {"k": np.linspace(0.01, 1, 50)}).tile_tables


@pytest.mark.slow
def test_a_loop_of_many_resonances_is_charted_as_a_matrix(monkeypatch):
    modes = [(1 / k, 0.04 * k, 0.3 * k * k + 1) for k in range(1, 15)]
    plant = sum(tds.transfer(f"{a} / (s^2 + {b} s + {c})") for a, b, c in modes)
    loop = (plant * "exp(-L s)" * "k s / (0.1 s + 1)").feedback()
    monkeypatch.setattr(Nodes, "rightmost_everywhere", None)
    chart = tds.chart(loop, {"k": np.linspace(0.01, 0.3, 70), "L": np.linspace(0.01, 1, 70)})
    model = sum(control.ss(a / (S**2 + b * S + c)) for a, b, c in modes)
    model *= control.ss(0.3 * S / (0.1 * S + 1) * control.tf(*control.pade(1.0, 10)))
    assert chart.certified.all()
    assert np.isclose(chart.abscissa[-1, -1], control.feedback(model).poles().real.max())


def test_many_neutral_delays_need_no_more_starting_points():
    assert len(_grid(15, 1)[0]) <= len(_grid(4, 8)[0])
