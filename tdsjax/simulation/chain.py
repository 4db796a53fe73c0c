"""Integrate a retarded equation through two chains of lags, one half as fine as the other."""

from dataclasses import astuple, dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.approximations.chain_line import check_size, tap_weights, whole_number
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.simulation.inputs import Stops, falls_between_links, find_stops
from tdsjax.simulation.problem import Problem
from tdsjax.simulation.signals import Traced
from tdsjax.simulation.solving import Solution, warn_if_inaccurate, warn_of_failure

_DEFAULT_LINKS, _DEFAULT_STIFF_LINKS = 128, 24
_STIFF_DECAYS = 1e6  # fastest decay rate times duration: about three for each explicit step
_MOST_STIFF_STATES = 30
_MAX_STEPS, _MAX_STIFF_STEPS = 2_000_000, 20_000
_LEAST_SPAN = 1e-3  # of the duration: a link sets the time step, however short the delays are
_RELATIVE_TOLERANCE = 1e-8
_PROBES = np.sort(np.arange(1, 65) * 0.6180339887498949 % 1)  # in step with no oscillation


class Equation(NamedTuple):
    """That of a `Problem` without signals, with a first delay of 0 so that there is one."""

    equations: Traced
    delays: Any

    def rate(self, t: Any, x: jax.Array, delayed: jax.Array) -> jax.Array:
        return self.equations(t, x, delayed[1:])


class Past(NamedTuple):
    """The history wherever the solver needs it."""

    span: jax.Array  # the total delay of each chain
    fine: jax.Array  # at the links of each chain
    coarse: jax.Array
    probed: jax.Array  # each delay before each time at which the result is checked
    is_unresolved: jax.Array


