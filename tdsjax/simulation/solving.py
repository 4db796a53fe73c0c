"""Solve a `Problem` twice, for its values and their error; and say why, if that fails."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.compiling import is_inside_jit, quick_jit
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.simulation.breaks import untied
from tdsjax.simulation.control import Control, Method, affordable_steps
from tdsjax.simulation.inputs import Stops, find_history_stops, find_stops
from tdsjax.simulation.problem import Problem
from tdsjax.simulation.signals import traced
from tdsjax.simulation.stepping import Outcome, march

_DEFAULT_RTOL, _LEAST_RTOL = 1e-10, 1e-13
_DEFAULT_STEPS = 1_000_000
_DEFAULT_RING = 2048
_MOST_RING_BYTES = 2**30
_LOOSER = 64  # the second solution's tolerance, at which its steps are over twice as long
# Their difference is then about 50 errors. Only a part of that is claimed, for the cases in which
# the error falls more slowly than the tolerance.
_CLAIMED = 3
_FEWEST_STEPS = np.array([47.0, 29.0])  # so that the two differ even where any step would do
_POOR_ACCURACY = 0.05

_CAUSES = {
    Outcome.SINGULAR: "the solution blows up there, or the equation is not finite or solvable.",
    Outcome.STEP_LIMIT: "it reached the step limit. Raise max_steps or rtol, and under grad "
    "kept_steps; or look for a right-hand side that switches back and forth without end.",
    Outcome.RING_FULL: "the longest delay spans more steps than are kept. Raise kept_steps or "
    "rtol, or look for a blow-up or a right-hand side that switches back and forth without end.",
    Outcome.NEEDS_IMPLICIT: "a delay is far shorter than the steps. Leave out stiff=False.",
}


@dataclass(frozen=True)
class Options:
    """The keywords of `simulate` that steer the solver. None stands for the default."""

    rtol: Any = None
    atol: Any = None
    stiff: bool | None = None
    max_steps: int | None = None
    kept_steps: int | None = None

    def __post_init__(self) -> None:
        for name, least in (
            ("rtol", _LEAST_RTOL),
            ("atol", 0),
            ("max_steps", 1),
            ("kept_steps", 8),
        ):
            value = getattr(self, name)
            if value is None or (is_traced(value) and name != "kept_steps"):
                continue
            is_real = not is_traced(value) and np.asarray(value).dtype.kind in "iuf"
            if not (is_real and np.ndim(value) == 0 and least <= value < np.inf):
                raise TdsError(f"{name} is {value!r:.40}. Give one number, {least:g} or more.")


class Solution(NamedTuple):
    """Each of shape (times, shown)."""

    values: jax.Array
    error: jax.Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Plan:
    """What the solver is compiled for."""

    method: Method
    ring_length: int


def solve(problem: Problem, times: Any, options: Options | None = None) -> Solution:
    """The shown entries at increasing times, the first of which is the start.

    It works under jit, vmap and grad, and warns if it gives up or the error is large.
    """
    options = options or Options()
    control = Control(
        _DEFAULT_RTOL if options.rtol is None else options.rtol * 1.0,
        np.nan if options.atol is None else options.atol * 1.0,
        _DEFAULT_STEPS * 1.0 if options.max_steps is None else options.max_steps * 1.0,
        options.stiff is None,
    )
    is_concrete = not (is_traced((problem, times, control)) or is_inside_jit())
    method = _first_method(problem, times, options, is_concrete)
    plan = _Plan(method, int(options.kept_steps or _DEFAULT_RING))
    while True:
        solution, outcome = _solve(problem, times, control, plan)
        if not is_concrete:
            _warn_when_run(outcome)
            return solution
        longer = 16 * plan.ring_length
        fits = 64 * longer * problem.history.result.size <= _MOST_RING_BYTES
        if outcome == Outcome.NEEDS_IMPLICIT:
            plan = replace(plan, method=Method.IMPLICIT)
        elif outcome == Outcome.RING_FULL and fits and options.kept_steps is None:
            plan = replace(plan, ring_length=longer)
        else:
            cause = _CAUSES.get(Outcome(int(outcome)), "")
            if not warn_of_failure(times, solution.values, cause):
                for_pulses = "Name their edges in `jumps`, or simulate a shorter time."
                warn_if_inaccurate(solution, "Lower rtol", for_pulses)
            return solution


def _first_method(problem: Problem, times: Any, options: Options, is_concrete: bool) -> Method:
    """Compile the implicit method only if it may be needed."""
    if options.stiff:
        return Method.IMPLICIT
    if is_traced((problem.delays, times)):
        return Method.EITHER
    shortest, duration = (
        np.min(np.asarray(problem.delays), initial=np.inf),
        np.ptp(np.asarray(times)),
    )
    if shortest * _DEFAULT_STEPS < duration:
        return Method.IMPLICIT
    is_long = shortest * min(affordable_steps(0), _DEFAULT_RING / 2) > duration
    return Method.EXPLICIT if is_concrete or (is_long and options.stiff is False) else Method.EITHER


def _real(problem: Problem) -> Problem:
    """With the two parts of each complex entry side by side, since no equation need be analytic."""

    def split(w: jax.Array) -> jax.Array:
        return jnp.stack([w.real, w.imag], axis=-1).ravel()

    def equations(t: jax.Array, x: jax.Array, delayed: jax.Array, inner: Any) -> jax.Array:
        return split(inner(t, *(lax.complex(y[..., ::2], y[..., 1::2]) for y in (x, delayed))))

    initial = split(problem.initial)
    examples = [initial, np.zeros((len(problem.delays), 2 * problem.history.result.size))]
    return replace(
        problem,
        equations=traced("right-hand side", equations, examples, problem.equations),
        history=traced("history", lambda t, inner: split(inner(t)), [], problem.history),
        initial=initial,
        shown=tuple(2 * entry + part for entry in problem.shown for part in (0, 1)),
    )


def _known_stops(problem: Problem, times: jax.Array) -> Stops:
    """The jumps that are named or found, and the first echoes of those in the history."""
    start, named = times[0], jnp.sort(jnp.append(problem.jumps, jnp.inf))
    found = [Stops(jnp.zeros(0), jnp.inf, False, 0.0)]

    def unnamed(stops: jax.Array) -> jax.Array:
        """A jump that is also named must move as the name does."""
        near = 1e-13 * (abs(times).max() + problem.delays.max(initial=0))
        return jnp.where(
            named[jnp.searchsorted(named, stops - near)] < stops + near, jnp.inf, stops
        )

    before, after = [jnp.where(named < start, named, jnp.inf)], [named]
    if problem.drive is not None and problem.drive.is_timed:
        found.append(find_stops(problem.drive, times))
        after.append(unnamed(found[-1].times))
        # Who has named every pulse that was seen has named the others too.
        is_trusted = len(problem.jumps) > 0 and jnp.isinf(after[-1]).all()
        found[-1] = found[-1]._replace(is_unresolved=found[-1].is_unresolved > is_trusted)
    if problem.history.is_timed and len(problem.delays):
        found.append(find_history_stops(problem.history, start, problem.delays.max()))
        before.append(unnamed(found[-1].times))
    echoes = jnp.concatenate(before)[:, None] + problem.delays
    return Stops(
        jnp.sort(jnp.concatenate([*after, echoes.ravel()])),
        jnp.array([x.longest_step for x in found]).min(),
        jnp.array([x.is_unresolved for x in found]).any(),
        jnp.array([x.size for x in found]).max(),
    )


@quick_jit
def _solve(
    problem: Problem, times: jax.Array, control: Control, plan: _Plan
) -> tuple[Solution, jax.Array]:
    is_complex = jnp.iscomplexobj(problem.initial)
    is_valid = (jnp.diff(times) > 0).all() & (times[-1] - times[0] < jnp.inf)
    is_valid &= ((problem.delays >= 0) & (problem.delays < jnp.inf)).all()
    times = jnp.where(is_valid, times, np.linspace(0, 1, len(times)))
    problem = replace(problem, delays=untied(jnp.where(is_valid, problem.delays, 1.0)))
    stops = _known_stops(problem, times)
    problem, control = _real(problem) if is_complex else problem, lax.stop_gradient(control)
    duration = lax.stop_gradient(times[-1] - times[0])

    def run(settings: tuple) -> tuple[jax.Array, jax.Array]:
        looser, fewest = settings
        own = control._replace(
            rtol=looser * control.rtol,
            atol=looser * control.atol,
            least_size=1e-9 * stops.size * duration,  # or the far tail of a pulse would be resolved
            longest_step=jnp.minimum(duration / fewest, stops.longest_step),
            most_steps=jnp.where(is_valid, control.most_steps, 0),
        )
        return march(problem, times, stops.times, own, plan.method, plan.ring_length)

    both, outcomes = lax.map(run, (np.array([1.0, _LOOSER]), _FEWEST_STEPS))
    both = lax.complex(both[..., ::2], both[..., 1::2]) if is_complex else both
    values = jnp.where(is_valid, both[0], jnp.nan)
    fine, coarse = lax.stop_gradient((values, both[1]))
    error = abs(fine - coarse) / _CLAIMED + control.rtol * abs(fine) + jnp.nan_to_num(control.atol)
    error = lax.cummax(jnp.where(jnp.isnan(error) | stops.is_unresolved, jnp.inf, error), axis=0)
    # Another try mends the second solution too; any other failure of it shows in the error.
    outcome = jnp.where(outcomes[1] >= Outcome.RING_FULL, outcomes.max(), outcomes[0])
    solution = Solution(values, jnp.where(jnp.isnan(fine), jnp.nan, error))
    return solution, jnp.where(is_valid, outcome, Outcome.DONE)


@jax.jit
def _warn_when_run(outcome: jax.Array) -> None:
    from equinox.internal import unvmap_max

    def warn(outcome: Any) -> None:
        cause = _CAUSES[Outcome(int(outcome))]
        warn_uncertified(f"The solver gave up, so later values are NaN: {cause}")

    worst = unvmap_max(outcome)
    lax.cond(worst != Outcome.DONE, partial(jax.debug.callback, warn, worst), lambda: None)


def warn_of_failure(times: Any, values: Any, cause: str) -> bool:
    """Whether some values are NaN."""
    if (failed := np.isnan(values).any(axis=1)).any():
        when = np.asarray(times)[failed.argmax()]
        warn_uncertified(
            f"The solver gave up before t = {when:g}, so later values are NaN: {cause}"
        )
    return bool(failed.any())


def warn_if_inaccurate(solution: Solution, remedy: str, for_pulses: str) -> None:
    values, error = map(np.asarray, solution)
    if np.isinf(error[0]).any():
        warn_uncertified(
            "The history or the input has pulses too short to follow, so the error is unknown. "
            + for_pulses
        )
    elif not error.max() <= _POOR_ACCURACY * (size := np.abs(values).max()):
        warn_uncertified(
            f"The estimated error is {error.max():.2g}, for values up to {size:.2g}. "
            f"{remedy}; a chaotic solution can be followed only for a while."
        )
