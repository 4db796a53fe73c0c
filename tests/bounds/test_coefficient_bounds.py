"""Lemmas 8.x against dense samples and exact arithmetic, where each is nearly an equality."""

import itertools
import operator
from collections import Counter
from fractions import Fraction
from functools import reduce

import mpmath
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tdsjax.bounds import coefficients as lemmas
from tdsjax.bounds.coefficients import Disc
from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.determinant import determinant
from tdsjax.model.algebra.rounded import CONSTANT, Part, Rounded
from tdsjax.model.algebra.terms import Key, Terms
from tdsjax.numerics.elementary import EPSILON

LINE, CIRCLE = np.linspace(-1, 1, 201), np.exp(2j * np.pi * np.arange(360) / 360)
reals, radii, seeds = st.floats(-3, 3), st.floats(1e-3, 2), st.integers(0, 2**32)
intervals = st.builds(Disc, reals, radii)
discs = st.builds(Disc, st.builds(complex, reals, reals), radii)


def rim(disc):
    """By the maximum principle, the rim of a disc holds the largest change."""
    return disc.centre + disc.radius * (CIRCLE if np.iscomplexobj(disc.centre) else LINE)


def assert_encloses(disc, samples, tightness=0.97):
    furthest = np.abs(samples - disc.centre).max()
    assert tightness * disc.radius <= furthest <= disc.radius + 1e-13 * np.abs(samples).max()


@given(discs, discs)
def test_linear(a, b):
    assert_encloses(lemmas.linear(operator.add, [a, b]), rim(a) + rim(b))


@given(discs, discs)
def test_bilinear(a, b):
    assert_encloses(lemmas.bilinear(operator.mul, a, b), np.outer(rim(a)[::6], rim(b)[::6]))


@given(discs | intervals)
@example(Disc(1.0, 0.999))
def test_inverse(x):
    with np.errstate(all="ignore"):
        found = lemmas.inverse(np, Disc(np.asarray(x.centre), x.radius))
    if abs(x.centre) <= x.radius:
        assert found.radius == np.inf
    elif abs(x.centre) > 1.0001 * x.radius:
        assert_encloses(Disc(found.centre, found.radius * (1 + 1e-11)), 1 / rim(x))


def test_the_inverse_of_a_wide_interval_keeps_its_near_end():
    low = np.geomspace(1e-15, 1e-9, 200)
    assert np.all(sum(lemmas.inverse(np, Disc(0.5 * (low + 1), 0.5 * (1 - low)))) >= 1 / low)


@given(discs, st.integers(1, 8))
def test_whole_power(x, exponent):
    assert_encloses(lemmas.whole_power(x, exponent), rim(x) ** exponent)


@given(discs)
def test_exponential(x):
    assert_encloses(lemmas.exponential(np, x), np.exp(rim(x)))


@given(intervals, st.booleans())
@example(Disc(0.5, 0.05), True)
def test_sinusoid(x, is_sine):
    found = lemmas.sinusoid(np, x, is_sine=is_sine)
    assert_encloses(found, (np.sin if is_sine else np.cos)(rim(x)), 0.6)


@given(intervals, intervals)
def test_monotone(a, b):
    assert_encloses(lemmas.monotone(np, np.multiply, [a, b]), np.outer(rim(a), rim(b)))
    assert_encloses(lemmas.monotone(np, np.cosh, [a], turns_at_zero=True), np.cosh(rim(a)))


@given(intervals)
@example(Disc(1.0, 0.57))
@example(Disc(1.0, 0.58))
def test_tangent(x):
    found = lemmas.tangent(np, x)
    if np.ptp(np.sign(np.cos(rim(x)))):
        assert found.radius == np.inf
    else:
        assert_encloses(found, np.tan(rim(x)), 0.9)


@given(st.integers(-9, 9), st.floats(0.01, 1.5), st.integers(-3, 3), st.sampled_from([-1, 1]))
@example(-2, 0.2905516932823694, 0, -1)
def test_tangent_beside_a_pole(branch, radius, ulps, side):
    pole = (branch + 0.5) * np.pi
    x = Disc(pole + side * radius + ulps * np.spacing(pole), radius)
    found = lemmas.tangent(np, x)
    with mpmath.workprec(150):
        ends = [mpmath.mpf(x.centre) + end for end in (-radius, radius)]
        assert found.radius == np.inf or mpmath.cos(ends[0]) * mpmath.cos(ends[1]) > 0
    assert np.all(np.abs(np.tan(rim(x)[1:-1]) - found.centre) <= found.radius + 1)


@given(st.builds(Disc, st.floats(2.1, 5), radii), intervals, intervals, st.integers(1, 5))
def test_real_power(base, exponent, signed, whole):
    assert_encloses(lemmas.real_power(np, base, exponent), rim(base)[:, None] ** rim(exponent))
    assert_encloses(lemmas.real_power(np, signed, Disc(whole, 0.0)), rim(signed) ** whole)
    # A negative base has a power only at whole exponents.
    with np.errstate(invalid="ignore"):
        assert lemmas.real_power(np, Disc(-2.0, 0.5), Disc(3.0, 1.0)).radius == np.inf


