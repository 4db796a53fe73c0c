"""``tds.roots`` and its result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdsjax.model.forms import Form
from tdsjax.model.system import as_system, form_of
from tdsjax.numerics.compiling import question
from tdsjax.numerics.errors import TdsError, warn_uncertified
from tdsjax.numerics.results import Plottable
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.contours import MAX_ROOTS
from tdsjax.spectrum.roots.leading import first_of, half_plane, leading_roots
from tdsjax.spectrum.roots.probe import Probe, refuse_traced
from tdsjax.spectrum.roots.search import roots_in


@dataclass(frozen=True, eq=False)
class Roots(Plottable):
    """Characteristic roots, or the zeros of a transfer.

    Attributes:
        values: The distinct roots, rightmost first; of a conjugate pair, the upper one first.
        multiplicities: How often each one counts.
        errors: Each value has its roots within this distance, and is usually far more accurate.
        certified: Whether analytic bounds show that the region holds no other root.
        region: The closed rectangle (re_min, re_max, im_min, im_max); sides may be infinite.
    """

    values: np.ndarray
    multiplicities: np.ndarray
    errors: np.ndarray
    certified: bool
    region: Region
    _form: Form | None = field(default=None, repr=False)
    _are_zeros: bool = field(default=False, repr=False)

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[complex]:
        return iter(self.values)

    def __repr__(self) -> str:
        shown = [
            f"{z if z.imag else z.real:.8g}" + (f" (x{m})" if m > 1 else "")
            for z, m in zip(self.values[:3], self.multiplicities[:3], strict=True)
        ]
        listed = ": " + ", ".join(shown + ["..."] * (len(self) > 3)) if shown else ""
        verdict = "certified" if self.certified else "not certified"
        return f"Roots({len(self)} distinct, {verdict}{listed})"


def _real_numbers(given: Any, shape: tuple[int, ...], expected: str) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.shape != shape or values.dtype.kind not in "iuf" or np.isnan(values).any():
        raise TdsError(f"{expected}, but it is {given!r}")
    return values.astype(float)


def _checked_region(region: Any) -> Region:
    expected = "region must be four real numbers (re_min, re_max, im_min, im_max)"
    left, right, bottom, top = _real_numbers(region, (4,), expected).tolist()
    if left > right or bottom > top or math.inf in (left, bottom) or -math.inf in (right, top):
        raise TdsError(f"{expected} with each minimum below its maximum, but it is {region!r}")
    return left, right, bottom, top


def checked_choice(region: Any, right_of: Any, n: Any) -> Region | int:
    """The region that the arguments describe, or the number of rightmost roots."""
    if sum(choice is not None for choice in (region, right_of, n)) != 1:
        raise TdsError(
            "say which roots with exactly one of region=(re_min, re_max, im_min, im_max), "
            "right_of= and n="
        )
    if region is not None:
        return _checked_region(region)
    if right_of is not None:
        line = float(_real_numbers(right_of, (), "right_of must be a real number"))
        return half_plane(min(line, np.finfo(float).max))
    if not isinstance(n, int | np.integer) or isinstance(n, bool) or n < 1:
        raise TdsError(f"n must be a positive integer, but it is {n!r}")
    if n > MAX_ROOTS // 2:
        raise TdsError(f"n = {n} is over the limit of {MAX_ROOTS // 2:,} rightmost roots")
    return int(n)


@question
def roots(
    system: Any,
    region: Region | None = None,
    *,
    right_of: float | None = None,
    n: int | None = None,
) -> Roots:
    """Every characteristic root in a rectangle or right of a line, or the n rightmost.

    The number of roots in a contour is the integral of f'/f along it, over 2 pi i. Counts on ever
    smaller contours isolate the roots and Newton's method locates them, after Xu, Wang and Cheng
    (2021). The result is certified when the roots, each in a small counted square of its own, add
    up to the count of the whole. Neutral systems need not be strongly stable.

    Args:
        system: A system with a value for every parameter.
        region: (re_min, re_max, im_min, im_max). Roots on the edge are included.
        right_of: Every root with Re s >= right_of.
        n: The n rightmost distinct roots, and one more if that completes a conjugate pair.

    Raises:
        TdsError: If there are infinitely many such roots or more than 250,000, or if the region
            holds a pole or a branch cut.

    Example:
        >>> import tdsjax as tds
        >>> tds.roots(tds.system("s - 0.5 + exp(-s)"), n=2).values.round(4)
        array([-0.1629+0.9725j, -0.1629-0.9725j])
    """
    refuse_traced(system, region, right_of, n)
    choice = checked_choice(region, right_of, n)
    probe = Probe(form_of(as_system(system)))
    if isinstance(choice, int):
        found, obstacle = leading_roots(probe, choice)
        if obstacle:
            raise TdsError(f"the {n} rightmost roots cannot be given: {obstacle}")
        found = first_of(probe, found, choice)
        region = half_plane(float(np.min(found.values.real, initial=np.inf)))
    else:
        found, region = roots_in(probe, choice), choice
    if found.doubt:
        warn_uncertified(f"roots may be missing: {found.doubt}")
    return Roots(
        found.values, found.multiplicities, found.errors, not found.doubt, region, probe.form
    )
