"""Lemmas 9: the gain of a transfer on a box of frequencies and phases.

Each coordinate is kept to second order, so that the bound is sharp at a peak and where the gain is
flat. Coordinates are lists, so that under ``vmap`` every operation vectorises.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.elementary import EPSILON, modulus
from tdsjax.numerics.pairs import NOTHING, Pair
from tdsjax.numerics.polynomials import Polynomial, derivative, horner

_OF_PRODUCT = 1.25 * EPSILON  # a complex product loses sqrt(5) / 2 ulps
_OF_EIGENVALUE = 2 * EPSILON  # for each row and column of the matrix
_OF_RESIDUAL = 4 * EPSILON  # a product of a matrix and a vector, as it is in practice
_LEAST_UNIT = 1e-280  # an equation can be divided by this without overflow
_WIDEST_TURN = 1.0  # beyond this angle, the disc that holds a weight is smaller than its series


class Series(NamedTuple):
    """Functions of coordinates t in [-1, 1], near value + sum_a (slopes[a] t_a + bends[a] t_a^2).

    They are within noise + sum(rests) of that. The rests say which coordinate is to blame.
    """

    value: Pair
    slopes: list[Pair]
    bends: list[Pair]
    rests: list[Any]
    noise: Any

    def mapped(self, function: Callable[[Any], Any]) -> "Series":
        return jax.tree.map(function, self)

    def with_terms(self, function: Callable[[Pair], Pair]) -> "Series":
        """With a function applied to the coefficients."""
        slopes, bends = ([*map(function, x)] for x in (self.slopes, self.bends))
        return self._replace(value=function(self.value), slopes=slopes, bends=bends)

    def changes(self) -> list[Any]:
        """How far each coordinate may take it from its value."""
        parts = zip(self.slopes, self.bends, self.rests, strict=True)
        return [abs(slope) + abs(bend) + rest for slope, bend, rest in parts]

    def largest(self) -> Any:
        return abs(self.value) + _total(self.changes()) + self.noise


class Peak(NamedTuple):
    """The largest singular value on a box. The last four fields are those of its square."""

    value: jax.Array  # at the centre of the series
    most: jax.Array  # a bound for the whole box
    shares: list[Any]  # of each coordinate in the bound
    noise: Any
    slopes: list[Any]
    bends: list[Any]


def _total(parts: Sequence[Any]) -> Any:
    return reduce(add, parts)


def _others(parts: Sequence[Any], own: int) -> Any:
    return _total([NOTHING, *parts[:own], *parts[own + 1 :]])


def polynomial_series(
    coefs: Sequence[Pair], sizes: Polynomial, errors: Polynomial, x: Any, halves: Sequence[Any]
) -> Series:
    """Lemma 9.1. A polynomial at the real x + halves[0] t_0.

    ``sizes`` are the moduli of the coefficients, and ``errors`` bound theirs.
    """
    half, far, idle = halves[0], jnp.abs(x) + halves[0], len(halves) - 1
    zero, slope = Pair(NOTHING, NOTHING), derivative(coefs)
    bend, third = derivative(slope), derivative(derivative(derivative(sizes)))
    # Horner's rule takes the term of power k through k products and k + 1 sums.
    loss = [(k + 0.5) * EPSILON * size + errors[k] for k, size in enumerate(sizes)]
    return Series(
        horner([*coefs, zero], x),
        [horner([*slope, zero], x) * half, *[zero] * idle],
        [horner([*bend, zero], x) * (0.5 * half**2), *[zero] * idle],
        [horner([*third, NOTHING], far) * (half**3 / 6), *[NOTHING] * idle],
        horner(loss, far),
    )


def weight_series(
    derivatives: Sequence[Pair], size: Any, rate: Any, spans: Sequence[Any], error: Any, widens: Any
) -> Series:
    """Lemma 9.1. g(spans . t), from g, g' and g'' at 0, where |g^(m)| <= size rate^m.

    ``error`` is relative to the size. If it ``widens``, a weight that turns far becomes a disc.
    """
    turns = [abs(span) * rate for span in spans]
    turn = _total(turns)
    is_wide = widens & (turn > _WIDEST_TURN)
    kept = jnp.where(is_wide, 0.0, 1.0)
    value, slope, bend = (x * kept for x in derivatives)
    shares = (turn**2 / 6 + _others(turns, a) / 2 for a in range(len(spans)))
    return Series(
        value,
        [slope * span for span in spans],
        [bend * (0.5 * span**2) for span in spans],
        [size * x * jnp.where(is_wide, 1 / turn, y) for x, y in zip(turns, shares, strict=True)],
        size * error * (1 + 2 * kept * turn),
    )


def series_product(a: Series, b: Series) -> Series:
    """Lemma 9.2. Entry by entry."""
    a1, a2, b1, b2 = ([*map(abs, x)] for x in (a.slopes, a.bends, b.slopes, b.bends))
    size_a, size_b = abs(a.value) + _total(a1 + a2), abs(b.value) + _total(b1 + b2)
    by_a = size_a + 0.5 * (_total(a.rests) + a.noise)
    by_b = size_b + 0.5 * (_total(b.rests) + b.noise)

    def rest(k: int) -> Any:
        mixed = 0.5 * (a1[k] * _others(b1, k) + b1[k] * _others(a1, k))
        higher = (a1[k] + 0.5 * a2[k]) * _total(b2) + (b1[k] + 0.5 * b2[k]) * _total(a2)
        return a.rests[k] * by_b + b.rests[k] * by_a + mixed + higher

    axes = range(len(a1))
    return Series(
        a.value * b.value,
        [a.slopes[k] * b.value + b.slopes[k] * a.value for k in axes],
        [a.bends[k] * b.value + b.bends[k] * a.value + a.slopes[k] * b.slopes[k] for k in axes],
        [*map(rest, axes)],
        a.noise * by_b + b.noise * by_a + _OF_PRODUCT * size_a * size_b,
    )


def series_sum(a: Series, b: Series) -> Series:
    """Lemma 9.2."""
    total = jax.tree.map(add, a, b)
    return total._replace(noise=total.noise + 0.5 * EPSILON * total.largest())


def series_quotient(above: Series, below: Series) -> tuple[Series, jax.Array]:
    """Lemma 9.3. Also whether the denominator keeps clear of zero, without which it is void."""
    inverse = below.value.conj() / below.value.norm2()
    value, axes = above.value * inverse, range(len(above.rests))
    slopes = [(above.slopes[k] - value * below.slopes[k]) * inverse for k in axes]
    bends = [above.bends[k] - value * below.bends[k] - below.slopes[k] * slopes[k] for k in axes]
    found = Series(value, slopes, [x * inverse for x in bends], [NOTHING] * len(axes), NOTHING)
    missed = series_product(below, found)
    room = abs(below.value) - _total(below.changes()) - below.noise
    rests = [(x + y) / room for x, y in zip(above.rests, missed.rests, strict=True)]
    noise = (above.noise + missed.noise) / room + 4 * _OF_PRODUCT * found.largest()
    return found._replace(rests=rests, noise=noise), room > 0


def inverse_series(
    terms: Series, matrices: Any, columns: np.ndarray
) -> tuple[Series, jax.Array, jax.Array]:
    """Lemma 9.4. Some columns of the inverse of sum_t terms[t] matrices[t].

    Also whether the sum is regular on the whole box, and a measure of how much each term moves it.
    """
    centre = jnp.tensordot(terms.value.joined(), matrices, 1)
    identity = jnp.eye(len(centre))
    # Pivots are chosen in the units of each equation's own terms, which keeps small unknowns
    # accurate beside large ones, as in a chain of integrators.
    rough = jnp.linalg.solve(centre, identity[:, columns] + 0j)
    units = jnp.abs(centre) @ jnp.abs(rough).sum(axis=1)
    units = jnp.where((units > _LEAST_UNIT) & (units < jnp.inf), units, 1.0)
    inverse = jnp.linalg.inv(centre / units[:, None]) / units
    ratios, moduli = inverse @ matrices, modulus(inverse)
    spread, axes = terms.mapped(lambda x: x[:, None, None]), len(terms.rests)

    def images(parts: list[Pair]) -> list[Pair]:
        """Each times each term's ratio, in one product."""
        whole = ratios @ jnp.hstack([x.joined() for x in parts])
        return [*map(Pair.of, jnp.split(whole, len(parts), axis=-1))]

    def opposed(x: Pair) -> Pair:
        return -Pair(x.re.sum(axis=0), x.im.sum(axis=0))

    value = Pair.of(inverse[:, columns])
    (of_value,) = images([value])
    slopes = [opposed(x * of_value) for x in spread.slopes]
    of_slopes = images(slopes)
    pairs = zip(spread.slopes, spread.bends, of_slopes, strict=True)
    bends = [opposed(bend * of_value + slope * image) for slope, bend, image in pairs]
    found = Series(value, slopes, bends, [0.0] * axes, 0.0)

    missed = series_product(spread, Series(of_value, of_slopes, images(bends), [0.0] * axes, 0.0))
    errors = _OF_RESIDUAL * jnp.tensordot(terms.largest(), modulus(matrices), 1)
    residual = modulus(identity[:, columns] - centre @ value.joined()) + errors @ found.largest()
    defect = modulus(identity - inverse @ centre)
    growth = defect + moduli @ errors
    growth += jnp.tensordot(_total(terms.changes()) + terms.noise, modulus(ratios), 1)
    noise = missed.noise.sum(axis=0) + moduli @ residual
    parts = zip(missed.rests, found.changes(), strict=True)
    rests = [rest.sum(axis=0) + defect @ change for rest, change in parts]
    sides = jnp.column_stack([jnp.ones(len(centre)), *rests, noise])
    solved = jnp.linalg.solve(identity - growth, sides)
    # One sweep more makes each entry accurate beside its own size, and not only beside the largest.
    *rests, noise = jnp.split((sides + growth @ jnp.abs(solved))[:, 1:], axes + 1, axis=1)
    is_regular = (solved[:, 0] > 0.5).all()
    return found._replace(rests=rests, noise=noise), is_regular, modulus(ratios).sum(axis=(1, 2))


