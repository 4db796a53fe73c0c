"""The whole contract between the algorithms and a form.

Counts, abscissas, roots, charts and margins ask nothing else. To add a form, subclass `Evaluator`
(or `ScalarEvaluator`, which derives most of it from three bounds) and register it with `kind_of`.
"""

from abc import ABC, abstractmethod
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.cells import Dual
from tdsjax.bounds.neutral import Line
from tdsjax.bounds.tiles import Disc
from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.cells import (
    CellRadius,
    Chains,
    Crossed,
    Floor,
    Periods,
    TaylorModel,
    TileCount,
    Verdict,
    verdict_of,
)
from tdsjax.spectrum.evaluators.march import Sample
from tdsjax.spectrum.evaluators.newton import implicit_root
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.neutral.strong import strong_floor

CHEAP_TURNS = 200.0
"""The radius * delay of a count that is always affordable: some hundreds of samples."""


class LineCount(NamedTuple):
    """What a march along a whole vertical line found."""

    number: jax.Array  # int32: roots right of the line with multiplicity; UNDECIDED unless DONE
    status: jax.Array  # that of the march
    hints: jax.Array  # (2,) guesses at roots beside the line; the second is the one met, if any


class Settled(NamedTuple):
    roots: jax.Array  # (leaves, nodes)
    is_final: jax.Array  # (leaves, nodes) false where another call would do better


class TileEvaluator(ABC):
    """The function at the centre of a tile. A ``spread`` holds how far its numbers vary."""

    @abstractmethod
    def disc(self, spread: Self, guess: Pair) -> Disc:
        """Iterate to a root, and put a disc round it that holds one root of every member."""

    @abstractmethod
    def count_tile(
        self, spread: Self, sigma: jax.Array, chords: tuple[jax.Array, jax.Array], is_real: bool
    ) -> TileCount:
        """This function's count, if no member has a root on the line outside the chords."""

    @abstractmethod
    def settle(self, guesses: jax.Array, discs: Disc, predicts: jax.Array) -> Settled:
        """Iterate at the nodes of many leaves at once, to within the error of each leaf's disc.

        Here the numbers have a last axis over all the nodes. On the first call ``predicts`` is set.
        """

    # Needed if the evaluator `follows_chains`.

    def own_floor(self) -> Floor:
        raise NotImplementedError

    def chains(self, spread: Self) -> Chains:
        raise NotImplementedError

    def clear_above(self, spread: Self, line: Line) -> jax.Array:
        """A frequency above which no member has a root on its own line; inf if none is known."""
        raise NotImplementedError

    def count_beside_chains(
        self, spread: Self, line: Line, height: jax.Array, chords: tuple[jax.Array, jax.Array]
    ) -> TileCount:
        """As `count_tile`, for those lines. ``height`` is from `clear_above`."""
        raise NotImplementedError


