"""A characteristic matrix near one point: its inverse, and how far its determinant is predictable.

With E(z) = D(s)^-1 (D(z) - D(s)) of Frobenius norm x < 1 in any basis, det D(z) is not zero and
log det D(z) - log det D(s) is within -log(1 - x) - x of the trace of E(z).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON, cexp
from tdsjax.spectrum.neutral.difference import leading_rows

_LIMIT = 0.85  # with the rounding allowance, two remainders add up to less than pi
_BLOCKED = 0.04 / (8 * EPSILON)
_TINY = 1e-290


class Terms(NamedTuple):
    """D(s) = sum_t blocks[t] s^powers[t] exp(-s delays[t]); term 0 is the constant one."""

    blocks: jax.Array
    delays: jax.Array
    powers: np.ndarray
    row_sums: jax.Array

    def monomials(self, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        """s^power for each term, and its derivative."""
        table = jnp.stack([s**power for power in range(self.powers.max() + 1)])
        return table[self.powers], self.powers * table[np.maximum(self.powers - 1, 0)]

    def exponentials(self, s: jax.Array) -> jax.Array:
        """exp(-s delay) for each term, all scaled by one positive number against overflow."""
        return cexp(-s * self.delays - jnp.maximum(-s.real * self.delays.max() - 300, 0))


def terms_of(form: QuasiPolynomial, *, keep_idle: bool = False) -> Terms:
    """The terms that can be non-zero. Those that are zero lose their delay unless ``keep_idle``."""
    count, powers = form.coefs.shape[:2]
    leading = [0, *leading_rows(form)]
    rows, power = np.array(
        [(j, k) for j in range(count) for k in range(powers) if k < powers - 1 or j in leading]
    ).T
    blocks, delays = jnp.asarray(form.coefs)[rows, power], jnp.asarray(form.delays)[rows]
    row_sums = jnp.abs(lax.stop_gradient(blocks)).sum(axis=2)
    return Terms(blocks, jnp.where(row_sums.any(axis=1) | keep_idle, delays, 0), power, row_sums)


def combine(weights: jax.Array, blocks: jax.Array) -> jax.Array:
    """sum_t weights[t] blocks[t]."""
    if len(blocks) > 8:
        return jnp.tensordot(weights, blocks, 1)
    return sum((weights[t] * blocks[t] for t in range(1, len(blocks))), weights[0] * blocks[0])


def _square(values: jax.Array) -> jax.Array:
    return values.real**2 + values.imag**2


class Inverse(NamedTuple):
    """The inverse of D(s), up to the positive factor in ``exponentials``."""

    matrix: jax.Array
    exponentials: jax.Array
    angle: jax.Array  # of the determinant, modulo 2 pi
    condition: jax.Array  # 1 / the relative change of the rows' terms that makes D(s) singular


def invert(terms: Terms, s: jax.Array) -> Inverse:
    """One LU factorisation with equilibrated rows; the determinant's size is never formed."""
    exponentials = terms.exponentials(s)
    factors = terms.monomials(s)[0] * exponentials
    rows = (jnp.abs(factors) * (1 + jnp.abs(s) * terms.delays)) @ terms.row_sums + _TINY
    value = combine(factors, terms.blocks) * (1 / rows)[:, None]
    lu, pivots, order = lax.linalg.lu(value)
    indices = jnp.arange(len(rows))
    inverse = (order[:, None] == indices).astype(lu.dtype)
    inverse = lax.linalg.triangular_solve(
        lu, inverse, left_side=True, lower=True, unit_diagonal=True
    )
    inverse = lax.linalg.triangular_solve(lu, inverse, left_side=True)
    angle = jnp.angle(jnp.diagonal(lu)).sum() + jnp.pi * (pivots != indices).sum()
    condition = jnp.sqrt(_square(inverse).sum())
    condition = jnp.where(jnp.isnan(condition) & jnp.isfinite(lu).all(), jnp.inf, condition)
    return Inverse(inverse * (1 / rows), exponentials, angle, condition)


def slope_at(terms: Terms, s: jax.Array, exponentials: jax.Array) -> jax.Array:
    """The factors of the terms in D'(s)."""
    monomials, slopes = terms.monomials(s)
    return (slopes - terms.delays * monomials) * exponentials


def _unit(vector: jax.Array) -> jax.Array:
    vector = vector / (jnp.abs(vector.real).max() + jnp.abs(vector.imag).max() + _TINY)
    return vector / (jnp.sqrt(_square(vector).sum()) + _TINY)


def start_vector(size: int) -> jax.Array:
    """A fixed complex vector that shares no symmetry with a system."""
    indices = np.arange(1, size + 1)
    return jnp.asarray((1.5 + np.sin(indices**2)) * np.exp(1j * indices**1.5))


