"""The n rightmost roots: a line moves left until enough roots lie right of it."""

import numpy as np

from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.roots.boxes import Region
from tdsjax.spectrum.roots.extent import is_polynomial, right_limit
from tdsjax.spectrum.roots.probe import LINES, Probe
from tdsjax.spectrum.roots.search import Found, is_regular, periods, roots_in, surround

_SPARE_PERIODS = 2000  # how far up the frequency axis to look beyond the roots asked for


def half_plane(line: float) -> Region:
    return line, np.inf, -np.inf, np.inf


def _bounded(probe: Probe, line: float) -> Region:
    radius = probe.radius(line)
    return line, max(line, right_limit(probe, line, radius)), -radius, radius


def _count(probe: Probe, line: float) -> float:
    """Roughly how many roots lie right of a line; NaN if they cannot be counted."""
    box = surround(probe, _bounded(probe, line))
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
    """A line with a regular half-plane to its right, as near the imaginary axis as may be."""
    line = max(probe.floor + unit / 2, unit / 16)
    for _ in range(60):
        radius = probe.radius(line)
        if np.isfinite(radius) and is_regular(probe, (line, max(line, radius), -radius, radius)):
            return line
        line *= 2
    raise TdsError("no bound on the roots of this function is known; give region= instead of n=")


def leading_roots(probe: Probe, n: int) -> tuple[Found, str]:
    """The roots right of some line, at least n distinct ones if they exist, and else why not."""
    if is_polynomial(probe.form) and not getattr(probe.form, "kernels", ()):
        return roots_in(probe, half_plane(-np.inf)), ""
    step = 1 / probe.delay if probe.delay else 1.0
    line = _first_line(probe, step)
    step = min(step, probe.radius(line)) or step
    above, wanted = max(line, _bounded(probe, line)[1]), n
    limit = max(4 * n + _SPARE_PERIODS, 4 * periods(probe, probe.radius(line)))
    for _ in range(100):
        count = _count(probe, line)
        # Counting is cheaper than locating, so shed a large surplus first.
        for _ in range(6):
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
        above, line, step = line, lower, 2 * (line - lower)

    found = roots_in(probe, half_plane(line))
    if len(found.values) >= n:
        return found, ""
    obstacle = (
        f"a chain of roots accumulates at the strong essential abscissa {probe.floor:.10g}"
        if np.isfinite(probe.floor)
        else "the function has a singularity, or its roots cannot be bounded"
    )
    reason = f"only {len(found.values)} roots lie right of Re s = {line:.10g}; beyond it {obstacle}"
    return found, reason
