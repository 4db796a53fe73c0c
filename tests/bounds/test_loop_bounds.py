"""Lemmas 10, on inputs where they are nearly tight."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import loops

seeds = st.integers(0, 2**32).map(np.random.default_rng)
T = np.linspace(0, 1, 201)


@given(seeds)
def test_log_step(random):
    # The logarithm of a positive factor bends most where every term makes it fall.
    a, b, rest, noise = random.uniform(0, 0.1, (4, 1, 2)) * [[[1]], [[0.2]], [[0.01]], [[0.01]]]
    value, powers = (
        random.normal(size=(1, 2, 2)) @ [1, 1j],
        np.array([2, 1]) * random.choice([-1, 1]),
    )
    terms = value, -value * a, -value * b, abs(value) * rest, abs(value) * noise
    step = loops.log_step(loops.Factors(*terms, np.full((1, 2), 3.0)), powers)
    t = T[:, None]
    logs = (3 + np.log(value) + np.log(1 - a * t - b * t**2 - rest - noise)) @ powers
    error = abs(logs - step.log - step.slope * T - step.bend * T**2).max()
    assert 0.9 < error / (step.rest + step.noise) <= 1
    assert step.least - 1e-14 <= logs.real.min() and logs.real.max() <= step.most + 1e-14


def test_a_factor_that_may_vanish_leaves_one_bound():
    factors = loops.Factors(*np.reshape([1.0, 2, 0, 0, 0, 0], (6, 1, 1)))
    step = loops.log_step(factors, np.array([-1]))
    np.testing.assert_allclose(
        [step.rest, step.least, step.most], [[np.inf], [-np.log(3)], [np.inf]]
    )


def test_log_tail():
    factors = loops.Factors(*np.reshape([2.0, 0.6, 0, 0.4, 0, 0], (6, 1, 1)))
    logs = np.log(2 + np.exp(2j * np.pi * T))
    flat, falling = (loops.log_tail(factors, np.ones(1), n, np.array([5.0])) for n in (0, -1))
    expected = logs.real.min(), logs.real.max(), 0, logs.imag.max()
    np.testing.assert_allclose(np.ravel(flat), expected, atol=1e-4)
    np.testing.assert_allclose(np.ravel(falling), [-np.inf, np.log(3 / 5), -np.pi / 2, np.pi / 6])


@given(st.floats(-2, 2), st.floats(-2, 2))
def test_step_range(slope, bend):
    low, high = loops.step_range(1.0, slope, bend, 0.1)
    values = 1 + slope * T + bend * T**2
    gaps = np.array([values.min() - 0.1 - low, high - values.max() - 0.1])
    assert (gaps > -1e-12).all() and (gaps < abs(bend) + 1e-12).all()
