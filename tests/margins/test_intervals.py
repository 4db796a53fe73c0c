"""Stable ranges of one parameter, against published values and closed forms."""

import math

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tdsjax as tds

LOOP = tds.system("s^2 + a s + b + (c s + d) exp(-s tau)", a=0.1, b=1.0, c=0.0, d=0.4, tau=0.0)


def loop_crossings(a, b, c, d, last):
    """(delay, frequency, direction) from the zeros of |s^2 + a s + b|^2 - |c s + d|^2."""
    gap, found = np.array([1, a * a - 2 * b - c * c, b * b - d * d]), []
    for square in (x.real for x in np.roots(gap) if x.imag == 0 and x.real > 0):
        s, sign = 1j * math.sqrt(square), np.sign(np.polyval(np.polyder(gap), square))
        phase = np.angle(-(c * s + d) / (s * s + a * s + b)) % (2 * np.pi)
        found += [(x / s.imag, s.imag, sign) for x in np.arange(phase, last * s.imag, 2 * np.pi)]
    return sorted(found)


def numbers(found):
    return [number for _, _, number in found.counts]


def test_second_order_ranges():
    found = tds.stability_intervals(LOOP, "tau", (0, 25))
    np.testing.assert_allclose(
        found.stable, [(0, 0.253747423), (3.778493282, 5.597839178)], 0, 1e-8
    )
    assert numbers(found) == [0, 2, 0, 2, 4, 2, 4, 2, 4]
    assert found.certified
    assert "stable on (0, 0.25374742), (3.7784933, 5.5978392); 8 crossings" in repr(found)


def test_pekar_example_has_the_two_windows_that_the_paper_missed():
    plant = tds.system(
        "(1 + 0.5 exp(-0.9 s) - 0.4 exp(-2 pi s / 3)) s + 0.3 - 2 exp(-tau s) + 2 exp(-2 tau s)"
    )
    found = tds.stability_intervals(plant, "tau", (0, 1))
    ends = [0, 0.08207358, 0.27868998, 0.42536811, 0.43953098, 0.55399654, 0.60359286, 0.67343634]
    np.testing.assert_allclose(np.ravel(found.stable), ends, 0, 1e-7)
    frequencies = [c.frequency for c in found.crossings if c.value in np.ravel(found.stable)]
    expected = [3.198029, 2.847832, 24.195452, 24.139647, 17.946829, 17.766193, 0.432750]
    np.testing.assert_allclose(frequencies, expected, 0, 1e-6)
    assert found.certified


@settings(max_examples=20)
@given(
    st.floats(0.02, 1), st.floats(0.1, 4), st.floats(0, 1), st.floats(0.1, 3), st.integers(-6, 6)
)
def test_every_crossing_is_found_in_any_unit_of_time(a, b, c, d, decades):
    a, d, unit = a + 1e-3 * math.pi, d + 1e-3 * math.e, 10.0**decades  # no exact tangency
    scaled = LOOP.at(a=a * unit, b=b * unit**2, c=c * unit, d=d * unit**2)
    found = tds.stability_intervals(scaled, "tau", (0, 30 / unit))
    expected = np.reshape(loop_crossings(a, b, c, d, 30), (-1, 3))
    crossings = np.reshape(found.crossings, (-1, 3)) * [unit, 1 / unit, 1]
    np.testing.assert_allclose(crossings, expected, 1e-8)
    assert numbers(found) == [0, *np.cumsum(2 * expected[:, 2])]


def test_a_window_a_millionth_of_the_range_is_found():
    found = tds.stability_intervals(LOOP.at(a=1.0, c=1 + 1e-12, d=0.0), "tau", (0, 5))
    assert numbers(found) == [0, 2, 0]
    np.testing.assert_allclose([c.value for c in found.crossings], math.pi, 0, 1e-5)


def test_a_root_that_only_touches_the_axis():
    found = tds.stability_intervals(LOOP.at(a=1.0, c=1.0, d=0.0), "tau", (0, 12))
    np.testing.assert_allclose(found.crossings, [(math.pi, 1, 0), (3 * math.pi, 1, 0)], 0, 1e-6)
    assert numbers(found) == [0, 0, 0]
    assert found.certified


