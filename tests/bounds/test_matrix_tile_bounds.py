"""Lemmas 5.7 and 5.8, on inputs where they are nearly tight."""

import mpmath
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import matrices

seeds = st.integers(0, 2**32).map(np.random.default_rng)


@given(st.integers(0, 3), st.floats(0.1, 3), st.floats(0.1, 3))
def test_block_derivatives(power, far, rate):
    exact = mpmath.diffs(lambda s: s**power * mpmath.exp(rate * s), far, 2)
    found = matrices.block_derivatives(np.array([power]), far, np.exp(rate * far), rate)
    np.testing.assert_allclose(np.ravel(found), np.array(list(exact), float), rtol=1e-9)


@given(seeds, st.sampled_from([1.0, 1e5]))
def test_block_plays(random, frequency):
    gain, (play, delay_play) = random.uniform(0.5, 2), random.uniform(0, 1, 2) * [1e-5, 1e-3]
    s, shifts = complex(-1, frequency), np.linspace(-delay_play, delay_play, 999)
    changes = np.abs((gain + play) * np.exp(-s * shifts) - gain)
    bound = matrices.block_plays(gain, play, delay_play, 1.0, abs(s))
    assert 0.5 < changes.max() / bound <= 1


@given(seeds)
def test_couplings_of_and_schur_bounds(random):
    # One block ties the root to a mode at the distance 1, and also moves that mode towards it.
    size, lift = random.uniform(0.1, 0.4), 1e6
    block = np.array([[0, 1], [1, -1.0]]) * random.uniform(0.5, 1, (2, 2))
    inverse, x, y = np.diag([1 / lift, 1]), np.array([1.0, 0]), np.array([1 / lift, 0])
    couplings = matrices.couplings_of(block[None], np.zeros((1, 2)), inverse, x, y)
    for speed, play in ((1.0, 0.0), (0.0, size), (0.5, size / 2)):
        changes = matrices.BlockChanges(*np.array([[speed], [0.0], [play]]))
        curvature, _, change = matrices.schur_bounds(couplings, changes, changes, size, 0.0)
        member = np.diag([0, 1]) + size * block
        exact = np.linalg.det(member) / np.linalg.det(member + np.diag([lift, 0]))
        assert 0.6 < abs(exact) / (curvature * size**2 / 2 + change) <= 1
