"""Tuning for the least abscissa and the greatest margin."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.optimisation import following
from tdsjax.optimisation.request import problem_of
from tdsjax.optimisation.space import space_of

EXAMPLES = Path(__file__).parents[2] / "examples"

first_order = tds.system("s + k exp(-s tau)", tau=1.0)
pendulum = tds.system("s^2 - 1 + (1.5 + d s) exp(-s tau)")


def test_double_root():
    best = tds.optimize(first_order, over={"k": (0, 5)})
    assert best.params["k"] == pytest.approx(1 / np.e)
    assert -1 - 1e-6 < best.value < -0.9999
    assert best.certified and best.feasible and best.converged
    assert best.value == tds.spectral_abscissa(best.system)
    assert (np.diff(best.history) <= 0).all() and best.history[-1] == pytest.approx(-1, abs=1e-4)
    assert best.path["k"].shape == best.history.shape
    assert "abscissa" in repr(best)
    assert best.plot().get_ylabel() == "spectral abscissa"


@pytest.mark.parametrize(("bounds", "k"), [((0, 0.2), 0.2), ((1, None), 1.0), ((0.3, 0.3), 0.3)])
def test_optimum_on_a_bound(bounds, k):
    best = tds.optimize(first_order, over={"k": bounds})
    assert best.params["k"] == pytest.approx(k, abs=1e-14)
    assert best.value == pytest.approx(lambertw(-k).real)


def test_own_optimiser():
    best = tds.optimize(first_order, over={"k": (0, 1)}, optimizer=optax.adam(0.01), steps=100)
    assert best.value < -0.9 and len(best.history) == 100 and not best.converged


def test_decay_out_of_reach_is_flagged():
    with pytest.warns(tds.UncertifiedWarning, match="decay rate of 2"):
        best = tds.optimize(first_order, over={"k": (0, 5)}, decay=2.0)
    assert not best.feasible and best.value < -0.99


def test_triple_root():
    best = tds.optimize(tds.system("s^2 + (p + d s) exp(-s)"), over={"p": (0, 2), "d": (0, 2)})
    assert best.value == pytest.approx(np.sqrt(2) - 2, abs=1e-3)
    assert best.params == pytest.approx({"p": 0.0791223399, "d": 0.4611587920}, abs=1e-3)


@pytest.mark.slow
def test_gain_vector_from_zero():
    a = np.array([[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]])
    b = np.array([-0.1, -0.2, 0.1])
    plant = tds.system(
        lambda s, gains: s * jnp.eye(3) - a - jnp.outer(b, gains) * jnp.exp(-5 * s),
        gains=np.zeros(3),
    )
    best = tds.optimize(plant, over=["gains"])
    assert best.value < -0.149 and best.certified
    np.testing.assert_allclose(best.params["gains"], [0.4718, 0.5076, 0.6035], atol=0.01)


def test_followed_roots_never_set_a_false_record(monkeypatch):
    # Each mode is s + g exp(-s), with g = k or 2 - k, or a gain whose roots lie further left.
    def gains(k):
        return np.array([2, 0, 0.4, 0.5, 0.6, 0.7]) + k * np.array([-1, 1, 0, 0, 0, 0])

    def rightmost(problem, point, guess):
        counted.append(point)
        roots = lambertw(-gains(0.6 + 0.8 * point[0]))
        return roots[roots.real.argmax()]

    monkeypatch.setattr(following, "_rightmost", rightmost)  # spares the count's compilation
    plant = tds.system(lambda s, k: s * jnp.eye(6) + jnp.diag(gains(k)) * jnp.exp(-s), k=0.6)
    problem, counted = problem_of(plant, {"k": (0.6, 1.4)}, None, 0.0, None, None), []
    assert following.is_worth_following(problem)
    follower = following.Follower(1, 1)
    for k, counts in ((0.8, 1), (0.7, 1), (1.1, 2), (1.2, 2)):
        score, gradient = follower(problem, np.array([[(k - 0.6) / 0.8]]))
        gain = max(k, 2 - k)
        root = lambertw(-gain)
        slope = 0.8 * np.sign(k - 1) * (root / (gain * (1 + root))).real
        np.testing.assert_allclose((score.value[0], gradient[0, 0]), (root.real, slope), 1e-5)
        assert len(counted) == counts


@pytest.mark.parametrize("start", [2.0, -1.0])
def test_greatest_margin(start):
    best = tds.optimize(pendulum.at(d=start), over={"d": (-5, 5)}, margin="τ")
    assert best.value == pytest.approx(0.7572961486, abs=1e-9)
    assert best.params["d"] == pytest.approx(1.61222948, abs=1e-5)
    assert best.certified and best.history[-1] == pytest.approx(best.value)


def test_system_that_cannot_be_stabilised():
    with pytest.warns(tds.UncertifiedWarning, match="stable"):
        best = tds.optimize(pendulum, over={"d": (-5, -1)}, margin="tau")
    assert best.value == 0 and not best.feasible and best.params["d"] == pytest.approx(-1)


@pytest.mark.slow
def test_margin_with_a_decay_rate_for_uncertain_plants():
    # The margin pi / (2 k) wants a small gain; the root -0.5 of the slower plant needs this one.
    plant = tds.system("s + gain k exp(-s tau)", tau=0.2)
    best = tds.optimize(
        plant, {"k": (0.01, 5)}, margin="tau", decay=0.5, uncertain={"gain": [1.0, 2.0]}, starts=2
    )
    k = 0.5 * np.exp(-0.1)
    assert best.feasible and best.params["k"] == pytest.approx(k, rel=1e-6)
    assert best.value == pytest.approx(np.pi / (4 * k), rel=1e-6)
    assert best.system.params["gain"] == 2


@given(st.floats(-1e4, 1e4), st.sampled_from([(0.1, 0.7), (None, -3), (2, None), (1, 1)]))
def test_every_point_lies_within_the_bounds(point, bounds):
    space = space_of(first_order, {"k": bounds})
    assert space.low <= space.fold(np.array([point])) <= space.high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": {}}, "over must name"),
        ({"over": {"kk": (0, 1)}}, "Did you mean k"),
        ({"over": {"k": (1, 0)}}, "lower first"),
        ({"over": {"k": (0, np.nan)}}, "lower first"),
        ({"over": {"k": 3}}, "bounds of k"),
        ({"over": {"tau": (0, 1)}}, "No value for the parameter k"),
        ({"margin": "k"}, "both tuned and the margin"),
        ({"margin": "h"}, "Unknown parameter"),
        ({"decay": -1}, "positive"),
        ({"starts": 0}, "starts is 0"),
        ({"optimizer": optax.adam}, "optax.adam"),
        ({"uncertain": {"k": [1, 2]}}, "both tuned and uncertain"),
        ({"uncertain": {"tau": 1.0}}, "for each plant"),
        ({"uncertain": {"tau": [1.0, -1.0]}}, "negative delay"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(tds.TdsError, match=message):
        tds.optimize(first_order, **{"over": {"k": (0, 5)}} | options)


def test_traced_system_is_refused():
    with pytest.raises(tds.TdsError, match="outside jit"):
        jax.jit(lambda tau: tds.optimize(first_order.at(tau=tau), ["k"]).value)(1.0)


def test_optax_example():
    names = runpy.run_path(str(EXAMPLES / "optax_margin.py"))
    assert names["margin"] == pytest.approx(0.7572961486, abs=1e-6)


@pytest.mark.slow
def test_pid_example():
    names = runpy.run_path(str(EXAMPLES / "pid_dead_time.py"))
    fastest, robust = names["fastest"], names["robust"]
    # Three gains give a fourfold root, where the third derivative of s (3s + 1)(s + 1) e^s is 0.
    assert fastest.value == pytest.approx(np.roots([3, 31, 79, 45]).max(), abs=1e-3)
    assert fastest.value < robust.value < -0.4
    assert names["worst"] == pytest.approx(robust.value, abs=1e-6)
