"""What the solution of a multiplier tells: its frequency, and how the multiplier can move."""

from typing import NamedTuple

import numpy as np

from tdsjax.spectrum.floquet.krylov import Wanted, largest
from tdsjax.spectrum.floquet.spectrum import Spectrum


class Sensitivity(NamedTuple):
    """Derivatives of the log of the largest multiplier, by the arrays of `Pieces`."""

    values: np.ndarray
    delays: np.ndarray
    ends: np.ndarray  # by the place of the jump at the end of each piece


def exponents_of(spectrum: Spectrum, is_real: bool) -> np.ndarray:
    """In units of the period. Of the logs of a multiplier, that of its strongest harmonic."""
    period_map, pairs, logs = spectrum.monodromy, spectrum.pairs, spectrum.logs
    if period_map is None or pairs is None:
        return logs
    count = period_map.phases.size
    times = (np.arange(count) + 0.5) / count
    stencil, turns = period_map.stencil(times), []
    for value, history in zip(pairs.values[: len(logs)], pairs.vectors.T, strict=False):
        solution = stencil.of(period_map.solution(history).reshape(count, -1), value)
        repeating = solution * np.exp(-np.log(value) * times)[:, None]
        power = (abs(np.fft.fft(repeating, axis=0)) ** 2).sum(axis=1)
        turns.append(np.fft.fftfreq(count, 1 / count)[power.argmax()])
    angles = logs.imag + 2 * np.pi * np.array(turns)
    # A real solution has both signs of each frequency.
    is_own_mirror = is_real & (pairs.values[: len(logs)].imag == 0)
    return spectrum.growth + 1j * np.where(is_own_mirror, abs(angles), angles)


def sensitivity_of(spectrum: Spectrum) -> Sensitivity:
    """From the left and right eigenvectors: a change of the equations acts as a forcing."""
    period_map, pairs = spectrum.monodromy, spectrum.pairs
    assert period_map is not None and pairs is not None
    system, value, history = period_map.system, pairs.values[0], pairs.vectors[:, 0]
    shape = period_map.phases.shape
    left = largest(
        period_map.step_back, period_map.size, period_map.periods, np.log(abs(value)), Wanted(1)
    )
    measure = left.vectors[:, abs(left.values - value).argmin()]
    adjoint = period_map.influence(measure).reshape(*shape, -1) / (value * (measure @ history))
    solution = period_map.solution(history).reshape(period_map.phases.size, -1)

    def delayed(of_slope: bool) -> np.ndarray:
        times = (period_map.phases.ravel() - delay for delay in system.delays)
        parts = [period_map.stencil(x, of_slope=of_slope).of(solution, value) for x in times]
        return np.stack(parts, axis=1).reshape(*shape, len(parts), -1) * period_map.gains[:, None]

    states, slopes = delayed(False), delayed(True)
    weighted = adjoint * period_map.widths[:, None, None]
    products = np.einsum("eqa,eqjb->eqjab", weighted, states)
    values = [
        np.tensordot(weights, products[rows], ((0, 1), (0, 1)))
        for rows, weights in system.interpolation(period_map.phases)
    ]
    rates = slopes + period_map.shift * states
    matrices = period_map.matrices.reshape(products.shape)
    last = np.searchsorted(period_map.mesh, system.edges[1:]) - 1
    at_ends = adjoint[last, -1] / period_map.basis.weights[-1]
    return Sensitivity(
        np.stack(values),
        -np.einsum("eqa,eqjab,eqjb->j", weighted, matrices, rates),
        np.einsum("pa,pjab,pjb->p", at_ends, system.jumps, states[last, -1]),
    )
