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
from tdsjax.spectrum.evaluators.hints import Glimpses
from tdsjax.spectrum.evaluators.march import Sample, follow_argument
from tdsjax.spectrum.evaluators.newton import Iterate, iterate, parabola_step

if TYPE_CHECKING:
    from tdsjax.spectrum.evaluators.scalar import Dominance, ScalarEvaluator, TileBounds

_MAX_ITERATIONS = 12  # a guess from a neighbour needs two or three
_MAX_STEPS = 4096  # a tile that needs more is quicker to split
_MOST_PHASE = 2000.0  # height * delay that takes about as many
_OUTWEIGHS = 1.5  # more than the terms of a chain do, and less than a high gain at half height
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
    seen: Glimpses | None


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
        is_new = room == 0
        if handover is not None:
            is_new &= omega < handover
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
        seen = band.seen and band.seen.updated(s, values, is_new, centre.longest_delay())
        return Sample(value, step, is_blocked), _Band(low, high, seen)

    height = line_height(outer.radius, sigma)
    height = height if handover is None else jnp.maximum(height, handover)
    # Where the rest outweighs p far up the line, each turn takes steps, and a tile is no help.
    middle = Pair(sigma, 0.5 * height)
    rest = horner(bounds_at(middle, 0.0).own.delayed, abs(middle))
    is_dense = rest > _OUTWEIGHS * abs(centre.derivatives(middle, 0)[1][0])
    height = jnp.where(is_dense & (height * centre.longest_delay() > _MOST_PHASE), jnp.inf, height)
    bottom = jnp.zeros(()) if is_real else -height
    first, reach = centre.derivatives(Pair(sigma, bottom), 0)[0][0], centre.first_reach(height)
    band = _Band(height, bottom, None if handover is None else Glimpses.none())
    line = follow_argument(sample, bottom, height, first, reach, band, _MAX_STEPS)
    count, (low, high, seen) = centre.closed(line, Pair(sigma, height), outer, is_real), line.notes
    if seen is None:
        return TileCount(count, low, high)
    across = sigma + jnp.stack([1j * low, 0.5j * (low + high), 1j * high, 0.0, high])
    return TileCount(count, low, high, jnp.append(across, seen.guesses()))
