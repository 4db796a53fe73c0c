"""What phases and crossovers ask of one entry of a transfer, at concrete parameters."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from tdsjax.bounds.loops import LogStep, LogTail

LADDER = 0.9137 * 2.0 ** np.arange(-100, 101)
"""The frequencies at which tails are bounded. None is a round number, where a pole might lie."""


class Channel(ABC):
    """L(s) = exp(-s delay) times a rest. Steps and tails are those of the rest."""

    delay: float = 0.0
    """The dead time that is common to all of L, and so costs no steps however long it is."""

    inner_delay: float = 0.0
    """The longest delay in the rest."""

    most_steps: int = 1_000_000
    """Some seconds' work."""

    is_real: bool
    certifies: ClassVar[bool] = True

    @abstractmethod
    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> LogStep:
        """The logarithm over each of these ranges of frequency, none of which is empty."""

    @abstractmethod
    def tails(self) -> tuple[LogTail, np.ndarray]:
        """From each rung of `LADDER` on; and whether the highest powers of s dominate there."""

    @cached_property
    def _tails(self) -> tuple[LogTail, np.ndarray]:
        return self.tails()

    @property
    def tail(self) -> LogTail:
        return self._tails[0]

    @property
    def is_zero(self) -> bool:
        return bool(self.tail.most[-1] == -np.inf)

    @cached_property
    def corner(self) -> float:
        """About the highest corner frequency; where there is none, that of the delays, or 1."""
        if rung := int(np.argmax(self._tails[1])):
            return float(LADDER[rung])
        return float(LADDER[len(LADDER) // 2]) / (max(self.delay, self.inner_delay) or 1.0)
