"""The adaptive method of steps, for a real problem at one tolerance."""

from enum import Enum, IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import EPSILON
from tdsjax.simulation.breaks import Breaks, mismatch
from tdsjax.simulation.methods import Attempt, Step, explicit_step, implicit_step
from tdsjax.simulation.past import DEGREE, Past, Piece, put, unpacked
from tdsjax.simulation.problem import Problem

_BLUR = 16 * EPSILON  # relative distance of two times that are one but for rounding
_SHORTEST = 16  # blurs; such a step is kept whatever its error, to cross a jump that nobody named
_MOST_FORCED = 32  # of those in a row
_SHOWS = 3  # tolerances, by which the sides of a break differ if it is followed
_STIFF = 0.5  # h times the fastest rate; accuracy alone keeps this below 0.2
_PATIENCE = 20  # steps that are held back, before the implicit method takes over
_CHECKPOINTS = 32


class Method(Enum):
    EXPLICIT = "stops where the implicit method is needed"
    IMPLICIT = "from the start"
    EITHER = "turns implicit where that is needed; under vmap all lanes do"


class Outcome(IntEnum):
    DONE = 0
    SINGULAR = 1
    STEP_LIMIT = 2
    RING_FULL = 3
    NEEDS_IMPLICIT = 4
    RUNNING = 5


class Control(NamedTuple):
    """How to step."""

    rtol: Any
    atol: Any  # NaN to follow the size of the solution
    least_size: Any  # of the solution, even while it is at rest
    longest_step: Any
    most_steps: Any
    heeds_stiffness: Any


class _State(NamedTuple):
    x: jax.Array
    past: Past
    breaks: Breaks
    peaks: jax.Array  # of each entry of w so far
    next_step: jax.Array
    saved: jax.Array  # for each step that holds requested times, its piece, in the first one's row
    reached: jax.Array  # the number of requested times before the present
    attempts: jax.Array
    forced: jax.Array
    held_back: jax.Array
    outcome: jax.Array


def affordable_steps(size: int) -> int:
    """More explicit steps cost more than some hundred implicit ones, each an LU factorisation."""
    return 5000 + 600 * size


def _count_below(ordered: jax.Array, limit: jax.Array) -> jax.Array:
    return jnp.searchsorted(ordered, lax.stop_gradient(limit), method="scan_unrolled")


def _absolute_tolerance(control: Control, peaks: jax.Array, shown: np.ndarray) -> jax.Array:
    """By default free of units: a share of the entry's peak, and far less of the result's."""
    size = 1e-2 * peaks + 1e-5 * peaks[shown].max() + control.least_size
    return jnp.where(jnp.isnan(control.atol), control.rtol * size, control.atol) + 1e-290


