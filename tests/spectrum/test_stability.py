"""The abscissa, the count and stability of scalar retarded systems.

Each shape of system costs seconds to compile, so most are padded to one wide shape.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.system import form_of
from tdsjax.numerics.compiling import quick_jit
from tdsjax.spectrum.abscissa import rightmost
from tdsjax.spectrum.count import count_right_of

HAYES = tds.system("s + a + b exp(-s tau)", a=0.0, b=1.0, tau=1.0)
SKATER = (
    "1e6 (16.4 s^3 + 21.3 s^2 + 5.25 s + 1.12) exp(-(tau1 + tau2) s)"
    " + s^2 (s^3 + 1e6 (0.47 s^2 + 0.64 s + 10.56)) (s^2 - exp(-tau2 s))"
)
ROWS, POWERS = 10, 8
seeds = st.integers(0, 2**32 - 1)


def solved(coefs, delays):
    """The certified rightmost root and count, computed in the wide shape."""
    rows, powers = np.shape(coefs)
    form = QuasiPolynomial(
        np.pad(coefs, [(0, ROWS - rows), (0, POWERS - powers)]), np.pad(delays, (0, ROWS - rows))
    )
    found, count = rightmost(form), count_right_of(form, 0.0)
    assert found.certified and count.certified
    return complex(found.root), int(count.number)


def solved_text(text, **params):
    form = form_of(tds.system(text, **params))
    return solved(form.coefs, form.delays)


def lambert_roots(a, b, tau, branches=(-1, 0, 1)):
    return lambertw(-b * tau * np.exp(a * tau), np.asarray(branches)) / tau - a


@pytest.mark.parametrize(
    ("a", "b", "tau", "abscissa", "unstable", "stable"),
    [
        (-2, -1, 1, 2.1200282390, 1, False),
        (-0.5, 1, 1, -0.1629092431, 0, True),
        (1, 2, 100, 0.0068583521, 56, False),
        (0, 1e6, 1e-6, -318131.50520, 0, True),
        (0, math.pi / 2, 1, 0, 0, False),
        (1, -1, 0.3, 0, 0, False),
        (1, -1, 40, 0, 0, False),
        (1e6, 1, 1, -math.log(1e6 - 13.8155), 0, True),
        (1, 2, 0, -3, 0, True),
        (-1, 0, 1e9, 1, 1, False),
        (0, 0, 1, 0, 0, False),
    ],
)
def test_first_order_systems(a, b, tau, abscissa, unstable, stable):
    plant = HAYES.at(a=a, b=b, tau=tau)
    assert tds.spectral_abscissa(plant) == pytest.approx(abscissa, rel=1e-10, abs=1e-10)
    assert tds.count_unstable(plant) == unstable
    assert tds.is_stable(plant) == stable


def test_a_double_root_is_counted_twice():
    plant = HAYES.at(b=math.exp(-1))
    assert tds.spectral_abscissa(plant) == pytest.approx(-1, abs=1e-6)
    assert [tds.count_unstable(plant, right_of=x) for x in (-1.001, -1, -0.999)] == [2, 0, 0]


def test_complex_coefficients_have_no_mirror_image():
    plant = tds.system(lambda s: s + 0.1 - 2j + 0.5 * jnp.exp(0.7j - 3 * s))
    assert tds.count_unstable(plant) == 1
    assert rightmost(form_of(plant)).root == pytest.approx(0.07860203 + 1.64772144j, abs=1e-8)


@given(st.floats(-3, 3), st.floats(0.01, 5), st.booleans(), st.floats(0.01, 10), st.floats(-0.3, 1))
def test_against_lambert_w(a, size, is_negative, tau, line):
    b = -size if is_negative else size
    plant, roots = HAYES.at(a=a, b=b, tau=tau), lambert_roots(a, b, tau, range(-400, 401))
    assert tds.spectral_abscissa(plant) == pytest.approx(roots.real.max(), abs=1e-7)
    count = tds.count_unstable(plant, right_of=line)
    assert (roots.real > line + 1e-7).sum() <= count <= (roots.real > line - 1e-7).sum()


def test_the_skater():
    assert solved_text("s^2 (s^2 - exp(-0.1 s))")[0] == pytest.approx(0.9534461720, abs=1e-10)
    for delays, abscissa in [((0, 0), 0.12047), ((0.3, 0.1), -0.73297)]:
        root, _ = solved_text(SKATER, tau1=delays[0], tau2=delays[1])
        assert root.real == pytest.approx(abscissa, abs=1e-5)


def test_turkulov_counts():
    distributed = "s^2 + k s + 1 - exp(-tau (s + k))"
    points = [(0.05, 1), (4.9, 0.1), (8, 0.04), (11.3, 0.08), (14.5, 0.04), (17.5, 0.08)]
    assert [solved_text(distributed, tau=t, k=k)[1] for t, k in points] == [0, 2, 4, 2, 4, 2]
    two_delays = "s^2 + 2 s exp(-s tau1) + exp(-s tau2)"
    points = [(0, 0), (1.75, 1.2), (0.88, 2.73), (0.2, 3.1), (0.71, 3.22)]
    assert [solved_text(two_delays, tau1=a, tau2=b)[1] for a, b in points] == [0, 2, 2, 2, 4]


def test_a_triple_root():
    root, _ = solved_text("s^2 + (0.0791223399 + 0.4611587920 s) exp(-s)")
    assert root.real == pytest.approx(math.sqrt(2) - 2, abs=2e-3)


def random_system(seed, kind):
    """Up to the degree and the number of delays of the wide shape; the rest vanishes."""
    random = np.random.default_rng(seed)
    rows, degree = random.integers(2, ROWS + 1), random.integers(1, POWERS)
    coefs = random.normal(size=(rows, degree + 1)) / np.sqrt(rows)
    coefs[:, -1] = np.arange(rows) == 0
    delays = random.uniform(0, 2, rows) * (np.arange(rows) > 0)
    if kind == "stiff":
        coefs[0] = np.poly(-(10 ** np.linspace(-0.5, 5, degree)))[::-1]
    elif kind == "weak delays":
        coefs[0] = np.poly(-random.uniform(0.2, 5, degree))[::-1]
        coefs[1:] *= 10 ** random.uniform(-6, 0)
    elif kind == "equal and zero delays":
        delays = np.round(delays)
    elif kind == "polynomial":
        coefs[1:] = 0
    return coefs, delays


@pytest.mark.parametrize(
    "kind", ["any", "stiff", "weak delays", "equal and zero delays", "polynomial"]
)
@given(seeds)
def test_against_collocation(kind, seed):
    coefs, delays = random_system(seed, kind)
    roots, (root, count) = collocation_roots(coefs, delays, 20), solved(coefs, delays)
    assert root.real == pytest.approx(roots[0].real, abs=1e-8)
    assert count == (roots.real > 0).sum()


@given(seeds, st.integers(-9, 9))
def test_the_unit_of_time_does_not_matter(seed, exponent):
    (coefs, delays), unit = random_system(seed, "any"), 10.0**exponent
    root, count = solved(coefs, delays)
    scaled, scaled_count = solved(coefs * unit ** np.arange(coefs.shape[1]), delays * unit)
    assert scaled * unit == pytest.approx(root, rel=1e-9)
    assert scaled_count == count


def test_a_function_without_roots():
    assert solved([[2.0, 0.0]], [0.0]) == (-math.inf, 0)


def slopes(a, b, tau):
    """Of the abscissa with respect to a, b and tau, by the implicit function theorem."""
    s = lambert_roots(a, b, tau, 0)
    delayed = np.exp(-s * tau)
    return (-np.array([1, delayed, -s * b * delayed]) / (1 - tau * b * delayed)).real


def abscissa_at(values):
    return tds.spectral_abscissa(HAYES.at(a=values[0], b=values[1], tau=values[2]))


def test_forward_and_reverse_derivatives():
    point, expected = jnp.array([0.3, 1.2, 0.9]), slopes(0.3, 1.2, 0.9)
    np.testing.assert_allclose(jax.grad(abscissa_at)(point), expected, rtol=1e-10)
    assert jax.jvp(abscissa_at, (point,), (jnp.ones(3),))[1] == pytest.approx(expected.sum())


def test_derivatives_reach_closed_over_arrays():
    def abscissa(gains):
        return tds.spectral_abscissa(tds.system(lambda s: s + gains[0] + gains[1] * jnp.exp(-s)))

    gradient = jax.grad(abscissa)(jnp.array([0.3, 1.2]))
    np.testing.assert_allclose(gradient, slopes(0.3, 1.2, 1.0)[:2], rtol=1e-10)


def test_jit_vmap_and_grad_together():
    def answers(values):
        plant = HAYES.at(a=values[0], b=values[1], tau=values[2])
        return *jax.value_and_grad(abscissa_at)(values), tds.count_unstable(plant)

    good = [(0.3, 1.2, 0.9), (-2, -1, 1), (1, 2, 100)]
    double_root, invalid = (0, math.exp(-1), 1), [(1, 1, -1), (math.nan, 1, 1), (1, math.inf, 1)]
    points = np.array([*good, double_root, *invalid])
    values, gradients, counts = map(np.asarray, quick_jit(jax.vmap(answers))(points))
    np.testing.assert_allclose(values[:3], [lambert_roots(*x, 0).real for x in good], rtol=1e-10)
    np.testing.assert_allclose(gradients[:3], [slopes(*x) for x in good], rtol=1e-8)
    assert np.isfinite(gradients[3]).all()
    assert np.isnan(values[4:]).all()
    assert counts.tolist() == [0, 1, 56, 0, *[tds.UNDECIDED] * 3]


def test_a_concrete_system_inside_jit():
    assert jax.make_jaxpr(lambda: tds.is_stable(HAYES))().out_avals[0].dtype == bool


def test_too_many_roots_to_count_is_not_stable():
    plant = HAYES.at(b=1e9)
    with pytest.warns(tds.UncertifiedWarning, match="UNDECIDED"):
        assert tds.count_unstable(plant) == tds.UNDECIDED


@pytest.mark.parametrize("line", [math.nan, math.inf, 1j, [0, 1], "0", None])
def test_a_bad_line_is_refused(line):
    with pytest.raises(tds.TdsError, match="right_of"):
        tds.count_unstable(HAYES, right_of=line)


@pytest.mark.parametrize(
    ("text", "cause"), [("1 + s exp(-s)", "advanced"), ("s + exp(s)", "negative delay")]
)
def test_systems_without_meaning_are_refused(text, cause):
    with pytest.raises(tds.TdsError, match=cause):
        tds.is_stable(text)
