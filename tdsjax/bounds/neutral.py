"""Section 6 of the lemmas: the difference part L(s) = C + sum_j C_j exp(-s h_j).

A value is a scalar or a square matrix. The size of a matrix is its spectral norm, and its least
value is its least singular value.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import EPSILON, cexp, modulus
from tdsjax.numerics.linear import combined
from tdsjax.numerics.polynomials import horner

_ROUNDING = 16 * EPSILON  # of a term: its exponential, a product, its share of a sum and of an SVD
_SOLVED = 1e-14  # the logarithm of a sum that is 1 but for rounding
_MAX_ITERATIONS = 60  # far more than a monotone Newton iteration needs
_DOMINANCE = 0.99  # room for the rounding of phases up to 1e6 turns
_ARCCOS = 0.3  # acos(1 - d) <= sqrt(2 d) (1 + 0.3 d) for 0 <= d <= 2
_TINY = 1e-150  # keeps 0 / 0 out of a direction


def term_errors(sizes: jax.Array, exponents: Any) -> jax.Array:
    """Lemma 6.1. A term C exp(z) of that size is computed to within 16 eps size (1 + |z|)."""
    return jnp.where(sizes > 0, _ROUNDING * sizes * (1 + jnp.abs(exponents)), 0)


def least_value(value: jax.Array, sizes: Any) -> jax.Array:
    """Lemma 6.1. least(value + sum_j T_j) >= least(value) - sum_j sizes[j] if |T_j| <= sizes[j]."""
    values = jnp.linalg.svd(value, compute_uv=False) if value.ndim else jnp.abs(value)[None]
    return values[-1] - _ROUNDING * values[0] - jnp.sum(sizes)


class _Rise(NamedTuple):
    steps: Any
    sigma: jax.Array
    is_moving: jax.Array


def independent_line(sizes: jax.Array, delays: jax.Array) -> jax.Array:
    """Lemma 6.2. The c right of which sum_j sizes[j] exp(-sigma delays[j]) < 1; it may be inf."""
    room = 1 - jnp.sum(jnp.where(delays > 0, 0, sizes))
    active = (delays > 0) & (sizes > 0)
    logs = jnp.where(active, jnp.log(sizes / room), -jnp.inf)
    delays = jnp.where(active, delays, 1)
    sigma = jnp.max(logs / delays)

    # The logarithm of the sum is convex, so Newton's method rises to the solution.
    def step(rise: _Rise) -> _Rise:
        terms = jnp.exp(logs - rise.sigma * delays)
        excess = jnp.log(terms.sum())
        sigma = rise.sigma + excess * terms.sum() / (terms @ delays)
        return _Rise(rise.steps + 1, sigma, excess > _SOLVED)

    if len(sizes) > 1:
        start = _Rise(0, sigma, jnp.isfinite(sigma))
        sigma = lax.while_loop(lambda x: x.is_moving & (x.steps < _MAX_ITERATIONS), step, start)[1]
    return jnp.where(room > 0, sigma, jnp.inf)


class Disc(NamedTuple):
    """What is known of a polynomial p with p(0) = 1 on the closed unit disc."""

    is_free: jax.Array  # of zeros
    angle: jax.Array  # if so, the argument of p(1), continued from 0


def schur_cohn(coefs: jax.Array) -> Disc:
    """Lemma 6.3. 1 + coefs[0] z + ... has no zero in the disc iff every |reflection| < 1.

    Each step of the recursion divides the polynomial by a factor with positive real part.
    """
    powers = jnp.arange(1, len(coefs) + 1)

    def lower(coefs: jax.Array, degree: jax.Array) -> tuple[jax.Array, Disc]:
        reflection = coefs[degree - 1]
        room = 1 - (reflection * reflection.conj()).real
        mirrored = coefs[degree - powers - 1].conj()
        lowered = jnp.where(powers < degree, (coefs - reflection * mirrored) / room, 0)
        return lowered, Disc(room > 0, jnp.angle((1 + coefs.sum()) / (1 + lowered.sum())))

    factors = lax.scan(lower, coefs, powers[::-1])[1]
    return Disc(factors.is_free.all(), factors.angle.sum())


def multiplier_disc(multipliers: jax.Array) -> Disc:
    """Lemma 6.3. prod_i (1 - multipliers[i] z) has no zero in the disc iff every |mu_i| < 1."""
    return Disc(jnp.abs(multipliers).max() < 1, jnp.angle(1 - multipliers).sum())


def least_in_box(value: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Lemma 6.4. A bound below least(value + sum_a x[a] slopes[a]) for |x[a]| <= 1; least(value).

    The bound is the distance to a half-plane that holds the numerical range. A slope that passes
    zero by, rather than heading for it, then costs nothing.
    """
    if value.ndim == 0:
        normals = jnp.append(1j * slopes, value)
        normals = normals.conj() / (modulus(normals) + _TINY)
        gaps = jnp.abs((normals * value).real) - jnp.abs((normals[:, None] * slopes).real).sum(1)
        return gaps.max(), modulus(value)
    left, values, right = jnp.linalg.svd(value)
    scale = lax.rsqrt(values + _TINY)
    scaled = (left * scale).conj().T @ slopes @ (right.conj().T * scale)
    normals = jnp.append(1j * scaled[:, -1, -1], 1.0)
    normals = normals.conj() / (modulus(normals) + _TINY)
    turned = normals[:, None, None, None] * scaled
    hermitian = modulus(turned + turned.conj().swapaxes(-1, -2)) / 2
    norms = jnp.minimum(jnp.linalg.norm(hermitian, axis=(-2, -1)), hermitian.sum(-1).max(-1))
    return values[-1] * (jnp.abs(normals.real) - norms.sum(axis=1)).max(), values[-1]


