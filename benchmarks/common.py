"""Timing and printing for the benchmarks."""

import sys
import time

import jax


def timed(function):
    """The result of a call, waited for, and the seconds that it took."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def best_of(function, repeats=3):
    """The result of a call and the least seconds over several calls."""
    return min((timed(function) for _ in range(repeats)), key=lambda run: run[1])


def gigabytes(ru_maxrss):
    """A peak memory from the resource module, whose unit depends on the platform."""
    return ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def print_table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
