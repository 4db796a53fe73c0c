"""Every root of one concrete form in a closed rectangle."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.roots.boxes import GOLDEN, Boxes, Region, count_boxes
from tdsjax.spectrum.roots.enclosures import NO_ROOTS, Enclosures, refine
from tdsjax.spectrum.roots.extent import trim
from tdsjax.spectrum.roots.isolation import isolate
from tdsjax.spectrum.roots.probe import Probe
from tdsjax.spectrum.singularities import check_region

MAX_ROOTS = 250_000
"""A region with more roots than this is refused."""

_MAX_PERIODS = 8 * MAX_ROOTS  # the height of a contour, in periods of the fastest exponential
_MARGINS = (0.0731, 0.0113, 0.271, 0.83)  # of the contour, in units of the scale of the region
_THIN = 50.0  # a contour of more periods keeps closer to the left side, along which a chain may run


class Found(NamedTuple):
    """Distinct roots, rightmost first."""

    values: np.ndarray
    multiplicities: np.ndarray
    errors: np.ndarray
    doubt: str = ""  # why roots may be missing; empty if they are certified

    def take(self, which: np.ndarray | slice) -> "Found":
        return Found(self.values[which], self.multiplicities[which], self.errors[which], self.doubt)


def is_regular(probe: Probe, region: Region) -> bool:
    """Whether the region holds no pole and no branch cut."""
    try:
        check_region(probe.form, region)
    except TdsError:
        return False
    return True


def periods(probe: Probe, height: float) -> float:
    """About the most roots that the chains can have over a range of frequencies."""
    return height * probe.delay / (2 * np.pi)


def _fold(probe: Probe, region: Region) -> Region:
    """Of a real function, the part of the upper half-plane whose roots give all the others."""
    left, right, bottom, top = region
    return (left, right, max(bottom, -top, 0.0), max(top, -bottom)) if probe.is_real else region


def _too_many(number: float) -> TdsError:
    return TdsError(
        f"about {number:.3g} roots lie in or next to the region, more than the limit of {MAX_ROOTS:,}; "
        "search a smaller region, or ask for the n rightmost roots"
    )


def _refuse_if_vast(probe: Probe, region: Region) -> None:
    """Judge a tall region from thin slices, because even counting all of it takes long."""
    left, right, bottom, top = region
    most, period = periods(probe, top - bottom), 2 * np.pi / (probe.delay or 1.0)
    if most <= MAX_ROOTS:
        return
    levels = np.geomspace(100 * period, max(top, -bottom), 24)
    levels = np.concatenate([np.linspace(bottom, top, 8), levels, -levels])
    levels = np.unique(np.clip(levels, bottom, top)) + GOLDEN * period
    margin, height = _MARGINS[0] / probe.delay * _THIN / most, 4 * period
    # Where the spacing of floats rivals that of the roots there is nothing to count.
    if periods(probe, max(top, -bottom)) < 1e12:
        low, high = left - margin + 1j * levels, right + margin + 1j * (levels + height)
        slices = count_boxes(probe, low, high)
        estimate = (
            np.nan_to_num(slices.count[1:] + slices.count[:-1]) @ np.diff(levels) / height / 2
        )
        if estimate > 1.5 * MAX_ROOTS:
            raise _too_many(estimate)
        # Where a stiff system's plain polynomial dominates, a contour takes long strides.
        if isinstance(probe.form, QuasiPolynomial) and not probe.form.neutral:
            most = np.abs(slices.drift.real[1:]) @ np.diff(levels) / np.pi
    if not most <= _MAX_PERIODS:
        raise TdsError(
            f"the region is too tall to search: up to |Im s| = {max(top, -bottom):.3g} it has "
            f"room for more than the limit of {MAX_ROOTS:,} roots; move re_min to the right or "
            "narrow the range of Im s"
        )


def contours(probe: Probe, region: Region) -> Iterator[Boxes]:
    """Counted boxes a little larger than the region, so that no root on its edge is in the way."""
    left, right, bottom, top = _fold(probe, region)
    farthest = max(abs(left), abs(right), abs(top), abs(bottom))
    scale = max(right - left, top - bottom, 1e-2 * farthest) or np.inf
    scale = min(scale, 1 / probe.delay) if probe.delay else scale
    scale = max(scale, 1e-11 * farthest) if np.isfinite(scale) else 1.0
    thin = _THIN / max(periods(probe, top - bottom), _THIN)
    for share in _MARGINS:
        for margin in share * scale / 16.0 ** np.arange(8):
            low = complex(left - thin * margin, bottom - 1.2 * margin)
            high = complex(right + 1.1 * margin, top + 1.3 * margin)
            if is_regular(probe, (low.real, high.real, low.imag, high.imag)):
                box = count_boxes(probe, np.array([low]), np.array([high]))
                if not np.isnan(box.count[0]):
                    yield box
                break
        thin = thin**0.25


def _surround_part(probe: Probe, region: Region) -> tuple[Boxes, float]:
    """A counted box about a right-hand part of the region, and where that part begins.

    Far left, a matrix with a delayed term of low rank loses its determinant to rounding.
    """
    left, right, bottom, top = region
    anchor = min(right, 0.0)
    while probe.delay * (anchor - left) > 1:
        left = anchor - min(anchor - left, 2000 / probe.delay) / 2
        if (box := next(contours(probe, (left, right, bottom, top)), None)) is not None:
            return box, left
    raise TdsError(
        "no contour about the region can be counted: on each one tried, the function overflows, "
        "is singular or is lost in rounding error; move or shrink the region"
    )


def _collect(probe: Probe, roots: Enclosures, region: Region, doubt: str) -> Found:
    z = refine(probe, roots)
    # A real part that is only rounding error must not pass for a sign of stability or instability.
    on_axis = (np.abs(z.real) <= 2 * EPSILON * np.abs(z.imag)) | (np.abs(z) <= roots.half / 8)
    roots = roots._replace(centre=z - on_axis * z.real)
    z, half, count = roots.with_conjugates() if probe.is_real else roots
    left, right, bottom, top = region
    outside = np.maximum.reduce([left - z.real, z.real - right, bottom - z.imag, z.imag - top])
    inside = np.flatnonzero(outside <= half)
    order = inside[np.lexsort((-z.imag[inside], np.abs(z.imag[inside]), -z.real[inside]))]
    if not probe.certifies:
        doubt = doubt or "this function has no analytic bounds, so its contours were only sampled"
    return Found(z[order], count[order].astype(int), 3 * half[order], doubt)


def _unbounded(probe: Probe, region: Region) -> TdsError:
    left, _, bottom, top = region
    if np.isfinite(top - bottom):
        return TdsError("no bound on Re s is known for the roots; give finite re_min and re_max")
    if left <= probe.floor and np.isfinite(probe.floor):
        return TdsError(
            f"the region reaches left of Re s = {probe.floor:.10g}, the strong essential abscissa, "
            "where infinitely many roots accumulate (or do after an arbitrarily small change of "
            "the delays); stay right of that line, or give a region bounded in Im s"
        )
    return TdsError(
        f"right of Re s = {left:.6g} there are infinitely many roots, or too many to bound (the "
        f"limit is {MAX_ROOTS:,}); move the line right, or give a region bounded in Im s"
    )


def roots_in(probe: Probe, region: Region, guesses: np.ndarray | None = None) -> Found:
    """The roots in a closed rectangle, whose sides may be infinite. Guesses only save work."""
    if np.all(np.isfinite(region)):
        check_region(probe.form, region)
    left, right, bottom, top = part = trim(probe, region)
    if left > right or bottom > top:
        return _collect(probe, NO_ROOTS, region, "")
    if not np.all(np.isfinite(part)):
        raise _unbounded(probe, part)
    _refuse_if_vast(probe, part)
    if not np.all(np.isfinite(region)):
        check_region(probe.form, part)

    doubt, others = "", contours(probe, part)
    if (outer := next(others, None)) is None:
        outer, left = _surround_part(probe, part)
        region = (left, *region[1:])
        doubt = f"left of Re s = {left:.6g} the function overflows or is lost in rounding error"
    _, _, low, high = _fold(probe, part)
    number = outer.count[0] * ((top - bottom) / (high - low) if high > low else 1)
    if number > MAX_ROOTS:
        raise _too_many(number)
    # A cluster that the contour grazes cannot be enclosed inside it, but another contour may pass.
    for box in chain([outer], islice(others, 1)):
        roots, shortfall = isolate(probe, box, guesses)
        if not shortfall:
            break
    else:
        doubt = f"the contour counts {box.count[0]:.0f} roots, and {shortfall} were not located"
    return _collect(probe, roots, region, doubt)
