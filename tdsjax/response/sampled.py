"""The norm of a transfer that has no bounds, such as one with exp(-sqrt(s)), from samples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.status import Status
from tdsjax.response.supremum import Norm

_DECADES, _SAMPLES = (
    20,
    8001,
)  # on each side of 1 rad/s; a gain may near its ends as slowly as a root
_PEAKS = 8  # of the grid, that are refined
_ZOOMS, _ZOOM = 12, np.linspace(-1, 1, 9)  # each four times closer, down to 1e-9 of the frequency
_GROWING = 1.01  # over the last decade: the gain has no limit


@quick_jit
def sampled_norm(block: Transfer) -> Norm:
    """The highest peaks of a logarithmic grid, refined."""

    def gains(block: Transfer, omega: jax.Array) -> jax.Array:
        values = block(1j * omega)
        if block.shape == (1, 1):
            return jnp.abs(values)
        is_finite = jnp.isfinite(values).all(axis=(-2, -1))
        values = jnp.where(is_finite[..., None, None], values, 0.0)
        return jnp.where(is_finite, jnp.linalg.norm(values, 2, axis=(-2, -1)), jnp.nan)

    fixed, grid = lax.stop_gradient(block), np.logspace(-_DECADES, _DECADES, _SAMPLES)
    grid, spacing = np.concatenate([grid, -grid]), np.log(grid[1] / grid[0])

    def seen(omega: Any) -> jax.Array:
        return jnp.fmax(gains(fixed, omega), 0.0)

    def zoom(level: jax.Array, omega: jax.Array) -> jax.Array:
        trials = omega[:, None] * jnp.exp(spacing * _ZOOM / 4.0**level)
        return trials[np.arange(_PEAKS), seen(trials).argmax(axis=1)]

    heights = seen(grid)
    is_peak = (heights >= jnp.roll(heights, 1)) & (heights >= jnp.roll(heights, -1))
    starts = jnp.asarray(grid)[lax.top_k(jnp.where(is_peak, heights, -1.0), _PEAKS)[1]]
    peaks = lax.fori_loop(0, _ZOOMS, zoom, starts)
    omega = peaks[seen(peaks).argmax()]
    decade, ends = _SAMPLES // (2 * _DECADES), heights.reshape(2, -1).max(axis=0)
    is_improper = ends[-decade:].max() > _GROWING * ends[:-decade].max()
    value = jnp.where(is_improper, jnp.inf, gains(block, omega))
    return Norm(value, jnp.abs(omega), jnp.asarray(jnp.inf), jnp.asarray(int(Status.SAMPLED)))
