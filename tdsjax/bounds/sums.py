"""Lemmas 1: a scalar sum f(s) = p(s) + sum_j p_j(s) g_j(s), where p and the p_j are polynomials."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.elementary import EPSILON, TINY
from tdsjax.numerics.errors import INFINITE, UNDECIDED
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import (
    Polynomial,
    add,
    along_exponential,
    derivative,
    horner,
    moduli,
    scaled,
)

SHORT_OF_ZERO = 0.99  # a step stops here, which leaves room for the rounding of the slope
BEYOND = 1.001  # makes a radius strict, and covers the rounding of its own formula
NOISE_FLOOR = 1.02  # a value this close to its rounding error allows no step worth taking
_OF_WEIGHT = 8.0  # ulps: the exponential, its product with p_j, and the scaling of the value
_OUTWEIGHED = 0.9  # any share below 1 would do; this one is far from rounding


def relative_rounding(powers: Any, rows: int) -> Any:
    """Lemma 1.1. A sum of rows is computed to within this share of the sum of its terms' moduli.

    Horner's rule loses less than two ulps for each power, and each addition of a row half an ulp.
    """
    return (2.0 * powers + 0.5 * rows + _OF_WEIGHT) * EPSILON


def phase_rounding(exponent: Any) -> Any:
    """Lemma 1.1. exp(-s h) has this further relative error, where |s h| <= exponent."""
    return 2 * EPSILON * exponent


class RowSize(NamedTuple):
    """The m-th derivative of g_j is at most w rate^m, for m <= 3. Rows may be stacked."""

    sizes: Polynomial  # the moduli of the coefficients of p_j, times w
    rate: Any


class Envelope(NamedTuple):
    """Polynomials in |s| that bound parts of f."""

    size: Polynomial  # the sum of the moduli of all terms
    delayed: Polynomial  # f - p, with the slack
    slack: Polynomial  # the rounding error of f
    plain_second: Polynomial  # p''
    second: Polynomial  # f''
    third: Polynomial
    inherited: Polynomial  # the part of the slack that is the coefficients' own rounding


def envelope(plain: Polynomial, rows: Sequence[RowSize], inherited: Polynomial = ()) -> Envelope:
    """Lemma 1.2. |(p_j g_j)^(m)| <= (d/dr + rate)^m sizes(r) at r = |s|, by Leibniz's rule."""
    plain_second = derivative(derivative(plain))
    delayed: Polynomial = []
    phase: Polynomial = []
    second, third = plain_second, derivative(plain_second)
    for sizes, rate in rows:
        twice = along_exponential(along_exponential(sizes, rate), rate)
        delayed = add(delayed, _over_rows(sizes))
        phase = add(phase, _over_rows(scaled(sizes, phase_rounding(rate))))
        second = add(second, _over_rows(twice))
        third = add(third, _over_rows(along_exponential(twice, rate)))
    size = add(plain, delayed, inherited)
    share = relative_rounding(len(plain), sum(jnp.size(row.rate) for row in rows))
    slack = add(scaled(size, share), [0.0, *phase], inherited)
    return Envelope(size, add(delayed, slack), slack, plain_second, second, third, inherited)


def _over_rows(coefs: Polynomial) -> Polynomial:
    return [jnp.sum(coef) if jnp.ndim(coef) else coef for coef in coefs]


def cauchy_radius(sizes: Polynomial, degree: jax.Array, margin: jax.Array) -> jax.Array:
    """Lemma 1.3. Beyond this radius, margin r^degree exceeds the sum of the lower sizes[k] r^k."""
    if len(sizes) == 1:
        return jnp.where(margin > 0, 0.0, jnp.inf)
    lower = jnp.stack(jnp.broadcast_arrays(*sizes[:-1]))
    gaps = degree - jnp.arange(len(lower))
    logs = jnp.where(gaps > 0, jnp.log(lower / margin), -jnp.inf)
    gaps = jnp.maximum(gaps, 1.0)
    start = jnp.max(logs / gaps)
    shares = jnp.exp(logs - gaps * start)
    # One Newton step in log r falls short; what is left is made up as if every gap were 1.
    log_radius = start + jnp.log(shares.sum()) * shares.sum() / (gaps * shares).sum()
    excess = jnp.maximum(jnp.exp(logs - gaps * log_radius).sum(), 1.0)
    radius = jnp.where(start == -jnp.inf, 0.0, BEYOND * excess * jnp.exp(log_radius))
    return jnp.where((margin > 0) & ~jnp.isnan(radius), radius, jnp.inf)


def line_height(radius: jax.Array, sigma: jax.Array) -> jax.Array:
    """Lemma 1.3. Above this frequency the line Re s = sigma is outside the disc of that radius."""
    return jnp.sqrt(jnp.maximum(radius - sigma, 0.0)) * jnp.sqrt(jnp.maximum(radius + sigma, 0.0))


def safe_step(room: jax.Array, slope: jax.Array, curvature: jax.Array) -> jax.Array:
    """Lemma 1.4. room + slope x - curvature x^2 / 2 is positive for x up to this."""
    root = jnp.sqrt(slope * slope + 2 * curvature * jnp.maximum(room, 0))
    rising = slope > 0  # each case has its own formula without cancellation
    step = jnp.where(rising, slope + root, 2 * room) / jnp.where(rising, curvature, root - slope)
    return jnp.where(room > 0, SHORT_OF_ZERO * step, 0.0)


