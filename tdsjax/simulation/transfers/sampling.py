"""Samples a step response on a grid, and then wherever its events are."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import is_traced
from tdsjax.simulation.solving import Options
from tdsjax.simulation.transfers.driving import from_each_input
from tdsjax.simulation.transfers.events import EVENTS
from tdsjax.simulation.transfers.realisation import Realisation

_LEAST_SAMPLES, _LEAST_IN_BRACKET = 8190, 256
_BEYOND = 1.001  # of the duration, so that a stencil at the end fits


def with_integrals(model: Realisation) -> Realisation:
    """The integrals of the outputs as more outputs. A jump in time moves only those smoothly."""
    xp = jnp if is_traced((model.present, model.past)) else np
    n, (outputs, inputs), size = model.states, model.shape, len(model.present)
    rows = np.eye(size + 1)[np.r_[:n, size - outputs : size, n:size, [size] * outputs], :-1]
    present = rows @ model.present
    reading = np.eye(len(rows), outputs, outputs - len(rows))
    present = xp.hstack([present[:, :n], reading, present[:, n:]])
    past = xp.pad(rows @ model.past, [(0, 0), (0, 0), (0, outputs)])
    return replace(model, present=present, past=past, shape=(2 * outputs, inputs))


class Runs(NamedTuple):
    """Step responses of a model with integrals. Each has as many times, and so the same code."""

    model: Realisation
    options: Options

    @property
    def outputs(self) -> int:
        return self.model.shape[0] // 2

    @property
    def width(self) -> int:
        """The samples of one bracket."""
        return max(_LEAST_IN_BRACKET, _LEAST_SAMPLES // (len(EVENTS) * self.outputs))

    @property
    def samples(self) -> int:
        return self.width * len(EVENTS) * self.outputs

    def grid(self, duration: Any) -> jax.Array:
        return _grid(self.model.delays, duration, self.samples)

    def on_grid(self, times: jax.Array) -> list[jax.Array]:
        found = from_each_input(self.model, _beyond(times), self.options)
        return _leading(found, self.outputs)

    def at(self, times: jax.Array, duration: Any) -> list[jax.Array]:
        """The values and the integrals, at times of shape (inputs, outputs, events, samples)."""
        count = times[0].size if is_traced(self.model) else self.samples
        ordered, ranks = _in_order(times, duration, count)
        return _of_entries(from_each_input(self.model, ordered, self.options).values, ranks)


@partial(jax.jit, static_argnums=2)
def _grid(delays: jax.Array, duration: jax.Array, count: int) -> jax.Array:
    """Half is even. The rest crowds after the start and after each delay, where fast modes show."""
    even = np.linspace(0, 1, count - count // 2)
    starts = jnp.stack([0 * delays, jnp.where(delays < duration, delays, 0)], axis=1).ravel()
    starts = jnp.resize(starts, (count // 2,))  # zeros, if there is no delay
    crowded = starts + (duration - starts) * np.geomspace(1e-8, 0.9, count // 2)
    return _apart(jnp.sort(jnp.append(duration * even, crowded)))


def _apart(times: jax.Array) -> jax.Array:
    return times + abs(times) * 2 * EPSILON * np.arange(times.shape[-1])


@jax.jit
def _beyond(times: jax.Array) -> jax.Array:
    return jnp.append(times, _BEYOND * times[-1])


@partial(jax.jit, static_argnums=1)
def _leading(found: Any, outputs: int) -> list[jax.Array]:
    return [part[:, :-1, :outputs] for part in found]


@partial(jax.jit, static_argnums=2)
def _in_order(times: jax.Array, duration: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """A row of `count` times and the end for each input; and where in it each time went."""
    rows = times.reshape(len(times), -1)
    ends = jnp.full((len(rows), count + 1 - rows.shape[1]), _BEYOND * duration)
    order = jnp.argsort(rows, axis=1)
    ordered = jnp.hstack([jnp.take_along_axis(rows, order, axis=1), ends])
    return _apart(ordered), jnp.argsort(order, axis=1).reshape(times.shape)


@jax.jit
def _of_entries(values: jax.Array, ranks: jax.Array) -> list[jax.Array]:
    inputs, outputs = np.indices(ranks.shape, sparse=True)[:2]
    return [half[inputs, ranks, outputs] for half in jnp.split(values, 2, axis=2)]
