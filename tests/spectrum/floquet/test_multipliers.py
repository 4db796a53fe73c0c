import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from periodic_systems import ACT_AND_WAIT, MATHIEU, act_and_wait_multiplier
from scipy.special import mathieu_a, mathieu_b

import tdsjax as tds
from tdsjax.model.periodic.form import periodic_form
from tdsjax.spectrum.floquet.answers import dominant_multipliers

UNDAMPED = MATHIEU.at(b=0.0, kappa=0.0)


def test_the_delayed_mathieu_equation():
    found = tds.multipliers(MATHIEU)
    pair = -0.4616681374 + 0.2214950848j * np.array([1, -1])
    assert len(found) == 4 and not found.certified and "estimated error" in repr(found)
    assert found.values[:2] == pytest.approx(pair, abs=1e-10)
    assert np.exp(found.exponents * found.period) == pytest.approx(found.values)
    assert tds.spectral_abscissa(MATHIEU) == pytest.approx(-0.106526946, abs=1e-9)
    assert tds.is_stable(MATHIEU) and tds.count_unstable(MATHIEU) == 0
    assert tds.count_unstable(MATHIEU, right_of=-0.2) == 2


@pytest.mark.parametrize("tau", [0.01, 1.0, 2 * np.pi, 4 * np.pi, 30.0])
def test_constant_coefficients_give_the_roots(tau):
    plant, system = (
        MATHIEU.at(eps=0.0, b=-0.9, tau=tau),
        tds.system("s^2 + 0.1 s + 3 + 0.9 exp(-s tau)", tau=tau),
    )
    exponents = tds.multipliers(plant, 2 if tau < 2 else 4).exponents
    roots = tds.roots(system, n=6).values
    assert abs(exponents[:, None] - roots).min(axis=1).max() < 1e-9
    assert exponents.real == pytest.approx(roots[: len(exponents)].real, abs=1e-9)
    assert tds.count_unstable(plant) == tds.count_unstable(system)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_no_delay_gives_the_ince_strutt_tongues(order):
    # x'' + (delta + 2 cos t) x = 0 is Mathieu's equation with a = 4 delta and q = 4.
    for edge, inwards in ((mathieu_b(order, 4) / 4, 1e-7), (mathieu_a(order, 4) / 4, -1e-7)):
        inside, outside = UNDAMPED.at(delta=edge + inwards), UNDAMPED.at(delta=edge - inwards)
        assert tds.count_unstable(inside) == 1 and tds.count_unstable(outside) == 0
        assert tds.multipliers(inside).values == pytest.approx([(-1) ** order] * 2, abs=0.02)
        assert tds.spectral_abscissa(outside) == 0 and not tds.is_stable(outside)


@settings(max_examples=15)
@given(st.floats(-2, 2), st.floats(-3, 3), st.floats(0.55, 0.95), st.floats(0, 1), st.booleans())
def test_act_and_wait_has_its_closed_form_whether_or_not_the_jump_is_declared(
    a, k, wait, share, is_declared
):
    tau = 2 * (1 - wait + share * (2 * wait - 1))
    plant = ACT_AND_WAIT.at(a=a, k=k, wait=wait, tau=tau, cut=wait * is_declared)
    if abs(expected := float(act_and_wait_multiplier(**plant.params))) > 1e-3:
        assert tds.multipliers(plant).values == pytest.approx([expected], rel=1e-9)


def test_jit_and_vmap_give_the_same_answers_and_flag_bad_values():
    def answers(T):
        plant = ACT_AND_WAIT.at(T=T, k=-1.0, a=-0.3)
        return tds.spectral_abscissa(plant), tds.count_unstable(plant)

    periods = np.array([1.8, 2.4, -1.0])
    abscissas, counts = jax.jit(jax.vmap(answers))(periods)
    expected = np.log(act_and_wait_multiplier(periods[:2], -0.3, -1.0, 0.6, 1.0)) / periods[:2]
    assert abscissas[:2] == pytest.approx(expected, abs=1e-11) and np.isnan(abscissas[2])
    assert counts.tolist() == [1, 1, tds.UNDECIDED]


def test_gradients_by_every_parameter_follow_the_closed_form():
    def exact(values):
        return jnp.log(abs(act_and_wait_multiplier(**values))) / values["T"]

    # The jump moves with `wait` while the break stays, and a gain of zero hides the jump.
    for plant in (ACT_AND_WAIT, ACT_AND_WAIT.at(k=0.0, cut=0.0)):
        found = jax.grad(tds.spectral_abscissa)(plant).params
        for name, expected in jax.grad(exact)(plant.params).items():
            assert found[name] == pytest.approx(float(expected), abs=1e-7), name


def test_many_systems_at_once():
    periods = np.array([1.8, 2.4, -1.0])
    forms = jax.vmap(lambda T: periodic_form(ACT_AND_WAIT.at(T=T)))(periods)
    found = dominant_multipliers(forms)
    expected = np.asarray(act_and_wait_multiplier(periods[:2], 0.5, 1.0, 0.6, 1.0))
    assert found.multiplier[:2] == pytest.approx(expected) and np.isnan(found.exponent[2])


def test_the_plot_has_the_circle_and_the_multipliers():
    ax = tds.multipliers(MATHIEU.at(b=-2.0), 6).plot()
    assert np.hypot(*ax.lines[0].get_data()) == pytest.approx(1.0)
    assert sum(len(points.get_offsets()) for points in ax.collections) == 6


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: tds.multipliers("s + exp(-s)"), "no period"),
        (lambda: tds.multipliers(MATHIEU, 0), "n is 0"),
        (lambda: jax.jit(tds.multipliers)(MATHIEU), "plain numbers"),
        (lambda: tds.is_stable(ACT_AND_WAIT.at(T=-1.0)), "period is -1"),
    ],
)
def test_bad_requests_are_refused(ask, message):
    with pytest.raises(tds.TdsError, match=message):
        ask()
