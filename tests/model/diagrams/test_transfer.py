"""Internal stability, against closed forms and python-control with Pade approximants."""

import pickle

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.model.diagrams.transfer import read
from tdsjax.model.system import fingerprint, form_of

T = tds.transfer


def lag(s, pole=2.0):
    return 3 / (s + pole)


@pytest.mark.parametrize(
    "source",
    [
        "3 / (s + 2)",
        lag,
        ([3], [1, 2]),
        (-2, 1, 3, 0),
        [["3 / (s + 2)"]],
        control.tf(3, [1, 2]),
        control.ss(-2, 3, 1, 0),
        signal.lti([3], [1, 2]),
        signal.ZerosPolesGain([], [-2], 3),
        signal.StateSpace(-2, 1, 3, 0),
    ],
)
def test_every_kind_of_block_gives_the_same_loop(source):
    closed = (T(source) * T("exp(-s L)", L=0.5)).feedback()
    assert closed(1j) == pytest.approx(1 / (1 + (1j + 2) * np.exp(0.5j) / 3))
    assert tds.spectral_abscissa(closed) == pytest.approx(2 * lambertw(-1.5 * np.e).real - 2)
    copy = pickle.loads(pickle.dumps(closed))
    assert fingerprint(copy.system) == fingerprint(closed.system)
    assert pickle.loads(pickle.dumps(closed.system))(1j) == closed.system(1j)


def test_a_pole_that_another_block_cancels_is_still_a_mode():
    closed = (T("exp(-0.1 s) / (s - 1)") * T("(s - 1) / (s + 2)")).feedback()
    assert tds.spectral_abscissa(closed) == pytest.approx(1)
    assert not tds.is_stable(T("1 / s") * T("1 - exp(-s)"))


@pytest.mark.parametrize(
    ("source", "modes"),
    [
        ("(1 - exp(-s)) / s", 0),
        ("(1 - exp(-s)) / (s^2 (s + 1))", 2),
        ("(s - 1) / (s^2 - 1)", 1),
        (control.tf([1, -1], [1, 0, -1]), 2),
        (["1 / s", "2 exp(-s) / s"], 1),
        ([["1 / (s^2 - 1)"], ["exp(-s) / (2 s - 2)"]], 2),
        ([["1 / s", 0], [0, "1 / s"]], 2),
        ([["1 / s", "1 / s^2"], [0, "1 / s"]], 2),
        ([["1 / s", "2 / s"], ["3 / s", "4 / s"]], 2),
        ([["exp(-s) / s", "2 exp(-2 s) / s"], ["3 exp(-3 s) / s", "6 exp(-s) / s"]], 1),
        ([["1 / (s - 1)", "2 / (s - 1)"], ["2 / (s - 1)", "4 / (s - 1) + 1"]], 1),
        (lambda s: jnp.array([[1, 2, 3], [2, 4, 6]]) / s**2, 2),
        (control.ss2tf(control.ss([[1, 2], [0.3, -1]], [[1, 0.2], [3, 1]], np.eye(2), 0)), 2),
        ([T("1 / s") * T("s / (s + 1)"), 1], 2),
    ],
)
def test_the_modes_of_one_block(source, modes):
    assert read(T(source)).minor().degree == modes


def test_a_hold_adds_no_mode():
    closed = (T("k (1 - exp(-s)) / s") * T("1 / s")).feedback().at(k=1.0)
    assert tds.is_stable(closed)
    assert tds.delay_margin(closed, "k") == pytest.approx(np.pi**2 / 2)


def test_a_term_whose_gain_is_zero_has_no_pole():
    closed = (T("exp(-s) / (s + 1)") * T("kp + ki / s", kp=0.5, ki=0.0)).feedback()
    assert tds.spectral_abscissa(closed) == pytest.approx(lambertw(-0.5 * np.e).real - 1)


@pytest.mark.parametrize("source", [2.0, [[1, 2], [3, 4]], "exp(-s)", "1 + s"])
def test_a_block_without_modes_is_stable(source):
    assert tds.is_stable(T(source))
    assert tds.spectral_abscissa(T(source)) == -np.inf


def pade(delay):
    part = control.ss(control.tf(*control.pade(delay / 8, 6)))
    return control.series(*[part.copy() for _ in range(8)])


def test_a_smith_predictor_and_its_chart():
    model, pi = T("1 / (2 s + 1)"), T("kp + ki / s", kp=4.0, ki=2.0)
    controller = pi.feedback(model * T("1 - exp(-3 s)"))
    closed = (T("K exp(-s L) / (2 s + 1)") * controller).feedback()
    assert tds.spectral_abscissa(closed.at(K=1, L=3)) == pytest.approx(-0.5, abs=1e-4)
    grid = {"K": np.linspace(0.8, 1.3, 6), "L": np.linspace(2.6, 3.5, 5)}
    chart = tds.chart(closed, grid)
    inner = control.ss(control.tf([4, 2], [1, 0]))
    inner = inner.feedback(control.ss(-0.5, 1, 0.5, 0) * (1 - pade(3.0)))
    for i, j in [(0, 0), (5, 4), (3, 1)]:
        loop = control.ss(-0.5, 1, grid["K"][i] / 2, 0) * pade(grid["L"][j]) * inner
        assert chart.abscissa[i, j] == pytest.approx(loop.feedback().poles().real.max(), abs=1e-6)
    assert chart.certified.all()


