"""Which of the places where a function may be singular are poles, cuts, or nothing at all."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.spectrum.analytic.function import Sample, cut_parts, sample, wrap
from tdsjax.spectrum.analytic.rational import (
    Fractions,
    Zeros,
    multiply,
    pencil_zeros,
    polynomial_zeros,
    power,
)
from tdsjax.spectrum.analytic.structure import RATIONAL, Structure
from tdsjax.spectrum.terms import add

_DISTANCES = 10.0 ** np.arange(-28, 9)
_ASIDE = np.exp(0.3j)  # a direction that meets neither axis
_CIRCLE = np.exp(2j * np.pi * (np.arange(8) + 0.5) / 8)


class Points(NamedTuple):
    """The zeros of denominators and radicands. Near each, a Taylor series stands in for f."""

    places: jax.Array
    orders: jax.Array  # (points, parts): of the poles; zero where the singularity is removable
    blurs: jax.Array  # how precisely a place is known
    radii: jax.Array  # of the series
    logs: jax.Array  # (points, parts): of the series' scale
    series: jax.Array  # (points, 8, parts), in powers of (s - place) / radius

    def cleared(self, found: Sample, s: jax.Array) -> Sample:
        """The sample of the function times (s - pole)^order for each pole."""
        offsets = jnp.where(self.orders > 0, (s - self.places)[:, None], 1.0)
        log = found.log + (self.orders * jnp.log(offsets)).sum(axis=0)
        return found._replace(log=log, rate=found.rate + (self.orders / offsets).sum(axis=0))

    def smoothed(self, found: Sample, s: jax.Array) -> Sample:
        """The cleared sample, which near the points is taken from their series."""
        if not len(self.places):
            return found
        is_near = jnp.abs(s - self.places) < 0.9 * self.radii
        index = jnp.argmax(is_near)
        radius, coefs = self.radii[index], self.series[index][::-1]
        offset = (s - self.places[index]) / radius
        value, slope = jax.jvp(lambda x: jnp.polyval(coefs, x), (offset,), (1 / radius + 0j,))
        noise = jnp.abs(coefs[0, 0] / value[0]) + 1e-14 / jnp.abs(value[0])
        zero = jnp.zeros(())
        patch = Sample(self.logs[index] + jnp.log(value), slope / value, noise, zero + 0j, zero)
        return jax.tree.map(partial(jnp.where, is_near.any()), patch, self.cleared(found, s))


class Survey(NamedTuple):
    """The singularities that can be located. Absent ones are NaN."""

    points: Points
    barriers: jax.Array  # essential singularities, and the ends of cuts of unknown shape
    ends: jax.Array  # of the straight cuts
    directions: jax.Array


@partial(jax.jit, static_argnums=0)
def survey(structure: Structure, arguments: tuple) -> Survey:
    """Locate the candidates from the operations, then measure the function around each."""
    fractions = Fractions(structure, arguments)
    ends, directions = _straight_cuts(structure, arguments, fractions)
    zeros, is_essential = _candidates(structure, fractions)
    places = jnp.nan_to_num(zeros.places)
    places = jnp.where(jnp.abs(places.real) <= zeros.spreads, 1j * places.imag, places)
    exists = jnp.isfinite(zeros.places)

    def around(offsets: jax.Array) -> Sample:
        at = jax.vmap(jax.vmap(partial(sample, structure, arguments)))
        return at(places[:, None] + offsets)

    # Near a point f behaves as (s - place)^exponent. Look as closely as rounding allows.
    near = around(_DISTANCES * _ASIDE)
    exponents = near.rate * (_DISTANCES * _ASIDE)[:, None]
    is_apart = jnp.isfinite(exponents).all(axis=2) & (100 * zeros.spreads[:, None] <= _DISTANCES)
    closest = jnp.argmax(is_apart & (near.noise < 1e-5), axis=1)
    exponent = jnp.take_along_axis(exponents, closest[:, None, None], axis=1)[:, 0].real
    blurs = jnp.asarray(_DISTANCES)[closest]

    is_cut = np.arange(exponent.shape[1])[::-1] < cut_parts(structure)
    is_barrier = exists & (is_essential | (is_cut & (jnp.abs(exponent) > 0.1)).any(axis=1))
    is_same = jnp.abs(places[:, None] - places) < 0.3 * jnp.maximum(blurs[:, None], blurs)
    is_first = exists & ~jnp.tril(is_same & exists, -1).any(axis=1)
    barriers = jnp.where(is_barrier, places, jnp.nan)
    # Contours go round a branch point, and multiplying by it could make it a root.
    is_branch = jnp.abs(places[:, None] - jnp.concatenate([ends, barriers])) <= blurs[:, None]
    is_first &= ~is_branch.any(axis=1)
    orders = jnp.where(is_first[:, None] & ~is_cut, jnp.ceil(-exponent - 0.1).clip(0), 0.0)

    # A series needs a circle on which f is precise; it may grow for as long as f barely changes.
    changes = jnp.abs(exponents - jnp.round(exponent)[:, None]).max(axis=2)
    is_precise = is_apart & (near.noise < 1e-11)
    radii = jnp.asarray(_DISTANCES)[jnp.argmax(is_precise & (changes > 1e-4), axis=1)]
    room = _distance(places, ends, directions, barriers)
    radii = jnp.where(is_first, jnp.minimum(radii, room / 30), 0.0)

    points = Points(places, orders, blurs, radii, orders, orders)
    circles = radii[:, None] * _CIRCLE
    logs = jax.vmap(jax.vmap(points.cleared))(around(circles), places[:, None] + circles).log
    transform = jnp.asarray(_CIRCLE ** -np.arange(8)[:, None] / 8)
    series = transform @ jnp.exp(logs - logs[:, :1])
    # A series that has not converged is of no use.
    radii = jnp.where(jnp.abs(series[:, -1]).max(axis=1) < 1e-8, radii, 0.0)
    points = points._replace(radii=radii, logs=logs[:, 0], series=series)
    return Survey(points, barriers, ends, directions)


def _distance(
    places: jax.Array, ends: jax.Array, directions: jax.Array, barriers: jax.Array
) -> jax.Array:
    """From each place to the nearest cut or barrier."""
    offsets = (places[:, None] - ends) / directions
    to_cuts = jnp.abs(offsets - offsets.real.clip(0))
    distances = jnp.concatenate([to_cuts, jnp.abs(places[:, None] - barriers)], axis=1)
    return jnp.nanmin(distances, axis=1, initial=jnp.inf)


def _candidates(structure: Structure, fractions: Fractions) -> tuple[Zeros, np.ndarray]:
    """The zeros of rational denominators and cut arguments, and which are inside an exponential."""
    found = [(Zeros(jnp.zeros(0, complex), jnp.zeros(0)), False)]
    for factor in filter(structure.is_solvable, structure.denominators):
        top = fractions.of(factor.variable)[0]
        zeros = pencil_zeros(*top) if factor.through == "det" else polynomial_zeros(top)
        found.append((zeros, factor in structure.essential))
    for cut in structure.cuts:
        if structure.kind(cut.variable) <= RATIONAL:
            top, bottom = (power(part, cut.power) for part in fractions.of(cut.variable))
            argument = add(multiply([cut.offset], bottom), multiply([cut.factor], top))
            found.append((polynomial_zeros(argument), False))
    joined = Zeros(*map(jnp.concatenate, zip(*(zeros for zeros, _ in found), strict=True)))
    return joined, np.concatenate([np.full(len(zeros.places), flag) for zeros, flag in found])


def _straight_cuts(
    structure: Structure, arguments: tuple, fractions: Fractions
) -> tuple[jax.Array, jax.Array]:
    """The end and direction of each ray across which f jumps; cosh(sqrt(s)) has none."""
    rays = [jnp.zeros((2, 0), complex)]
    for cut in filter(structure.is_straight, structure.cuts):
        offset, slope = (cut.factor * coef for coef in fractions.of(cut.variable)[0])
        rays.append(jnp.stack([(cut.offset + offset) / -slope, -jnp.abs(slope) / slope]))
    ends, directions = jnp.concatenate([ray.reshape(2, ray[0].size) for ray in rays], axis=1)

    def jumps(end: jax.Array, direction: jax.Array) -> jax.Array:
        centres = end + direction * 1.37 * 10.0 ** np.arange(-12, 13)
        across = 1e-13j * direction * (jnp.abs(centres) + jnp.abs(end))
        at = jax.vmap(jax.vmap(partial(sample, structure, arguments)))
        banks = at(centres + jnp.stack([across, -across]))
        jump = jnp.abs(wrap(banks.log[0, :, 0] - banks.log[1, :, 0]))
        smooth = 10 * jnp.abs(banks.rate[..., 0] * across) + 100 * banks.noise
        return (jump > smooth.sum(axis=0) + 1e-12).any()

    return jnp.where(jax.vmap(jumps)(ends, directions), ends, jnp.nan), directions
