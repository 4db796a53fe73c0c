"""One chart computed by several processes, on one host or many.

Start it once for each process. Process 0 runs at the coordinator's address:

    python multi_host.py --coordinator node0:8476 --processes 2 --rank 0
    python multi_host.py --coordinator node0:8476 --processes 2 --rank 1

A process takes all the GPUs of its host, so processes that share a host each name their own:

    python multi_host.py --coordinator node0:8476 --processes 2 --rank 0 --devices 0 1
    python multi_host.py --coordinator node0:8476 --processes 2 --rank 1 --devices 2 3

Under Slurm or Open MPI, JAX finds these values itself, and gives each process one GPU:

    srun python multi_host.py --store /shared/sweep.zarr
"""

import argparse

import jax
import numpy as np

import tdsjax as tds

parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("--coordinator", help="HOST:PORT, on which process 0 listens")
parser.add_argument("--processes", type=int, help="the number of processes")
parser.add_argument("--rank", type=int, help="the number of this process, from 0")
parser.add_argument("--devices", type=int, nargs="+", help="the GPUs of this host to use, from 0")
parser.add_argument("--nodes", type=int, default=4000, help="nodes along each axis")
parser.add_argument("--store", help="a Zarr store on a file system that every process sees")
parser.add_argument("--save", default="chart.npz", help="the result, if there is no store")
options = parser.parse_args()

# This comes before any computation.
jax.distributed.initialize(
    options.coordinator,
    options.processes,
    options.rank,
    local_device_ids=options.devices,
    cluster_detection_method="deactivate" if options.coordinator else None,
)

plant = tds.system("s^2 + 2 s exp(-s tau1) + exp(-s tau2)")
grid = {"tau1": np.linspace(0, 2.5, options.nodes), "tau2": np.linspace(0, 4, options.nodes)}
chart = tds.chart(plant, grid, store=options.store)  # every process gets the whole chart

if jax.process_index() == 0:
    print(chart)
    if options.store is None:
        chart.save(options.save)
