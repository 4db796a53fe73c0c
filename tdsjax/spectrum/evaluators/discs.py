"""Rouché bounds for a whole family of scalar quasi-polynomials, such as a tile of a chart.

A disc that holds exactly one root of every member is found around each tracked root. A march up a
vertical line then shows that, outside those discs, no member has a root on it. So no other root
crosses the line anywhere in the family, and one count at the centre holds for every member.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.spectrum.evaluators.march import Sample, march
from tdsjax.spectrum.evaluators.newton import parabola_step
from tdsjax.spectrum.evaluators.rows import (
    Polynomial,
    Terms,
    add,
    derivatives,
    envelope,
    horner,
    longest_delay,
    magnitude,
    over_row,
    scaled,
)
from tdsjax.spectrum.evaluators.scalar import bounded_sample
from tdsjax.spectrum.evaluators.tail import (
    cauchy_radius,
    closed_count,
    coefficient_at,
    degree_of,
    line_height,
)

SETTLED = 1e-4
"""A cubic iteration has converged once its step is this share of the disc's radius."""

WIDEST_BLUR = 1e-8
"""A root that multiplying out has blurred by more than this share of its size gets no disc."""

_MAX_ITERATIONS = 12
_MAX_STEPS = 4096
_WIDEST_DISC = 0.6  # times the longest delay; beyond it the bounds on the exponentials grow fast
_UP = Pair(0.0, 1.0)


class Family(NamedTuple):
    """Every function whose coefficients and delays are within ``spread`` of those of ``centre``."""

    centre: Terms
    spread: Terms


class Disc(NamedTuple):
    """Each member has one root within ``inner`` of the centre's, and no other within ``outer``."""

    root: Pair  # NaN if the iteration found none
    inner: jax.Array  # only an estimate where ``outer`` is zero
    outer: jax.Array  # zero where the bounds show no such disc
    error: jax.Array  # of a member's root, once the iteration has settled


class Line(NamedTuple):
    """What a march found."""

    number: jax.Array  # of the centre's roots right of the line; UNDECIDED unless it is clear
    low: jax.Array  # the frequencies between which to look for a root that is not tracked
    high: jax.Array


def _variation(family: Family, sigma: jax.Array) -> tuple[Polynomial, Polynomial]:
    """For Re s >= sigma, polynomials in |s| that bound |member - centre| and, for any member,
    |member - the centre's plain polynomial|."""
    change = beyond_plain = [magnitude(coef) for coef in family.spread.plain]
    for row, spread in zip(family.centre.rows, family.spread.rows, strict=True):
        weight = jnp.exp(jnp.abs(sigma) * spread.delay - sigma * row.delay)
        sizes = scaled([magnitude(coef) for coef in row.coefs], weight)
        play = scaled([magnitude(coef) for coef in spread.coefs], weight)
        turning = over_row(row, scaled(sizes, spread.delay))
        change = add(change, over_row(row, play), [0.0, *turning])
        beyond_plain = add(beyond_plain, over_row(row, add(sizes, play)))
    return change, beyond_plain


