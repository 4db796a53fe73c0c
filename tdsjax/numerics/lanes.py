"""Work that few lanes of a ``vmap`` need, which the others should not pay for."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from tdsjax.numerics.batching import widened

_LANE_BYTES = 4096  # about the temporaries of one step of a march


@custom_vmap
def in_any_lane(flag: jax.Array) -> jax.Array:
    """The flag; under ``vmap``, one flag for all lanes, so that ``lax.cond`` can skip a branch."""
    return flag


@in_any_lane.def_vmap
def _in_any_lane(size: int, is_batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return in_any_lane(flags.any()), False


def in_groups(function: Callable[..., Any], group: int) -> Callable[..., Any]:
    """``function(is_wanted, *args)``, which ``vmap`` runs on the wanted lanes, a group at a time.

    So a slow lane holds up only its own group, whose numbers stay in the cache. The results of the
    other lanes mean nothing. The arguments must carry no derivatives.
    """
    grouped = custom_vmap(function)

    @grouped.def_vmap
    def rule(size: int, is_batched: Any, *args: Any) -> tuple[Any, Any]:
        def one(lane: jax.Array) -> Any:
            return function(*jax.tree.map(lambda x, b: x[lane] if b else x, [*args], is_batched))

        is_wanted, width = jnp.broadcast_to(args[0], size), min(widened(group, _LANE_BYTES), size)
        (wanted,) = jnp.nonzero(is_wanted, size=size + width, fill_value=jnp.argmax(is_wanted))
        on = jax.jit(jax.vmap(one))  # traced once, for its shapes and for the loop

        def advance(index: jax.Array, results: Any) -> Any:
            lanes = lax.dynamic_slice_in_dim(wanted, index * width, width)
            return jax.tree.map(lambda x, new: x.at[lanes].set(new), results, on(lanes))

        shapes = jax.eval_shape(on, wanted[:width])
        blank = jax.tree.map(lambda x: jnp.zeros((size, *x.shape[1:]), x.dtype), shapes)
        results = lax.fori_loop(0, -(-is_wanted.sum() // width), advance, blank)
        return results, jax.tree.map(lambda _: True, results)

    return grouped
