"""Lemmas 5: the determinant of D(s) = sum_t B_t s^k g_t(s), which is never expanded.

With E(z) = D(s)^-1 (D(z) - D(s)) of Frobenius norm x < 1 in any basis, det D(z) is not zero and
log det D(z) - log det D(s) is within -log(1 - x) - x of the trace of E(z).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.sums import BEYOND
from tdsjax.numerics.elementary import EPSILON, TINY, modulus
from tdsjax.numerics.linear import squared, times
from tdsjax.numerics.polynomials import monomials

MOST_NOISE = 0.04  # a matrix with more cannot be told from a singular one
_LIMIT = 0.85  # with sqrt(2) MOST_NOISE on top, two remainders add up to less than pi
_OF_PRODUCT = 4 * EPSILON  # of |L| |C| |R|, which already adds the errors of a sum by their moduli
_OF_ROW = 8 * EPSILON  # the weights, the sum over the terms, and LU with equilibrated rows
_OF_KERNEL = 3.0  # a kernel takes some tens of operations where an exponential takes a few
_OF_EIGENVALUE = 1e-13  # relative to the norm, with room for matrices of any usual size
_STRETCHES = (1e-14, 1e6)  # beyond these the split along the axis is itself rounding


def transformed(left: Any, coefs: Any, errors: Any, right: Any, xp: Any = jnp) -> tuple[Any, Any]:
    """Lemma 5.1. L C R, and |L| (errors + 4 eps |C|) |R|, which bounds its error entry by entry."""
    errors = xp.abs(left) @ (errors + _OF_PRODUCT * xp.abs(coefs)) @ xp.abs(right)
    return left @ coefs @ right, errors


def rescaled(coefs: Any, errors: Any, logs: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Lemma 5.1. C[i, k] exp(x) for x = logs[k] - logs[i], with an error of eps (2 + |x|) more."""
    exponents = logs - logs[:, None]
    errors += jnp.where(exponents == 0, 0, EPSILON * (2 + jnp.abs(exponents))) * jnp.abs(coefs)
    factors = jnp.exp(exponents)
    return jnp.where(coefs == 0, 0, coefs * factors), jnp.where(errors == 0, 0, errors * factors)


def monic_errors(coefs: Any, errors: Any, lead: Any, lead_errors: Any) -> jax.Array:
    """Lemma 5.1. A bound on |lead^-1 C - coefs| for a lead near I; inf if it is not near."""
    defect, sizes = jnp.abs(lead - jnp.eye(len(lead))) + lead_errors, jnp.abs(coefs) + errors
    norm = defect.sum(axis=1).max()
    errors += defect @ sizes + 2 * norm**2 * sizes.max(axis=-2, keepdims=True)
    return jnp.where(norm <= 0.5, errors, jnp.inf)


def coupling_errors(coefs: np.ndarray, errors: np.ndarray, is_inside: np.ndarray) -> np.ndarray:
    """Lemma 8.17. The errors of the diagonal blocks, if all outside them is dropped."""
    outside = ((np.abs(coefs) + errors) * ~is_inside).sum(axis=-1, keepdims=True)
    return (errors + outside) * is_inside


def row_errors(matrices: jax.Array, inherited: Any, has_kernel: Any) -> jax.Array:
    """Lemma 5.2. Row i of B g, as summed and factorised, is off by this times |g| in the 1-norm."""
    errors = (_OF_ROW * jnp.abs(matrices) + inherited).sum(axis=-1)
    return errors * np.where(has_kernel, _OF_KERNEL, 1)[:, None]


def value_errors(errors: jax.Array, sizes: jax.Array, exponents: jax.Array) -> jax.Array:
    """Lemma 5.2. The same for sum_t B_t g_t, with |g_t| <= sizes[t] and its exponent rounded."""
    return (sizes * (1 + exponents)) @ errors + TINY


