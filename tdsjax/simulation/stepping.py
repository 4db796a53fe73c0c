"""The adaptive method of steps, for a real problem at one tolerance."""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.dtypes import float0

from tdsjax.numerics.elementary import EPSILON
from tdsjax.simulation.breaks import Breaks, shows
from tdsjax.simulation.control import (
    SHORTEST,
    Control,
    Findings,
    Method,
    Pace,
    affordable_steps,
    end_of_step,
    is_stiff,
)
from tdsjax.simulation.methods import Attempt, take_step
from tdsjax.simulation.past import DEGREE, Past, Piece, put, taken, unpacked
from tdsjax.simulation.problem import Problem

_BLUR = 16 * EPSILON  # relative distance of two times that are one but for rounding
_CHECKPOINTS = 32  # copies of the state that a gradient keeps
_TAPE = 128  # attempts whose findings a gradient keeps, for each place in the ring


class Outcome(IntEnum):
    DONE = 0
    SINGULAR = 1
    STEP_LIMIT = 2
    RING_FULL = 3
    NEEDS_IMPLICIT = 4
    RUNNING = 5


class _Front(NamedTuple):
    """What only a step that is kept changes."""

    x: jax.Array
    past: Past
    breaks: Breaks
    peaks: jax.Array  # of each entry of w so far
    reached: jax.Array  # the number of requested times before the present


class _State(NamedTuple):
    front: _Front
    pace: Pace
    saved: jax.Array  # for each step that holds requested times, its piece, in the first one's row
    attempts: jax.Array
    outcome: jax.Array


def _count_below(ordered: jax.Array, limit: jax.Array) -> jax.Array:
    return jnp.searchsorted(ordered, lax.stop_gradient(limit), method="scan_unrolled")


