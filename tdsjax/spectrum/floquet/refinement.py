"""Multipliers on a mesh that is refined until two degrees of collocation agree on them."""

from typing import NamedTuple

import numpy as np

from tdsjax.model.periodic.pieces import Pieces
from tdsjax.numerics.blas import one_blas_thread
from tdsjax.numerics.status import Status
from tdsjax.spectrum.floquet.coefficients import Coefficients
from tdsjax.spectrum.floquet.collocation import Monodromy
from tdsjax.spectrum.floquet.krylov import NEGLIGIBLE, Eigenpairs, Wanted, largest, log_growth

ACCURACY = 1e-8
"""Of an exponent. A period outside [1e-3, 100] counts as the nearer end of that range."""

_FINE, _COARSE = 24, 20
_SAFETY = 4.0  # times the difference of the two, which kinks and rounding can make too small
_ROUNDING = 2e-14  # of a multiplier, for each element: the derivative matrix has a norm of 1e3
_LARGEST_GROWTH = 4.0  # the log of a multiplier that is not worth a shift
_OVERFLOW = 600.0  # a shift that brings an overflow nearer to the range of a double
_FIRST_RATE = 400.0  # the most that delayed terms add to the rate while the growth is unknown
_MOST_ECHOES = 200
_MOST_ROUNDS, _MOST_STALLS = 30, 3
_MOST_ENTRIES = 4e7  # of the equations, with their factors about 2 GB
_MOST_HISTORY = 4e6
_SHARP, _KNOWN = 1e-4, 1e-3  # relative errors: that of a triple multiplier, and ten times more
_DEADBEAT = 1e-2  # the eighth root of rounding
_SMOOTH = 1e-13  # the last terms of a solution's series that rounding leaves


class Spectrum(NamedTuple):
    """The leading multipliers, largest first. Those that cannot be told from zero are left out."""

    logs: np.ndarray  # NaN if there is no answer
    errors: np.ndarray  # of the logs, estimated
    status: Status
    is_complete: bool = False  # whether all that were wanted are here
    monodromy: Monodromy | None = None
    pairs: Eigenpairs | None = None

    @property
    def growth(self) -> np.ndarray:
        """The log of each modulus. It is zero for a multiplier on the circle, within its error."""
        return np.where((abs(self.logs.real) <= self.errors) & self.is_sharp, 0.0, self.logs.real)

    @property
    def values(self) -> np.ndarray:
        """The multipliers, real where they should be. They may overflow where their logs do not."""
        values = np.exp(self.logs)
        return np.where(abs(self.logs.imag) % np.pi == 0, values.real, values)

    @property
    def ceilings(self) -> np.ndarray:
        """The greatest that the log of each modulus may be."""
        return self.logs.real + np.log1p(self.errors)

    @property
    def is_accurate(self) -> bool:
        return self.status == Status.DONE

    @property
    def is_sharp(self) -> np.ndarray:
        """Whether each can be said to lie on a circle that is within its error."""
        return self.errors <= _SHARP

    @property
    def is_known(self) -> np.ndarray:
        """Whether each error is small enough to be believed."""
        return self.errors <= _KNOWN

    @property
    def is_deadbeat(self) -> bool:
        """Whether there is nothing but what rounding makes of a multiple multiplier at zero."""
        is_blurred = self.status == Status.SENSITIVE and not self.is_known[0]
        return is_blurred and bool(self.ceilings[0] < np.log(_DEADBEAT))

    @property
    def is_stable(self) -> bool:
        return self.is_deadbeat or bool(self.is_known[0] and self.ceilings[0] < 0)

    @property
    def doubt(self) -> str:
        """The cause, if there is no answer."""
        return self.status.message or Status.SENSITIVE.message


def no_spectrum(status: Status) -> Spectrum:
    return Spectrum(np.full(1, complex("nan+nanj")), np.full(1, np.inf), status)


def spectrum_of(
    pieces: Pieces, count: int = 1, above: float = np.inf, *, for_derivatives: bool = False
) -> Spectrum:
    """On the host: the ``count`` largest multipliers, and all whose log exceeds ``above``.

    In the second case they are only as accurate as is needed to tell on which side they lie.
    """
    if not pieces.inspection.is_valid:
        return no_spectrum(Status.INVALID)
    if pieces.edges[pieces.count] < 1 or not np.isfinite(pieces.values[: pieces.count]).all():
        return no_spectrum(Status.ROUGH)
    allowed = ACCURACY * np.clip(pieces.inspection.period, 1e-3, 100)
    with np.errstate(all="ignore"), one_blas_thread():
        return _refined(Coefficients(pieces), count, above, allowed, for_derivatives)


