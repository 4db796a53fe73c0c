"""Tuning for an H-infinity norm, and within bounds on norms."""

import numpy as np
import pytest
from gain_grid import greatest_gain
from scipy.optimize import brentq

import tdsjax as tds

LOOP = tds.transfer("k exp(-s L) / s", k=3.0, L=1.0)  # not stable at this gain
SENSITIVITY = 1 / (1 + LOOP)
OVER = {"k": (0.01, 5)}


def maximum_sensitivity(k):
    return greatest_gain(lambda s: s / (s + k * np.exp(-s)))


@pytest.mark.slow
def test_the_least_norm_of_the_worst_plant():
    """The gain at zero frequency is the norm, and the plants pull k opposite ways."""
    block = tds.transfer("(k - a) exp(-s) / (s + 1)", k=0.0, a=0.0)
    best = tds.optimize(block, ["k"], norm=True, uncertain={"a": [1.0, 4.0]}, starts=2)
    assert (best.params["k"], best.value) == pytest.approx((2.5, 1.5))
    assert best.certified and best.feasible and "norm 1.5" in repr(best)
    assert best.system(0.0) == pytest.approx(best.params["k"] - best.system.params["a"])
    assert "norm" in best.plot().get_ylabel()


@pytest.mark.slow
def test_the_fastest_decay_at_a_maximum_sensitivity():
    best = tds.optimize(SENSITIVITY, OVER, max_norm=1.3)
    expected = brentq(lambda k: maximum_sensitivity(k) - 1.3, 0.1, 1 / np.e)
    assert best.feasible and best.params["k"] == pytest.approx(expected, rel=1e-6)
    assert maximum_sensitivity(best.params["k"]) <= 1.3
    with pytest.warns(tds.UncertifiedWarning, match="meet max_norm"):
        assert not tds.optimize(SENSITIVITY, OVER, max_norm=0.9).feasible


@pytest.mark.slow
def test_the_greatest_margin_at_a_given_performance():
    """The ramp error is 1 / k, at zero frequency, and the margin is pi / (2 k)."""
    ramp = tds.transfer("1 / s").feedback("k exp(-s L)").at(k=1.0, L=0.1)
    best = tds.optimize(SENSITIVITY, OVER, margin="L", max_norm={ramp: 0.8})
    assert best.feasible and best.certified
    assert (best.params["k"], best.value) == pytest.approx((1.25, np.pi / 2.5), rel=1e-6)


@pytest.mark.slow
def test_a_block_with_modes_that_the_system_lacks_is_stabilised():
    block = tds.transfer("1 / (s + k - 4.9)")
    best = tds.optimize(tds.system("s + k", k=1.0), OVER, norm=block)
    assert best.feasible and best.value == pytest.approx(10)


@pytest.mark.slow
def test_the_first_order_controller_of_gumussoy_and_michiels():
    """They reach 0.064 for x' = -x - x(t - 1) / 2 + w + u, z = x + u, y = x + w."""
    plant = [[1], [1]] * tds.transfer("1 / (s + 1 + 0.5 exp(-s))") * [[1, 1]] + [[0, 1], [1, 0]]
    matrices = {"A": -np.ones((1, 1)), "B": np.zeros((1, 1)), "C": np.zeros((1, 1))}
    control = tds.transfer(("A", "B", "C", 0), **matrices)
    closed = plant.feedback([[0, 0], [0, control]], sign=1)[0, 0]
    best = tds.optimize(closed, list(matrices), norm=True)
    A, B, C = (best.params[name].item() for name in matrices)

    def response(s):
        G, K = 1 / (s + 1 + 0.5 * np.exp(-s)), C * B / (s - A)
        return G + (G + 1) ** 2 * K / (1 - G * K)

    assert best.value == pytest.approx(greatest_gain(response), rel=1e-7) and best.value < 0.0645


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": True, "margin": "L"}, "two goals"),
        ({"norm": 1.4}, "a bound goes in max_norm"),
        ({"max_norm": -1}, "positive number"),
        ({"max_norm": {SENSITIVITY: "1.4"}}, "positive number"),
        ({"norm": tds.transfer("1 / (s + 1)")}, "none of the tuned parameters"),
        ({"norm": SENSITIVITY * tds.transfer("1 / (s + w)")}, r"\bw\b"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(tds.TdsError, match=message):
        tds.optimize(SENSITIVITY, OVER, **options)


def test_a_characteristic_function_has_no_norm():
    with pytest.raises(tds.TdsError, match="no input or output"):
        tds.optimize(tds.system("s + k exp(-s)"), OVER, norm=True)
