"""A scalar quasi-polynomial taken apart into numbers, with its values and its bounds.

Under ``vmap`` each number becomes a contiguous array, so that every operation vectorises.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import zip_longest
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON, exp_parts
from tdsjax.numerics.pairs import Pair

Polynomial = Sequence[Any]
"""Coefficients in ascending powers: real arrays or Pairs."""

_MOST_SEPARATE_ROWS = 8


class Row(NamedTuple):
    """coefs(s) exp(-s delay). Many rows may share one Row, stacked along the first dimension."""

    coefs: tuple[Any, ...]
    delay: Any
    rounding: tuple[Any, ...] = ()  # of the coefficients, if they were multiplied out


class Terms(NamedTuple):
    """plain(s) + the sum of the delayed rows. The plain polynomial has the full length."""

    plain: tuple[Any, ...]
    rows: tuple[Row, ...]
    rounding: tuple[Any, ...] = ()  # of the plain coefficients


class Envelope(NamedTuple):
    """Polynomials in |s| that bound parts of f wherever Re s is at least some value."""

    size: Polynomial  # the sum of the moduli of all terms
    delayed: Polynomial  # the delayed rows, with the slack
    slack: Polynomial  # rounding error, plus the variation over a family
    plain_second: Polynomial  # the second derivative of the plain polynomial
    second: Polynomial
    third: Polynomial
    inherited: Polynomial  # the part of the slack that is the coefficients' own rounding


def terms_of(form: QuasiPolynomial) -> Terms:
    """Take a form apart, leaving its kernels aside."""
    coefs, delays = jnp.asarray(form.coefs), jnp.asarray(form.delays)
    count, length = coefs.shape
    delayed_length = length if form.neutral or form.kernels else max(length - 1, 1)

    def polynomial(row: Any, length: int) -> tuple[Any, ...]:
        columns = (coefs[row, k] for k in range(length))
        return tuple(columns if form.is_real else map(Pair.of, columns))

    def rounding(row: Any, length: int) -> tuple[Any, ...]:
        return () if form.rounding is None else tuple(form.rounding[row, k] for k in range(length))

    stacked = count > _MOST_SEPARATE_ROWS and not form.kernels
    groups: Iterable[Any] = [slice(1, None)] if stacked else range(1, count)
    rows = tuple(
        Row(polynomial(j, delayed_length), delays[j], rounding(j, delayed_length)) for j in groups
    )
    return Terms(polynomial(0, length), rows, rounding(0, length))


def magnitude(coef: Any) -> jax.Array:
    """The modulus of a coefficient, safe from overflow."""
    return jnp.hypot(coef.re, coef.im) if isinstance(coef, Pair) else jnp.abs(coef)


def over_row(row: Row, value: Any, combine: Any = jnp.sum) -> Any:
    """Reduce a value over the rows that are stacked in ``row``."""
    return jax.tree.map(combine, value) if jnp.ndim(row.delay) else value


def horner(coefs: Polynomial, x: Any) -> Any:
    return reduce(lambda total, coef: x * total + coef, reversed(coefs)) if len(coefs) else 0.0


def derivative(coefs: Polynomial) -> list[Any]:
    return [coef * float(k) if k > 1 else coef for k, coef in enumerate(coefs) if k]


def add(*polynomials: Polynomial) -> list[Any]:
    """The sum of polynomials."""
    columns = ([c for c in column if c is not None] for column in zip_longest(*polynomials))
    return [reduce(lambda a, b: b + a if isinstance(b, Pair) else a + b, c) for c in columns]


def scaled(coefs: Polynomial, factor: Any) -> list[Any]:
    return [coef * factor for coef in coefs]


def along_exponential(coefs: Polynomial, rate: Any) -> list[Any]:
    """The polynomial q with (p(s) exp(rate s))' = q(s) exp(rate s)."""
    return add(scaled(coefs, rate), derivative(coefs))


def without_idle_delays(terms: Terms) -> Terms:
    """Give delay zero to rows that vanish, so that they neither overflow nor shorten steps."""

    def active(row: Row) -> Row:
        weight = sum(map(magnitude, row.coefs))
        return row._replace(delay=jnp.where(weight == 0, 0.0, row.delay))

    return terms._replace(rows=tuple(map(active, terms.rows)))


def longest_delay(terms: Terms) -> jax.Array:
    delays = (over_row(row, row.delay, jnp.max) for row in terms.rows)
    return reduce(jnp.maximum, delays, jnp.zeros(()))


def overflow_shift(terms: Terms, sigma: jax.Array) -> jax.Array:
    """Values are scaled by exp(-shift), which is 1 unless an exponential is near overflow."""
    return jnp.maximum(-sigma * longest_delay(terms) - 200.0, 0.0)


def derivatives(
    terms: Terms, s: Pair, order: int, shift: Any = None
) -> tuple[list[Pair], list[Pair]]:
    """f and its derivatives up to ``order``, then those of the plain polynomial alone."""
    plain, coefs = [], list(terms.plain if shift is None else scaled(terms.plain, jnp.exp(-shift)))
    for _ in range(order + 1):
        plain.append(Pair.of(horner(coefs, s)))
        coefs = derivative(coefs)
    total = list(plain)
    for row in terms.rows:
        exponent = -s.re * row.delay if shift is None else -s.re * row.delay - shift
        exponential, coefs = Pair(*exp_parts(exponent, -s.im * row.delay)), list(row.coefs)
        for m in range(order + 1):
            total[m] = total[m] + over_row(row, exponential * horner(coefs, s))
            coefs = along_exponential(coefs, -row.delay)
    return total, plain


def weighted_envelope(
    terms: Terms, plain_weight: Any, weights: Sequence[Any], rates: Sequence[Any]
) -> Envelope:
    """Bounds where the m-th derivative of row j's factor is at most weights[j] * rates[j]**m."""
    plain = scaled([magnitude(coef) for coef in terms.plain], plain_weight)
    plain_second = derivative(derivative(plain))
    delayed: Polynomial = []
    phase: Polynomial = []
    inherited = scaled(terms.rounding, plain_weight)
    second, third = plain_second, derivative(plain_second)
    for row, weight, rate in zip(terms.rows, weights, rates, strict=True):
        coefs = scaled([magnitude(coef) for coef in row.coefs], weight)
        twice = along_exponential(along_exponential(coefs, rate), rate)
        delayed = add(delayed, over_row(row, coefs))
        phase = add(phase, over_row(row, scaled(coefs, rate)))
        inherited = add(inherited, over_row(row, scaled(row.rounding, weight)))
        second = add(second, over_row(row, twice))
        third = add(third, over_row(row, along_exponential(twice, rate)))
    size = add(plain, delayed, inherited)
    # Horner's rule and the sum lose a few ulps of the size; the product s * delay loses one of
    # the phase.
    ulps = 2.0 * len(terms.plain) + 8.0
    slack = add(scaled(size, ulps * EPSILON), [0.0, *scaled(phase, 2 * EPSILON)], inherited)
    return Envelope(size, add(delayed, slack), slack, plain_second, second, third, inherited)


def envelope(terms: Terms, sigma: jax.Array, shift: Any = 0.0) -> Envelope:
    """Bounds for Re s >= sigma."""
    weights = [jnp.exp(-sigma * row.delay - shift) for row in terms.rows]
    return weighted_envelope(terms, jnp.exp(-shift), weights, [row.delay for row in terms.rows])
