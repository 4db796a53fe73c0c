"""What the work inside a block tells its sweep: how far it is, and why nodes are not certified."""

import threading
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from tdsjax.numerics.status import Status

_MOST_CAUSES = 2  # that a warning gives


@dataclass(eq=False)
class _Block:
    watch: "Watch"
    nodes: int
    solved: float = 0.0


_current: ContextVar[_Block | None] = ContextVar("block", default=None)


class Watch:
    """One for each sweep. Its blocks may be computed in several threads."""

    def __init__(self, advance: Callable[[int], object]) -> None:
        self._advance, self._lock = advance, threading.Lock()
        self._finished = self._shown = 0
        self._open: set[_Block] = set()
        self._causes: Counter[int] = Counter()

    @contextmanager
    def block(self, nodes: int) -> Iterator[None]:
        """Listen to this thread while it computes a block."""
        token = _current.set(block := _Block(self, nodes))
        with self._lock:
            self._open.add(block)
        try:
            yield
        finally:
            _current.reset(token)
            with self._lock:
                self._open.remove(block)

    def advance(self, finished: int) -> None:
        """Add the nodes of whole blocks, and move the bar past the solved parts of the others."""
        with self._lock:
            self._finished += finished
            done = self._finished + int(sum(min(x.solved, x.nodes) for x in self._open))
            self._advance(max(done - self._shown, 0))
            self._shown = max(done, self._shown)

    def add_causes(self, statuses: np.ndarray) -> None:
        with self._lock:
            self._causes.update(dict(enumerate(np.bincount(statuses).tolist())))

    def advice(self) -> str:
        """The messages of the commonest causes."""
        messages = (Status(x).message for x, nodes in self._causes.most_common() if nodes)
        return " ".join(list(filter(None, messages))[:_MOST_CAUSES])


def note_solved(nodes: float) -> None:
    if block := _current.get():
        block.solved += nodes
        block.watch.advance(0)


def note_causes(statuses: np.ndarray) -> None:
    """Those of nodes that stay uncertified."""
    if block := _current.get():
        block.watch.add_causes(statuses)
