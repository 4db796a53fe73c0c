"""The n rightmost roots: a line moves left until enough roots lie right of it."""

import numpy as np

from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.contours import contours, is_regular, periods
from tdsjax.spectrum.roots.probe import LINES, Probe
from tdsjax.spectrum.roots.search import NOTCH, Found, roots_in
from tdsjax.spectrum.roots.trimming import is_polynomial, right_limit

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
    try:
        box = next(contours(probe, _bounded(probe, line)), None)
    except TdsError:  # too many: move the line, unless the radius was a guess to begin with
        if not probe.certifies:
            raise
        return np.inf
    return np.nan if box is None else box.number[0] * (2 if probe.is_real else 1)


def _step_left(probe: Probe, line: float, step: float, budget: float) -> float | None:
    """The farthest of a few lines whose contour is regular and at most ``budget`` periods tall."""
    step = min(step, 0.75 * (line - probe.floor))
    lines = line - step / 2.0 ** np.arange(LINES)
    for candidate, radius in zip(lines, probe.radii(lines), strict=True):
        is_small = np.isfinite(radius) and periods(probe, radius) <= budget
        clearance = (line - candidate) / 16
        if clearance > 0 and is_small and is_regular(probe, half_plane(candidate - clearance)):
            return float(candidate)
    return None


def _first_line(probe: Probe, unit: float) -> float:
    """A line near the imaginary axis whose half-plane is regular and not needlessly tall."""
    line = max(probe.floor + unit / 2, unit / 16)
    for _ in range(60):
        further = 2 * line + (2 / probe.delay if probe.delay else 0.0)
        radius, smaller = probe.radii(np.array([line, further])).tolist()
        is_dear = periods(probe, radius) > _SPARE_PERIODS and smaller < radius / 2
        if np.isfinite(radius) and not is_dear and is_regular(probe, half_plane(0.99 * line)):
            return line
        line = further
    raise TdsError("no bound on the roots of this function is known; give region= instead of n=")


def _along_cut(probe: Probe, found: Found, line: float, step: float, n: int) -> tuple[Found, float]:
    """Go on leftwards above and below a branch cut on the real axis, until there are n roots."""
    notch = NOTCH * step
    for _ in range(12):
        left = line - step
        radius = 2 * probe.radius(left)
        strips = [(left, line, notch, radius), (left, line, -radius, -notch)]
        is_cut = not is_regular(probe, (left - notch, left, 0.0, 0.0))
        is_small = notch < radius < np.inf and periods(probe, radius) <= 4 * n + _SPARE_PERIODS
        if len(found.values) >= n or not (is_cut and is_small):
            break
        if not all(is_regular(probe, strip) for strip in strips):
            break
        for strip in strips:
            found = found.join(roots_in(probe, strip))
        line, step = left, 1.5 * step
    return found.sorted(), line


def leading_roots(probe: Probe, n: int) -> tuple[Found, str]:
    """The roots right of some line, at least n distinct ones if they exist, and else why not."""
    if is_polynomial(probe) and is_regular(probe, half_plane(-np.inf)):
        return roots_in(probe, half_plane(-np.inf)), ""
    rates = (probe.radius(0.0), 1 / probe.delay if probe.delay else np.inf)
    step = unit = min((rate for rate in rates if 0 < rate < np.inf), default=1.0)
    line = _first_line(probe, unit)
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
            if fewer >= wanted:
                line, count = middle, fewer
            else:
                above = middle
        if count >= wanted:
            found = roots_in(probe, half_plane(line))
            if len(found.values) >= n:
                return found, ""
            wanted = int(count) + n - len(found.values)
        budget = min(limit, 4 * (periods(probe, probe.radius(line)) + wanted))
        if np.isnan(count):  # the line has come too close to a singularity
            line = above
            break
        if (lower := _step_left(probe, line, step, budget)) is None:
            break
        growth = 8 if 0 < 16 * (line - lower) * probe.delay < 1 else 2
        above, line, step = line, lower, growth * (line - lower)

    found = roots_in(probe, half_plane(line))
    if not probe.certifies:
        found, line = _along_cut(probe, found, line, unit, n)
    if len(found.values) >= n:
        return found, ""
    obstacle = (
        f"a chain of roots accumulates at the strong essential abscissa {probe.chain:.10g}"
        if np.isfinite(probe.chain)
        else "the function has a pole or a branch cut, or its roots cannot be bounded"
    )
    return found, (
        f"{len(found.values)} roots lie right of Re s = {line:.8g}, and beyond it {obstacle}; "
        "lower n, or give a region that is bounded and leaves out any singularity"
    )
