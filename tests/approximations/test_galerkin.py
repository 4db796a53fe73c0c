"""The Galerkin eigenvalues against Lambert's W and plain polynomials."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

from tdsjax.approximations.galerkin import galerkin_roots
from tdsjax.model.forms import QuasiPolynomial


def first_order(a, b, tau):
    return QuasiPolynomial(np.array([[a, 1], [b, 0]]), np.array([0, tau]))


def lambert_root(a, b, tau, branch=0):
    return lambertw(-b * tau * np.exp(a * tau), branch) / tau - a


@settings(max_examples=30)
@given(a=st.floats(-1, 1), b=st.floats(1.1, 3), unit=st.sampled_from([1e-6, 1.0, 1e6]))
def test_leading_roots_in_any_units(a, b, unit):
    roots = galerkin_roots(first_order(a / unit, b / unit, unit)) * unit
    np.testing.assert_allclose(roots[[0, 2]], [lambert_root(a, b, 1, k) for k in (0, 1)], atol=1e-8)


def test_complex_coefficients():
    a, b = 0.1 - 2j, 0.5 * np.exp(0.7j)
    assert galerkin_roots(first_order(a, b, 3.0))[0] == pytest.approx(0.07860203 + 1.64772144j)


def test_matrix_has_the_roots_of_its_modes():
    basis = np.array([[1.0, 2], [0.5, -1]])
    coefs = np.zeros((2, 2, 2, 2))
    coefs[0, 1], coefs[1, 0] = np.eye(2), basis @ np.diag([1.0, 2]) @ np.linalg.inv(basis)
    roots = galerkin_roots(QuasiPolynomial(coefs, np.array([0, 1.0])))
    np.testing.assert_allclose(roots[[0, 2]], [lambertw(-2), lambertw(-1)], atol=1e-9)


def test_neutral_root():
    coefs = np.array([[1, 0.5, 1], [0, 0.48, 0], [0, 0, 0.4]])
    roots = galerkin_roots(QuasiPolynomial(coefs, np.array([0, 3.0, 4]), neutral=True))
    assert roots[0] == pytest.approx(0.08183549 + 1.05535551j)


def test_each_node_of_a_batch_stands_alone():
    nodes = [(0, 1, 1), (50, 1, 0), (50, 0, 9), (np.nan, 1, 1), (0, 1, -1), (0, 1, 1)]
    forms = [first_order(*map(float, node)) for node in nodes]
    coefs, delays = np.stack([x.coefs for x in forms]), np.stack([x.delays for x in forms])
    coefs[-1, 0] = [2, 0]  # a vanishing leading coefficient leaves 2 + exp(-s)
    roots = galerkin_roots(QuasiPolynomial(coefs, delays))
    np.testing.assert_allclose(roots[:5, 0], [lambertw(-1), -51, -50, np.nan, np.nan])
    assert np.nanmin(np.abs(roots[5] - (-np.log(2) + np.pi * 1j))) < 1e-8
