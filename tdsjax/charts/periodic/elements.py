"""Gauss collocation of x' = (A(t) + z B(t)) x over short elements of the period, for many systems.

Time is counted in periods. Matrices are arrays (..., rows, columns, lanes): with the lanes last a
product of small matrices is elementwise, and integration is one large matrix product.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from tdsjax.model.periodic.form import BREAK_ROUNDING, PeriodicForm

POINTS = 12
_ROOTS = legendre.leggauss(POINTS)[0]
PHASES = (_ROOTS + 1) / 2  # none is at an end, where the matrices may jump
# From values at the points to their integrals up to each point, and over the whole element.
INTEGRALS = (
    legendre.legval(np.append(_ROOTS, 1), legendre.legint(np.eye(POINTS), lbnd=-1)).T
    @ np.linalg.inv(legendre.legvander(_ROOTS, POINTS - 1))
    / 2
)
MOST_ELEMENTS = 4096  # in one smooth piece

_LARGE = 9  # matrices of this size multiply faster as such than entry by entry


class Lanes(NamedTuple):
    """Inside a kernel: one form, and in each lane values for its inputs at ``positions``."""

    form: PeriodicForm
    positions: tuple[int, ...]
    values: jax.Array

    def map(self, function: Callable[..., Any], *arrays: jax.Array) -> Any:
        """``function(form, ...)`` in each lane."""

        def one(values: jax.Array, *own: jax.Array) -> Any:
            return function(form_at(self.form, self.positions, values), *own)

        return jax.vmap(one, -1, -1)(self.values, *arrays)

    def matrices(self, phases: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A and B at phases (times, lanes)."""
        return jax.vmap(lambda phase: self.map(present_and_delayed, phase))(phases)

    def edges(self) -> jax.Array:
        return self.map(edges_of)


def form_at(form: PeriodicForm, positions: tuple[int, ...], values: Any) -> PeriodicForm:
    given = dict(zip(positions, values, strict=True))
    return replace(form, inputs=tuple(given.get(i, x) for i, x in enumerate(form.inputs)))


def edges_of(form: PeriodicForm) -> jax.Array:
    """Of the smooth pieces, from 0 to 1."""
    breaks = jnp.clip(form.breaks, 0, 1)
    return jnp.concatenate(
        [np.zeros(1), jnp.sort(breaks) if len(breaks) > 1 else breaks, np.ones(1)]
    )


def present_and_delayed(form: PeriodicForm, phase: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A and B, in units of the period, if each delay is either 0 or the period."""
    matrices = form.period * form.matrices(phase * form.period)
    parts: list[Any] = [jnp.zeros_like(matrices[0])] * 2
    for matrix, delay, multiple in zip(matrices, form.delays, form.multiples, strict=True):
        if multiple is None:
            parts = [parts[0] + matrix * (delay == 0), parts[1] + matrix * (delay != 0)]
        else:
            parts[min(multiple, 1)] += matrix
    return parts[0], parts[1]


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    if min(left.shape[-2], right.shape[-2]) >= _LARGE or left.shape[-2] > 2 * _LARGE:
        return jnp.einsum("...ijl,...jkl->...ikl", left, right)
    terms = [left[..., :, j, None, :] * right[..., None, j, :, :] for j in range(left.shape[-2])]
    return sum(terms[1:], terms[0])


def trace_of_product(left: jax.Array, right: jax.Array) -> jax.Array:
    return (left * right.swapaxes(-2, -3)).sum((-2, -3))


def integrate(values: jax.Array) -> jax.Array:
    return jnp.tensordot(INTEGRALS.astype(values.dtype), values, 1, precision="highest")


def swept(
    rate: Callable[[Any], Any], start: jax.Array, sweeps: int, guess: Any = None
) -> jax.Array:
    """Y at the points and at the end of an element of length 1, for Y' = rate(Y).

    Picard's iteration needs no linear solve. Each sweep adds a term of the exponential series.
    """

    def sweep(_: Any, values: jax.Array) -> jax.Array:
        return start + integrate(rate(values[:POINTS]))

    guess = jnp.broadcast_to(start if guess is None else guess, (POINTS + 1, *start.shape))
    return lax.fori_loop(0, sweeps, sweep, guess)


def radians(matrices: jax.Array, over_time: Callable[..., Any] = jnp.mean) -> jax.Array:
    """About the largest eigenvalue of matrices (times, n, n, lanes), in any units of the states."""
    square = product(matrices, matrices)
    return jnp.sqrt(jnp.sqrt(over_time(abs(trace_of_product(square, square)), 0) / 2))


def over_elements(
    lanes: Lanes,
    elements: Callable[[jax.Array, jax.Array], jax.Array],
    step: Callable[..., Any],
    state: Any,
) -> Any:
    """Carry a state over the period by ``step(state, A, B, phases, length)``.

    ``elements(A, B)`` says how many each lane needs for a smooth piece, given the matrices on it.
    A and B are always in units of the piece or element that they are on.
    """
    edges = lanes.edges()

    def on(start: jax.Array, length: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        phases = start + length * PHASES[:, None]
        present, delayed = lanes.matrices(phases)
        return present * length, delayed * length, phases

    def piece(index: jax.Array, state: Any) -> Any:
        start, length = edges[index], edges[index + 1] - edges[index]
        needed = jnp.where(length > BREAK_ROUNDING, elements(*on(start, length)[:2]), 0)
        count = jnp.where(needed <= MOST_ELEMENTS, needed, 1).max().astype(int)
        # A lane that would need too many gives NaN, and does not hold up the others.
        length = jnp.where(needed <= MOST_ELEMENTS, length / count, jnp.nan)

        def element(number: jax.Array, state: Any) -> Any:
            return step(state, *on(start + number * length, length), length)

        return lax.fori_loop(0, count, element, state)

    return lax.fori_loop(0, len(edges) - 1, piece, state)
