"""A linear system D(d/dt) x = forcing(t) as a `Problem`.

Its states are the derivatives of each unknown below the highest, and then those of the kernels'
filters. Its signals are the highest derivatives that are delayed or algebraic, the inputs of
windows that follow other windows, and x itself if it is not among all these.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.simulation.histories import checked_history, first_entries, with_derivatives
from tdsjax.simulation.inputs import find_history_stops
from tdsjax.simulation.memory import Filter, WindowFilter, average_of, filters_of
from tdsjax.simulation.problem import Problem, problem_of
from tdsjax.simulation.signals import Traced, state_signal, traced
from tdsjax.simulation.terms import Linear, Term, lead_of

_PANELS = 256, 24, 8  # of each integral over the history, if one, two or three are nested
_MOST_CUTS = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Stage:
    """A filter, and where its input is."""

    filter: Filter
    first: int = field(metadata={"static": True})  # of its states
    entries: tuple[int, ...] = field(metadata={"static": True})  # of the input in w, if it is there
    near: int | None = field(metadata={"static": True})  # the rows of `delayed` for the input
    far: int | None = field(metadata={"static": True})

    def states(self, x: jax.Array) -> jax.Array:
        shape = self.filter.count, len(self.entries)
        return x[self.first : self.first + shape[0] * shape[1]].reshape(shape)

    def read(self, delayed: jax.Array, row: int | None) -> Any:
        return None if row is None else delayed[row, np.array(self.entries)]


class _Places:
    """Where each derivative of each unknown is in w, and each delay in `delayed`."""

    def __init__(self, linear: Linear, remembered: int) -> None:
        degrees = linear.degrees
        self.powers = np.concatenate([np.arange(degree) for degree in degrees])
        self.unknowns = np.repeat(np.arange(len(degrees)), degrees)
        self.core = len(self.powers)
        self.states = self.core + remembered
        is_read = [
            x.columns & (degrees == x.power) for x in linear.terms if x.is_delayed or x.kernels
        ]
        self.kept = np.flatnonzero(np.any([*is_read, degrees == 0], axis=0))
        self.size = self.states + len(self.kept)
        self.table = np.full((degrees.max() + 1, len(degrees)), -1)
        self.table[self.powers, self.unknowns] = np.arange(self.core)
        self.table[degrees[self.kept], self.kept] = np.arange(self.states, self.size)
        self.delays: list[Any] = []

    def row(self, delay: Any) -> int:
        for at, other in enumerate(self.delays):
            if other is delay or (not is_traced((other, delay)) and other == delay):
                return at
        self.delays.append(delay)
        return len(self.delays) - 1

    def added(self, count: int) -> tuple[int, ...]:
        self.size += count
        return tuple(range(self.size - count, self.size))


def _stages(term: Term, filters: list[Filter], first: int, places: _Places) -> list[_Stage]:
    entries = tuple(places.table[term.power, term.columns].tolist())
    stages: list[_Stage] = []
    for own in filters:
        near = places.row(term.delay) if term.is_delayed and not stages else None
        far = None
        if isinstance(own, WindowFilter):
            far = places.row(own.delay if stages else term.delay + own.delay)
            entries = places.added(len(entries)) if stages else entries
        stages.append(_Stage(own, first, entries, near, far))
        first += own.count * len(entries)
    return stages


def linear_problem(linear: Linear, history: Any, forcing: Any, times: Any) -> Problem:
    """The problem whose shown entries are x."""
    start, duration = times[0], times[-1] - times[0]
    spread = [x for x in linear.terms if x.kernels and x.columns.any()]
    filters = [filters_of(term.kernels, start, duration) for term in spread]
    counts = [
        x.columns.sum() * sum(f.count for f in own) for x, own in zip(spread, filters, strict=True)
    ]
    places = _Places(linear, int(sum(counts)))
    firsts = (places.core + np.cumsum([0, *counts])).tolist()
    chains = [_stages(*each, places) for each in zip(spread, filters, firsts, strict=False)]
    rows = [places.row(x.delay) if x.is_delayed and not x.kernels else None for x in linear.terms]
    is_own = np.array_equal(linear.outlet, np.eye(len(linear.degrees)))
    shown = places.table[0] if is_own else places.added(len(linear.outlet))

    # The highest derivatives are `gains` times the vector of all that is known.
    xp = jnp if is_traced(linear.terms) else np
    blocks = [np.zeros((len(linear.degrees), places.core))]
    read = np.unique(places.table[places.table >= 0])
    blocks += [np.zeros((len(linear.degrees), len(read))) for _ in places.delays]
    for term, row in zip(linear.terms, rows, strict=True):
        if not term.kernels:
            at, entries = (0, np.arange(places.core)) if row is None else (row + 1, read)
            is_place = places.table[min(term.power, len(places.table) - 1), :, None] == entries
            blocks[at] = blocks[at] + term.coef @ (is_place & term.columns[:, None])
    blocks += [term.coef[:, term.columns] for term in spread]
    gains = -xp.linalg.solve(
        lead_of(linear.terms, linear.degrees), xp.hstack([*blocks, -linear.inlet])
    )
    slopes = places.table[places.powers + 1, places.unknowns]
    slopes = np.where((slopes >= 0) & (slopes < places.core), slopes, places.core + places.unknowns)
    load = state_signal(0.0 if forcing is None else forcing, "forcing", linear.shape, 1)
    drive = traced("forcing", lambda t, x: x[0](t + x[1]).ravel(), [], (load, linear.advance))

    def equations(t: jax.Array, x: jax.Array, delayed: jax.Array, bound: tuple) -> tuple:
        gains, chains, drive, outlet = bound
        outputs = [
            [s.filter.output(s.states(x), s.read(delayed, s.far)) for s in c] for c in chains
        ]
        past = delayed if len(read) == places.size else delayed[:, read]
        known = [x[: places.core], past.ravel(), *(own[-1] for own in outputs), drive(t)]
        tops = _product(gains, jnp.concatenate(known))
        w = jnp.append(x, tops[places.kept])
        rates, signals = [jnp.append(x[: places.core], tops)[slopes]], [tops[places.kept]]
        for chain, own in zip(chains, outputs, strict=True):
            head = chain[0]
            source = (
                w[np.array(head.entries)] if head.near is None else head.read(delayed, head.near)
            )
            for stage, near in zip(chain, [source, *own], strict=False):
                far = stage.read(delayed, stage.far)
                rates.append(stage.filter.rates(t, stage.states(x), near, far).ravel())
                signals += [near] if stage is not head and far is not None else []
        signals += [] if is_own else [outlet @ w[places.table[0]]]
        return jnp.concatenate(rates), jnp.concatenate(signals)

    delays = (jnp if is_traced(places.delays) else np).asarray(places.delays, float)
    lags = [term.delay for term in spread]
    past, initial = _history(linear, history, places, chains, lags, start, delays)
    return problem_of(
        equations,
        (gains, chains, drive, linear.outlet),
        delays=delays,
        history=past,
        initial=initial,
        shown=list(shown),
        drive=drive,
    )


def _product(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """Written out if it is small, or XLA:CPU calls a routine for each lane of a vmap."""
    return (matrix * vector).sum(axis=1) if matrix.size <= 256 else matrix @ vector


def _history(
    linear: Linear,
    history: Any,
    places: _Places,
    chains: list[list[_Stage]],
    lags: list[Any],
    start: Any,
    delays: Any,
) -> tuple[Traced, jax.Array]:
    """That of w, with zeros for entries that no delay reads; and the initial state."""
    powers, unknowns = np.nonzero(places.table >= 0)
    entries, is_given = places.table[powers, unknowns], np.count_nonzero(linear.intake, axis=1) > 0
    degree = max(int(linear.degrees[is_given].max()), 1)
    is_neutral = bool((powers[is_given[unknowns]] == degree).any())
    longest = (jnp if is_traced(delays) else np).max(delays, initial=0)
    parts = with_derivatives(history, linear.shape, degree, is_neutral, start, longest)
    count, sources = (
        parts.result.shape[0],
        np.full(places.size, parts.result.shape[0] * len(is_given)),
    )
    sources[entries] = np.minimum(powers * len(is_given) + unknowns, sources[entries])
    is_own = np.array_equal(linear.intake, np.eye(len(is_given)))

    def direct(t: jax.Array, bound: tuple) -> jax.Array:
        parts, intake = bound
        values = parts(t).reshape(count, -1)
        return jnp.append(values if is_own else values @ intake.T, 0)[sources]

    plain = checked_history(traced("history", direct, [], (parts, linear.intake)), start, longest)
    if not chains:
        return plain, first_entries(plain, start, places.states)
    if plain.is_timed and max(map(len, chains)) > len(_PANELS):
        raise TdsError("A product of so many kernels needs a constant history. Give numbers.")

    def whole(t: jax.Array, bound: tuple) -> jax.Array:
        plain, chains, lags = bound
        w = plain(t)
        for chain, lag in zip(chains, lags, strict=True):
            for at, stage in enumerate(chain):
                if at and stage.far is not None:
                    value = _output(chain[:at], plain, lag, jnp.zeros(0), len(chain))(t)
                    w = w.astype(jnp.result_type(w, value)).at[np.array(stage.entries)].set(value)
        return w

    initial = _initial(plain, start, places.states, chains, lags)
    return traced("history", whole, [], (plain, chains, lags)), initial


def _filled(chain: list[_Stage], history: Traced, lag: Any, stops: Any, depth: int) -> Callable:
    """The states of the last filter, as a function of a time up to the start."""
    source, last = _output(chain[:-1], history, lag, stops, depth, chain[0]), chain[-1].filter
    if not history.is_timed:
        return lambda t: last.at_rest(source(t))
    cuts = stops + lag if len(chain) == 1 else jnp.zeros(0)
    return lambda t: last.filled(average_of(source, t, cuts), _PANELS[depth - 1])


def _output(
    chain: list[_Stage], history: Traced, lag: Any, stops: Any, depth: int, head: Any = None
) -> Callable:
    if not chain:
        return lambda t: history(t - lag)[np.array(head.entries)]
    states, last = _filled(chain, history, lag, stops, depth), chain[-1].filter
    source = _output(chain[:-1], history, lag, stops, depth, chain[0])
    return lambda t: last.output(states(t), source(t - getattr(last, "delay", 0)))


@partial(jax.jit, static_argnums=2)
def _initial(history: Traced, start: Any, count: int, chains: list, lags: list) -> jax.Array:
    remembered = []
    for chain, lag in zip(chains, lags, strict=True):
        stops = jnp.zeros(0)
        if history.is_timed:
            reach = lag + sum(stage.filter.reach for stage in chain)
            stops = -jnp.sort(
                -jnp.nan_to_num(find_history_stops(history, start, reach).times, posinf=-1e300)
            )
        for at in range(len(chain)):
            states = _filled(chain[: at + 1], history, lag, stops[:_MOST_CUTS], len(chain))(start)
            remembered.append(states.ravel())
    return jnp.concatenate([history(start)[: count - sum(map(len, remembered))], *remembered])