def nearest_root_step(
    ratio: jax.Array, vector: jax.Array, iterations: int
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The shortest step x that makes D + x D' singular, by power iteration on ``ratio`` = D^-1 D'.

    Unlike Newton's step on the determinant it ignores the other roots, and converges quadratically
    to a semisimple multiple root. Also returns the vector and the sine of its last turn.
    """
    vector = lax.fori_loop(0, iterations, lambda _, vector: _unit(ratio @ vector), vector)
    image = ratio @ vector
    quotient, size = jnp.vdot(vector, image), jnp.sqrt(_square(image).sum())
    turn = jnp.sqrt(jnp.abs(1 - _square(quotient / size)))
    return -jnp.exp(-1j * jnp.angle(quotient)) / size, vector, turn


class Sample(NamedTuple):
    """The determinant near a point of a line."""

    point: jax.Array
    angle: jax.Array
    traces: jax.Array  # of D^-1 blocks[t] exp(-s delays[t])
    reach: jax.Array  # along the line, in both directions, within which the traces predict
    blocked: jax.Array
    step: jax.Array  # towards the nearest root
    doubt: jax.Array  # small where that step can be believed


def predicted_turn(terms: Terms, sample: Sample, z: jax.Array) -> jax.Array:
    """The imaginary part of the trace of E(z)."""
    there = terms.monomials(z)[0] * cexp((sample.point - z) * terms.delays)
    return (sample.traces @ (there - terms.monomials(sample.point)[0])[1:]).imag


def sample_at(terms: Terms, s: jax.Array, direction: jax.Array) -> Sample:
    """Factorise D(s) and bound E on the line through s with that unit direction."""
    inverse = invert(terms, s)
    size, blocks = len(inverse.matrix), terms.blocks[1:]
    if jnp.iscomplexobj(blocks):
        ratios = inverse.matrix @ blocks
    else:
        parts = jnp.concatenate([inverse.matrix.real, inverse.matrix.imag]) @ blocks
        ratios = lax.complex(parts[:, :size], parts[:, size:])
    ratios = ratios * inverse.exponentials[1:, None, None]
    ratio = combine(slope_at(terms, s, jnp.ones(()))[1:], ratios)
    step, _, turn = nearest_root_step(ratio, start_vector(size), 3)

    near, powers, delays = jnp.abs(s), terms.powers[1:], terms.delays[1:]
    rates = powers * near ** np.maximum(powers - 1, 0) + delays * near**powers
    axis = _unit(inverse.matrix[:, jnp.argmax(_square(inverse.matrix).sum(axis=0))])
    norms = _stretched_norms(jnp.concatenate([ratios, ratio[None]]), axis, jnp.append(rates, 0))
    reach = _reach(norms[:-1], norms[-1], powers, delays, near, jnp.abs(direction.real))
    traces = jnp.trace(ratios, axis1=1, axis2=2)
    doubt = jnp.abs(step) * delays.max() + turn
    return Sample(s, inverse.angle, traces, reach, inverse.condition > _BLOCKED, step, doubt)


def _stretched_norms(matrices: jax.Array, axis: jax.Array, weights: jax.Array) -> jax.Array:
    """Frobenius norms after the best stretch along ``axis``, a similarity.

    Near a defective root the inverse is huge along one axis while its eigenvalues are not.
    """
    rows = axis.conj() @ matrices
    columns = matrices @ axis
    corners = rows @ axis
    columns = columns - corners[:, None] * axis
    rest = matrices - axis[:, None] * rows[:, None] - columns[..., None] * axis.conj()
    across = _square(rows - corners[:, None] * axis.conj()).sum(axis=1)
    down = _square(columns).sum(axis=1)
    stretch = (weights @ jnp.sqrt(down) + _TINY) / (weights @ jnp.sqrt(across) + _TINY)
    stretch = jnp.clip(stretch, 1e-14, 1e6)
    return jnp.sqrt(
        _square(corners) + stretch * across + down / stretch + _square(rest).sum(axis=(1, 2))
    )


def _reach(
    norms: jax.Array,
    slope: jax.Array,
    powers: np.ndarray,
    delays: jax.Array,
    near: jax.Array,
    drift: jax.Array,
) -> jax.Array:
    """The longest step on a geometric ladder for which the norm of E stays below the limit."""

    def bound(step: jax.Array) -> jax.Array:
        far, growth = near + step, jnp.exp(delays * step * drift)
        table = jnp.stack([far**power for power in range(powers.max() + 1)])
        plain, first = table[powers], powers * table[np.maximum(powers - 1, 0)]
        second = powers * (powers - 1) * table[np.maximum(powers - 2, 0)]
        # An exponential changes by at most twice its size, however long the step.
        swing = jnp.minimum(delays * step * growth, 1 + growth)
        change = first * step * growth + near**powers * swing
        curvature = (second + 2 * delays * first + delays**2 * plain) * growth
        return jnp.minimum(norms @ change, slope * step + 0.5 * step**2 * (norms @ curvature))

    def longest(steps: jax.Array) -> jax.Array:
        return jnp.where(jax.vmap(bound)(steps) <= _LIMIT, steps, 0).max()

    rate = norms @ (powers * near ** np.maximum(powers - 1, 0) + delays * near**powers)
    rate += jnp.max(jnp.where(powers > 0, norms ** (1 / np.maximum(powers, 1)), 0))
    rate += drift * delays.max() + 1e-150
    coarse = longest(4.0 ** np.arange(-8, 24) / rate)
    return longest(coarse * 4.0 ** (np.arange(32) / 32))