def _judged(ratio: jax.Array, h: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Whether to keep a step whose error is `ratio` tolerances, and the length of the next."""
    from diffrax import PIDController

    controller: Any = PIDController(rtol=0.0, atol=1.0, norm=abs)
    ratio = jnp.where(jnp.isnan(ratio), jnp.inf, ratio)
    found = controller.adapt_step_size(0.0, h, 0.0, 0.0, None, ratio, 5, (1.0, 1.0, False))
    return found[0], found[2] - found[1]


def march(
    problem: Problem,
    times: jax.Array,
    stops: jax.Array,
    control: Control,
    method: Method,
    ring_length: int,
) -> tuple[jax.Array, jax.Array]:
    """The shown entries at the times, NaN from where it gave up; and an `Outcome`.

    At a jump the value is the one just after it. ``stops`` increase, and end with infinity.
    """
    import equinox.internal as eqxi

    delays, shown, size = problem.delays, np.array(problem.shown), problem.history.result.size
    start, end, lags = lax.stop_gradient((times[0], times[-1], delays))
    longest, shortest = lags.max(initial=0), lags.min(initial=jnp.inf)
    within_history = start - longest / 2

    def blur_at(t: jax.Array) -> jax.Array:
        return _BLUR * (abs(lax.stop_gradient(t)) + longest) + 1e-30 * (end - start)

    def advance(state: _State) -> _State:
        past, breaks = state.past.stored(), state.breaks.stored()
        t, window = past.last.end, past.window(within_history)
        blur, is_implicit = blur_at(t), jnp.bool_(method is Method.IMPLICIT)
        if method is Method.EITHER:
            is_implicit = eqxi.unvmap_any(state.held_back >= _PATIENCE)

        # Only an end on a break moves with the parameters.
        echoes = breaks.echoes(delays, blur)
        known = stops[_count_below(stops, t + blur)]
        stop = jnp.minimum(echoes.min(initial=jnp.inf), known)
        wish = jnp.minimum(state.next_step, control.longest_step)
        wish = jnp.maximum(jnp.minimum(wish, window.horizon(lags) - t), _SHORTEST * blur)
        wish = lax.stop_gradient(jnp.where(is_implicit, wish, jnp.minimum(wish, shortest)))
        finish = end + 4 * blur_at(end)
        room = lax.stop_gradient(jnp.minimum(stop, finish) - t)
        is_break = (room <= wish + blur) & (stop < finish)
        free = t + jnp.maximum(jnp.where(room <= wish, room, jnp.minimum(wish, room / 2)), blur)
        after = jnp.where(is_break & (room >= blur / 2), stop, free)
        h = after - t

        atol = _absolute_tolerance(control, state.peaks, shown)
        attempt = Attempt(problem, window, t, h, state.x, 2 * blur_at(after), control.rtol, atol)
        if method is Method.EITHER:
            step: Step = lax.cond(is_implicit, implicit_step, explicit_step, attempt)
        else:
            step = (implicit_step if method is Method.IMPLICIT else explicit_step)(attempt)
        piece = Piece(t, after, step.coefs)

        error, fixed, h = lax.stop_gradient((step.error, piece, h))
        sizes = jnp.maximum(abs(fixed.coefs[0]), abs(fixed.coefs.sum(axis=0)))
        tolerance = attempt.tolerance(sizes)
        is_finite = (abs(error) + sizes < jnp.inf).all()
        is_accurate, next_step = _judged(
            jnp.where(is_finite, (abs(error) / tolerance).max(), jnp.inf), h
        )
        is_forced = ~is_accurate & (h <= (_SHORTEST + 2) * blur)
        is_running = state.outcome == Outcome.RUNNING
        can_turn = ~is_implicit & control.heeds_stiffness
        is_stuck = is_forced & (~is_finite | (state.forced >= _MOST_FORCED))
        is_kept = is_running & (is_accurate | is_forced) & ~is_stuck

        is_slow = (end - t > affordable_steps(size) * h) | (2 * longest > ring_length * h)
        is_held = (can_turn & (step.stiffness > _STIFF)) | (wish >= shortest)
        held_back = jnp.where(is_held & is_slow, state.held_back + 1, state.held_back - 1)
        held_back = jnp.where(is_kept, jnp.maximum(held_back, 0), state.held_back)
        is_turning = (state.held_back >= _PATIENCE) | (is_stuck & can_turn)
        held_back = jnp.where(is_turning, _PATIENCE, held_back)

        near = after + blur_at(after)
        shows = (mismatch(lax.stop_gradient(past.last), fixed) > _SHOWS * tolerance).any()
        moved = (
            step.x,
            Past(None, piece, past.total + 1, past.cursors + window.passed(lags, near)),
            breaks.after(after, known <= near, echoes <= near, shows)._replace(ring=None),
            jnp.maximum(state.peaks, sizes),
            _count_below(times, after - blur_at(after)),
            jnp.where(is_forced, state.forced + 1, 0),
        )
        stayed = state.x, past._replace(ring=None), breaks._replace(ring=None), state.peaks
        x, new_past, new_breaks, peaks, reached, forced = jax.tree.map(
            lambda new, old: jnp.where(is_kept, new, old),
            moved,
            (*stayed, state.reached, state.forced),
        )
        new_past = new_past._replace(ring=past.ring)
        causes = {
            Outcome.DONE: reached == len(times),
            Outcome.NEEDS_IMPLICIT: (held_back >= _PATIENCE) & (method is Method.EXPLICIT),
            Outcome.SINGULAR: is_stuck & ~can_turn,
            Outcome.RING_FULL: new_past.is_full,
            Outcome.STEP_LIMIT: state.attempts + 1 >= control.most_steps,
        }
        outcome = jnp.int32(Outcome.RUNNING)
        for cause, holds in reversed(causes.items()):
            outcome = jnp.where(holds, np.int32(cause), outcome)
        return _State(
            x,
            new_past,
            new_breaks._replace(ring=breaks.ring),
            peaks,
            # A step that was cut short says little of how long the next can be.
            jnp.where(is_accurate & (h < 0.99 * wish), jnp.maximum(next_step, wish), next_step),
            put(state.saved, state.reached, piece._replace(coefs=step.coefs[:, shown]).packed()),
            reached,
            state.attempts + 1,
            forced,
            jnp.where(outcome == Outcome.RUNNING, held_back, 0),
            jnp.where(is_running, outcome, state.outcome),
        )

    is_instant = shortest <= 4 * _SHORTEST * blur_at(abs(start) + abs(end))
    first = _State(
        problem.initial,
        Past.empty(times[0], size, len(delays), ring_length),
        Breaks.at_start(times[0], len(delays), ring_length),
        abs(lax.stop_gradient(problem.history(within_history)).ravel()) * (longest > 0),
        control.longest_step / 64,
        jnp.zeros((len(times) + 1, 2 + (DEGREE + 1) * len(shown))),
        jnp.int32(0),
        jnp.int32(0),
        jnp.int32(0),
        jnp.where(is_instant, _PATIENCE, 0).astype(jnp.int32),
        jnp.int32(Outcome.RUNNING),
    )
    # Lanes that have finished idle by themselves: a condition for each lane would make vmap select
    # between two whole rings at every step.
    last = eqxi.while_loop(
        lambda state: eqxi.unvmap_any(state.outcome == Outcome.RUNNING),
        advance,
        first,
        kind="checkpointed",
        checkpoints=_CHECKPOINTS,
    )
    return _at_times(last.saved[:-1], last.reached, times), last.outcome


def _at_times(saved: jax.Array, reached: jax.Array, times: jax.Array) -> jax.Array:
    places = jnp.arange(len(times), dtype=jnp.int32)
    is_reached = places < reached
    owners = lax.cummax(jnp.where((saved[:, 1] > saved[:, 0]) & is_reached, places, 0))
    piece = unpacked(saved.at[owners].get(mode="promise_in_bounds"))
    theta = jnp.where(is_reached, times - piece.start, 0) / (piece.end - piece.start)
    return jnp.where(is_reached[:, None], piece.at(theta), jnp.nan)
