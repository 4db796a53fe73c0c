"""Lemmas 9, against the functions themselves on a grid of each box."""

import jax
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tdsjax.bounds import gains
from tdsjax.bounds.gains import Series
from tdsjax.numerics.pairs import NOTHING, Pair

randoms = st.integers(0, 2**32 - 1).map(np.random.default_rng)
BOX = np.stack(np.meshgrid(*[np.linspace(-1, 1, 9)] * 2)).reshape(2, -1)
product, total = jax.jit(gains.series_product), jax.jit(gains.series_sum)
quotient, matrix_peak = jax.jit(gains.series_quotient), jax.jit(gains.matrix_peak)
inverse = jax.jit(lambda terms, matrices: gains.inverse_series(terms, matrices, np.array([0, 2])))


def normal(random, *shape):
    return random.normal(size=shape) + 1j * random.normal(size=shape)


def pair(x):
    return Pair(np.real(x), np.imag(x))


def number(x):
    return sum(part * unit for part, unit in ((x.re, 1), (x.im, 1j)) if part is not NOTHING)


def polynomial_part(series):
    """With the points of the box along the last axis."""
    terms = zip(series.slopes, series.bends, BOX, strict=True)
    outer = np.multiply.outer
    varying = sum(outer(number(a), t) + outer(number(b), t**2) for a, b, t in terms)
    return np.asarray(number(series.value))[..., None] + varying


def used_share(series, values):
    """How much of its rest the function needs."""
    rest = np.asarray(sum(series.rests, series.noise))[..., None]
    return (np.abs(values - polynomial_part(series)) / rest).max()


def some_function(random, *shape, size=0.1, is_tight=False):
    """A series, and values that use all of its rest. If tight, every term has the same sign."""
    draw = (
        (lambda: random.uniform(0.5, 1, shape) + 0j) if is_tight else lambda: normal(random, *shape)
    )
    slopes, bends = ([pair(size * draw()) for _ in range(2)] for _ in range(2))
    rests = [size * random.uniform(0, 1, shape) ** 4 for _ in range(2)]
    series = Series(pair(draw()), slopes, bends, rests, size * random.uniform(0, 1, shape) ** 4)
    turn = 1.0 if is_tight else np.exp(7j * random.random((*shape, BOX.shape[1])))
    return series, polynomial_part(series) + np.asarray(sum(rests, series.noise))[..., None] * turn


@given(randoms)
def test_a_polynomial_with_positive_coefficients_uses_its_rest(random):
    coefs, x, half = random.uniform(1, 2, 6), random.uniform(1, 3), 0.01
    pairs, errors = [*map(pair, coefs + 0j)], 1e-8 * coefs
    series = gains.polynomial_series(pairs, [*coefs], [*errors], x, [half, 0.0])
    values = np.polyval((coefs + errors)[::-1], x + half * BOX[0])
    assert 0.9 < used_share(series, values) <= 1


@given(randoms, st.booleans())
def test_an_exponential_of_two_phases(random, is_wide):
    spans, turn = random.uniform(0.5, 1, 2) * (4 if is_wide else 0.05), np.exp(7j * random.random())
    derivatives = [pair(turn * 1j**m) for m in range(3)]
    series = gains.weight_series(derivatives, 1.0, 1.0, [*spans], 1e-15, np.True_)
    assert 0.9 < used_share(series, turn * np.exp(1j * spans @ BOX)) <= 1


@given(randoms, st.booleans())
def test_sums_and_products(random, is_tight):
    (a, first), (b, second) = (some_function(random, is_tight=is_tight) for _ in range(2))
    assert 0.999 * is_tight <= used_share(total(a, b), first + second) <= 1 + 1e-12
    assert 0.999 * is_tight <= used_share(product(a, b), first * second) <= 1 + 1e-12


@given(randoms)
def test_a_quotient_is_enclosed_or_void(random):
    (a, above), (b, below) = (some_function(random, 200, size=0.07) for _ in range(2))
    series, is_regular = jax.device_get(quotient(a, b))
    assert 0 < is_regular.sum() < 200
    kept = series.mapped(lambda x: x[is_regular])
    assert 0.5 < used_share(kept, (above / below)[is_regular]) <= 1


@given(randoms)
def test_an_inverse_in_any_units(random):
    terms, values = some_function(random, 3, size=2e-4)
    units = 10 ** random.uniform(-4, 4, 3)
    matrices = random.normal(size=(3, 3, 3)) * units[:, None] / units
    series, is_regular, _ = inverse(terms, matrices)
    true = np.linalg.inv(np.einsum("tp,tij->pij", values, matrices))[:, :, [0, 2]]
    assert is_regular and 0.1 < used_share(series, true.transpose(1, 2, 0)) <= 1


@given(randoms)
def test_an_inverse_that_rounding_spoils(random):
    n = int(random.integers(1e5, 1e6))  # the determinant is -1
    matrix = np.array([[n, n + 1, 0], [n + 1, n + 2, 0], [0, 0, 1.0]])
    exact = np.array([[-n - 2, n + 1, 0], [n + 1, -n, 0], [0, 0, 1.0]])
    terms, values = some_function(random, 3, size=1e-6)
    series, is_regular, _ = inverse(terms, np.array([matrix, 0 * matrix, 0 * matrix]))
    first = series.mapped(lambda x: x[:2, :1])
    assert is_regular and 1e-4 < used_share(first, exact[:2, :1, None] / values[0]) <= 1


def test_a_matrix_that_is_singular_in_the_box_is_not_regular():
    zero, first = pair(np.zeros(3, complex)), np.array([1.0, 0, 0])
    matrices = np.array([np.diag(first), np.diag(1 - first), np.zeros((3, 3))])
    for slope, expected in ((0.9, True), (1.1, False)):
        slopes, none = [pair(slope * first + 0j), zero], np.zeros(3)
        terms = Series(pair(np.ones(3, complex)), slopes, [zero] * 2, [none] * 2, none)
        assert inverse(terms, matrices)[1] == expected


def test_each_parabola_is_maximised_exactly():
    slopes, bends = [pair(1.0), pair(-3.0)], [pair(-2.0), pair(0.5)]
    peak = gains.scalar_peak(Series(pair(4.0), slopes, bends, [0.25, 0.5], 0.125))
    assert np.isclose(peak.most**2, 4 + 1 / 8 + 3.5 + 0.875, rtol=1e-15)


@given(randoms)
def test_the_greatest_singular_value(random):
    series, values = some_function(random, 3, 2, size=0.01)
    gain = np.linalg.norm(values, 2, axis=(0, 1)).max()
    assert gain <= matrix_peak(series).most <= 1.04 * gain
