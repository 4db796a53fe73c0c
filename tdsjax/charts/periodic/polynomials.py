"""The smallest root of real polynomials g with g(0) = 1, and counts of their roots in a disc.

Coefficients are arrays (powers, lanes), lowest power first. No eigenvalue problem is solved.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair, choose

TIE = 1e-11
"""Moduli that differ by less than this share count as equal."""

_LEADING, _BERNOULLI = 4, 12  # the coefficients that give the size of a root, and a first guess
_SETTLED = 1e-5  # Laguerre's iteration is cubic, so the step after one this small is rounding
_REMAINDER = 1e-9  # a larger one comes from a far root, where rounding swamps g
_MOST_MISSES = 4
_REAL = 1e-8  # a pair nearer than this to the axis cannot be told from a double root


class Smallest(NamedTuple):
    """A root z in the upper half-plane, and whether a count shows that none is smaller."""

    re: Any
    im: Any
    slope: Any  # |z g'(z)|
    residual: Any  # |g(z)|
    is_smallest: Any


@quick_jit
def smallest_root(coefs: jax.Array, most_rounds: Any, most_steps: Any) -> Smallest:
    """Laguerre's iteration from 0 tends to find it. Where a count finds a smaller one left, the
    search goes on in what remains after division."""

    def search(state: tuple) -> tuple:
        rounds, misses, is_open, rest, best = state
        root, is_settled = _laguerre(rest, is_open, rounds, most_steps)
        quotient, remainder = _divided(rest, root)
        is_new = is_open & is_settled & (remainder < _REMAINDER)
        best = choose(is_new & (root.norm2() < best.norm2()), root, best)
        rest = jnp.where(is_new, quotient, rest)
        inside = _count(rest, jnp.where(is_open, abs(best) * (1 - TIE), 0.0))
        return rounds + 1, misses + ~is_new, is_open & (inside != 0), rest, best

    is_finite, far = jnp.isfinite(coefs.sum(0)), jnp.full(coefs.shape[1], jnp.inf)
    start = 0, jnp.zeros(len(far), int), is_finite, coefs, Pair(far, far)
    *_, is_open, _, best = lax.while_loop(
        lambda s: (s[2] & (s[1] < _MOST_MISSES)).any() & (s[0] < most_rounds), search, start
    )
    # A last step of Newton's removes the rounding of the divisions.
    value, slope, curvature = _derivatives(coefs, best)
    share = value / slope
    is_near = abs(share) < _SETTLED
    best = choose(is_near, best - best * share, best)
    residual = jnp.where(is_near, abs(curvature) * share.norm2(), abs(value))
    return Smallest(best.re, jnp.abs(best.im), abs(slope), residual, is_finite & ~is_open)


@quick_jit
def roots_inside(lanes: tuple[jax.Array, jax.Array]) -> jax.Array:
    """``_count`` as a kernel."""
    return _count(*lanes)


def _count(coefs: jax.Array, radius: jax.Array) -> jax.Array:
    """The number of roots with |z| < radius, by the Schur-Cohn test; -1 if that breaks down."""
    scaled = coefs * _powers(radius, len(coefs))

    def step(_: Any, state: tuple) -> tuple:
        low, high, sign, count = state
        ratio = high[0] / low[0]
        sign = sign * jnp.sign(1 - jnp.abs(ratio))
        lower, higher = low - ratio * high, jnp.pad((high - ratio * low)[1:], ((0, 1), (0, 0)))
        return lower, higher, sign, count + (1 - sign) / 2

    # Terms that are rounding in every lane would only take time.
    degree = ((abs(scaled) > EPSILON).any(1) * np.arange(len(coefs))).max()
    mirrored = jnp.pad(scaled[::-1], ((0, len(coefs)), (0, 0)))
    mirrored = lax.dynamic_slice_in_dim(mirrored, len(coefs) - 1 - degree, len(coefs))
    start = scaled, mirrored, jnp.where(jnp.isnan(scaled[-1]), jnp.nan, 1.0), jnp.zeros_like(radius)
    *_, sign, count = lax.fori_loop(0, degree, step, start)
    return jnp.where(jnp.abs(sign) == 1, count, -1).astype(jnp.int32)


def _powers(base: jax.Array, count: int) -> jax.Array:
    """Along a new first axis, from the bits of each exponent."""
    powers = jnp.ones((count, len(base)))
    for bit in range(count.bit_length()):
        powers, base = (
            powers * jnp.where(np.arange(count)[:, None] >> bit & 1, base, 1),
            base * base,
        )
    return powers


def _derivatives(coefs: jax.Array, z: Pair) -> list[Pair]:
    """g, z g' and z^2 g''."""
    k, zero = np.arange(len(coefs), dtype=float), jnp.zeros((3, len(z.re)))

    def step(total: Pair, term: tuple) -> tuple[Pair, None]:
        return total * z + term[0] * term[1][:, None], None

    terms = coefs, np.stack([k**0, k, k * (k - 1)], 1)
    total = lax.scan(step, Pair(zero, zero), terms, reverse=True, unroll=2)[0]
    return [Pair(*parts) for parts in zip(total.re, total.im, strict=True)]


