"""What can be checked of the GPU path without a GPU, and the comparison for those who have one."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.linalg  # noqa: F401 (loads the BLAS that JAX calls)
from scipy.special import lambertw
from threadpoolctl import threadpool_info, threadpool_limits

import tdsjax as tds
from tdsjax import examples
from tdsjax.numerics import batching, elementary

GRID = {"b": np.linspace(-2, 3, 120), "tau": np.linspace(0.1, 4, 130)}
SAVE_CHARTS = """
import sys
import jax, numpy as np, tdsjax as tds
from tdsjax.charts import sweep
from tdsjax.numerics import batching

def noted(*arguments):
    seen.append(batching.devices())
    return solve(*arguments)

seen, solve = [], sweep.in_any_order
sweep.BLOCK_NODES, sweep.in_any_order = 2**16, noted  # so that each device gets a block
plant = tds.system("s + 0.3 + b exp(-s tau)")
grid = {"b": np.linspace(-2, 3, 120), "tau": np.linspace(0.1, 4, 130)}
tds.chart(plant, grid).save(sys.argv[1] + "/abscissa.npz")
tds.chart(plant, grid, quantity="count", store=sys.argv[1] + "/count.zarr")
assert len(seen) == 8 and set(seen[:4]) == set(seen[4:]) == {(x,) for x in jax.local_devices()}
"""
# The path that CUDA takes: the library's sine and cosine, and wide batches.
AS_ON_CUDA = """
import sys
import numpy as np, tdsjax as tds
from tdsjax.numerics import batching, elementary

elementary._polynomial_exp = elementary._library_exp
batching._device_memory = lambda: 2**30
assert batching.widened(256, 1024) > 256
grid = {"b": np.linspace(-2, 3, 120), "tau": np.linspace(0.1, 4, 130)}
tds.chart(tds.system("s + 0.3 + b exp(-s tau)"), grid).save(sys.argv[1] + "/abscissa.npz")
"""


def run(script, folder, **settings):
    env = os.environ | {"JAX_PLATFORMS": "cpu"} | settings
    subprocess.run([sys.executable, "-c", script, str(folder)], env=env, check=True)


def test_cuda_gets_the_library_cosine():
    lowered = jax.jit(elementary.cexp).trace(1j).lower(lowering_platforms=("cuda",))
    assert "stablehlo.cosine" in lowered.as_text()


def test_both_exponentials_match_numpy():
    x, y = np.random.default_rng(0).uniform([[-30], [-1e4]], [[30], [1e4]], (2, 1000))
    for parts in (elementary._polynomial_exp, elementary._library_exp):
        real, imaginary = jax.jit(parts)(x, y)
        np.testing.assert_allclose(real + 1j * imaginary, np.exp(x + 1j * y), rtol=2e-15)


@pytest.mark.slow
def test_the_cuda_path_on_the_cpu(tmp_path):
    run(AS_ON_CUDA, tmp_path)
    b, tau = GRID["b"][:, None], GRID["tau"]
    expected = lambertw(-b * tau * np.exp(0.3 * tau)).real / tau - 0.3
    np.testing.assert_allclose(tds.load(tmp_path / "abscissa.npz").abscissa, expected, atol=1e-9)


@pytest.mark.slow
def test_four_devices_give_the_same_charts_as_one(tmp_path):
    # This also replaces the suite's quick compiler flags by those that users get.
    run(SAVE_CHARTS, tmp_path, XLA_FLAGS="--xla_force_host_platform_device_count=4")
    plant = tds.system("s + 0.3 + b exp(-s tau)")
    chart, spread = tds.chart(plant, GRID), tds.load(tmp_path / "abscissa.npz")
    np.testing.assert_allclose(spread.abscissa, chart.abscissa, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(spread.certified, chart.certified)
    counts = tds.chart(plant, GRID, quantity="count")
    np.testing.assert_array_equal(tds.load(tmp_path / "count.zarr").unstable[:], counts.unstable)


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("lanes", [1, 8, 21])
def test_batches_have_one_shape_and_keep_the_order(axis, lanes):
    shapes = set()

    def kernel(part, factor):
        shapes.add(part.shape)
        return part * factor

    values = np.moveaxis(np.arange(3.0 * lanes).reshape(lanes, 3), 0, axis)
    result = batching.run_batches(kernel, values, 2.0, batch=4, axis=axis)
    np.testing.assert_array_equal(result, 2 * values)
    assert shapes == {(4, 3) if axis == 0 else (3, 4)}


def test_blas_has_one_thread_during_nested_batches_and_its_own_after():
    def threads():
        return {x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"}

    def kernel(part, is_nested):
        if is_nested:
            batching.run_batches(kernel, part, False, batch=1)
        seen.update(threads())
        return part

    seen = set()
    with threadpool_limits(2, "blas"):
        before = threads()
        batching.run_batches(kernel, np.arange(8.0), True, batch=2)
        assert seen == ({1} if before else set()) and threads() == before


@pytest.mark.gpu
@pytest.mark.parametrize("name", ["five_delays", "oscillator", "set2", "distributed_exact"])
def test_a_gpu_agrees_with_the_cpu(name):
    if jax.default_backend() != "gpu":
        pytest.skip("no GPU")
    example = examples.ALL[name]

    def charts():
        grid = example.grid(300)
        return tds.chart(example.system, grid), tds.chart(example.system, grid, quantity="count")

    chart, counts = charts()
    with jax.default_device(jax.devices("cpu")[0]):
        expected, expected_counts = charts()
    np.testing.assert_allclose(chart.abscissa, expected.abscissa, rtol=0, atol=1e-8)
    np.testing.assert_array_equal(counts.unstable, expected_counts.unstable)
