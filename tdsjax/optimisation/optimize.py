"""Tuning parameters for the least abscissa or H-infinity norm, or the greatest delay margin."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tdsjax.margins.checks import count_at_axis
from tdsjax.margins.delay_margin import delay_margin
from tdsjax.model.diagrams.transfer import Transfer
from tdsjax.model.system import System, as_system, is_periodic
from tdsjax.numerics.batching import meanwhile
from tdsjax.numerics.compiling import only_compiled
from tdsjax.numerics.errors import UncertifiedWarning, warn_uncertified
from tdsjax.numerics.progress import progress_bar
from tdsjax.optimisation.objective import Problem
from tdsjax.optimisation.request import check_settings, each_plant, problem_of, with_norms
from tdsjax.optimisation.result import Optimum
from tdsjax.response.norm import hinf_norm
from tdsjax.spectrum.abscissa import rightmost
from tdsjax.spectrum.stability import checked_form, spectral_abscissa

if TYPE_CHECKING:
    import optax


def optimize(
    system: System | Transfer,
    over: Mapping[str, Any] | Sequence[str],
    *,
    margin: str | None = None,
    margin_from: float = 0.0,
    norm: Transfer | bool | None = None,
    max_norm: Mapping[Transfer, float] | float | None = None,
    decay: float | None = None,
    uncertain: Mapping[str, Any] | None = None,
    starts: int = 8,
    steps: int = 2000,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Optimum:
    """Tune parameters for the least abscissa or H-infinity norm, or the greatest delay margin.

    The search is local, from several starts at once, by BFGS with a weak Wolfe line search (Lewis
    and Overton 2013). The value that it reports is computed afresh at the returned parameters.

    Args:
        system: Its values of the tuned parameters, if it has any, are the first start.
        over: The bounds (low, high) of each tuned parameter: numbers, arrays, or None for no
            bound. A list of names has no bounds. Parameters may be arrays.
        margin: Maximise `tds.delay_margin` in this parameter. Unstable starts are stabilised first.
        margin_from: Where the margin begins: the ``start`` of `tds.delay_margin`.
        norm: Minimise `tds.hinf_norm` of this transfer, or if True of the system. A transfer takes
            the tuned and the uncertain values from the system, and keeps its others.
        max_norm: Require a norm of at most this; a dict gives a bound for each of some transfers.
        decay: Require an abscissa of at most ``-decay``. With ``margin`` this holds at the
            system's own value of that parameter, or at ``margin_from`` if it has none.
        uncertain: For some other parameters, a value for each of a batch of plants. The worst
            plant counts.
        starts: How many searches run side by side.
        steps: The most evaluations for each of them.
        optimizer: An optax optimiser to use instead. It sees one vector, in which each bounded
            range has length 1.
        seed: Of the random starts.
        progress: Whether to show a progress bar; by default, for long work in a terminal.

    >>> best = optimize(system("s + k exp(-s)"), over={"k": (0, 5)})
    >>> round(best.params["k"], 6), round(best.value, 3)
    (0.367879, -1.0)
    """
    from tdsjax.optimisation.search import Search  # loads optax

    check_settings(starts, steps, seed, optimizer)
    problem = problem_of(as_system(system), over, margin, margin_from, decay, uncertain)
    problem = with_norms(problem, system, norm, max_norm)
    rng, space = np.random.default_rng(seed), problem.space
    # No total is shown, because most searches end long before their last step.
    with progress_bar(0, "optimize", progress) as advance, meanwhile(lambda: _prepare(problem)):
        search = Search(optimizer, steps, rng, advance)
        record, converged = search.run(problem, space.starts(starts, rng))

    # Beside a multiple root the search may have gained from rounding, so several points are judged.
    leaders = np.argsort(record.values, kind="stable")[:3]
    leaders = leaders[: max(1, np.sum(record.values < np.inf))]
    verdicts = (_judge(problem, np.asarray(space.fold(record.points[i]))) for i in leaders)
    best = min(verdicts, key=_Verdict.rank)
    for doubt in best.doubts[:1]:
        warn_uncertified(doubt)
    if not best.feasible and (margin is not None or decay is not None or problem.blocks):
        wanted = f"give a decay rate of {decay:g}" if decay else "make the system stable"
        wanted += " and meet max_norm" * bool(problem.max_norms)
        warn_uncertified(
            f"No parameters were found that {wanted}; the result has the nearest. Widen the "
            "bounds, tune more parameters, or use more starts."
        )

    runs = np.where(np.array(record.history) < np.inf, record.history, np.nan)
    history = np.fmin.reduce(runs, axis=1)
    if margin is not None:
        runs, history = problem.margin_from - runs, problem.margin_from - history
    return Optimum(
        params={name: best.system.params[name] for name, _ in space.shapes},
        value=best.loss if margin is None else -best.loss,
        system=system.at(**best.system.params) if isinstance(system, Transfer) else best.system,
        certified=not best.doubts and not is_periodic(best.system),
        feasible=best.feasible,
        converged=converged,
        margin=problem.margin,
        history=history,
        path=space.named(np.asarray(space.fold(np.array(record.path)))),
        runs=runs,
        norm=bool(problem.norm),
    )


class _Verdict(NamedTuple):
    """One point, computed afresh."""

    system: System  # the worst plant
    loss: float  # the abscissa, the norm, or minus the margin
    feasible: bool
    doubts: list[str]

    def rank(self) -> tuple:
        return math.isnan(self.loss), not self.feasible, self.loss


def _prepare(problem: Problem) -> object:
    """Compiles the longest kernel of `_judge`."""
    if is_periodic(problem.system):
        return None
    if problem.margin is None or problem.decay is not None:
        return rightmost(checked_form(problem.system, 0.0))
    return count_at_axis(problem.system)


@only_compiled()
def _judge(problem: Problem, values: np.ndarray) -> _Verdict:
    plants = each_plant(problem.system.at(**problem.space.named(values)), problem.plants)

    def norms(block: Transfer) -> list[float]:
        return [float(hinf_norm(problem.beside(block, plant))) for plant in plants]

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UncertifiedWarning)
        needs_abscissa = problem.margin is None or problem.decay is not None
        losses = [float(spectral_abscissa(plant)) for plant in plants if needs_abscissa]
        feasible = all(loss < 0 and loss <= -(problem.decay or 0) for loss in losses)
        if problem.margin is not None:
            losses = [-float(delay_margin(x, problem.margin, problem.margin_from)) for x in plants]
            feasible &= all(-loss > problem.margin_from for loss in losses)
        if problem.norm:
            losses = norms(problem.norm)
            feasible &= np.max(losses) < np.inf
        feasible &= all(np.max(norms(block)) <= most for block, most in problem.max_norms)
    doubts = [str(each.message) for each in caught if each.category is UncertifiedWarning]
    worst = int(np.argmax(losses))
    return _Verdict(plants[worst], losses[worst], bool(feasible), doubts)
