"""Matrix analyses return though many threads launch LAPACK calls. A hang needs its own process."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from collocation import collocation_roots

MASSES = """
import numpy as np

m = 10
K = 2 * np.eye(m) - np.eye(m, k=1) - np.eye(m, k=-1)
K[-1, -1] = 1
A = np.block([[0 * K, np.eye(m)], [-K, -0.05 * K - 0.02 * np.eye(m)]])
B = np.zeros((2 * m, 2 * m))
B[-1, -1] = -1
"""
ANALYSES = """
import json
import jax.numpy as jnp, tdsjax as tds

masses = tds.system(lambda s, k, tau: s * jnp.eye(2 * m) - A - k * B * jnp.exp(-s * tau))
chart = tds.chart(masses, {"k": np.linspace(0.1, 0.8, 8), "tau": np.linspace(0.5, 2, 4)})
found = tds.stability_intervals(masses.at(tau=2.0), "k", (0.01, 1))
assert chart.certified.all() and found.certified
print(json.dumps([chart.abscissa[2, 1], chart.abscissa[7, 3], found.stable]))
"""
# Independent calls in one program, launched from several threads, on several devices.
CALLS = """
from concurrent.futures import ThreadPoolExecutor
import jax, jax.numpy as jnp, numpy as np, tdsjax
from tdsjax.numerics.batching import run_batches

def spectra(xp, x):
    square = x @ x.conj().swapaxes(-1, -2) + xp.eye(x.shape[-1])
    return (
        xp.linalg.inv(square), xp.linalg.cholesky(square), xp.linalg.eigvalsh(square),
        xp.linalg.svd(x, compute_uv=False), abs(xp.linalg.qr(x)[0]),
        xp.sort(abs(xp.linalg.eigvals(x))),
    )

@jax.jit
def kernel(x):
    # A large product is spread over the pool, and what follows it then runs on a worker.
    rows = x.real.reshape(-1, 400)
    return spectra(jnp, jnp.where((rows.T @ rows).max() > 0, x, 0))

x = np.random.default_rng(0).normal(size=(32, 3, 20, 20, 2)) @ [1, 1j]
jobs = [lambda: kernel(x), lambda: run_batches(kernel, x, batch=8, axis=0)] * 8
for found in ThreadPoolExecutor(8).map(lambda job: jax.device_get(job()), jobs):
    for actual, expected in zip(found, spectra(np, x)):
        np.testing.assert_allclose(actual, expected, atol=1e-10)
"""


def run(script, **settings):
    env = os.environ | {"JAX_PLATFORMS": "cpu"} | settings
    done = subprocess.run(
        [sys.executable, "-c", script], env=env, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
def test_a_chart_and_the_stable_range_of_twenty_states():
    first, second, [[low, high]] = json.loads(run(MASSES + ANALYSES))
    assert (first, second) == pytest.approx((-0.041520035, 0.013552091), abs=1e-9)
    model = {}
    exec(MASSES, model)
    coefs = [[-model["A"], np.eye(20)], [-high * model["B"], np.zeros((20, 20))]]
    assert low == 0.01
    assert collocation_roots(np.array(coefs), [0, 2.0], 16)[0].real == pytest.approx(0, abs=1e-8)


def test_any_batched_call_returns_from_any_thread():
    run(CALLS, JAX_NUM_CPU_DEVICES="4")
