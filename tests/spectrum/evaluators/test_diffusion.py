"""Heat conduction and lossy lines: even in a square root, with poles without end."""

import mpmath
import numpy as np
import pytest
from scipy.linalg import eigvals
from scipy.optimize import brentq

import tdsjax as tds

pytestmark = pytest.mark.filterwarnings("ignore::tdsjax.UncertifiedWarning")

# A PI loop round 1 / cosh(q), in a spelling whose denominator is not even in q.
rod = tds.system(
    "1 + 2 k (1 + z/s) exp(-s tau) exp(-L ((s + b)/1e-4)^0.5) / (1 + exp(-2 L sqrt((s + b)/1e-4)))"
)


def modal_roots(k, z, tau, L, b):
    """Of the rod by Chebyshev collocation, with the delay as a collocated transport equation."""

    def derivative(n):
        x = np.cos(np.pi * np.arange(n + 1) / n)
        weights = np.r_[2, np.ones(n - 1), 2] * (-1.0) ** np.arange(n + 1)
        matrix = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(n + 1))
        return 2 * (matrix - np.diag(matrix.sum(axis=1)))  # on [0, 1], from 1 down to 0

    n, first = 30, derivative(30)
    heat, line, integral = slice(0, n + 1), slice(n + 1, 2 * n + 2), 2 * n + 2
    flow, mass = np.zeros((2 * n + 3, 2 * n + 3)), np.eye(2 * n + 3)
    flow[heat, heat] = 1e-4 / L**2 * first @ first - b * np.eye(n + 1)
    flow[line, line] = first / tau
    ends = [0, n, n + 1]
    flow[ends], mass[ends] = 0, 0
    flow[0, heat] = first[0]  # the measured end is insulated
    flow[n, [n, 2 * n + 1, integral]] = 1, k, k * z
    flow[n + 1, [n + 1, 0]] = 1, -1
    flow[integral, 2 * n + 1] = 1
    size = len(flow) - (z == 0)
    values = eigvals(flow[:size, :size], mass[:size, :size])
    values = values[np.abs(values) < 1e3]
    return values[np.argsort(-values.real)]


@pytest.mark.parametrize(
    "values",
    [
        {"k": 2.0, "z": 0.0, "tau": 1.0, "L": 1.0, "b": 0.0},  # left of the first pole
        {"k": 0.5, "z": 1e-3, "tau": 1000.0, "L": 0.1, "b": 1e-3},
        {"k": 1e4, "z": 1e-3, "tau": 10.0, "L": 0.1, "b": 0.0},
        {"k": 1.0, "z": 0.0, "tau": 1.0, "L": 0.1, "b": -0.03},  # the rod alone is unstable
    ],
)
@pytest.mark.slow
def test_rod_matches_its_modes(values):
    expected = modal_roots(**values)
    assert tds.spectral_abscissa(rod.at(**values)) == pytest.approx(expected[0].real, rel=1e-6)
    assert tds.count_unstable(rod.at(**values)) == (expected.real > 0).sum()


@pytest.mark.slow
def test_roots_of_a_rod_are_not_its_poles():
    # cosh(q) = -1/2 at q = 2 pi i (n +- 1/3).
    found = tds.roots(rod.at(k=0.5, z=0.0, tau=0.0, L=1.0, b=0.0), right_of=-0.02)
    expected = -1e-4 * (2 * np.pi / 3 * np.array([1, 2, 4, 5])) ** 2
    np.testing.assert_allclose(found.values, expected, rtol=1e-9)


@pytest.mark.slow
def test_removable_singularity_and_overflow():
    plant = tds.system("cosh(L sqrt(s)) + exp(-s) sinh(L sqrt(s)) / sqrt(s)", L=1.0)
    assert tds.spectral_abscissa(plant) == pytest.approx(-0.2839480133, abs=1e-9)
    modes = plant.at(L=1e4)
    assert not np.isfinite(modes(1j))  # where the contour must pass
    # The slowest mode of so long a rod has x cot(x) = -L exp(-s), with s = -(x / L)^2.
    x = brentq(lambda x: x / np.tan(x) + 1e4 * np.exp((x / 1e4) ** 2), 3, np.pi - 1e-9, xtol=1e-14)
    assert tds.spectral_abscissa(modes) == pytest.approx(-((x / 1e4) ** 2), rel=1e-9)


@pytest.mark.slow
def test_lossy_line():
    line = tds.system(
        "cosh(sqrt((0.5 + s)(G + s))) + sqrt((0.5 + s)/(G + s)) sinh(sqrt((0.5 + s)(G + s))) / Z"
    )

    def f(s):
        series, shunt = mpmath.sqrt(0.5 + s), mpmath.sqrt(0.1 + s)
        return mpmath.cosh(series * shunt) + series / shunt * mpmath.sinh(series * shunt) / 20

    # This root lies left of Re s = -0.3, where the principal root of the product changes sign.
    expected = float(mpmath.findroot(f, -0.35 + 1.6j).real)
    assert tds.spectral_abscissa(line.at(G=0.1, Z=20.0)) == pytest.approx(expected, abs=1e-9)
    # Without distortion every root lies on the line of the chain.
    chain = -0.5 + np.log(1 / 3) / 2
    assert tds.spectral_abscissa(line.at(G=0.5, Z=2.0)) == pytest.approx(chain, abs=1e-6)
