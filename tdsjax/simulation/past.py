"""The solution so far: a polynomial for each step, in a ring as long as the longest delay."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.simulation.problem import Problem

DEGREE = 5
# A step reads at most so many earlier ones through a delay. That spares it a search, and it cannot
# stride over the echo of a pulse.
_REACH = 4


class Piece(NamedTuple):
    """w = sum_k coefs[k] theta^k, where theta runs from 0 at the start to 1 at the end."""

    start: jax.Array
    end: jax.Array
    coefs: jax.Array

    def at(self, theta: jax.Array) -> jax.Array:
        return polynomial(self.coefs, theta)

    def packed(self) -> jax.Array:
        return jnp.concatenate([self.start[None], self.end[None], self.coefs.ravel()])


def unpacked(rows: jax.Array) -> Piece:
    size = (rows.shape[-1] - 2) // (DEGREE + 1)
    return Piece(
        rows[..., 0], rows[..., 1], rows[..., 2:].reshape(*rows.shape[:-1], DEGREE + 1, size)
    )


def polynomial(coefs: jax.Array, theta: jax.Array) -> jax.Array:
    value = coefs[..., DEGREE, :]
    for power in reversed(range(DEGREE)):
        value = value * theta[..., None] + coefs[..., power, :]
    return value


class Past(NamedTuple):
    """Step k is in row k of the ring, modulo its length. Step -1 stands for the history."""

    ring: Any
    last: Piece
    total: jax.Array
    cursors: jax.Array  # for each delay, the oldest step that it can still read

    @classmethod
    def empty(cls, start: jax.Array, size: int, delays: int, length: int) -> "Past":
        history = Piece(start - (1 + abs(start)), start, jnp.zeros((DEGREE + 1, size)))
        ring = jnp.zeros((length, len(history.packed())))
        return cls(ring, history, jnp.int32(0), jnp.full(delays, -1, jnp.int32))

    def stored(self) -> "Past":
        """With the last step in the ring. If a read came before the write, XLA would copy it."""
        return self._replace(ring=put(self.ring, self.total - 1, self.last.packed()))

    def window(self, within_history: jax.Array) -> "Window":
        steps = self.cursors[:, None] + np.arange(_REACH, dtype=np.int32)
        pieces = unpacked(taken(self.ring, jnp.minimum(steps, self.total - 1)))
        ends = jnp.where(steps < self.total, lax.stop_gradient(pieces.end), jnp.inf)
        return Window(pieces, ends, self.cursors < 0, within_history)

    @property
    def is_full(self) -> jax.Array:
        return (self.total - self.cursors > len(self.ring)).any()


def put(ring: jax.Array, index: jax.Array, row: jax.Array) -> jax.Array:
    return ring.at[index % len(ring)].set(row, mode="promise_in_bounds", unique_indices=True)


def taken(ring: jax.Array, indices: jax.Array) -> jax.Array:
    return ring.at[indices % len(ring)].get(mode="promise_in_bounds")


class Reading(NamedTuple):
    """What the equations need at some nodes of a step."""

    times: jax.Array  # (nodes,)
    delayed: jax.Array  # (nodes, delays, w)
    is_own: jax.Array  # (nodes, delays): the delay ends in the step itself, which is not yet known


class Window(NamedTuple):
    """For each delay, the few steps that the next one can read."""

    pieces: Piece
    ends: jax.Array  # infinite for a step that has not been made
    has_history: jax.Array
    within_history: jax.Array  # a time at which the history is defined, for reads that are not used

    def horizon(self, delays: jax.Array) -> jax.Array:
        """How far the next step may go."""
        return (self.ends[:, -1] + delays).min(initial=jnp.inf)

    def passed(self, delays: jax.Array, t: jax.Array) -> jax.Array:
        return (self.ends <= (t - delays)[:, None]).sum(axis=1, dtype=jnp.int32)

    def read(
        self, problem: Problem, t: jax.Array, h: jax.Array, nodes: np.ndarray, blur: jax.Array
    ) -> Reading:
        """At t + h nodes. The ends are moved inwards by `blur`, to the step's side of any jump."""
        margin = jnp.minimum(blur, h / 2)
        times = t + h * nodes
        times += lax.stop_gradient(jnp.clip(times, t + margin, t + h - margin) - times)
        earlier = times[:, None] - problem.delays
        piece = jax.tree.map(lambda x: x[None, :, 0], self.pieces)
        for k in range(1, _REACH):
            is_later = earlier >= self.ends[:, k - 1]
            piece = Piece(
                jnp.where(is_later, self.pieces.start[:, k], piece.start),
                jnp.where(is_later, self.pieces.end[:, k], piece.end),
                jnp.where(is_later[..., None, None], self.pieces.coefs[:, k], piece.coefs),
            )
        # In this order the nodes share the rounding of t, which a steep layer would magnify.
        offsets = (t - problem.delays - piece.start) + h * nodes[:, None]
        theta = offsets / (piece.end - piece.start)
        values = piece.at(jnp.where(theta < -1, -1, jnp.where(theta > 2, 2, theta)))
        is_history = self.has_history & (earlier < self.ends[:, 0])
        within = jnp.where(is_history, earlier, self.within_history)
        history = jax.vmap(jax.vmap(problem.history))(within).reshape(values.shape)
        return Reading(times, jnp.where(is_history[..., None], history, values), earlier >= t)
