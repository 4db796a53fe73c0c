"""Sweeps in other processes: two that share one on loopback, and one that is killed."""

import os
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from scipy.special import lambertw

import tdsjax as tds
from tdsjax import examples
from tdsjax.charts import sweep

LAUNCHER = Path(__file__).parents[2] / "examples" / "multi_host.py"

SHARING = """
import runpy, sys
import jax, pytest
import tdsjax as tds
from tdsjax.charts import sweep

def counted(*arguments):
    solved.append(None)
    return solve(*arguments)

solved, solve = [], sweep.in_any_order
sweep.BLOCK_NODES, sweep.in_any_order = 256, counted  # nine blocks, so one process idles at last
sys.argv.pop(0)
names = runpy.run_path(sys.argv[0])
plant, grid, rank = names["plant"], names["grid"], jax.process_index()
assert len(solved) == 5 - rank
names["chart"].save(f"seen by {rank}.npz")
tds.chart(plant, grid, store="shared.zarr")
assert len(solved) == 2 * (5 - rank)

with pytest.raises(tds.TdsError, match="different sweeps"):
    tds.chart(plant, grid | {"tau1": grid["tau1"] + rank})
if rank:
    sweep.in_any_order = lambda *arguments: 1 / 0
with pytest.raises(ZeroDivisionError if rank else RuntimeError):
    tds.chart(plant, grid)
"""

STALLING = """
import sys
from tdsjax.charts import sweep
from tdsjax.front.cli import main

def stalling(*arguments):
    if next(turns) == 3:
        print("three blocks are stored", flush=True)
        sys.stdin.read()
    return solve(*arguments)

turns, solve = iter(range(9)), sweep.in_any_order
sweep.BLOCK_NODES, sweep.in_any_order = 256, stalling
main(["chart", "s + a + b exp(-s tau)", "--set=a=1", "--vary=b=0.5:3:46", "--vary=tau=0.5:3:46",
      "--store=sweep.zarr"])
"""


@contextmanager
def child(script, *arguments, folder, **settings):
    env = os.environ | {"JAX_PLATFORMS": "cpu", "XDG_CACHE_HOME": str(folder)} | settings
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    command = [sys.executable, "-c", script, *map(str, arguments)]
    with subprocess.Popen(command, cwd=folder, env=env, text=True, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.slow
def test_two_processes_share_a_chart_a_store_and_their_failures(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    arguments = (SHARING, LAUNCHER, "--coordinator", address, "--processes=2", "--nodes=46")
    settings = {"JAX_COORDINATOR_BIND_ADDRESS": address, "no_grpc_proxy": "127.0.0.1"}
    with (
        child(*arguments, "--rank=0", folder=tmp_path, **settings) as first,
        child(*arguments, "--rank=1", folder=tmp_path, **settings) as second,
    ):
        assert (first.wait(900), second.wait(900)) == (0, 0)

    example = examples.two_delays
    alone = tds.chart(example.system, example.grid(46))
    for name in ("chart.npz", "seen by 1.npz", "shared.zarr"):
        shared = tds.load(tmp_path / name)
        assert shared.certified.all() and (shared.stable == alone.stable).all()
        np.testing.assert_allclose(shared.abscissa, alone.abscissa, rtol=0, atol=1e-7)


def test_a_killed_sweep_resumes_in_another_process(tmp_path, monkeypatch):
    with child(STALLING, folder=tmp_path) as process:
        assert process.stdout.readline() == "three blocks are stored\n"
        process.kill()
    with pytest.raises(tds.TdsError, match="unfinished"):
        tds.load(tmp_path / "sweep.zarr")

    solved, solve = [], sweep.in_any_order
    monkeypatch.setattr(sweep, "in_any_order", lambda *given: solved.append(0) or solve(*given))
    b = tau = np.linspace(0.5, 3, 46)
    plant = tds.system("s + a + b exp(-s tau)", a=1.0)
    chart = tds.chart(plant, {"b": b, "tau": tau}, store=tmp_path / "sweep.zarr")
    assert len(solved) == 6 and chart.certified.all()
    exact = lambertw(-b[:, None] * tau * np.exp(tau)).real / tau - 1
    np.testing.assert_allclose(chart.abscissa, exact, rtol=0, atol=1e-9)
