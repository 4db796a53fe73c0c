"""The times at which the solution is not smooth, and their echoes through each delay.

A break is followed for as long as it shows: while the polynomials on its two sides differ by more
than the tolerance. So the echoes of a retarded equation fade after a few delays, those of a neutral
one last, and many delays do not bring all their sums.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.simulation.past import Piece, put, taken

# The share of a step over which two sides are compared. Further out, the error of the polynomial
# that is continued would itself pass the tolerance.
_OVERLAP = 0.15
_SHOWS = 3  # tolerances, by which the sides of a break differ if it is followed


class Breaks(NamedTuple):
    """A ring of increasing times, stored late for the same reason as the steps are."""

    ring: Any
    last: jax.Array
    place: jax.Array  # of the last
    total: jax.Array
    cursors: jax.Array  # for each delay, the first break whose echo is still to come
    is_on_trial: jax.Array  # the last step ended on the last break; the next tells if it shows

    @classmethod
    def at_start(cls, start: jax.Array, delays: int, length: int) -> "Breaks":
        cursors = jnp.zeros(delays, jnp.int32)
        return cls(jnp.zeros(length), start, jnp.int32(0), jnp.int32(1), cursors, jnp.bool_(False))

    def stored(self) -> "Breaks":
        return self._replace(ring=put(self.ring, self.place, self.last))

    def echoes(self, delays: jax.Array, blur: jax.Array) -> jax.Array:
        """The next through each delay."""
        is_due = (self.cursors < self.total) & (delays > blur)
        return jnp.where(is_due, taken(self.ring, self.cursors) + delays, jnp.inf)

    def after(
        self, end: jax.Array, is_stop: jax.Array, is_heard: jax.Array, is_shown: jax.Array
    ) -> "Breaks":
        """After a step, which may end on a known stop, and on the echoes that are heard."""
        count = self.total - (self.is_on_trial & ~is_shown)
        is_break = is_stop | (is_heard & (self.cursors < count)).any()
        cursors = jnp.minimum(self.cursors + is_heard, count)
        return Breaks(self.ring, end, count, count + is_break, cursors, is_break)


def shows(left: Piece, right: Piece, tolerance: jax.Array) -> jax.Array:
    """Whether the right piece departs from the continuation of the left."""
    before, after = left.end - left.start, right.end - right.start
    span = _OVERLAP * jnp.minimum(before, after)
    return (abs(left.at(1 + span / before) - right.at(span / after)) > _SHOWS * tolerance).any()


@jax.custom_jvp
def untied(delays: jax.Array) -> jax.Array:
    """The delays; but under differentiation, shortened by amounts that differ and hardly matter.

    A jump adds to a derivative through the step that ends on it and moves with it. Two jumps that
    meet, as with delays of 1 and 2, move differently, so each needs a step of its own.
    """
    return delays


@untied.defjvp
def _untied_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (delays,), (changes,) = primals, tangents
    shares = 1 + jnp.arange(len(delays)) * 0.6180339887498949 % 1
    return delays * (1 - 1e-11 * shares), changes