def _laguerre(
    coefs: jax.Array, is_wanted: jax.Array, attempt: jax.Array, most_steps: Any
) -> tuple[Pair, jax.Array]:
    """A small root, and whether the iteration settled. Each attempt starts a little differently."""
    degree, orders = len(coefs) - 1, np.arange(1, _LEADING + 1)[:, None]
    unit = jnp.exp(-(jnp.log(jnp.abs(coefs[1 : _LEADING + 1])) / orders).max(0))

    def step(state: tuple) -> tuple:
        steps, is_open, z = state
        value, slope, curvature = _derivatives(coefs, z)
        root = ((slope * slope * (degree - 1) - value * curvature * degree) * (degree - 1)).sqrt()
        share = value * degree / (slope + root * jnp.where(slope.dot(root) < 0, -1.0, 1.0))
        # A long step would leave the disc in which the series holds; a shortened one ends a cycle.
        length, longest = abs(share), jnp.maximum(0.5, unit / abs(z))
        scale = jnp.minimum(jnp.where((steps % 5 == 4) & (length > 0.1), 0.6, 1), longest / length)
        return steps + 1, is_open & ~(length < _SETTLED), choose(is_open, z - z * share * scale, z)

    turn = 1e-3 + 0.1 * attempt**2
    first = _guess(coefs * _powers(unit, len(coefs))) * Pair(jnp.cos(turn), jnp.sin(turn)) * unit
    _, is_open, z = lax.while_loop(
        lambda s: s[1].any() & (s[0] < most_steps), step, (0, is_wanted, first)
    )
    return Pair(z.re, jnp.where(jnp.abs(z.im) < _REAL * jnp.abs(z.re), 0.0, z.im)), ~is_open


def _guess(coefs: jax.Array) -> Pair:
    """Bernoulli's method: the series of 1 / g comes to obey the recurrence of its nearest poles."""
    leading = coefs[_BERNOULLI:0:-1]

    def step(_: Any, last: jax.Array) -> jax.Array:
        return jnp.concatenate([last[1:], -(np.ones(len(last)) @ (last * leading))[None]])

    a, b, c, d = lax.fori_loop(0, _BERNOULLI, step, jnp.zeros_like(leading).at[-1].set(1.0))[-4:]
    # The smaller root of (b b - a c) - (b c - a d) z + (c c - b d) z^2, unless one pole leads.
    low, middle, high, zero = b * b - a * c, b * c - a * d, c * c - b * d, jnp.zeros_like(a)
    root = Pair(middle * middle - 4 * low * high, zero).sqrt()
    pair = Pair(2 * low, zero) / (root * jnp.where(middle < 0, -1.0, 1.0) + middle)
    guess = choose(jnp.abs(low) > 1e-6 * b * b, pair, Pair(c / d, zero))
    return choose((guess.norm2() > 0.1) & (guess.norm2() < 1e4), guess, Pair(0.6, 0.8))


def _divided(coefs: jax.Array, root: Pair) -> tuple[jax.Array, jax.Array]:
    """Without a real root, or a pair, and the size of the remainder. Division from the top is the
    stable way for a small root."""
    is_real = root.im == 0
    total, square = jnp.where(is_real, root.re, 2 * root.re), jnp.where(is_real, 0.0, root.norm2())

    def step(higher: tuple, coef: jax.Array) -> tuple:
        new = coef + total * higher[0] - square * higher[1]
        return (new, higher[0]), new

    quotient: jax.Array = lax.scan(step, (jnp.zeros_like(total),) * 2, coefs, reverse=True)[1]
    remainder = abs(quotient[0]) + jnp.where(is_real, 0.0, abs(quotient[1]) * abs(root))
    quotient = jnp.pad(quotient, ((0, 2), (0, 0)))
    quotient = jnp.where(is_real, quotient[1:-1], quotient[2:])
    return quotient / quotient[0], remainder
