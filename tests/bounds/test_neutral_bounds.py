"""Lemmas 6.1 to 6.8, on inputs where each is nearly tight."""

import itertools

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import neutral
from tdsjax.numerics.elementary import cexp

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
shapes = pytest.mark.parametrize("shape", [(), (2, 2)], ids=["scalar", "matrix"])
bounds = {name: jax.jit(f) for name, f in vars(neutral).items() if name.startswith("least_")}
term = jax.jit(
    lambda c, s, h: (c * cexp(-s * h), neutral.term_errors(abs(c * cexp(-s * h)), s * h))
)
independent_line, schur_cohn = jax.jit(neutral.independent_line), jax.jit(neutral.schur_cohn)
multiplier_disc, is_dominated = jax.jit(neutral.multiplier_disc), jax.jit(neutral.is_dominated)
leap = jax.jit(neutral.leap, static_argnums=5)


def normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def least(values, shape):
    return np.linalg.svd(values, compute_uv=False)[..., -1] if shape else np.abs(values)


def size(values, shape):
    return np.linalg.norm(values, 2, axis=(-2, -1)) if shape else np.abs(values)


def unit(shape):
    return np.eye(2) + 0j if shape else np.array(1 + 0j)


def square(side):
    return np.array(list(itertools.product(np.linspace(-1, 1, side), repeat=2)))


@given(randoms)
def test_the_error_of_a_term(random):
    c, h, s = normal(random), random.uniform(1, 3), normal(random) * 10 ** random.uniform(-2, 1.7)
    value, error = term(c, s, h)
    with mpmath.workdps(40):
        assert abs(complex(value) - c * mpmath.exp(-mpmath.mpc(s) * h)) <= float(error)


@given(randoms)
def test_the_least_value_of_a_nearly_singular_matrix(random):
    value = np.outer(*random.normal(size=(2, 2))) + 1e-9 * random.normal(size=(2, 2))
    with mpmath.workdps(40):
        exact = min(mpmath.svd_r(mpmath.matrix(value), compute_uv=False))
    sizes = random.uniform(0, 0.5, 2) * float(exact)  # terms along its last singular vectors
    assert 0 <= exact - sizes.sum() - float(bounds["least_value"](value, sizes)) < 1e-12


@given(randoms)
def test_the_line_of_independent_delays(random):
    sizes, delays = 10 ** random.uniform(-3, 1, 3), 10 ** random.uniform(-2, 2, 3)
    line = float(independent_line(sizes, delays))
    assert sizes @ np.exp(-line * delays) == pytest.approx(1, abs=1e-13)


@given(randoms, st.sampled_from([-1e-6, 1e-6]))
def test_zeros_just_inside_and_outside_the_disc(random, excess):
    values = np.append(1 + excess, random.uniform(0.5, 0.9, 4)) * np.exp(
        1j * random.uniform(0.1, 1, 5)
    )
    path = np.prod(1 - np.linspace(0, 1, 500)[:, None] * values, axis=1)
    for disc in (schur_cohn(np.poly(values)[1:]), multiplier_disc(values)):
        assert disc.is_free == (excess < 0)
        assert excess > 0 or disc.angle == pytest.approx(np.unwrap(np.angle(path))[-1], abs=1e-6)


@shapes
@given(randoms)
def test_the_least_value_in_a_box(shape, random):
    value = unit(shape) + 0.3 * normal(random, *shape)
    slopes = np.array([x * value for x in 0.2 * normal(random, 2)]) + 0.01 * normal(
        random, 2, *shape
    )
    sampled = least(value + np.tensordot(square(15), slopes, 1), shape).min()
    assert 0.3 * sampled < bounds["least_in_box"](value, slopes)[0] <= sampled + 1e-14


@given(randoms)
def test_the_least_value_in_a_box_of_the_torus(random):
    # The terms all point outwards at the centre, so that only their curvature lowers the value.
    windings, sizes = np.array([[1, 0], [0, 1], [1, 2]]), random.uniform(0.01, 0.05, 3)
    box = np.array([random.uniform(0, 6, 2), random.uniform(0.01, 0.1, 2)])
    terms = sizes * np.exp(-1j * windings @ box[0])
    sampled = np.abs(1 + np.exp(1j * (box[0] + square(9) * box[1]) @ windings.T) @ terms).min()
    bound, centre = bounds["least_in_torus_box"](unit(()), terms, sizes, windings, box)
    assert 0.7 * (centre - bound) < centre - sampled <= centre - bound


@shapes
@given(randoms)
def test_the_least_value_in_a_box_of_a_strip(shape, random):
    # Row 0 curves towards zero, row 1 has a tied phase and row 2 a free one.
    theta, turn, step = random.uniform(0, 6), *10 ** random.uniform(-2, -0.7, 2)
    table = np.array([[1, 0.05, 0.2], [0, 0.1j, 0.1], [-1, 0, 0]]) * random.uniform(0.8, 1, (3, 3))
    coefs = np.multiply.outer(table * np.exp([0, -2j * theta, 0]), unit(shape))
    series = neutral.Series(coefs, size(coefs, shape), np.zeros((3, 3)))
    multiples, holds = np.array([0.0, 2, 0]), np.array([True, True, False])
    found = bounds["least_in_strip_box"](series, multiples, holds, (theta, turn), (0.0, step))
    phases, us = (square(9) * [turn, step]).T
    rows = us[:, None] ** np.arange(3) @ table
    sampled = (np.abs(rows[:, 0] + rows[:, 1] * np.exp(2j * phases)) - np.abs(rows[:, 2])).min()
    assert sampled - 0.1 * (turn + step) ** 2 < found.least <= sampled


@given(randoms, st.sampled_from([0.98, 1.0001]))
def test_where_the_leading_terms_dominate(random, share):
    leading, delays, omega = normal(random, 3), random.uniform(0, 3, 3), random.uniform(-1e3, 1e3)
    lower = random.dirichlet([1, 1]) * abs(leading @ np.exp(-1j * omega * delays))
    assert is_dominated(leading, delays, share * lower * abs(omega) ** np.array([2, 1]), omega) == (
        share < 1
    )


@given(randoms)
def test_a_leap_ends_before_the_real_part_vanishes(random):
    # f = s (1 - a exp(-s h)) - i b on the axis, whose last term lowers the real part the most.
    a, h, omega = random.uniform(0.5, 1), random.uniform(0.5, 2), random.uniform(1e5, 1e6)
    b = omega * (1 - a + a * random.uniform(0.01, 1.5))
    length = leap([(1 / a, h / (2 * np.pi), 0.0)], [b, 1 + a], 0.0, omega, 10.0, 2)
    path = omega + np.linspace(0, 1, 200) * float(length)
    real = 1 - a * np.cos(path * h) - b / path
    assert real.min() > 0 and real[-1] < 0.4 * a if length else real[0] < 0.4 * a