def stretched_norms(
    ratios: jax.Array, inverse: jax.Array, shares: jax.Array, weights: jax.Array
) -> jax.Array:
    """Lemma 5.3. Bounds on the Frobenius norms of S ratios[t] S^-1, for one stretch S.

    Near a defective root the inverse is huge along one axis while its eigenvalues are not. The
    stretch along it makes the sum with these ``weights`` small. Column i of ``inverse`` is that of
    D^-1 times the error of row i, and shares[t, i] of that error is in ratios[t].
    """
    axis = inverse[:, jnp.argmax(squared(inverse).sum(axis=0))]
    axis /= jnp.sqrt(squared(axis).sum())
    rows, columns = times(ratios.mT, axis.conj()), times(ratios, axis)
    corners = times(rows, axis)
    columns = columns - corners[:, None] * axis
    rest = ratios - axis[:, None] * rows[:, None] - columns[..., None] * axis.conj()
    across = squared(rows - corners[:, None] * axis.conj()).sum(axis=1)
    down = squared(columns).sum(axis=1)
    stretch = (times(weights, jnp.sqrt(down)) + TINY) / (times(weights, jnp.sqrt(across)) + TINY)

    # The stretch magnifies the noise too, so it stops where either part of that reaches the most.
    along = times(inverse.T, axis.conj())
    along, beside = squared(along), squared(inverse - axis[:, None] * along).sum(axis=0)
    stretch = jnp.clip(stretch, *_STRETCHES)
    stretch = jnp.clip(stretch, beside.sum() / MOST_NOISE**2, MOST_NOISE**2 / along.sum())
    noise = times(shares**2, along * jnp.maximum(stretch, 1) + beside / jnp.minimum(stretch, 1))
    squares = squared(corners) + stretch * across + down / stretch + squared(rest).sum(axis=(1, 2))
    return jnp.sqrt(squares) + 2 * jnp.sqrt(noise)  # once for E, and once for its trace


def block_derivatives(powers: np.ndarray, far: Any, growth: Any, rates: Any) -> tuple[Any, ...]:
    """Lemma 5.4. s^k g(s) and two derivatives, for |s| <= far and |g^(m)| <= growth rates^m."""
    plain, first = monomials(far, powers)
    second = powers * monomials(far, np.maximum(powers - 1, 0))[1]
    bend = second + 2 * rates * first + rates**2 * plain
    return plain * growth, (first + rates * plain) * growth, bend * growth


def block_change(
    norms: Any, slope: Any, powers: np.ndarray, near: Any, step: Any, growth: Any, rates: Any
) -> jax.Array:
    """Lemma 5.4. A bound on |E(z)| within ``step`` of a point of modulus ``near``.

    ``norms[t]`` is that of D^-1 B_t and ``slope`` that of D^-1 D'. In units in which |g_t| <= 1 at
    the point, its m-th derivative is at most growth[t] rates[t]^m on the way.
    """
    # A weight changes by at most twice its size, however long the step.
    swing = jnp.minimum(rates * step * growth, 1 + growth)
    change = monomials(near + step, powers)[1] * step * growth + monomials(near, powers)[0] * swing
    curvature = block_derivatives(powers, near + step, growth, rates)[2]
    return jnp.minimum(times(norms, change), slope * step + 0.5 * step**2 * times(norms, curvature))


def is_predicted(change: jax.Array) -> jax.Array:
    """Lemma 5.4. Whether |E| is so small that its trace gives the turn of the determinant."""
    return change <= _LIMIT


def spectral_norms(matrices: jax.Array) -> jax.Array:
    """Lemma 5.5. The least c with |A x| <= c |x|, from the Gram matrix: faster than an SVD."""
    scale = jnp.abs(matrices).max(axis=(-2, -1))
    unit = matrices / jnp.where(scale > 0, scale, 1)[..., None, None]
    return scale * jnp.sqrt(jnp.linalg.eigvalsh(unit @ unit.conj().swapaxes(-2, -1))[..., -1])


def range_extent(matrix: jax.Array, norm: jax.Array) -> jax.Array:
    """Lemma 5.5. A bound above Re x* A x and |Im x* A x| for unit x, where |A| <= norm."""
    right = jnp.linalg.eigvalsh((matrix + matrix.conj().T) / 2)[-1]
    skew = spectral_norms((matrix - matrix.conj().T) / 2)
    return jnp.maximum(right, skew) + _OF_EIGENVALUE * norm


def range_radius(extent: Any, others: jax.Array) -> jax.Array:
    """Lemma 5.5. If s I - A - F is singular and |F| <= others, Re s and |Im s| are below this."""
    return BEYOND * (extent + others)


