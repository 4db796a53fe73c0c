"""`tds.multipliers` and its result."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from tdsjax.model.parameters import is_integer
from tdsjax.model.system import System, as_system, is_periodic
from tdsjax.numerics.compiling import is_inside_jit
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.numerics.results import Plottable
from tdsjax.spectrum.floquet.answers import checked_pieces
from tdsjax.spectrum.floquet.modes import exponents_of
from tdsjax.spectrum.floquet.refinement import spectrum_of

_MOST = 300


@dataclass(frozen=True, eq=False, repr=False)
class Multipliers(Plottable):
    """The largest Floquet multipliers of a periodic system.

    Attributes:
        values: Largest first; of a conjugate pair, the upper one first. A multiple one is repeated.
            They may overflow or underflow, which the exponents do not.
        exponents: The numbers s with value = exp(s period). Im s is the strongest frequency in the
            solution. Re s is exactly 0 for a multiplier on the unit circle, to within its error.
        errors: An estimate of the error of each value, from two degrees of collocation.
        period: Of the system.
        certified: False: the errors are estimates, and no bound shows that none was missed.
    """

    values: np.ndarray
    exponents: np.ndarray
    errors: np.ndarray
    period: float
    certified: bool = False

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[complex]:
        return iter(self.values)

    def __repr__(self) -> str:
        shown = [f"{z if z.imag else z.real:.8g}" for z in self.values[:4]]
        listed = ", ".join(shown + ["..."] * (len(self) > 4))
        return f"Multipliers({listed}; estimated error {self.errors.max():.0e}, not certified)"


def multipliers(system: System, n: int = 4) -> Multipliers:
    """The ``n`` largest Floquet multipliers: the factors by which solutions grow in one period.

    There are fewer if the others are zero to within rounding, as they are without a delay. The
    method is piecewise spectral collocation, on a mesh that follows the vibrations and the jumps.
    It is refined until each exponent seems to be within 1e-8, and warns if it cannot be.

    >>> def mathieu(t):
    ...     return [[0, 1], [-3 - 2 * jnp.cos(t), -0.1]], [[0, 0], [-0.15, 0]]
    >>> found = multipliers(periodic(mathieu, [0, "2 pi"], period="2 pi"), n=2)
    >>> found.values.round(6).tolist()
    [(-0.461668+0.221495j), (-0.461668-0.221495j)]
    """
    system = as_system(system)
    if not is_periodic(system):
        raise TdsError(
            "This system has no period, and so no multipliers. Use tds.roots, or make a periodic "
            "system with tds.periodic."
        )
    if not is_integer(n) or not 1 <= n <= _MOST:
        raise TdsError(f"n is {n!r}. Give an integer from 1 to {_MOST}.")
    if is_traced(system) or is_inside_jit():
        raise TdsError(
            "multipliers needs plain numbers, so call it outside jit, vmap and grad. "
            "spectral_abscissa works inside them."
        )
    pieces = checked_pieces(system)
    spectrum, period = spectrum_of(pieces, int(n)), float(pieces.inspection.period)
    with np.errstate(all="ignore"):
        exponents = exponents_of(spectrum, not np.iscomplexobj(pieces.values)) / period
        values = spectrum.values
        errors = np.where(np.isnan(values), np.inf, abs(values) * spectrum.errors)
    # After the first that is blurred, not even the order is known.
    count = max(int(np.cumprod(spectrum.is_known).sum()), 1)
    if not spectrum.is_accurate:
        outcome = f"The multipliers may be off by {errors[:count].max():.1e}."
        if not (spectrum.is_known[0] or spectrum.is_deadbeat):
            outcome = "The multipliers were not resolved, and are NaN."
            values, exponents, errors = values * np.nan, exponents * np.nan, errors + np.inf
        elif count < len(values):
            outcome += f" Only {count} could be resolved."
        warn_uncertified(f"{outcome} {spectrum.status.message}")
    return Multipliers(values[:count], exponents[:count], errors[:count], period)
