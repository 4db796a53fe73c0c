"""Every root of one concrete form in a closed rectangle."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.contours import MAX_ROOTS, contours, is_regular, scale_of
from tdsjax.spectrum.roots.enclosures import NO_ROOTS, Enclosures, refine
from tdsjax.spectrum.roots.isolation import isolate
from tdsjax.spectrum.roots.probe import Probe
from tdsjax.spectrum.roots.trimming import trim

NOTCH = 1e-6
"""How closely a singularity is passed, in units of the scale of the region."""


class Found(NamedTuple):
    """Distinct roots."""

    values: np.ndarray
    multiplicities: np.ndarray
    errors: np.ndarray
    doubt: str = ""  # why roots may be missing; empty if they are certified

    def take(self, which: np.ndarray | slice) -> "Found":
        return Found(self.values[which], self.multiplicities[which], self.errors[which], self.doubt)

    def join(self, other: "Found") -> "Found":
        arrays = [np.concatenate(pair) for pair in zip(self[:3], other[:3], strict=True)]
        return Found(arrays[0], arrays[1], arrays[2], self.doubt or other.doubt)

    def sorted(self) -> "Found":
        """Rightmost first, and the upper root of a pair before the lower."""
        z = self.values
        return self.take(np.lexsort((-z.imag, np.abs(z.imag), -z.real)))


def roots_in(probe: Probe, region: Region, guesses: np.ndarray | None = None) -> Found:
    """The roots in a rectangle whose sides may be infinite, rightmost first. Guesses save work."""
    probe.kind.check_region(probe.form, region)
    left, right, bottom, top = part = trim(probe, region)
    if left > right or bottom > top:
        found = _collect(probe, NO_ROOTS, region, "")
    elif not np.all(np.isfinite(part)):
        raise _unbounded(probe, part)
    else:
        found = (
            _search(probe, part, guesses)
            or _search_round_notch(probe, part)
            or _search_right_part(probe, part)
        )
    if not probe.certifies and not found.doubt:
        found = found._replace(
            doubt="the function has no bounds, so its contours were only sampled"
        )
    return found.sorted()


def _search(probe: Probe, region: Region, guesses: np.ndarray | None = None) -> Found | None:
    """The roots in a finite region; None if no contour about it can be counted."""
    found = None
    # A cluster that one contour grazes cannot be enclosed inside it, but the next may pass.
    for box in islice(contours(probe, region), 2):
        roots, shortfall = isolate(probe, box, guesses)
        doubt = f"the contour counts {box.number[0]:.0f} roots, and {shortfall} were not located"
        found = _collect(probe, roots, region, doubt if shortfall else "")
        if not shortfall:
            break
    return found


def _search_round_notch(probe: Probe, region: Region) -> Found | None:
    """Where the left side meets a singularity on the real axis, as Re s = 0 meets that of s^1.5."""
    left, right, bottom, top = region
    notch = NOTCH * scale_of(probe, region)
    if is_regular(probe, (left - notch, right, bottom, top)):
        return None
    inner = min(left + notch, right)
    parts = [
        (left + notch, right, bottom, top),
        (left, inner, max(bottom, notch), top),
        (left, inner, bottom, min(top, -notch)),
    ]
    found = _collect(probe, NO_ROOTS, region, "")
    for part in (part for part in parts if part[0] <= part[1] and part[2] <= part[3]):
        if (piece := _search(probe, part)) is None:
            return None
        found = found.join(piece)
    doubt = f"none was sought within {notch:.0e} of the singular point {left:.6g}"
    doubt += ", and the contours were only sampled" * (not probe.certifies)
    return found._replace(doubt=found.doubt or doubt)


def _search_right_part(probe: Probe, region: Region) -> Found:
    """Far left, a matrix with a delayed term of low rank loses its determinant to rounding."""
    left, right, bottom, top = region
    anchor = min(right, 0.0)
    while probe.delay * (anchor - left) > 1:
        left = anchor - min(anchor - left, 2000 / probe.delay) / 2
        if (found := _search(probe, (left, right, bottom, top))) is not None:
            doubt = f"left of Re s = {left:.6g} the function overflows or is lost in rounding error"
            return found._replace(doubt=doubt)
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
    return Found(z, count.astype(int), 3 * half, doubt).take(outside <= half)


def _unbounded(probe: Probe, region: Region) -> TdsError:
    left, _, bottom, top = region
    if np.isfinite(top - bottom):
        return TdsError("no bound on Re s is known for the roots; give finite re_min and re_max")
    if left <= probe.chain and np.isfinite(probe.chain):
        return TdsError(
            f"the region reaches Re s = {probe.chain:.10g}, the strong essential abscissa, where "
            "infinitely many roots accumulate (or do after an arbitrarily small change of the "
            "delays); stay right of that line, or give a region bounded in Im s"
        )
    return TdsError(
        f"right of Re s = {left:.6g} there are infinitely many roots, or too many to bound (the "
        f"limit is {MAX_ROOTS:,}); move the line right, or give a region bounded in Im s"
    )