def accretive_angle(matrix: jax.Array) -> jax.Array:
    """Lemma 5.6. The continuous argument of det among matrices with a positive Hermitian part.

    Schur complements keep that property, so every pivot of an elimination without row exchanges
    has a positive real part.
    """

    def eliminate(matrix: jax.Array, index: jax.Array) -> tuple[jax.Array, jax.Array]:
        pivot = matrix[index, index]
        return matrix - jnp.outer(matrix[:, index] / pivot, matrix[index]), pivot

    return jnp.angle(lax.scan(eliminate, matrix, jnp.arange(len(matrix)))[1]).sum()


def block_plays(
    gains: Any, gain_plays: Any, delay_plays: Any, sigma: Any, far: Any, is_convex: bool = False
) -> jax.Array:
    """Lemma 5.7. How far gain exp(-s delay) varies over a tile, as a share of |exp(-s delay)|.

    It holds for |Re s| <= sigma and |s| <= far. A phase cannot cost more than twice the term, but
    without that cap the bound is convex.
    """
    growth = jnp.exp(sigma * delay_plays)
    turning = jnp.minimum(far * delay_plays * growth, jnp.inf if is_convex else 1 + growth)
    return gain_plays * growth + gains * turning


class Couplings(NamedTuple):
    """For each block M, with R, x and y* as in Lemma 5.8."""

    direct: jax.Array  # |y* M x|
    right: jax.Array  # the norm of R M x
    whole: jax.Array  # of R M
    pairs: jax.Array  # (blocks, blocks) |y* M R M' x|
    deeper: jax.Array  # (blocks, blocks) the norm of y* M R M'


class BlockChanges(NamedTuple):
    """Bounds on the factor of each block, within some distance of a point."""

    speed: jax.Array  # its derivative
    bend: jax.Array  # its second derivative
    play: jax.Array  # its change over the tile


def couplings_of(matrices: Any, errors: Any, inverse: Any, x: Any, y: Any) -> Couplings:
    """Lemma 5.8. ``errors`` (blocks, n) are those of the rows of the matrices, in the 1-norm."""

    def norm(parts: jax.Array) -> jax.Array:
        return jnp.sqrt(squared(parts).reshape(len(parts), -1).sum(axis=1))

    ratios, rows = inverse @ matrices, y @ matrices
    columns, most = times(ratios, x), modulus(x).max()
    by_left, by_inverse = errors @ modulus(y), errors @ norm(inverse.T)
    right, whole = norm(columns) + by_inverse * most, norm(ratios) + by_inverse
    crossed = jnp.outer(norm(rows), by_inverse)
    pairs = modulus(times(rows[:, None], columns)) + jnp.outer(by_left, right) + crossed * most
    deeper = jnp.sqrt(squared(rows @ ratios).sum(axis=-1)).T + jnp.outer(by_left, whole) + crossed
    return Couplings(modulus(times(rows, x)) + by_left * most, right, whole, pairs, deeper)


def schur_bounds(
    couplings: Couplings, near: BlockChanges, far: BlockChanges, reach: Any, noise: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Lemma 5.8. The curvature of the Schur complement, and its change at 0 and at ``reach``.

    They are what Lemma 2.2 needs, and infinite unless the lifted matrix stays regular.
    """
    direct, right, whole, pairs, deeper = couplings
    most = far.speed * reach + far.play
    room = jnp.maximum(1 - times(most, whole) - noise, 0.0)
    form = pairs + deeper * (times(most, right) / room)
    speeds, plays = times(form + form.T, far.speed), times(form, far.play)
    second, mixed = times(plays, far.play), times(speeds, far.play) * reach
    curvature = times(far.bend, direct) + times(speeds, far.speed)
    return curvature, times(near.play, direct) + second, times(far.play, direct) + second + mixed


def schur_norm(p: Any, q: Any, r: Any, margin: Any) -> jax.Array:
    """Lemma 5.9. |P - Q W^-1 R| <= p + q r / margin, from the norms and least(W) >= margin > 0."""
    return jnp.where(margin > 0, p + q * r / margin, jnp.inf)


def schur_angle(value: jax.Array, algebraic: int, side: jax.Array) -> jax.Array:
    """Lemma 5.9. The argument of det D / det W beyond the radius, on that side of the real axis."""
    states = len(value) - algebraic
    solved = jnp.linalg.solve(value[states:, states:], value[states:, :states])
    complement = value[:states, :states] - value[:states, states:] @ solved
    return states * side * jnp.pi / 2 + accretive_angle(complement * (-1j * side))
