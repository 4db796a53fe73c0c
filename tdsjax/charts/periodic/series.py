"""The monodromy matrix of x' = (A + v B) x and its characteristic polynomial, as series in v."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.charts.periodic.elements import (
    POINTS,
    Lanes,
    integrate,
    over_elements,
    product,
    radians,
    swept,
)
from tdsjax.model.periodic.form import PeriodicForm
from tdsjax.numerics.compiling import quick_jit

_RADIANS = 3.4  # to an element of the coarser mesh, which then has about 12 digits
_SWEEPS, _MOST_ROUNDS = 3, 16  # of Picard's iteration between tests, and of tests
_SETTLED = 1e-11  # the sweeps after a change this small are lost in rounding


class Request(NamedTuple):
    """The series in each lane is about A + centre B, and is to be used for |v| up to ``reach``."""

    values: Any
    centre: Any
    reach: Any


class Series(NamedTuple):
    """Each on a coarser and a finer mesh, along its first axis.

    Attributes:
        monodromy: Phi(v), of shape (2, terms, n, n, lanes).
        invariants: The c_j(v) in det(I - z Phi(v)) = 1 + z c_1 + ... + z^n c_n, of shape
            (2, n, terms, lanes).
    """

    monodromy: Any
    invariants: Any


@partial(quick_jit, static_argnums=(0, 1))
def series_kernel(
    positions: tuple[int, ...], terms: int, request: Request, form: PeriodicForm, fineness: Any
) -> Series:
    lanes = Lanes(form, positions, request.values)

    def on_mesh(is_finer: jax.Array) -> Series:
        def elements(present: jax.Array, delayed: jax.Array) -> jax.Array:
            ends = request.centre + jnp.array([-1, 1])[:, None, None, None, None] * request.reach
            needed = jax.vmap(radians)(present + ends * delayed).max(0) / _RADIANS
            coarser = jnp.ceil(fineness * jnp.maximum(needed, 0.5))
            return coarser + is_finer * jnp.ceil(coarser / 6)

        monodromy = _monodromy(lanes, request.centre, terms, elements)
        return Series(monodromy, _invariants(monodromy))

    return lax.map(on_mesh, jnp.arange(2))


def _monodromy(lanes: Lanes, centre: jax.Array, terms: int, elements: Any) -> jax.Array:
    """Dyson's series: with Y' = A Y, the term Y V_k of v^k has V_k' = (Y^-1 B Y) V_(k-1)."""
    n = lanes.form.states
    identity = jnp.broadcast_to(jnp.eye(n)[..., None], (n, n, len(centre)))

    def step(state: tuple, present: jax.Array, delayed: jax.Array, *_: Any) -> tuple:
        (series, before, solution), present = state, present + centre * delayed
        solution = lax.cond((present == before).all(), lambda _: solution, _solved, present)

        def coupled(series: jax.Array) -> jax.Array:
            coupling = _divided(solution[:POINTS], product(delayed, solution[:POINTS]))

            def term(lower: jax.Array, start: jax.Array) -> tuple[jax.Array, jax.Array]:
                values = start + integrate(product(coupling, lower[:POINTS]))
                return values, values[POINTS]

            return lax.scan(term, jnp.zeros_like(solution), series)[1]

        series = lax.cond(delayed.any(), coupled, lambda series: series, series)
        return product(solution[POINTS], series), present, solution

    start = jnp.zeros((terms, *identity.shape)).at[0].set(identity)
    unknown = (jnp.full((x, *identity.shape), jnp.nan) for x in (POINTS, POINTS + 1))
    return over_elements(lanes, elements, step, (start, *unknown))[0]


def _solved(present: jax.Array) -> jax.Array:
    """Y, once some sweeps change no entry by more than a share of itself, whatever its units."""
    identity = jnp.broadcast_to(jnp.eye(present.shape[1])[..., None], present.shape[1:])

    def advance(state: tuple) -> tuple:
        rounds, _, values = state
        later = swept(partial(product, present), identity, _SWEEPS, values)
        middle, end = later[POINTS // 2], later[POINTS]
        change = jnp.maximum(abs(middle - values[POINTS // 2]), abs(end - values[POINTS]))
        return rounds + 1, (change > _SETTLED * (abs(middle) + abs(end))).any(), later

    start = 0, True, swept(partial(product, present), identity, 0)
    return lax.while_loop(lambda s: s[1] & (s[0] < _MOST_ROUNDS), advance, start)[2]


def _divided(left: jax.Array, right: jax.Array) -> jax.Array:
    """left^-1 right at each point, by the adjugate and a step of refinement, with no pivoting."""
    n = left.shape[1]
    identity = jnp.eye(n)[..., None]

    def step(order: Any, adjugate: jax.Array) -> jax.Array:
        return _reduced(product(left, adjugate), order)[0]

    adjugate = _reduced(left, 1)[0] if n > 1 else jnp.ones_like(left)
    adjugate = lax.fori_loop(2, n, step, adjugate)
    inverse = adjugate / product(left[:, :1], adjugate[:, :, :1])
    if n > 2:
        inverse = product(inverse, lax.optimization_barrier(2 * identity - product(left, inverse)))
    return product(*lax.optimization_barrier((inverse, right)))


def _reduced(matrix: jax.Array, order: Any) -> tuple[jax.Array, jax.Array]:
    """A step of the recurrence of Faddeev and LeVerrier, and its invariant."""
    n = matrix.shape[1]
    invariant = -sum((matrix[:, i, i] for i in range(1, n)), matrix[:, 0, 0]) / order
    return matrix + jnp.eye(n)[..., None] * invariant[:, None, None], invariant


def _invariants(monodromy: jax.Array) -> jax.Array:
    """By the recurrence of Faddeev and LeVerrier, which divides by no series."""
    terms, n, _, lanes = monodromy.shape

    def times(left: jax.Array, right: jax.Array) -> jax.Array:
        padded = jnp.concatenate([jnp.zeros_like(right), right])

        def add(power: jax.Array, total: jax.Array) -> jax.Array:
            shifted = lax.dynamic_slice_in_dim(padded, terms - power, terms)
            return total + product(left[power], shifted)

        return lax.fori_loop(0, terms, add, jnp.zeros((terms, left.shape[1], *right.shape[2:])))

    matrix, first = _reduced(monodromy, 1)
    if n == 1:
        return first[None]
    matrix, middle = lax.scan(
        lambda m, j: _reduced(times(monodromy, m), j), matrix, jnp.arange(2, n)
    )
    # Of the last product only the trace is needed.
    row = monodromy.swapaxes(1, 2).reshape(terms, 1, n * n, lanes)
    last = -times(row, matrix.reshape(terms, n * n, 1, lanes))[:, 0, 0] / n
    return jnp.concatenate([first[None], middle, last[None]])
