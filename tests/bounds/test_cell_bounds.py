"""Lemmas 7, against members on the edge of each ball, where the bounds are nearly tight."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import balls, cells
from tdsjax.bounds.balls import Ball

seeds = st.integers(0, 2**32).map(np.random.default_rng)
CIRCLE = np.exp(2j * np.pi * np.arange(128) / 128)


def draw(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def assert_tight(ball, values, least=0.99):
    assert least < np.abs(values - ball.centre).max() / ball.radius <= 1 + 1e-12


@jax.jit
def operations(a, b):
    return a.plus(b), a.times(b), a.scaled(b.centre), a.inverse(), a.log(), a.exp()


@given(seeds)
def test_ball_arithmetic(random):
    a, b = (Ball(2 + 0.2 * draw(random), random.uniform(0.01, 0.8)) for _ in range(2))
    x, y = (ball.centre + ball.radius * CIRCLE for ball in (a, b))
    values = x[:, None] + y, x[:, None] * y, x * b.centre, 1 / x, np.log(x), np.exp(x)
    for ball, members in zip(operations(a, b), values, strict=True):
        assert_tight(ball, members)


@given(st.floats(-5, 5), st.floats(0.01, 6))
def test_rotation_and_real_exp(centre, radius):
    x = np.linspace(centre - radius, centre + radius, 201)
    assert_tight(jax.jit(balls.rotation)(Ball(centre, radius)), np.exp(1j * x), 0.95)
    assert_tight(balls.real_exp(Ball(centre, radius)), np.exp(x))


@given(st.floats(-0.2, 0.2), st.sampled_from([0.3, np.pi, 5 * np.pi]), st.floats(1e-3, 0.05))
def test_window_balls(x, y, radius):
    def window(z):
        return (1 - np.exp(-z)) / z, (np.exp(-z) * (1 + z) - 1) / z**2

    z = complex(x, y)
    found = jax.jit(balls.window_balls)(Ball(z, radius), x - radius, *window(z))
    for ball, values in zip(found, window(z + radius * CIRCLE), strict=True):
        assert_tight(ball, values, 0.3)


@given(seeds, st.floats(1.1, 6))
def test_holder_total(random, norm):
    parts, t = random.uniform(0.1, 1, 3), np.linspace(0, 1, 2001)
    most = parts[0] + (parts[1] * t + parts[2] * (1 - t**norm) ** (1 / norm)).max()
    assert 0.99 < most / cells.holder_total(parts, 1 / (1 - 1 / norm)) <= 1 + 1e-12


@given(seeds)
def test_is_separated(random):
    slopes, value, t = draw(random, 2), 4 * draw(random), np.linspace(-1, 1, 301)
    distance = np.abs(value + slopes[0] * t + slopes[1] * t[:, None]).min()

    def is_clear(error):
        model = cells.Linear(value, slopes, None, error / 2, error / 2)
        return jax.jit(cells.is_separated)(model, None)

    assert not is_clear(1.001 * distance)
    assert distance < 1 or is_clear(0.7 * distance)


@given(seeds, st.sampled_from([0.99, 1.01]), st.booleans())
def test_has_dominant_part(random, share, is_large):
    # Two rows whose sum has the moduli from 0.9 to 1.1, and one that takes any phase.
    first, size = draw(random), 1.1 * share if is_large else 0.9 / share
    rows = Ball(np.array([first, 1 - first, 0]), np.array([0.04, 0.06, size]))
    unturned = Ball(np.array([0, 0, size + 0j]), np.array([np.inf, np.inf, 0]))
    assert jax.jit(cells.has_dominant_part)(rows, unturned) == (share > 1)


@given(seeds)
def test_least_singular_model(random):
    # With diagonal changes Hadamard's inequality is an equality.
    left, right = (np.linalg.qr(draw(random, 3, 3))[0] for _ in range(2))
    singular = np.array([3, 2, random.uniform(0.01, 1)])
    change = left * (singular * random.uniform(0.1, 0.5, 3)) @ right
    value, slopes = left * singular @ right, Ball(change[None], np.zeros((1, 3, 3)))
    model, norms = jax.jit(cells.least_singular_model)(value, slopes, np.zeros((3, 3)), None)
    t = np.linspace(-1, 1, 21)
    exact = singular[-1] * np.linalg.det(value + t[:, None, None] * change) / np.linalg.det(value)
    errors = np.abs(exact - model.value - model.slopes[0] * t)
    assert 0.99 < errors.max() / (model.remainder + model.rounding) <= 1
    np.testing.assert_allclose(
        np.linalg.norm(norms), np.linalg.norm(np.linalg.solve(value, change))
    )


@given(seeds, st.sampled_from([0.9, 1.001]))
def test_is_regular_ball(random, share):
    # The identity less a positive matrix is singular where that has the Perron root 1.
    radius = random.uniform(0.1, 1, (4, 4))
    radius *= share / np.abs(np.linalg.eigvals(radius)).max()
    assert jax.jit(cells.is_regular_ball)(Ball(np.eye(4) + 0j, radius)) == (share < 1)


@given(seeds)
def test_norm_bound(random):
    sizes = random.uniform(0.95, 1, (4, 4))
    assert 0.97 < np.linalg.norm(sizes, 2) / cells.norm_bound(sizes) <= 1
