"""Lemmas 1 and 2, on inputs where they are nearly tight."""

from functools import reduce

import jax
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.bounds import circle, sums, tiles
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import horner

seeds = st.integers(0, 2**32).map(np.random.default_rng)
whole_turns = jax.jit(sums.whole_turns)
CIRCLE = np.exp(2j * np.pi * np.arange(256) / 256)


def pairs(values):
    return [Pair(np.real(x), np.imag(x)) for x in values]


def row(coefs, delay, s, order=0):
    """A derivative of p(s) exp(-s delay)."""
    p = np.polynomial.Polynomial(coefs)
    for _ in range(order):
        p = p.deriv() - delay * p
    return p(s) * np.exp(-s * delay)


def bounds_of(plain, delayed, delay, sigma=0.0):
    sizes = list(np.abs(delayed) * np.exp(-sigma * delay))
    return sums.envelope(list(np.abs(plain)), [sums.RowSize(sizes, delay)])


@given(seeds)
def test_rounding_of_a_sum(random):
    # Each of many terms just under half an ulp is lost whole.
    terms = [1.0] + [0.499 * EPSILON] * int(random.integers(100, 400))
    lost = mpmath.fsum(terms[1:]) - (reduce(float.__add__, terms) - 1)
    assert 0.8 < lost / sums.relative_rounding(1, len(terms)) <= 1
    coefs, s = random.uniform(0.5, 1, 30), np.exp(0.02j * random.normal())
    with mpmath.workdps(40):
        error = abs(mpmath.polyval(list(coefs[::-1]), s) - horner(list(coefs), s))
    assert error <= sums.relative_rounding(30, 1) * coefs.sum()


@given(seeds)
def test_rounding_of_a_phase(random):
    # Just above a power of two, where rounding is coarsest.
    omega, delay = random.uniform(1, 1.01, (2, 30)) * [[2.0**20], [1.0]]
    with mpmath.workdps(40):
        errors = [float(abs(mpmath.mpf(w) * h - w * h)) for w, h in zip(omega, delay, strict=True)]
    assert 0.1 < np.max(errors / sums.phase_rounding(omega * delay)) <= 0.25


@given(seeds)
def test_envelope(random):
    # On the negative real axis, terms of alternating sign all add up.
    sizes, delay, r = random.uniform(0, 2, 4), random.uniform(0.1, 3), random.uniform(0, 2)
    delayed, bounds = sizes * [1, -1, 1, -1], bounds_of(np.zeros(5), sizes, delay, -r)
    for order, bound in ((0, bounds.delayed), (2, bounds.second), (3, bounds.third)):
        found = np.abs(row(delayed, delay, r * CIRCLE, order)).max()
        assert 0.999 < found / horner(bound, r) <= 1 + 1e-12


@given(seeds)
def test_cauchy_radius(random):
    sizes, margin = 10 ** random.uniform(-3, 3, 5), 10 ** random.uniform(-2, 1)
    largest = np.abs(np.roots([margin, *-sizes[::-1]])).max()
    assert 0.7 < largest / jax.jit(sums.cauchy_radius)([*sizes, 1.0], 5.0, margin) < 1


@given(st.floats(0.1, 10), st.floats(-0.99, 0.99))
def test_line_height(radius, share):
    height = sums.line_height(radius, share * radius)
    assert abs(complex(share * radius, height)) == pytest.approx(radius, rel=1e-14)


@given(st.floats(1e-6, 10), st.floats(-10, 10), st.floats(1e-3, 10))
def test_safe_step(room, slope, curvature):
    zero = np.roots([-curvature / 2, slope, room]).max()
    assert 0.98 < jax.jit(sums.safe_step)(room, slope, curvature) / zero < 1


@jax.jit
def step_of(values, plain, bounds, s, direction, reach):
    return sums.half_plane_step(values, plain, bounds, s, direction, reach)[1]


