"""Random diagrams against the same connections made of complex numbers, in NumPy."""

from dataclasses import dataclass

import control
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tdsjax as tds
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.program import Program
from tdsjax.model.diagrams.transfer import inputs_of, read
from tdsjax.model.factoring.expanding import expanded

POINTS = np.array([0.3 + 0.7j, -0.2 + 1.9j, 0.9 - 0.4j])


@dataclass
class Known:
    """A transfer, with its values and those of its characteristic function at the points."""

    block: tds.Transfer
    values: np.ndarray
    modes: np.ndarray


def state_space(random, outputs, inputs):
    states = random.integers(1, 4)
    A, B, C, D = (random.normal(size=(p, m)) for p in (states, outputs) for m in (states, inputs))
    D *= random.integers(2)
    pencil = POINTS[:, None, None] * np.eye(states) - A
    values = C @ np.linalg.solve(pencil, B) + D
    return Known(tds.transfer((A, B, C, D)), values, np.linalg.det(pencil))


def lags(random, outputs, inputs):
    """Each entry has a pole and a delay of its own."""
    gains, poles, delays = random.integers(1, 99, (3, outputs, inputs)) / 50
    poles += random.random(poles.shape)
    rows = [
        [
            f"{k} exp(-{h} s) / (s + {p!r})"
            for k, p, h in zip(*map(np.ndarray.tolist, row), strict=True)
        ]
        for row in zip(gains, poles, delays, strict=True)
    ]
    s = POINTS[:, None, None]
    values = gains * np.exp(-s * delays) / (s + poles)
    return Known(tds.transfer(rows), values, (s + poles).prod(axis=(1, 2)))


def diagram(random, outputs, inputs, depth):
    if not depth:
        return [state_space, lags][random.integers(2)](random, outputs, inputs)
    kind, between = random.integers(5), random.integers(1, 3)

    def part(*shape):
        return diagram(random, *shape, random.integers(depth))

    if kind == 0:
        a, b = part(outputs, between), part(between, inputs)
        return Known(a.block * b.block, a.values @ b.values, a.modes * b.modes)
    if kind == 1:
        a, b = part(outputs, inputs), part(outputs, inputs)
        return Known(a.block - b.block, a.values - b.values, a.modes * b.modes)
    if kind == 2:
        a, b = part(1, 1), part(outputs, inputs)
        return Known(a.block * b.block, a.values * b.values, a.modes**outputs * b.modes)
    if kind == 3:
        a = state_space(random, outputs + 1, inputs)
        return Known(a.block[1:, ::-1], a.values[:, 1:, ::-1], a.modes)
    a, b, sign = part(outputs, inputs), part(inputs, outputs), int(random.choice([-1, 1]))
    returned = np.eye(outputs) - sign * a.values @ b.values
    modes = a.modes * b.modes * np.linalg.det(returned)
    return Known(a.block.feedback(b.block, sign), np.linalg.solve(returned, a.values), modes)


def at_points(value, inputs):
    total = np.zeros((len(POINTS), *value.shape), complex)
    for key, coef in tm.coefs_of(value).items():
        number, delay = Program([coef, key.delay.node()])(inputs)
        total += np.multiply.outer(POINTS**key.power * np.exp(-POINTS * delay), number)
    return total


def assert_proportional(found, expected):
    np.testing.assert_allclose(found / found[0], expected / expected[0], rtol=1e-7)


def assert_equations(block, values, modes):
    M, B, C, D = (at_points(part, inputs_of(block)) for part in read(block).equations)
    np.testing.assert_allclose(C @ np.linalg.solve(M, B) + D, values, rtol=1e-7, atol=1e-10)
    assert_proportional(np.linalg.det(M), modes)


@settings(max_examples=25)
@given(st.integers(1, 2), st.integers(1, 2), st.integers(0, 10_000))
def test_minors_and_equations_agree_with_the_connections(outputs, inputs, seed):
    known = diagram(np.random.default_rng(seed), outputs, inputs, 2)
    assert_equations(known.block, known.values, known.modes)

    def minor(*indices):
        product = read(known.block).minor(*indices)
        above, below = (
            at_points(expanded(x), []) for x in (product.numerator, product.denominator)
        )
        return above / below

    assert_proportional(minor(), known.modes)
    size = tuple(range(min(outputs, inputs)))
    for rows, columns in [((outputs - 1,), (0,)), (size, size)]:
        expected = np.linalg.det(known.values[:, rows][:, :, columns])
        np.testing.assert_allclose(minor(rows, columns) / minor(), expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("relative_degree", [1, 2])
def test_an_ideal_pid_round_a_large_plant_needs_no_algebraic_equation(relative_degree):
    random = np.random.default_rng(0)
    A, (B, C) = random.normal(size=(7, 7)), random.normal(size=(2, 7))
    C -= (relative_degree - 1) * (C @ B) / (B @ B) * B
    pid = tds.transfer("kp + ki / s + kd s", kp=0.5, ki=0.2, kd=0.1)
    closed = (tds.transfer((A, B, C, 0)) * tds.transfer("exp(-s L)", L=0.7) * pid).feedback()
    pencil = POINTS[:, None, None] * np.eye(7) - A
    loop = (
        np.linalg.solve(pencil, B) @ C * np.exp(-0.7 * POINTS) * (0.5 + 0.2 / POINTS + POINTS / 10)
    )
    modes = np.linalg.det(pencil) * POINTS * (1 + loop)
    assert_equations(closed, (loop / (1 + loop))[:, None, None], modes)
    assert read(closed).equations.M.shape == (8 + (relative_degree == 1),) * 2


def test_values_are_those_of_python_control():
    plant = control.ss(-np.diag(np.arange(1.0, 7)), np.ones((6, 2)), np.eye(3, 6) + 0.5, 0)
    gain, lag = np.arange(6.0).reshape(2, 3), control.tf([1, 2], [1, 3])
    expected = (plant + 1).feedback(gain * 0.1, sign=1)[::2, 1] * control.ss(lag)
    closed = (tds.transfer(plant) + 1).feedback(gain * 0.1, sign=1)[::2, 1] * lag
    assert closed.shape == (2, 1)
    np.testing.assert_allclose(closed(POINTS), np.moveaxis(expected(POINTS, squeeze=False), -1, 0))


def test_blocks_can_be_written_in_s():
    s, delay = tds.transfer("s"), tds.transfer("exp(-2 s)")
    loop = (1 + 0.5 / s) * delay / (s + 1) ** 2
    expected = (1 + 0.5 / POINTS) * np.exp(-2 * POINTS) / (POINTS + 1) ** 2
    np.testing.assert_allclose((1 / (1 + loop))(POINTS), 1 / (1 + expected))
    modes = POINTS * (POINTS + 1) ** 2
    assert_equations(1 / (1 + loop), 1 / (1 + expected)[:, None, None], modes * (1 + expected))
    assert loop.feedback()(0.0) == 1