class Evaluator(ABC):
    """A characteristic function f (the determinant, for a matrix) together with its bounds.

    Methods are pure JAX for one system, to be used under ``jit`` and ``vmap``, unless they say
    that they run on the host. Class methods need none of the preparation that ``of`` may do.
    Each method that is not abstract has a default that is right, but may be slow or know less.
    """

    form: Any

    certifies: ClassVar[bool] = True
    """Whether radii and step lengths come from bounds, and not from samples."""

    @classmethod
    @abstractmethod
    def of(cls, form: Any) -> Self:
        """Call it inside the compiled function that uses the result."""

    # One system: values and roots.

    @classmethod
    @abstractmethod
    def value(cls, form: Any, s: jax.Array) -> jax.Array:
        """f or its matrix at s, times any number that is not zero. Differentiable in both."""

    @abstractmethod
    def newton_correction(self, s: jax.Array) -> jax.Array:
        """f(s) / f'(s)."""

    @abstractmethod
    def polish(self, guess: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Iterate to a root; also returns whether f there is within its rounding error."""

    def differentiable_root(self, root: jax.Array) -> jax.Array:
        """The same root, with its implicit derivative with respect to the form (never NaN)."""
        return implicit_root(partial(self.value, self.form), root)

    # One system: bounds.

    @abstractmethod
    def longest_delay(self) -> jax.Array:
        """The rate at which the argument of f turns along a vertical line, at most."""

    @abstractmethod
    def root_radius(self, sigma: jax.Array) -> jax.Array:
        """Every root with Re s >= sigma has |Im s| and Re s below this; inf if none is known."""

    @abstractmethod
    def count_line(self, sigma: jax.Array, radius: jax.Array | None = None) -> LineCount:
        """Count the roots right of Re s = sigma. ``radius`` is the `line_radius`, if at hand."""

    @abstractmethod
    def turn(self, start: jax.Array, stop: jax.Array) -> jax.Array:
        """The change of the argument of f along a segment; NaN if it meets a root."""

    def singularity(self) -> jax.Array:
        """The real part of the rightmost pole or branch cut that a count cannot pass, or -inf."""
        return jnp.full((), -jnp.inf)

    def floor(self) -> jax.Array:
        """Lines can be counted only right of this: a neutral chain, a singularity or -inf.

        Differentiable with respect to the form.
        """
        chains = map(strong_floor, self.form.differences)
        return reduce(jnp.maximum, chains, self.singularity())

    def leftmost(self) -> jax.Array:
        """No root lies left of this. A delay brings roots arbitrarily far left."""
        return jnp.full((), -jnp.inf)

    # A cell of parameters.

    @classmethod
    @abstractmethod
    def cell_radius(cls, cell: Any) -> CellRadius:
        """The frequency above which no member has a root on the axis or right of it."""

    @classmethod
    @abstractmethod
    def taylor_model(cls, cell: Any, s: jax.Array, half: jax.Array) -> TaylorModel:
        """Every member on the segment from s - i half to s + i half, where Re s >= 0."""

    @classmethod
    def examine(cls, cell: Any, s: jax.Array, half: jax.Array, dual: Dual = None) -> Verdict:
        """Whether no member in the cell's unit ball has a root on that segment."""
        return verdict_of(cls.taylor_model(cell, s, half), dual)

    # Faster ways for one system.

    has_safe_steps: ClassVar[bool] = False
    """Whether `safe_sample` works, so that contours are sampled all at once and not marched."""

    def safe_sample(self, s: Pair, direction: Pair, reach: jax.Array) -> Sample:
        """f at s, and how far on it stays in one half-plane. By default no way at all."""
        value = self.value(self.form, s.joined())
        return Sample(Pair.of(value), jnp.zeros(()), value == 0)

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        """Where a count can leave the line. Near a chain that may be far below `root_radius`."""
        return self.root_radius(sigma)

    def chain_turns(self) -> jax.Array | float:
        """The radius * delay of an affordable count beside a neutral chain."""
        return CHEAP_TURNS

    def for_searches(self) -> Self:
        """The same function, arranged for long loops."""
        return self

    def for_many_roots(self) -> Self:
        """The same, for counts that may be huge. A small one may take a little longer."""
        return self.for_searches()

    @classmethod
    def prepared(cls, form: Any) -> Form:
        """The same form, with whatever is measured once so that no kernel repeats it."""
        return form

    # Faster ways for the tiles of a chart. Without them each node is solved alone.

    has_tiles: ClassVar[bool] = False

    @classmethod
    def for_tiles(cls, form: Any) -> TileEvaluator:
        """A pytree of the form's own numbers, at most rearranged. Needed if it `has_tiles`."""
        raise NotImplementedError

    @classmethod
    def follows_chains(cls, form: Any) -> bool:
        """Whether tiles may reach a neutral chain. Otherwise they stay well right of it."""
        return False

    @classmethod
    def for_chart(cls, form: Any, samples: Any) -> Form:
        """On the host: the form with its shared fields in the best shape for these samples."""
        return form

    @classmethod
    def approximant(cls, forms: Any) -> QuasiPolynomial | None:
        """On the host: sums of terms with nearly the leading roots of these forms, for seeds."""
        return None

    # Faster ways for margins. Without them every ray is walked in steps.

    @classmethod
    def margin_by_frequency(
        cls, form: Any, change: Any, multiples: tuple[int, ...], is_wanted: jax.Array
    ) -> Crossed | None:
        """The first root on the axis of form + t change, whose delays grow in these ratios."""
        return None

    @classmethod
    def phase_periods(cls, change: Any) -> Periods | None:
        """How a change that moves nothing but delays repeats on the axis."""
        return None

    @classmethod
    def simplified(cls, cell: Any) -> Any:
        """A cell with the same roots, for which the bounds are sharper."""
        return cell

    @classmethod
    def without_repeats(cls, forms: tuple[Any, ...]) -> tuple[Any, ...]:
        """On the host: smaller forms, whose every combination keeps its distinct roots."""
        return forms

    # What is known of a form without evaluating it.

    @classmethod
    def is_valid(cls, form: Any) -> jax.Array:
        """Whether the values, which may be traced and so unchecked, describe a delay system."""
        are_finite = (jnp.isfinite(x).all() for x in jax.tree.leaves(form.numbers))
        return reduce(jnp.logical_and, are_finite, jnp.all(form.durations >= 0))

    @classmethod
    def tolerated_blur(cls, form: Any) -> float:
        """A root that rounding blurs across a line by this share of its size is on the line."""
        return 2e-6  # the blur of a double root, which no evaluation can avoid

    @classmethod
    def leading_coefficient(cls, form: Any) -> jax.Array:
        """A scalar or matrix that is singular where a root passes through infinity."""
        return jnp.ones(())

    @classmethod
    def is_cancelled(cls, form: Any, s: jax.Array) -> jax.Array:
        """Whether a zero that `examine` sees at s is cancelled, and so no root."""
        return jnp.array(False)

    @classmethod
    def repeats(cls, form: Any, s: jax.Array) -> jax.Array:
        """How many roots a zero stands for that `examine` sees as simple at s."""
        return jnp.ones((), int)

    @classmethod
    def states(cls, form: Any) -> int:
        """The size of the matrices that each evaluation factorises."""
        return 1

    @classmethod
    def lane_cost(cls, form: Any) -> int:
        """The work and memory of one evaluation, as a multiple of a short scalar sum's."""
        return cls.states(form) ** 2

    @classmethod
    def check_region(cls, form: Any, region: Region) -> None:
        """On the host: raise if f is singular in (re_min, re_max] x [im_min, im_max]."""
        return None

    @classmethod
    def left_limit(cls, form: Any, delay: float, height: float) -> float:
        """On the host: no root with |Im s| <= height lies left of this.

        ``delay`` is the `longest_delay`. At infinite height, only a polynomial has a limit.
        """
        return -np.inf
