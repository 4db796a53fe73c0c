import jax
import numpy as np
import pytest
from periodic_systems import ACT_AND_WAIT, MATHIEU
from scipy.special import mathieu_a, mathieu_b

import tdsjax as tds


def test_constant_coefficients_give_the_certified_ranges():
    plant = MATHIEU.at(b=-0.4, delta=1.0, eps=0.0)
    found = tds.stability_intervals(plant, "tau", (0, 7))
    # The frequencies solve |1 - w^2 + 0.1 i w| = 0.4, and the phase gives the delays.
    slow, fast = np.sqrt(np.sort(np.roots([1, 0.01 - 2, 1 - 0.16])))
    phases = [-np.angle(-(1 - w**2 + 0.1j * w)) % (2 * np.pi) for w in (slow, fast)]
    ends = [0, phases[1] / fast, phases[0] / slow, (phases[1] + 2 * np.pi) / fast]
    assert np.ravel(found.stable) == pytest.approx(ends, abs=1e-9)
    assert [c.frequency for c in found.crossings] == pytest.approx([fast, slow, fast])
    assert [c.direction for c in found.crossings] == [1, -1, 1] and not found.certified
    assert tds.delay_margin(plant, "tau") == pytest.approx(ends[1], abs=1e-9)
    assert tds.delay_margin(plant, "tau", 1.0) == 1.0


@pytest.mark.slow
def test_a_stable_range_of_a_sixty_thousandth_is_found():
    found = tds.stability_intervals(ACT_AND_WAIT.at(a=5.0), "k", (0, 1000))
    ends = (1 + np.array([-1, 1]) * np.exp(-10)) * np.exp(5) / 0.8
    assert np.ravel(found.stable) == pytest.approx(ends, rel=1e-10)
    assert [count for *_, count in found.counts] == [1, 0, 1]


@pytest.mark.slow
def test_every_tongue_of_the_undamped_equation_is_found():
    plant = MATHIEU.at(b=0.0, kappa=0.0, eps=0.5)
    found = tds.stability_intervals(plant, "delta", (3, 10))
    edges = [f(order, 1) / 4 for order in (4, 5, 6) for f in (mathieu_b, mathieu_a)]
    assert edges[-1] - edges[-2] < 4e-8
    assert [c.value for c in found.crossings] == pytest.approx(edges, abs=1e-9)
    assert [count for *_, count in found.counts] == [0, 1] * 3 + [0] and not found.stable


def test_distances_along_rays_and_curves():
    plant = ACT_AND_WAIT.at(k=2.0)
    low, high = (1 + np.array([-1, 1]) / np.e) * np.exp(0.5) / 0.8
    distances = tds.stability_distance(plant, {"k": [1, -1, 1e-3]}, limit=5.0)
    assert np.asarray(distances) == pytest.approx([high - 2, 2 - low, 5.0])
    assert tds.stability_distance(plant, lambda t: {"k": 2 + t**2}) == pytest.approx(
        (high - 2) ** 0.5
    )


@pytest.mark.slow
def test_a_margin_that_is_not_found_is_nan_and_says_so():
    with pytest.warns(tds.UncertifiedWarning, match="No multiplier meets the circle"):
        assert np.isnan(tds.delay_margin(ACT_AND_WAIT.at(a=-1.0, k=0.0), "tau"))
    with pytest.raises(tds.TdsError, match="plain numbers"):
        jax.jit(lambda k: tds.delay_margin(ACT_AND_WAIT.at(k=k), "a"))(1.0)


@pytest.mark.slow
def test_optimize_balances_two_plants():
    best = tds.optimize(ACT_AND_WAIT, {"k": (0, 5)}, uncertain={"a": [0.4, 0.6]}, starts=2)
    # The multipliers e^2a - 0.8 k e^a of the two are then opposite.
    k = (np.exp(0.8) + np.exp(1.2)) / (0.8 * (np.exp(0.4) + np.exp(0.6)))
    assert best.params["k"] == pytest.approx(k, abs=1e-6) and not best.certified
    assert best.value == pytest.approx(np.log(np.exp(1.2) - 0.8 * k * np.exp(0.6)) / 2, abs=1e-6)
