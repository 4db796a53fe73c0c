"""How far out the roots of a function can lie, estimated from samples.

Far to the right one exponential outweighs the others. Pushing every wave that way leaves its term
F0 alone, at any s. There is no root where F0 is a power of s and the gain |F / F0 - 1| is below 1.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.reading.traversal import operation
from tdsjax.numerics.elementary import EPSILON
from tdsjax.spectrum.evaluators.newton import Iterate, iterate
from tdsjax.spectrum.evaluators.sampled.function import Parts, Setting, parts_at, wave_arguments
from tdsjax.spectrum.evaluators.sampled.graph import Graph
from tdsjax.spectrum.evaluators.sampled.scaled import EXPONENTIALS

_LADDER = 1.13e-12 * 2.0 ** np.arange(90)
_FAR = 1e24
_FASTEST_GROWTH = 60.0  # of log f per log s, at the radius of a function that is no power at heart
_PHASES = 1 + (np.arange(32) * (5**0.5 - 1) / 2) ** 2 % 1  # frequencies with unrelated phases


class _Secant(NamedTuple):
    """The line before, and the log of the gain on it."""

    sigma: jax.Array
    gain: jax.Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Extent:
    """A function at large |s|."""

    graph: Graph = field(metadata={"static": True})
    is_real: bool = field(metadata={"static": True})
    setting: Setting
    pushes: jax.Array
    is_delay: jax.Array  # for each wave: its argument grows as s, and not as a root of s
    delay: jax.Array
    settled: jax.Array  # beyond this, F0 is a power of s, or about to overflow
    is_power: jax.Array
    has_waves: jax.Array

    def radius(self, sigma: jax.Array) -> jax.Array:
        """Twice the last frequency on a ladder at which the lesser terms can cancel F0."""
        if not self.graph.waves:
            return self.settled
        heights = _LADDER if self.is_real else np.append(_LADDER, -_LADDER)
        found, alone, gains = _compared(self, sigma + 1j * heights)
        heights, is_known = np.abs(heights), ~jnp.isnan(gains)
        is_top = is_known & (jnp.where(is_known, heights, 0.0).max() < 1e3 * heights)
        is_neutral = jnp.where(is_top, gains, 0.0).max() > 0.3
        # The gain of several waves depends on their phases, so take it from many samples.
        is_top |= is_known & is_neutral & (heights > 1e3 * self._scale())
        lasting = jnp.where(is_top, gains, 0.0).max()
        swings = (jnp.abs(found.shares - alone.shares) * self.is_delay).sum(axis=1)
        is_loud = (gains > 0.5 * (1 + lasting)) | (lasting < 0.1) & (swings > 0.7)
        loud = jnp.where(is_known & is_loud, heights, 0.0).max()
        radius = jnp.where(is_known.any() & (lasting < 1), 2 * loud, jnp.inf)
        return jnp.maximum(jnp.where(self.is_power, radius, 0.0), self.settled)

    def chain(self) -> jax.Array:
        """The line on which the gain tends to 1, as in a neutral system; -inf if it fades."""

        def secant(sigma: jax.Array, last: _Secant, rounds: jax.Array) -> Iterate:
            gain, higher = self._lasting(sigma)
            # A fading gain falls by this much over three decades, unless slower than s^-0.05.
            is_lasting = (rounds > 0) | (jnp.abs(gain - higher) < 0.35)
            slope = jnp.where(rounds > 0, (gain - last.gain) / (sigma - last.sigma), -self.delay)
            following = jnp.where(jnp.abs(gain) < 1e-9, sigma, sigma - gain / slope)
            following = jnp.where(is_lasting, following, jnp.nan)
            is_done = ~jnp.isfinite(following) | (following == sigma)
            return Iterate(following, is_done, _Secant(sigma, gain))

        if not self.graph.waves:
            return jnp.full((), -jnp.inf)
        first = jnp.where((self.delay > 0) & self.is_power, 0.0, jnp.nan)
        sigma = iterate(secant, first, _Secant(jnp.ones(()), jnp.ones(())), 20).s
        return jnp.where(jnp.isfinite(sigma), sigma, -jnp.inf)

    def _scale(self) -> jax.Array:
        return jnp.maximum(1 / self.delay, self.settled)

    def _lasting(self, sigma: jax.Array) -> jax.Array:
        """The log of the largest gain at high frequencies, and at ones 1000 times as high."""
        heights = self._scale() * np.outer([1e7, 1e10], _PHASES).ravel()
        _, alone, gains = _compared(self, lax.complex(sigma, heights), np.inf)
        is_noise = gains < 1e-12 + 100 * EPSILON * jnp.abs(alone.shares * self.pushes).sum(axis=1)
        return jnp.log(jnp.where(is_noise, 0.0, gains).reshape(2, -1).max(axis=1))


@jax.custom_jvp
def chain_of(extent: Extent, arguments: tuple, chain: jax.Array) -> jax.Array:
    """The position of a chain, differentiable with respect to the arguments."""
    return chain


@chain_of.defjvp
def _chain_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    extent, arguments, chain = primals
    exists = jnp.isfinite(chain)

    def gain(arguments: tuple, sigma: jax.Array) -> jax.Array:
        setting = extent.setting._replace(arguments=arguments)
        return replace(extent, setting=setting)._lasting(sigma)[0]

    sigma = jnp.where(exists, chain, 0.0)
    by_arguments, by_sigma = jax.grad(gain, (0, 1), allow_int=True)(arguments, sigma)
    change = jnp.zeros(())
    for slope, tangent in zip(by_arguments, tangents[1], strict=True):
        if jnp.issubdtype(slope.dtype, jnp.inexact):
            change -= (jnp.where(exists, slope / by_sigma, 0) * tangent).sum().real
    return chain, change


def extent_of(graph: Graph, setting: Setting, is_real: bool) -> Extent:
    """Measure a function along the positive real axis."""
    # Every divisor is sampled, since a weak pole barely shows in f.
    orders = jnp.pad(setting.orders, (0, graph.divisor_count - len(setting.orders)))
    pushes, slopes = _pushes(graph, setting)
    zero = jnp.zeros(())
    blank = Extent(graph, is_real, setting, pushes, slopes > 0, zero, zero, zero, zero)
    every = replace(blank, setting=setting._replace(orders=orders))
    found, alone, gains = _compared(every, jnp.asarray(_LADDER, complex))
    settled, is_power = _settling(alone)
    gains = jnp.nan_to_num(gains)
    matters = gains > jnp.minimum(0.1, 0.5 * gains.max())
    matters &= is_power & (gains > 1e-3)  # the rounding error of the largest push
    settled = jnp.maximum(settled, 2 * jnp.where(matters, _LADDER, 0.0).max())
    is_active = (jnp.abs(found.shares) > 0).any(axis=0)
    delay = jnp.where(is_active, slopes, 0.0).max(initial=0.0)
    has_waves = (is_active & (pushes != 0)).any() | (delay > 0)
    return replace(blank, delay=delay, settled=settled, is_power=is_power, has_waves=has_waves)


def _compared(
    extent: Extent, points: jax.Array, most_noise: float = 1e-3
) -> tuple[Parts, Parts, jax.Array]:
    """F and the pushed F at each point, and the gain; NaN where rounding hides it."""
    at = jax.vmap(partial(parts_at, extent.graph, extent.setting), (0, None))
    if not extent.graph.waves:
        found = at(points, None)
        return found, found, jnp.zeros(len(points))
    both = jax.vmap(at, (None, 0))(points, np.array([[0], [1]]) * extent.pushes)
    found, alone = (jax.tree.map(lambda x, i=i: x[i], both) for i in (0, 1))
    excess = found.log[:, 0] - (alone.log[:, 0] - lax.stop_gradient(alone.shares) @ extent.pushes)
    gains = jnp.abs(jnp.expm1(lax.complex(jnp.minimum(excess.real, 300.0), excess.imag)))
    return found, alone, jnp.where((both.noise < most_noise).all(axis=0), gains, jnp.nan)


def _pushes(graph: Graph, setting: Setting) -> tuple[jax.Array, jax.Array]:
    """The push of each wave, and its delay, which is zero for a wave of diffusion."""
    if not graph.waves:
        return jnp.zeros(0, complex), jnp.zeros(0)
    far = jnp.asarray(_FAR, complex)
    values, slopes = jax.jvp(partial(wave_arguments, graph, setting), (far,), (far,))
    pairs = list(zip(graph.waves, values, strict=True))
    limits = [_limit(operation(e), x) for e, x in pairs]
    value, slope, limit = (
        jnp.concatenate(list(map(jnp.ravel, x))) for x in (values, slopes, limits)
    )
    size, growth = jnp.abs(value), (slope / value).real
    is_delay, is_slow = growth > 0.9, (growth > 0.1) & (growth <= 0.9)

    # A wave that only fades loses no digits, however far it is pushed.
    is_exp = np.concatenate([np.full(x.size, operation(e) == "exp") for e, x in pairs])
    grows = ~is_exp | (value.real > 0)

    def factor(which: jax.Array, least: float, most: float) -> jax.Array:
        smallest = jnp.where(which, size, jnp.inf).min()
        largest = jnp.where(which & grows, size, 0.0).max()
        return jnp.where(which, jnp.minimum(least / smallest, most / largest), 0)

    # Any delay outweighs any diffusion, and a push of 1e12 leaves four digits of the gain.
    factors = jnp.minimum(factor(is_delay, 1e6, 1e12) + factor(is_slow, 100.0, 1e4), limit)
    pushes = jnp.where(factors > 0, factors * value, 0)
    return pushes, jnp.where(is_delay, jnp.abs(slope) / _FAR, 0.0)


def _limit(name: str, far: jax.Array) -> jax.Array:
    """The largest share of its far argument that a wave can be pushed by."""
    if name in EXPONENTIALS:
        return jnp.full(far.shape, jnp.inf)
    if name == "expm":  # which is not scaled, and so may only fade
        size = jnp.abs(far).max()
        fades = (jnp.diagonal(far, 0, -2, -1).real < -0.01 * size).all()
        return jnp.full(far.shape, jnp.where(fades, 4000 / size, 0.0))
    return jnp.where((name == "mean_exp") & (far.real > 0), jnp.inf, 0.0)


def _settling(found: Parts) -> tuple[jax.Array, jax.Array]:
    """From samples on the ladder: where s f'/f stops changing, which it does past every root."""
    exponents = jnp.hstack([found.rate, found.divisor_rates]) * _LADDER[:, None]
    is_known = jnp.isfinite(exponents).all(axis=1) & jnp.isfinite(found.log).all(axis=1)
    is_known &= found.noise < 1e-3
    top = jnp.argmax(jnp.where(is_known, _LADDER, 0.0))
    differs = is_known & (jnp.abs(exponents - exponents[top]).max(axis=1) > 0.3)
    is_power = ~differs[top - 1]
    is_moderate = is_known & (jnp.abs(exponents).max(axis=1) < _FASTEST_GROWTH)
    last = jnp.where(jnp.where(is_power, differs, is_moderate), _LADDER, _LADDER[0]).max()
    return jnp.where(is_known.any(), jnp.where(is_power, 2 * last, last), jnp.inf), is_power
