"""Steps 3a and 3b of Pekař's algorithm 1: the dominant root at a node, from its neighbour's."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.approximations.approximants import APPROXIMATIONS, Approximant, value_and_slope
from tdsjax.numerics.elementary import cexp, modulus
from tdsjax.spectrum.evaluators.newton import Iterate, iterate

_OUTLIER_FACTOR = 3.0  # c in (8)
_TOLERANCE = 1e-10
_MAX_ITERATIONS = 30


def _finite_or_zero(step: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(step), step, 0)


def _watched_roots(approximant: Approximant) -> tuple[jax.Array, jax.Array]:
    """Aberth's simultaneous iteration, to a few digits; also which of the roots have settled."""
    starts = approximant.starts()
    others = ~np.eye(len(starts), dtype=bool)

    def improve(u: jax.Array, *_: jax.Array) -> Iterate:
        newton = approximant.correction(u)
        gap = u[:, None] - u[None, :]
        pull = jnp.where(others, gap.conj() * (1 / (gap.real**2 + gap.imag**2)), 0).sum(axis=1)
        step = newton / (1 - newton * pull)
        change = modulus(step) / (modulus(u) + 1e-300)
        return Iterate(u - _finite_or_zero(step), ~(change > 1e-2), change)

    u, _, change = iterate(improve, starts, jnp.ones(len(starts)), 15)
    return u, change < 0.1


def _settle(
    around: Callable[[jax.Array], Approximant], start: jax.Array, scale: jax.Array
) -> jax.Array:
    """Re-approximate around the nearest root until it stops moving; NaN if it never does."""

    def improve(s: jax.Array, *_: jax.Array) -> Iterate:
        approximant = around(s)

        def newton(_: int, u: jax.Array) -> jax.Array:
            return u - _finite_or_zero(approximant.correction(u))

        u = lax.fori_loop(0, 2, newton, jnp.zeros(1, complex))
        new = approximant.to_s(u)[0]
        change = modulus(new - s) / (modulus(new) + scale)
        return Iterate(new, ~(change > _TOLERANCE), change)

    root, _, change = iterate(improve, start, jnp.ones(()), _MAX_ITERATIONS)
    return jnp.where(change < 1e-5, root, jnp.nan)  # a multiple root never reaches the tolerance


def _true_correction(coefs: jax.Array, delays: jax.Array, s: jax.Array) -> jax.Array:
    value, slope = value_and_slope(coefs, s)
    factor = cexp(-s * delays[:, None])
    return (factor * value).sum(axis=0) / (factor * (slope - delays[:, None] * value)).sum(axis=0)


def dominant_root(
    method: str, degree: int, coefs: jax.Array, delays: jax.Array, previous: jax.Array
) -> jax.Array:
    """The rightmost root that the approximation around ``previous`` leads to, or NaN."""

    def around(centre: jax.Array) -> Approximant:
        return APPROXIMATIONS[method](coefs, delays, centre, degree)

    approximant = around(previous)
    u, settled = _watched_roots(approximant)
    roots = approximant.to_s(u)
    distance = modulus(roots - previous)
    distance = jnp.where(jnp.isfinite(distance), distance, jnp.inf)
    nearest = jnp.argmin(distance)

    # Rule (8), with the speed of the followed root for its gradient (7). By itself it would also
    # cancel, for good, a true root that overtakes quickly, so a root of the function is spared.
    too_far = roots.real > previous.real + _OUTLIER_FACTOR * distance[nearest]
    genuine = modulus(_true_correction(coefs, delays, roots)) < 0.05 * distance
    kept = settled & jnp.isfinite(distance) & (genuine | ~too_far)
    rival = jnp.argmax(jnp.where(kept, roots.real, -jnp.inf))

    scale = 1e-4 * (modulus(previous) + distance[nearest]) + 1e-300
    found = jax.vmap(lambda start: _settle(around, start, scale))(
        roots[jnp.stack([nearest, rival])]
    )
    is_false = modulus(_true_correction(coefs, delays, found)) > 0.1 * (modulus(found) + scale)
    found = jnp.where(is_false, jnp.nan, found)
    root = found[jnp.argmax(jnp.where(jnp.isfinite(found), found.real, -jnp.inf))]
    return root if jnp.iscomplexobj(coefs) else lax.complex(root.real, jnp.abs(root.imag))
