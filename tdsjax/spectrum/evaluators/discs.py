"""The two steps that certify a tile of scalar functions.

A disc that holds exactly one root of every member is found round each followed root (Lemma 2.2). A
march up a vertical line then shows that, outside those discs, no member has a root on it. So no
other root crosses the line anywhere in the tile, and one count holds for all (Lemma 2.3).
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.bounds.sums import half_plane_step, line_height
from tdsjax.bounds.tiles import SETTLED, Disc, DiscBounds, rouche_disc
from tdsjax.model.conditioning import WIDEST_BLUR
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.numerics.polynomials import add, horner, scaled
from tdsjax.spectrum.evaluators.cells import TileCount
from tdsjax.spectrum.evaluators.march import Sample, follow_argument
from tdsjax.spectrum.evaluators.newton import Iterate, iterate, parabola_step

if TYPE_CHECKING:
    from tdsjax.spectrum.evaluators.scalar import Dominance, ScalarEvaluator, TileBounds

_MAX_ITERATIONS = 12  # a guess from a neighbour needs two or three
_MAX_STEPS = 4096  # a tile that needs more is quicker to split
_WIDEST_DISC = 0.6  # over the longest delay; beyond it the bounds on the exponentials grow fast
_UP = Pair(0.0, 1.0)


class _Last(NamedTuple):
    """The last step, and the moduli of f, f' and f'' before it."""

    step: jax.Array
    sizes: tuple[jax.Array, ...]


class _Band(NamedTuple):
    """The frequencies between which the rest may cancel the plain polynomial."""

    low: jax.Array
    high: jax.Array


class Course(NamedTuple):
    """What a march up the line of a tile goes by."""

    bounds_at: Callable[[Pair, Any], "TileBounds"]
    outer: "Dominance"
    handover: Any = None  # above this frequency p outweighs the rest, and is followed for f


def locate(centre: "ScalarEvaluator", spread: Any, guess: Pair) -> Disc:
    """Iterate from a guess to a root of the centre, and put a disc round it."""
    delay = centre.longest_delay()

    def towards_root(s: Pair, *_: Any) -> Iterate:
        values = centre.derivatives(s, 2)[0]
        move = parabola_step(*values)
        value, slope, curvature = (abs(x) for x in values)
        last = _Last(abs(move), (value, slope, curvature))
        is_moving = last.step * (curvature + delay * slope) > 0.1 * SETTLED * slope
        return Iterate(s + move, ~is_moving, last)

    one = jnp.ones(())
    root, is_settled, last = iterate(towards_root, guess, _Last(one, (one,) * 3), _MAX_ITERATIONS)
    step, (_, slope, curvature) = last

    def within(radius: jax.Array) -> DiscBounds:
        own, (change, _) = centre.bounds_around(spread, root, step + radius)
        size = abs(root) + step + radius
        return DiscBounds(
            2 * horner(own.slack, size), horner(change, size), horner(own.third, size)
        )

    near = within(jnp.zeros(()))
    reach = jnp.minimum(slope / curvature, jnp.sqrt(slope / near.third))
    ample = 1e3 * abs(root) + 10 * near.noise / (EPSILON * slope)  # nothing else limits a linear f
    reach = jnp.minimum(jnp.minimum(reach, _WIDEST_DISC / centre.rate_at(root)), ample)
    found = choose(is_settled, root, Pair(jnp.nan, jnp.nan))
    disc = rouche_disc(found, step, last.sizes, near, within(reach), reach)
    if not centre.envelope(root.re).inherited:
        return disc
    # A blurred root is left to the form that was not multiplied out.
    is_sharp = near.noise <= 2 * WIDEST_BLUR * slope * (abs(root) + disc.outer)
    return choose(is_sharp, disc, disc._replace(outer=0.0, error=jnp.inf))


def clear_line(
    centre: "ScalarEvaluator",
    spread: Any,
    sigma: jax.Array,
    chords: tuple[jax.Array, jax.Array],
    is_real: bool,
) -> TileCount:
    """March up Re s = sigma, with the tile's change as part of the slack outside the chords."""
    course = Course(centre.bounds_up(spread, sigma), centre.tile_dominance(spread, sigma))
    return clear_course(centre, course, sigma, chords, is_real)


def clear_course(
    centre: "ScalarEvaluator",
    course: Course,
    sigma: jax.Array,
    chords: tuple[jax.Array, jax.Array],
    is_real: bool,
) -> TileCount:
    bounds_at, outer, handover = course
    enter, leave = chords
    nearly_leave = leave - 0.01 * (leave - enter)  # so that a step to the end of a chord leaves it

    def sample(omega: jax.Array, reach: jax.Array, band: _Band) -> tuple[Sample, _Band]:
        s, room = Pair(sigma, omega), jnp.zeros(())
        for first, nearly, last in zip(enter, nearly_leave, leave, strict=True):
            is_inside = (first <= omega) & (omega < nearly)
            room = jnp.maximum(room, jnp.where(is_inside, last - omega, 0.0))
        own, (change, beyond_plain) = bounds_at(s, reach)
        shared_slack, delayed = add(own.slack, change), add(own.slack, beyond_plain)
        slack = choose(room > 0, add(own.slack, scaled(change, 0.0)), shared_slack)
        values, plain = centre.derivatives(s, 1)
        bounds = own._replace(slack=slack, delayed=delayed)
        may_vanish = horner(delayed, abs(s)) ** 2 >= 0.8 * plain[0].norm2()
        if handover is not None:
            is_high, alone = omega >= handover, add(own.slack, scaled(change, 0.0))
            values, bounds = choose(
                is_high, (plain, own._replace(slack=alone, delayed=alone)), (values, bounds)
            )
            room, may_vanish = jnp.where(is_high, 0.0, room), may_vanish & ~is_high
        value, step, is_lost = half_plane_step(values, plain, bounds, s, _UP, reach)
        step = jnp.where(room > 0, jnp.minimum(step, room), step)
        is_blocked = is_lost & (step < 0.01 * reach)
        low = jnp.where(is_blocked | (may_vanish & (omega < band.low)), omega, band.low)
        high = jnp.where(is_blocked | may_vanish, omega, band.high)
        return Sample(value, step, is_blocked), _Band(low, high)

    height = line_height(outer.radius, sigma)
    height = height if handover is None else jnp.maximum(height, handover)
    bottom = jnp.zeros(()) if is_real else -height
    first, reach = centre.derivatives(Pair(sigma, bottom), 0)[0][0], centre.first_reach(height)
    line = follow_argument(sample, bottom, height, first, reach, _Band(height, bottom), _MAX_STEPS)
    return TileCount(centre.closed(line, Pair(sigma, height), outer, is_real), *line.notes)
