"""Refuses a region that meets a branch cut, or holds a singularity that cannot be cleared."""

import numpy as np

from tdsjax.numerics.errors import TdsError

Region = tuple[float, float, float, float]
"""(re_min, re_max, im_min, im_max)."""


def refuse_singularity(
    region: Region, kind: str, place: complex, direction: complex, blur: float = 0.0
) -> None:
    """Raise if the place, or the cut that runs from it in a direction, meets the region."""
    if not _meets(place, direction, blur, region):
        return
    where = _written(place, blur)
    if direction:
        along = "to its left" if direction == -1 else f"towards {_written(direction, 1e-9)}"
        raise TdsError(
            f"The searched region meets a branch cut, which runs from s = {where} {along}. "
            "Search right of it, or a region that lies wholly above or below it."
        )
    clearing = ", or multiply the function by its denominator" * (kind == "a pole")
    raise TdsError(
        f"The searched region holds {kind} at s = {where}, where roots cannot be counted. "
        f"Search a region that leaves it out{clearing}."
    )


def _written(place: complex, blur: float) -> str:
    real, imag = (0.0 if abs(part) <= blur else part for part in (place.real, place.imag))
    return f"{real:.6g}{imag:+.6g}i" if imag else f"{real:.6g}"


def _meets(place: complex, direction: complex, blur: float, region: Region) -> bool:
    """Whether a point, or the ray from it in a direction that is not zero, meets the region."""
    left, right, bottom, top = region
    left = np.nextafter(left + blur, np.inf) + 1e-300
    first, last = 0.0, np.inf
    for start, speed, low, high in (
        (place.real, direction.real, left, right + blur),
        (place.imag, direction.imag, bottom - blur, top + blur),
    ):
        if speed:
            enters, leaves = sorted(((low - start) / speed, (high - start) / speed))
            first, last = max(first, enters), min(last, leaves)
        elif not low <= start <= high:
            return False
    return bool(first <= last)
