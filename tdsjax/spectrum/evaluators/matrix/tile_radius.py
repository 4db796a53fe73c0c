"""The root radius of every member of a tile of matrices, and the centre's argument beyond it.

``play`` is how far each gain varies, and ``growth`` bounds each exponential on the line.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.cells import norm_bound
from tdsjax.bounds.matrices import (
    accretive_angle,
    range_radius,
    schur_angle,
    schur_norm,
    spectral_norms,
    transformed,
)
from tdsjax.bounds.sums import BEYOND, cauchy_radius
from tdsjax.numerics.linear import combined
from tdsjax.spectrum.evaluators.matrix.blocks import Blocks

_Far = tuple[jax.Array, Callable[[jax.Array], jax.Array]]


def far_from_roots(form: Any, blocks: Blocks, play: jax.Array, growth: jax.Array) -> _Far:
    """Lemma 1.3. The centre's own lead is what the rest is measured against."""
    degree = max(form.placing.powers)
    is_lead = (blocks.rows == 0) & (blocks.powers == degree)
    lead = jnp.linalg.inv(combined(blocks.gains * is_lead, blocks.matrices))
    monic, errors = transformed(lead, blocks.matrices, form.rounding, jnp.eye(len(lead)))
    sizes = jnp.abs(monic) + errors
    norms = jnp.minimum(norm_bound(sizes), jnp.sqrt((sizes**2).sum(axis=(1, 2))))
    most = norms * growth * (jnp.abs(blocks.gains) * ~is_lead + play)
    by_power = [most[blocks.powers == power].sum() for power in range(degree + 1)]
    margin = 1 / BEYOND - _defect(blocks.gains * is_lead, monic, errors) - by_power[-1]

    def outer_angle(s: jax.Array) -> jax.Array:
        value = combined(blocks.factors(s, 0.0)[0] / s**degree, monic)
        return len(lead) * degree * jnp.angle(s) + accretive_angle(value)

    return cauchy_radius(by_power, jnp.asarray(1.0 * degree), margin), outer_angle


def far_from_algebraic(form: Any, blocks: Blocks, play: jax.Array, growth: jax.Array) -> _Far:
    """Lemma 5.9, with the centre's two leading blocks divided out and their defects counted in."""
    size, count = form.placing.algebraic, blocks.matrices.shape[-1]
    first, last = slice(-size), slice(-size, None)
    is_slope, is_plain = blocks.powers == 1, (blocks.rows == 0) & (blocks.powers == 0)
    slope, plain = (combined(blocks.gains * x, blocks.matrices) for x in (is_slope, is_plain))
    leads = jnp.linalg.inv(slope[first, first]), jnp.linalg.inv(plain[last, last])
    lead = jax.scipy.linalg.block_diag(*leads)
    monic, errors = transformed(lead, blocks.matrices, form.rounding, np.eye(count))

    def most(rows: slice, columns: slice, is_counted: np.ndarray) -> jax.Array:
        own = monic[:, rows, columns], errors[:, rows, columns]
        norms = spectral_norms(own[0]) + jnp.linalg.norm(own[1], axis=(1, 2))
        return norms @ (growth * (jnp.abs(blocks.gains) * is_counted + play))

    def room(side: slice, is_lead: np.ndarray) -> jax.Array:
        own = monic[:, side, side], errors[:, side, side]
        return 1 / BEYOND - _defect(blocks.gains * is_lead, *own)

    p, q, r = (most(*at, ~is_slope) for at in ((first, first), (first, last), (last, first)))
    others = schur_norm(p, q, r, room(last, is_plain) - most(last, last, ~is_plain))

    def outer_angle(s: jax.Array) -> jax.Array:
        value = combined(blocks.factors(s, 0.0)[0], monic)
        return accretive_angle(value[last, last]) + schur_angle(value, size, jnp.sign(s.imag))

    share = room(first, is_slope)
    return jnp.where(share > 0.99, range_radius(0.0, others / share), jnp.inf), outer_angle


def _defect(gains: jax.Array, monic: jax.Array, errors: jax.Array) -> jax.Array:
    """How far a sum that should be the identity is from it."""
    own = jnp.abs(combined(gains, monic) - jnp.eye(monic.shape[-1]))
    return norm_bound(own + combined(jnp.abs(gains), errors))