def locate(family: Family, guess: Pair) -> Disc:
    """Iterate from a guess to a root of the centre, and put a disc around it."""
    delay = longest_delay(family.centre)

    def iterate(state: tuple) -> tuple:
        s, _, _, _, _, iteration = state
        value, slope, curvature = derivatives(family.centre, s, 2)[0]
        step = parabola_step(value, slope, curvature)
        return s + step, abs(step), abs(value), abs(slope), abs(curvature), iteration + 1

    def is_moving(state: tuple) -> jax.Array:
        s, step, _, slope, curvature, _ = state
        return step * (curvature + delay * slope) > 0.1 * SETTLED * slope

    start = (guess, jnp.inf, 1.0, 1.0, 1.0, 0.0)
    end = lax.while_loop(
        lambda state: is_moving(state) & (state[5] < _MAX_ITERATIONS), iterate, start
    )
    root, step, value, slope, curvature, _ = end

    # The derivatives belong to the last iterate, which is one short step from the root.
    def bounds_within(radius: jax.Array) -> tuple[jax.Array, ...]:
        sigma, size = root.re - step - radius, abs(root) + step + radius
        own, change = envelope(family.centre, sigma), _variation(family, sigma)[0]
        return 2 * horner(own.slack, size), horner(change, size), horner(own.third, size)

    noise, change, third = bounds_within(jnp.zeros(()))
    trial = jnp.minimum(slope / curvature, jnp.sqrt(slope / third))
    ample = 1e3 * abs(root) + 10 * noise / (EPSILON * slope)  # nothing else limits a linear f
    trial = jnp.minimum(jnp.minimum(trial, _WIDEST_DISC / delay), ample)
    far_noise, far_change, third = bounds_within(trial)
    # Both bounds are convex in the radius, so they lie below their chords.
    level = value + noise + change
    rise = slope - (far_noise + far_change - noise - change) / trial
    bend = curvature + third * trial / 3
    outer = jnp.minimum(trial, rise / bend)
    margin = (rise - 0.5 * bend * outer) * outer - level
    inner = 2 * level / (rise + jnp.sqrt(rise * rise - 2 * bend * level))
    holds = (rise > 0) & (margin > 400 * far_noise) & (step <= SETTLED * outer)
    holds &= inner < 0.9 * outer
    if family.centre.rounding:
        holds &= noise <= 2 * WIDEST_BLUR * slope * (abs(root) + outer)
    return Disc(
        choose(is_moving(end), Pair(jnp.nan, jnp.nan), root),
        jnp.where(holds, 1.001 * inner + step, level / slope),
        jnp.where(holds, outer - step, 0.0),
        jnp.where(holds, outer * (1e-10 + 2 * far_noise / margin), jnp.inf),
    )


def clear_line(
    family: Family, sigma: jax.Array, enter: jax.Array, leave: jax.Array, is_real: bool
) -> Line:
    """March up Re s = sigma, which lies inside discs between the frequencies enter and leave."""
    centre = family.centre
    own = envelope(centre, sigma)
    change, beyond_plain = _variation(family, sigma)
    shared_slack, delayed = add(own.slack, change), add(own.slack, beyond_plain)
    nearly_leave = leave - 0.01 * (leave - enter)

    def sample(omega: jax.Array, reach: jax.Array, band: tuple) -> tuple[Sample, tuple]:
        s = Pair(sigma, omega)
        room = jnp.zeros(())
        for first, nearly, last in zip(enter, nearly_leave, leave, strict=True):
            is_inside = (first <= omega) & (omega < nearly)
            room = jnp.maximum(room, jnp.where(is_inside, last - omega, 0.0))
        slack = choose(room > 0, add(own.slack, scaled(change, 0.0)), shared_slack)
        values, plain = derivatives(centre, s, 1)
        found = bounded_sample(
            values, plain, own._replace(slack=slack, delayed=delayed), s, _UP, reach
        )
        step = jnp.where(room > 0, jnp.minimum(found.step, room), found.step)
        blocked = found.blocked & (step < 0.01 * reach)
        may_vanish = horner(delayed, abs(s)) ** 2 >= 0.8 * plain[0].norm2()
        low = jnp.where(blocked | (may_vanish & (omega < band[0])), omega, band[0])
        high = jnp.where(blocked | may_vanish, omega, band[1])
        return Sample(found.value, step, blocked), (low, high)

    beyond_plain = add(beyond_plain, own.inherited)
    sizes = add([magnitude(coef) for coef in centre.plain], beyond_plain)
    degree = degree_of(sizes)
    lead = Pair.of(coefficient_at(centre.plain, degree))
    margin = magnitude(lead) - 1.000001 * coefficient_at(beyond_plain, degree)
    height = line_height(cauchy_radius(sizes, degree, margin), sigma)
    bottom = jnp.zeros(()) if is_real else -height
    first = derivatives(centre, Pair(sigma, bottom), 0)[0][0]
    reach = jnp.minimum(0.5 * height, 1 / longest_delay(centre)) + 1e-290
    line = march(sample, bottom, height, first, reach, (height, bottom), _MAX_STEPS)
    top = degree * jnp.arctan2(height, sigma)
    return Line(closed_count(line, lead, top, None if is_real else -top), *line.notes)
