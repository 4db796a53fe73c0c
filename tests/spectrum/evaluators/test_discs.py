"""The bounds that certify a tile, against the closed-form roots of members of the family."""

import jax
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.discs import clear_line, locate
from tdsjax.spectrum.evaluators.sums import SumEvaluator

CORNERS = np.array(np.meshgrid(*[[-1, 0, 1]] * 3)).reshape(3, -1)
NO_CHORD = np.zeros(1)


def family_of(centre, spread):
    def terms(a, b, tau, lead):
        return SumEvaluator.for_tiles(
            QuasiPolynomial(jax.numpy.array([[a, lead], [b, 0]]), jax.numpy.array([0, tau]))
        )

    return terms(*centre, 1.0), terms(*spread, 0.0)


@jax.jit
def disc_at(centre, spread, guess):
    return locate(*family_of(centre, spread), Pair.of(guess))


@jax.jit
def count_at(centre, spread, sigma, enter, leave):
    return clear_line(*family_of(centre, spread), sigma, (enter, leave), True).number


def roots_of_members(centre, spread):
    a, b, tau = (centre[:, None] + spread[:, None] * CORNERS)[..., None]
    return lambertw(-b * tau * np.exp(a * tau), np.arange(-30, 31)) / tau - a


def families(seed, number=40):
    random = np.random.default_rng(seed)
    for _ in range(number):
        centre = random.uniform([-1, 0.2, 0.3], [1, 3, 4]) * [1, random.choice([-1, 1]), 1]
        yield centre, 10 ** random.uniform(-3, -0.75, 3), random


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_a_disc_holds_one_root_of_every_member(seed):
    shown = 0
    for centre, spread, random in families(seed):
        roots = roots_of_members(centre, spread)
        disc = disc_at(centre, spread, roots[13, 30 + random.integers(3)] + 0.01)
        if disc.outer > 0:
            distance = np.sort(np.abs(roots - complex(disc.root.re, disc.root.im)), axis=1)
            assert distance[:, 0].max() <= disc.inner < disc.outer <= distance[:, 1].min()
            shown += 1
    assert shown >= 5


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_a_clear_line_has_the_same_count_for_every_member(seed):
    shown = 0
    for centre, spread, random in families(seed):
        sigma = random.uniform(-0.3, 0.5)
        count = count_at(centre, spread, sigma, NO_CHORD, NO_CHORD)
        if count != tds.UNDECIDED:
            assert ((roots_of_members(centre, spread).real > sigma).sum(axis=1) == count).all()
            shown += 1
    assert shown >= 5


def test_a_line_passes_a_crossing_root_only_inside_its_disc():
    centre, spread = np.array([0, np.pi / 2 + 0.005, 1]), np.array([0, 0.02, 0])
    assert count_at(centre, spread, 0.0, NO_CHORD, NO_CHORD) == tds.UNDECIDED
    assert count_at(centre, spread, 0.0, np.array([1.3]), np.array([1.8])) == 2
