"""The n rightmost roots: a line moves left until enough roots lie right of it."""

import numpy as np

from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.roots.boxes import Region
from tdsjax.spectrum.roots.extent import is_polynomial, right_limit
from tdsjax.spectrum.roots.probe import LINES, Probe
from tdsjax.spectrum.roots.search import Found, contours, is_regular, periods, roots_in

_SPARE_PERIODS = 2000  # how far up the frequency axis to look beyond the roots asked for


def half_plane(line: float) -> Region:
    return line, np.inf, -np.inf, np.inf


def first_of(probe: Probe, found: Found, n: int) -> Found:
    """The n rightmost, and one more if that completes a conjugate pair."""
    unpaired = probe.is_real and len(found.values) > n and found.values[n - 1].imag > 0
    return found.take(slice(n + int(unpaired)))


def _bounded(probe: Probe, line: float) -> Region:
    radius = probe.radius(line)
    return line, max(line, right_limit(probe, line, radius)), -radius, radius


def _count(probe: Probe, line: float) -> float:
    """Roughly how many roots lie right of a line; NaN if they cannot be counted."""
    box = next(contours(probe, _bounded(probe, line)), None)
    return np.nan if box is None else box.count[0] * (2 if probe.is_real else 1)


def _step_left(probe: Probe, line: float, step: float, budget: float) -> float | None:
    """The farthest of a few lines whose contour is regular and at most ``budget`` periods tall."""
    step = min(step, 0.75 * (line - probe.floor))
    lines = line - step / 2.0 ** np.arange(LINES)
    for candidate, radius in zip(lines, probe.radii(lines), strict=True):
        if candidate < line and periods(probe, radius) <= budget and np.isfinite(radius):
            region = (candidate, max(candidate, radius), -radius, radius)
            if is_regular(probe, region):
                return float(candidate)
    return None


def _first_line(probe: Probe, unit: float) -> float:
    """A line near the imaginary axis whose half-plane is regular and not needlessly tall."""
    line = max(probe.floor + unit / 2, unit / 16)
    for _ in range(60):
        further = 2 * line + (2 / probe.delay if probe.delay else 0.0)
        radius, smaller = probe.radii(np.array([line, further])).tolist()
        is_dear = periods(probe, radius) > _SPARE_PERIODS and smaller < radius / 2
        region = (line, max(line, radius), -radius, radius)
        if np.isfinite(radius) and not is_dear and is_regular(probe, region):
            return line
        line = further
    raise TdsError("no bound on the roots of this function is known; give region= instead of n=")


def leading_roots(probe: Probe, n: int) -> tuple[Found, str]:
    """The roots right of some line, at least n distinct ones if they exist, and else why not."""
    if is_polynomial(probe.form) and not getattr(probe.form, "kernels", ()):
        return roots_in(probe, half_plane(-np.inf)), ""
    rates = (probe.radius(0.0), 1 / probe.delay if probe.delay else np.inf)
    step = min((rate for rate in rates if 0 < rate < np.inf), default=1.0)
    line = _first_line(probe, step)
    above, wanted = max(line, _bounded(probe, line)[1]), n
    limit = max(4 * n + _SPARE_PERIODS, 4 * periods(probe, probe.radius(line)))
    for _ in range(200):
        count = _count(probe, line)
        # Counting is cheaper than locating, so shed a large surplus first.
        for _ in range(12):
            if not count > 2 * wanted + probe.batch:
                break
            middle = (line + above) / 2
            fewer = _count(probe, middle)
            line, above, count = (
                (middle, above, fewer) if fewer >= wanted else (line, middle, count)
            )
        if count >= wanted:
            found = roots_in(probe, half_plane(line))
            if len(found.values) >= n:
                return found, ""
            wanted = int(count) + n - len(found.values)
        budget = min(limit, 4 * (periods(probe, probe.radius(line)) + wanted))
        lower = None if np.isnan(count) else _step_left(probe, line, step, budget)
        if lower is None:
            break
        growth = 8 if 0 < 16 * (line - lower) * probe.delay < 1 else 2
        above, line, step = line, lower, growth * (line - lower)

    found = roots_in(probe, half_plane(line))
    if len(found.values) >= n:
        return found, ""
    obstacle = (
        f"a chain of roots accumulates at the strong essential abscissa {probe.floor:.10g}"
        if np.isfinite(probe.floor)
        else "the function has a singularity, or its roots cannot be bounded"
    )
    return (
        found,
        f"{len(found.values)} roots lie right of Re s = {line:.10g}, and beyond it {obstacle}",
    )
