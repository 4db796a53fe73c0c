"""Branch and bound over boxes, for showing that a scalar or a matrix stays away from singular."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import EPSILON, cexp, modulus

_TINY = 1e-150


class Pending(NamedTuple):
    """A stack of cells, each a centre and half widths."""

    cells: jax.Array  # (capacity, 2, dimension)
    height: jax.Array


def first_cells(low: Any, high: Any, count: int) -> jax.Array:
    """A box cut into ``count`` cells, a power of two."""
    dimension = len(low)
    sides = 2 ** np.bincount(np.arange(count.bit_length() - 1) % dimension, minlength=dimension)
    half = (high - low) / (2 * sides)
    centres = low + (2 * np.indices(tuple(sides)).reshape(dimension, -1).T + 1) * half
    return jnp.stack(jnp.broadcast_arrays(centres, half), axis=1)


def subdivide(
    cells: jax.Array,
    judge: Callable[[jax.Array, jax.Array, Any], tuple[jax.Array, jax.Array, Any]],
    notes: Any,
    is_wanted: Callable[[Any], jax.Array],
    budget: int,
) -> tuple[Pending, Any]:
    """Halve cells, depth first and a batch at a time, until none is open or the budget is spent.

    ``judge(cells, live, notes)`` returns which cells stay open, the axis to halve, and new notes.
    """
    batch, _, dimension = cells.shape
    capacity = batch * 48 * dimension

    def refine(state: tuple) -> tuple:
        rounds, (stack, height), notes = state
        bottom = jnp.maximum(height - batch, 0)
        taken, live = lax.dynamic_slice_in_dim(stack, bottom, batch), jnp.arange(batch) < height
        is_open, axis, notes = judge(taken, live, notes)
        is_open &= live
        split = jnp.arange(dimension) == axis[:, None]
        half = jnp.where(split, taken[:, 1] / 2, taken[:, 1])
        sides = np.array([1.0, -1.0])[:, None, None]
        children = jnp.stack(jnp.broadcast_arrays(taken[:, 0] + sides * split * half, half), 2)
        slots = jnp.where(is_open, bottom + 2 * (jnp.cumsum(is_open) - 1), capacity)
        stack = stack.at[slots + np.arange(2)[:, None]].set(children, mode="drop")
        return rounds + 1, Pending(stack, bottom + 2 * is_open.sum()), notes

    def has_work(state: tuple) -> jax.Array:
        rounds, (_, height), notes = state
        has_room = (rounds < budget // batch) & (height <= capacity - batch)
        return has_room & (height > 0) & is_wanted(notes)

    stack = jnp.zeros((capacity, 2, dimension)).at[:batch].set(cells)
    return lax.while_loop(has_work, refine, (0, Pending(stack, jnp.asarray(batch)), notes))[1:]


def least_in_cell(value: jax.Array, slopes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Least singular values of value + sum_a x[a] slopes[a]: a bound for |x[a]| <= 1, and at 0.

    The bound is the distance to a half-plane that holds the numerical range. A slope that passes
    zero by, rather than heading for it, then costs nothing.
    """
    if value.ndim == 0:
        normals = jnp.append(1j * slopes, value)
        normals = normals.conj() / (modulus(normals) + _TINY)
        gaps = jnp.abs((normals * value).real) - jnp.abs((normals[:, None] * slopes).real).sum(1)
        return gaps.max(), modulus(value)
    left, values, right = jnp.linalg.svd(value)
    scale = lax.rsqrt(values + _TINY)
    scaled = (left * scale).conj().T @ slopes @ (right.conj().T * scale)
    normals = jnp.append(1j * scaled[:, -1, -1], 1.0)
    normals = normals.conj() / (modulus(normals) + _TINY)
    turned = normals[:, None, None, None] * scaled
    hermitian = modulus(turned + turned.conj().swapaxes(-1, -2)) / 2
    norms = jnp.minimum(jnp.linalg.norm(hermitian, axis=(-2, -1)), hermitian.sum(-1).max(-1))
    return values[-1] * (jnp.abs(normals.real) - norms.sum(axis=1)).max(), values[-1]


def norms_of(values: jax.Array, is_matrix: bool) -> jax.Array:
    """Moduli, or spectral norms over the last two axes."""
    return jnp.linalg.norm(values, 2, axis=(-2, -1)) if is_matrix else jnp.abs(values)


def cell_budget(size: int) -> int:
    """The number of cells that take about the same time for every size of matrix."""
    return max(2_000_000 // (size**2 + 8), 200)


def least_on_torus(
    constant: jax.Array, terms: jax.Array, windings: np.ndarray, known: jax.Array, wanted: jax.Array
) -> jax.Array:
    """A lower bound of the least singular value of constant + sum_j terms[j] exp(i phase_j).

    Cells of the torus are halved until each has a bound within a factor of the least value seen.
    ``known`` is a bound at hand; it is returned if the work runs out or is not wanted.
    """
    dimension, is_matrix = windings.shape[1], terms.ndim == 3
    sizes, rates = norms_of(terms, is_matrix), np.abs(windings)

    def bound(cell: jax.Array) -> tuple[jax.Array, jax.Array]:
        centre, half = cell
        factors = cexp(1j * (windings @ centre))
        slopes = jnp.tensordot(1j * factors * (windings * half).T, terms, 1)
        lower, least = least_in_cell(constant + jnp.tensordot(factors, terms, 1), slopes)
        return lower - 0.5 * sizes @ (rates @ half) ** 2, least

    def judge(cells: jax.Array, live: jax.Array, notes: tuple) -> tuple:
        closed, least = notes
        lower, values = jax.vmap(bound)(cells)
        lower, least = jnp.maximum(lower, known), jnp.minimum(least, values.min())
        is_open = ~(lower >= 0.6 * least)
        closed = jnp.minimum(closed, jnp.where(live & ~is_open, lower, jnp.inf).min())
        return is_open, jnp.argmax(sizes @ rates * cells[:, 1], axis=1), (closed, least)

    noise = 16 * EPSILON * (jnp.linalg.norm(constant) + sizes.sum())
    batch = (4 if is_matrix else 16) * 2 ** min(dimension - 1, 2)
    pending, (closed, _) = subdivide(
        first_cells(np.zeros(dimension), 2 * np.pi, batch),
        judge,
        (jnp.inf, jnp.linalg.norm(constant, -2) if is_matrix else jnp.abs(constant)),
        lambda notes: wanted & (notes[1] > noise) & (known < 0.6 * notes[1]),
        cell_budget(len(constant) if is_matrix else 1),
    )
    return jnp.where(pending.height == 0, closed, known) - noise
