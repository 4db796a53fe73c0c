"""Work that only some lanes of a batch need."""

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.lanes import in_any_lane, in_groups


def test_a_flag_is_shared_by_nested_batches():
    flags = np.arange(6).reshape(2, 3) == 4
    shared = jax.vmap(jax.vmap(in_any_lane, out_axes=None), out_axes=None)
    assert shared(flags) and not shared(flags & False)


def test_only_wanted_lanes_run():
    scaled = in_groups(lambda _, x, factor: x * factor, 4)
    batch, values = jax.jit(jax.vmap(scaled, (0, 0, None))), jnp.arange(1.0, 12.0)
    for is_wanted in (values % 2 == 0, values > 0, values < 0):
        np.testing.assert_array_equal(batch(is_wanted, values, 3.0), 3 * values * is_wanted)
