"""The smallest root of each node's determinant, with as much effort as the node needs."""

import math
from typing import NamedTuple

import numpy as np

from tdsjax.charts.periodic.determinant import Determinants, Effort, Family, Monodromies
from tdsjax.charts.periodic.polynomials import roots_inside, smallest_root
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.elementary import EPSILON

_WIDTH, _TERMS, _MOST_TERMS, _MOST_FINENESS = 50, 22, 176, 12.0
_FEW = 32  # nodes that take no longer with a series each
_NUMBERS_AT_ONCE = 2**22
_COUNTABLE = 1e-7  # g is 1 at 0, so a change this small moves no root far
_FLAT = 0.2  # a smaller |z g'| hints at another root nearby
_CLUSTER = 1e-2  # the reach of the steps that part close roots, as a share of z
_STEEPEST = 100.0  # the slope at one root says little of how small g is elsewhere on its circle


class Roots:
    """For each node of a family: the root z = 1 / mu in the upper half-plane, its estimated
    relative error, and the number of roots inside the unit circle, or -1."""

    def __init__(self, size: int) -> None:
        self.z, self.error = np.full(size, complex("nan")), np.full(size, np.inf)
        self.inside = np.full(size, -1, np.int32)
        self._sources: list[Monodromies] = []
        self._source, self._place = np.full((2, size), -1)

    def keep(self, nodes: np.ndarray, monodromies: Monodromies, is_shared: bool) -> None:
        places = np.arange(len(nodes))
        if not is_shared:  # a series for each node would fill the memory
            values = monodromies.at(places, self.z[nodes])
            monodromies = monodromies._replace(series=np.moveaxis(values, 0, -1)[None], own=places)
        self._source[nodes], self._place[nodes] = len(self._sources), places
        self._sources.append(monodromies)

    def starts(self, nodes: np.ndarray) -> np.ndarray:
        """The state (n, nodes) at time 0 of the solution for each root: the null vector of
        I - z Phi, by a step of inverse iteration."""
        n, z = self._sources[0].series.shape[1], self.z[nodes]
        matrices = np.empty((len(nodes), n, n), complex)
        for source in np.unique(self._source[nodes]):
            some = self._source[nodes] == source
            matrices[some] = self._sources[source].at(self._place[nodes[some]], z[some])
        singular = (1 + 1e-10) * np.eye(n) - z[:, None, None] * matrices
        return np.linalg.solve(singular, np.cos(np.arange(n))[:, None])[..., 0].T


class _Attempt(NamedTuple):
    z: np.ndarray
    error: np.ndarray
    inside: np.ndarray
    is_short: np.ndarray  # whether the series needs more terms


