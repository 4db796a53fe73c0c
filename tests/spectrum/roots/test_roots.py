"""tds.roots on scalar quasi-polynomials, against Lambert W and published values."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.spectrum.roots import isolation, search

INF = np.inf


def first_order(a, b, tau=1.0):
    """s + a + b exp(-s tau)."""
    return tds.quasipolynomial([[a, 1], [b, 0]], [0, tau])


def lambert_roots(a, b, tau=1.0, branches=300):
    w = lambertw(-b * tau * np.exp(a * tau) + 0j, np.arange(-branches, branches + 1), tol=1e-15)
    return w / tau - a


def within(z, region):
    left, right, bottom, top = region
    return z[(left <= z.real) & (z.real <= right) & (bottom <= z.imag) & (z.imag <= top)]


def assert_same_roots(found, expected, rtol=1e-11):
    expected = np.asarray(expected)
    assert len(found) == len(expected)
    for one, other in ((found, expected), (expected, found)):
        for z in one:
            assert np.abs(other - z).min() <= rtol * abs(z)


def assert_roots_of(function, values):
    """Each value is within 1e-11 of a root, by Newton's correction with a difference quotient."""
    slope = (function(values + 1e-6) - function(values - 1e-6)) / 2e-6
    assert np.all(np.abs(function(values) / slope) < 1e-11 * np.abs(values))


gains = st.floats(0.5, 20) | st.floats(-20, -0.5)
plants = st.tuples(st.floats(-0.2, 3), gains, st.floats(0.8, 5))


@given(plants, st.floats(-8, 0), st.floats(-100, 100), st.floats(1, 200))
def test_a_region_holds_the_lambert_roots(plant, left, bottom, height):
    region = (left - 0.0123, 5.0, bottom + 0.0123, bottom + height)
    found = tds.roots(first_order(*plant), region)
    assert found.certified and np.all(found.multiplicities == 1)
    assert np.all(np.diff(found.values.real) <= 0)
    assert_same_roots(found.values, within(lambert_roots(*plant), region), rtol=1e-9)


@given(plants, st.integers(1, 60), st.sampled_from([1e-9, 1.0, 1e9]))
def test_the_n_rightmost_are_the_lambert_roots_in_any_unit_of_time(plant, n, unit):
    a, b, tau = plant
    found = tds.roots(first_order(a / unit, b / unit, tau * unit), n=n).values * unit
    expected = lambert_roots(*plant)
    assert len(found) in (n, n + 1) and np.sum(found.imag > 0) == np.sum(found.imag < 0)
    assert_same_roots(found, expected[np.argsort(-expected.real)][: len(found)], rtol=1e-9)


def xu_neutral(s):
    return (1 + 0.4 * np.exp(-4 * s)) * s**2 + (0.5 + 0.48 * np.exp(-3 * s)) * s + 1


XU_NEUTRAL = "(1 + 0.4 exp(-4s)) s^2 + (0.5 + 0.48 exp(-3s)) s + 1"
XU_CRITICAL = "(1 + exp(-0.3s)) s + 0.5"
XU_UNSTABLE = "(1 - exp(-2s) - exp(-3s)) s^2 + s + exp(-1.5s) + 50"


@given(st.integers(0, 25), st.booleans(), st.sampled_from([0, 1e-13, -1e-9, 0.01]))
def test_no_root_is_lost_when_a_region_is_cut_through_or_beside_one(index, vertically, offset):
    whole = tds.roots(XU_NEUTRAL, (-1, 1, -20, 20)).values
    at = whole[index] + offset * (1 + 1j)
    halves = [(-1, at.real, -20, 20), (at.real, 1, -20, 20)]
    if not vertically:
        halves = [(-1, 1, -20, at.imag), (-1, 1, at.imag, 20)]
    one, other = (tds.roots(XU_NEUTRAL, half).values for half in halves)
    shared = np.array([np.abs(one - z).min(initial=INF) < 1e-9 for z in other], dtype=bool)
    assert_same_roots(np.concatenate([one, other[~shared]]), whole)
    assert shared.any() or offset


def test_xu_retarded():
    found = tds.roots(first_order(-0.5, 1), (-10, 1, 0, 100))
    assert len(found) == 16 and len(tds.roots(first_order(-0.5, 1), (-10, 1, 0, 200))) == 32
    expected = [-0.16290924 + 0.97247892j, -4.5633009 + 95.76575339j]
    np.testing.assert_allclose(found.values[[0, -1]], expected, rtol=0, atol=1e-8)