def _refined(
    system: Coefficients, count: int, above: float, allowed: float, for_derivatives: bool
) -> Spectrum:
    shift, generations, splits = 0.0, 4, np.zeros(0)
    rates = system.rates(level := min(above, 0.0), shift)
    if rates.max() > _FIRST_RATE:
        rates = np.minimum(rates, np.maximum(system.rates(1e300, shift), _FIRST_RATE))
        level = np.inf
    best, least, stalls = no_spectrum(Status.UNRESOLVED), np.inf, 0
    for _ in range(_MOST_ROUNDS):
        # The adjoint solution, which derivatives need, has its kinks before the jumps.
        signs = (1, -1) if for_derivatives else (1,)
        echoes = [system.echoes(generations, _MOST_ECHOES * generations // 4, x) for x in signs]
        densities = system.densities(rates)
        if not _is_affordable(system, densities @ np.diff(system.edges) + len(splits)):
            return best._replace(status=Status.UNRESOLVED)
        mesh = system.mesh(np.concatenate([splits, *echoes]), densities)
        fine = Monodromy(system, mesh, _FINE, shift)
        growth = log_growth(fine.step, fine.size, fine.periods)
        if abs(growth) > 10 * _LARGEST_GROWTH:
            shift += np.clip(growth, -_OVERFLOW, _OVERFLOW)
            continue
        wanted = Wanted(count, np.exp(above - shift))
        pairs = largest(fine.step, fine.size, fine.periods, growth, wanted)
        moduli = abs(pairs.values)
        number = wanted.among(moduli)
        kept = max(int(np.sum(moduli[:number] > NEGLIGIBLE * moduli[0])), 1)
        logs = shift + np.log(pairs.values[:kept])

        # The mesh must hold every solution that could rival those that were found.
        lowest = max(logs[-1].real, above if above < np.inf else -np.inf)
        must_shift = _LARGEST_GROWTH < abs(logs[0].real - shift) < np.inf and not best.pairs
        if must_shift and stalls < _MOST_STALLS:
            shift, stalls = logs[0].real, stalls + 1
            rates = system.rates(level := lowest, shift)
            continue
        if lowest < level - 0.5:
            needed = system.rates(level := lowest, shift)
            if (system.densities(needed) > 1.5 * np.maximum(densities, 1)).any():
                rates = np.maximum(rates, needed)
                continue

        errors, is_settled = _errors(fine, pairs, kept, growth)
        aims = allowed + 10 * _rounding(fine) * moduli[0] / moduli[:kept]
        if above < np.inf:
            aims = np.maximum(aims, abs(logs.real - above) / 10)
        excess = np.nan_to_num((errors / aims).max(), nan=np.inf)
        if not (is_settled and pairs.is_settled):
            return best._replace(status=Status.UNRESOLVED)
        stalls = 0 if excess < least / 2 else stalls + 1
        if excess <= least:
            is_complete = kept == number or moduli[0] * NEGLIGIBLE < wanted.above
            status = Status.DONE if excess <= 1 else Status.SENSITIVE
            best, least = Spectrum(logs, errors, status, is_complete, fine, pairs), excess
        if excess <= 0.3 or stalls >= _MOST_STALLS:
            break
        tails = _tails(fine, pairs, errors > 0.3 * aims)
        if not (is_rough := tails > max(_SMOOTH, 1e-3 * tails.max())).any():
            break
        splits = np.append(mesh, (mesh[:-1] + fine.widths / 2)[is_rough])
        generations += 2
    return best


def _is_affordable(system: Coefficients, elements: float) -> bool:
    unknowns = elements * _FINE * system.states
    entries = unknowns * _FINE * (system.states + system.pattern.sum() / system.states)
    return bool(entries <= _MOST_ENTRIES and unknowns * system.delays.max() <= _MOST_HISTORY)


def _rounding(fine: Monodromy) -> float:
    return _ROUNDING * (4 + len(fine.widths))


def _errors(
    fine: Monodromy, pairs: Eigenpairs, count: int, growth: float
) -> tuple[np.ndarray, bool]:
    """Relative errors, from the multipliers of a lower degree, and whether those settled."""
    coarse = Monodromy(fine.system, fine.mesh, _COARSE, fine.shift)
    others = largest(coarse.step, coarse.size, coarse.periods, growth, Wanted(count))
    values, moduli = pairs.values[:count], abs(pairs.values[:count])
    distances = abs(values[:, None] - others.values).min(axis=1)
    distances[0] = max(distances[0], abs(others.values[0]) - moduli[0])
    return (_SAFETY * distances + _rounding(fine) * moduli[0]) / moduli, others.is_settled


def _tails(fine: Monodromy, pairs: Eigenpairs, is_chosen: np.ndarray) -> np.ndarray:
    """For each element, the last terms of the chosen solutions, as a share of their size there."""
    chosen = np.flatnonzero(is_chosen)
    values = fine.solution(pairs.vectors[:, chosen]).reshape(*fine.phases.shape, -1, len(chosen))
    starts = np.concatenate([values[-1:, -1] / pairs.values[chosen], values[:-1, -1]])
    values = np.concatenate([starts[:, None], values], axis=1)
    terms = abs(np.einsum("kq,eqam->ekam", fine.basis.to_series[-2:], values)).max(axis=(1, 2))
    return np.nan_to_num(terms / abs(values).max(axis=(1, 2))).max(axis=1, initial=0.0)
