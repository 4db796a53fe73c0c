"""Functions that are not quasi-polynomials, and their poles and branch cuts."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdsjax as tds

pytestmark = pytest.mark.filterwarnings("ignore::tdsjax.UncertifiedWarning")

fractional = tds.system("s^order + 1 + k exp(-s tau)", order=1.5, k=2.0, tau=1.0)
by_hand = tds.system(
    lambda s, tau=1.0, k=0.0, gain=1.0: s + gain * (1 - jnp.exp(-tau * (s + k))) / (s + k)
)
rational = tds.system(
    lambda s, k=1.0, b=0.0, c=-1.0: s + 2 + k / jnp.polyval(jnp.array([1.0, b, c]), s)
)
ROOT = 0.2126262865 + 1.5358440466j

abscissa_and_gradient = jax.jit(jax.value_and_grad(tds.spectral_abscissa))


def test_fractional_count_warns():
    with pytest.warns(tds.UncertifiedWarning, match="sampling"):
        assert tds.count_unstable(fractional) == 2


def test_fractional_abscissa_and_gradient():
    value, gradient = abscissa_and_gradient(fractional)
    assert value == pytest.approx(ROOT.real, abs=1e-9)
    slope = 1.5 * ROOT**0.5 - 2 * np.exp(-ROOT)
    assert gradient.params["k"] == pytest.approx((-np.exp(-ROOT) / slope).real, rel=1e-7)
    by_order = -np.log(ROOT) * ROOT**1.5 / slope
    assert gradient.params["order"] == pytest.approx(by_order.real, rel=1e-7)


def test_stable_fractional_system_has_roots_beside_the_cut():
    expected = mpmath.findroot(lambda s: s**1.5 + 1 + 0.5 * mpmath.exp(-s), -0.3 + 1.2j).real
    assert tds.is_stable(fractional.at(k=0.5))
    assert abscissa_and_gradient(fractional.at(k=0.5))[0] == pytest.approx(float(expected))


@given(st.floats(1.05, 2.9).filter(lambda order: abs(order - 2) > 1e-3))
def test_fractional_power_without_delay(order):
    plant = fractional.at(order=order, k=0.0)
    assert abscissa_and_gradient(plant)[0] == pytest.approx(np.cos(np.pi / order), abs=1e-10)
    assert tds.count_unstable(plant) == 2 * (order > 2)


def test_no_root_on_the_principal_sheet():
    assert abscissa_and_gradient(fractional.at(order=0.5, k=0.0))[0] == -np.inf


def test_root_at_the_branch_point_is_not_stable():
    assert not tds.is_stable(fractional.at(k=-1.0))
    assert abscissa_and_gradient(fractional.at(k=-1.0))[0] >= 0


def test_fractional_roots():
    found = tds.roots(fractional, region=(-1, 1, 0.1, 5))
    assert not found.certified
    np.testing.assert_allclose(found.values, [ROOT], atol=1e-9)
    with pytest.raises(tds.TdsError, match="branch cut"):
        tds.roots(fractional, region=(-1, 1, -5, 5))


def test_quotient_has_no_false_root():
    assert tds.spectral_abscissa(by_hand) == pytest.approx(-1.2559758937, abs=1e-9)
    # Here the singularity is a true root.
    assert tds.spectral_abscissa(by_hand.at(k=-0.5, gain=-0.5)) == pytest.approx(0.5, abs=1e-9)


@given(st.floats(0.1, 20), st.integers(-4, 4))
def test_quotient_has_a_root_on_the_axis_at_its_closed_form(tau, exponent):
    tau *= 10.0**exponent
    plant = by_hand.at(tau=tau, gain=(np.pi / tau) ** 2 / 2)
    assert tds.spectral_abscissa(plant) * tau == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(("b", "c"), [(0, -1), (0, 0), (0, 4), (2, 1), (1, 0), (0.2, 9)])
@pytest.mark.parametrize("k", [1.0, 1e-8])
def test_poles_are_not_subtracted(b, c, k):
    roots = np.roots(np.polyadd(np.polymul([1, 2], [1, b, c]), [k]))
    plant = rational.at(b=b, c=c, k=k)
    assert abscissa_and_gradient(plant)[0] == pytest.approx(roots.real.max(), abs=1e-10)
    assert tds.count_unstable(plant) == (roots.real > 0).sum()


def test_zeros_of_a_delayed_denominator_bring_a_chain():
    plant = tds.system("s + 1 + 1 / (1 + k exp(-s))")
    counts = jax.vmap(lambda k: tds.count_unstable(plant.at(k=k)))(jnp.array([0.1, 2.0]))
    np.testing.assert_array_equal(counts, [0, tds.INFINITE])


def test_a_sampled_function_may_have_an_unstable_pole():
    plant = tds.system("1 + k / (sqrt(s) - 1)")  # its root is (1 - k)^2, if k < 1
    assert tds.spectral_abscissa(plant.at(k=0.5)) == pytest.approx(0.25)
    assert tds.count_unstable(plant.at(k=2.0)) == 0


def test_fractional_integrator_is_no_root():
    assert abscissa_and_gradient(fractional.at(order=-1.5, k=0.0))[0] == pytest.approx(-0.5)


@pytest.mark.slow
def test_even_function_of_a_square_root_has_no_cut():
    rod = tds.system(lambda s, k=0.5: jnp.cosh(jnp.sqrt(s)) + k)
    assert tds.spectral_abscissa(rod) == pytest.approx(-(np.arccos(-0.5) ** 2))
    assert tds.spectral_abscissa(rod.at(k=12.0)) == pytest.approx(np.arccosh(12) ** 2 - np.pi**2)
