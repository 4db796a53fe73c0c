"""The outer contour of a region: whether it can be afforded, where it runs, what it counts."""

from collections.abc import Iterator

import numpy as np

from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.boxes import GOLDEN, Boxes, count_boxes
from tdsjax.spectrum.roots.probe import Probe

MAX_ROOTS = 250_000
"""A region with more roots than this is refused."""

_MAX_PERIODS = 8 * MAX_ROOTS  # the height of a contour, in periods of the fastest exponential
_MARGINS = (0.0731, 0.0113, 0.271, 0.83)  # of the contour, in units of the scale of the region
_THIN = 50.0  # a contour of more periods keeps closer to the left side, where a chain may run


def is_regular(probe: Probe, region: Region) -> bool:
    """Whether the region holds no pole and no branch cut."""
    try:
        probe.kind.check_region(probe.form, region)
    except TdsError:
        return False
    return True


def periods(probe: Probe, height: float) -> float:
    """About the most roots that a chain can have over a range of frequencies."""
    return height * probe.delay / (2 * np.pi)


def scale_of(probe: Probe, region: Region) -> float:
    """A length that is small for the function and no larger than a finite region."""
    left, right, bottom, top = region
    farthest = max(map(abs, region))
    scale = max(right - left, top - bottom, 1e-2 * farthest) or np.inf
    scale = min(scale, 1 / probe.delay) if probe.delay else scale
    return max(scale, 1e-11 * farthest) if np.isfinite(scale) else 1.0


def _refuse_if_over(number: float, limit: float) -> None:
    if number > limit:
        raise TdsError(
            f"about {number:.3g} roots lie in or next to the region, more than the limit of "
            f"{MAX_ROOTS:,}; search a smaller region, or ask for the n rightmost roots"
        )


def _refuse_if_vast(probe: Probe, region: Region) -> None:
    """Judge a tall region from thin slices, because even counting all of it takes long."""
    left, right, bottom, top = region
    most, highest = periods(probe, top - bottom), max(top, -bottom)
    if most <= MAX_ROOTS:
        return
    # Where the spacing of floats rivals that of the roots there is nothing to count.
    if periods(probe, highest) < 1e12 and (probe.certifies or most <= _MAX_PERIODS):
        period = 2 * np.pi / probe.delay
        levels = np.geomspace(100 * period, highest, 24)
        levels = np.concatenate([np.linspace(bottom, top, 8), levels, -levels])
        levels = np.unique(np.clip(levels, bottom, top)) + GOLDEN * period
        margin, height = _MARGINS[0] / probe.delay * _THIN / most, 4 * period
        low, high = left - margin + 1j * levels, right + margin + 1j * (levels + height)
        slices = count_boxes(probe, low, high)
        density = np.nan_to_num(slices.number[1:] + slices.number[:-1]) / (2 * height)
        _refuse_if_over(density @ np.diff(levels), 1.5 * MAX_ROOTS)
        # Where a stiff system's plain polynomial dominates, a contour takes long strides.
        if probe.certifies and not probe.form.neutral:
            most = np.abs(slices.drift.real[1:]) @ np.diff(levels) / np.pi
    if not most <= _MAX_PERIODS:
        raise TdsError(
            f"the region is too tall to search: up to |Im s| = {highest:.3g} it has room for more "
            f"than the limit of {MAX_ROOTS:,} roots; move re_min to the right or narrow the range "
            "of Im s"
        )


def _widened(probe: Probe, region: Region, margins: np.ndarray) -> Region | None:
    """Move each side out by its margin, or by less where a singularity is in the way."""

    def moved(shares: np.ndarray) -> Region:
        return tuple((region + margins * shares).tolist())

    if is_regular(probe, moved(np.ones(4))):
        return moved(np.ones(4))
    shares = np.zeros(4)
    for side in range(4):
        for shares[side] in 16.0 ** -np.arange(8):
            if is_regular(probe, moved(shares)):
                break
        else:
            return None
    return moved(shares)


def contours(probe: Probe, region: Region) -> Iterator[Boxes]:
    """Counted boxes a little larger than the region, so that no root on its edge is in the way.

    For a real function they go round the part of the upper half-plane that gives all the roots.
    """
    _refuse_if_vast(probe, region)
    left, right, bottom, top = region
    if probe.is_real:
        region = left, right, max(bottom, -top, 0.0), max(top, -bottom)
    height = region[3] - region[2]
    scale, thin = scale_of(probe, region), _THIN / max(periods(probe, height), _THIN)
    for share in _MARGINS:
        wider = _widened(probe, region, share * scale * np.array([-thin, 1.1, -1.2, 1.3]))
        if wider is None:
            return
        box = count_boxes(
            probe, np.array([complex(*wider[::2])]), np.array([complex(*wider[1::2])])
        )
        if not np.isnan(box.number[0]):
            _refuse_if_over(box.number[0] * ((top - bottom) / height if height else 1), MAX_ROOTS)
            yield box
        thin = thin**0.25
