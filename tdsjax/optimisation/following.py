"""The abscissa of a large system during a search: roots are followed, and few points are counted.

The rightmost of the followed roots is a lower bound. Only a point at which it would set a record
needs the certified search, whose root is followed from then on.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import lu_factor, lu_solve

from tdsjax.model.forms import Form
from tdsjax.model.system import form_of, is_periodic
from tdsjax.numerics.compiling import quick_jit
from tdsjax.optimisation.objective import Problem, Score
from tdsjax.spectrum.abscissa import rightmost
from tdsjax.spectrum.evaluators.matrix.blocks import start_vector, unit
from tdsjax.spectrum.evaluators.newton import Iterate, iterate
from tdsjax.spectrum.evaluators.registry import kind_of

_LEAST_STATES = 6  # below this a count costs no more than the host's bookkeeping
_LEAST_COST = 12  # the same for a long product, in units of a short sum
_MOST_ITERATIONS = 8  # a root that needs more has moved so far that it may be another
_SETTLED = 1e-6  # a relative step whose square is below the error of an abscissa
_BESIDE = 1e-13  # a relative offset that keeps the matrix at a root from being exactly singular
_SAME_ROOT = 1e-5  # relative: ten times `_SETTLED`
_WORTH_A_COUNT = 1e-9  # of a root's size: a smaller gain is within the error of a count
_WORTH_AT_ONCE = 1e-2  # after a count; the share then falls tenfold with each step without one


class _Followed(NamedTuple):
    roots: Any  # (starts, roots), NaN where there is none
    values: Any  # (starts,) the greatest real part; -inf if no root settled
    gradients: Any


class _Vectors(NamedTuple):
    right: jax.Array
    left: jax.Array  # scaled so that left D' right = 1


def is_worth_following(problem: Problem) -> bool:
    """Whether it is the abscissa of one large retarded system, which is always that of a root."""
    if is_periodic(problem.system):
        return False
    form = form_of(problem.system)
    kind = kind_of(form)
    is_plain = problem.margin is None and not problem.plants and not form.neutral
    is_large = kind.states(form) >= _LEAST_STATES or kind.lane_cost(form) >= _LEAST_COST
    return is_plain and not problem.blocks and kind.certifies and is_large


class Follower:
    """Scores one point of each start at a time, and keeps the roots that it found there."""

    def __init__(self, starts: int, parameters: int) -> None:
        # At a generic minimum one more root ties than there are parameters.
        self._roots = np.full((starts, min(parameters + 2, 6)), complex("nan"))
        self._record, self._worth = np.inf, _WORTH_A_COUNT

    def count_any_gain(self) -> None:
        """The next points are the last of a round, so no record may wait for a better one."""
        self._worth = _WORTH_A_COUNT

    def __call__(self, problem: Problem, points: np.ndarray) -> tuple[Score, np.ndarray]:
        roots, values, gradients = map(np.array, _follow(problem, points, self._roots))
        counted = {}
        for start in np.argsort(values):
            own = roots[start]
            guess = own[np.argmax(np.nan_to_num(own.real, nan=-np.inf))]
            if values[start] + self._worth * abs(guess) >= self._record:
                continue
            root = complex(_rightmost(problem, points[start], guess))
            counted[start] = np.inf if np.isnan(root.real) else root.real
            self._record = min(self._record, counted[start])
            if np.isfinite(root) and not abs(root - guess) <= _SAME_ROOT * abs(root):
                own[np.argmin(np.nan_to_num(own.real, nan=-np.inf))] = root
                gradients[start] = np.nan
        if np.isnan(gradients).any():
            gradients = np.asarray(_follow(problem, points, roots).gradients)
        # A point that was not counted must not pass for the best one.
        ranks = np.maximum(values, np.nextafter(self._record, np.inf))
        for start, value in counted.items():
            values[start] = ranks[start] = value
        self._roots = roots
        self._worth = _WORTH_AT_ONCE if counted else max(self._worth / 10, _WORTH_A_COUNT)
        return Score(values, ranks), gradients  # type: ignore[arg-type]


def _form_at(problem: Problem, point: jax.Array) -> Form:
    return problem.over_plants(form_of, point)


@quick_jit
def _rightmost(problem: Problem, point: Any, guess: Any) -> jax.Array:
    return rightmost(_form_at(problem, point), guess).root


@quick_jit
def _follow(problem: Problem, points: Any, guesses: Any) -> _Followed:
    def one(lane: tuple[jax.Array, jax.Array]) -> _Followed:
        form, pull = jax.vjp(lambda point: _form_at(problem, point), lane[0])
        roots, vectors = lax.map(lambda guess: _settled(form, guess), lane[1])
        is_copy = jnp.abs(roots[:, None] - roots) <= _SAME_ROOT * jnp.abs(roots)
        roots = jnp.where(jnp.tril(is_copy, -1).any(axis=1), jnp.nan, roots)
        parts = jnp.where(jnp.isnan(roots) | ~kind_of(form).is_valid(form), -jnp.inf, roots.real)
        best = jnp.argmax(parts)

        def shift(form: Form) -> jax.Array:
            value = _matrix_at(form, roots[best])
            return -(vectors.left[best] @ value @ vectors.right[best]).real

        (gradient,) = pull(jax.grad(shift)(form))
        return _Followed(roots, parts[best], jnp.where(jnp.isfinite(gradient), gradient, 0.0))

    # One after another: LAPACK gains nothing from a batch, and most roots need one iteration.
    return lax.map(one, (points, guesses))


def _matrix_at(form: Form, s: jax.Array) -> jax.Array:
    return jnp.atleast_2d(kind_of(form).value(form, s))


def _settled(form: Form, guess: jax.Array) -> tuple[jax.Array, _Vectors]:
    """Two-sided Rayleigh quotient iteration. The root is NaN unless it settles."""
    kind = kind_of(form)

    def step(s: jax.Array, last: _Vectors, _: jax.Array) -> Iterate:
        s *= 1 + _BESIDE
        value, slope = jax.jvp(lambda z: _matrix_at(form, z), (s,), (jnp.ones_like(s),))
        factors, right, left = lu_factor(value), *last
        for _round in range(2):
            right = unit(lu_solve(factors, slope @ right))
            left = unit(lu_solve(factors, left @ slope, trans=1))
        left /= left @ slope @ right
        move = left @ value @ right
        return Iterate(s - move, ~(jnp.abs(move) > _SETTLED * jnp.abs(s)), _Vectors(right, left))

    vector = start_vector(kind.states(form))
    most = jnp.where(jnp.isnan(guess), 0, _MOST_ITERATIONS)
    root, is_done, vectors = iterate(step, guess, _Vectors(vector, vector), most)
    root = jnp.where(is_done & jnp.isfinite(root), root, jnp.nan)
    return (lax.complex(root.real, jnp.abs(root.imag)) if form.is_real else root), vectors