@partial(jax.jit, static_argnames="links")
def sample_past(history: Traced, delays: jax.Array, times: jax.Array, links: int) -> Past:
    """Choose the length of the chains, and read the history no further back than the delays."""
    longest, duration = delays.max(), lax.stop_gradient(times[-1] - times[0])
    span = jnp.where(longest > 0, jnp.maximum(longest, _LEAST_SPAN * duration), duration)
    lags = [span * np.linspace(0, 1, count + 1) for count in (links, links // 2)]
    lags.append((delays - _PROBES[:, None] * duration).ravel())
    values = jax.vmap(history)(times[0] - jnp.clip(jnp.concatenate(lags), 0, longest))
    parts = jnp.split(values.reshape(len(values), -1), np.cumsum([len(x) for x in lags[:2]]))
    return Past(
        span,
        parts[0],
        parts[1],
        parts[2],
        falls_between_links(history, times[0], longest, span, parts[0]),
    )


class _Chain(NamedTuple):
    """Its state has the rows z_0 .. z_m, then at order 2 the rows h z_1' .. h z_m'."""

    links: int
    rate: jax.Array  # 1 / h
    taps: jax.Array  # reads each delay from the rows
    start: jax.Array

    def flow(self, equation: Equation, t: Any, rows: jax.Array) -> jax.Array:
        values, slopes = rows[: self.links + 1], rows[self.links + 1 :]
        drop = values[:-1] - values[1:]
        parts = [slopes, 2 * (drop - slopes)] if len(slopes) else [drop]
        head = equation.rate(t, rows[0], self.taps @ rows)
        return jnp.concatenate([head[None], *(self.rate * part for part in parts)])


def _loaded_chain(samples: jax.Array, delays: jax.Array, span: jax.Array, order: int) -> _Chain:
    links = len(samples) - 1
    taps = jnp.concatenate(tap_weights(delays / span, links, order)[:order], axis=1)
    slopes = -jnp.asarray(jnp.gradient(samples, axis=0))[1:]
    return _Chain(links, links / span, taps, jnp.concatenate([samples, slopes][:order]))


def _unresolved_share(
    readings: jax.Array, rates: jax.Array, x: jax.Array, duration: jax.Array, order: int
) -> jax.Array:
    """A relative error for the case that the chains agree only because both damp an oscillation.

    ``readings`` (3, probes, delays, n) holds the delayed states from the finer chain, from the
    coarser and from the solution ``x`` itself; ``rates`` (3, probes, n) the right-hand side with
    each. A defect that the difference of the chains does not explain counts if it is large in both.
    """
    size = jnp.abs(x).max(axis=0)

    def unexplained(values: jax.Array) -> jax.Array:
        difference, defect = jnp.abs(values[1:] - values[0]).mean(axis=1)
        excess = jnp.maximum(defect - (3 - order) * difference, 0)
        return (excess / jnp.where(size > 0, size, jnp.inf)).max()

    return jnp.minimum(10 * unexplained(readings), duration * unexplained(rates))


def _norm(errors: jax.Array) -> jax.Array:
    """Overflow gives inf / inf, which would make the step NaN until the steps run out."""
    size = jnp.sqrt(jnp.mean(jnp.square(lax.stop_gradient(errors))))
    return jnp.where(jnp.isnan(size), jnp.inf, size)


def _solve(
    flow: Any, start: jax.Array, times: jax.Array, saved: Any, stiff: bool, stops: Stops | None
) -> jax.Array:
    """``saved(state)`` at increasing times; NaN from where the solver gave up."""
    import diffrax

    is_complex = jnp.iscomplexobj(start)

    def real(z: jax.Array) -> jax.Array:  # diffrax wants a real state
        return jnp.stack([z.real, z.imag], axis=-1) if is_complex else z

    def native(y: jax.Array) -> jax.Array:
        return lax.complex(y[..., 0], y[..., 1]) if is_complex else y

    size = lax.stop_gradient(jnp.abs(start).max())
    controller: Any = diffrax.PIDController(
        rtol=_RELATIVE_TOLERANCE,
        atol=1e-10 * jnp.where(size > 0, size, 1),
        pcoeff=0.3,  # damps the step size where stability, not accuracy, limits it
        icoeff=0.4,
        dtmin=1e-15 * (times[-1] - times[0]),  # gives up at once where the solution blows up
        force_dtmin=False,
        norm=_norm,
        dtmax=None if stops is None else stops.longest_step,
    )
    if stops is not None:
        jumps = jnp.sort(lax.stop_gradient(stops.times))
        is_apart = jnp.diff(jumps, prepend=times[0]) > 1e-12 * (times[-1] - times[0])
        jumps = jnp.sort(jnp.where(is_apart, jumps, jnp.inf))
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jumps)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: real(flow(t, native(y)))),
        diffrax.Kvaerno5() if stiff else diffrax.Tsit5(),
        times[0],
        times[-1],
        1e-6 * (times[-1] - times[0]),
        real(start),
        saveat=diffrax.SaveAt(ts=times, fn=lambda t, y, _: real(saved(native(y)))),
        stepsize_controller=controller,
        adjoint=diffrax.RecursiveCheckpointAdjoint(checkpoints=128),
        max_steps=_MAX_STIFF_STEPS if stiff else _MAX_STEPS,
        throw=False,
    )
    return native(jnp.where(jnp.isfinite(solution.ys), solution.ys, jnp.nan))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Settings:
    """What the solver is compiled for."""

    order: int
    stiff: bool
    shown: tuple[int, ...]


