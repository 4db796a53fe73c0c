"""The eigenvalues that an accelerator computes, against LAPACK's and closed forms."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import companion
from scipy.optimize import linear_sum_assignment

from tdsjax.numerics.eigenvalues import eigenvalues, qr_eigenvalues

SIZE = 6
solve = jax.jit(qr_eigenvalues)


def assert_same_set(matrix, expected, **tolerances):
    found = np.asarray(solve(matrix + 0j))
    order = linear_sum_assignment(np.abs(np.subtract.outer(expected, found)))[1]
    np.testing.assert_allclose(found[order], expected, **tolerances)


@given(st.integers(0, 2**32), st.booleans(), st.floats(0, 12), st.integers(-100, 100))
def test_a_matrix_in_any_units(seed, is_real, decades, exponent):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(SIZE, SIZE, 2)) @ [1, 0 if is_real else 1j] * 10.0**exponent
    units = 10 ** rng.uniform(0, decades, SIZE)
    expected = np.linalg.eigvals(matrix)
    assert_same_set(matrix * units / units[:, None], expected, atol=1e-12 * 10.0**exponent)


@pytest.mark.parametrize(
    "roots",
    [
        np.exp(2j * np.pi * np.arange(SIZE) / SIZE),  # a cycle, on which Wilkinson's shift stalls
        -(10.0 ** np.arange(-5, 7, 2)),
        [0, 0, 0, -1, 2j, -2j],
        [0] * SIZE,
    ],
)
def test_each_root_of_a_polynomial_has_its_own_digits(roots):
    assert_same_set(companion(np.round(np.poly(roots), 14)), np.array(roots), rtol=1e-9)


def test_a_multiple_root_and_a_matrix_that_is_not_finite():
    assert_same_set(companion(np.poly([-1] * SIZE)), -np.ones(SIZE), atol=1e-2)
    for entry in (np.nan, np.inf):
        assert np.isnan(solve(np.where(np.eye(SIZE, k=1), entry, 1 + 0j))).all()


def test_the_derivative():
    def largest(c):
        return eigenvalues(jax.numpy.array([[-3, -c], [1, 0]])).real.max()

    c = np.array([1.0, 2.0])
    slopes = jax.jit(jax.vmap(jax.grad(largest)))(c)
    np.testing.assert_allclose(slopes, -((9 - 4 * c) ** -0.5), rtol=1e-10)