def least_in_torus_box(
    constant: jax.Array, terms: jax.Array, sizes: jax.Array, windings: Any, box: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Lemma 6.5. A bound below least(constant + sum_j terms[j] exp(i windings[j] @ theta)).

    It holds for |theta - box[0]| <= box[1], if |terms[j]| <= sizes[j]. Also the least value at the
    centre.
    """
    centre, half = box
    factors, rates = cexp(1j * (windings @ centre)), abs(windings)
    slopes = jnp.tensordot(1j * factors * (windings * half).T, terms, 1)
    lower, least = least_in_box(constant + jnp.tensordot(factors, terms, 1), slopes)
    # A phase is a product with an integer, which rounds 16 times less than a term.
    errors = term_errors(sizes, rates @ (jnp.abs(centre) + half) / 16).sum()
    errors += _ROUNDING * jnp.linalg.norm(constant)
    return lower - 0.5 * sizes @ (rates @ half) ** 2 - errors, least


class Series(NamedTuple):
    """F(u, theta) = sum_j q_j(u) exp(i phase_j). Entry (m, j) is for the power u^m in q_j."""

    coefs: jax.Array
    sizes: jax.Array
    errors: jax.Array  # bounds on the rounding of the coefficients


class StripBox(NamedTuple):
    """What Lemma 6.6 says of a box."""

    least: jax.Array  # F has no zero in it if this is positive
    blames_step: jax.Array  # a guess that narrowing u would help more than narrowing theta


def least_in_strip_box(
    series: Series, multiples: Any, holds: jax.Array, thetas: Any, us: Any
) -> StripBox:
    """Lemma 6.6. A bound below least(F) where theta and u are within (centre, half width).

    The phase of row j is multiples[j] theta where ``holds[j]``, and is arbitrary elsewhere.
    """
    (theta, turn), (u, step) = thetas, us
    rows, rates, _ = _taylor(series.coefs, u)
    size, slope, curvature = _taylor(series.sizes, jnp.abs(u) + step)
    factors, phase = jnp.where(holds, cexp(1j * multiples * theta), 0), multiples * turn
    slopes = [combined(1j * phase * factors, rows), combined(step * factors, rates)]
    lower, value = least_in_box(combined(factors, rows), jnp.stack(slopes))
    if rows.ndim == 3:
        apart = size
    else:
        apart = jnp.maximum(modulus(rows + step * rates), modulus(rows - step * rates))
    errors = horner(list(series.errors), jnp.abs(u) + step) + term_errors(size, multiples)
    by_step = 0.5 * step**2 * curvature + jnp.where(holds, 0, apart) + errors
    remainder = 0.5 * phase**2 * size + phase * step * slope + by_step
    turning = size.sum() * (phase**2 * size).sum()
    stepping = step**2 * (slope.sum() ** 2 + size.sum() * curvature.sum())
    return StripBox(lower - remainder.sum(), (stepping >= turning) | (value <= by_step.sum()))


def is_dominated(leading: jax.Array, delays: jax.Array, lower: jax.Array, omega: Any) -> jax.Array:
    """Lemma 6.7. Whether least(sum_j leading[j] exp(-i omega delays[j])) > sum_k lower[k] r^(k-n).

    Here n = len(lower), and r is any modulus of at least |omega|.
    """
    value = combined(cexp(-1j * omega * delays), leading)
    others = (lower * jnp.abs(omega) ** -np.arange(len(lower), 0, -1)).sum()
    return least_value(value, others / _DOMINANCE) > 0


def leap(terms: Any, shares: Any, sigma: Any, omega: Any, reach: Any, hops: int) -> jax.Array:
    """Lemma 6.8. A length up to which, within ``reach``, Re f / (lead (i omega)^n) > 0.

    ``shares[k]`` bounds the terms of power k on the line, over |lead|. Each of ``terms`` is
    (1 / a, speed, offset) for one leading term -a lead exp(-2 pi i (speed omega + offset)).
    """
    lowest = jnp.maximum(omega, -omega - reach)
    total = horner(shares, lowest + jnp.abs(sigma)) / lowest ** (len(shares) - 1)
    excess = jnp.maximum(total - 2, 0) + 4 * _ROUNDING
    windows = []
    for lightness, speed, offset in terms:
        phase, depth = omega * speed + offset, excess * lightness  # phases are in turns
        half = jnp.sqrt(2 * depth) * (1 + _ARCCOS * depth) / (2 * np.pi)
        half += _ROUNDING / 2 * (jnp.abs(phase) + reach * speed + 1)
        windows.append((phase + half, 2 * half, speed, 1 / speed))
    length = jnp.zeros(())
    for start, width, speed, period in windows * hops:
        place = start + length * speed
        place -= jnp.floor(place)
        length += jnp.where(place > width, (1 - place) * period, 0)  # on to its next window
    return jnp.where(lowest > 0, length, 0)


def _taylor(series: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """sum_m series[m] u^m and its first two derivatives."""
    value, first, second = series[-1], jnp.zeros_like(series[0]), jnp.zeros_like(series[0])
    for coef in series[-2::-1]:
        value, first, second = value * u + coef, first * u + value, second * u + 2 * first
    return value, first, second