@given(st.tuples(discs, discs) | st.tuples(intervals, intervals))
def test_either(cases):
    def chosen(*which):
        return lemmas.either(np, Disc(*which), *cases, is_real=np.isrealobj(cases[0].centre))

    assert_encloses(chosen(0.5, 0.5), np.append(*map(rim, cases)))
    assert (chosen(1.0, 0.0), chosen(0.0, 0.0)) == cases


@given(intervals)
@example(Disc(0.5, 0.49))
def test_step_slope(x):
    found = lemmas.step_slope(np, lemmas.monotone(np, np.floor, [x]))
    assert np.abs(np.diff(np.floor(rim(x))) / np.diff(rim(x))).max() <= found.radius
    assert found.radius == 0 or np.ptp(np.floor(x.centre + 1.001 * x.radius * LINE))


def relative_error(computed, products):
    """Against the exact sum of the products, in units of the sum of their moduli."""
    with mpmath.workprec(400):
        exact = [mpmath.fprod(map(mpmath.mpmathify, factors)) for factors in products]
        return float(abs(mpmath.fsum(exact) - computed) / mpmath.fsum(map(abs, exact)))


def just_lost(count):
    """Each addition to the first of these rounds down by almost half a unit in the last place."""
    return [1.0] + [0.499 * EPSILON] * (count - 1)


@given(st.integers(6, 12), seeds)
def test_product_error(terms, seed):
    values = just_lost(terms)
    inner, error = reduce(operator.add, values), lemmas.sum_error([0.0] * terms)
    summands = [inner * x for x in values]
    found = relative_error(reduce(operator.add, summands), itertools.product(values, values))
    assert 0.35 <= found / lemmas.product_error(error, 0.0, terms) <= 1
    # Complex products of one term each err most where all parts lie just above a power of two.
    for a, b in (np.random.default_rng(seed).uniform(0.7, 0.8, (4, 2, 2)) @ [1, 1j]).tolist():
        assert relative_error(a * b, [(a, b)]) <= lemmas.product_error(0.0, 0.0, 1)


@given(st.integers(8, 40), st.integers(8, 40))
def test_sum_error(inner, outer):
    first, rest = just_lost(inner), just_lost(outer)[1:]
    errors = [lemmas.sum_error([0.0] * inner)] + [0.0] * len(rest)
    found = relative_error(reduce(operator.add, first + rest), zip(first + rest))
    assert 0.4 <= found / lemmas.sum_error(errors) <= 1


@pytest.mark.parametrize(("size", "terms", "unit"), [(2, 1, 1), (2, 3, 1j), (3, 2, 1j), (4, 2, 1)])
@settings(max_examples=8)
@given(seeds)
def test_determinant_error(size, terms, unit, seed):
    """Through the expansion itself, with entries just above 1, where products round the most."""
    random = np.random.default_rng(seed)
    signs = random.choice([1, -1, unit], (terms, size, size))
    matrices = signs * random.uniform(1, 1.2, signs.shape) * (unit + 1) / 2
    found = determinant(
        Terms((size, size), {Key(k): ex.constant(x) for k, x in enumerate(matrices)})
    )
    degrees = Counter(map(sum, itertools.combinations_with_replacement(range(terms), size)))
    error = lemmas.determinant_error(size, terms, max(degrees.values()))
    for key in list(found.coefs)[:2]:
        products = [
            [round(np.linalg.det(np.eye(size)[list(order)])), *matrices[powers, range(size), order]]
            for powers in itertools.product(range(terms), repeat=size)
            if sum(powers) == key.power
            for order in itertools.permutations(range(size))
        ]
        assert relative_error(found.coefs[key].data.item(), products) <= error
        scale = np.abs(np.prod(products, axis=1)).sum()
        np.testing.assert_allclose(found.rounding[key].data, error * scale, rtol=1e-12)


@given(seeds)
def test_sums_products_and_eliminations_of_rounded_matrices(seed):
    exact = np.vectorize(Fraction, otypes=[object])
    a, b, signs = np.random.default_rng(seed).normal(size=(3, 3, 3))
    doubt = 1e-12 * abs(a)
    true = exact(a) + exact(np.sign(signs) * doubt)
    share = lemmas.matrix_sum_error(a != 0, b != 0)
    assert (abs(exact(a + b) - exact(a) - exact(b)) <= share * (abs(a) + abs(b))).all()
    error = lemmas.matrix_product_error(np.matmul, np.asarray, (abs(a), doubt), (abs(b), 0 * b))
    assert (abs(exact(a @ b) - true @ exact(b)) <= error).all()
    first = np.arange(1)
    value, error = Rounded(a.shape, {CONSTANT: Part(a, doubt)}).eliminated(first, first).numbers
    misfit = abs(exact(value) - true[1:, 1:] + np.outer(true[1:, 0], true[0, 1:]) / true[0, 0])
    assert (misfit <= error).all()
    assert (misfit > error / 100).any()
