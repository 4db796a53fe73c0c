"""The essential spectrum of a neutral system: where its chains of roots go at high frequency."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.forms import Factored, QuasiPolynomial
from tdsjax.model.system import System, as_system, form_of
from tdsjax.numerics.compiling import question, quick_jit
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.numerics.results import Plottable
from tdsjax.spectrum.count import is_valid
from tdsjax.spectrum.neutral.difference import (
    MAX_MULTIPLE,
    companion_of,
    difference_of,
    multiples_of,
)
from tdsjax.spectrum.neutral.nominal import nominal_floor, nominal_form
from tdsjax.spectrum.neutral.strong import strong_floor

_ON_AXIS = 1e-12  # a line this near the axis, times the delay, is on it but for rounding
_ONE_LINE = 1e-7  # lines this close, times the base delay, are a double one that rounding split


@dataclass(frozen=True, eq=False)
class EssentialSpectrum(Plottable):
    """Where the roots of a neutral system accumulate.

    Attributes:
        lines: The real parts of the vertical lines that the chains approach, rightmost first.
            Empty for a retarded system, and where the neutral delays are not commensurate: the
            roots then fill bands, the rightmost of which ends at ``abscissa``.
        base_delay: The longest delay of which all neutral delays are multiples, or None.
        abscissa: The essential abscissa for exactly these delays; -inf for a retarded system.
        strong_abscissa: The least bound on it that survives arbitrarily small delay changes.
        strongly_stable: Whether ``strong_abscissa`` is negative.
    """

    lines: np.ndarray
    base_delay: float | None
    abscissa: float
    strong_abscissa: float
    strongly_stable: bool

    def __repr__(self) -> str:
        if self.strong_abscissa == -np.inf:
            return "EssentialSpectrum(empty)"
        count = len(self.lines)
        shape = (
            f"{count} line{'s' * (count != 1)}" if count or self.abscissa == -np.inf else "bands"
        )
        return (
            f"EssentialSpectrum({shape}, abscissa {self.abscissa:.6g}, strong abscissa "
            f"{self.strong_abscissa:.6g}, {'' if self.strongly_stable else 'not '}strongly stable)"
        )


@question
def essential_spectrum(system: System) -> EssentialSpectrum:
    """The accumulation lines and the essential abscissas of a system with concrete values.

    At high frequency the roots approach the zeros of det(I + sum_j H_j exp(-s h_j)), the
    coefficient of the highest power of s. If every h_j is a multiple of one base delay, at most
    200 times it, that is a polynomial in z = exp(-s base), and each zero z gives the line
    Re s = -log|z| / base (Xu, Wang and Cheng 2021).

    >>> essential_spectrum(system("(1 - exp(-2 s) - exp(-3 s)) s + 1")).lines.round(4)
    array([ 0.2812, -0.1406])
    """
    parts = _differences(system)
    strong, stable = _strong_answers(parts)
    if is_traced(strong):
        raise TdsError(
            "essential_spectrum needs concrete values. Under jit, vmap or grad use "
            "tds.essential_abscissa or tds.is_strongly_stable."
        )
    lines, base = accumulation_lines(parts)
    abscissa = _nominal_floor(parts) if base is None else max(lines, default=-np.inf)
    return EssentialSpectrum(lines, base, float(min(abscissa, strong)), float(strong), bool(stable))


@question
def essential_abscissa(system: System, *, strong: bool = True) -> jax.Array:
    """The rightmost real part at which roots accumulate. Works under jit, vmap and grad.

    The strong one is the limit of its supremum over ever smaller changes of the delays (Michiels
    and Vyhlidal 2005). For independent scalar terms it solves sum_j |H_j| exp(-c h_j) = 1. It is
    -inf for a retarded system, and +inf if a neutral delay of zero has a gain of 1 or more.

    ``strong=False`` gives the value for exactly these delays. With traced values that is NaN if
    the delays are rationally related, but not as multiples of one base up to 48.

    >>> round(float(essential_abscissa(system("(1 + 0.4 exp(-4 s)) s + 1"))), 6)
    -0.229073
    """
    parts = _differences(system)
    return _strong_answers(parts)[0] if strong else _nominal_floor(parts)


@question
def is_strongly_stable(system: System) -> jax.Array:
    """Whether the difference part stays stable under small delay changes. Works under jit and vmap.

    This is the condition of Hale and Verduyn Lunel (2002): sum_j |H_j| < 1 for independent scalar
    terms, and a spectral radius of sum_j H_j exp(i theta_j) below 1 at all phases for matrices.
    It concerns the chains only, so it is true of every retarded system; ``tds.is_stable`` also
    looks at the other roots.

    >>> bool(is_strongly_stable(system("(1 - 0.75 exp(-s) + 0.5 exp(-2 s)) s + 1")))
    False
    """
    return _strong_answers(_differences(system))[1]


@quick_jit
def _strong_answers(forms: tuple[QuasiPolynomial, ...]) -> tuple[jax.Array, jax.Array]:
    """The strong essential abscissa, and whether it is negative by more than rounding."""
    floors, are_stable = [], []
    for form in forms:
        floor, part = jnp.where(is_valid(form), strong_floor(form), jnp.nan), difference_of(form)
        longest = 0.0 if part is None else part.delays.max()
        floors.append(floor)
        are_stable.append((floor == -jnp.inf) | (floor * longest < -_ON_AXIS))
    return jnp.stack(floors).max(), jnp.stack(are_stable).all()


def _nominal_floor(forms: tuple[QuasiPolynomial, ...]) -> jax.Array:
    return reduce(jnp.maximum, map(nominal_floor, forms))


def _differences(system: System) -> tuple[QuasiPolynomial, ...]:
    """A retarded form stands for itself, so that its values are still checked."""
    form = form_of(as_system(system))
    if not isinstance(form, QuasiPolynomial | Factored):
        raise TdsError(
            "The essential spectrum is known only for sums of powers of s times exponentials, "
            "with an invertible leading coefficient. Use tds.roots in a bounded region instead."
        )
    return form.differences or (form.rows.difference,)


def accumulation_lines(forms: Sequence[QuasiPolynomial]) -> tuple[np.ndarray, float | None]:
    """The accumulation lines of concrete factors, and a base delay if they have one in common."""
    found = list(map(_lines_of, forms))
    bases = np.array([np.nan if base is None else base for _, base in found])
    if not found or np.isnan(bases).any():
        return np.empty(0), None
    lines = np.sort(np.concatenate([lines for lines, _ in found]))[::-1]
    lines = lines[-np.diff(lines, prepend=np.inf) * bases.max() > _ONE_LINE]
    fits = multiples_of(bases / bases.min(), MAX_MULTIPLE, np)[1].all(axis=1)
    return lines, float(bases.min() / (fits.argmax() + 1)) if fits.any() else None


def _lines_of(form: QuasiPolynomial) -> tuple[np.ndarray, float | None]:
    part = difference_of(nominal_form(form))
    if part is None or part.torus.windings.shape[1] > 1:
        return np.empty(0), None
    base = float(part.delays[0] / part.torus.degrees[0])
    multipliers = _nonzero_eigenvalues(np.asarray(companion_of(part.gains, part.torus.degrees)))
    logs = np.sort(np.log(np.abs(multipliers)))[::-1]
    return logs[-np.diff(logs, prepend=np.inf) > _ONE_LINE] / base, base


def _nonzero_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Rounding would scatter a defective zero eigenvalue, so the null space is deflated first."""
    from scipy.linalg import matrix_balance

    matrix = matrix_balance(matrix)[0]
    noise = 1e-14 * np.linalg.norm(matrix)
    while len(matrix):
        left, values, _ = np.linalg.svd(matrix)
        if values[-1] > noise:
            break
        image = left[:, values > noise]
        matrix = image.conj().T @ matrix @ image
    return np.linalg.eigvals(matrix)
