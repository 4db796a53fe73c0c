"""Bounds that cut a region down to the part in which roots can lie."""

import numpy as np

from tdsjax.model.forms import Factored, QuasiPolynomial, Window
from tdsjax.spectrum.roots.probe import LINES, Probe
from tdsjax.spectrum.singularities import Region

Terms = list[tuple[float, np.ndarray]]
"""Delays, each with the ascending coefficients of its polynomial, of shape (K, n, n)."""

_MODEST_WIDTH, _MODEST_HEIGHT = 40.0, 4000.0  # times the longest delay


def _times_linear(terms: Terms, constant: complex) -> Terms:
    """Multiply by s + constant."""
    below, above = ((0, 1), (0, 0), (0, 0)), ((1, 0), (0, 0), (0, 0))
    return [(h, constant * np.pad(c, below) + np.pad(c, above)) for h, c in terms]


def _cleared(probe: Probe) -> Terms | None:
    """A plain quasi-polynomial that has every root of the form, if there is one."""
    if not isinstance(form := probe.form, QuasiPolynomial):
        return None
    coefs = np.asarray(form.coefs) if form.is_matrix else np.asarray(form.coefs)[..., None, None]
    rows = [[(float(h), c)] for h, c in zip(np.asarray(form.delays), coefs, strict=True)]
    for j, kernels in enumerate(form.kernels):
        for kernel in kernels:
            if isinstance(kernel, Window):
                width, shift = float(kernel.width), complex(kernel.shift)
                if width == 0:
                    continue
                late = [(h + width, -c * np.exp(-width * shift)) for h, c in rows[j]]
                rows[j], poles = [(h, c / width) for h, c in rows[j] + late], [shift]
            else:
                rate, order = complex(kernel.rate), float(kernel.order)
                if order != round(order) or not 0 <= order <= 32:
                    return None
                rows[j], poles = [(h, c * rate**order) for h, c in rows[j]], [rate] * round(order)
            for pole in poles:
                rows = [row if i == j else _times_linear(row, pole) for i, row in enumerate(rows)]
    length = max(len(c) for row in rows for _, c in row)
    merged: dict[float, np.ndarray] = {}
    for h, c in (term for row in rows for term in row):
        merged[h] = merged.get(h, 0) + np.pad(c, ((0, length - len(c)), (0, 0), (0, 0)))
    # The evaluator of a matrix ignores a delay that is in no loop, and so not in the determinant.
    longest = np.inf if form.kernels else probe.delay
    return [(h, merged[h]) for h in sorted(merged) if np.any(merged[h]) and h <= longest]


def is_polynomial(probe: Probe) -> bool:
    """Whether the form is known to have no delayed term, and so finitely many roots."""
    if isinstance(probe.form, Factored):
        return not probe.delay and not probe.form.rows.kernels
    terms = _cleared(probe)
    return terms is not None and len(terms) == 1


def left_limit(probe: Probe, height: float) -> float:
    """No root with |Im s| <= height lies left of this; -inf where no bound is known.

    Far enough left the term of the longest delay outweighs all the others together.
    """
    if isinstance(probe.form, Factored) and is_polynomial(probe):
        return -probe.radius(0.0)
    with np.errstate(all="ignore"):
        terms = _cleared(probe)
        if not terms or not all(np.isfinite(c).all() for _, c in terms):
            return -np.inf
        gaps = terms[-1][0] - np.array([h for h, _ in terms[:-1]])
        singular = np.linalg.svd(np.stack([c for _, c in terms]), compute_uv=False)
        norms = singular[..., 0]
        degree = np.flatnonzero(norms[-1])[-1]
        least = singular[-1, degree, -1] - 1e-13 * norms[-1, degree]

        depth = 2.0 ** np.arange(-200, 200, 0.25)[:, None]
        lower = np.exp(np.log(norms[-1, :degree]) + np.arange(-degree, 0) * np.log(depth))
        dominant = np.log(least - lower.sum(axis=1)) + degree * np.log(depth[:, 0])
        row, power = np.nonzero(norms[:-1])
        rest = np.log(norms[row, power]) + power * np.log(depth + height) - gaps[row] * depth
        outweighs = np.exp(rest - dominant[:, None]).sum(axis=1) < 0.9
        # Once every other term also falls with depth, the inequality holds all the way left.
        falling = np.all(power <= gaps[row] * (depth + height), axis=1)
    proven = depth[outweighs & falling & np.isfinite(dominant), 0]
    return -float(proven[0]) if len(proven) else -np.inf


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
    if left == -np.inf and is_polynomial(probe):
        left = left_limit(probe, 0.0)
    radius = probe.radius(left) if np.isfinite(left) else np.inf
    bottom, top = max(bottom, -radius), min(top, radius)
    if not probe.delay * (min(right, 0) - left) < _MODEST_WIDTH or not probe.delay:
        left = max(left, left_limit(probe, max(abs(bottom), abs(top))))
    return left, min(right, right_limit(probe, left, radius)), bottom, top
