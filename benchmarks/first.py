"""First answers: whole processes, less one that only starts JAX, beside another checkout.

python benchmarks/first.py [OTHER_CHECKOUT] [--only WORD] [--repeats N]
"""

import argparse
import compileall
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import print_table

PLANT = """
import jax, jax.numpy as jnp, numpy as np, tdsjax as tds
def f(s, tau1=0.2, tau2=0.5):
    return s**2 + 2 * s * jnp.exp(-s * tau1) + jnp.exp(-s * tau2)
plant = tds.system(f)
"""
QUESTIONS = """
bool(tds.is_stable(plant)), float(tds.spectral_abscissa(plant)), tds.roots(plant, n=10)
float(tds.delay_margin(plant, "tau1")), tds.stability_intervals(plant, "tau1", (0, 3))
"""
GRADIENT = 'float(jax.grad(lambda x: tds.delay_margin(plant.at(tau2=x), "tau1"))(0.5))'
OPTIMUM = 'import tdsjax as tds; tds.optimize(tds.system("s + k exp(-s)"), over={"k": (0, 5)})'
STATES = """
import jax.numpy as jnp, numpy as np, tdsjax as tds
A, B = np.random.default_rng(0).normal(size=(2, 20, 20)) / np.sqrt(20)
plant = tds.system(lambda s, k, tau: (s + 1.2) * np.eye(20) - A - k * B * jnp.exp(-s * tau))
tds.chart(plant, {"k": np.linspace(0.01, 1, 200), "tau": np.linspace(0.01, 3, 200)})
"""
BARE = ["-c", "import jax; jax.jit(lambda x: x + 1)(1.0).block_until_ready()"]


def command(gain):
    grid = ["--vary", "tau1=0:2.5:2000", "--vary", "tau2=0:4:2000", "--plot", "chart.png"]
    return ["-m", "tdsjax", "chart", f"s^2 + {gain} s exp(-s tau1) + exp(-s tau2)", *grid]


# Each group of processes runs in turn, from one empty cache.
GROUPS = [
    {"the README's command": command(2), "the command with other numbers": command(2.1)},
    {"five questions": ["-c", PLANT + QUESTIONS]},
    {"a gradient of a margin": ["-c", PLANT + GRADIENT]},
    {"optimize": ["-c", OPTIMUM]},
    {"a 200 x 200 chart of 20 states": ["-c", STATES]},
]


def seconds(group, checkout):
    """Of each process; NaN for one that fails or hangs."""
    env = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    times = []
    with tempfile.TemporaryDirectory() as folder:
        # Matplotlib keeps its list of fonts, as it does for a user.
        env |= {"XDG_CACHE_HOME": folder, "MPLCONFIGDIR": FONTS, "PYTHONPATH": str(checkout)}
        for words in group.values():
            start = time.perf_counter()
            try:
                settings = {"env": env, "cwd": folder, "capture_output": True, "timeout": 60}
                subprocess.run([sys.executable, *words], check=True, **settings)
                times.append(time.perf_counter() - start)
            except subprocess.SubprocessError:
                times.append(float("nan"))
    return times


def least(group, checkouts, repeats):
    """For each checkout and process. The checkouts take turns, so that they share any noise."""
    runs = [[seconds(group, checkout) for checkout in checkouts] for _ in range(repeats)]
    return [list(map(min, zip(*own, strict=True))) for own in zip(*runs, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", nargs="?", type=Path)
    parser.add_argument("--only", default="")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    checkouts = [x.resolve() for x in (Path(__file__).parents[1], options.other) if x]
    for checkout in checkouts:  # as pip does
        compileall.compile_dir(checkout / "tdsjax", quiet=1)
    ((bare,),) = least({"": BARE}, checkouts[:1], 5)
    rows = []
    for group in (x for x in GROUPS if any(options.only in name for name in x)):
        for name, *times in zip(group, *least(group, checkouts, options.repeats), strict=True):
            share = [f"{(times[0] - bare) / (x - bare):.2f}" for x in times[1:]]
            rows.append([name, *(f"{x:.1f} s" for x in times), *share])
    print(f"Starting JAX takes {bare:.1f} s, which the share leaves out.\n")
    print_table(["job", "whole process", *["the other", "share"] * bool(options.other)], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as FONTS:
        fonts = [sys.executable, "-c", "import matplotlib.pyplot"]
        subprocess.run(fonts, env=os.environ | {"MPLCONFIGDIR": FONTS}, check=True)
        main()
