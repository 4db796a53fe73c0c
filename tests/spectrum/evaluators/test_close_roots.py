"""Products, triangular matrices and filters, whose close roots multiplying out would blur."""

import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import signal
from scipy.optimize import brentq
from scipy.special import lambertw

import tdsjax as tds

cascade = tds.system(
    lambda s, z, tau=1.0: (
        (s * s + 2 * z * s + 1) * jnp.eye(4) + 0.1 * jnp.eye(4, k=1) * jnp.exp(-s * tau)
    )
)
modes = tds.system(
    lambda s, z, w, k=0.5, tau=1.0: (
        jnp.prod(s * s + 2 * z * s + w * w) * (s + 1 + k * jnp.exp(-s * tau))
    ),
    w=np.linspace(1, 1.2, 10),
)


@pytest.mark.parametrize(("z", "unstable"), [(1e-4, 0), (-1e-4, 8)])
def test_equal_modes_in_cascade(z, unstable):
    assert tds.spectral_abscissa(cascade.at(z=z)) == pytest.approx(-z, rel=1e-9)
    assert tds.count_unstable(cascade.at(z=z)) == unstable


def test_a_chart_of_the_cascade_counts_every_copy():
    chart = tds.chart(cascade, {"z": [-1e-4, 1e-4], "tau": [0.5, 1.0]}, quantity="count")
    assert chart.certified.all() and chart.unstable.tolist() == [[8, 8], [0, 0]]


@pytest.mark.parametrize("width", [0.2, 9e-4])
@pytest.mark.parametrize(("z", "unstable"), [(0.01, 0), (-0.01, 20), (1e-7, 0)])
def test_ten_close_modes(width, z, unstable):
    plant = modes.at(z=z, w=np.linspace(1, 1 + width, 10))
    assert tds.spectral_abscissa(plant) == pytest.approx(-z, abs=1e-12)
    assert tds.count_unstable(plant) == unstable


def test_the_roots_of_close_modes_are_distinct():
    w = np.linspace(1, 1.0009, 10)
    found = tds.roots(modes.at(z=0.01, w=w), region=(-0.1, 0.1, 0.5, 1.5))
    assert found.certified
    np.testing.assert_allclose(np.sort(found.values.imag), np.sqrt(w * w - 1e-4), rtol=1e-12)


def test_a_large_chart_solves_the_factors_apart():
    grid = {"k": np.linspace(0.5, 3, 96), "tau": np.linspace(0.1, 2, 96)}
    chart = tds.chart(modes.at(z=0.01), grid)
    k, tau = np.meshgrid(*grid.values(), indexing="ij")
    delayed = lambertw(-k * tau * np.exp(tau)).real / tau - 1
    assert chart.certified.all()
    np.testing.assert_allclose(chart.abscissa, np.maximum(delayed, -0.01), atol=1e-9)


@pytest.mark.slow
def test_a_sum_that_rounding_blurs_is_not_certified():
    plain = np.ones(1)
    for w in np.linspace(1, 1.2, 10):
        plain = np.polymul(plain, [1, -0.02, w * w])
    blurred = tds.quasipolynomial([np.polymul(plain, [1, 1])[::-1], 0.5 * plain[::-1]], [0, 1.0])
    with pytest.warns(tds.UncertifiedWarning, match="product of factors"):
        assert tds.count_unstable(blurred) == tds.UNDECIDED
    with warnings.catch_warnings(action="ignore"):
        assert not tds.is_stable(blurred)


@pytest.mark.slow
def test_a_narrow_band_pass_filter_of_order_12():
    zeros, poles, gain = signal.butter(6, [0.99, 1.01], "bandpass", analog=True, output="zpk")
    loop = tds.feedback(signal.ZerosPolesGain(zeros, poles, gain), 1.0, gain="k", k=0.5)

    def response(w):
        s = 1j * np.asarray(w)[..., None]
        return gain * (s - zeros).prod(-1) / (s - poles).prod(-1) * np.exp(-1j * w)

    w = np.linspace(0.9, 1.1, 20001)
    turns = np.flatnonzero(np.diff(np.sign(response(w).imag)) * (response(w[1:]).real < 0))
    crossings = [brentq(lambda x: response(x).imag, w[i], w[i + 1], xtol=1e-15) for i in turns]
    limit = 1 / np.abs(response(np.array(crossings))).max()
    assert tds.delay_margin(loop, "k", 0.5) == pytest.approx(limit, rel=1e-9)
    assert tds.is_stable(loop.at(k=limit * (1 - 1e-6)))
    assert tds.count_unstable(loop.at(k=limit * (1 + 1e-6))) == 2


def test_the_gradient_moves_the_rightmost_factor():
    plant = modes.at(z=0.5, k=2.0)
    root = mpmath.findroot(lambda s: s + 1 + 2 * mpmath.exp(-s), -0.1 + 2j)
    by_k = -mpmath.exp(-root) / (1 - 2 * mpmath.exp(-root))
    gradient = jax.grad(tds.spectral_abscissa)(plant).params
    assert gradient["k"] == pytest.approx(float(by_k.real), rel=1e-9)
    assert gradient["z"] == pytest.approx(0, abs=1e-12)


def test_the_edge_of_a_blur_is_not_taken_for_a_root():
    """Five modes within 0.2%, whose rightmost is at 4.9e-8. A line passes the blur at 3.7e-5."""
    text = """
    1.0 0.02118054266681948 0.002557174117603806 5.41618584627387e-05 2.6156550422397336e-06
    5.540001732869292e-08 1.337736313287378e-09 2.833323240650913e-11 3.420821756078335e-13
    7.24523085967956e-15 3.499050760622153e-17 7.410853028258628e-19 0 0.008084596797879122
    4.0171965733294615e-09 2.0673636598391802e-05 8.21807330573526e-12 2.114634231967896e-08
    6.304462851485962e-15 1.0814925185997996e-11 2.1495301214210033e-18 2.7655509343842546e-15
    2.748337935955544e-22 2.8287832475709565e-19"""
    rows = np.array(text.split(), float).reshape(2, -1)[:, ::-1]
    with pytest.warns(tds.UncertifiedWarning, match="product of factors"):
        tds.spectral_abscissa(tds.quasipolynomial(rows, [0, 148.5384956765001]))
