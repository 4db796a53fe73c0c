"""Run the benchmarks, each in a fresh process, and print a report that names the hardware.

python benchmarks/run.py [TOPIC ...]
"""

import argparse
import platform
import re
import subprocess
import sys
from importlib import metadata
from pathlib import Path

TOPICS = (
    "first",
    "charts",
    "states",
    "diagrams",
    "norms",
    "kinds",
    "scale",
    "schedule",
    "roots",
    "matrix",
    "descriptor",
    "margins",
    "networks",
    "lobes",
    "methods",
    "simulation",
)
PACKAGES = ("jax", "numpy", "tdscontrol", "qpmr", "tdcpy", "jitcdde")
# In a process of its own, so that this one holds no GPU memory while the benchmarks run.
DEVICES = "import jax; print(', '.join(device.device_kind for device in jax.local_devices()))"


def version(package):
    try:
        return f"{package} {metadata.version(package)}"
    except metadata.PackageNotFoundError:
        return f"no {package}"


def processor():
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1] if named else platform.processor() or platform.machine()


def main():
    from tdsjax.numerics.batching import cores
    from tdsjax.numerics.memory import host_memory

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", metavar="TOPIC", help=", ".join(TOPICS))
    topics = parser.parse_args().topics or TOPICS
    if unknown := set(topics) - set(TOPICS):
        parser.error(f"no benchmark {unknown.pop()}: choose from {', '.join(TOPICS)}")
    devices = subprocess.check_output([sys.executable, "-c", DEVICES], text=True).strip()
    print(f"{processor()}, {cores()} cores, {host_memory() / 2**30:.0f} GiB; devices: {devices}.")
    print(f"Python {platform.python_version()}, {', '.join(map(version, PACKAGES))}.\n")
    failures = 0
    for topic in topics:
        print(f"## {topic}\n", flush=True)
        failures += subprocess.call([sys.executable, Path(__file__).with_name(f"{topic}.py")]) != 0
    return failures


if __name__ == "__main__":
    sys.exit(main())
