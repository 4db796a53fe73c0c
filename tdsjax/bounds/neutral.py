"""Section 6 of the lemmas: the difference part L(s) = C + sum_j C_j exp(-s h_j).

A value is a scalar or a square matrix. The size of a matrix is its spectral norm, and its least
value is its least singular value.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import EPSILON, cexp, modulus
from tdsjax.numerics.linear import combined
from tdsjax.numerics.polynomials import Polynomial, add, horner, multiply, scaled, shifted

_ROUNDING = 16 * EPSILON  # of a term: its exponential, a product, its share of a sum and of an SVD
_SOLVED = 1e-14  # the logarithm of a sum that is 1 but for rounding
_MAX_ITERATIONS = 60  # far more than a monotone Newton iteration needs
_DOMINANCE = 0.99  # room for the rounding of phases up to 1e6 turns
_ARCCOS = 0.3  # acos(1 - d) <= sqrt(2 d) (1 + 0.3 d) for 0 <= d <= 2
_OF_GAP = 1e-13  # covers _SOLVED, and the rounding of products of shifted polynomials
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


class Line(NamedTuple):
    """The vertical lines of the members of a tile."""

    sigma: Any  # the centre's
    play: Any  # the others are this near to it
    above: Any  # if positive, each is this far right of its member's chain


class VariedRow(NamedTuple):
    """The rows p(s) exp(-s h) whose real coefficients and delay are within a play of these."""

    coefs: Polynomial
    play: Polynomial
    delay: Any
    delay_play: Any


def chain_range(plain: VariedRow, rows: Sequence[VariedRow]) -> tuple[jax.Array, ...]:
    """Lemma 6.9. The centre's line of Lemma 6.2, and the least and greatest of any member."""

    def line(heavier: Any, longer: Any) -> jax.Array:
        lead = jnp.maximum(jnp.abs(plain.coefs[-1]) - heavier * plain.play[-1], 0.0)
        sizes = [jnp.maximum(jnp.abs(x.coefs[-1]) + heavier * x.play[-1], 0.0) for x in rows]
        delays = [x.delay + longer * x.delay_play for x in rows]
        found = independent_line(jnp.stack(sizes) / lead, jnp.stack(delays))
        return jnp.where(lead > 0, found, jnp.inf)

    lines = jax.vmap(line)(np.array([0.0, -1, -1, 1, 1]), np.array([0.0, -1, 1, -1, 1]))
    return lines[0], lines[1:3].min(), lines[3:].max()


def plain_excess(
    plain: VariedRow, rows: Sequence[VariedRow], errors: Polynomial, line: Line
) -> Polynomial:
    """Lemma 6.10. Where this is positive at omega >= 0, each member has |p| > |f - p| on its line.

    ``errors`` bounds the rounding that the coefficients came with. All rows are equally long.
    """
    low, high, far = line.sigma - line.play, line.sigma + line.play, jnp.abs(line.sigma) + line.play
    least, most = (jnp.abs(plain.coefs[-1]) + sign * plain.play[-1] for sign in (-1, 1))
    rest, total, used = errors, jnp.zeros(()), jnp.zeros(())
    leading: list[_Leading] = []
    for row in rows:
        heaviest = jnp.exp(jnp.abs(low) * row.delay_play - low * row.delay)
        lightest = jnp.exp(-jnp.abs(high) * row.delay_play - high * row.delay)
        sizes = scaled(add(list(map(jnp.abs, row.coefs)), row.play), heaviest)
        lead = jnp.abs(row.coefs[-1]) - row.play[-1]
        leads = lead > row.play[-1]  # otherwise the ratios of its coefficients say little
        gain = jnp.where(leads, lead * lightest / most, 0.0)
        total += jnp.where(leads, sizes[-1] / least, 0.0)
        used += gain * jnp.expm1(line.above * (row.delay - row.delay_play))
        rest = add(rest, scaled(sizes, jnp.where(leads, 0.0, 1.0)))
        size, _, square = _monic_on_line(row, line)
        size = [jnp.where(leads, x, 0.0) for x in size]
        leading.append(_Leading(gain, size, [jnp.where(leads, x, -jnp.inf) for x in square]))
    total = jnp.where(line.above > 0, jnp.minimum(total, 1 - used), total) * (1 + _OF_GAP)

    def mean(squares: Sequence[jax.Array]) -> jax.Array:
        """The greatest mean that weights of at least gain / total allow, times total squared."""
        top = reduce(jnp.maximum, squares)
        pairs = zip(leading, squares, strict=True)
        short = sum(jnp.where(x.gain > 0, x.gain * (top - square), 0.0) for x, square in pairs)
        return jnp.where(total > 0, total * (total * top - short), 0.0)

    means = map(mean, zip(*(x.square for x in leading), strict=True))
    even = [own - other for own, other in zip(_monic_on_line(plain, line)[1], means, strict=True)]
    size = [total * reduce(jnp.maximum, x) for x in zip(*(x.size for x in leading), strict=True)]
    rest = scaled(shifted(rest, far), (1 + _OF_GAP) / least)
    lost = multiply(add(scaled(size, 2.0), rest), rest)
    excess = [(0.0 if k % 2 else even[k // 2]) - x for k, x in enumerate(lost)]
    return [jnp.where(least > 0, x, -1.0) for x in excess]


def is_positive_beyond(coefs: Polynomial, start: Any) -> jax.Array:
    """Lemma 6.10. Whether Newton's rule shows a polynomial to be positive from ``start`` on."""
    return reduce(jnp.logical_and, (x > 0 for x in shifted(coefs, start)))


class _Leading(NamedTuple):
    gain: jax.Array  # the least modulus of a row's leading term, over the plain one's
    size: Polynomial
    square: Polynomial


def _monic_on_line(row: VariedRow, line: Line) -> tuple[Polynomial, Polynomial, Polynomial]:
    """Bounds of |p / lead| above, in omega; and of its square below and above, in omega^2."""
    lead, degree = row.coefs[-1], len(row.coefs) - 1
    monic = [x / lead for x in row.coefs[:-1]]
    sizes, least = list(map(jnp.abs, monic)), jnp.abs(lead) - row.play[-1]
    most = [x + (by + x * row.play[-1]) / least for x, by in zip(sizes, row.play, strict=False)]
    centre, near = shifted([*monic, 1.0], line.sigma), shifted([*sizes, 1.0], jnp.abs(line.sigma))
    far = shifted([*most, 1.0], jnp.abs(line.sigma) + line.play)
    size = [jnp.abs(x) + (1 + _OF_GAP) * y - z for x, y, z in zip(centre, far, near, strict=True)]
    below, above = [], []
    for m in range(degree + 1):
        pairs = [(k, 2 * m - k) for k in range(degree + 1) if 0 <= 2 * m - k <= degree]
        middle = sum((-1) ** (m + k) * centre[k] * centre[j] for k, j in pairs)
        radius = sum(size[k] * size[j] - jnp.abs(centre[k] * centre[j]) for k, j in pairs)
        below.append(middle - radius)
        above.append(middle + radius)
    return size, below, above


def _taylor(series: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """sum_m series[m] u^m and its first two derivatives."""
    value, first, second = series[-1], jnp.zeros_like(series[0]), jnp.zeros_like(series[0])
    for coef in series[-2::-1]:
        value, first, second = value * u + coef, first * u + value, second * u + 2 * first
    return value, first, second
