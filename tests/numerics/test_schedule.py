"""The schedule of an accelerator, tried on a CPU that claims to have a GPU's memory."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import lambertw

import tdsjax as tds
from tdsjax.charts import cutting, pointwise, sweep
from tdsjax.charts.tiles import compiled, leaves
from tdsjax.numerics import batching, resident

GIB = 2**30
PLANT = "s + 0.3 + b exp(-s tau)"


def exact_abscissa(grid):
    b, tau = grid["b"][:, None], grid["tau"]
    return lambertw(-b * tau * np.exp(0.3 * tau)).real / tau - 0.3


def exhausted():
    return jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate")


@pytest.fixture
def memory(monkeypatch):
    return lambda size: monkeypatch.setattr(batching, "_device_memory", lambda: size)


@pytest.fixture(autouse=True)
def forgets_narrowed_batches(monkeypatch):
    monkeypatch.setattr(batching, "_narrowed", {})


@given(st.integers(1, 300_000), st.sampled_from([2**7, 2**10, 2**13, 2**16]))
def test_launches_cover_the_lanes_in_few_shapes_that_are_half_full(total, batch):
    with pytest.MonkeyPatch.context() as patch:
        assert {size for _, size in batching.launches(total, batch)} == {batch}
        patch.setattr(batching, "_device_memory", lambda: GIB)
        starts, sizes = np.transpose(batching.launches(total, batch))
    assert (starts == sizes.cumsum() - sizes).all() and starts[-1] < total <= sizes.sum()
    assert len(set(sizes)) <= 3 and len(sizes) <= total // batch + 17
    assert sizes[-1] <= max(2 * (total - starts[-1]), 256)


@pytest.mark.parametrize("states", [20, 64])
def test_blocks_of_a_matrix_grow_with_the_memory(states, memory, monkeypatch):
    def first_block(shape, blocks, *_):
        raise StopIteration(np.prod([part.stop for part in blocks[0]]))

    def nodes(size, **settings):
        memory(size)
        with pytest.raises(StopIteration) as stop:
            tds.chart(plant, grid, **settings)
        return stop.value.value

    monkeypatch.setattr(sweep, "sweep_in_memory", first_block)
    mixing = np.random.default_rng(0).normal(size=(states, states)) / states
    plant = tds.system(
        lambda s, k, tau: (s + 1) * np.eye(states) - k * mixing * jax.numpy.exp(-s * tau)
    )
    grid = {"k": np.linspace(0, 1, 4000), "tau": np.linspace(0.1, 1, 4000)}
    assert nodes(0) < nodes(16 * GIB) / 4 and 3 * nodes(16 * GIB) < nodes(80 * GIB)
    monkeypatch.setattr(pointwise.Nodes, "tile_tables", None)
    assert nodes(0) < nodes(16 * GIB) / 32 and 3 * nodes(16 * GIB) < nodes(80 * GIB)


@pytest.mark.parametrize(("side", "blocks"), [(2000, 36), (500, 4), (501, 4), (100, 1)])
def test_a_grid_is_cut_for_all_devices_unless_it_is_small(side, blocks, monkeypatch):
    monkeypatch.setattr(cutting, "devices", lambda: range(4))
    edges = cutting.block_shape((side, side), 2**20, 2**22)
    assert np.prod(-(-side // np.array(edges))) == blocks


@pytest.mark.parametrize("axis", [0, -1])
def test_out_of_memory_a_batch_is_halved_once_for_all(axis):
    sizes = []

    def kernel(part):
        sizes.append(part.shape[axis])
        if sizes[-1] > 3:
            raise exhausted()
        return 2 * part

    values = np.moveaxis(np.arange(30.0).reshape(10, 3), 0, axis)
    for _ in range(2):
        found = batching.run_batches(kernel, values, batch=14, axis=axis)
        np.testing.assert_array_equal(found, 2 * values)
    assert sizes[:2] == [14, 7] and set(sizes[2:]) == {3}


def test_other_errors_and_a_lane_that_cannot_fit_are_raised():
    def failing(error):
        def kernel(part):
            sizes.append(len(part))
            raise error

        sizes = []
        with pytest.raises(type(error)):
            batching.run_batches(kernel, np.ones(4), batch=4)
        return sizes

    assert failing(exhausted()) == [4, 2, 1] and not batching._narrowed
    assert failing(ValueError("another")) == [4]


def test_out_of_memory_a_sweep_goes_on(monkeypatch):
    def kernel(lanes, rounds):
        if len(lanes[1]) > 64:
            raise exhausted()
        return search(lanes, rounds)

    def small_blocks(solve, system, axes):
        if np.prod([len(axis) for axis in axes.values()]) > 100:
            raise exhausted()
        return in_any_order(solve, system, axes)

    search, in_any_order = pointwise.rightmost_kernel, sweep.in_any_order
    monkeypatch.setattr(pointwise, "rightmost_kernel", kernel)
    monkeypatch.setattr(sweep, "in_any_order", small_blocks)
    grid = {"b": np.linspace(-2, 3, 17), "tau": np.linspace(0.1, 4, 19)}
    chart = tds.chart(tds.system(PLANT), grid)
    assert chart.certified.all()
    np.testing.assert_allclose(chart.abscissa, exact_abscissa(grid), atol=1e-9)


def exact_count(grid):
    b, tau = grid["b"][:, None], grid["tau"]
    roots = (lambertw(-b * tau * np.exp(0.3 * tau), k).real / tau - 0.3 for k in range(-6, 7))
    return sum(root > 0 for root in roots)


def test_the_leaves_stay_on_the_device_and_give_the_exact_chart(memory, monkeypatch):
    def watched(pyramid, tally, lanes):
        seen.append(resident.is_resident(tally) and resident.is_resident(lanes.discs))
        return finish_leaves(pyramid, tally, lanes)

    seen, finish_leaves = [], leaves.rightmost_in_leaves
    monkeypatch.setattr("tdsjax.charts.tiles.finish.rightmost_in_leaves", watched)
    memory(1)  # so that the batches are a CPU's, and few shapes are compiled
    # The sides are no multiples of a tile's, and two real roots meet inside the grid.
    grid = {"b": np.linspace(-2, 3, 123), "tau": np.linspace(0.1, 4, 131)}
    chart = tds.chart(tds.system(PLANT), grid)
    assert seen == [True] and chart.certified.all() and chart.abscissa.flags.writeable
    np.testing.assert_allclose(chart.abscissa, exact_abscissa(grid), atol=1e-9)
    counts = tds.chart(tds.system(PLANT), grid, quantity="count")
    np.testing.assert_array_equal(counts.unstable, exact_count(grid))


@pytest.mark.slow
def test_out_of_memory_the_leaves_go_on_in_narrower_batches(memory, monkeypatch):
    def narrow(kernel, axis):
        def call(parts, lanes, *shared):
            if jax.tree.leaves(lanes)[0].shape[axis] > 100:
                raise exhausted()
            return kernel(parts, lanes, *shared)

        return call

    memory(GIB)
    monkeypatch.setattr(compiled, "_discs", narrow(compiled._discs, -1))
    monkeypatch.setattr(compiled, "_steps", narrow(compiled._steps, 0))
    grid = {"b": np.linspace(0.5, 3, 123), "tau": np.linspace(1, 4, 131)}
    chart = tds.chart(tds.system(PLANT), grid)
    assert chart.certified.all() and set(batching._narrowed.values()) == {64}
    np.testing.assert_allclose(chart.abscissa, exact_abscissa(grid), atol=1e-9)
