"""Pekař's commensurate approximation of the essential spectrum of a neutral system."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdsjax.approximations.chain_line import real_number
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.layouts import Expand
from tdsjax.model.system import as_system, form_of
from tdsjax.numerics.errors import TdsError, is_traced

_MAX_DEGREE = 1000
_MAX_ITERATIONS = 50
_DEFAULT_DIVISIONS = (3, 4, 5, 7, 10)


@dataclass(frozen=True, eq=False)
class CommensurateApproximation:
    """sum_i coefs[i] exp(-s i base_delay), in place of the coefficient of the highest power of s.

    Attributes:
        base_delay: The delay of which all the others are multiples.
        coefs: Complex, with the undelayed coefficient of the system scaled to 1.
        root: The zero that the iteration converged to. It is a zero of the true coefficient too.
        roots: All zeros of one period, rightmost first; they repeat every 2 pi i / base_delay.
    """

    base_delay: float
    coefs: np.ndarray
    root: complex
    roots: np.ndarray

    @property
    def abscissa(self) -> float:
        """The paper's estimate of the essential abscissa. The true one can be larger."""
        return self.root.real

    def __repr__(self) -> str:
        return (
            f"CommensurateApproximation(base delay {self.base_delay:.6g}, "
            f"degree {len(self.coefs) - 1}, abscissa {self.abscissa:.6g})"
        )


def _zeros(coefs: np.ndarray, base: float) -> np.ndarray:
    """With z = exp(s base), the coefficients are those of falling powers of z."""
    z = np.roots(coefs).astype(complex)
    return -np.sort(np.log(z[z != 0]).conj() / -base).conj()


def _linear_coefs(weights: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Formula (17): share each term between the two neighbouring multiples of the base."""
    whole = np.floor(steps).astype(int)
    coefs = np.zeros(whole.max() + 2, weights.dtype)
    coefs[0] = 1
    np.add.at(coefs, whole, weights * (1 - (steps - whole)))
    np.add.at(coefs, whole + 1, weights * (steps - whole))
    return coefs


def _quadratic_coefs(weights: np.ndarray, steps: np.ndarray, exponent: complex) -> np.ndarray:
    """Replace q^steps by three whole powers that match it to second order at q = exp(exponent)."""
    first = np.maximum(np.round(steps).astype(int) - 1, 0)
    x = steps - first
    x = np.where(np.abs(x - np.round(x)) < 1e-12, np.round(x), x)
    coefs = np.zeros(first.max() + 3, complex)
    coefs[0] = 1
    for offset, share in enumerate([(x - 1) * (x - 2) / 2, x * (2 - x), x * (x - 1) / 2]):
        np.add.at(coefs, first + offset, weights * share * np.exp(exponent * (x - offset)))
    return coefs[: np.flatnonzero(coefs).max() + 1]


def _iterate(
    weights: np.ndarray, delays: np.ndarray, base: float, root: complex
) -> CommensurateApproximation | None:
    period = 2 * math.pi / base
    for _ in range(_MAX_ITERATIONS):
        coefs = _quadratic_coefs(weights, delays / base, -root * base)
        if not np.isfinite(coefs).all() or len(coefs) < 2:
            return None
        zeros = _zeros(coefs, base)
        copies = zeros + 1j * period * np.round((root.imag - zeros.imag) / period)
        previous, root = root, complex(copies[np.argmin(np.abs(copies - root))])
        if abs(root - previous) * base < 1e-11:
            return CommensurateApproximation(base, coefs / coefs[0], root, zeros)
    return None


def commensurate(
    weights: np.ndarray, delays: np.ndarray, base: float | None = None
) -> CommensurateApproximation | None:
    """Steps 2 to 5 of algorithm 2 for 1 + sum weights exp(-s delays), with positive delays.

    None if the iteration does not converge.
    """
    # Delays of very different lengths would give a polynomial of enormous degree.
    unit = max(delays.min(), delays.max() / 50)
    linear = _zeros(_linear_coefs(weights, delays / unit), unit)
    if not linear.size:
        return None
    for trial in [unit / parts for parts in _DEFAULT_DIVISIONS] if base is None else [base]:
        with np.errstate(all="ignore"):
            found = _iterate(weights, delays, float(trial), complex(linear[0]))
        if found is not None:
            return found
    return None


def essential_terms(leading: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the distinct positive delays of sum leading exp(-s delays), scaled to 1."""
    distinct, position = np.unique(delays, return_inverse=True)
    merged = np.zeros(len(distinct), leading.dtype)
    np.add.at(merged, position, leading)
    kept = (merged != 0) & (distinct > 0)
    with np.errstate(all="ignore"):
        return merged[kept] / merged[0], distinct[kept]


def commensurate_approximation(
    system: Any, *, base_delay: float | None = None
) -> CommensurateApproximation:
    """Approximate the essential spectrum with commensurate delays (Pekař et al., algorithm 2).

    In the coefficient d(s) of the highest power of s, each exp(-s tau) is replaced by three whole
    powers of exp(-s base_delay) that match it to second order at the current estimate of the
    rightmost zero, until that estimate settles. The result follows one zero of d, so it can lie
    left of the essential abscissa: ``tds.spectral_abscissa`` is the one to decide stability by.

    Args:
        system: A neutral quasi-polynomial with concrete values.
        base_delay: By default the first of a few fractions of the shortest delay that converges.

    >>> neutral = "(1 + 0.5 exp(-0.9 s) - 0.4 exp(-2 pi s / 3)) s + 0.3"
    >>> round(commensurate_approximation(neutral, base_delay=0.3).abscissa, 3)
    -0.107
    """
    system = as_system(system)
    if is_traced(system):
        raise TdsError("A commensurate approximation needs concrete values. Call it outside jit.")
    form = form_of(system, expand=Expand.ALL)
    if not isinstance(form, QuasiPolynomial) or form.is_matrix or any(form.kernels):
        raise TdsError(
            "A commensurate approximation needs a scalar quasi-polynomial with discrete delays "
            "(or a matrix up to 4 x 4). tds.spectral_abscissa treats this system."
        )
    coefs = np.asarray(form.coefs)
    top = np.flatnonzero(coefs.any(axis=0)).max()
    weights, delays = essential_terms(coefs[:, top], np.asarray(form.delays))
    if not weights.size:
        raise TdsError(
            "This system is retarded, so it has no essential spectrum to approximate. "
            "tds.chain_approximation gives a finite-dimensional model of it."
        )
    base_delay = None if base_delay is None else real_number("base_delay", base_delay)
    if base_delay is not None and not delays.max() / _MAX_DEGREE <= base_delay <= delays.max():
        raise TdsError(
            f"base_delay must lie between {delays.max() / _MAX_DEGREE:g} and {delays.max():g}, "
            f"the longest neutral delay, not at {base_delay!r}."
        )
    found = commensurate(weights, delays, base_delay)
    if found is None:
        raise TdsError("The commensurate approximation did not converge. Try a shorter base_delay.")
    return found
