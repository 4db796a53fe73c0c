"""The part of a half-plane where the highest power of s dominates in every factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.products import NO_DEGREE, Leading, is_dominant, leading_gate
from tdsjax.model.forms import Wiring
from tdsjax.spectrum.evaluators.factored.gates import factors_from
from tdsjax.spectrum.evaluators.radii import least_radius


class HighRows(NamedTuple):
    """What is known of each row at high frequency."""

    coefs: jax.Array
    errors: jax.Array  # of the coefficients
    is_delayed: Any
    has_kernels: np.ndarray
    log_weights: Callable[[jax.Array], jax.Array]  # of the exponentials and kernels, beyond R

    def at(self, radius: jax.Array) -> Leading:
        sizes, powers = jnp.abs(self.coefs) + self.errors, np.arange(self.coefs.shape[1])
        degree = jnp.max(jnp.where(sizes != 0, powers, NO_DEGREE), axis=1)
        logs = jnp.log(sizes) + powers * jnp.log(radius)
        log = logs.max(axis=1)
        shares = jnp.where(sizes != 0, jnp.exp(logs - log[:, None]), 0.0)
        is_top = (powers == degree[:, None]) & ~self.has_kernels[:, None]
        is_lead = is_top & ~self.is_delayed[:, None]
        lead = jnp.where(is_lead, self.coefs / sizes * shares, 0).sum(axis=1) + 0j
        lasting = jnp.where(is_lead, self.errors / sizes, is_top) * shares
        log += jnp.where(degree >= 0, self.log_weights(radius), 0.0)
        fading = jnp.where(is_top, 0.0, shares).sum(axis=1)
        return Leading(degree, lead, lasting.sum(axis=1), fading, log).normalised()


def dominance(wiring: Wiring, rows: HighRows, rooms: list[jax.Array]) -> tuple[jax.Array, Leading]:
    """The radius beyond which no factor has a root (inf if none is found), and the factors there.

    ``rooms`` are lower bounds of the neutral factors' difference parts, relative to their leads.
    """
    sharper = jnp.zeros(len(wiring.factors))
    if rooms:
        sharper = sharper.at[np.array(wiring.neutral)].set(jnp.nan_to_num(jnp.stack(rooms)))

    def is_beyond(radius: jax.Array) -> tuple[jax.Array, Leading]:
        factors = factors_from(wiring, rows.at(radius), leading_gate)
        return is_dominant(factors, sharper).all(), factors

    zero = jnp.zeros(len(wiring.factors))
    return least_radius(is_beyond, Leading(zero, zero + 0j, zero, zero, zero))
