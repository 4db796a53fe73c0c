"""What the algorithms need to know about a characteristic function, whatever its kind.

Every method is pure JAX for one system and one point, to be used under ``jit`` and ``vmap``.
"""

from typing import NamedTuple, Protocol

import jax

MAX_STEPS = 2_000_000
"""A march along a line gives up after this many samples."""


class Sweep(NamedTuple):
    """What a march along a whole vertical line found."""

    # int32: roots right of the line, with multiplicity, or UNDECIDED
    count: jax.Array  # type: ignore[assignment]
    blocked: jax.Array  # the line meets a root, to within rounding; the count is then UNDECIDED
    hints: jax.Array  # two guesses at the rightmost root; the second is the one met, if any


class Turn(NamedTuple):
    """The continuous change of the argument along a segment."""

    angle: jax.Array
    ok: jax.Array  # false if the segment meets a root or a singularity


class Evaluator(Protocol):
    """A characteristic function f (the determinant, for a matrix) together with its bounds."""

    @property
    def is_real(self) -> bool:
        """Whether the roots come in conjugate pairs."""

    @property
    def certifies(self) -> bool:
        """Whether radii and step lengths come from analytic bounds, and not from samples."""

    def floor(self) -> jax.Array:
        """Lines can be swept only right of this: the strong essential abscissa, or -inf.

        Differentiable with respect to the form.
        """

    def radius(self, sigma: jax.Array) -> jax.Array:
        """Every root with Re s >= sigma has |Im s| and Re s below this; inf if none is known."""

    def longest_delay(self) -> jax.Array:
        """The rate at which the argument of f turns along a vertical line, at most."""

    def sweep(self, sigma: jax.Array) -> Sweep:
        """Count the roots right of the line Re s = sigma."""

    def turn(self, start: jax.Array, stop: jax.Array) -> Turn:
        """Follow the argument of f along the straight segment between two complex points."""

    def correction(self, s: jax.Array) -> jax.Array:
        """The Newton correction f(s) / f'(s)."""

    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Iterate to a root; also returns whether the residual there is within rounding."""

    def follow(self, root: jax.Array) -> jax.Array:
        """The same root, with its implicit derivative with respect to the form (never NaN)."""
