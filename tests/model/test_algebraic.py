"""Matrices whose rows or columns differ in degree, against their own determinants."""

import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from hypothesis import given, settings
from hypothesis import strategies as st

import tdsjax as tds
from tdsjax.model.forms import Analytic
from tdsjax.model.layouts import Expand
from tdsjax.model.system import form_of

POINTS = np.array([1e-3, 0.3 + 1j, -0.7 + 0.2j, 1 + 4j])
randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)


def values(coefs, delays, s):
    weights = np.exp(-s * delays)[:, None] * s ** np.arange(coefs.shape[1])
    return np.atleast_2d(np.tensordot(weights, coefs, 2))


def system_of(coefs, **params):
    """Rows with the delays 0 and tau."""

    def matrix(s, k, tau):
        plain, late = (sum(x * s**power for power, x in enumerate(row)) for row in coefs)
        return plain + k * late * jnp.exp(-s * tau)

    return tds.system(matrix, **params)


def assert_same_roots(form, coefs, delays):
    ratios = [
        np.linalg.det(values(form.coefs, form.delays, s)) / np.linalg.det(values(coefs, delays, s))
        for s in POINTS
    ]
    assert ratios == pytest.approx([ratios[0]] * len(POINTS), rel=1e-7)


@settings(max_examples=15)
@given(randoms, st.integers(2, 7), st.booleans(), st.booleans(), st.booleans())
def test_the_determinant_keeps_its_roots(random, size, is_dense, is_neutral, by_rows):
    degrees = np.append(random.integers(0, 3, size - 2), [0, 1])
    powers = np.arange(3)[:, None, None]
    coefs = random.normal(size=(2, 3, size, size)) * (powers <= degrees)
    coefs[1] *= 0.2 * (is_neutral | (powers < degrees))
    if is_dense:
        units = 10.0 ** random.integers(-6, 7, (2, size))
        left, right = np.linalg.qr(random.normal(size=(2, size, size)))[0]
        coefs = units[0, :, None] * (left @ coefs @ right) * units[1]
    coefs = coefs.swapaxes(2, 3) if by_rows else coefs
    plant = system_of(coefs, k=1.0, tau=0.7)
    for expand in (None, Expand.ENTRIES):
        form = form_of(plant, expand=expand)
        assert_same_roots(form, coefs, np.array([0, 0.7]))
        assert form.neutral == is_neutral
        if form.is_matrix and form.coefs.shape[1] == 2:
            assert form.coefs.shape[-1] - form.algebraic == degrees.sum()


def descriptor_coefs(random, states=4, algebraic=2):
    size = states + algebraic
    coefs = np.zeros((2, 2, size, size))
    coefs[:, 0] = 0.3 * random.normal(size=(2, size, size))
    coefs[0, 0] += np.eye(size)
    coefs[0, 1, :states, :states] = np.eye(states)
    return coefs


def test_delays_on_no_algebraic_loop_leave_a_retarded_system():
    random = np.random.default_rng(0)
    coefs = descriptor_coefs(random, 5, 3)
    coefs[:, 0, 5:, 5:] = np.eye(3), np.triu(coefs[1, 0, 5:, 5:], 1)
    coefs = random.normal(size=(8, 8)) @ coefs @ random.normal(size=(8, 8))
    form = form_of(system_of(coefs, k=1.0, tau=0.7))
    assert (form.neutral, form.algebraic, form.coefs.shape[-1]) == (False, 0, 5)
    assert_same_roots(form, coefs, np.array([0, 0.7]))


def test_a_mass_that_is_a_parameter_may_be_zero():
    coefs = descriptor_coefs(np.random.default_rng(1))

    def matrix(s, m):
        return s * np.diag([1, 1, 1, 0, 0, 0]) + s * m * np.diag(np.eye(6)[3]) + coefs[0, 0]

    for mass, states in ((1.0, 4), (0.0, 3)):
        form = form_of(tds.system(matrix, m=mass), expand=Expand.ENTRIES)
        assert (form.coefs.shape[-1] - form.algebraic, form.neutral) == (states, False)


def test_a_higher_index_is_not_certified():
    mass = np.eye(6, k=1) * (np.arange(6) == 1) + np.diag([0, 0, 1, 1, 1, 1])
    plant = tds.system(lambda s: s * mass + np.eye(6) * (1 + 0.1 * jnp.exp(-s)))
    assert isinstance(form_of(plant), Analytic)


@settings(max_examples=5)
@given(randoms)
@pytest.mark.slow
def test_counts_against_collocation(random):
    coefs, tau = descriptor_coefs(random), 1.5
    # Times s + 9, the algebraic rows make a neutral system with two more roots, at -9.
    evened = coefs.copy()
    evened[:, :, 4:] = np.stack([9 * coefs[:, 0, 4:], coefs[:, 0, 4:]], axis=1)
    chain = np.log(abs(np.linalg.eigvals(np.linalg.solve(*coefs[:, 0, 4:, 4:]))).max()) / tau
    roots = collocation_roots(evened, [0, tau], 30)
    left, right = random.normal(size=(2, 6, 6))
    plant = system_of(left @ coefs @ right, k=1.0, tau=tau)
    assert tds.essential_abscissa(plant) == pytest.approx(chain)
    for line in max(chain + 0.3, -1) + np.array([0, 0.2, 0.5]):
        assert tds.count_unstable(plant, right_of=line) == np.sum(roots.real > line)
    assert tds.count_unstable(plant, right_of=chain - 0.1) == tds.INFINITE
