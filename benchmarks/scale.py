"""A sweep of 1e8 nodes from the command line, and growth with the grid."""

import os
import subprocess
import sys
import tempfile

from common import best_of, gigabytes, print_table, timed
from peer import peer_chart

import tdsjax as tds
from tdsjax import examples


def command(folder, *arguments):
    """The seconds and the peak gigabytes of `tdsjax chart`, with its cache in the folder."""
    env = {name: value for name, value in os.environ.items() if "_CACHE" not in name}
    env["XDG_CACHE_HOME"] = folder
    line = [sys.executable, "-m", "tdsjax", "chart", "five_delays", *arguments]

    def run():
        process = subprocess.Popen(line, cwd=folder, env=env, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise RuntimeError(f"{' '.join(line)} failed")
        return gigabytes(usage.ru_maxrss)

    peak, seconds = timed(run)
    return seconds, peak


def varied(nodes):
    return [f"--vary={name}=0.001:1:{nodes}" for name in ("tau1", "tau2")]


def main():
    example = examples.five_delays
    with tempfile.TemporaryDirectory() as folder:
        runs = {
            "10,000 x 10,000 to a store": command(folder, *varied(10_000), "--store=sweep.zarr"),
        }
    peer = peer_chart(example, 2000)
    rows = [
        [
            name,
            f"{seconds:.1f} s",
            f"{peak:.2f} GB",
            f"{peer[0] * 25 / seconds:.0f}x" if peer else "",
        ]
        for name, (seconds, peak) in runs.items()
    ]
    if peer:
        print(f"tdscontrol would take {peer[0]:.0f} s for 2000 x 2000.\n")
    print_table(["five_delays, whole process", "time", "peak memory", "gain on tdscontrol"], rows)

    rows = []
    for name in ("five_delays", "set2"):
        grids = [examples.ALL[name].grid(nodes) for nodes in (632, 2000, 6325)]
        charts = [
            lambda grid=grid, name=name: tds.chart(examples.ALL[name].system, grid)
            for grid in grids
        ]
        rows.append([name, *(f"{best_of(chart, 2)[1]:.2f} s" for chart in charts)])
    print_table(["warm chart", "4e5 nodes", "4e6 nodes", "4e7 nodes"], rows)


if __name__ == "__main__":
    main()