def test_xu_neutral():
    found = tds.roots(XU_NEUTRAL, (-1, 1, 0, 10))
    real = [0.08183549, -0.11806808, -0.20040397, -0.20613646, -0.25235927, -0.2539582, -0.54953551]
    imag = [1.05535551, 2.47350943, 7.06322678, 8.67240279, 5.4883315, 4.00594095, 0.25497213]
    np.testing.assert_allclose(found.values, np.array(real) + 1j * np.array(imag), 0, 1e-8)
    assert_roots_of(xu_neutral, found.values)
    assert len(tds.roots(XU_NEUTRAL, right_of=0)) == 2
    np.testing.assert_allclose(tds.roots(XU_NEUTRAL, n=4).values[::2], found.values[:2], 1e-12)


def test_xu_chain_on_the_axis():
    found = tds.roots(XU_CRITICAL, (-1, 1, 0, 100)).values[::-1]
    real = [-0.240967646, -3.63081412e-3, -4.19992105e-4, -1.5169826e-4, -7.7467845e-5]
    imag = [0, 10.6286711, 31.4688845, 52.3916883, 73.3265576, 94.26546]
    np.testing.assert_allclose(found.real, [*real, -4.68809086e-5], rtol=1e-8)
    np.testing.assert_allclose(found.imag, imag, rtol=1e-8)
    assert_roots_of(lambda s: (1 + np.exp(-0.3 * s)) * s + 0.5, found)


def test_xu_not_strongly_stable():
    found = tds.roots(XU_UNSTABLE, (-1, 1, 0, 10))
    real = [0.69866282, 0.128066, 0.06476011, -0.66801252, -0.85963287]
    imag = [6.94246702, 4.90364536, 8.96868709, 3.23236309, 1.54563408]
    np.testing.assert_allclose(found.values, np.array(real) + 1j * np.array(imag), 0, 1e-8)
    tall = tds.roots(XU_UNSTABLE, (-1, 1, 0, 100))
    assert len(tall) == 48 and tall.certified
    assert_roots_of(
        lambda s: (1 - np.exp(-2 * s) - np.exp(-3 * s)) * s**2 + s + np.exp(-1.5 * s) + 50,
        tall.values,
    )


PEKAR = "(1 + 0.5 exp(-0.9s) - 0.4 exp(-2 pi s/3)) s + 0.3 - 2 exp(-tau s) + 2 exp(-2 tau s)"
FRAGILE = "(1 - 0.75 exp(-s) + 0.5 exp(-tau s)) s - 1/4 + exp(-s)/3"


@pytest.mark.parametrize(
    ("text", "values", "region", "rightmost"),
    [
        (PEKAR, {"tau": 0.58}, (0, 1, 0, 100), 0.0337831724 + 17.8487153548j),
        (PEKAR, {"tau": 0.432}, (0, 1, 0, 100), 0.0041605334 + 24.1687798925j),
        (FRAGILE, {"tau": 2.05}, (0, 1, 0, 100), 0.1594844745 + 62.8322478360j),
        ("s^2 (s^2 - exp(-0.1s))", {}, (-1, 2, -1, 1), 0.9534461720),
        ("s - 2 - exp(-s)", {}, None, 2.1200282390),
        ("s + 1e6 exp(-1e-6 s)", {}, None, -318131.50520 + 1337235.70143j),
    ],
)
def test_published_rightmost_roots(text, values, region, rightmost):
    plant = tds.system(text, **values)
    found = tds.roots(plant, region) if region else tds.roots(plant, n=1)
    assert found.certified and found.values[0] == pytest.approx(rightmost, rel=1e-10)


def test_a_long_delay():
    found = tds.roots(first_order(1, 2, 100), right_of=0)
    assert len(found) == 56 and found.values[0].real == pytest.approx(0.0068583521, abs=1e-10)


def test_complex_coefficients_have_no_conjugate_pairs():
    a, b = 0.1 - 2j, 0.5 * np.exp(0.7j)
    found = tds.roots(first_order(a, b, 3), right_of=-1)
    assert found.values[0] == pytest.approx(0.07860203 + 1.64772144j, abs=1e-8)
    assert_same_roots(found.values, within(lambert_roots(a, b, 3), (-1, INF, -INF, INF)))


