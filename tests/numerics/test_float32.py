"""With 64-bit mode off nothing is computed, and a `with` block reaches the worker threads."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tdsjax as tds
from tdsjax.numerics import batching

GAIN = np.pi / 2 - 1e-8
PLANT = tds.system("s + k exp(-s tau)", k=GAIN, tau=1.0)
NEUTRAL = tds.system("s + 0.5 s exp(-s) + 1")
CHART = tds.Chart({"k": np.array([1.0, 2.0])}, np.arange(2) < 1, np.ones(2, bool), system=PLANT)
CALLS = {
    "system": lambda: tds.system(lambda s: s + GAIN * jnp.exp(-s)),
    "quasipolynomial": lambda: tds.quasipolynomial([[0, 1], [GAIN, 0]], [0, 1]),
    "state_space": lambda: tds.state_space([[[0.0]], [[-GAIN]]], [0, 1]),
    "feedback": lambda: tds.feedback(([GAIN], [1, 0]), delay=1.0),
    "linearize": lambda: tds.linearize(lambda x, past: -GAIN * past, [0, 1], 0.0),
    "equilibrium": lambda: tds.equilibrium(PLANT),
    "count_unstable": lambda: tds.count_unstable(PLANT),
    "is_stable": lambda: jax.jit(tds.is_stable)(PLANT),
    "spectral_abscissa": lambda: jax.grad(lambda k: tds.spectral_abscissa(PLANT.at(k=k)))(1.0),
    "roots": lambda: tds.roots(PLANT, n=2),
    "track_roots": lambda: tds.track_roots(PLANT, "k", [1.0, 2.0]),
    "root_jumps": lambda: tds.root_jumps(PLANT, right_of=-1.0),
    "chart": lambda: tds.chart(PLANT, {"k": [GAIN]}),
    "boundary": CHART.boundary,
    "delay_margin": lambda: tds.delay_margin(PLANT, "tau"),
    "stability_distance": lambda: tds.stability_distance(PLANT, {"k": 1.0}),
    "stability_intervals": lambda: tds.stability_intervals(PLANT, "k", (0, 2)),
    "stability_radius": lambda: tds.stability_radius(PLANT, {"k": 1.0}),
    "stability_region": lambda: tds.stability_region(PLANT, {"k": (0.1, 2)}),
    "optimize": lambda: tds.optimize(PLANT, over={"k": (0, 2)}),
    "simulate": lambda: tds.simulate(lambda x, past: -past, 1.0, 3.0, delays=[0, 1]),
    "chain_approximation": lambda: tds.chain_approximation(PLANT),
    "chain_delay_margin": lambda: tds.chain_delay_margin(PLANT, "tau"),
    "commensurate_approximation": lambda: tds.commensurate_approximation(NEUTRAL),
    "essential_abscissa": lambda: tds.essential_abscissa(NEUTRAL),
    "essential_spectrum": lambda: tds.essential_spectrum(NEUTRAL),
    "is_strongly_stable": lambda: tds.is_strongly_stable(NEUTRAL),
}


@contextmanager
def turned_off():
    jax.config.update("jax_enable_x64", False)
    try:
        yield
    finally:
        jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize("float32", [turned_off, lambda: jax.enable_x64(False)])
@pytest.mark.parametrize("name", CALLS)
def test_float32_is_refused_by_name(name, float32):
    with float32(), pytest.raises(tds.TdsError, match="64-bit mode"):
        CALLS[name]()


def test_a_block_in_a_float32_program_is_right(monkeypatch):
    monkeypatch.setattr(batching, "cores", lambda: 2)
    offsets = np.linspace(-1e-8, 1e-8, 300)
    with turned_off(), jax.enable_x64(True):
        assert tds.count_unstable(PLANT) == 0
        counts = tds.chart(PLANT, {"k": np.pi / 2 + offsets}, quantity="count")
    np.testing.assert_array_equal(counts.unstable, 2 * (offsets > 0))


def test_a_float32_block_in_another_thread_changes_nothing():
    with jax.enable_x64(False), ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: int(tds.count_unstable(PLANT))).result() == 0