@quick_jit
def integrate(
    equation: Equation, past: Past, times: jax.Array, stops: Stops | None, settings: Settings
) -> tuple[jax.Array, jax.Array]:
    """The shown states from the finer chain, and their errors; NaN for bad input."""
    order, stiff, shown = astuple(settings)
    is_valid = (jnp.diff(times) > 0).all() & (times[-1] < jnp.inf) & (equation.delays >= 0).all()
    times = jnp.where(is_valid, times, np.linspace(0, 1e-30, len(times)))  # or diffrax would raise
    fine, coarse = (
        _loaded_chain(
            part.astype(equation.equations.result.dtype), equation.delays, past.span, order
        )
        for part in (past.fine, past.coarse)
    )
    split, duration = len(fine.start), times[-1] - times[0]

    def flow(t: Any, rows: jax.Array) -> jax.Array:
        flows = fine.flow(equation, t, rows[:split]), coarse.flow(equation, t, rows[split:])
        return jnp.concatenate(flows)

    def saved(rows: jax.Array) -> jax.Array:
        readings = fine.taps @ rows[:split], coarse.taps @ rows[split:]
        return jnp.concatenate([rows[:1], rows[split, None], *readings])

    probes = lax.stop_gradient(times[0] + _PROBES * duration)
    earlier = lax.stop_gradient(probes[:, None] - equation.delays).ravel()
    wanted = jnp.concatenate([times, probes, jnp.fmin(jnp.fmax(earlier, times[0]), times[-1])])
    ranks = jnp.argsort(wanted)
    start = jnp.concatenate([fine.start, coarse.start])
    found = _solve(flow, start, wanted[ranks], saved, stiff, stops)
    at_times, at_probes, at_earlier = jnp.split(
        jnp.argsort(ranks), [len(times), len(times) + len(probes)]
    )
    values = found[at_times, 0]

    equation, past, duration, found = lax.stop_gradient((equation, past, duration, found))
    x = found[:, 0]
    true = jnp.where(earlier[:, None] < times[0], past.probed, x[at_earlier])
    true = true.reshape(len(probes), -1, x.shape[1])
    readings = jnp.stack([*jnp.split(found[at_probes, 2:], 2, axis=1), true])
    rates = jax.vmap(jax.vmap(equation.rate), (None, None, 0))(probes, x[at_probes], readings)
    share = _unresolved_share(readings, rates, x, duration, order) + 100 * _RELATIVE_TOLERANCE
    # The difference is at least the finer chain's error once halving h shrinks the error enough.
    error = lax.cummax((3 - order) * jnp.abs(x - found[:, 1]) + share * jnp.abs(x), axis=0)
    is_unresolved = past.is_unresolved | (stops is not None and stops.is_unresolved)
    error = jnp.where(is_unresolved, jnp.inf, error)

    def reported(states: jax.Array) -> jax.Array:
        return jnp.where(is_valid, states[:, np.array(shown)], jnp.nan)

    return reported(values), reported(error[at_times])


@jax.jit
def _undelayed_jacobian(equation: Equation, history: Traced, t: jax.Array) -> jax.Array:
    lags = jnp.append(0.0, equation.delays)
    states = (
        jax.vmap(history)(t - lags).reshape(len(lags), -1).astype(equation.equations.result.dtype)
    )

    def rate(change: jax.Array) -> jax.Array:
        moved = states + change * (lags == 0)[:, None]
        return equation.rate(t, moved[0], moved[1:])

    return jax.jacfwd(rate)(jnp.zeros(states.shape[1]))


def _is_stiff(equation: Equation, history: Traced, times: jax.Array) -> bool:
    if is_traced((equation, history, times)) or history.result.size > _MOST_STIFF_STATES:
        return False
    start, end = np.asarray(times)[[0, -1]]
    jacobian = np.asarray(_undelayed_jacobian(equation, history, start))
    fastest = -np.linalg.eigvals(np.where(np.isfinite(jacobian), jacobian, 0)).real.min()
    return bool(fastest * (end - start) > _STIFF_DECAYS)


def solve_by_chain(
    problem: Problem, times: Any, links: int | None, order: int, stiff: bool | None
) -> Solution:
    """The shown states of a retarded problem, with a warning if they are poor."""
    history, size = problem.history, len(problem.initial)
    if history.result.size > size:
        raise TdsError(
            "A chain of lags treats no equation that is neutral, algebraic or a quotient. "
            "Leave out links and order."
        )
    equation = Equation(problem.equations, jnp.append(0.0, problem.delays))
    stiff = _is_stiff(equation, history, times) if stiff is None else bool(stiff)
    default = _DEFAULT_STIFF_LINKS if stiff else _DEFAULT_LINKS
    links = whole_number("links", default if links is None else links, 2)
    if stiff:
        check_size(size * (2 + order * (links + links // 2)), "links")
    past = sample_past(history, equation.delays, times, links)
    drive = problem.drive
    stops = find_stops(drive, times) if drive is not None and drive.is_timed else None
    found = Solution(
        *integrate(equation, past, times, stops, Settings(order, stiff, problem.shown))
    )
    cause = "the solution may blow up; if it does not, try stiff=True or a shorter time."
    if not is_traced(found) and not warn_of_failure(times, found.values, cause):
        for_pulses = (
            f"Raise links from {links} for a history; for an input, simulate a shorter time."
        )
        warn_if_inaccurate(found, f"Raise links from {links}", for_pulses)
    return found
