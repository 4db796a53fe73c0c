"""Refuses a region that meets a branch cut, or holds a singularity that cannot be cleared."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.forms import Analytic, Form, Lag, QuasiPolynomial
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.evaluators.sampled import analytic_evaluator
from tdsjax.spectrum.evaluators.sampled.measured import measured, prepared
from tdsjax.spectrum.evaluators.sampled.structure import structure_of

Region = tuple[float, float, float, float]


def check_region(form: Form, region: Region) -> None:
    """Raise if a concrete form is singular in (re_min, re_max] x [im_min, im_max]."""
    form = prepared(form)
    found = _of_function(form) if isinstance(form, Analytic) else _of_kernels(form.rows)
    for kind, place, direction, blur in found:
        if not _meets(place, direction, blur, region):
            continue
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
    if not (isinstance(form, Analytic) and any(structure_of(form).watched)):
        return
    if region[0] > -np.inf and not _is_clear(form, jnp.array(region, float)):
        raise TdsError(
            "In the searched region or on its edge, a denominator in an exponent vanishes or a "
            "root or logarithm meets its branch cut, so roots cannot be counted there. Search "
            "another region."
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


def _of_kernels(form: QuasiPolynomial) -> Iterator[tuple[str, complex, complex, float]]:
    for row, kernels in enumerate(form.kernels):
        for lag in kernels:
            if isinstance(lag, Lag) and np.any(form.coefs[row]):
                yield "a pole", -float(lag.rate), -1 if float(lag.order) % 1 else 0, 0.0


def _of_function(form: Analytic) -> Iterator[tuple[str, complex, complex, float]]:
    structure = structure_of(form)
    if not structure.essential and not structure.cuts:
        return
    _, points, barriers, ends, directions, _ = jax.device_get(measured(form).findings.survey)
    for end, direction in zip(ends, directions, strict=True):
        if np.isfinite(end):
            yield "a cut", complex(end), complex(direction), 0.0
    for barrier, blur in zip(barriers, points.blurs, strict=True):
        if np.isfinite(barrier):
            yield "a branch point or an essential singularity", complex(barrier), 0, blur


@quick_jit
def _is_clear(form: Analytic, region: jax.Array) -> jax.Array:
    return analytic_evaluator(form).is_clear(region)