def test_a_double_root_is_one_accurate_value():
    found = tds.roots(first_order(0, np.exp(-1)), n=3)
    assert found.multiplicities.tolist() == [2, 1, 1] and found.certified
    assert found.values[0] == pytest.approx(-1, abs=1e-12)
    assert repr(found).startswith("Roots(3 distinct, certified: -1 (x2), ")
    for region in [(-1, 0, 0, 1), (-2, -1, -1, 0), (-1, -1, 0, 0)]:
        assert tds.roots(first_order(0, np.exp(-1)), region).multiplicities.tolist() == [2]


@pytest.mark.parametrize("split", [1e-2, 1e-6, 1e-11, -1e-2, -1e-6, -1e-11])
def test_a_close_pair_is_told_apart(split):
    found = tds.roots(first_order(0, np.exp(-1) * (1 + split)), (-2, 0, -1, 1))
    assert found.multiplicities.tolist() == [1, 1]
    half_gap = abs(found.values[0] - found.values[1]) / 2
    assert half_gap == pytest.approx(np.sqrt(2 * abs(split)), rel=1e-2)
    assert np.all((found.values.imag != 0) == (split > 0))


def test_a_chain_of_triple_roots():
    found = tds.roots("(s + exp(-s))^3", (-6, 1, 0, 60))
    assert np.all(found.multiplicities == 3) and found.certified
    assert_same_roots(found.values, within(lambert_roots(0, 1), (-6, 1, 0, 60)), rtol=1e-10)


def test_roots_on_the_axis_have_a_real_part_of_exactly_zero():
    found = tds.roots(first_order(0, np.pi / 2), right_of=0)
    assert found.values.real.tolist() == [0, 0]
    np.testing.assert_allclose(found.values.imag, [np.pi / 2, -np.pi / 2], rtol=1e-14)
    assert tds.roots(first_order(1, -1), right_of=0).values.tolist() == [0]
    assert tds.roots(first_order(-1, 1), right_of=0).multiplicities.tolist() == [2]


def test_huge_and_infinite_sides():
    expected = within(lambert_roots(-0.5, 1), (-INF, INF, -30, 30))
    for region in [(-INF, INF, -30, 30), (-1e9, 1e9, -30, 30)]:
        assert_same_roots(tds.roots(first_order(-0.5, 1), region).values, expected)
    assert len(tds.roots(first_order(-0.5, 1), (-3, 1, 0, 1e12))) == 3
    assert len(tds.roots(first_order(-0.5, 1), right_of=1e300)) == 0


@pytest.mark.parametrize(("a", "b"), [(0, 1e-30), (0, 1e12), (300, 1)])
def test_extreme_gains(a, b):
    expected = lambert_roots(a, b)
    found = tds.roots(first_order(a, b), n=4).values
    assert_same_roots(found, expected[np.argsort(-expected.real)][:4], rtol=1e-10)


def test_a_very_fast_pole_does_not_count_as_too_many_roots():
    found = tds.roots("(1e-9 s + 1)(s + 1) + 2 exp(-s)", right_of=-2)
    assert_same_roots(found.values, within(lambert_roots(1, 2), (-2, INF, -INF, INF)), rtol=1e-8)


def test_a_vanishing_delayed_term_leaves_a_polynomial():
    assert tds.roots(first_order(2, 0), n=5).values.tolist() == [-2]
    assert tds.roots(first_order(2, 1, 0), right_of=-INF).values.tolist() == [-3]


def test_a_hundred_thousand_roots():
    found = tds.roots(first_order(0, 1), (-20, 1, 0, 2e5 * np.pi))
    expected = lambertw(-1 + 0j, np.arange(100_000), tol=1e-15)
    assert found.certified
    np.testing.assert_allclose(found.values, expected, rtol=1e-12)


def test_a_root_that_is_not_located_is_reported(monkeypatch):
    enclose = isolation.enclose

    def blind_to_the_first(probe, known, points, half, largest):
        seen = np.abs(points) > 2
        return enclose(probe, known, points[seen], half[seen], largest[seen])

    monkeypatch.setattr(isolation, "enclose", blind_to_the_first)
    monkeypatch.setattr(isolation, "_ROUNDS", 3)
    with pytest.warns(tds.UncertifiedWarning, match="counts 3 roots, and 1 were not located"):
        found = tds.roots(first_order(0, 1), (-5, 1, 0, 15))
    assert len(found) == 2 and not found.certified


