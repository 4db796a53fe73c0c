"""Lemmas 1.7 and 7.6: the frequencies at which sum_m A_m(i w) z^m has a zero with |z| = 1."""

from collections.abc import Iterable, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.bounds.sums import Envelope
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import horner

MOST_POWER = 4
"""Of z. The code for the minors doubles in length with each further power."""

_OF_PRODUCT = 3 * EPSILON  # sqrt(5) / 2 ulps for the product, and 3 / 2 for a sum of four


class Curve(NamedTuple):
    """A function of the frequency, from one point on over a reach. Its values are Pairs or real."""

    value: Any
    slope: Any
    bend: Any  # the most modulus of the second derivative
    noise: Any  # the rounding error of the value

    def conj(self) -> "Curve":
        return self._replace(value=self.value.conj(), slope=self.slope.conj())

    def real(self) -> "Curve":
        return self._replace(value=Pair.of(self.value).re, slope=Pair.of(self.slope).re)


class Gap(NamedTuple):
    """Where ``gap`` is zero and ``first`` is not, first + second z = 0 for the z on the circle."""

    gap: Curve
    first: Curve
    second: Curve


def curve_of(value: Pair, rate: Pair, bounds: Envelope, omega: Any, reach: Any, size: Any) -> Curve:
    """Lemma 1.7. A sum on the axis, over ``size``, from its value and its derivative by s."""
    bend, slack = horner(bounds.second, omega + reach), horner(bounds.slack, omega)
    return Curve(value / size, Pair(-rate.im, rate.re) / size, bend / size, slack / size)


def circle_gap(parts: Sequence[Curve | None], reach: Any) -> Gap:
    """Lemma 1.7. The determinant of the Schur-Cohn matrix H of sum_m parts[m] z^m.

    A part that is None is zero; the first and the last are not.
    """
    power = len(parts) - 1
    mirrored = [part and part.conj() for part in parts]

    @cache
    def entry(i: int, j: int) -> Curve | None:
        if i > j:
            return (above := entry(j, i)) and above.conj()
        if i + j >= power:
            return entry(power - 1 - j, power - 1 - i)
        terms = [(1, parts[i - k], mirrored[j - k]) for k in range(i + 1)]
        terms += [(-1, mirrored[power - i + k], parts[power - j + k]) for k in range(i + 1)]
        total = _sum_of_products(terms, reach)
        return total.real() if total and i == j else total

    @cache
    def minor(columns: tuple[int, ...]) -> Curve | None:
        """Of as many leading rows."""
        if len(columns) == 1:
            return entry(0, columns[0])
        row = len(columns) - 1
        terms = (
            ((-1) ** (row + k), entry(row, j), minor(columns[:k] + columns[k + 1 :]))
            for k, j in enumerate(columns)
        )
        return _sum_of_products(terms, reach)

    columns, zero = tuple(range(power)), Curve(*[jnp.zeros(())] * 4)
    first, second = parts[:2] if power == 1 else (minor(columns[1:]), minor((0, *columns[2:])))
    return Gap((minor(columns) or zero).real(), first or zero, second or zero)


def _sum_of_products(
    terms: Iterable[tuple[int, Curve | None, Curve | None]], reach: Any
) -> Curve | None:
    def product(sign: int, a: Curve, b: Curve) -> Curve:
        size_a, size_b = abs(a.value), abs(b.value)
        rate_a, rate_b = abs(a.slope) + reach * a.bend, abs(b.slope) + reach * b.bend
        value, slope = a.value * b.value, a.slope * b.value + a.value * b.slope
        most_a, most_b = size_a + a.noise + reach * rate_a, size_b + b.noise + reach * rate_b
        return Curve(
            value if sign > 0 else -value,
            slope if sign > 0 else -slope,
            a.bend * most_b + 2 * rate_a * rate_b + most_a * b.bend,
            a.noise * (size_b + b.noise) + size_a * (b.noise + _OF_PRODUCT * size_b),
        )

    def added(a: Curve, b: Curve) -> Curve:
        return Curve(*(x + y for x, y in zip(a, b, strict=True)))

    products = [product(sign, a, b) for sign, a, b in terms if a and b]
    # XLA keeps the result of a division, but would recompute a sum for each of its users.
    one = reach / reach
    return Curve(*(x / one for x in reduce(added, products))) if products else None


def phase_error(found: Gap) -> jax.Array:
    """Lemma 7.6. How far the phase of z at the nearby zero of the gap is from that at this point.

    It is inf unless that zero is simple, and has only one z on the circle.
    """
    gap = found.gap
    shift = 2 * (jnp.abs(gap.value) + gap.noise) / jnp.abs(gap.slope)
    shares = sum(
        (x.noise + shift * (abs(x.slope) + shift * x.bend)) / abs(x.value) for x in found[1:]
    )
    is_sharp = (shift * gap.bend < jnp.abs(gap.slope)) & (shares < 1)
    return jnp.where(is_sharp, 0.5 * jnp.pi * shares, jnp.inf)
