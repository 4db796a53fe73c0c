"""The lemmas for tiles with kernels or chains, against the corners of narrow tiles."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval
from scipy.optimize import brentq

from tdsjax.bounds import kernels, neutral, tiles
from tdsjax.bounds.neutral import Line, VariedRow

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
varied_window, varied_lag = jax.jit(kernels.varied_window), jax.jit(kernels.varied_lag)
chain_range, plain_excess = jax.jit(neutral.chain_range), jax.jit(neutral.plain_excess)


def corners(centre, play):
    """A row for each number, and a column for each corner."""
    signs = np.array(list(itertools.product([-1, 1], repeat=len(centre))))
    return (np.array(centre) + signs * play).T


def window(s, width, shift):
    return -np.expm1(-width * (s + shift)) / (width * (s + shift))


def lag(s, rate, order):
    return (rate / (s + rate)) ** order


def used_shares(kernel, varied, s, centre, play):
    """How much of the bounds on the size and on the change the corners use."""
    values, most = kernel(s, *corners(centre, play)), np.exp(varied.size.log)
    change = tiles.weighted_variation([1.0], [0.0], most, varied.drift).change
    moved = np.abs(values - kernel(s, *centre)).max()
    return np.abs(values).max() / most, moved / polyval(abs(s), change)


@given(randoms)
def test_the_windows_of_a_tile(random):
    centre, play = random.uniform([0.5, -1], [3, 1]), 10 ** random.uniform(-3, -0.4, 2)
    s, radius = complex(*random.normal(0, 2, 2)), random.choice([0, 0.3])
    varied = varied_window(centre, play, s.real, abs(s + centre[1]), radius)
    moved = s + radius * np.exp(2j * np.pi * random.random())
    assert max(used_shares(window, varied, moved, centre, play)) <= 1


@given(randoms)
def test_the_lags_of_a_tile(random):
    centre, play = random.uniform(0.5, 4, 2), 10 ** random.uniform(-3, -0.4, 2)
    s = complex(random.normal(-1, 2), random.uniform(0.5, 3))
    varied = varied_lag(centre, play, s.real, abs(s + centre[0]))
    assert max(used_shares(lag, varied, s, centre, play)) <= 1 + 1e-12


def test_the_bounds_on_kernels_are_nearly_reached():
    centre, s = np.array([2.0, 0.0]), 0.01 + 0.01j
    varied = varied_window(centre, play := np.array([1e-3, 0]), s.real, abs(s), 0.0)
    assert min(used_shares(window, varied, s, centre, play)) > 0.97
    for play in 1e-4 * np.eye(2):
        varied = varied_lag(np.array([1.0, 2.5]), play, -1.0, 1.0)
        assert min(used_shares(lag, varied, -1 + 1j, [1.0, 2.5], play)) > 0.99


@pytest.mark.parametrize("s", [0.0, 2.0, -1 + 3j])
def test_members_on_their_own_lines(s):
    # The members are (1 + a) s^2 with |a| <= 0.1, and move by up to 0.01.
    change, slope = [0, 0, 0.1], [0, 2.0]
    most = polyval(abs(s), tiles.translated(tiles.Variation(change, change), slope, slope, 0.01)[0])
    a, x = corners([0, 0], [0.1, 0.01])
    moved = np.abs((1 + a) * (s + x) ** 2 - s**2).max()
    assert moved <= most <= 1.1 * moved + 2e-4


def neutral_tile(random, width):
    """The numbers of q0 + q1 exp(-s h1) + q2 exp(-s h2) of degree 1, and their rows."""
    centre = random.uniform([-2, 1, -1, 0.2, 0.5, -1, -0.8, 0.5], [3, 2, 1, 0.8, 2, 1, -0.2, 2])
    play = width * random.random(8)
    rows = [
        VariedRow(centre[k : k + 2], play[k : k + 2], centre[k + 2], play[k + 2]) for k in (2, 5)
    ]
    return centre, play, (VariedRow(centre[:2], play[:2], 0.0, 0.0), rows)


def floor_of(x):
    return brentq(lambda c: abs(x[[3, 6]]) @ np.exp(-c * x[[4, 7]]) - x[1], -20, 20, xtol=1e-15)


def gap(x, s):
    delayed = (abs(x[k] + x[k + 1] * s) * np.exp(-s.real * x[k + 2]) for k in (2, 5))
    return abs(x[0] + x[1] * s) - sum(delayed)


@given(randoms)
def test_the_chains_of_a_tile(random):
    centre, play, rows = neutral_tile(random, 0.1)
    members = np.unique(corners(centre, play * [0, 1, 0, 1, 1, 0, 1, 1]).T, axis=0)
    floors = list(map(floor_of, members))
    expected = floor_of(centre), min(floors), max(floors)
    np.testing.assert_allclose(chain_range(*rows), expected, atol=1e-12)


@given(randoms, st.sampled_from([0, 0.03]), st.sampled_from([1e-9, 0.01]))
def test_the_plain_polynomial_outweighs_the_rest(random, width, above):
    centre, play, rows = neutral_tile(random, width)
    middle, low, high = map(float, chain_range(*rows))
    line = Line(middle + above, max(high - middle, middle - low), above)
    excess, omega = np.array(plain_excess(*rows, (), line)), np.geomspace(0.1, 1e3, 200)
    is_clear = np.array(neutral.is_positive_beyond(excess[:, None] + 0 * omega, omega))
    assert (np.diff(is_clear.astype(int)) >= 0).all()
    for x in random.permutation(corners(centre, play).T)[:12]:
        gaps = gap(x, floor_of(x) + above + 1j * omega)
        assert (gaps[is_clear] > 0).all()
    if not width:  # only the inequality of Cauchy and Schwarz loses anything
        assert is_clear[(gaps > 0.3 * abs(x[1]) / omega) & (omega > 5)].all()
