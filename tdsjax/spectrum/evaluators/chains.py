"""Tiles of a real neutral sum with independent delays, whose lines run beside its chain.

Each member has its own line, at one distance from its own floor (Lemma 2.4). Above some frequency
the plain polynomial outweighs the rest on all of them, whatever the phases (Lemma 6.10). So only a
few turns are marched, however near the chain is.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from tdsjax.bounds.neutral import (
    Line,
    VariedRow,
    chain_range,
    independent_line,
    is_positive_beyond,
    plain_excess,
)
from tdsjax.bounds.tiles import translated
from tdsjax.numerics.polynomials import (
    add,
    along_exponential,
    degree_of,
    derivative,
    moduli,
    shifted,
)
from tdsjax.spectrum.evaluators.cells import Chains, Floor, TileCount
from tdsjax.spectrum.evaluators.discs import Course, clear_course
from tdsjax.spectrum.evaluators.radii import least_radius
from tdsjax.spectrum.evaluators.scalar import TileBounds

if TYPE_CHECKING:
    from tdsjax.spectrum.evaluators.sums import SumEvaluator

_TOLERANCE = 5e-7  # of the floor or of 1 / delay: half of what the manual promises


def floor_of(own: "SumEvaluator") -> Floor:
    lead = jnp.abs(own.plain[-1])
    sizes = jnp.stack([jnp.abs(row.coefs[-1]) for row in own.rows]) / lead
    line = independent_line(sizes, jnp.stack([row.delay for row in own.rows]))
    line = jnp.where(lead > 0, line, jnp.nan)
    return Floor(line, _tolerance(jnp.abs(line), own.longest_delay()))


def chains_of(centre: "SumEvaluator", spread: "SumEvaluator") -> Chains:
    middle, low, high = chain_range(*_varied(centre, spread))
    delay = centre.longest_delay() + spread.longest_delay()
    tolerance = _tolerance(jnp.maximum(jnp.maximum(low, -high), 0.0), delay)
    return Chains(middle, low, high, tolerance)


def handover_of(centre: "SumEvaluator", spread: "SumEvaluator", line: Line) -> jax.Array:
    errors = centre.envelope(line.sigma - line.play).inherited
    excess = plain_excess(*_varied(centre, spread), errors, line)
    height, _ = least_radius(lambda omega: (is_positive_beyond(excess, omega), None))
    return jnp.where(is_positive_beyond(excess, 0.0), 0.0, height)


def count_beside(
    centre: "SumEvaluator",
    spread: "SumEvaluator",
    line: Line,
    handover: jax.Array,
    chords: tuple[jax.Array, jax.Array],
) -> TileCount:
    lowest = line.sigma - line.play
    own, plain = centre.envelope(lowest), moduli(centre.plain)
    slope = add(derivative(plain), along_exponential(own.delayed, centre.longest_delay()))
    variation = translated(centre.variation(spread, lowest), derivative(plain), slope, line.play)
    bounds = TileBounds(own._replace(slack=shifted(own.slack, line.play)), variation)
    outer = centre.dominance_over(plain, degree_of(plain))
    course = Course(lambda s, reach: bounds, outer, handover)
    return clear_course(centre, course, line.sigma, chords, True)


def _tolerance(size: jax.Array, delay: jax.Array) -> jax.Array:
    return _TOLERANCE * jnp.maximum(jnp.where(size < jnp.inf, size, 0.0), 1 / delay)


def _varied(centre: "SumEvaluator", spread: "SumEvaluator") -> tuple[VariedRow, list[VariedRow]]:
    pairs = zip((centre.first, *centre.rows), (spread.first, *spread.rows), strict=True)
    plain, *rows = (VariedRow(row.coefs, by.coefs, row.delay, by.delay) for row, by in pairs)
    return plain, rows