def smallest_roots(
    family: Family, nodes: np.ndarray, tolerance: np.ndarray, counting: bool
) -> Roots:
    """Nodes that miss their tolerance are tried again, until more effort seems to be in vain."""
    found, places = Roots(len(family.line)), len(family.scale)
    pending = {Effort(math.ceil(places / math.ceil(places / _WIDTH)), _TERMS, 1.0): nodes}
    while pending:
        effort = min(pending, key=lambda x: (-x.width, x.terms, x.fineness))
        left, shorts = pending.pop(effort), []
        before = found.error[left]
        size = effort.terms * (1 + family.lines.form.states**2 / effort.width)
        for some in np.array_split(left, math.ceil(len(left) * size / _NUMBERS_AT_ONCE)):
            with np.errstate(all="ignore"):
                determinants = Determinants(family, some, effort)
                tried = _attempt(determinants, tolerance[some], counting)
                found.z[some], found.error[some], found.inside[some] = tried[:3]
                found.keep(some, determinants.finer, effort.width > 1)
            shorts.append(tried.is_short)
        error, is_short = found.error[left], np.concatenate(shorts)
        is_open = ~(error <= tolerance[left]) | (counting & (found.inside[left] < 0))
        # Where a finer mesh has brought nothing, rounding is the cause.
        is_stuck = (effort.width == 1) & (error > before / 4) & (error < 1e-3)
        width = effort.width if is_open.sum() > _FEW else 1
        longer = Effort(-(-width // 2), 2 * effort.terms, effort.fineness)
        finer = Effort(-(-width // 3), effort.terms, 1.4 * effort.fineness)
        for more, is_helped in ((longer, is_short), (finer, ~is_short & ~is_stuck)):
            chosen = left[is_open & is_helped]
            if chosen.size and more.terms <= _MOST_TERMS and more.fineness <= _MOST_FINENESS:
                pending[more] = np.union1d(pending.get(more, chosen), chosen)
    return found


def _attempt(determinants: Determinants, tolerance: np.ndarray, counting: bool) -> _Attempt:
    coefs = determinants.polynomials
    root = run_batches(smallest_root, coefs, batch=_batch(coefs))
    z = root.re + 1j * root.im
    change, tail = determinants.errors(abs(z))
    error = (change + root.residual) / np.minimum(root.slope, _STEEPEST)
    error[~(root.is_smallest & (change < _COUNTABLE) & (error < 1))] = np.inf
    is_short = ~(tail < change / 4) & ~(tail < tolerance / 4 * np.minimum(root.slope, 1))
    is_short &= np.isfinite(coefs[1])

    close = np.flatnonzero((error > tolerance) & (root.slope < _FLAT) & (change < _COUNTABLE))
    if close.size:
        parted, doubt = _parted(determinants, close, z[close])
        doubt += tail[close]
        is_clear = _inside(coefs[:, close], abs(parted) * (1 - _CLUSTER / 2)) == 0
        is_better = is_clear & (doubt < error[close])
        z[close[is_better]], error[close[is_better]] = parted[is_better], doubt[is_better]

    inside = np.where(abs(z) > 1 - error, 0, -1)
    if counting and (unstable := np.flatnonzero(inside < 0)).size:
        change, tail = determinants.errors(1.0, unstable)
        inside[unstable] = _unstable(coefs[:, unstable], change)
        is_short[unstable] |= (inside[unstable] < 0) & (tail > change / 4)
    return _Attempt(z, error, inside, is_short)


def _batch(coefs: np.ndarray) -> int:
    return widened(512, 64 * len(coefs))


def _inside(coefs: np.ndarray, radius: np.ndarray) -> np.ndarray:
    return run_batches(roots_inside, (coefs, radius), batch=_batch(coefs))


def _unstable(coefs: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The roots in the unit disc, or -1 if a few times the error of g would alter their number."""
    moved = [np.concatenate([coefs[:1] + sign * 8 * change, coefs[1:]]) for sign in (-1, 1)]
    low, high = (_inside(each, np.ones(len(change))) for each in moved)
    return np.where((low == high) & (low > 0) & (change < 1e-2), low, -1)


def _parted(
    determinants: Determinants, nodes: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The smallest of some close roots, which a determinant blurs and its matrix does not.

    Like modes in two directions bring such roots. Each step solves I - z Phi(z), made linear
    about z, for all its roots (Ruhe, 1973). Returns z and its relative error.
    """

    def step(phi: Monodromies, z: np.ndarray) -> np.ndarray:
        factor = z[:, None, None]
        value = factor * phi.at(nodes, z)
        slope, identity = value + factor**2 * phi.at(nodes, z, 1), np.eye(value.shape[-1])
        is_regular = abs(np.linalg.det(slope)) > 0
        slope[~is_regular] = identity
        shares = np.linalg.eigvals(np.nan_to_num(np.linalg.solve(slope, identity - value)))
        sizes = np.where(abs(shares) < _CLUSTER, abs(1 + shares), np.inf)
        share = shares[np.arange(len(z)), sizes.argmin(1)]
        return np.where(is_regular & np.isfinite(sizes.min(1)), z * (1 + share), np.nan)

    for _ in range(3):
        z = step(determinants.finer, z)
    error = abs(abs(step(determinants.coarser, z) / z) - 1) + 64 * EPSILON
    return z.real + 1j * np.where(abs(z.imag) < 1e-12 * abs(z), 0.0, abs(z.imag)), error
