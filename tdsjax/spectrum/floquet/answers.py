"""Abscissa, count and stability of a periodic system, with a warning where they are in doubt."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.periodic.form import PeriodicForm, periodic_form
from tdsjax.model.periodic.pieces import Pieces, pieces_of
from tdsjax.model.system import System
from tdsjax.numerics.compiling import is_inside_jit, quick_jit
from tdsjax.numerics.errors import UNDECIDED, is_traced, warn_uncertified
from tdsjax.spectrum.floquet.modes import exponents_of
from tdsjax.spectrum.floquet.refinement import spectrum_of
from tdsjax.spectrum.floquet.tracing import traced_abscissa, traced_answer

_compiled_pieces = quick_jit(pieces_of)


def host_pieces(form: PeriodicForm) -> Pieces:
    """Of one form that is not traced. Its values are not checked: see `Pieces.inspection`."""
    return jax.tree.map(np.asarray, _compiled_pieces(form))


def checked_pieces(system: System) -> Pieces:
    pieces = host_pieces(periodic_form(system, check=False))
    pieces.inspection.check()
    return pieces


def abscissa(system: System) -> jax.Array:
    if is_traced(system) or is_inside_jit():
        return traced_abscissa(periodic_form(system))
    pieces = checked_pieces(system)
    spectrum, period = spectrum_of(pieces), pieces.inspection.period
    value, error = spectrum.growth[0] / period, spectrum.errors[0] / period
    if spectrum.is_accurate:
        return jnp.asarray(value)
    if spectrum.is_deadbeat:
        value = spectrum.ceilings[0] / period
        outcome = "The multipliers are zero but for rounding; the abscissa is only an upper bound."
    elif spectrum.is_known[0]:
        outcome = f"The abscissa may be off by {error:.1e}."
    else:
        value, outcome = np.nan, "The largest multiplier was not resolved; the abscissa is NaN."
    warn_uncertified(f"{outcome} {spectrum.status.message}")
    return jnp.asarray(value)


def count_unstable(system: System, right_of: Any) -> jax.Array:
    return _answer(system, _count, np.int32, right_of)


def is_stable(system: System) -> jax.Array:
    return _answer(system, _count_unless_stable, np.int32) == 0


def _answer(system: System, answer: Callable[..., int], dtype: type, *rest: Any) -> jax.Array:
    if is_traced((system, rest)) or is_inside_jit():
        return traced_answer(answer, dtype, periodic_form(system), *rest)
    return jnp.asarray(answer(checked_pieces(system), *rest, warns=True), dtype)


def _count(pieces: Pieces, right_of: Any, warns: bool = False) -> int:
    level = float(right_of * pieces.inspection.period)
    if not np.isfinite(level):
        return UNDECIDED
    spectrum = spectrum_of(pieces, above=level)
    number = spectrum.count_outside(level)
    if warns and number == UNDECIDED:
        warn_uncertified(f"The count is UNDECIDED. {spectrum.doubt}")
    return number


def _count_unless_stable(pieces: Pieces, warns: bool = False) -> int:
    """Zero if the system is stable. One multiplier decides that."""
    spectrum = spectrum_of(pieces)
    if warns and spectrum.count_outside(0.0) == UNDECIDED:
        warn_uncertified(f"Stability is undecided, and given as False. {spectrum.doubt}")
    return int(not spectrum.is_stable)


class Dominant(NamedTuple):
    """The largest multiplier of each of many systems."""

    exponent: np.ndarray  # as in `Multipliers`; NaN where it is not known
    multiplier: np.ndarray
    error: np.ndarray  # of the exponent, estimated
    status: np.ndarray  # DONE where that is within `ACCURACY`
    stable: np.ndarray


def dominant_multipliers(forms: PeriodicForm) -> Dominant:
    """On the host, for a form whose leaves have a leading axis. Each gets the mesh that it needs.

    Nothing is refused or warned of: invalid values have the status INVALID.
    """

    def solve(at: int) -> tuple:
        pieces = host_pieces(jax.tree.map(lambda leaf: leaf[at], forms))
        spectrum, period = spectrum_of(pieces), pieces.inspection.period
        known = 1.0 if spectrum.is_known[0] or spectrum.is_deadbeat else np.nan
        with np.errstate(all="ignore"):
            exponent = known * exponents_of(spectrum, forms.is_real)[0] / period
            numbers = exponent, known * spectrum.values[0], spectrum.errors[0] / abs(period)
        return *numbers, np.int8(spectrum.status), spectrum.is_stable

    forms = jax.tree.map(np.asarray, forms)
    return Dominant(*map(np.array, zip(*map(solve, range(len(forms.inputs[0]))), strict=True)))
