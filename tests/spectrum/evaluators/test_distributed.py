"""Systems written with the distributed-delay kernels."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tdsjax as tds
from tdsjax.model.system import form_of
from tdsjax.spectrum.abscissa import rightmost

turkulov = tds.system(
    lambda s, tau=1.0, k=0.0, gain=1.0: s + gain * tds.exponential_kernel(s, k, tau)
)
gamma = tds.system(
    lambda s, a=0.0, k=1.0, shape=2.0, rate=1.0: s + a + k * tds.gamma_kernel(s, shape, rate)
)
RIGHTMOST = -1.2559758937 + 1.3696362721j

abscissa_and_gradient = jax.jit(jax.value_and_grad(tds.spectral_abscissa))


def chain_roots(a, k, shape, rate):
    """Of the ordinary differential equation that a gamma kernel of whole shape stands for."""
    return np.roots(np.polyadd(np.poly([-a] + [-rate] * shape), [k * rate**shape]))


@pytest.mark.parametrize(
    ("tau", "k", "count"),
    [(0.05, 1, 0), (4.9, 0.1, 2), (8, 0.04, 4), (11.3, 0.08, 2), (14.5, 0.04, 4), (17.5, 0.08, 2)],
)
def test_counts_of_turkulov(tau, k, count):
    assert tds.count_unstable(turkulov.at(tau=tau, k=k)) == count


def test_removable_singularity_is_no_root():
    assert tds.is_stable(turkulov)
    found = tds.roots(turkulov, region=(-2, 1, -3, 3))
    assert found.certified
    np.testing.assert_allclose(found.values, [RIGHTMOST, np.conj(RIGHTMOST)], atol=1e-9)


def test_gradient_through_a_window():
    def root(tau, k):
        return mpmath.findroot(lambda s: s - mpmath.expm1(-tau * (s + k)) / (s + k), RIGHTMOST)

    value, gradient = abscissa_and_gradient(turkulov)
    assert value == pytest.approx(RIGHTMOST.real, abs=1e-9)
    by_tau = (root(1 + 1e-5, 0) - root(1 - 1e-5, 0)).real / 2e-5
    by_k = (root(1, 1e-5) - root(1, -1e-5)).real / 2e-5
    assert gradient.params["tau"] == pytest.approx(float(by_tau), rel=1e-7)
    assert gradient.params["k"] == pytest.approx(float(by_k), rel=1e-7)


@given(st.floats(0.1, 20), st.floats(-6, 6))
def test_uniform_window_loses_stability_at_its_closed_form(tau, exponent):
    # s + gain (1 - exp(-s tau)) / s has the roots +-i pi / tau at this gain.
    tau *= 10**exponent
    critical = (np.pi / tau) ** 2 / 2
    assert tds.count_unstable(turkulov.at(tau=tau, gain=critical * (1 - 1e-6))) == 0
    assert tds.count_unstable(turkulov.at(tau=tau, gain=critical * (1 + 1e-6))) == 2


def test_invalid_traced_window_is_not_stable():
    assert np.isnan(abscissa_and_gradient(jax.tree.map(lambda x: -x, turkulov))[0])


@given(st.floats(-1, 5), st.floats(0.01, 5), st.booleans(), st.integers(1, 6), st.floats(0.1, 3))
def test_gamma_kernel_matches_its_chain(a, k, is_negative, shape, rate):
    k = -k if is_negative else k
    expected = chain_roots(a, k, shape, rate).real.max()
    found = tds.spectral_abscissa(gamma.at(a=a, k=k, shape=float(shape), rate=rate))
    assert found == pytest.approx(expected, abs=1e-6)


def test_root_left_of_the_pole():
    # (s + 3)(s + 1) + 0.5 = 0
    found = tds.spectral_abscissa(gamma.at(a=3.0, k=0.5, shape=1.0))
    assert found == pytest.approx(-2 + np.sqrt(0.5), abs=1e-12)
    assert tds.spectral_abscissa(gamma.at(a=3.0, k=0.0)) == pytest.approx(-3)


def test_shape_that_is_no_integer():
    expected = mpmath.findroot(lambda s: s + (s + 1) ** -2.5, 0.7j).real
    assert tds.spectral_abscissa(gamma.at(shape=2.5)) == pytest.approx(float(expected), abs=1e-12)


@pytest.mark.slow
def test_root_left_of_the_branch_point():
    plant = gamma.at(a=3.0, k=0.5, shape=1.5)
    expected = mpmath.findroot(lambda s: s + 3 + 0.5 * (s + 1) ** -1.5, -1.2 + 0.4j).real
    with pytest.warns(tds.UncertifiedWarning, match="right of -1, where a kernel is singular"):
        assert tds.spectral_abscissa(plant) == pytest.approx(float(expected), abs=1e-12)
    bound = rightmost(form_of(plant))  # what a chart holds
    assert bound.root == -1 and not bound.certified


def test_singularity_in_the_region_is_reported():
    with pytest.raises(tds.TdsError, match="pole at s = -1"):
        tds.count_unstable(gamma, right_of=-2.0)
    with pytest.raises(tds.TdsError, match="branch cut"):
        tds.roots(gamma.at(shape=2.5), region=(-9, -5, -1, 1))


@pytest.mark.slow
def test_matrix_has_the_roots_of_its_modes():
    gains = np.array([1.0, 0.9, 0.8, 0.7, 0.6])
    basis = np.random.default_rng(0).normal(size=(5, 5))
    coupling = basis @ np.diag(gains) @ np.linalg.inv(basis)
    plant = tds.system(
        lambda s, tau=8.0: s * jnp.eye(5) + coupling * tds.exponential_kernel(s, 0.04, tau)
    )
    modes = [turkulov.at(tau=8.0, k=0.04, gain=gain) for gain in gains]
    assert tds.count_unstable(plant) == sum(map(tds.count_unstable, modes))
    expected, slopes = max(map(abscissa_and_gradient, modes), key=lambda pair: pair[0])
    value, gradient = abscissa_and_gradient(plant)
    assert value == pytest.approx(float(expected), abs=1e-11)
    assert gradient.params["tau"] == pytest.approx(float(slopes.params["tau"]), rel=1e-8)


def test_count_chart():
    taus, gains = np.linspace(0.5, 3, 7), np.linspace(0.1, 4, 9)
    chart = tds.chart(turkulov, {"tau": taus, "gain": gains}, quantity="count")
    assert chart.certified.all()
    np.testing.assert_array_equal(chart.stable, gains < (np.pi / taus[:, None]) ** 2 / 2)