def test_a_row_that_shares_an_integrator_can_be_stabilised():
    plant = T([["exp(-0.2 s) / s", "0.5 exp(-0.5 s) / s"], [0, "exp(-0.3 s) / (s + 1)"]])
    expected = max(lambertw(-0.2).real / 0.2, lambertw(-0.3 * np.exp(0.3)).real / 0.3 - 1)
    assert tds.spectral_abscissa(plant.feedback()) == pytest.approx(expected)


def test_a_large_plant_is_a_matrix():
    A = np.diag(np.ones(7), -1) * 4 - np.diag(np.linspace(3, 5, 8))
    plant = control.ss(A, np.eye(8, 1) * 4, np.eye(8)[-1], 0)
    closed = (
        T(plant) * T("exp(-s L) (kp + ki / s + kd s)", L=1, kp=0.4, ki=0.2, kd=0.1)
    ).feedback()
    form = form_of(closed.system)
    assert form.is_matrix
    assert not form.neutral
    loop = control.tf(plant) * control.tf([0.1, 0.4, 0.2], [1, 0]) * control.tf(*control.pade(1, 8))
    assert tds.spectral_abscissa(closed) == pytest.approx(loop.feedback().poles().real.max())


def test_transformations_reach_parameters_and_captured_gains():
    plant = T("exp(-s L) / s", L=1.0)

    def abscissa(k, block):
        return tds.spectral_abscissa((k * block).feedback())

    w = lambertw(-2.0)
    by_gain, by_block = jax.grad(abscissa, (0, 1))(2.0, plant)
    assert by_gain == pytest.approx((w / (1 + w)).real / 2)
    assert by_block.params["L"] == pytest.approx((w / (1 + w) - w).real)
    stacked = jax.vmap(lambda k: (k * plant).feedback())(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(
        jax.vmap(lambda x: x(1.0))(stacked), [1 / (1 + np.e), 2 / (2 + np.e)]
    )


def test_equal_names_are_one_parameter():
    both = T("k / s") * T("exp(-s L) + k", k=2.0)
    assert both.parameter_names == ("k", "L")
    assert both.at(L=0)(1.0) == 6
    assert T("1 / (s + 1)^n", n=2).at(n=3)(1.0) == 1 / 8
    matrices = T(("A", "B", [[1, 0]], 0), A=-np.eye(2), B=np.ones((2, 1)))
    assert matrices.at(A=-2 * np.eye(2))(0.0) == 0.5


def test_an_advance_may_shorten_a_delay():
    closed = (T("exp(s)") * T("exp(-3 s) / s")).feedback()
    assert tds.spectral_abscissa(closed) == pytest.approx(lambertw(-2.0).real / 2)


def test_feedback_takes_a_transfer():
    closed = tds.feedback(T("exp(-s) / s"), gain="k", tau=1.0, k=1.0)
    assert tds.spectral_abscissa(closed) == pytest.approx(lambertw(-2.0).real / 2)


UNSTABLE = (np.diag([1.0, -1, -2, -3, -4]), np.ones(5), np.ones(5), 0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: T([["1/s", 1]]) * T([["2/s", 1]]), r"series.*2/s.*1 output, 2 inputs"),
        (lambda: T(np.eye(2)) + T(np.eye(3)), "sum: 2x2 gain"),
        (lambda: T(["1/s", 1]).feedback(), "loop.*1/s"),
        (lambda: T([["1/s", 1], ["2/s"]]), "row 1.*2/s"),
        (lambda: T(["1/s", 1])[1, 0], "selects nothing"),
        (lambda: T(-1).feedback(), r"feedback\(-1, 1\) is ill posed"),
        (lambda: T("s / (s + 1)").feedback(sign=1), "ill posed"),
        (lambda: T((-np.eye(5), np.ones((5, 2)), np.ones((2, 5)), -np.eye(2))).feedback(), "ill"),
        (lambda: T("exp(2 s) / (s + 1)"), r"exp\(2 s\) / \(s \+ 1\) has the negative net delay -2"),
        (lambda: (T("exp(s)") * T("1 / s")).feedback(), "negative net delay -1"),
        (lambda: tds.is_stable(T("1 / s") / T("exp(-s L)", L=2)), "negative net delay -2"),
        (lambda: T([1, control.tf(1, [1, 1], 0.1, name="pump")]), r"pump at \[0, 1\].*discrete"),
        (lambda: T("k / s", k=1) * T("k", k=2), "k is 1.0 in one block and 2.0"),
        (lambda: T("1 / s", k=1), "Unknown parameter 'k'"),
        (lambda: tds.is_stable(T("k / s")), "No value for the parameter k"),
        (
            lambda: tds.is_stable((T("s^2") * T("exp(-s) / s")).feedback()),
            "block feedback.*advanced",
        ),
        (lambda: T([T(UNSTABLE) * np.ones((1, 2)), T(UNSTABLE)]), "share the pole 1"),
        (lambda: T(None), "no transfer function"),
        (lambda: T("1 / s").feedback(sign=2), "sign is 2"),
    ],
)
def test_a_bad_diagram_is_refused_by_name(make, cause):
    with pytest.raises(tds.TdsError, match=cause):
        make()