def half_plane_step(
    values: Sequence[Pair],
    plain: Sequence[Pair],
    bounds: Envelope,
    s: Pair,
    direction: Pair,
    reach: jax.Array,
) -> tuple[Pair, jax.Array, jax.Array]:
    """Lemma 1.4. How far from s, up to ``reach``, f stays in one half-plane through zero.

    ``values`` and ``plain`` are f and p with one or two derivatives. Returns f in units of its
    size, the step, and whether f is lost in its slack.
    """
    near = abs(s)
    far = near + reach
    scale = 1 / (horner(bounds.size, near) + TINY)

    def step_of(value: Pair, slope: Pair, curvature: Any, slack: Any) -> tuple[Any, Any]:
        here, there = horner(slack, near) * scale, horner(slack, far) * scale
        size = abs(value)
        # The slack is convex in |s|, so it stays below its chord.
        outwards = (slope * direction * scale).dot(value) / size - (there - here) / reach
        return safe_step(size - here, outwards, curvature), size <= NOISE_FLOOR * here

    curvature = horner(bounds.second, far) * scale
    if len(values) > 2:
        # Sharper near a multiple root, where the terms of f'' cancel. Its rounding is as large as
        # the change that some ulps of s would make.
        drift = (reach + 4 * relative_rounding(len(bounds.size), 0) * far) * scale
        curvature = jnp.minimum(
            curvature, abs(values[2] * scale) + drift * horner(bounds.third, far)
        )
    value = values[0] * scale
    step, is_lost = step_of(value, values[1], curvature, bounds.slack)
    # Where p outweighs the rest, the delays need not be resolved.
    plain_curvature = horner(bounds.plain_second, far) * scale
    stride, _ = step_of(plain[0] * scale, plain[1], plain_curvature, bounds.delayed)
    return value, jnp.maximum(step, stride), is_lost


def whole_turns(row: Polynomial, rest: Polynomial, delay: Any, s: Pair, reach: Any) -> jax.Array:
    """Lemma 1.8. f turns back this often on the way up from s, in as many periods of the delay.

    f is row(s) exp(-i omega delay) to within ``rest``. The periods fit in the reach.
    """
    value, slope = (Pair.of(horner(coefs, s)) for coefs in (row, derivative(row)))
    near, size = abs(s), abs(value)
    here, there = (horner(rest, r) for r in (near, near + reach))
    outwards = Pair(-slope.im, slope.re).dot(value) / size - (there - here) / reach
    curvature = horner(derivative(derivative(moduli(row))), near + reach) / size + TINY
    length = jnp.minimum(safe_step(1 - here / size, outwards / size, curvature), reach)
    return jnp.where(length > 0, jnp.floor(length * delay / (2 * np.pi)), 0.0)


def root_count(turn: jax.Array, top: jax.Array, bottom: jax.Array | None = None) -> jax.Array:
    """Lemma 1.5. The roots right of a line up which the argument of f changed by ``turn``.

    ``top`` and ``bottom`` are the arguments at its ends, continued round the outside from the
    positive real axis. Without ``bottom`` the line began on the real axis, and f is real.
    The result is UNDECIDED unless it is near a whole number that is not negative.
    """
    count = (top - turn) / jnp.pi if bottom is None else (top - bottom - turn) / (2 * jnp.pi)
    whole = jnp.round(count)
    is_whole = (whole >= 0) & (whole < INFINITE) & (jnp.abs(count - whole) < 0.25)
    return jnp.where(is_whole, whole, UNDECIDED).astype(jnp.int32)


def outer_argument(value: Pair, lead: Pair, estimate: jax.Array) -> jax.Array:
    """Lemma 1.5. The continued argument of value / lead, from an estimate that is within pi."""
    angle = value.angle() - lead.angle()
    return angle + 2 * jnp.pi * jnp.round((estimate - angle) / (2 * jnp.pi))


def left_limit(norms: np.ndarray, least: float, gaps: np.ndarray, height: float) -> float:
    """Lemma 1.6. No root with |Im s| <= height lies left of this; -inf if none is found.

    ``norms`` (rows, powers) has the row of the longest delay last, and ``gaps`` says by how much
    the others are shorter. ``least`` is the least singular value of that row's top coefficient.
    """
    degree = np.flatnonzero(norms[-1])[-1]
    depth = 2.0 ** np.arange(-200, 200, 0.25)[:, None]
    lower = np.exp(np.log(norms[-1, :degree]) + np.arange(-degree, 0) * np.log(depth))
    dominant = np.log(least - lower.sum(axis=1)) + degree * np.log(depth[:, 0])
    row, power = np.nonzero(norms[:-1])
    rest = np.log(norms[row, power]) + power * np.log(depth + height) - gaps[row] * depth
    outweighs = np.exp(rest - dominant[:, None]).sum(axis=1) < _OUTWEIGHED
    # Once every other term also falls with depth, the inequality holds all the way left.
    falling = np.all(power <= gaps[row] * (depth + height), axis=1)
    proven = depth[outweighs & falling & np.isfinite(dominant), 0]
    return -float(proven[0]) if len(proven) else -np.inf