def test_two_roots_that_cross_at_once_in_opposite_directions():
    # |s^2 + 5/2| = 3/2 at the frequencies 1 and 2; both have the right phase at pi.
    found = tds.stability_intervals(LOOP.at(a=0.0, b=2.5, d=1.5), "tau", (1, 4))
    np.testing.assert_allclose(found.crossings, [(math.pi, 1, -1), (math.pi, 2, 1)], 1e-10)
    assert numbers(found) == [2, 2]


def test_a_gain_with_a_crossing_at_the_end_of_the_range():
    plant = tds.system("(s + 1) (s + k exp(-s))")
    for low, counts in ((-1, [1, 0, 2]), (0, [0, 2])):
        found = tds.stability_intervals(plant, "k", (low, 3))
        assert found.stable == [(0.0, pytest.approx(math.pi / 2, 1e-12))]
        assert found.crossings[0] == (0, 0, -1)
        assert numbers(found) == counts


def test_a_root_that_stays_at_zero():
    found = tds.stability_intervals(LOOP.at(a=1.0, d=-1.0), "tau", (0, 6))
    assert (found.stable, numbers(found), found.certified) == ([], [0, 2], True)
    np.testing.assert_allclose(found.crossings, [(1.5 * math.pi, 1, 1)], 1e-8)


def test_loss_of_strong_stability():
    plant = tds.system("s + 1 + (kp + kd s) exp(-s tau)", kp=0.5, kd=1.2, tau=1.0)
    with pytest.warns(tds.UncertifiedWarning, match="neutral chain"):
        found = tds.stability_intervals(plant, "kd", (-2, 1.7))
    np.testing.assert_allclose(found.crossings, [(-1, np.inf, -1), (1, np.inf, 1)], 1e-10)
    assert numbers(found) == [tds.INFINITE, 0, tds.INFINITE]
    legend = found.plot().get_legend()
    assert {"stable", "infinitely many"} <= {text.get_text() for text in legend.get_texts()}
    plt.close("all")
    assert tds.stability_intervals(plant, "kd", (-0.99, 0.99)).certified
    assert numbers(tds.stability_intervals(plant, "tau", (0, 2))) == [tds.INFINITE]


def test_crossings_that_accumulate_at_a_pole_are_given_up():
    # s + g exp(-s) is stable for 0 < g < pi / 2, and has a crossing at each g = pi / 2 + n pi.
    with pytest.warns(tds.UncertifiedWarning, match="accumulate"):
        found = tds.stability_intervals("s + exp(-s) / (k - 1)", "k", (0, 3))
    np.testing.assert_allclose(found.stable, [(1 + 2 / math.pi, 3)], 1e-12)
    assert 100 < len(found.crossings) < 1000 and not found.certified


def test_a_matrix_with_a_double_crossing():
    plant = tds.state_space([np.zeros((2, 2)), -np.eye(2)], [0, "tau"])
    found = tds.stability_intervals(plant, "tau", (0, 3))
    np.testing.assert_allclose(found.crossings, [(math.pi / 2, 1, 1)], 1e-9)
    assert numbers(found) == [0, 4]


def test_a_distributed_delay():
    # s + k (1 - exp(-s w)) / (s w) has the root i pi / w where k w = pi^2 / 2.
    plant = tds.system(lambda s, w: s + 2 * tds.uniform_kernel(s, 0, w))
    found = tds.stability_intervals(plant, "w", (0, 5))
    np.testing.assert_allclose(found.crossings, [(math.pi**2 / 4, 4 / math.pi, 1)], 1e-10)
    assert found.certified


def test_a_fractional_system_is_not_certified():
    # |s^1.5| = 1 at the frequency 1, where the phase is 3 pi / 4.
    with pytest.warns(tds.UncertifiedWarning, match="sampled"):
        found = tds.stability_intervals("s^1.5 + exp(-s tau)", "tau", (0, 3))
    np.testing.assert_allclose(found.crossings, [(math.pi / 4, 1, 1)], 1e-8)
    assert (numbers(found), found.certified) == ([0, 2], False)


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [((1, 0), "lower first"), ((0, math.inf), "finite"), (3, "two plain"), ((-1, 1), "negative")],
)
def test_bad_range(bounds, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.stability_intervals(LOOP, "tau", bounds)


def test_traced_values_are_refused():
    with pytest.raises(tds.TdsError, match="outside jit"):
        jax.jit(lambda a: tds.stability_intervals(LOOP.at(a=a), "tau", (0, 1)))(1.0)
