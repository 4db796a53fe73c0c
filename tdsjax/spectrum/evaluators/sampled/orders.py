"""The power of each denominator that clears the poles of a function.

A denominator such as cosh(sqrt(s)) has too many zeros to locate. A few are found, and the pole of f
is measured at each. So one that occurs twice, in any spelling, is not multiplied in twice.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.spectrum.evaluators.newton import Iterate, iterate
from tdsjax.spectrum.evaluators.sampled.function import Setting, divisor_rates, parts_at
from tdsjax.spectrum.evaluators.sampled.graph import Graph
from tdsjax.spectrum.evaluators.sampled.sheets import sheets_of

# Over every scale, alternately near the poles of diffusion and near those of waves.
_STARTS = 1.37 * 10.0 ** np.arange(-11, 13, 0.5) * np.exp(1j * np.resize([2.9, 1.7], 48))
_ITERATIONS = 25
_OFFSETS = np.array([1e-11, 1e-8, 1e-5]) * np.exp(0.3j)  # the closest that rounding allows is used


def setting_of(graph: Graph, arguments: tuple, count: int) -> Setting:
    """The setting in which the first ``count`` divisors bring no pole."""
    bare = Setting(arguments, sheets_of(graph, arguments), jnp.zeros(count))
    if not count:
        return bare
    zeros, is_found = _zeros(graph, bare)
    offsets = zeros[:, None] * _OFFSETS
    near = jax.vmap(jax.vmap(partial(parts_at, graph, bare)))(zeros[:, None] + offsets)
    is_precise = near.noise < 1e-3
    closest = np.arange(len(zeros)), jnp.argmax(is_precise, axis=1)
    exponents = (near.rate[..., 0] * offsets)[closest].real
    own = (near.divisor_rates * offsets[..., None])[closest].real
    is_found &= is_precise.any(axis=1) & (jnp.abs(own - jnp.round(own)) < 0.1).all(axis=1)

    def clear(exponents: jax.Array, own: jax.Array) -> tuple[jax.Array, jax.Array]:
        is_zero = is_found & (own > 0.5)
        needed = jnp.where(is_zero, jnp.ceil(-exponents / jnp.round(own) - 0.1), 0.0)
        order = jnp.where(is_zero.any(), needed.max(initial=0.0), 1.0)
        return exponents + order * own, order

    # From the outermost inwards, since a denominator may have poles of its own.
    return bare._replace(orders=lax.scan(clear, exponents, own.T, reverse=True)[1])


def _zeros(graph: Graph, setting: Setting) -> tuple[jax.Array, jax.Array]:
    """Newton's method on each divisor from each start, and where it has converged."""
    which = np.arange(len(setting.orders)).repeat(len(_STARTS))

    def newton(s: jax.Array, *_: jax.Array) -> Iterate:
        rates = jax.vmap(partial(divisor_rates, graph, setting))(s)
        step = 1 / rates[np.arange(len(which)), which]
        step = jnp.where(jnp.isnan(step), 0, step)  # on the zero itself
        return Iterate(s - step, step == 0, step)

    starts = jnp.asarray(np.resize(_STARTS, len(which)))
    zeros, _, steps = iterate(newton, starts, starts, _ITERATIONS)
    return zeros, jnp.abs(steps) < 1e-9 * jnp.abs(zeros)
