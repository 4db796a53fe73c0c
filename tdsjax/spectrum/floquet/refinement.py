"""Multipliers on a mesh that is refined until two degrees of collocation agree on them."""

import numpy as np

from tdsjax.model.periodic.pieces import Pieces
from tdsjax.numerics.blas import one_blas_thread
from tdsjax.numerics.status import Status
from tdsjax.spectrum.floquet.coefficients import Coefficients
from tdsjax.spectrum.floquet.collocation import Monodromy
from tdsjax.spectrum.floquet.krylov import NEGLIGIBLE, Eigenpairs, Wanted, largest, log_growth
from tdsjax.spectrum.floquet.spectrum import Spectrum, no_spectrum

ACCURACY = 1e-8
"""Of an exponent. A period outside [1e-3, 100] counts as the nearer end of that range."""

_FINE, _COARSE = 24, 20
_SAFETY = 4.0  # times the difference of the two, which kinks and rounding can make too small
_AIM = 0.3  # the share of the allowed error at which refining stops
_AWAY = 1e-6  # the error allowed to a multiplier, as a share of its distance from a counted circle
_ROUNDING = 2e-14  # of a multiplier, for each element: the derivative matrix has a norm of 1e3
_SMOOTH = 1e-13  # the last terms of a solution's series that rounding leaves
_MILD, _WILD = 4.0, 40.0  # logs of ranges of size that cost few digits, and all
_OVERFLOW = 600.0  # a shift that brings an overflow nearer to the range of a double
_FIRST_RATE = 400.0  # the most that delayed terms add to the rate while the growth is unknown
_ECHOES = 50  # points of the mesh that a generation of kinks may add
_MOST_ROUNDS, _MOST_STALLS, _MOST_SHIFTS = 40, 3, 3
_MOST_ENTRIES = 4e7  # of the equations; with their factors about 2 GB
_MOST_HISTORY = 4e6


def spectrum_of(
    pieces: Pieces,
    count: int = 1,
    above: float = np.inf,
    *,
    band: float = 0.0,
    for_derivatives: bool = False,
) -> Spectrum:
    """On the host: the ``count`` largest multipliers, and all with a log over ``above - band``.

    If ``above`` is finite, only those that are close to it get the full accuracy.
    """
    if not pieces.inspection.is_valid:
        return no_spectrum(Status.INVALID)
    if pieces.edges[pieces.count] < 1 or not np.isfinite(pieces.values[: pieces.count]).all():
        return no_spectrum(Status.ROUGH)
    allowed = ACCURACY * np.clip(pieces.inspection.period, 1e-3, 100)
    with np.errstate(all="ignore"), one_blas_thread():
        plan = _Plan(Coefficients(pieces), above - band, for_derivatives)
        return _refined(plan, count, allowed, above)


class _Plan:
    """What is known so far of the solutions, and so of the mesh and the scaling that they need."""

    def __init__(self, system: Coefficients, above: float, for_derivatives: bool) -> None:
        self.system, self.above = system, above
        # The adjoint solution, which derivatives need, has its kinks before the jumps.
        self.directions = (1, -1) if for_derivatives else (1,)
        self.shift, self.shifts, self.generations, self.splits = 0.0, 0, 3, np.zeros(0)
        self.envelope = np.array([[0.0], [0.0]])  # phases, and the log of the solution's size
        self.level = min(above, 0.0)  # the mesh holds every solution that grows at least so fast
        self.rates = system.rates(self.level, 0.0, above)
        if self.rates.max() > _FIRST_RATE:
            self.level = np.inf
            undelayed = system.rates(np.finfo(float).max, 0.0)
            self.rates = np.minimum(self.rates, np.maximum(undelayed, _FIRST_RATE))

    def period_map(self) -> Monodromy | None:
        """None if it would take too much memory."""
        system, densities = self.system, self.system.densities(self.rates)
        entries = _FINE * (system.states**2 + system.pattern.sum())
        history = system.states * max(system.delays.max(), 1)
        affordable = min(_MOST_ENTRIES / entries, _MOST_HISTORY / history) / _FINE
        if not (spare := affordable - max(densities @ np.diff(system.edges), len(self.splits))) > 0:
            return None
        most = min(_ECHOES * self.generations, spare / 2 / len(self.directions))
        echoes = [system.echoes(self.generations, most, sign) for sign in self.directions]
        points = np.concatenate([self.splits, *echoes])
        mesh = system.mesh(points, densities)
        envelope = np.exp(np.interp((mesh[:-1] + mesh[1:]) / 2, *self.envelope))
        return Monodromy(system, mesh, _FINE, self.shift, envelope)

    def leap(self, growth: float) -> None:
        """Shift towards a rough growth, which is infinite after an overflow or an underflow."""
        if np.isinf(growth):
            # A slow solution that vanishes has cancelled by chance, which any shift will end.
            is_chance = growth < 0 and self.rates.max() < _WILD
            growth = -1.0 if is_chance else np.sign(growth) * _OVERFLOW
        self.shift += growth

    def adapt(self, fine: Monodromy, history: np.ndarray, logs: np.ndarray) -> bool:
        """Learn from the multipliers and the dominant solution; whether to solve again."""
        lowest = logs[-1].real if self.above == np.inf else max(logs[-1].real, self.above)
        # A solution that grows less than the shift would be lost in a long history.
        target = logs[0].real if fine.periods == 1 else min(lowest, logs[0].real)
        growth = target - self.shift
        if _MILD < abs(growth) * fine.periods < np.inf and self.shifts < _MOST_SHIFTS:
            self.shift, self.shifts, self.level = target, self.shifts + 1, lowest
            self.rates = self.system.rates(lowest, self.shift, self.above)
            self.envelope[1] -= growth * (self.envelope[0] - 0.5) * bool(self.envelope[1].any())
            return True

        # In slow milling a vibration swells by many decades in the cut, and fades in between.
        # Rounding in its loud part would swamp the quiet part, which matters just as much.
        sizes = abs(fine.solution(history)).reshape(len(fine.widths), -1).max(axis=1)
        loudness = np.log(np.maximum(sizes / sizes.max(), np.exp(-_OVERFLOW)))
        unevenness = np.ptp((loudness - np.log(fine.envelope))[fine.elements])
        if is_uneven := unevenness > 1.5 * _MILD and sizes.min() > 0:
            self.envelope = np.stack([fine.mesh[:-1] + fine.widths / 2, loudness])

        # The mesh must hold every solution that could rival those that were found.
        if lowest < self.level - 0.5:
            self.level, needed = lowest, self.system.rates(lowest, self.shift, self.above)
            enough = 1.5 * np.maximum(self.system.densities(self.rates), 1)
            if (self.system.densities(needed) > enough).any():
                self.rates = np.maximum(self.rates, needed)
                return True
        return is_uneven

    def split(self, fine: Monodromy, tails: np.ndarray) -> None:
        """Halve the elements in which the solutions are least resolved."""
        middles = fine.mesh[:-1] + fine.widths / 2
        self.splits = np.append(fine.mesh, middles[tails > max(_SMOOTH, 1e-3 * tails.max())])
        self.generations += 2


