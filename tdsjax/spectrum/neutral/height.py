"""The frequency at which a line close to a neutral chain can be left.

Cauchy's bound grows like one over the distance to the chain. But with u = 1 / omega, the function
divided by (i omega)^degree is sum_j q_j(u) exp(-i omega h_j) for polynomials q_j. If that is not
zero for any phases and any |u| <= u0, the line has no root beyond 1 / u0, however near the chain
is. Strips of u are cleared in turn by Lemma 6.6: first with every phase free, which is quick, and
then with one phase shared by the delays that are commensurate.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.neutral import Series, is_dominated, least_in_strip_box
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.linear import combined, norms_of
from tdsjax.spectrum.neutral.difference import MAX_MULTIPLE, errors_on_line, multiples_of

_MAX_STATES = 24  # beyond this a singular value decomposition per box costs more than it saves
_CHEAP_TURNS = 100.0  # height * delay of a march that costs as much as one strip
_MOST_TURNS = 1e6  # no march goes further


class _Lattice(NamedTuple):
    """Rows whose phases are multiples of one phase. The others are bounded by their norms."""

    multiples: jax.Array
    holds: jax.Array
    period: jax.Array  # of that phase, in omega


class _Strip(NamedTuple):
    """Cleared so far: |u| <= low, and the phases below theta of the strip above it."""

    low: jax.Array
    step: jax.Array  # half the width of the strip
    theta: jax.Array
    turn: jax.Array  # half the width of the next box
    stage: jax.Array  # 0 with free phases, 1 on the lattice, 2 when finished
    boxes: jax.Array


@jax.jit
def chain_height(form: QuasiPolynomial, sigma: jax.Array, height: jax.Array) -> jax.Array:
    """A frequency no higher than ``height``, Cauchy's, that closes a count as well as it does.

    The line Re s = sigma, right of the strong floor, has no root beyond it, and the leading terms
    outweigh the others at both of its ends, so that they give the argument there.
    """
    degree = form.coefs.shape[1] - 1
    if any(form.kernels) or degree == 0 or (form.is_matrix and form.coefs.shape[-1] > _MAX_STATES):
        return height
    # Rows whose delays meet, as on the edge of a chart, may cancel.
    firsts = jnp.argmax(jnp.equal(form.delays[:, None], form.delays), axis=0)
    merging = firsts == np.arange(len(firsts))[:, None]
    errors = combined(merging, errors_on_line(form, sigma))
    coefs = combined(merging, jnp.asarray(form.coefs))
    sizes = norms_of(coefs, form.is_matrix)
    delays = jnp.where(sizes.any(axis=1), form.delays, 0)
    weights, errors = jnp.exp(-sigma * delays) / sizes[0, -1], errors / sizes[0, -1]
    coefs, sizes = (coefs.T * weights).T, sizes * weights[:, None]
    longest = jnp.where(delays.any(), delays.max(), jnp.max(form.delays))
    gaps, lower, rate = np.arange(degree, 0, -1), sizes[:, :-1].sum(axis=0), 1 / longest
    lowest = jnp.maximum(jnp.max(lower ** (1 / gaps)) + jnp.abs(sigma), 10 * rate)
    is_worthwhile = (height < jnp.inf) & (height > _CHEAP_TURNS * rate) & (height > 4 * lowest)
    highest = jnp.where(is_worthwhile, jnp.minimum(height, _MOST_TURNS * rate), 0)
    shift = _shift(degree, sigma)
    shifted = combined(shift, coefs.swapaxes(0, 1))
    series = Series(shifted, norms_of(shifted, form.is_matrix), combined(jnp.abs(shift), errors.T))
    reach = _root_free_reach(series, delays, longest, (lowest, highest), form.is_real)

    def is_undominated(omega: jax.Array) -> jax.Array:
        ends = omega * np.array([1.0] if form.is_real else [1.0, -1.0])
        holds = jax.vmap(lambda end: is_dominated(coefs[:, -1], delays, lower, end))(ends)
        return (omega < height) & ~holds.all()

    top = lax.while_loop(is_undominated, lambda omega: 1.05 * omega + 0.7 * rate, 1 / reach)
    return jnp.minimum(top, height)


def _shift(degree: int, sigma: jax.Array) -> jax.Array:
    """Entry (m, k) is the coefficient of u^m in (sigma + i / u)^k (u / i)^degree."""
    order, power = np.indices((degree + 1, degree + 1))
    excess = np.maximum(power - degree + order, 0)
    binomials = np.vectorize(math.comb, otypes=[float])(power, degree - order)
    return binomials * (-1j) ** order * jnp.stack([sigma**k for k in range(degree + 1)])[excess]


def _lattice(delays: jax.Array, leading: jax.Array) -> _Lattice:
    """The base delay that takes in the most rows, above all those with a leading term."""
    reference = delays[jnp.argmax(jnp.where(delays > 0, leading, -1))]
    multiples, fits = multiples_of(delays / reference, MAX_MULTIPLE)
    fits &= multiples <= MAX_MULTIPLE
    best = jnp.argmax((fits * jnp.where(leading > 0, len(delays), 1)).sum(axis=1))
    period = 2 * np.pi * (best + 1) / reference
    return _Lattice(jnp.where(fits[best], multiples[best], 0), fits[best], period)


def _root_free_reach(
    series: Series, delays: jax.Array, longest: jax.Array, ends: tuple, is_real: bool
) -> jax.Array:
    """The u0 of the module's description, sought between 1 / highest and 1 / lowest."""
    is_matrix, sizes, (lowest, highest) = series.coefs.ndim == 4, series.sizes, ends
    # One delay of a scalar function has no other to share its phase with.
    has_lattice = is_matrix or len(delays) > 2
    lattice = _lattice(delays, sizes[0])
    is_tied, is_leading = lattice.multiples > 0, (sizes[0] > 0) & (delays > 0)
    is_sharper = (is_tied.sum() > 1) & (
        (is_tied & is_leading).sum() >= jnp.minimum(is_leading.sum(), 2)
    )
    stages = jnp.where(is_matrix | is_sharper, 2, 1) if has_lattice else 1
    span = (2 if is_real else 4) * np.pi  # the second circle is that of the negative frequencies
    budget = 200_000 // (series.coefs.shape[-1] ** 2 + 16) + 1500 if is_matrix else 20_000

    def advance(strip: _Strip) -> _Strip:
        low, step, theta, turn, stage, boxes = strip
        is_shared = (stage == 1) & has_lattice
        left = jnp.where(theta < 2 * np.pi, 2 * np.pi, span) - theta
        is_last = ~is_shared | (2 * turn >= left)
        turn = jnp.where(is_last, left / 2, turn)
        least, blames_step = least_in_strip_box(
            series,
            jnp.where(is_shared, lattice.multiples, 0) if has_lattice else np.zeros(len(delays)),
            jnp.where(is_shared, lattice.holds, delays == 0) if has_lattice else delays == 0,
            (theta + turn, turn),
            (jnp.where(theta < 2 * np.pi, low + step, -low - step), step),
        )
        is_free = least > 0
        theta = jnp.where(is_free, jnp.where(is_last, theta + left, theta + 2 * turn), theta)
        is_cleared = theta >= span * (1 - EPSILON)
        low = jnp.where(is_cleared, low + 2 * step, low)
        turn *= jnp.where(is_free, 1.5, jnp.where(blames_step, 1.0, 0.5))
        step *= jnp.where(is_cleared, 2.5, jnp.where(~is_free & blames_step, 0.5, 1.0))

        # A strip must spare the march more than it costs.
        top = low + 2 * step
        cost = jnp.where(is_shared, _CHEAP_TURNS / longest + 2 * lattice.period, 2 / longest)
        is_stalled = (2 * step < cost * low * top) | (top * highest < 1)
        is_stalled |= step < low * jnp.where(is_shared, 1 / 64, 1 / 512)
        is_stalled &= ~is_free | is_shared
        step = jnp.minimum(jnp.where(is_stalled, jnp.inf, step), 0.5 / lowest - 0.25 * low)
        stage = jnp.where((low * lowest >= 1) | (boxes >= budget), 2, stage + is_stalled)
        return _Strip(
            low, step, jnp.where(is_cleared | is_stalled, 0, theta), turn, stage, boxes + 1
        )

    zero = jnp.zeros(())
    first = _Strip(zero, 0.5 / lowest, zero, zero + 1, jnp.where(highest > 0, 0, 2), jnp.int32(0))
    return lax.while_loop(lambda strip: strip.stage < stages, advance, first).low
