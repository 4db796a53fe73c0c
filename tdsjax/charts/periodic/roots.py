"""The smallest root of each node's determinant, with as much effort as the node needs."""

import math
from typing import NamedTuple

import numpy as np

from tdsjax.charts.periodic.determinant import Determinants, Effort, Family, Monodromies
from tdsjax.charts.periodic.matrices import CLUSTER, polished, windings
from tdsjax.charts.periodic.polynomials import roots_inside, smallest_root
from tdsjax.numerics.batching import run_batches, widened

_FIRST, _MOST = Effort(50, 22, 1.0), Effort(1, 176, 12.0)
# So few nodes take no longer with a series each, and less by collocation than by a new kernel.
_FEW, _MOST_FOR_FEW = 32, Effort(1, 44, 2.0)
_FEW_STEPS, _STEPS = 4, 20  # of the search for one root
_NUMBERS_AT_ONCE = 2**22
_COUNTABLE = 1e-5  # g is 1 at 0, so a change this small moves no root far
_ROUGH = 1e-8  # an error that one quadratic step does not remove
_FLAT = 0.2  # a smaller |z g'| hints at another root nearby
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
            values = monodromies.at(places, self.z[nodes, None])[:, 0]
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
            matrices[some] = self._sources[source].at(self._place[nodes[some]], z[some, None])[:, 0]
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
    pending = {_FIRST._replace(width=math.ceil(places / math.ceil(places / _FIRST.width))): nodes}
    while pending:
        effort = min(pending, key=lambda x: (-x.width, x.terms, x.fineness))
        parts, shorts = _parts(family, pending.pop(effort), effort), []
        left = np.concatenate(parts)
        before = found.error[left]
        for some in parts:
            with np.errstate(all="ignore"):
                determinants = Determinants(family, some, effort)
                tried = _attempt(determinants, tolerance[some], counting)
                found.z[some], found.error[some], found.inside[some] = tried[:3]
                found.keep(some, determinants.finer, effort.width > 1)
            shorts.append(tried.is_short)
        error, is_short = found.error[left], np.concatenate(shorts)
        is_open = ~(error <= tolerance[left]) | (counting & (found.inside[left] < 0))
        # Where a finer mesh has brought nothing, rounding is the cause.
        is_stuck = (effort.width == 1) & (error >= before / 4) & (error < 1e-3)
        is_stuck |= (effort.fineness > 2) & ~np.isfinite(found.z[left])
        is_few = is_open.sum() <= _FEW
        width, most = (1, _MOST_FOR_FEW) if is_few else (effort.width, _MOST)
        longer = Effort(-(-width // 2), 2 * effort.terms, effort.fineness)
        finer = Effort(-(-width // 3), effort.terms, 1.4 * effort.fineness)
        for more, is_helped in ((longer, is_short), (finer, ~is_short & ~is_stuck)):
            chosen = left[is_open & is_helped]
            if chosen.size and more.terms <= most.terms and more.fineness <= most.fineness:
                pending[more] = np.union1d(pending.get(more, chosen), chosen)
    return found


def _parts(family: Family, nodes: np.ndarray, effort: Effort) -> list[np.ndarray]:
    """Few enough at once for the memory: each has a polynomial, and each place a table."""
    n, (width, terms, _) = family.lines.form.states, effort
    places = min(len(family.scale), len(nodes) * width)
    numbers = len(nodes) * terms * (1 + n * n / width) + places * n * terms**2
    if numbers <= _NUMBERS_AT_ONCE:
        return [nodes]
    nodes = nodes[np.argsort(family.place[nodes] // width, kind="stable")]
    return np.array_split(nodes, min(math.ceil(numbers / _NUMBERS_AT_ONCE), len(nodes)))


def _attempt(determinants: Determinants, tolerance: np.ndarray, counting: bool) -> _Attempt:
    coefs = determinants.polynomials
    # A batch runs as long as its slowest lane, so the few long searches are regrouped.
    root = run_batches(smallest_root, coefs, 1, _FEW_STEPS, batch=_batch(coefs))
    if (left := np.flatnonzero(~root.is_smallest)).size:
        again = run_batches(smallest_root, coefs[:, left], len(coefs), _STEPS, batch=_batch(coefs))
        for whole, part in zip(root, again, strict=True):
            whole[left] = part
    z = root.re + 1j * root.im
    change, tail = determinants.errors(np.where(np.isfinite(z), abs(z), 1.0))
    error = (change + root.residual) / np.minimum(root.slope, _STEEPEST)
    error[~(root.is_smallest & (change < _COUNTABLE) & (error < 1))] = np.inf
    is_short = ~(tail < change / 4) & ~(tail < tolerance / 4 * np.minimum(root.slope, 1))
    is_short &= np.isfinite(coefs[1])

    # The determinant blurs close roots, and loses digits if there are many states.
    is_flat = root.slope < _FLAT
    is_blurred = is_flat | (determinants.finer.series.shape[1] > 2)
    is_blurred &= change < np.where(is_flat, _COUNTABLE / 1000, _COUNTABLE)
    blurred = np.flatnonzero((error > tolerance) & is_blurred)
    if blurred.size:
        new, doubt = polished(determinants, blurred, z[blurred], error[blurred] > _ROUGH)
        # It is still the smallest if all that could be mistaken for it were among those steps.
        margins = np.where(is_flat[blurred], -CLUSTER / 2, _STEEPEST * change[blurred] + 1e-9)
        expected = np.where(is_flat[blurred], 0, 1 + (new.imag != 0))
        is_better = _inside(coefs[:, blurred], abs(new) * (1 + margins)) == expected
        is_better &= (doubt < error[blurred]) & (root.is_smallest[blurred] | ~is_flat[blurred])
        z[blurred[is_better]], error[blurred[is_better]] = new[is_better], doubt[is_better]

    inside = np.where(abs(z) > 1 - error, 0, -1)
    if counting and (unstable := np.flatnonzero(inside < 0)).size:
        change, tail = determinants.errors(1.0, unstable)
        inside[unstable] = _unstable(coefs[:, unstable], change)
        if (left := unstable[inside[unstable] < 0]).size:
            inside[left] = windings(determinants, left)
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