def _refined(plan: _Plan, count: int, allowed: float, line: float) -> Spectrum:
    best, least, stalls = no_spectrum(Status.UNRESOLVED), np.inf, 0
    for remaining in reversed(range(_MOST_ROUNDS)):
        if (fine := plan.period_map()) is None:
            return best._replace(status=Status.UNRESOLVED)
        growth = log_growth(fine.step, fine.size, fine.periods)
        if abs(growth) > _WILD:
            plan.leap(growth)
            continue
        wanted = Wanted(count, np.exp(plan.above - plan.shift))
        pairs = largest(fine.step, fine.size, fine.periods, growth, wanted)
        moduli = abs(pairs.values[: wanted.among(abs(pairs.values))])
        is_complete = bool(max(moduli[-1], wanted.above) > NEGLIGIBLE * moduli[0])
        moduli = moduli[moduli >= NEGLIGIBLE * moduli[0]]
        logs = plan.shift + np.log(pairs.values[: len(moduli)])
        if remaining and not best.pairs and plan.adapt(fine, pairs.vectors[:, 0], logs):
            continue

        rounding = _ROUNDING * (4 + len(fine.widths)) * moduli[0] / moduli
        errors = _SAFETY * _disagreement(fine, pairs, len(moduli), growth) + rounding
        if np.isnan(errors).any():
            return best._replace(status=Status.UNRESOLVED)
        aims = allowed + 10 * rounding
        if line < np.inf:
            aims = np.maximum(aims, _AWAY * abs(np.expm1(np.minimum(line - logs.real, _WILD))))
        excess = (errors / aims).max()
        stalls = 0 if excess < least / 2 else stalls + 1
        if excess <= least:
            status = Status.DONE if excess <= 1 else Status.SENSITIVE
            best, least = Spectrum(logs, errors, status, is_complete, fine, pairs), excess
        if excess <= _AIM or stalls >= _MOST_STALLS:
            break
        tails = _tails(fine, pairs, errors > _AIM * aims)
        if tails.max() < _SMOOTH or (stalls and tails.max() < errors.max() / 1e3):
            break  # it is rounding, and not the mesh
        plan.split(fine, tails)
    return best


def _disagreement(fine: Monodromy, pairs: Eigenpairs, count: int, growth: float) -> np.ndarray:
    """The relative distances to the multipliers of a lower degree; NaN if either did not settle."""
    if not pairs.is_settled:
        return np.full(count, np.nan)
    coarse = Monodromy(fine.system, fine.mesh, _COARSE, fine.shift, fine.envelope)
    others = largest(coarse.step, coarse.size, coarse.periods, growth, Wanted(count))
    values = pairs.values[:count]
    distances = abs(values[:, None] - others.values).min(axis=1)
    distances[0] = max(distances[0], abs(others.values[0]) - abs(values[0]))
    return distances / abs(values) if others.is_settled else distances * np.nan


def _tails(fine: Monodromy, pairs: Eigenpairs, is_chosen: np.ndarray) -> np.ndarray:
    """For each element, the last terms of the chosen solutions, as a share of their size there."""
    chosen = np.flatnonzero(is_chosen)
    values = fine.solution(pairs.vectors[:, chosen]).reshape(*fine.phases.shape, -1, len(chosen))
    starts = np.concatenate([values[-1:, -1] / pairs.values[chosen], values[:-1, -1]])
    values = np.concatenate([starts[:, None], values], axis=1)
    terms = abs(np.einsum("kq,eqam->ekam", fine.basis.to_series[-2:], values)).max(axis=(1, 2))
    return np.nan_to_num(terms / abs(values).max(axis=(1, 2))).max(axis=1, initial=0.0)