def scalar_peak(squares: Series) -> Peak:
    """Lemma 9.5. From the series of the squared gain: each parabola is maximised exactly."""

    def share(slope: Pair, bend: Pair, rest: Any) -> Any:
        rise = jnp.abs(slope.re)
        place = jnp.where(rise < -2 * bend.re, rise / (-2 * bend.re), 1.0)
        return place * (rise + place * bend.re) + rest

    shares = [*map(share, squares.slopes, squares.bends, squares.rests)]
    most = squares.value.re + _total(shares) + squares.noise
    slopes, bends = ([x.re for x in parts] for parts in (squares.slopes, squares.bends))
    return Peak(jnp.sqrt(squares.value.re), jnp.sqrt(most), shares, squares.noise, slopes, bends)


def matrix_peak(matrix: Series) -> Peak:
    """Lemma 9.5. The largest singular value of a matrix that is not wider than it is tall."""
    rows, size = matrix.noise.shape
    if size == 1:
        squares = series_product(matrix.with_terms(Pair.conj), matrix).mapped(jnp.sum)
        peak = scalar_peak(squares)
        return peak._replace(most=peak.most * (1 + rows * EPSILON))
    centre = matrix.value.joined()
    vectors = jnp.linalg.eigh(centre.conj().T @ centre)[1][:, ::-1]
    *rests, noise = (x @ modulus(vectors) for x in (*matrix.rests, matrix.noise))
    matrix = matrix.with_terms(lambda x: Pair.of(x.joined() @ vectors))
    matrix = matrix._replace(rests=rests, noise=noise)
    left = matrix.with_terms(Pair.conj).mapped(lambda x: x[:, :, None])
    gram = series_product(left, matrix.mapped(lambda x: x[:, None])).mapped(lambda x: x.sum(0))

    own, is_own = scalar_peak(gram), np.eye(size, dtype=bool)
    shares = [jnp.where(is_own, x, y) for x, y in zip(own.shares, gram.changes(), strict=True)]
    bound = abs(gram.value) + _total(shares) + gram.noise
    values, vectors = jnp.linalg.eigh(bound)
    most = jnp.where(jnp.isfinite(bound).all(), values[-1], jnp.inf)
    weights = jnp.abs(vectors[:, -1:] * vectors[:, -1])
    # The others repel the largest eigenvalue. That only guides the climb, and is in no bound.
    gaps = gram.value.re[0, 0] * (1 + EPSILON**0.5) - jnp.diagonal(gram.value.re)[1:]
    pushes = [(x.norm2()[0, 1:] / gaps).sum() for x in gram.slopes]
    return Peak(
        own.value[0, 0],
        jnp.sqrt(most * (1 + _OF_EIGENVALUE * (rows + size))),
        [(weights * x).sum() for x in shares],
        (weights * gram.noise).sum(),
        [x[0, 0] for x in own.slopes],
        [x[0, 0] + push for x, push in zip(own.bends, pushes, strict=True)],
    )
