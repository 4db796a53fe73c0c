"""Branch and bound over boxes of the torus, to keep a difference part away from singular."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.neutral import least_in_torus_box, least_value, term_errors

_SHARPNESS = 0.6  # a box is closed when its bound is this share of the least value seen
_DEPTH = 48  # halvings of each axis, after which a box is as narrow as rounding


class _Search(NamedTuple):
    rounds: Any
    stack: jax.Array  # (capacity, 2, dimension): the centres and half widths of open boxes
    height: jax.Array  # of the stack
    closed: Any  # the least bound of a closed box
    least: jax.Array  # the least value seen


def _first_boxes(dimension: int, count: int) -> np.ndarray:
    """The torus cut into ``count`` boxes, a power of two."""
    sides = 2 ** np.bincount(np.arange(count.bit_length() - 1) % dimension, minlength=dimension)
    centres = (2 * np.indices(tuple(sides)).reshape(dimension, -1).T + 1) * np.pi / sides
    return np.stack(np.broadcast_arrays(centres, np.pi / sides), axis=1)


def least_on_torus(
    constant: jax.Array,
    terms: jax.Array,
    sizes: jax.Array,
    windings: np.ndarray,
    known: jax.Array,
    is_wanted: jax.Array,
) -> jax.Array:
    """A lower bound of the least singular value of constant + sum_j terms[j] exp(i phase_j).

    Boxes are halved, depth first and a batch at a time, until Lemma 6.5 is sharp on each.
    ``known`` is a bound at hand; it is returned if the work runs out or is not wanted.
    """
    dimension, states = windings.shape[1], len(constant) if constant.ndim else 1
    batch = (4 if constant.ndim else 16) * 2 ** min(dimension - 1, 2)
    budget = max(2_000_000 // (states**2 + 8), 200)  # about the same time for every size
    capacity, hopeless = batch * _DEPTH * dimension, 2 * term_errors(sizes, 0.0).sum()
    bound = jax.vmap(lambda box: least_in_torus_box(constant, terms, sizes, windings, box))

    def refine(search: _Search) -> _Search:
        bottom = jnp.maximum(search.height - batch, 0)
        boxes = lax.dynamic_slice_in_dim(search.stack, bottom, batch)
        lower, values = bound(boxes)
        lower, least = jnp.maximum(lower, known), jnp.minimum(search.least, values.min())
        is_live = jnp.arange(batch) < search.height
        is_open = is_live & ~(lower >= _SHARPNESS * least)
        closed = jnp.minimum(search.closed, jnp.where(is_live & ~is_open, lower, jnp.inf).min())

        axis = jnp.argmax(sizes @ np.abs(windings) * boxes[:, 1], axis=1)
        split = jnp.arange(dimension) == axis[:, None]
        half = jnp.where(split, boxes[:, 1] / 2, boxes[:, 1])
        sides = np.array([1.0, -1.0])[:, None, None]
        children = jnp.stack(jnp.broadcast_arrays(boxes[:, 0] + sides * split * half, half), 2)
        slots = jnp.where(is_open, bottom + 2 * (jnp.cumsum(is_open) - 1), capacity)
        stack = search.stack.at[slots + np.arange(2)[:, None]].set(children, mode="drop")
        return _Search(search.rounds + 1, stack, bottom + 2 * is_open.sum(), closed, least)

    def has_work(search: _Search) -> jax.Array:
        has_room = (search.rounds < budget // batch) & (search.height <= capacity - batch)
        can_improve = (search.least > hopeless) & (known < _SHARPNESS * search.least)
        return is_wanted & has_room & can_improve & (search.height > 0)

    stack = jnp.zeros((capacity, 2, dimension)).at[:batch].set(_first_boxes(dimension, batch))
    start = _Search(0, stack, jnp.asarray(batch), jnp.inf, least_value(constant, 0.0))
    end = lax.while_loop(has_work, refine, start)
    return jnp.where(end.height == 0, end.closed, known)
