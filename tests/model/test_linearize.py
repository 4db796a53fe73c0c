"""Linearisations against derivatives and equilibria worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdsjax as tds
from tdsjax.model.enclosure import is_enclosed
from tdsjax.model.grids import check_grid
from tdsjax.model.layouts import Expand
from tdsjax.model.system import form_of
from tdsjax.model.tables import tabulate


def blood_cells(x, delayed, beta=0.2, gamma=0.1, n=10, tau=17.0):
    return beta * delayed / (1 + delayed**n) - gamma * x


def delayed_gain(beta, gamma=0.1, n=10):
    """The coefficient of exp(-s tau) at the positive equilibrium."""
    return gamma * (n - 1 - n * gamma / beta)


@pytest.fixture(scope="module")
def mackey_glass():
    return tds.linearize(blood_cells, [0, "tau"], equilibrium=1.2)


def test_mackey_glass_at_its_defaults(mackey_glass):
    form = form_of(mackey_glass)
    np.testing.assert_allclose(form.coefs, [[0.1, 1], [0.4, 0]], rtol=1e-13)
    assert form.delays.tolist() == [0, 17]


def test_the_equilibrium_stays_on_its_branch_far_from_the_guess(mackey_glass):
    beta = np.geomspace(0.1001, 50, 30)
    tables = tabulate(mackey_glass, {"beta": beta, "tau": np.array([1.0, 2.0])})
    np.testing.assert_allclose(tables.form.coefs[1][0], delayed_gain(beta)[:, None], rtol=1e-10)
    assert tds.equilibrium(mackey_glass.at(beta=5.0)) == pytest.approx(49**0.1)
    assert is_enclosed(mackey_glass, ["tau"])


def test_gradients_include_the_move_of_the_equilibrium(mackey_glass):
    slope = jax.jit(jax.grad(lambda beta: form_of(mackey_glass.at(beta=beta)).coefs[1, 0]))(0.3)
    assert slope == pytest.approx(10 * 0.1**2 / 0.3**2)


def test_an_equilibrium_that_ceases_to_exist_is_reported(mackey_glass):
    for beta in (0.01, 0.03, 0.05, 0.07, 0.09):
        found = check_grid(mackey_glass, {"beta": np.array([0.2, beta])})
        assert found.invalid == 1 and f"at beta = {beta}. No equilibrium" in found.causes


@pytest.mark.parametrize(
    ("equilibrium", "gain"),
    [(0, -0.3), (lambda beta, gamma, n: (beta / gamma - 1) ** (1 / n), delayed_gain(0.3))],
)
def test_an_exact_equilibrium_needs_no_search(equilibrium, gain):
    plant = tds.linearize(blood_cells, [0, "tau"], equilibrium).at(beta=0.3)
    assert form_of(plant).coefs[1, 0] == pytest.approx(gain)
    assert is_enclosed(plant, ["beta", "gamma"])


def test_a_vector_state_with_a_parameter_that_has_no_first_value():
    def predation(x, delayed, capacity):
        return jnp.array([x[0] * (1 - x[0] / capacity - x[1]), delayed[0] * delayed[1] - x[1]])

    plant = tds.linearize(predation, delays=[0, 0.5], equilibrium=[1.1, 0.6]).at(capacity=4.0)
    form = form_of(plant, expand=Expand.ENTRIES)
    np.testing.assert_allclose(form.coefs[0, 0], [[0.25, 1], [0, 1]], atol=1e-13)
    np.testing.assert_allclose(form.coefs[1, 0], [[0, 0], [-0.75, -1]], atol=1e-13)


@pytest.mark.parametrize(
    ("rhs", "delays", "equilibrium", "cause"),
    [
        (blood_cells, [0, -1], 1.0, "negative delay"),
        (blood_cells, [0, 1], np.nan, "NaN"),
        (blood_cells, [0, 1], "one", "real state"),
        (blood_cells, [0, 1], lambda alpha: alpha, "Unknown parameter 'alpha'"),
        (blood_cells, ["tau"], 1.0, "with 0 for the present state"),
        (lambda x: -x, [0, 1], 0.0, "must take 2 states"),
        (lambda x, y: -np.sin(y), [0, 1], 0.0, "NumPy"),
        (lambda x, y: x[0] - y[1], [0, 1], [0, 0], "a real rate for each state"),
        (lambda x, y: 1 + x * y, [0, 1], 1.0, "No equilibrium"),
    ],
)
def test_bad_input_is_refused_by_cause(rhs, delays, equilibrium, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.linearize(rhs, delays, equilibrium)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda x, y, t: -(1 + jnp.cos(t)) * y,
        lambda x, y, t=0.0: jnp.sin(t) - y,
        lambda x, y, *, t=0.0: jnp.sin(t) * (x - y) - x,
        lambda x, y, t=0: -np.cos(t) * y,
        lambda x, y, t=0: -y if t < 5 else y,
        lambda x, y, k, t=0.0: -jnp.where(t > 5, k, 1.0) * y,
    ],
)
def test_a_right_hand_side_that_uses_the_time_is_refused(rhs):
    with pytest.raises(tds.TdsError, match="depends on the time t"):
        tds.linearize(rhs, [0, 1], 0.0)


@pytest.mark.parametrize(
    ("rhs", "delays", "values"),
    [
        (lambda x, y, t: -2 * y, [0, 1], {}),
        (lambda x, y, t=0, n=1: -2 * y**n, [0, 1], {}),
        (lambda x, y, t: -t * y, [0, 1], {"t": 2.0}),
        (lambda x, y, t=1.0: -2 * t * y, [0, "t"], {}),
    ],
)
def test_t_may_be_unused_or_a_constant_or_a_delay(rhs, delays, values):
    assert tds.linearize(rhs, delays, 0.0, **values)(1j) == pytest.approx(1j + 2 * np.exp(-1j))
