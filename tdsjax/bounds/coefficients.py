"""Lemmas 8.x: where a coefficient lies over a box of parameters, and what multiplying out costs.

A `Disc` is an interval if its centre is real. The rules for discs hold in exact arithmetic, entry
by entry; a radius that is not finite means that there is no bound. `xp` is NumPy or jax.numpy.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

from tdsjax.numerics.elementary import EPSILON

_END_ROUNDING = 2 * EPSILON  # of the radius: forming a wide interval and its ends rounds thrice
_PRODUCT = 1.5 * EPSILON  # above sqrt(2) EPSILON, the error of one complex multiplication
_SUM = 0.51 * EPSILON  # one addition, with room for the terms of second order
_OF_MATRICES = 4 * EPSILON  # of |A| |B|, as in Lemma 5.1


class Disc(NamedTuple):
    """All numbers within `radius` of `centre`."""

    centre: Any
    radius: Any


def linear(function: Callable[..., Any], args: Sequence[Disc]) -> Disc:
    """Lemma 8.1. |L(x) - L(c)| <= L(r), for a linear map L with no negative weight."""
    return Disc(*(function(*parts) for parts in zip(*args, strict=True)))


def bilinear(function: Callable[[Any, Any], Any], a: Disc, b: Disc) -> Disc:
    """Lemma 8.2. |B(x, y) - B(a, b)| <= B(|a| + r, q) + B(r, |b|), for discs (a, r) and (b, q).

    B is a product or a contraction: bilinear, with no negative weight.
    """
    radius = function(abs(a.centre) + a.radius, b.radius) + function(a.radius, abs(b.centre))
    return Disc(function(a.centre, b.centre), radius)


def inverse(xp: Any, x: Disc) -> Disc:
    """Lemma 8.3. |1/x - m| <= t |m|, where t = r / |c| < 1 and m = 1 / (c (1 - t^2))."""
    ratio = _padded(x).radius / abs(x.centre)
    middle = 1 / (x.centre * (1 - ratio) * (1 + ratio))
    return Disc(middle, xp.where(ratio < 1, ratio * abs(middle), math.inf))


def whole_power(x: Disc, exponent: int) -> Disc:
    """Lemma 8.4. |x^n - c^n| <= (|c| + r)^n - |c|^n, for a whole n >= 0."""
    size = abs(x.centre)
    return Disc(x.centre**exponent, (size + x.radius) ** exponent - size**exponent)


def exponential(xp: Any, x: Disc) -> Disc:
    """Lemma 8.5. |exp(x) - exp(c)| <= exp(Re c) (exp(r) - 1)."""
    return Disc(xp.exp(x.centre), xp.exp(x.centre.real) * xp.expm1(x.radius))


def sinusoid(xp: Any, x: Disc, *, is_sine: bool) -> Disc:
    """Lemma 8.6. |f(x) - f(c)| <= r min(|f'(c)| + r/2, 1) and |f| <= 1, for real sin and cos."""
    sine, cosine = xp.sin(x.centre), xp.cos(x.centre)
    value, slope = (sine, cosine) if is_sine else (cosine, sine)
    change = x.radius * xp.minimum(abs(slope) + x.radius / 2, 1.0)
    return _between(xp.maximum(value - change, -1.0), xp.minimum(value + change, 1.0))


def monotone(
    xp: Any, function: Callable[..., Any], args: Sequence[Disc], *, turns_at_zero: bool = False
) -> Disc:
    """Lemma 8.7. least corner <= f(x) <= greatest corner, if f is monotone in each real argument.

    With `turns_at_zero` it need only be so on each side of zero in the first, which adds a corner.
    """
    ends = [_ends(arg) for arg in args]
    if turns_at_zero:
        ends[0].append(xp.clip(0.0, *ends[0]))
    values = [function(*corner) for corner in itertools.product(*ends)]
    return _between(reduce(xp.minimum, values), reduce(xp.maximum, values))


def tangent(xp: Any, x: Disc) -> Disc:
    """Lemma 8.8. tan(c - r) <= tan(x) <= tan(c + r), if no pole lies between those ends."""
    centre, radius = monotone(xp, xp.tan, [x])
    # The branch of a point that is nearer to a pole than its own rounding is not known.
    reach = x.radius + 2 * _END_ROUNDING * (abs(x.centre) + x.radius)
    low, high = (xp.floor((x.centre + end) / math.pi + 0.5) for end in (-reach, reach))
    return Disc(centre, xp.where(low == high, radius, math.inf))


def real_power(xp: Any, base: Disc, exponent: Disc) -> Disc:
    """Lemma 8.9. least corner <= x^y <= greatest corner, if x >= 0 or y is fixed."""
    centre, radius = monotone(xp, xp.power, [base, exponent], turns_at_zero=True)
    is_undefined = (base.centre < base.radius) & (exponent.radius > 0)
    return Disc(centre, xp.where(is_undefined, math.inf, radius))


def either(xp: Any, which: Disc, first: Disc, second: Disc, *, is_real: bool) -> Disc:
    """Lemma 8.10. |x - a| <= max(r, |b - a| + q), for x in the disc (a, r) or the disc (b, q).

    Intervals give their hull instead. Where `which` is always 1 or always 0, one case is enough.
    """
    (a, r), (b, q) = first, second
    if is_real:
        both = _between(xp.minimum(a - r, b - q), xp.maximum(a + r, b + q))
    else:
        both = Disc(a, xp.maximum(r, abs(b - a) + q))
    decided = (xp.where(which.centre > 0, x, y) for x, y in zip(first, second, strict=True))
    return Disc(*(xp.where(which.radius > 0, x, y) for x, y in zip(both, decided, strict=True)))


def step_slope(xp: Any, step: Disc) -> Disc:
    """Lemma 8.11. |f(p) - f(p')| <= 0 |p - p'| if a step f has radius 0; else there is no bound."""
    return Disc(xp.zeros_like(step.centre), xp.where(step.radius > 0, math.inf, 0.0))


# A computed coefficient is a sum of products. Its relative error is e if it is within e S of the
# exact one, where S is the same sum with every number replaced by its modulus.


def product_error(first: float, second: float, terms: int) -> float:
    """Lemma 8.12. e <= first + second + max(terms, 1.5) EPSILON, for a product of two sums.

    `first` and `second` are their relative errors, and one of them has at most `terms` terms.
    """
    return first + second + max(terms * EPSILON, _PRODUCT)


def sum_error(errors: Sequence[float]) -> float:
    """Lemma 8.13. e <= max(errors) + n EPSILON, for a sum of n sums with those relative errors."""
    return max(errors) + len(errors) * EPSILON


def determinant_error(size: int, terms: int, merged: int) -> float:
    """Lemma 8.14. e <= (1.5 (n - 1) + 0.51 (m - 1 + sum_j (j min(j, T) - 1))) EPSILON.

    The matrix is n x n and has T `terms`, j runs from 2 to n, and m products of terms at most are
    `merged` into one coefficient of its Laplace expansion.
    """
    additions = merged - 1 + sum(j * min(j, terms) - 1 for j in range(2, size + 1))
    return (size - 1) * _PRODUCT + additions * _SUM


def matrix_sum_error(first: Any, second: Any) -> Any:
    """Lemma 8.15. The share of |A| + |B| that their sum loses, given where each is not zero."""
    return _SUM * (first & second)


def matrix_product_error(dot: Callable, number: Callable, first: Any, second: Any) -> Any:
    """Lemma 8.15. The error of A B, from (|A|, its error) and (|B|, its error)."""
    (a, a_error), (b, b_error) = first, second
    return dot(a, b_error + number(_OF_MATRICES) * b) + dot(a_error, b + b_error)


def _between(low: Any, high: Any) -> Disc:
    return Disc(0.5 * (low + high), 0.5 * (high - low))


def _padded(x: Disc) -> Disc:
    """The near end of a very wide interval is lost to rounding, unless it is zero."""
    return Disc(x.centre, x.radius * (1 + _END_ROUNDING * (abs(x.centre) != x.radius)))


def _ends(x: Disc) -> list[Any]:
    centre, radius = _padded(x)
    return [centre - radius, centre + radius]
