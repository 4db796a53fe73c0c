"""The greatest gain over all frequencies, by branch and bound.

Boxes are halved, depth first, until Lemma 9.5 puts each below the best gain so far. Wherever a
better one shows, Newton's method climbs to its peak. The axis is searched up to some height. Beyond
it the phases of the delays are left free, which also gives the limit at infinite frequency (the
asymptotic transfer function of Gumussoy and Michiels, 2011). If that bound fails, the height grows.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.gains import Peak
from tdsjax.model.diagrams.forms import TransferForm
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import choose
from tdsjax.response.gains import Gain

TOLERANCE = 1e-8
"""No gain exceeds a certified norm by more than this share of it."""

_GAP = 0.99 * TOLERANCE  # leaves room for the rounding of the comparison
_WIDENING, _WIDENINGS = (
    30.0,
    4,
)  # of that gap, each time that a further quarter of the work is spent
_WORTH_A_CLIMB = 1e-13  # a relative gain that is more than rounding
_AT_THE_TOP = 1e-19  # a relative gain that leaves ten digits of the place, in units of its width
_FIRST_CHECK = 48  # boxes; a later check of the tail may take as many as all the work before it
_GROWTH = 4.0  # of the height, past the frequency at which that check failed
_FIRST_HEIGHT, _HIGHEST = 1e6, 1e60  # at most: the first is one turn of the longest delay
_DEPTH = 40, 24  # of the stack: the spare halvings, and those of each coordinate


class Best(NamedTuple):
    """The greatest gain so far."""

    gain: jax.Array
    place: list[jax.Array]  # the frequency; or for the limit, u = 0 and the phases
    is_limit: jax.Array
    blur: jax.Array  # what rounding has added to the bound; inf once the search has failed
    steps: jax.Array

    def error(self, most_steps: Any) -> jax.Array:
        """No box that was closed has a gain that exceeds the best by more."""
        gap: Any = _GAP
        for count in range(_WIDENINGS):
            is_spent = self.steps > most_steps * (1 + count / _WIDENINGS)
            gap = jnp.where(is_spent, _WIDENING * gap, gap)
        error = jnp.maximum(gap * self.gain, self.blur)
        return jnp.where(self.steps > 2 * most_steps, jnp.inf, error)


class _Box(NamedTuple):
    centre: list[Any]
    halves: list[Any]


class _Search(NamedTuple):
    best: Best
    box: _Box  # the next one to be bounded
    stack: _Box  # the others that are open, along an axis
    height: jax.Array  # their number; -1 once the last box is closed
    probe: _Box  # one in which only the centre matters, and which comes first
    is_probing: jax.Array
    exceeds: jax.Array  # in a check: the |u| at which the bound failed, or 0


class _Round(NamedTuple):
    best: Best
    low: jax.Array  # the axis has been searched up to here
    high: jax.Array
    is_open: jax.Array


def greatest_gain(form: TransferForm, is_wanted: jax.Array, most_steps: Any) -> Best:
    """For a proper transfer with no pole on the axis. It gives up at twice ``most_steps`` boxes."""
    near, far, zero = Gain.near(form), Gain.far(form), jnp.zeros(())
    phases, sides = far.rates.shape[1] - 1, [1.0] if form.is_real else [1.0, -1.0]

    def one_round(state: _Round) -> _Round:
        best, low, high, is_open = state
        boxes = [_Box([side * (low + high) / 2], [(high - low) / 2]) for side in sides]
        probe = _Box([low], [high / 16])
        best = _search(near, best, boxes, probe, is_open, False, most_steps).best

        def beyond(stage: jax.Array, last: tuple) -> tuple:
            """The limit, once, and then the check of all frequencies above the height."""
            is_check = stage == 1
            reach = jnp.where(is_check, 1 / high, 0.0)
            middle, half = (reach / 2, reach / 2) if form.is_real else (zero, reach)
            box = _Box([middle, *[zero] * phases], [half, *[zero + np.pi] * phases])
            is_due = is_open & (is_check | (low == 0))
            end = _search(far, last[0], [box], box, is_due, is_check, most_steps)
            return end.best, end.exceeds, end.height >= 0

        best, exceeds, is_cut_short = lax.fori_loop(0, 2, beyond, (best, zero, jnp.array(False)))
        further = _GROWTH * jnp.where(exceeds > 0, jnp.maximum(1 / exceeds, high), high)
        is_open &= is_cut_short | (exceeds > 0)
        best = best._replace(blur=jnp.where(is_open & (further > _HIGHEST), jnp.inf, best.blur))
        return _Round(best, high, further, is_open & (best.error(most_steps) < jnp.inf))

    longest = jnp.abs(near.rates).max()
    height = jnp.where(longest > 0, jnp.minimum(2 * np.pi / longest, _FIRST_HEIGHT), 1.0)
    start = _Round(
        Best(zero, [zero] * (1 + phases), jnp.array(False), zero, zero), zero, height, is_wanted
    )
    return lax.while_loop(lambda x: x.is_open, one_round, start).best


def _search(
    gain: Gain,
    best: Best,
    boxes: list[_Box],
    probe: _Box,
    is_wanted: jax.Array,
    is_check: Any,
    most_steps: Any,
) -> _Search:
    """Cover one or two boxes. A check sets no record: it stops where it would, or takes long."""
    size, is_check = len(probe.centre), jnp.asarray(is_check)
    slots = np.arange(_DEPTH[0] + _DEPTH[1] * size, dtype=float)
    last_step = jnp.where(is_check, 2 * best.steps + _FIRST_CHECK, jnp.inf)

    def step(state: _Search) -> _Search:
        best, is_probe = state.best, state.is_probing
        box = choose(is_probe, state.probe, state.box)
        peak = gain.on_box(box.centre, box.halves, ~is_probe)
        shares = [
            jnp.where(half > 0, x, 0.0) for x, half in zip(peak.shares, box.halves, strict=True)
        ]
        level = best.gain + best.error(most_steps)
        is_closed = ~is_probe & (peak.most <= level)
        # Halving does not help a box whose bound is mostly rounding.
        is_blurred = ~is_probe & ~is_closed & (2 * sum(shares) <= sum(peak.shares) + peak.noise)
        is_exact = is_probe | is_blurred & (peak.most < jnp.inf)
        is_record = is_exact & ~is_check & (peak.value >= best.gain * (1 - 4 * EPSILON))
        exceeds = is_check & (is_probe & (peak.value > level) | is_blurred)

        probe, rise = _uphill(peak, box, is_probe)
        hope = peak.value**2 + jnp.where(is_closed, rise, 0.0)
        is_promising = hope > jnp.where(is_check, level, best.gain) ** 2 * (1 + _WORTH_A_CLIMB)
        is_promising &= is_check | (peak.most < jnp.inf)  # else the series is void
        goes_on = is_record & (peak.value > best.gain) & (rise > _AT_THE_TOP * peak.value**2)

        splits = ~(is_probe | is_closed | is_blurred)
        upper, lower = _halved(box, _greatest(shares), peak.slopes)
        top = jnp.maximum(state.height - 1, 0).astype(int)
        popped = jax.tree.map(lambda x: x.at[top].get(mode="promise_in_bounds"), state.stack)
        following = choose(is_probe, state.box, choose(splits, upper, popped))
        # The slot above the top is spare, so it does no harm to write there in any case.
        stack = choose(slots == state.height, lower, state.stack)
        height = state.height + jnp.where(is_probe, 0.0, jnp.where(splits, 1.0, -1.0))

        blur = jnp.where(peak.most < jnp.inf, 2 * (peak.most - peak.value), jnp.inf)
        blur = jnp.where(is_blurred & ~is_check, jnp.maximum(blur, best.blur), best.blur)
        place = [*box.centre, *[0.0] * (len(best.place) - size)]
        found = jnp.maximum(peak.value, best.gain), place, gain.is_far
        greatest, place, is_limit = choose(is_record, found, best[:3])
        blur = jnp.where(height >= len(slots), jnp.inf, blur)
        best = Best(greatest, place, is_limit, blur, best.steps + 1)
        failed_at = jnp.where(exceeds, jnp.abs(box.centre[0]) + box.halves[0] / 2, 0.0)
        is_probing = jnp.where(is_probe, goes_on, is_promising)
        return _Search(best, following, stack, height, probe, is_probing, failed_at)

    def has_work(state: _Search) -> jax.Array:
        can_go_on = (state.best.error(most_steps) < jnp.inf) & (state.best.steps < last_step)
        return ((state.height >= 0) | state.is_probing) & can_go_on & (state.exceeds == 0)

    stack = jax.tree.map(lambda x: jnp.full(len(slots), x), boxes[-1])
    height = jnp.where(is_wanted, len(boxes) - 1.0, -1.0)
    start = _Search(best, boxes[0], stack, height, probe, is_wanted & ~is_check, jnp.zeros(()))
    return lax.while_loop(has_work, step, start)


def _greatest(values: list[Any]) -> list[Any]:
    """Whether each is the first of the greatest; the last one, if they are NaN."""
    found, is_left = [], jnp.array(True)
    for at, value in enumerate(values[:-1]):
        found.append(is_left & (value >= reduce(jnp.maximum, values[at + 1 :])))
        is_left &= ~found[-1]
    return [*found, is_left]


def _halved(box: _Box, is_cut: list[Any], slopes: list[Any]) -> tuple[_Box, _Box]:
    """The half towards which the gain rises, and the other."""
    parts = zip(is_cut, box.halves, slopes, strict=True)
    offsets = [
        jnp.where(cut, jnp.where(slope < 0, -half, half) / 2, 0.0) for cut, half, slope in parts
    ]
    halves = [half - jnp.abs(offset) for half, offset in zip(box.halves, offsets, strict=True)]
    upper, lower = ([*map(move, box.centre, offsets)] for move in (jnp.add, jnp.subtract))
    return _Box(upper, halves), _Box(lower, halves)


def _uphill(peak: Peak, box: _Box, may_stride: jax.Array) -> tuple[_Box, jax.Array]:
    """Newton's step within the box, in the coordinate that gains most; and that gain."""

    def step(slope: jax.Array, bend: jax.Array) -> jax.Array:
        edge = jnp.where(slope < 0, -1.0, 1.0)
        return jnp.where(jnp.abs(slope) < -2 * bend, slope / (-2 * bend), edge)

    moves = [*map(step, peak.slopes, peak.bends)]
    rises = [x * (a + x * b) for x, a, b in zip(moves, peak.slopes, peak.bends, strict=True)]
    moves = [jnp.where(is_best, x, 0.0) for is_best, x in zip(_greatest(rises), moves, strict=True)]
    parts = list(zip(*box, moves, strict=True))
    centre = [x + half * move for x, half, move in parts]
    halves = [
        jnp.where(may_stride & (jnp.abs(move) == 1), 2 * half, half) for _, half, move in parts
    ]
    return _Box(centre, halves), reduce(jnp.maximum, rises)
