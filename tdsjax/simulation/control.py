"""The choice of each step: its method, its length, and whether it is kept."""

from enum import Enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SHORTEST = 16  # blurs; such a step is kept whatever its error, to cross a jump that nobody named
PATIENCE = 20  # steps that are held back, before the implicit method takes over
_MOST_FORCED = 32  # of the shortest steps in a row
_STIFF = 0.5  # h times the fastest rate; accuracy alone keeps this below 0.2


class Method(Enum):
    EXPLICIT = "stops where the implicit method is needed"
    IMPLICIT = "from the start"
    EITHER = "turns implicit where that is needed; under vmap all lanes do"


class Control(NamedTuple):
    """What is asked of the steps."""

    rtol: Any
    atol: Any  # NaN to follow the size of the solution
    most_steps: Any
    heeds_stiffness: Any
    least_size: Any = 0.0  # of the solution, even while it is at rest
    longest_step: Any = np.inf

    def absolute(self, peaks: jax.Array, shown: np.ndarray) -> jax.Array:
        """By default free of units: a share of each entry's peak, and far less of the result's."""
        size = 1e-2 * peaks + 1e-5 * peaks[shown].max() + self.least_size
        return jnp.where(jnp.isnan(self.atol), self.rtol * size, self.atol) + 1e-290


class Findings(NamedTuple):
    """All that the values of a step say about the choice of later steps."""

    ratio: jax.Array  # of the error to the tolerance; infinite if the step failed
    is_stiff: jax.Array
    is_shown: jax.Array  # whether a break at its start shows

    def packed(self) -> jax.Array:
        """In 16 bits that are not all zero: a bfloat16, whose last two are the flags."""
        ratio = jnp.where(self.ratio < jnp.inf, jnp.clip(self.ratio, 2.0**-100, 2.0**100), jnp.inf)
        bits = lax.bitcast_convert_type(ratio.astype(jnp.float32), jnp.int32) >> 18
        return (4 * bits + 2 * self.is_stiff + self.is_shown).astype(jnp.int16)

    @classmethod
    def unpacked(cls, bits: jax.Array) -> "Findings":
        ratio = lax.bitcast_convert_type(bits.astype(jnp.int32) >> 2 << 18, jnp.float32)
        return cls(ratio.astype(float), bits & 2 != 0, bits & 1 != 0)


class Pace(NamedTuple):
    """What the steps so far say of the next."""

    length: jax.Array
    errors: tuple  # the memory of diffrax's controller
    forced: jax.Array  # steps in a row that were kept only because none is shorter
    held_back: jax.Array  # recent steps that an implicit method would make far longer

    @classmethod
    def first(cls, control: Control, is_implicit: jax.Array) -> "Pace":
        errors = jnp.ones(()), jnp.ones(())
        return cls(
            control.longest_step / 64, errors, jnp.int32(0), jnp.int32(PATIENCE) * is_implicit
        )

    @property
    def wants_implicit(self) -> jax.Array:
        return self.held_back >= PATIENCE

    def after(
        self, h: jax.Array, free: jax.Array, blur: jax.Array, ratio: jax.Array
    ) -> tuple["Pace", jax.Array, jax.Array]:
        """The next pace, whether the step is kept, and whether none will be.

        Its error was `ratio` tolerances, and with nothing in its way its length would be `free`.
        """
        from diffrax import PIDController

        # With a proportional part, an estimate that is small by chance does not make a long step.
        controller: Any = PIDController(rtol=0.0, atol=1.0, norm=abs, pcoeff=0.3, icoeff=0.4)
        is_accurate, start, end, _, memory, _ = controller.adapt_step_size(
            0.0, h, 0.0, 0.0, None, ratio, 5, (*self.errors, False)
        )
        proposal = _rounded(end - start)
        # A step that was cut short says little of how long the next can be.
        is_cut = is_accurate & (h < 0.99 * free)
        length = jnp.where(is_cut, jnp.maximum(proposal, free), proposal)
        errors = tuple(jnp.where(is_cut, *pair) for pair in zip(self.errors, memory, strict=False))
        is_forced = ~is_accurate & (h <= (SHORTEST + 2) * blur)
        is_stuck = is_forced & (jnp.isinf(ratio) | (self.forced >= _MOST_FORCED))
        forced = jnp.where(is_accurate, 0, self.forced + is_forced)
        is_kept = (is_accurate | is_forced) & ~is_stuck
        return Pace(length, errors, forced, self.held_back), is_kept, is_stuck

    def counted(self, is_kept: jax.Array, is_held: jax.Array, must_turn: jax.Array) -> "Pace":
        count = jnp.maximum(self.held_back + is_kept * (2 * is_held.astype(jnp.int32) - 1), 0)
        is_turning = self.wants_implicit | must_turn
        forced = jnp.where(must_turn, 0, self.forced)
        return self._replace(forced=forced, held_back=jnp.where(is_turning, PATIENCE, count))


def _rounded(x: jax.Array) -> jax.Array:
    """A gradient repeats the steps in other code, which rounds otherwise but must choose alike."""
    return lax.reduce_precision(x, exponent_bits=11, mantissa_bits=10)


def affordable_steps(size: int) -> int:
    """More explicit steps cost more than some hundred implicit ones, each an LU factorisation."""
    return 5000 + 600 * size


def is_stiff(stiffness: jax.Array) -> jax.Array:
    return stiffness > _STIFF


def end_of_step(
    t: jax.Array, wish: jax.Array, stop: jax.Array, finish: jax.Array, blur: jax.Array
) -> jax.Array:
    """At most `wish` ahead, and leaving no sliver before a stop. Only a stop has a derivative."""
    room = lax.stop_gradient(jnp.minimum(stop, finish) - t)
    is_landing = (room <= wish + blur) & (room >= blur / 2) & (stop < finish)
    length = jnp.where(room <= wish, room, jnp.minimum(wish, room / 2))
    return jnp.where(is_landing, stop, t + jnp.maximum(length, blur))