@given(seeds, st.sampled_from([2, 3]))
def test_half_plane_step(random, count):
    # Leftwards along the real axis, c - exp(-s) bends towards its zero as fast as the bounds allow.
    distance, c = 10 ** random.uniform(-3, 0), random.uniform(1.1, 3)
    s = distance - np.log(c)
    plain = np.array([c, 0, 0.0])[:count]
    values = plain + [row([-1], 1, s, m) for m in range(count)]
    bounds = bounds_of([c, 0.0], [1.0], 1.0, s - 1.05 * distance)
    step = step_of(pairs(values), pairs(plain), bounds, *pairs([s, -1.0]), 1.05 * distance)
    assert 0.7 < step / distance < 1


@given(seeds, st.booleans())
def test_root_count_and_outer_argument(random, is_real):
    roots = random.uniform(0.1, 1, 6) * random.choice([-1, 1], 6) + 1j * random.uniform(-1, 1, 6)
    roots = np.append(roots[:3], roots[:3].conj()) if is_real else roots
    s = 1j * np.linspace(0 if is_real else -14, 14, 4001)
    values = -2 * (s[:, None] - roots).prod(axis=1)
    top, bottom = (
        sums.outer_argument(*pairs([values[i], -2.0]), 6 * np.angle(s[i])) for i in (-1, 0)
    )
    turn = np.diff(np.unwrap(np.angle(values))).sum()
    assert sums.root_count(turn, top, None if is_real else bottom) == (roots.real > 0).sum()
    assert sums.root_count(turn + 0.6 * np.pi, top, None if is_real else bottom) == tds.UNDECIDED


@given(st.floats(1e-3, 0.3), st.floats(0.5, 3))
def test_left_limit(gain, delay):
    # s + gain exp(-s delay) has its second real root just right of the limit.
    gain /= delay
    with np.errstate(all="ignore"):
        limit = sums.left_limit(np.array([[0, 1], [gain, 0]]), gain, np.array([delay]), 0.0)
    assert 0.6 < lambertw(-gain * delay, -1).real / delay / limit < 1


def gap_of(parts, omega, reach):
    """Of sum_m p_m(s) exp(-s h_m) z^m, where each part is (p_m, h_m) or None."""

    def curve(*part):
        value, rate = pairs(row(*part, 1j * omega, m) for m in (0, 1))
        return circle.curve_of(value, rate, bounds_of([0.0], *part), omega, reach, 1.0)

    return circle.circle_gap([part and curve(*part) for part in parts], reach)


@given(seeds)
def test_gain_gap(random):
    # With A = a s^2 and a small B, g = a^2 w^4 - |B|^2 meets the bound at the end of the reach.
    a, omega, reach = random.uniform(0.5, 2), random.uniform(1, 3), 10 ** random.uniform(-3, -1.5)
    parts = [([0, 0, a], 0.0), (random.uniform(-0.01, 0.01, 2), 1.0)]
    gap, slope, bend, noise = gap_of(parts, omega, reach).gap

    def g(w):
        return a**2 * w**4 - abs(mpmath.polyval(list(parts[1][0][::-1]), 1j * w)) ** 2

    with mpmath.workdps(40):
        assert abs(g(mpmath.mpf(omega)) - float(gap)) <= float(noise)
        assert slope == pytest.approx(float(mpmath.diff(g, omega)), rel=1e-12)
        assert 0.95 < mpmath.diff(g, omega + reach, 2) / float(bend) <= 1


