"""Scalar neutral systems: the chains, and the abscissa and count beside them."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.optimize import brentq

import tdsjax as tds
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.system import form_of
from tdsjax.numerics.compiling import quick_jit
from tdsjax.spectrum.abscissa import rightmost
from tdsjax.spectrum.count import count_right_of
from tdsjax.spectrum.neutral.height import chain_height

PEKAR = "(1 + 0.5 exp(-0.9 s) - 0.4 exp(-2 pi s / 3)) s + 0.3 - 2 exp(-tau s) + 2 exp(-2 tau s)"
FRAGILE = tds.system("(1 - 0.75 exp(-s) + 0.5 exp(-tau s)) s - 1/4 + exp(-s) / 3", tau=2.0)
TIED = tds.system("(1 - 0.75 exp(-tau s) + 0.5 exp(-2 tau s)) s - 1/4 + exp(-tau s) / 3", tau=1.0)
ONE_DELAY = tds.system("(1 + c exp(-tau s)) s + a + b exp(-tau s)", a=2.0, b=0.0, c=0.5, tau=1.0)
seeds = st.integers(0, 2**32 - 1)


def padded(coefs, delays):
    """A form with independent delays, in the one shape that most tests here share."""
    rows, powers = np.shape(coefs)
    wide = np.zeros((5, 3))
    # A factor s + 50 raises the degree, and adds a root far to the left.
    wide[:rows] = [np.convolve(row, [50, 1]) for row in coefs] if powers == 2 else coefs
    return QuasiPolynomial(wide, np.pad(delays, (0, 5 - rows)), neutral=True)


def solved(coefs, delays):
    form = padded(coefs, delays)
    found = rightmost(form)
    assert found.certified
    return complex(found.root), int(count_right_of(form, 0.0).number)


def solved_text(text, **params):
    form = form_of(tds.system(text, **params))
    return solved(form.coefs, form.delays)


def independent_floor(gains, delays):
    return brentq(lambda c: np.abs(gains) @ np.exp(-c * delays) - 1, -50, 50, xtol=1e-14)


def test_pekar_strong_essential_abscissa():
    spectrum = tds.essential_spectrum(tds.system(PEKAR, tau=0.5))
    assert spectrum.strong_abscissa == pytest.approx(-0.0729778529, abs=1e-10)
    assert spectrum.abscissa == spectrum.strong_abscissa
    assert spectrum.strongly_stable and spectrum.base_delay is None and "bands" in repr(spectrum)


@pytest.mark.parametrize(
    ("tau", "root"), [(0.58, 0.0337831724 + 17.8487153548j), (0.432, 0.0041605334 + 24.1687798925j)]
)
def test_pekar_hidden_windows(tau, root):
    assert solved_text(PEKAR, tau=tau) == (pytest.approx(root, abs=1e-9), 2)


def test_pekar_switches_where_it_should():
    ends = [0.08207358, 0.27868998, 0.42536811, 0.43953098, 0.55399654, 0.60359286, 0.67343634]
    for index, end in enumerate(ends):
        stable = [solved_text(PEKAR, tau=end + side)[1] == 0 for side in (-1e-7, 1e-7)]
        assert stable == [index % 2 == 0, index % 2 == 1]


def test_xu_examples():
    text = "(1 + 0.4 exp(-4 s)) s^2 + (0.5 + 0.48 exp(-3 s)) s + 1"
    assert solved_text(text) == (pytest.approx(0.08183549 + 1.05535551j, abs=1e-8), 2)
    assert tds.essential_spectrum(text).lines == pytest.approx([-0.2290726830])
    text = "(1 - exp(-2 s) - exp(-3 s)) s^2 + s + exp(-1.5 s) + 50"
    assert solved_text(text) == (pytest.approx(0.69866282 + 6.94246702j, abs=1e-8), tds.INFINITE)
    assert tds.essential_spectrum(text).lines == pytest.approx([0.28119957, -0.14059979], abs=1e-8)


def test_a_chain_on_the_axis_is_not_stable():
    plant = ONE_DELAY.at(a=0.5, c=1.0, tau=0.3)
    assert tds.spectral_abscissa(plant) == 0
    assert not tds.is_stable(plant) and not tds.is_strongly_stable(plant)
    with pytest.warns(tds.UncertifiedWarning, match="accumulate on the line"):
        assert tds.count_unstable(plant) == tds.UNDECIDED


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9])
def test_counts_on_both_sides_of_a_chain(distance):
    # Here |s + a| > |c s + b| on the axis, so the system is stable for every delay.
    assert tds.is_stable(ONE_DELAY.at(c=1 - distance))
    assert tds.count_unstable(ONE_DELAY.at(c=1 + distance)) == tds.INFINITE


def test_roots_exactly_on_the_accumulation_line():
    product = ONE_DELAY.at(a=1.0, b=0.9, c=0.9)  # (1 + 0.9 exp(-s)) (s + 1)
    assert tds.spectral_abscissa(product) == pytest.approx(math.log(0.9), abs=1e-12)


def test_without_its_neutral_term_the_system_is_retarded():
    plant = ONE_DELAY.at(c=0.0)
    assert tds.spectral_abscissa(plant) == pytest.approx(-2)
    assert tds.essential_abscissa(plant) == -math.inf and tds.is_strongly_stable(plant)
    assert repr(tds.essential_spectrum("s + exp(-s)")) == "EssentialSpectrum(empty)"


def test_a_neutral_delay_of_zero():
    assert tds.spectral_abscissa(ONE_DELAY.at(tau=0.0)) == pytest.approx(-2 / 1.5)
    assert tds.spectral_abscissa(ONE_DELAY.at(tau=0.0, c=2.0)) == math.inf
    assert tds.count_unstable(ONE_DELAY.at(tau=0.0, c=2.0)) == tds.INFINITE


def test_independent_delays_are_fragile_and_tied_ones_are_not():
    form = form_of(FRAGILE)
    root, count = solved(form.coefs, form.delays)
    assert (root.real, count) == (pytest.approx(0.1616004581, abs=1e-10), tds.INFINITE)
    assert tds.spectral_abscissa(FRAGILE, strong=False) == pytest.approx(-0.1701180462, abs=1e-10)
    assert tds.spectral_abscissa(TIED) == pytest.approx(-0.1701180462, abs=1e-10)
    assert tds.is_strongly_stable(TIED) and not tds.is_strongly_stable(FRAGILE)
    form = form_of(FRAGILE.at(tau=2.05))
    assert solved(form.coefs, form.delays)[0] == pytest.approx(0.1594844745 + 62.832247836j, 1e-11)


@pytest.mark.parametrize(("first", "second"), [(0.5, -0.7), (0.8, 0.1), (0.6, 0.6), (0.3, 0.0)])
def test_a_product_of_factors_ties_its_delays(first, second):
    text = "(1 + c exp(-a s)) (1 + d exp(-b s)) s + 1"
    line = tds.essential_abscissa(tds.system(text, a=1.0, b=1.3, c=first, d=second))
    expected = max(math.log(first), math.log(abs(second)) / 1.3 if second else -math.inf)
    assert line == pytest.approx(expected, abs=1e-10)


def test_a_multiple_chain_is_not_blurred():
    plant = tds.system("(1 + 0.5 exp(-tau s))^3 s + 1", tau=1.0)
    assert tds.essential_abscissa(plant) == pytest.approx(math.log(0.5), abs=1e-12)


def test_the_nominal_essential_abscissa_of_traced_delays():
    def nominal(tau):
        return tds.essential_abscissa(FRAGILE.at(tau=tau), strong=False)

    strong = independent_floor([0.75, 0.5], np.array([1, math.pi]))
    values = quick_jit(jax.vmap(nominal))(np.array([2.0, math.pi]))
    np.testing.assert_allclose(values, [math.log(0.5) / 2, strong], atol=1e-10)


def random_system(seed):
    random = np.random.default_rng(seed)
    coefs = np.zeros((3, 3))
    coefs[0] = np.poly(-random.uniform(0.3, 6, 2))[::-1]
    coefs[1:] = random.uniform(-0.7, 0.7, (2, 3))
    return coefs, np.array([0, *np.round(random.uniform(0.2, 2, 2), random.integers(1, 4))])


@given(seeds)
def test_against_collocation(seed):
    coefs, delays = random_system(seed)
    floor, roots = independent_floor(coefs[1:, -1], delays[1:]), collocation_roots(coefs, delays)
    root, count = solved(coefs, delays)
    assert count == (tds.INFINITE if floor > 0 else (roots.real > 0).sum())
    if abs(root.imag) < 30 or math.isinf(root.imag):
        assert root.real == pytest.approx(max(floor, roots[0].real), abs=1e-9)
    else:  # beyond the reach of the collocation
        assert root.real >= max(floor, roots[0].real) - 1e-9
        assert abs(np.exp(-root * delays) @ coefs @ root ** np.arange(3)) < 1e-9 * abs(root) ** 2


@given(seeds, st.floats(-3, -1.5))
def test_leaving_a_line_early_does_not_change_the_count(seed, exponent):
    coefs, delays = random_system(seed)
    sigma = independent_floor(coefs[1:, -1], delays[1:]) + 10**exponent
    # The same function, counted all the way up to Cauchy's bound by unwrapping its phase.
    sizes = np.exp(-sigma * delays) @ np.abs(coefs)
    height = 2 * (sizes[1] + sizes[0]) / (2 - sizes[2])
    assume(height < 2e4)
    count = count_right_of(padded(coefs, delays), sigma).number
    assert count == unwrapped_count(coefs, delays, sigma, height)


def unwrapped_count(coefs, delays, sigma, height):
    omega = np.linspace(0, height, int(4 * height) + 100)
    for _ in range(40):
        s = sigma + 1j * omega
        values = (np.exp(-s[:, None] * delays) * np.polyval(coefs.T[::-1, None], s[:, None])).sum(1)
        turns = np.angle(values[1:] / values[:-1])
        if not (is_coarse := np.abs(turns) > 0.5).any():
            break
        omega = np.sort(np.append(omega, (omega[1:] + omega[:-1])[is_coarse] / 2))
    return round((2 * np.angle(s[-1]) + np.angle(values[-1] / s[-1] ** 2) - turns.sum()) / np.pi)


def test_a_root_far_up_a_chain_is_not_cut_off():
    # |s + 1| < |s + 30| / 2 on a line near the chain, up to a high frequency.
    form = form_of(ONE_DELAY.at(a=1.0, b=15.0))
    sigma = math.log(0.5) + 1e-6
    crossing = math.sqrt(((30 + sigma) ** 2 - (1 + sigma) ** 2) / 2e-6)
    assert crossing < chain_height(form, sigma, 1e8) < 2 * crossing


def test_vmap_and_grad_across_the_limit_of_strong_stability():
    def answers(c):
        value_and_slope = jax.value_and_grad(lambda c: tds.spectral_abscissa(ONE_DELAY.at(c=c)))
        return *value_and_slope(c), tds.is_stable(ONE_DELAY.at(c=c))

    gains = np.array([-1.5, -1.0, 0.9, 0.999999, 1.0, 1.000001, 1.5])
    values, slopes, stable = quick_jit(jax.vmap(answers))(gains)
    np.testing.assert_allclose(values, np.log(np.abs(gains)), atol=1e-12)
    np.testing.assert_allclose(slopes, 1 / gains, rtol=1e-9)
    assert stable.tolist() == (np.abs(gains) < 1).tolist()


def test_derivatives_of_the_essential_abscissa():
    slope = jax.grad(lambda tau: tds.essential_abscissa(FRAGILE.at(tau=tau)))(2.0)
    ends = [independent_floor([0.75, 0.5], np.array([1, 2 + step])) for step in (-1e-5, 1e-5)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-5, rel=1e-6)
    slope = jax.grad(lambda tau: tds.essential_abscissa(TIED.at(tau=tau)))(1.0)
    assert slope == pytest.approx(-math.log(0.5) / 2)


def test_what_has_no_essential_spectrum_is_refused():
    with pytest.raises(tds.TdsError, match="sums of powers"):
        tds.essential_spectrum(lambda s: s**1.5 + jnp.exp(-s))
    with pytest.raises(tds.TdsError, match="concrete"):
        jax.jit(tds.essential_spectrum)(FRAGILE)


def test_the_plot_shows_each_line():
    ax = tds.essential_spectrum(FRAGILE).plot()
    places = sorted(line.get_xdata()[0] for line in ax.lines)
    assert places == pytest.approx([math.log(0.5) / 2, 0, 0.1616004581])
