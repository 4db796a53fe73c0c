"""Any other entry, such as exp(-sqrt(s)). Samples estimate what the other channels bound."""

from collections.abc import Callable

import numpy as np

from tdsjax.bounds.loops import LogStep, LogTail, step_range
from tdsjax.response.channels.interface import LADDER, Channel

_SHARES = np.array([0.0, 0.37, 1.0])  # of a step, at which it is sampled: no period divides both
_DIFFERENCE = 1e-7  # of the frequency: about the square root of the noise
_NOISE = 1e-13  # an estimate, for a formula of some dozens of operations
_SAFETY = 4.0  # on what the samples show of a third derivative
_STEADY = 0.1  # the change in the slope of a Bode plot over an octave, beyond its last corner


class SampledChannel(Channel):
    certifies = False

    def __init__(self, function: Callable[[np.ndarray], np.ndarray]) -> None:
        self._function = function
        above, below = self._values(np.outer([1, -1], LADDER[90:110]))
        self.is_real = bool(np.allclose(above, below.conj(), 1e-9, 0, equal_nan=True))

    def _values(self, omega: np.ndarray) -> np.ndarray:
        return self._function(1j * omega)

    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> LogStep:
        omega = starts + _SHARES[:, None] * lengths
        widths = _DIFFERENCE * omega
        below, values, above = self._values(np.array([omega - widths, omega, omega + widths]))
        with np.errstate(all="ignore"):
            log, slopes = np.log(values[0]), np.log(above / below) / (2 * widths) * lengths
            bend, shares = (slopes[2] - slopes[0]) / 2, _SHARES[1:, None]
            misses = np.log(values[1:] / values[0] * np.exp(-shares * (slopes[0] + shares * bend)))
            rest = np.abs([slopes[1] - slopes[0] - 2 * _SHARES[1] * bend, *misses]).max(axis=0)
            rest = np.nan_to_num(_SAFETY * rest, nan=np.inf, posinf=np.inf)
            noise = _NOISE * (1 + abs(log))
            noise = np.where(np.isfinite(log + slopes[0]), noise, np.inf)
            # Where L underflows it is lost, but known to be faint.
            least, most = step_range(log.real, slopes[0].real, bend.real, rest + noise)
            most = np.where(np.abs(values).max(axis=0) < 1e-290, np.log(1e-290), most)
        return LogStep(log, slopes[0], bend, rest, noise, least, most)

    def tails(self) -> tuple[LogTail, np.ndarray]:
        with np.errstate(all="ignore"):
            logs = np.log(np.abs(self._values(LADDER)))
            logs = np.where(
                logs > -np.inf, logs, np.where(logs < 0, -700 - np.log(LADDER / LADDER[0]), np.nan)
            )
        least, most = (f.accumulate(logs[::-1])[::-1] for f in (np.fmin, np.fmax))
        # The last corner is where the slope settles, or where L fades away for good.
        bends = np.append(np.abs(np.diff(logs, 2)), [0, 0]) / np.log(2)
        is_bent = (bends > _STEADY) & (
            logs > np.nanmax(np.where(bends > _STEADY, logs, -np.inf)) - 5
        )
        is_far = ~np.logical_or.accumulate(is_bent[::-1])[::-1]
        return LogTail(least, most, np.zeros(len(LADDER)), np.full(len(LADDER), np.inf)), is_far
