"""The part of a half-plane where the highest power of s dominates in every factor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Wiring
from tdsjax.numerics.elementary import EPSILON, modulus
from tdsjax.spectrum.evaluators.factored.gates import factors_from

_FARTHEST_LOG = 100.0
_HALVINGS = 13  # leave the radius within 2.5% of the least that the bounds allow
_NO_DEGREE = -1e6  # that of zero


class Leading(NamedTuple):
    """Where |s| >= R, f / (s / R)^degree is within lasting + fading of lead, all times exp(log)."""

    degree: jax.Array
    lead: jax.Array
    lasting: jax.Array  # the delayed terms of the highest power
    fading: jax.Array  # the rest
    log: jax.Array


def _normalised(x: Leading) -> Leading:
    size = modulus(x.lead) + x.lasting + x.fading
    scale = jnp.where(size > 0, 1 / size, 0.0)
    degree, log = jnp.where(size == 0, _NO_DEGREE, x.degree), x.log + jnp.log(size)
    return Leading(degree, x.lead * scale, x.lasting * scale, x.fading * scale, log)


def _gate(a: Leading, b: Leading, c: Leading) -> Leading:
    top_a, top_b = modulus(a.lead) + a.lasting, modulus(b.lead) + b.lasting
    lasting = a.lasting * top_b + modulus(a.lead) * b.lasting
    fading = a.fading * (top_b + b.fading) + top_a * b.fading
    ab = Leading(a.degree + b.degree, a.lead * b.lead, lasting, fading, a.log + b.log)
    degree, log = jnp.maximum(ab.degree, c.degree), jnp.maximum(ab.log, c.log)

    def share(x: Leading) -> tuple[jax.Array, ...]:
        """A lower degree falls behind as |s| grows, so it is at its largest at R."""
        weight = jnp.where(x.log == -jnp.inf, 0.0, jnp.exp(x.log - log))
        kept, top = weight * (x.degree == degree), modulus(x.lead) + x.lasting
        fading = weight * (x.fading + 8 * EPSILON * top) + (weight - kept) * top
        return kept * x.lead, kept * x.lasting, fading

    lead, lasting, fading = map(jnp.add, share(ab), share(c))
    return _normalised(Leading(degree, lead, lasting, fading, log))


class Rows(NamedTuple):
    """What is known of each row at high frequency."""

    coefs: jax.Array
    errors: jax.Array  # of the coefficients
    is_delayed: Any
    has_kernels: np.ndarray
    log_weights: Callable[[jax.Array], jax.Array]  # of the exponentials and kernels, beyond R

    def at(self, log_radius: jax.Array) -> Leading:
        sizes, powers = jnp.abs(self.coefs) + self.errors, np.arange(self.coefs.shape[1])
        degree = jnp.max(jnp.where(sizes != 0, powers, _NO_DEGREE), axis=1)
        logs = jnp.log(sizes) + powers * log_radius
        log = logs.max(axis=1)
        shares = jnp.where(sizes != 0, jnp.exp(logs - log[:, None]), 0.0)
        is_top = (powers == degree[:, None]) & ~self.has_kernels[:, None]
        is_lead = is_top & ~self.is_delayed[:, None]
        lead = jnp.where(is_lead, self.coefs / sizes * shares, 0).sum(axis=1) + 0j
        lasting = jnp.where(is_lead, self.errors / sizes, is_top) * shares
        log += jnp.where(degree >= 0, self.log_weights(jnp.exp(log_radius)), 0.0)
        fading = jnp.where(is_top, 0.0, shares).sum(axis=1)
        return _normalised(Leading(degree, lead, lasting.sum(axis=1), fading, log))


def dominance(wiring: Wiring, rows: Rows, rooms: list[jax.Array]) -> tuple[jax.Array, Leading]:
    """The radius beyond which no factor has a root (inf if none is found), and the factors there.

    ``rooms`` are lower bounds of the neutral factors' difference parts, relative to their leads.
    """
    sharper = jnp.zeros(len(wiring.factors))
    if rooms:
        sharper = sharper.at[np.array(wiring.neutral)].set(jnp.nan_to_num(jnp.stack(rooms)))

    def halve(_: int, state: tuple[jax.Array, jax.Array, Leading]) -> tuple:
        low, high, known = state
        middle = 0.5 * (low + high)
        factors = factors_from(wiring, rows.at(middle), _gate)
        lead = modulus(factors.lead)
        room = jnp.maximum(lead - factors.lasting, sharper * lead)
        is_beyond = jnp.all(factors.fading < 0.999 * room)
        return jax.tree.map(
            lambda a, b: jnp.where(is_beyond, a, b), (low, middle, factors), (middle, high, known)
        )

    zero = jnp.zeros(len(wiring.factors))
    start = (-_FARTHEST_LOG, _FARTHEST_LOG, Leading(zero, zero + 0j, zero, zero, zero))
    _, high, factors = lax.fori_loop(0, _HALVINGS, halve, start)
    return jnp.where(high < _FARTHEST_LOG, jnp.exp(high), jnp.inf), factors