@pytest.mark.parametrize("power", [2, 3, 4])
def test_gap_of_a_polynomial(power):
    # The zeros are z_i = c_i / s, so that g is the product of all w^2 - c_i conj(c_j).
    random = np.random.default_rng(power)
    zeros, omega, reach = 0.1 * (random.normal(size=(power, 2)) @ [1, 1j]), 3.0, 1e-3
    coefs = np.poly(zeros)[::-1]
    parts = [([0] * m + [coefs[m]], 0.0) for m in range(power + 1)]
    gap, slope, bend, noise = gap_of(parts, omega, reach).gap
    g = (-1) ** power * np.poly(np.outer(zeros, zeros.conj()).ravel()).real
    g = np.polynomial.Polynomial(g[::-1])(np.polynomial.Polynomial([0, 0, 1]))
    assert abs(g(omega) - gap) <= noise < 1e-12 * abs(gap)
    assert slope == pytest.approx(g.deriv()(omega), rel=1e-12)
    assert 0.9 < abs(g.deriv(2)(omega + reach)) / bend <= 1


@pytest.mark.parametrize(("power", "share"), [(2, 0.25), (3, 0.08), (4, 0.05)])
def test_phase_error(power, share):
    # One zero is z = (1 + 30 (s - i)) / s, which turns 29 times as fast as it leaves the circle.
    moving, rest = np.array([[-1 + 30j, -30], [0, 1]]), np.poly(np.full(power - 1, 1e-3))[::-1]
    table = np.stack([np.convolve(column, rest) for column in moving.T], axis=1)
    found = gap_of([(coefs, 0.0) for coefs in table], 1 + 1e-9, 1e-6)
    z = -(found.first.value / found.second.value)
    assert share < abs(np.angle((z.re + 1j * z.im) / -1j)) / circle.phase_error(found) <= 1


@given(seeds)
def test_row_variation(random):
    (size, delay), (play, delay_play) = random.uniform(0.5, 2, 2), 10 ** random.uniform(-4, -2, 2)
    r = random.uniform(0.1, 3)
    change, rest = tiles.row_variation([size], [play], delay, delay_play, -r)
    member = row([size + play], delay + delay_play, r * CIRCLE)
    assert 0.95 < np.abs(member - row([size], delay, r * CIRCLE)).max() / horner(change, r) <= 1
    assert 0.999 < np.abs(member).max() / horner(rest, r) <= 1 + 1e-12


@given(st.floats(0.5, 2), st.floats(0.01, 2), st.floats(1e-4, 0.04), st.floats(0, 0.1))
def test_rouche_disc(bend, third, change, rise):
    # The member whose every term pulls its root outwards along the real axis.
    near = tiles.DiscBounds(1e-15, change, third)
    far = near._replace(change=change + 0.5 * rise)
    disc = jax.jit(tiles.rouche_disc)(0.0, 0.0, (0.0, 1.0, bend), near, far, 0.5)
    roots = np.sort(np.abs(np.roots([-third / 6, -bend / 2, 1 - rise, -change])))
    assert 0.97 * disc.inner < roots[0] <= disc.inner < disc.outer <= roots[1]


@given(st.floats(-0.9, 0.9), st.floats(0.1, 3))
def test_chords(share, outer):
    disc = tiles.Disc(np.array([1 + 2j]), None, np.array([outer]), None)
    ends = 1 + share * outer + 1j * np.array(tiles.chords(disc, 1 + share * outer))
    np.testing.assert_allclose(np.abs(ends - disc.root), outer, rtol=1e-13)


@given(seeds)
def test_whole_turns_end_where_the_row_stops_outweighing_the_rest(random):
    # f = s + 1 + (gain + s / 2) exp(-s delay), whose rest is at most 1 + |s|.
    gain, delay, start = 10 ** random.uniform(2, 3), random.uniform(1, 2), random.uniform(0, 50)
    turns = float(whole_turns([gain, 0.5], [1.0, 1.0], delay, Pair(0.0, start), 1e4))
    s = 1j * (start + np.linspace(0, 2 * np.pi * turns / delay, int(40 * turns) + 1))
    angles = np.unwrap(np.angle(s + 1 + row([gain, 0.5], delay, s)))
    assert abs(angles[-1] - angles[0] + 2 * np.pi * turns) < np.pi
    assert 0.8 * gain - 2 * np.pi / delay < s[-1].imag < gain / 0.75**0.5