def test_a_second_system_of_the_same_shape_compiles_nothing(caplog):
    tds.roots(first_order(1, 2), n=2)
    other = first_order(0.3, -1.7, 2.5)
    with jax.log_compiles():
        tds.roots(other, (-4, 1, 0, 900))
        tds.roots(other, n=7)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0.0)
    assert "Compiling" in caplog.text


@pytest.mark.parametrize(
    ("plant", "options", "cause"),
    [
        ("s + exp(-s)", {"right_of": -INF}, "infinitely many"),
        ("s + exp(-s)", {"right_of": -50}, "limit of 250,000"),
        ("s + exp(-s)", {"region": (-30, 1, 0, 1e9)}, r"about 1.59e\+08 roots"),
        ("s + exp(-s)", {"region": (-30, 1, 0, INF)}, "limit of 250,000"),
        (XU_NEUTRAL, {"right_of": -1}, "-0.2290726.*infinitely many"),
        (XU_UNSTABLE, {"region": (-1, 1, 0, 1e7)}, "limit of 250,000"),
        (XU_CRITICAL, {"n": 2}, "chain of roots accumulates"),
    ],
)
def test_too_many_roots_are_refused_before_any_is_sought(plant, options, cause, monkeypatch):
    if "n" not in options:
        monkeypatch.setattr(search, "isolate", None)
    with pytest.raises(tds.TdsError, match=cause):
        tds.roots(plant, **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exactly one"),
        ({"n": 2, "right_of": 0}, "exactly one"),
        ({"region": (0, 1, 2)}, "four real numbers"),
        ({"region": ((0, 1), (2,))}, "four real numbers"),
        ({"region": (0, np.nan, 0, 1)}, "four real numbers"),
        ({"region": (1, 0, 0, 1)}, "minimum below its maximum"),
        ({"right_of": 1j}, "real number"),
        ({"right_of": "0"}, "real number"),
        ({"n": 0}, "positive integer"),
        ({"n": 2.5}, "positive integer"),
        ({"n": 10**9}, "limit"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.roots(first_order(0, 1), **options)


def test_roots_refuses_to_be_traced():
    plant = tds.system("s + k exp(-s)", k=1.0)
    for function in (lambda k: tds.roots(plant.at(k=k), n=1), lambda _: tds.roots(plant, n=1)):
        with pytest.raises(tds.TdsError, match="under jit"):
            jax.jit(function)(1.0)


def test_the_jump_curve_counts_the_roots_right_of_each_shift():
    curve = tds.root_jumps(first_order(-0.5, 1), (-10, 0, -100, 100))
    expected = within(lambert_roots(-0.5, 1), (-10, 0, -100, 100))
    shifts = np.linspace(-10, 0, 333)
    assert curve(shifts).tolist() == [np.sum(expected.real > shift) for shift in shifts]
    assert curve.jumps.tolist() == [2] * 16 and curve.certified


def test_the_jump_curve_has_no_false_jump():
    """The paper's figure 8a has a sixth jump, of one."""
    assert tds.root_jumps(XU_UNSTABLE, (-1, 1, -10, 10)).jumps.tolist() == [2] * 5
    assert len(tds.root_jumps(XU_UNSTABLE, (2, 3, -10, 10)).shifts) == 0


def test_plots():
    found = tds.roots(XU_UNSTABLE, (-1, 1, 0, 100))
    ax = found.plot(Figure().subplots())
    stable, unstable = (dots.get_offsets() for dots in ax.collections)
    assert len(stable) + len(unstable) == 48 and stable[:, 0].max() < 0 < unstable[:, 0].min()
    lines = sorted(line.get_xdata()[0] for line in ax.lines)
    np.testing.assert_allclose(lines, [-0.14059979, 0, 0.28119957], atol=1e-8)

    ax = tds.roots(first_order(0, np.exp(-1)), n=1).plot(Figure().subplots(), color="red")
    assert [text.get_text() for text in ax.texts] == [r"$\times2$"]
    ax = tds.roots(first_order(1, 0.5), right_of=0).plot(Figure().subplots())
    assert ax.get_title() == "0 distinct roots"
    ax = tds.root_jumps(first_order(-0.5, 1), right_of=-2.5).plot(Figure().subplots())
    assert ax.lines[0].get_ydata().tolist() == [0, 2, 4, 4]
