"""Lemmas 10, against dense samples."""

import jax.numpy as jnp
import mpmath
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import loops
from tdsjax.bounds.products import Jet, Leading

seeds = st.integers(0, 2**32).map(np.random.default_rng)
T = np.linspace(0, 1, 201)


@given(seeds)
def test_log_step(random):
    a, b, c = (random.normal(size=(3, 2, 2)) @ [1, 1j]) * [[1], [0.05], [0.01]] + [[4], [0], [0]]
    powers, zero = np.array([2.0, -1.0]), np.zeros(2)
    jets = Jet(a, zero, b[:, None], 2 * abs(c)[:, None], abs(b) + abs(c), zero)
    step = loops.log_step(jets, powers)
    f, slopes = a + T[:, None] * (b + T[:, None] * c), b + 2 * T[:, None] * c
    assert abs(slopes / f @ powers - step.slope).max() <= step.play
    assert step.least <= (np.log(abs(f)) @ powers).min()
    assert (np.log(abs(f)) @ powers).max() <= step.most


def test_log_tail():
    tail = loops.log_tail(Leading(*np.array([[0], [2.0], [0.6], [0.4], [0]])), np.ones(1))
    logs = np.log(2 + np.exp(2j * np.pi * T))
    found = logs.real.min(), logs.real.max(), 0, logs.imag.max()
    np.testing.assert_allclose(tail, found, atol=1e-4)


def test_step_range():
    np.testing.assert_allclose(loops.step_range(1.0, 0.5, 0.7, 0.1), (0.7, 2.3))


@given(seeds)
def test_entry_remainder(random):
    matrix, blocks = 4 * np.eye(3) + random.uniform(-1, 1, (3, 3)), random.normal(size=(2, 3, 3))
    inverse, changes = np.linalg.inv(matrix), random.uniform(0, 0.05, 2)
    passage = loops.passage_of(blocks, inverse, inverse[:, 1], inverse[0])
    rest, play = loops.entry_remainder(passage, jnp.asarray(changes))
    for signs in ([1, 1], [1, -1], [-1, 1], [-1, -1]):
        change = np.tensordot(signs * changes, blocks, 1)
        moved, first = np.linalg.inv(matrix + change), signs * changes @ passage.direct
        assert abs(moved[0, 1] - inverse[0, 1] + first) <= rest + 1e-16
        assert abs((moved @ change @ moved)[0, 1] - first) <= play + 1e-16


def test_entry_noise():
    matrix = 1 / (1 + np.add.outer(range(8), range(8)))
    inverse = np.linalg.inv(matrix)
    x, y = inverse[:, 1], inverse[0]
    with mpmath.workdps(50):
        error = float(abs((mpmath.matrix(matrix.tolist()) ** -1)[0, 1] - x[0]))
    assert error <= loops.entry_noise(matrix, np.eye(8)[1] - matrix @ x, x, y) < 1e-4 * abs(x[0])
