"""Systems of more than four states, whose determinant is never expanded."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collocation import collocation_roots
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.model.system import form_of
from tdsjax.spectrum.abscissa import rightmost

SIZE = 6
seeds = st.integers(0, 2**32 - 1)


def answers(first, second, tau=1.0):
    plant = tds.state_space([first, second], [0, "tau"], tau=tau)
    return float(tds.spectral_abscissa(plant)), int(tds.count_unstable(plant))


def collocated(first, second, tau=1.0):
    coefs = np.array([[-first, np.eye(len(first))], [-second, 0 * second]])
    roots = collocation_roots(coefs, [0, tau], 16)
    return pytest.approx(roots[0].real, abs=1e-9), (roots.real > 1e-9).sum()


def random_matrices(seed, size=SIZE):
    random = np.random.default_rng(seed)
    first, second = random.normal(size=(2, size, size)) * random.uniform(0.1, 1, (2, 1, 1))
    return first - random.uniform(0, 3) * np.eye(size), second


@given(seeds, st.floats(0, 2), st.booleans())
def test_against_collocation(seed, tau, is_stiff):
    first, second = random_matrices(seed)
    first -= is_stiff * np.diag([0, 0, 0, 1e2, 1e4, 1e6])
    tau = round(tau, 2)
    assert answers(first, second, tau) == collocated(first, second, tau)


@given(seeds, st.integers(-6, 6))
def test_coordinates_and_units_do_not_matter(seed, exponent):
    matrices, random, unit = (
        np.array(random_matrices(seed)),
        np.random.default_rng(seed),
        10.0**exponent,
    )
    rotation = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0] * random.uniform(0.1, 1, SIZE)
    change = rotation * 10 ** random.uniform(-5, 5, SIZE)
    abscissa, count = answers(*matrices)
    moved, moved_count = answers(*(np.linalg.inv(change) @ matrices @ change / unit), unit)
    assert (moved * unit, moved_count) == (pytest.approx(abscissa, abs=1e-8), count)


@pytest.mark.parametrize("largest", [2, 5, 8, 12])
def test_the_certificate_covers_the_rounding_of_the_balancing(largest):
    # Integer coordinates keep the matrices exact, at condition numbers from 5e3 to 1e9.
    a, b = np.array([[1, 2, 3, 1, 2, 4], [2, 1, 1, -0.5, 3, 1]])
    first, second = np.random.default_rng(1).integers(-largest, largest + 1, (2, SIZE, SIZE))
    lower, upper = np.tril(first, -1) + np.eye(SIZE), np.triu(second, 1) + np.eye(SIZE)
    inverse = np.linalg.inv(upper).round() @ np.linalg.inv(lower).round()
    plant = tds.state_space([-inverse * x @ lower @ upper for x in (a, b)], [0, "tau"], tau=1.0)
    found, expected = rightmost(form_of(plant)), (lambertw(-b * np.exp(a)) - a).real.max()
    assert abs(found.root.real - expected) <= found.error if found.certified else largest > 5


@settings(max_examples=10)
@given(seeds)
def test_a_matrix_agrees_with_its_scalar_factors(seed):
    random = np.random.default_rng(seed)
    a, b = random.uniform(-1, 3, SIZE), random.uniform(-4, 4, SIZE)
    change = random.normal(size=(SIZE, SIZE)) + 3 * np.eye(SIZE)
    factor = tds.system("s + a + b exp(-s tau)", tau=1.0)
    factors = [factor.at(a=x, b=y) for x, y in zip(a, b, strict=True)]
    abscissa, count = answers(*(-np.linalg.solve(change, x[:, None] * change) for x in (a, b)))
    assert abscissa == pytest.approx(float(max(map(tds.spectral_abscissa, factors))), abs=1e-8)
    assert count == sum(map(tds.count_unstable, factors))


@pytest.mark.parametrize("coupling", [0, 1], ids=["side by side", "in cascade"])
def test_identical_subsystems_give_multiple_roots(coupling):
    first, second = np.array([[0, 1], [-2, 0.3]]), np.array([[0, 0], [-0.5, 0.1]])
    abscissa, count = collocated(first, second)
    whole = block_diag(*[first] * 3), block_diag(*[second] * 3) + coupling * np.eye(SIZE, k=2)
    assert answers(*whole) == (abscissa, 3 * count) and count > 0


def test_consensus_has_a_root_at_zero():
    weights = np.random.default_rng(0).random((SIZE, SIZE))
    plant = tds.state_space([-np.diag(weights.sum(axis=1)), weights], [0, 2.0])
    assert tds.spectral_abscissa(plant) == pytest.approx(0, abs=1e-12)
    assert tds.count_unstable(plant) == 0 and not tds.is_stable(plant)


def test_two_hundred_states_do_not_overflow():
    size = 200
    second = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    plant = tds.state_space([0.01 * (size + 1) ** 2 * second, -2 * np.eye(size)], [0, 1])
    slowest = 0.04 * ((size + 1) * math.sin(math.pi / (2 * size + 2))) ** 2
    found = rightmost(form_of(plant))
    assert found.certified
    assert found.root == pytest.approx(lambertw(-2 * math.exp(slowest)) - slowest, abs=1e-10)


def test_derivatives_with_respect_to_a_matrix_and_a_delay():
    def abscissa(first, second, tau):
        return tds.spectral_abscissa(tds.state_space([first, second], [0, tau]))

    gradient = jax.grad(abscissa, argnums=(0, 1, 2))
    point = (*random_matrices(1), 0.8)
    direction = (*random_matrices(2), 0.5)
    ends = [
        answers(*(x + step * dx for x, dx in zip(point, direction, strict=True)))[0]
        for step in (-1e-6, 1e-6)
    ]
    slope = sum(map(jnp.vdot, gradient(*point), direction))
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-6, rel=1e-6)

    # A sixfold root: shifting the whole spectrum is the one direction with a true derivative.
    by_first, by_second, by_delay = gradient(-np.eye(SIZE), -2 * np.eye(SIZE), 1.0)
    root = lambertw(-2 * math.e) - 1
    assert np.trace(by_first) == pytest.approx((1 / (2 + root)).real, rel=1e-6)
    assert np.isfinite(by_second).all() and np.isfinite(by_delay)


def neutral_system(seed, radius):
    random = np.random.default_rng(seed)
    first, second = random_matrices(seed)
    gain = random.normal(size=(SIZE, SIZE))
    gain *= radius / np.abs(np.linalg.eigvals(gain)).max()
    coefs = np.array([[-first, np.eye(SIZE)], [-second, gain]])
    return tds.state_space([first, second], [0, 1.0], [gain], [1.0]), coefs


@pytest.mark.parametrize("seed", range(4))
def test_neutral_systems_against_collocation(seed):
    plant, coefs = neutral_system(seed, 0.4)
    root = collocation_roots(coefs, [0, 1.0], 30)[0]
    assert root.real > math.log(0.4)
    assert tds.spectral_abscissa(plant) == pytest.approx(root.real, abs=1e-9)


def test_the_chain_of_a_neutral_matrix_can_be_its_abscissa():
    # Each mode is (1 + c exp(-s)) s + 3, whose roots approach their chain from the left.
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(SIZE, SIZE)))[0]
    gain = rotation * np.linspace(-0.3, 0.8, SIZE) @ rotation.T
    plant = tds.state_space([-3 * np.eye(SIZE)], [0], [gain], [1.0])
    assert tds.spectral_abscissa(plant) == pytest.approx(math.log(0.8), abs=1e-12)
    lines = np.sort(np.log(np.abs(np.linspace(-0.3, 0.8, SIZE))))[::-1]
    np.testing.assert_allclose(tds.essential_spectrum(plant).lines, lines, atol=1e-12)


def test_the_strong_essential_abscissa_of_two_matrices():
    gains, delays = 0.15 * np.random.default_rng(3).normal(size=(2, SIZE, SIZE)), np.array([1, 1.7])
    line = float(tds.essential_abscissa(tds.state_space([-np.eye(SIZE)], [0], gains, delays)))
    first, second = gains * np.exp(-line * delays)[:, None, None]
    phases = np.exp(1j * np.linspace(0, 2 * np.pi, 2001))[:, None, None]
    assert 1 - 1e-5 < np.abs(np.linalg.eigvals(first + phases * second)).max() < 1 + 1e-10
