"""The multiplicity of a transmission zero, from how the singular values of T fall towards it.

Near z they are of the order |s - z|^k, for the exponents k of the local Smith-McMillan form. The
positive ones add up to the multiplicity, whatever pole lies at z too (Kailath, 1980, section 6.5).
"""

import numpy as np

from tdsjax.model.diagrams.transfer import Transfer, minor_system, read
from tdsjax.model.system import form_of
from tdsjax.response.channels.choice import sampled
from tdsjax.response.zeros.minors import Minor, equilibrated
from tdsjax.spectrum.roots.probe import Probe
from tdsjax.spectrum.roots.search import Found

SAME_POINT = 1e-10
"""The least radius, relative to the zero. A pole that is much nearer cancels it."""

_RATIO = 4.0  # of one radius to the last
_CIRCLES = _RATIO ** np.arange(3)[:, None] * np.exp(1j * np.array([0.9, 0.9 + np.pi]))
_REFERENCE = 1e3, 1e-2  # where rows and columns are brought to one size: in radii, or of the zero
_WHOLE = 0.15  # how near to a whole number each exponent must be, on both pairs of circles
_RESOLVED = 1e-13  # a smaller share of the largest singular value is rounding error
_RANGE = 1e250  # leaves room for the fall towards a multiple zero
_ON_AXIS = 0.3719j  # where a dead time has no gain
_APART = 1e-6  # relative: so long a Newton step leads to no mode that could cancel the root
_WIDEST = 1e-2  # of the root, or of this size near the origin
_ROUNDS = 14  # each with larger circles, up to about 1e-2 of the zero


def multiplicities(block: Transfer, minor: Minor, roots: Found) -> tuple[np.ndarray, np.ndarray]:
    """How often each root of a minor is a zero (-1 if unclear), and the radius that showed it."""
    found = np.full(len(roots.values), -1)
    radii = np.maximum(2 * roots.errors, SAME_POINT * np.abs(roots.values))
    is_lost = _is_out_of_range(block, roots.values + 1j * _REFERENCE[1] * np.abs(roots.values))
    for attempt in range(_ROUNDS):
        if not len(at := np.flatnonzero((found < 0) & ~is_lost)):
            break
        with np.errstate(all="ignore"):
            exponents, order = _exponents(block, minor, roots.values[at], radii[at])
            whole = exponents.round()
            is_clear = (np.abs(exponents - whole[:, :1]) < _WHOLE).all(axis=(1, 2))
        # A reduction moves roots a little. Circles that missed one would show no zero either.
        is_clear &= (order > roots.multiplicities[at, None] - _WHOLE).all(axis=1)
        total = np.minimum(np.maximum(whole[:, 0], 0).sum(axis=1), roots.multiplicities[at])
        # A wide circle may hold other poles, which would seem to cancel the root.
        is_narrow = radii[at] <= _WIDEST * np.maximum(np.abs(roots.values[at]), _WIDEST)
        is_clear &= is_narrow | (total == roots.multiplicities[at])
        found[at[is_clear]] = total[is_clear]
        # About the origin, rounding error has no relation to the size of the zero.
        is_tiny = radii >= 1e-2 * np.abs(roots.values)
        wider = np.where(is_tiny, np.maximum(radii, 1e-15 * 10.0**attempt), radii) * _RATIO
        radii = np.where((found < 0) & ~is_lost, wider, radii)
    at = np.flatnonzero((found < 0) & (is_lost | (not minor.is_reduced)))
    if len(at) and minor.is_determinant:  # away from the modes, all its roots are zeros
        to_mode = np.abs(Probe(form_of(minor_system(block))).corrections(roots.values[at]))
        at = at[to_mode > np.maximum(_APART * np.abs(roots.values[at]), 10 * roots.errors[at])]
        found[at] = roots.multiplicities[at]
    return found, radii


def _is_out_of_range(block: Transfer, points: np.ndarray) -> np.ndarray:
    """Whether the dead time of an entry makes it overflow or underflow."""
    points = np.where(points == 0, _ON_AXIS, points)
    sizes = np.abs(sampled(block, np.append(points, _ON_AXIS)))
    return ~((sizes[:-1] < _RANGE) & ((sizes[:-1] > 1 / _RANGE) | (sizes[-1] == 0))).all(
        axis=(1, 2)
    )


def _exponents(
    block: Transfer, minor: Minor, points: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Of each singular value, and of the minor, from each circle to the next."""
    around = points[:, None, None] + radii[:, None, None] * _CIRCLES
    far = np.maximum(_REFERENCE[0] * radii, _REFERENCE[1] * np.abs(points))
    reference = sampled(block, points + 1j * far)[:, None, None]
    values = equilibrated(sampled(block, around), reference)
    values[~np.isfinite(values).all(axis=(-2, -1))] = 0
    sizes = np.linalg.svd(values, compute_uv=False)[..., : len(minor.rows)]
    exponents = _slopes(np.log(np.where(sizes > _RESOLVED * sizes[..., :1], sizes, np.nan)))
    if not minor.is_reduced:
        return exponents, np.full((len(points), 1), np.inf)
    modes = sampled(block, around, read(block).structure().function)
    modes = np.linalg.slogdet(modes)[1] if modes.ndim > around.ndim else np.log(np.abs(modes))
    own = np.linalg.slogdet(values[..., minor.rows, :][..., minor.columns])[1]
    return exponents, _slopes(own + modes)


def _slopes(logs: np.ndarray) -> np.ndarray:
    """A mean over opposite points cancels the error of the centre, to first order."""
    return np.diff(logs.mean(axis=2), axis=1) / np.log(_RATIO)
