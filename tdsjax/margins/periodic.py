"""`delay_margin` and `stability_distance` of a periodic system."""

from itertools import pairwise
from typing import Any

import numpy as np

from tdsjax.margins.checks import stacked
from tdsjax.margins.multiplier_walk import Path, Walk
from tdsjax.model.periodic.form import periodic_form
from tdsjax.model.system import System, varied_names
from tdsjax.numerics.compiling import is_inside_jit
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified

_ENDS = 3.0 ** np.arange(7)  # of the ranges that are searched in turn, in units of the parameter


def margin_of(system: System, name: str, start: Any) -> float:
    _require_plain(system, start)
    scale = max(abs(system.params.get(name, 0.0)), abs(start)) or 1.0
    return start + _first_change(lambda t: system.at(**{name: start + t}), scale, np.inf, True)


def distances_of(system: System, direction: Any, limit: Any) -> np.ndarray:
    _require_plain(system, direction, limit)
    if callable(direction):
        stacked(direction(0.0), "The value of the curve")
        varied_names(system, direction(0.0))
        return np.asarray(_first_change(lambda t: system.at(**direction(t)), 1.0, limit, False))
    rates, names = np.asarray(stacked(direction, "direction")), varied_names(system, direction)
    periodic_form(system)  # refuses missing values
    origin = np.array([system.params[name] for name in names])

    def along(rate: np.ndarray) -> float:
        def path(t: float) -> System:
            return system.at(**dict(zip(names, origin + t * rate, strict=True)))

        if not (moves := rate != 0).any():
            return limit
        scale = np.min(np.where(origin, abs(origin), 1.0)[moves] / abs(rate[moves]))
        return _first_change(path, scale, limit, False)

    return np.apply_along_axis(along, -1, rates)


def _require_plain(*values: Any) -> None:
    if is_traced(values) or is_inside_jit():
        raise TdsError(
            "The margins of a periodic system need plain numbers, so they do not work under jit, "
            "vmap and grad, or as the goal of optimize. spectral_abscissa does."
        )


def _first_change(path: Path, scale: float, limit: float, from_stable: bool) -> float:
    """The least t >= 0 at which a multiplier meets the circle; NaN, with a warning, if unknown."""
    periodic_form(path(0.0))  # refuses bad values
    walk = Walk(path)
    spectrum = walk.spectrum(0.0)[0]
    if walk.doubt:
        warn_uncertified(f"The result is NaN. {walk.doubt}")
        return np.nan
    if not spectrum.is_stable if from_stable else 0 in spectrum.growth:
        return 0.0
    ends = scale * _ENDS
    ends = ends if limit == np.inf else np.append(ends[ends < limit / 2], limit)
    changes = (change for ends in pairwise([0.0, *ends]) for change in walk.changes(*ends))
    if (first := next(changes, None)) is None and limit < np.inf:
        return limit
    if first is not None and not np.isnan(first.frequency):
        return first.value
    reach, cause = (
        (first.value, walk.doubt) if first else (ends[-1], "No bound shows that none does.")
    )
    warn_uncertified(
        f"No multiplier meets the circle for the first {reach:.6g}; the result is NaN. {cause}"
    )
    return np.nan
