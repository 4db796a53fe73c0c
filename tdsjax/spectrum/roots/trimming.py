"""Bounds that cut a region down to the part in which roots can lie."""

import numpy as np

from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.probe import LINES, Probe

_MODEST_WIDTH, _MODEST_HEIGHT = 40.0, 4000.0  # times the longest delay


def is_polynomial(probe: Probe) -> bool:
    """Whether the form is known to have no delayed term, and so finitely many roots."""
    return not probe.delay and _left_limit(probe, np.inf) > -np.inf


def _left_limit(probe: Probe, height: float) -> float:
    return probe.kind.left_limit(probe.form, probe.delay, height)


def right_limit(probe: Probe, line: float, radius: float) -> float:
    """No root lies right of this, given the radius of the roots right of a line."""
    unit = 1 / probe.delay if probe.delay else radius
    start = max(line, probe.chain, 0.0)
    lines = start + (unit if np.isfinite(unit) else 1.0) * 4.0 ** np.arange(-1, LINES - 1)
    return min(radius, float(np.min(np.maximum(lines, probe.radii(lines)))))


def _bounded_by_estimate(probe: Probe, region: Region) -> Region:
    """A radius from samples may be too small, so it replaces only the sides that are infinite."""
    left, right, bottom, top = region
    if np.all(np.isfinite(region)) or left == -np.inf:
        return region
    radius = 2 * probe.radius(left)
    right = max(left, radius) if right == np.inf else right
    return left, right, -radius if bottom == -np.inf else bottom, radius if top == np.inf else top


def trim(probe: Probe, region: Region) -> Region:
    """Shrink a large region without losing a root. Sides may stay infinite, or come to cross."""
    left, right, bottom, top = region
    if not probe.certifies:
        return _bounded_by_estimate(probe, region)
    if 0 < probe.delay * (right - left) < _MODEST_WIDTH and (
        probe.delay * (top - bottom) < _MODEST_HEIGHT
    ):
        return region
    if left == -np.inf and not probe.delay:
        left = _left_limit(probe, np.inf)
    radius = probe.radius(left) if np.isfinite(left) else np.inf
    bottom, top = max(bottom, -radius), min(top, radius)
    if not probe.delay * (min(right, 0) - left) < _MODEST_WIDTH or not probe.delay:
        left = max(left, _left_limit(probe, max(abs(bottom), abs(top))))
    return left, min(right, right_limit(probe, left, radius)), bottom, top
