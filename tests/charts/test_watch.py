"""A long block moves the bar and can be stopped, and the warning gives its causes."""

import threading
import time
from contextlib import nullcontext

import numpy as np
import pytest

import tdsjax as tds
from tdsjax.charts import sweep
from tdsjax.numerics import batching


def test_the_bar_moves_inside_a_block(monkeypatch):
    moves = []
    monkeypatch.setattr(sweep, "progress_bar", lambda *_: nullcontext(moves.append))
    nodes = 8 * 128 * batching.cores()
    grid = {"tau": np.linspace(0.5, 1, min(nodes, 8000))}
    tds.chart(tds.system("s + 1 + 2 exp(-s tau)"), grid, quantity="count")
    assert sum(moves) == len(grid["tau"]) and min(moves) >= 0 and np.count_nonzero(moves) > 1


def test_an_interrupt_stops_the_batches_of_other_blocks(monkeypatch):
    monkeypatch.setattr(batching, "cores", lambda: 2)
    monkeypatch.setattr(batching, "devices", lambda: ["one"])
    done, has_begun, has_ended = [], threading.Event(), threading.Event()

    def batch(number):
        has_begun.set()
        time.sleep(0.01)
        done.append(number)

    def block(is_interrupted):
        if is_interrupted:
            has_begun.wait()
            raise KeyboardInterrupt
        try:
            list(batching.concurrently(batch, range(1000)))
        finally:
            has_ended.set()

    with pytest.raises(KeyboardInterrupt):
        list(batching.concurrently(block, [True, False]))
    assert has_ended.wait(30) and len(done) < 500


def test_the_warning_gives_the_cause():
    # At such a gain some root is too near the axis for the rounding of its phase.
    with pytest.warns(tds.UncertifiedWarning, match="1 of the chart's 2 nodes .* Rounding blurs"):
        tds.chart(tds.system("s + 1 + k exp(-s)"), {"k": [1.0, 1e9]}, quantity="count")
