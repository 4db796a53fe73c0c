"""The root-jump curve: how many roots lie right of a line, as the line shifts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdsjax.numerics.results import Plottable
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.result import Roots, roots


@dataclass(frozen=True, eq=False)
class RootJumps(Plottable):
    """The step function N(shift): the number of roots of a region with Re s > shift.

    Attributes:
        shifts: Where the curve jumps, rightmost first: the distinct real parts of the roots.
        jumps: How many roots, with multiplicity, have each real part.
        roots: The roots themselves.
    """

    shifts: np.ndarray
    jumps: np.ndarray
    roots: Roots

    @property
    def counts(self) -> np.ndarray:
        """The value of the curve just left of each jump."""
        return np.cumsum(self.jumps)

    @property
    def certified(self) -> bool:
        """Whether analytic bounds show that no jump is missing."""
        return self.roots.certified

    def __call__(self, shift: Any) -> np.ndarray:
        """The value of the curve at one shift or at an array of them."""
        return np.append(0, self.counts)[np.searchsorted(-self.shifts, -np.asarray(shift))]

    def __repr__(self) -> str:
        verdict = "certified" if self.certified else "not certified"
        return f"RootJumps({len(self.shifts)} jumps, {self.jumps.sum()} roots, {verdict})"


def root_jumps(
    system: Any, region: Region | None = None, *, right_of: float | None = None
) -> RootJumps:
    """The number of roots right of the line Re s = shift, as a function of the shift.

    This is the curve of Xu, Wang and Cheng (2021); a steep stretch marks an accumulation line.
    Their rounded integral up to a frequency R also jumps where it passes a half-integer and where
    a root crosses the moving arc. Here the contour is closed and only its left side moves, so
    each jump is a root. Their square (a, b) x (-R, R) is ``region=(a, b, -R, R)``.

    Args:
        system: A system with a value for every parameter.
        region: (re_min, re_max, im_min, im_max); the shift runs from re_min to re_max.
        right_of: Instead, count at all frequencies, for shifts right of this.

    Example:
        >>> import tdsjax as tds
        >>> curve = tds.root_jumps(tds.system("s - 0.5 + exp(-s)"), right_of=-2.5)
        >>> curve.shifts.round(3), curve.counts
        (array([-0.163, -2.073]), array([2, 4]))
    """
    found = roots(system, region, right_of=right_of)
    real = found.values.real
    # The error bound of a root scales with its frequency, and is far wider than its true error.
    tolerance = 1e-3 * np.maximum(found.errors, np.roll(found.errors, 1))
    first = np.flatnonzero(-np.diff(real, prepend=np.inf) > tolerance)
    return RootJumps(real[first], np.add.reduceat(found.multiplicities, first), found)
