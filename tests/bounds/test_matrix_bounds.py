"""Lemmas 5.1 to 5.6, on inputs where each is nearly tight."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import matrices

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
transformed, rescaled = jax.jit(matrices.transformed), jax.jit(matrices.rescaled)
monic_errors = jax.jit(matrices.monic_errors)
stretched_norms = jax.jit(matrices.stretched_norms)
accretive_angle = jax.jit(matrices.accretive_angle)
schur_angle = jax.jit(matrices.schur_angle, static_argnums=1)
exact = np.vectorize(mpmath.mpmathify, otypes=[object])


@pytest.fixture(autouse=True, scope="module")
def many_digits():
    with mpmath.workdps(40):
        yield


def normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def error_of(computed, true):
    return np.abs(exact(np.asarray(computed)) - true).astype(float)


@given(randoms)
def test_a_change_of_coordinates_that_cancels(random):
    right = random.normal(size=(3, 3)) * [1, 1e-3, 1e-6] @ random.normal(size=(3, 3))
    left = np.linalg.inv(right)
    coefs = right @ random.normal(size=(3, 3)) @ left
    value, errors = transformed(left, coefs, np.zeros((3, 3)), right)
    assert (error_of(value, exact(left) @ exact(coefs) @ exact(right)) <= errors).all()


@given(randoms)
def test_a_change_of_units(random):
    coefs, logs = random.normal(size=(3, 3)), random.normal(size=3) * 10 ** random.uniform(-2, 2)
    value, errors = rescaled(coefs, np.zeros((3, 3)), logs)
    true = exact(coefs) * np.vectorize(mpmath.exp)(exact(logs) - exact(logs)[:, None])
    assert (error_of(value, true) <= errors).all()


@given(randoms)
def test_a_leading_matrix_that_is_nearly_the_identity(random):
    # With these signs every term of the Neumann series adds to the error.
    defect, coefs = random.uniform(0.1, 0.16, (3, 3)), random.uniform(0.9, 1, (3, 3))
    errors = monic_errors(coefs, 0.01 * coefs, np.eye(3) - defect / 2, defect / 2)
    true = np.linalg.solve(np.eye(3) - defect, 1.01 * coefs) - coefs
    assert (true <= errors).all() and (errors < 1.4 * true).all()


@jax.jit
def errors_of(blocks, sizes, exponents):
    errors = matrices.row_errors(blocks, 0.0, np.zeros(3, bool))
    return matrices.value_errors(errors, sizes, exponents)


@given(randoms)
def test_the_backward_error_of_a_sum_and_its_factors(random):
    blocks = normal(random, 3, 3, 3) * 10 ** random.uniform(-5, 5, (3, 1))
    s, delays = 1j * 10 ** random.uniform(-3, 3), random.uniform(0, 2, 3)
    errors = np.asarray(errors_of(blocks, np.ones(3), abs(s) * delays))
    value = np.tensordot(np.exp(-s * delays), blocks, 1)
    order, lower, upper = scipy.linalg.lu(value / errors[:, None])
    weights = np.vectorize(mpmath.exp)(-s * exact(delays))
    true = np.tensordot(weights, exact(blocks), 1) / errors[:, None]
    assert np.abs(exact(order @ lower) @ exact(upper) - true).sum(axis=1).max() <= 1


@given(randoms)
def test_a_stretch_shows_the_eigenvalues_of_a_defective_matrix(random):
    turn, value = np.linalg.qr(normal(random, 2, 2))[0], normal(random)
    ratio = turn @ np.array([[value, 1e3], [1e-7, value]]) @ turn.conj().T
    least = np.linalg.norm(np.linalg.eigvals(ratio))

    def bound(along, beside):
        inverse = turn * np.array([along, beside])
        return stretched_norms(ratio[None], inverse, np.ones((1, 2)), np.ones(1))[0]

    assert least * (1 - 1e-9) <= bound(1e-10, 1e-20) < least + 0.02
    # Noise beside the axis holds the stretch at 1e-4 / 0.04, and is then 0.04 itself.
    held = np.hypot(np.sqrt(2) * abs(value), 1e3 * 1e-4 / 0.04)
    assert bound(2e-4, 1e-4) == pytest.approx(held + 2 * 0.04, rel=1e-3)


STEPS = np.geomspace(1e-4, 10, 400)


@jax.jit
def passing_steps(norm, slope, near, delay):
    def passes(step):
        growth = jax.numpy.exp(delay * step)
        return matrices.is_predicted(
            matrices.block_change(norm[None], slope, np.array([2]), near, step, growth, delay)
        )

    return jax.vmap(passes)(STEPS)


@given(randoms)
def test_the_trace_predicts_the_determinant(random):
    # D(z) = 1 + c (z^2 exp(-z h) - its value at s), leftwards from s < 0, where every factor grows.
    near, delay, size = 10 ** random.uniform(-1, 0.5, 3)
    slope = size * (2 * near + delay * near**2)
    step = STEPS[np.asarray(passing_steps(size, slope, near, delay))].max()
    change = size * ((near + step) ** 2 * np.exp(delay * step) - near**2)
    assert change > 0.4
    worst = change + np.sqrt(2) * matrices.MOST_NOISE
    assert worst < 1 and -np.log(1 - worst) - worst + matrices.MOST_NOISE < np.pi / 2


@jax.jit
def radius(first, second):
    norms = matrices.spectral_norms(jax.numpy.stack([first, second]))
    return matrices.range_radius(matrices.range_extent(first, norms[0]), norms[1])


@given(randoms, st.sampled_from([1, 1j, -1j]))
def test_the_radius_of_a_stiff_system(random, way):
    # Both matrices push one mode the same way.
    turn, (own, added) = np.linalg.qr(normal(random, 3, 3))[0], random.uniform(1, 5, 2)
    modes = np.array([[own * way, -1e6, 0.5j], [added * way, 0.5, -0.5]])
    first, second = turn * modes[:, None] @ turn.conj().T
    roots = np.linalg.eigvals(first + second)
    furthest = max(roots.real.max(), np.abs(roots.imag).max())
    assert furthest < radius(first, second) < 1.002 * furthest


@given(randoms)
def test_the_angle_of_a_barely_accretive_matrix(random):
    factor = normal(random, 5, 5)
    matrix = 1e-3 * np.eye(5) + 1j * (factor @ factor.conj().T - 2 * np.eye(5))
    assert accretive_angle(matrix) == pytest.approx(np.angle(np.linalg.eigvals(matrix)).sum())


@given(randoms)
def test_the_schur_complement_beyond_its_radius(random):
    p, q, r, w = normal(random, 3, 3), normal(random, 3, 2), normal(random, 2, 3), np.diag([1, 0.2])
    sizes = (np.linalg.norm(x, 2) for x in (p, q, r))
    bound = float(matrices.schur_norm(*sizes, 0.2))
    complement = p - q @ np.linalg.solve(w, r)
    assert np.linalg.norm(complement, 2) <= bound
    s = -3 * bound + 1.001j * bound
    angle = schur_angle(np.block([[s * np.eye(3) + p, q], [r, w]]), 2, 1.0)
    assert angle == pytest.approx(np.angle(s + np.linalg.eigvals(complement)).sum())


@given(st.integers(0, 999))
def test_coupling_errors_hold_every_eigenvalue(seed):
    random = np.random.default_rng(seed)
    matrix, errors = random.normal(size=(5, 5)), 0.1 * random.uniform(size=(5, 5))
    radii = matrices.coupling_errors(matrix, errors, np.eye(5, dtype=bool)).diagonal()
    values = np.linalg.eigvals(matrix + errors * random.uniform(-1, 1, (5, 5)))
    assert (abs(values[:, None] - matrix.diagonal()) <= radii).any(axis=1).all()
