"""The matrices of a periodic system as polynomials, on pieces of the period that end at each jump.

From the left, each piece is as long as one polynomial can follow the matrices. Its end is found by
bisection, so it stops at a jump or a kink whether or not that was declared. Time is measured in
periods, and the states in balanced units. This is pure JAX; what follows it needs only arrays.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial.chebyshev import chebvander

from tdsjax.model.periodic.form import (
    BREAK_ROUNDING,
    Inspection,
    PeriodicForm,
    balancing,
    entry_weights,
    inspect,
    sizes_of,
)

NODES = -np.cos(np.linspace(0, np.pi, 32))
"""Chebyshev points on [-1, 1]. They include the ends, so a jump cannot hide beyond the last."""

TO_SERIES = np.linalg.inv(chebvander(NODES, len(NODES) - 1))
"""From values at the nodes to the coefficients of a Chebyshev series."""

_SURVEY = (np.arange(4096) + 2**-0.5) / 4096  # a pulse that falls between these is not seen
_TOLERANCE = 1e-13  # of a piece's misfit times its width, as a share of the matrices' size
_SHORTEST = 16 * BREAK_ROUNDING
_HALVINGS = 50  # which reach the rounding of a phase
_ENTRIES = 2**19  # of a table, unless that leaves fewer than `_FEWEST_PIECES`
_FEWEST_PIECES, _MOST_PIECES = 48, 512

Sampler = Callable[[Any], jax.Array]
"""A function of a vector of phases."""


class Pieces(NamedTuple):
    """Arrays of a fixed capacity, of which the first ``count`` rows are in use."""

    count: Any
    edges: Any  # (capacity + 1,) from 0 up; they reach 1 unless the capacity was too small
    degrees: Any  # (capacity,) of the polynomials that are needed
    values: Any  # (capacity, nodes, delays, states, states) of period * matrices
    delays: Any  # in periods
    units: Any  # of the states
    inspection: Inspection


class _Bisection(NamedTuple):
    good: jax.Array  # an end up to which one polynomial fits
    bad: jax.Array
    trial: jax.Array
    degree: jax.Array
    steps: jax.Array
    is_done: jax.Array


def pieces_of(form: PeriodicForm, followed: Sampler | None = None) -> Pieces:
    """``followed`` gives the matrices and others, if the pieces must suit those too."""
    inspection, breaks = inspect(form), form.breaks
    entries = len(NODES) * len(form.multiples) * form.states**2
    capacity = min(max(_ENTRIES // entries, _FEWEST_PIECES), _MOST_PIECES) + len(breaks)
    probe = _mixture_of(followed or form.at_phases)
    units, survey = balancing(sizes_of(form.at_phases)), probe(jnp.asarray(_SURVEY))
    size = jnp.maximum(jnp.abs(survey).max(), 1.0)

    def add_piece(state: tuple) -> tuple:
        count, edges, degrees, values = state
        start = edges[count]
        is_ahead = (breaks > start + _SHORTEST) & (breaks < 1 - _SHORTEST)
        limit = jnp.where(is_ahead, breaks, 1.0).min(initial=1.0)
        stop, degree = _longest(lambda x: probe(x) / size, survey / size, start, limit)
        values = values.at[count].set(values_on(form, units, start, stop))
        return count + 1, edges.at[count + 1].set(stop), degrees.at[count].set(degree), values

    def is_open(state: tuple) -> jax.Array:
        count, edges = state[:2]
        return inspection.is_valid & (count < capacity) & (edges[count] < 1)

    shape = (capacity, len(NODES), len(form.multiples), form.states, form.states)
    values = jnp.zeros(shape, float if form.is_real else complex)
    start = jnp.zeros((), int), jnp.zeros(capacity + 1), jnp.zeros(capacity, int), values
    return Pieces(*lax.while_loop(is_open, add_piece, start), delays_of(form), units, inspection)


def values_on(form: PeriodicForm, units: jax.Array, start: Any, stop: Any) -> jax.Array:
    """One row of `Pieces.values`."""
    return form.at_phases(_nodes_on(start, stop)) * (form.period * units / units[:, None])


def delays_of(form: PeriodicForm) -> jax.Array:
    """In periods."""
    known = np.array([np.nan if count is None else count for count in form.multiples])
    return jnp.where(np.isnan(known), form.delays / form.period, known)


def _mixture_of(at_phases: Sampler) -> Sampler:
    """One real sum of all entries, of size 1. Its weights are generic, so that no jump cancels."""
    weights = entry_weights(sizes_of(at_phases))

    def mixture(phases: Any) -> jax.Array:
        matrices = at_phases(phases)
        generic = np.random.default_rng(0).uniform(0.5, 1, (2, *matrices.shape[1:]))
        if jnp.iscomplexobj(matrices):
            matrices = matrices.real + generic[1] * matrices.imag
        return (matrices * (generic[0] * weights)).sum(axis=(1, 2, 3))

    return mixture


def _nodes_on(start: Any, stop: Any) -> jax.Array:
    """The outer ones lie just inside, on the piece's own side of a jump."""
    return (start + stop) / 2 + NODES * ((stop - start) / 2 - BREAK_ROUNDING)


def _longest(probe: Sampler, survey: jax.Array, start: Any, limit: Any) -> tuple[Any, Any]:
    """The furthest end of a piece, up to ``limit``, and the degree that it needs."""

    def halve(last: _Bisection) -> _Bisection:
        width = last.trial - start
        series = TO_SERIES @ probe(_nodes_on(start, last.trial))
        terms = jnp.abs(series) * width

        def with_survey(tail: jax.Array) -> jax.Array:
            """It looks for what the nodes missed, and must not trip on their rounding."""
            places = (2 * _SURVEY - start - last.trial) / (width - 2 * BREAK_ROUNDING)
            missed = jnp.where(jnp.abs(places) < 1, _series_at(series, places) - survey, 0.0)
            return jnp.maximum(tail, jnp.abs(missed).max() * width / 100)

        tail = terms[-4:].max()
        is_surveyed = (tail <= _TOLERANCE) & (width * len(_SURVEY) > 1)
        misfit = lax.cond(is_surveyed, with_survey, lambda tail: tail, tail)
        fits = (misfit <= _TOLERANCE) | (width <= _SHORTEST)
        good, bad = jnp.where(fits, last.trial, last.good), jnp.where(fits, last.bad, last.trial)
        degree = jnp.where(terms > _TOLERANCE, np.arange(len(NODES)), 0).max()
        # Where the polynomial is nearly used up, no jump is in the way.
        is_done = fits & ((good >= limit) | (misfit > _TOLERANCE / 10) | (width <= _SHORTEST))
        is_done |= last.steps >= _HALVINGS
        degree = jnp.where(fits, degree, last.degree)
        return _Bisection(good, bad, (good + bad) / 2, degree, last.steps + 1, is_done)

    zero = jnp.zeros((), int)
    first = _Bisection(start, limit, limit, zero, zero, jnp.array(False))
    found = lax.while_loop(lambda state: ~state.is_done, halve, first)
    return jnp.where(limit - found.good < _SHORTEST, limit, found.good), found.degree


def _series_at(series: jax.Array, places: jax.Array) -> jax.Array:
    """Clenshaw's recurrence."""

    def step(last: tuple, term: jax.Array) -> tuple:
        return (term + 2 * places * last[0] - last[1], last[0]), None

    zero = jnp.zeros_like(places * series[0])
    (first, second), _ = lax.scan(step, (zero, zero), series, reverse=True)
    return first - places * second