def _chosen(is_kept: jax.Array, new: _Front, old: _Front) -> _Front:
    """The rings are the same array in both, and selecting would copy them."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(is_kept, a, b), new, old)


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

    tape = lax.stop_gradient(_tape(method, ring_length, problem, times, stops, control))
    most = jnp.where(tape[0] != 0, jnp.minimum(control.most_steps, len(tape)), control.most_steps)
    control = control._replace(most_steps=most)
    first, advance = _stepper(method, ring_length, problem, times, stops, control)
    last = eqxi.while_loop(
        _is_under_way,
        lambda state: advance(state, taken(tape, state.attempts))[0],
        first,
        kind="checkpointed",
        checkpoints=_CHECKPOINTS,
    )
    return _at_times(last.saved[:-1], last.front.reached, times), last.outcome


def _is_under_way(state: _State) -> jax.Array:
    """Lanes that have finished idle by themselves: a condition for each lane would make vmap
    select between two whole rings at every step."""
    from equinox.internal import unvmap_any

    return unvmap_any(state.outcome == Outcome.RUNNING)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _tape(method: Method, ring_length: int, *task: Any) -> jax.Array:
    """Blank; but under differentiation, the packed `Findings` of each attempt of a first run.

    A gradient repeats steps from checkpoints, in code that rounds otherwise. It would be wrong if
    that made it choose other steps, so every pass chooses them by the tape.
    """
    return jnp.zeros(_TAPE * ring_length, jnp.int16)


@_tape.defjvp
def _record(method: Method, ring_length: int, task: tuple, _: tuple) -> tuple:
    blank = jnp.zeros(_TAPE * ring_length, jnp.int16)
    first, advance = _stepper(method, ring_length, *lax.stop_gradient(task))

    def record(run: tuple[_State, jax.Array]) -> tuple[_State, jax.Array]:
        state, findings = advance(run[0], jnp.int16(0))
        return state, put(run[1], run[0].attempts, findings)

    def has_room(run: tuple[_State, jax.Array]) -> jax.Array:
        return _is_under_way(run[0]) & (run[0].attempts < len(blank))

    return lax.while_loop(has_room, record, (first, blank))[1], np.zeros(len(blank), float0)


def _stepper(
    method: Method,
    ring_length: int,
    problem: Problem,
    times: jax.Array,
    stops: jax.Array,
    control: Control,
) -> tuple[_State, Callable[[_State, jax.Array], tuple[_State, jax.Array]]]:
    """The first state, and one attempt. That goes by its own findings unless it is given some."""
    import equinox.internal as eqxi

    shown, size = np.array(problem.shown), problem.history.result.size
    start, end, delays = lax.stop_gradient((times[0], times[-1], problem.delays))
    longest, shortest = delays.max(initial=0), delays.min(initial=jnp.inf)
    within_history = start - longest / 2

    def blur_at(t: jax.Array) -> jax.Array:
        return _BLUR * (abs(lax.stop_gradient(t)) + longest) + 1e-30 * (end - start)

    def advance(state: _State, taped: jax.Array) -> tuple[_State, jax.Array]:
        past, breaks = state.front.past.stored(), state.front.breaks.stored()
        old, is_running = (
            state.front._replace(past=past, breaks=breaks),
            state.outcome == Outcome.RUNNING,
        )
        t, window, blur = past.last.end, past.window(within_history), blur_at(past.last.end)
        is_implicit: Any = method is Method.IMPLICIT
        if method is Method.EITHER:
            is_implicit = eqxi.unvmap_any(is_running & state.pace.wants_implicit)

        echoes, known = breaks.echoes(problem.delays, blur), stops[_count_below(stops, t + blur)]
        free = jnp.minimum(state.pace.length, control.longest_step)
        wish = jnp.maximum(jnp.minimum(free, window.horizon(delays) - t), SHORTEST * blur)
        wish = lax.stop_gradient(jnp.where(is_implicit, wish, jnp.minimum(wish, shortest)))
        stop = jnp.minimum(echoes.min(initial=jnp.inf), known)
        after = end_of_step(t, wish, stop, end + 4 * blur_at(end), blur)

        atol = control.absolute(old.peaks, shown)
        attempt = Attempt(
            problem, window, t, after - t, old.x, 2 * blur_at(after), control.rtol, atol
        )
        step = take_step(attempt, is_implicit, eqxi.unvmap_any(is_running))
        piece = Piece(t, after, step.coefs)

        error, fixed, h = lax.stop_gradient((abs(step.error), piece, after - t))
        sizes = jnp.maximum(abs(fixed.coefs[0]), abs(fixed.coefs.sum(axis=0)))
        tolerance = attempt.tolerance(sizes)
        ratio = jnp.where((error + sizes < jnp.inf).all(), (error / tolerance).max(), jnp.inf)
        is_shown = shows(lax.stop_gradient(past.last), fixed, tolerance)
        own = Findings(ratio, is_stiff(step.stiffness), is_shown).packed()
        found = Findings.unpacked(jnp.where(taped != 0, taped, own))
        pace, is_kept, is_stuck = state.pace.after(h, free, blur, found.ratio)
        can_turn = jnp.logical_not(is_implicit) & control.heeds_stiffness
        is_held = (can_turn & found.is_stiff) | (wish >= shortest)
        is_slow = (end - t > affordable_steps(size) * h) | (2 * longest > ring_length * h)
        pace = pace.counted(is_kept, is_held & is_slow, is_stuck & can_turn)

        near = after + blur_at(after)
        new = _Front(
            step.x,
            Past(past.ring, piece, past.total + 1, past.cursors + window.passed(delays, near)),
            breaks.after(after, known <= near, echoes <= near, found.is_shown),
            jnp.maximum(old.peaks, sizes),
            _count_below(times, after - blur_at(after)),
        )
        front = _chosen(is_kept & is_running, new, old)
        causes = {
            Outcome.DONE: front.reached == len(times),
            Outcome.NEEDS_IMPLICIT: pace.wants_implicit & (method is Method.EXPLICIT),
            Outcome.SINGULAR: is_stuck & ~can_turn,
            Outcome.RING_FULL: front.past.is_full,
            Outcome.STEP_LIMIT: state.attempts + 1 >= control.most_steps,
        }
        outcome = state.outcome
        for cause, holds in reversed(causes.items()):
            outcome = jnp.where(holds & is_running, np.int32(cause), outcome)
        saved = put(state.saved, old.reached, Piece(t, after, step.coefs[:, shown]).packed())
        return _State(front, pace, saved, state.attempts + 1, outcome), own

    front = _Front(
        problem.initial,
        Past.empty(times[0], size, len(delays), ring_length),
        Breaks.at_start(times[0], len(delays), ring_length),
        jnp.zeros(size),
        jnp.int32(0),
    )
    pace = Pace.first(control, shortest <= 4 * SHORTEST * blur_at(abs(start) + abs(end)))
    saved = jnp.zeros((len(times) + 1, 2 + (DEGREE + 1) * len(shown)))
    return _State(front, pace, saved, jnp.int32(0), jnp.int32(Outcome.RUNNING)), advance


def _at_times(saved: jax.Array, reached: jax.Array, times: jax.Array) -> jax.Array:
    places = jnp.arange(len(times), dtype=jnp.int32)
    is_reached = places < reached
    owners = lax.cummax(jnp.where((saved[:, 1] > saved[:, 0]) & is_reached, places, 0))
    piece = unpacked(saved.at[owners].get(mode="promise_in_bounds"))
    theta = jnp.where(is_reached, times - piece.start, 0) / (piece.end - piece.start)
    return jnp.where(is_reached[:, None], piece.at(theta), jnp.nan)
