"""Which of the places where a function may be singular are poles, cuts, or nothing at all."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.polynomials import add, power, scaled
from tdsjax.spectrum.evaluators.sampled.adaptive import Logs
from tdsjax.spectrum.evaluators.sampled.function import Parts, Setting, cut_parts, parts_at, wrap
from tdsjax.spectrum.evaluators.sampled.graph import RATIONAL, Graph
from tdsjax.spectrum.evaluators.sampled.orders import setting_of
from tdsjax.spectrum.evaluators.sampled.rational import (
    RationalParts,
    Zeros,
    pencil_zeros,
    polynomial_zeros,
)
from tdsjax.spectrum.evaluators.sampled.sheets import BLUR

_DISTANCES = 10.0 ** np.arange(-28, 9)
_ALONG = 1.37 * 10.0 ** np.arange(-12, 13)  # where a ray is tested for a jump
_SHRINKING = np.array([1.0, 1e-2, 1e-5])
_ASIDE = np.exp(0.3j)  # a direction that meets neither axis
_CIRCLE = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)


class Points(NamedTuple):
    """The zeros of denominators and radicands. Near each, a Taylor series stands in for f."""

    places: jax.Array
    orders: jax.Array  # (points, parts): the powers of s - place that leave just the zeros of f
    twist: jax.Array  # times exp(-twist * root), a factor such as 1 + exp(-2 root) has no cut
    blurs: jax.Array  # how precisely a place is known
    radii: jax.Array  # of the series
    logs: jax.Array  # (points, parts): of the series' scale
    series: jax.Array  # (points, 8, parts), in powers of (s - place) / radius

    def cleared(self, found: Parts, s: jax.Array) -> Logs:
        """The sample of the function with those factors."""
        offsets = jnp.where(self.orders != 0, (s - self.places)[:, None], 1.0)
        offsets = jnp.where(offsets.imag == 0, offsets.real + 0j, offsets)  # the upper bank
        turn = jnp.where(self.twist != 0, self.twist * found.root, 0)
        log = found.log.at[0].add(-turn[0]) + (self.orders * jnp.log(offsets)).sum(axis=0)
        rate = found.rate.at[0].add(-turn[1]) + (self.orders / offsets).sum(axis=0)
        return Logs(log, rate, found.noise, jnp.zeros(()))

    def smoothed(self, cleared: Logs, s: jax.Array) -> Logs:
        """A cleared sample, which near the points is taken from their series."""
        if not len(self.places):
            return cleared
        is_near = jnp.abs(s - self.places) < 0.9 * self.radii
        index = jnp.argmax(is_near)
        radius, coefs = self.radii[index], self.series[index][::-1]
        offset = (s - self.places[index]) / radius
        value, slope = jax.jvp(lambda x: jnp.polyval(coefs, x), (offset,), (1 / radius + 0j,))
        noise = jnp.abs(coefs[0, 0] / value[0]) + 1e-14 / jnp.abs(value[0])
        patch = Logs(self.logs[index] + jnp.log(value), slope / value, noise, jnp.zeros(()))
        return jax.tree.map(partial(jnp.where, is_near.any()), patch, cleared)


class Survey(NamedTuple):
    """How to clear the poles of a function, and what cannot be cleared. Absent places are NaN."""

    setting: Setting
    points: Points
    barriers: jax.Array  # essential singularities, and the ends of cuts of unknown shape
    ends: jax.Array  # of the straight cuts
    directions: jax.Array
    is_root: jax.Array  # f vanishes at that end


def survey(graph: Graph, arguments: tuple) -> Survey:
    """Locate the candidates from the operations, then measure the function around each."""
    setting = setting_of(graph, arguments, graph.unsolved_count)
    rational = RationalParts(graph, arguments)
    ends, directions = _rays(graph, setting, rational)
    zeros, is_essential = _candidates(graph, rational)
    places = jnp.nan_to_num(zeros.places)
    places = jnp.where(jnp.abs(places.real) <= zeros.spreads, 1j * places.imag, places)
    exists = jnp.isfinite(zeros.places)

    def at(*arrays: jax.Array) -> list[Parts]:
        """In one batch, which compiles once."""
        flat = jnp.concatenate([x.ravel() for x in arrays])
        found = jax.vmap(partial(parts_at, graph, setting))(flat)
        stops = np.cumsum([x.size for x in arrays])
        return [
            jax.tree.map(
                lambda y, x=x, n=n: y[n - x.size : n].reshape(x.shape + y.shape[1:]), found
            )
            for x, n in zip(arrays, stops, strict=True)
        ]

    # Near a point F behaves as (s - place)^exponent. Look as closely as rounding allows.
    offsets, sides = _DISTANCES * _ASIDE, _banks(ends, directions)
    near, banks = at(places[:, None] + offsets, sides)
    exponents = near.rate * offsets[:, None]
    is_apart = jnp.isfinite(exponents).all(axis=2) & (100 * zeros.spreads[:, None] <= _DISTANCES)
    closest = np.arange(len(places)), jnp.argmax(is_apart & (near.noise < 1e-5), axis=1)
    exponent, blurs = exponents[closest].real, jnp.asarray(_DISTANCES)[closest[1]]
    # The divisors may vanish there although f has no pole, as sinh(sqrt(s)) does at 0.
    added = ((near.divisor_rates @ setting.orders) * offsets)[closest].real
    own = exponent.at[:, 0].add(-added)

    is_cut = np.arange(exponent.shape[1])[::-1] < cut_parts(graph)
    is_barrier = exists & (is_essential | (is_cut & (jnp.abs(exponent) > 0.1)).any(axis=1))
    is_same = jnp.abs(places[:, None] - places) < 0.3 * jnp.maximum(blurs[:, None], blurs)
    is_first = exists & ~jnp.tril(is_same & exists, -1).any(axis=1)
    barriers = jnp.where(is_barrier, places, jnp.nan)
    orders = jnp.ceil(-own - 0.1).clip(0).at[:, 0].add(-jnp.round(2 * added) / 2)
    orders = jnp.where(is_first[:, None] & ~is_cut, orders, 0.0)
    points = Points(places, orders, jnp.zeros(()), blurs, blurs, orders, orders)
    twist, has_jump = _jumps(points, banks, sides)
    ends = jnp.where(has_jump, ends, jnp.nan)

    # Contours go round a branch point, and multiplying by it could make it a root.
    is_at = jnp.abs(places[:, None] - jnp.concatenate([ends, barriers])) <= blurs[:, None]
    is_root = (is_at & (exists & (own[:, 0] > 0.02))[:, None]).any(axis=0)[: len(ends)]
    is_first &= ~is_at.any(axis=1)
    points = points._replace(orders=jnp.where(is_first[:, None], orders, 0.0), twist=twist)

    # A series needs a circle on which f is precise; it may grow for as long as f barely changes.
    exponents = exponents.at[..., 0].add(-twist * near.root[..., 1] * offsets)
    changes = jnp.abs(exponents - jnp.round(2 * exponent)[:, None] / 2).max(axis=2)
    is_precise = is_apart & (near.noise < 1e-11)
    radii = jnp.asarray(_DISTANCES)[jnp.argmax(is_precise & (changes > 1e-4), axis=1)]
    room = _distance(places, ends, directions, barriers)
    radii = jnp.where(is_first, jnp.minimum(radii, room / 30), 0.0)

    radii = radii[:, None] * _SHRINKING
    circles = places[:, None, None] + radii[..., None] * _CIRCLE
    logs = jax.vmap(jax.vmap(jax.vmap(points.cleared)))(at(circles)[0], circles).log
    transform = jnp.asarray(_CIRCLE ** -np.arange(8)[:, None] / 8)
    series = transform @ jnp.exp(logs - logs[:, :, :1])
    # Take the largest circle on which the series is exact, or else at least of use.
    errors = jnp.nan_to_num(jnp.abs(series[:, :, -1]).max(axis=2), nan=np.inf)
    best = np.arange(len(places)), jnp.argmin(jnp.maximum(errors, 1e-14), axis=1)
    radii = jnp.where(errors < 1e-8, radii, 0.0)
    points = points._replace(radii=radii[best], logs=logs[best][:, 0], series=series[best])
    return Survey(setting, points, barriers, ends, directions, is_root)


def _distance(
    places: jax.Array, ends: jax.Array, directions: jax.Array, barriers: jax.Array
) -> jax.Array:
    """From each place to the nearest cut or barrier."""
    offsets = (places[:, None] - ends) / directions
    to_cuts = jnp.abs(offsets - offsets.real.clip(0))
    distances = jnp.concatenate([to_cuts, jnp.abs(places[:, None] - barriers)], axis=1)
    return jnp.nanmin(distances, axis=1, initial=jnp.inf)


def _candidates(graph: Graph, rational: RationalParts) -> tuple[Zeros, np.ndarray]:
    """The zeros of rational denominators and cut arguments, and which are inside an exponential."""
    origins = min(graph.unsolved_count, 1)  # where other denominators most often cancel
    found = [(Zeros(jnp.zeros(origins, complex), jnp.zeros(origins)), False)]
    for factor in filter(graph.is_solvable, graph.denominators):
        top = rational.of(factor.variable)[0]
        zeros = pencil_zeros(*top) if factor.through == "det" else polynomial_zeros(top)
        found.append((zeros, factor in graph.essential))
    for cut in graph.cuts:
        if graph.kind(cut.variable) <= RATIONAL:
            top, bottom = (power(part, cut.power) for part in rational.of(cut.variable))
            argument = add(scaled(bottom, cut.offset), scaled(top, cut.factor))
            found.append((polynomial_zeros(argument), False))
    joined = Zeros(*map(jnp.concatenate, zip(*(zeros for zeros, _ in found), strict=True)))
    return joined, np.concatenate([np.full(len(zeros.places), flag) for zeros, flag in found])


def _rays(graph: Graph, setting: Setting, rational: RationalParts) -> tuple[jax.Array, jax.Array]:
    """The end and direction of each ray across which f may jump."""
    rays = [jnp.zeros((2, 0), complex)]
    for cut in filter(graph.is_straight, graph.cuts):
        offset, slope = (cut.factor * coef for coef in rational.of(cut.variable)[0])
        rays.append(jnp.stack([(cut.offset + offset) / -slope, -jnp.abs(slope) / slope]))
    rays += [jnp.stack([sheet.ends, -jnp.ones_like(sheet.ends)]) for sheet in setting.sheets]
    ends, directions = jnp.concatenate([ray.reshape(2, ray[0].size) for ray in rays], axis=1)
    return ends, directions


def _banks(ends: jax.Array, directions: jax.Array) -> jax.Array:
    """Points (2, rays, samples) on either side of each ray, up to where another one starts."""
    others = (ends - ends[:, None]) / directions[:, None]
    least = BLUR * jnp.abs(ends)[:, None]
    is_ahead = (others.real > least) & (jnp.abs(others.imag) <= least)
    length = jnp.where(is_ahead, others.real, jnp.inf).min(axis=1, initial=jnp.inf, keepdims=True)
    along = jnp.where((least < _ALONG) & (length - least > _ALONG), _ALONG, jnp.nan)
    centres = ends[:, None] + directions[:, None] * along
    across = 1e-13j * directions[:, None] * (jnp.abs(centres) + jnp.abs(ends)[:, None])
    return centres + jnp.stack([across, -across])


def _jumps(points: Points, banks: Parts, sides: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The twist that closes most cuts, and the rays that then jump; cosh(sqrt(s)) has none."""
    if not sides.size:
        return jnp.zeros(()), jnp.zeros(0, bool)
    log, rate, noise, _ = jax.vmap(jax.vmap(jax.vmap(points.cleared)))(banks, sides)
    log, rate, root = log[..., 0], rate[..., 0], banks.root[0] - banks.root[1]
    is_flipped = jnp.abs(root[..., 1]) > jnp.abs(banks.root[0, ..., 1])
    ratios = jnp.where(is_flipped, ((rate[0] - rate[1]) / root[..., 1]).real, jnp.nan)
    twist = jnp.nan_to_num(jnp.nanmedian(ratios))
    smooth = (5 * jnp.abs(rate * (sides[0] - sides[1])) + 100 * noise).sum(axis=0) + 1e-12

    def jumps(turn: jax.Array) -> jax.Array:
        # The twist comes from a difference of rates, and is good to about nine digits.
        return (jnp.abs(wrap(log[0] - log[1] - turn)) > smooth + 1e-9 * jnp.abs(turn)).any(axis=1)

    plain, twisted = jumps(jnp.zeros(())), jumps(twist * root[..., 0])
    helps = twisted.sum() < plain.sum()
    return jnp.where(helps, twist, 0.0), jnp.where(helps, twisted, plain)
