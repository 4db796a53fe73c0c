"""Computed multipliers with their errors, and what these allow one to conclude."""

from typing import NamedTuple

import numpy as np

from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.status import Status
from tdsjax.spectrum.floquet.collocation import Monodromy
from tdsjax.spectrum.floquet.krylov import Eigenpairs

_SHARP, _KNOWN = 1e-4, 1e-3  # relative errors: that of a triple multiplier, and ten times more
_DEADBEAT = 1e-2  # the eighth root of rounding
_DISTRUST = 10.0  # times an error that is too large to be a good estimate


class Spectrum(NamedTuple):
    """The leading multipliers, largest first. Those that cannot be told from zero are left out."""

    logs: np.ndarray  # NaN if there is no answer
    errors: np.ndarray  # of the logs, estimated
    status: Status
    is_complete: bool = False  # whether all that were wanted are here
    monodromy: Monodromy | None = None
    pairs: Eigenpairs | None = None

    @property
    def growth(self) -> np.ndarray:
        """The log of each modulus. It is zero for a multiplier on the circle, within its error."""
        return np.where((abs(self.logs.real) <= self.errors) & self.is_sharp, 0.0, self.logs.real)

    @property
    def values(self) -> np.ndarray:
        """The multipliers, real where they should be. They may overflow where their logs do not."""
        values = np.exp(self.logs)
        return np.where(abs(self.logs.imag) % np.pi == 0, values.real, values)

    @property
    def ceilings(self) -> np.ndarray:
        """The greatest that the log of each modulus may be."""
        return self.logs.real + np.log1p(self.errors)

    @property
    def is_accurate(self) -> bool:
        return self.status == Status.DONE

    @property
    def is_sharp(self) -> np.ndarray:
        """Whether each can be said to lie on a circle that is within its error."""
        return self.errors <= _SHARP

    @property
    def is_known(self) -> np.ndarray:
        """Whether each error is small enough to be believed."""
        return self.errors <= _KNOWN

    @property
    def is_deadbeat(self) -> bool:
        """Whether there is nothing but what rounding makes of a multiple multiplier at zero."""
        is_blurred = self.status == Status.SENSITIVE and not self.is_known[0]
        return is_blurred and bool(self.ceilings[0] < np.log(_DEADBEAT))

    @property
    def is_stable(self) -> bool:
        return self.count_outside(0.0) == 0 and bool(self.ceilings[0] < 0)

    def count_outside(self, level: float) -> int:
        """The multipliers whose log exceeds the level by more than its error, or UNDECIDED."""
        distances = self.logs.real - level
        margins = self.errors * np.where(self.is_known, 1, _DISTRUST)
        if self.is_deadbeat and self.ceilings[0] < level:
            return 0
        # Rounding spreads ill-conditioned multipliers outwards, so only "inside" can be trusted.
        is_inside = distances + np.log1p(margins) < 0
        is_outside = (distances > margins) & self.is_known
        if self.status not in (Status.DONE, Status.SENSITIVE) and not self.is_known[0]:
            return UNDECIDED
        is_clear = (is_inside | is_outside | self.is_sharp).all()
        return int(is_outside.sum()) if is_clear and self.is_complete else UNDECIDED

    @property
    def doubt(self) -> str:
        """The cause, if there is no answer."""
        return self.status.message or Status.SENSITIVE.message


def no_spectrum(status: Status) -> Spectrum:
    return Spectrum(np.full(1, complex("nan+nanj")), np.full(1, np.inf), status)
