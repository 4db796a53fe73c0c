"""The root locus along one parameter: continuation predicts each root, and a count checks."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from tdsjax.model.forms import Form
from tdsjax.model.system import as_system, expansion_over, form_of, switched_off, varied_names
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.errors import TdsError, warn_uncertified
from tdsjax.numerics.progress import progress_bar
from tdsjax.numerics.results import Plottable
from tdsjax.spectrum.continuation import continue_roots
from tdsjax.spectrum.evaluators.singularities import Region
from tdsjax.spectrum.roots.contours import is_regular, periods
from tdsjax.spectrum.roots.leading import first_of, half_plane, leading_roots
from tdsjax.spectrum.roots.probe import Probe, refuse_traced
from tdsjax.spectrum.roots.result import checked_choice
from tdsjax.spectrum.roots.search import Found, roots_in

_DEFAULT_ROOTS = 8
_DEFAULT_VALUES = 201
_MOST_ROOTS = 2000  # at one value: matching them to their predecessors takes their square in memory
_MOST_VALUES = 100_000


@dataclass(frozen=True, eq=False)
class RootLocus(Plottable):
    """Characteristic roots as functions of one parameter.

    Attributes:
        parameter: Its name.
        values: Its values, of shape (P,).
        roots: Shape (P, branches). Each column follows one root, and is NaN wherever that root is
            not among those asked for. A multiple root fills as many columns as it counts.
        certified: Shape (P,): whether analytic bounds show that the row lacks no root.
    """

    parameter: str
    values: np.ndarray
    roots: np.ndarray
    certified: np.ndarray

    @property
    def abscissa(self) -> np.ndarray:
        """The largest real part in each row; NaN where the row is empty."""
        return np.fmax.reduce(self.roots.real, axis=1, initial=np.nan)

    def __repr__(self) -> str:
        doubtful = np.count_nonzero(~self.certified)
        return (
            f"RootLocus({self.parameter} from {self.values[0]:.6g} to {self.values[-1]:.6g}, "
            f"{len(self.values)} values, {self.roots.shape[1]} branches, "
            f"{f'{doubtful} values not ' * bool(doubtful)}certified)"
        )


def track_roots(
    system: Any,
    parameter: str,
    values: Any,
    *,
    n: int | None = None,
    right_of: float | None = None,
    region: Region | None = None,
    progress: bool | None = None,
) -> RootLocus:
    """The root locus: the rightmost roots, followed as one parameter varies.

    Each root is carried from value to value by integrating ds/dp = -f_p / f_s (Samukham, Uchida
    and Vyasarayani 2020). A contour count at every value then finds the roots that this loses at
    a double root, and those that arrive from the left, so the values need not be close together.

    Args:
        system: A system with a value for every other parameter.
        parameter: The name of a scalar parameter.
        values: Its values in order, or a tuple (first, last) for 201 evenly spaced ones.
        n: Follow the n rightmost roots (8 by default), counted with multiplicity, and one more
            if that completes a conjugate pair.
        right_of: Instead, every root with Re s >= right_of.
        region: Instead, every root in (re_min, re_max, im_min, im_max).
        progress: Show a progress bar; by default only on long work in a terminal or notebook.

    >>> locus = track_roots(system("s + k exp(-s)"), "k", [0.2, 1.0, 2.0], n=2)
    >>> locus.abscissa.round(4)
    array([-0.2592, -0.3181,  0.1728])
    """
    refuse_traced(system, values, n, right_of, region)
    if n is None and right_of is None and region is None:
        n = _DEFAULT_ROOTS
    choice, system = checked_choice(region, right_of, n), as_system(system)
    (parameter,) = varied_names(system, [parameter])
    values = _checked_values(values, parameter)
    for extreme in (values.min(), values.max()):
        form_of(system := system.at(**{parameter: extreme}))
    system = switched_off(system, [parameter])
    expand = expansion_over(system, [parameter])

    rows: list[tuple[np.ndarray, np.ndarray]] = []
    doubts: list[str] = []
    form, roots, columns, branches = None, np.empty(0, complex), np.empty(0, int), 0
    with progress_bar(len(values), "root locus", progress) as advance:
        for value in values:
            try:
                probe = Probe(form_of(system.at(**{parameter: value}), expand=expand))
                carried = roots if form is None else _carry(form, probe, roots)
                found = _search(probe, choice, carried[np.isfinite(carried)])
            except TdsError as error:
                raise TdsError(f"at {parameter} = {value:.6g}: {error}") from None
            columns = np.append(columns, -1)[_predecessors(probe, roots, carried, found)]
            arrivals = np.flatnonzero(columns < 0)
            columns[arrivals] = branches + np.arange(len(arrivals))
            form, roots, branches = probe.form, found.values, branches + len(arrivals)
            rows.append((columns, roots))
            doubts.append(found.doubt)
            advance(1)

    table = np.full((len(values), branches), complex(np.nan, np.nan))
    for row, (columns, roots) in zip(table, rows, strict=True):
        row[columns] = roots
    certified = np.array([not doubt for doubt in doubts])
    if not certified.all():
        first = np.argmin(certified)
        warn_uncertified(
            f"roots may be missing at {np.sum(~certified)} of {len(values)} values, first at "
            f"{parameter} = {values[first]:.6g}: {doubts[first]}"
        )
    return RootLocus(parameter, values, table, certified)


def _checked_values(given: Any, parameter: str) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not 0 < values.size <= _MOST_VALUES:
        raise TdsError(
            f"the values of {parameter} must be a tuple (first, last) or a flat array of 1 to "
            f"{_MOST_VALUES:,} real numbers"
        )
    if not np.isfinite(values).all():
        raise TdsError(f"the values of {parameter} must be finite, but one is NaN or infinite")
    if isinstance(given, tuple) and len(given) == 2:
        return np.linspace(float(given[0]), float(given[1]), _DEFAULT_VALUES)
    return values.astype(float)


def _continued(roots: jax.Array, start: Form, stop: Form) -> jax.Array:
    return continue_roots(start, stop, roots)


def _carry(start: Form, probe: Probe, roots: np.ndarray) -> np.ndarray:
    """Where the roots of the last form have gone; NaN for those that were lost on the way."""
    if not len(roots):
        return roots
    guesses = run_batches(_continued, roots, start, probe.form, batch=min(probe.batch, 16))
    reach = np.where(np.isfinite(guesses), 0.01 * (np.abs(guesses) + np.abs(roots)), 0)
    points, corrections = probe.newton(np.where(reach > 0, guesses, roots), 0 * reach, reach, 8)
    arrived = np.isfinite(guesses) & (np.abs(corrections) <= 1e-4 * reach)
    return np.where(arrived, points, np.nan)


def _search(probe: Probe, choice: Region | int, guesses: np.ndarray) -> Found:
    """The roots asked for, each repeated as often as it counts."""
    obstacle = ""
    if not isinstance(choice, int):
        found = roots_in(probe, choice, guesses)
    elif (right_of_guesses := _right_of_guesses(probe, choice, guesses)) is not None:
        found = right_of_guesses
    else:
        found, obstacle = leading_roots(probe, choice)
    each = np.repeat(np.arange(len(found.values)), found.multiplicities)
    # The copies of a multiple pair alternate, so that cutting the list leaves whole pairs.
    copy = np.arange(len(each)) - np.searchsorted(each, each)
    z = found.values[each]
    found = found.take(each[np.lexsort((-z.imag, copy, np.abs(z.imag), -z.real))])
    if isinstance(choice, int):
        if obstacle and len(each) < choice:
            found = found._replace(doubt=obstacle)
        found = first_of(probe, found, choice)
    if len(found.values) > _MOST_ROOTS:
        raise TdsError(
            f"there are {len(found.values):,} roots to follow, and the limit is {_MOST_ROOTS:,}; "
            "ask for fewer"
        )
    return found


def _right_of_guesses(probe: Probe, n: int, guesses: np.ndarray) -> Found | None:
    """Every root right of the n-th guess, if that is a small job and gives n roots."""
    if len(guesses) < n:
        return None
    last = guesses[np.argsort(-guesses.real)[n - 1]]
    line = float(last.real - 1e-6 * abs(last))
    radius, usual = probe.radii(np.array([line, max(guesses.real.max(), 0.0)])).tolist()
    is_small = periods(probe, radius) <= 4 * (periods(probe, usual) + n) + 100
    if not (np.isfinite(radius) and is_small and is_regular(probe, half_plane(line))):
        return None
    found = roots_in(probe, half_plane(line), guesses)
    return found if found.multiplicities.sum() >= n else None


def _predecessors(probe: Probe, before: np.ndarray, carried: np.ndarray, now: Found) -> np.ndarray:
    """For each root the index of the earlier one that it continues, or -1."""
    from scipy.optimize import linear_sum_assignment

    roots = now.values[:, None]
    misses = np.abs(roots - carried)
    arrives = misses <= now.errors[:, None] + 1e-5 * np.abs(roots)
    # At a double root the continuation stalls, or two roots end on one: take what is near.
    collided = np.isnan(carried) | arrives.any(axis=0)
    moves = np.abs(roots - before)
    allowed = arrives | collided & (moves * probe.delay < 2)
    share = moves / (len(roots) * moves.max(initial=0) + 1e-300)
    root, earlier = linear_sum_assignment(np.where(allowed, share + 1.0 * ~arrives, 4.0))
    predecessors = np.full(len(roots), -1)
    predecessors[root] = np.where(allowed[root, earlier], earlier, -1)
    return predecessors
