"""What an accelerator would be given to do, counted on a CPU that claims to have its memory."""

import math
import os
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from unittest.mock import patch

import jax
import numpy as np
from common import print_table

import tdsjax as tds
from tdsjax import examples
from tdsjax.charts import block, pointwise, sweep
from tdsjax.charts.tiles import compiled
from tdsjax.numerics import batching, resident

GIB, NODES, DEVICES = 2**30, 2000, 4
WORKLOADS = ("two_delays", "five_delays", "oscillator", "set2")
QUANTITIES = ("abscissa", "count")
_MOST_WARMING = 12

compilations = []


@jax.monitoring.register_event_duration_secs_listener
def note_compilation(event, seconds, **_):
    compilations.extend([seconds] * event.endswith("backend_compile_duration"))


def with_memory(gibibytes):
    return patch.object(batching, "_device_memory", lambda: gibibytes * GIB)


def chart_of(name, quantity):
    example = examples.ALL[name]
    return lambda: tds.chart(example.system, example.grid(NODES), quantity=quantity)


def counted(call):
    """The real lanes and the launched ones of each device, and the kernels' batch sizes."""
    planned, shapes, launches, run_batch = [], set(), batching.launches, batching.run_batch

    def plan(total, batch):
        found = launches(total, batch)
        planned.append((batching.devices()[0], total, sum(size for _, size in found)))
        return found

    def run(kernel, lanes, *shared, batch, axis):
        shapes.add((getattr(kernel, "func", kernel), jax.tree.leaves(lanes)[0].shape[axis]))
        return run_batch(kernel, lanes, *shared, batch=batch, axis=axis)

    with (
        patch.object(batching, "launches", plan),
        patch.object(resident, "launches", plan),
        patch.object(batching, "run_batch", run),
        patch.object(compiled, "run_batch", run),
    ):
        assert call().certified.all()
    real, launched = Counter(), Counter()
    for device, total, size in planned:
        real[device] += total
        launched[device] += size
    return real, launched, shapes


def seconds(call):
    """CPU time of the host's own work, of the thread that also launches and fetches, and of all."""
    runs, elsewhere = [], []

    def apart(owner, name):
        def timed(*arguments, **settings):
            start, result = time.thread_time(), function(*arguments, **settings)
            elsewhere.append(time.thread_time() - start)
            return result

        function = getattr(owner, name)
        return patch.object(owner, name, timed)

    with (
        patch.object(batching, "cores", lambda: 1),  # so that one thread does all the scheduling
        apart(batching, "run_batch"),
        apart(compiled, "run_batch"),
        apart(resident.Staged, "on_device"),
        apart(block, "fetched"),
    ):
        for _ in range(5):
            elsewhere.clear()
            thread, process = time.thread_time(), time.process_time()
            call()
            thread, process = time.thread_time() - thread, time.process_time() - process
            runs.append((thread - sum(elsewhere), thread, process))
    return np.min(runs, axis=0)


def one_device():
    rows = []
    for name in WORKLOADS:
        for quantity in QUANTITIES:
            jax.clear_caches()
            compilations.clear()
            with with_memory(16):
                real, launched, shapes = counted(call := chart_of(name, quantity))
                programs = len(compilations)
                host, thread, whole = seconds(call)
            row = [name, quantity, f"{real.total() / launched.total():.0%}", len(shapes)]
            row += [programs - len(shapes), f"{host * 1e3:.0f} ms"]
            rows.append([*row, f"{host / whole:.1%}", f"{thread / whole:.1%}"])
    header = ["workload", "quantity", "real lanes", "kernel shapes", "small programs", "host"]
    print_table([*header, "its share", "with launches and the transfer"], rows)


def several_devices():
    rows = []
    for name in WORKLOADS:
        for quantity in QUANTITIES:
            with with_memory(16):
                # A device that has to compile is dealt less, so the run that counts has none.
                for _ in range(_MOST_WARMING):
                    compilations.clear()
                    real, launched, _ = counted(chart_of(name, quantity))
                    if not compilations:
                        break
            shares = np.array([real[device] for device in jax.local_devices()]) / real.total()
            row = [name, quantity, ", ".join(f"{share:.0%}" for share in shares)]
            row.append(f"{np.abs(DEVICES * shares - 1).max():.0%}")
            rows.append([*row, f"{real.total() / launched.total():.0%}"])
    print_table(["workload", "quantity", "real work of each", "off even", "real lanes"], rows)


def block_nodes(states, gibibytes, is_tiled):
    mixing = np.random.default_rng(0).normal(size=(states, states)) / states
    plant = tds.system(
        lambda s, k, tau: (s + 1) * np.eye(states) - k * mixing * jax.numpy.exp(-s * tau)
    )
    grid = {"k": np.linspace(0, 1, 2 * NODES), "tau": np.linspace(0.1, 1, 2 * NODES)}
    with (
        with_memory(gibibytes),
        patch.object(sweep, "sweep_in_memory", side_effect=StopIteration) as start,
        patch.object(pointwise.Nodes, "tile_tables", is_tiled),
        suppress(StopIteration),
    ):
        tds.chart(plant, grid)
    return f"{math.prod(part.stop for part in start.call_args.args[1][0]):,}"


def matrix_blocks():
    rows = [
        [states, way, *(block_nodes(states, size, way == "tiles") for size in (0, 16, 80))]
        for way in ("tiles", "node by node")
        for states in (20, 64)
    ]
    print_table(["states", "solved by", "nodes in a block: CPU", "16 GiB", "80 GiB"], rows)


def main():
    """The number of devices is fixed when JAX starts, so each part has a process."""
    for part, devices in (("one_device", 1), ("several_devices", DEVICES), ("matrix_blocks", 1)):
        settings = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(devices)}
        subprocess.run([sys.executable, __file__, part], env=os.environ | settings, check=True)


if __name__ == "__main__":
    globals()[sys.argv[1]]() if sys.argv[1:] else main()
