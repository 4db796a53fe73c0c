"""Tuning parameters for the least abscissa or the greatest delay margin."""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from tdsjax.margins.checks import real_array, real_number
from tdsjax.margins.delay_margin import delay_margin
from tdsjax.model.parameters import check_known, is_integer
from tdsjax.model.system import System, as_system, form_of, known_names, varied_names
from tdsjax.numerics.errors import TdsError, UncertifiedWarning, is_traced, warn_uncertified
from tdsjax.numerics.progress import progress_bar
from tdsjax.optimisation.objective import Problem
from tdsjax.optimisation.result import Optimum
from tdsjax.optimisation.space import Space, space_of
from tdsjax.spectrum.stability import spectral_abscissa

if TYPE_CHECKING:
    import optax


def optimize(
    system: System,
    over: Mapping[str, Any] | Sequence[str],
    *,
    margin: str | None = None,
    margin_from: float = 0.0,
    decay: float | None = None,
    uncertain: Mapping[str, Any] | None = None,
    starts: int = 8,
    steps: int = 2000,
    optimizer: "optax.GradientTransformation | None" = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Optimum:
    """Tune parameters for the least spectral abscissa, or for the greatest delay margin.

    The search is local, from several starts at once, by BFGS with a weak Wolfe line search (Lewis
    and Overton 2013). The value that it reports is computed afresh at the returned parameters.

    Args:
        system: Its values of the tuned parameters, if it has any, are the first start.
        over: The bounds (low, high) of each tuned parameter: numbers, arrays, or None for no
            bound. A list of names has no bounds. Parameters may be arrays.
        margin: Maximise `tds.delay_margin` in this parameter. Unstable starts are stabilised first.
        margin_from: Where the margin begins: the ``start`` of `tds.delay_margin`.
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

    _check_settings(starts, steps, seed, optimizer)
    problem = _problem(as_system(system), over, margin, margin_from, decay, uncertain)
    rng, space = np.random.default_rng(seed), problem.space
    # No total is shown, because most searches end long before their last step.
    with progress_bar(0, "optimize", progress) as advance:
        search = Search(optimizer, steps, rng, advance)
        record, converged = search.run(problem, space.starts(starts, rng))

    # Beside a multiple root the search may have gained from rounding, so several points are judged.
    leaders = np.argsort(record.values, kind="stable")[:3]
    leaders = leaders[: max(1, np.sum(record.values < np.inf))]
    verdicts = (_judge(problem, np.asarray(space.fold(record.points[i]))) for i in leaders)
    best = min(verdicts, key=_Verdict.rank)
    for doubt in best.doubts[:1]:
        warn_uncertified(doubt)
    if not best.feasible and (margin is not None or decay is not None):
        wanted = f"give a decay rate of {decay:g}" if decay else "make the system stable"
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
        system=best.system,
        certified=not best.doubts,
        feasible=best.feasible,
        converged=converged,
        margin=problem.margin,
        history=history,
        path=space.named(np.asarray(space.fold(np.array(record.path)))),
        runs=runs,
    )


class _Verdict(NamedTuple):
    """One point, computed afresh."""

    system: System  # the worst plant
    loss: float  # the abscissa, or minus the margin
    feasible: bool
    doubts: list[str]

    def rank(self) -> tuple:
        return math.isnan(self.loss), not self.feasible, self.loss


def _each_plant(system: System, plants: dict[str, np.ndarray]) -> list[System]:
    rows = zip(*plants.values(), strict=True)
    return [system.at(**dict(zip(plants, row, strict=True))) for row in rows] or [system]


def _judge(problem: Problem, values: np.ndarray) -> _Verdict:
    plants = _each_plant(problem.system.at(**problem.space.named(values)), problem.plants)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UncertifiedWarning)
        needs_abscissa = problem.margin is None or problem.decay is not None
        losses = [float(spectral_abscissa(plant)) for plant in plants if needs_abscissa]
        feasible = all(loss < 0 and loss <= -(problem.decay or 0) for loss in losses)
        if problem.margin is not None:
            losses = [-float(delay_margin(x, problem.margin, problem.margin_from)) for x in plants]
            feasible &= all(-loss > problem.margin_from for loss in losses)
    doubts = [str(each.message) for each in caught if each.category is UncertifiedWarning]
    worst = int(np.argmax(losses))
    return _Verdict(plants[worst], losses[worst], bool(feasible), doubts)


def _check_settings(starts: Any, steps: Any, seed: Any, optimizer: Any) -> None:
    for name, value, least in (("starts", starts, 1), ("steps", steps, 1), ("seed", seed, 0)):
        if not is_integer(value) or value < least:
            raise TdsError(f"{name} is {value!r}. Give an integer of at least {least}.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TdsError(f"optimizer is {optimizer!r:.60}. Give one such as optax.adam(0.01).")


def _problem(
    system: System, over: Any, margin: Any, margin_from: Any, decay: Any, uncertain: Any
) -> Problem:
    if is_traced((system, over, margin_from, decay, uncertain)):
        raise TdsError(
            "optimize needs plain numbers, so call it outside jit, vmap and grad. "
            "spectral_abscissa and delay_margin work inside them."
        )
    space = space_of(system, over)
    plants = _plants(system, space, {} if uncertain is None else uncertain)
    system = system.at(**space.named(space.origin), **{n: x[0] for n, x in plants.items()})
    margin_from = float(real_number(margin_from, "margin_from"))
    if decay is not None and not (isinstance(decay, numbers.Real) and 0 <= float(decay) < math.inf):
        raise TdsError(f"decay is {decay!r}. Give the rate as a positive number.")
    if margin is not None:
        (margin,) = varied_names(system, [margin])
        if margin in dict(space.shapes):
            raise TdsError(f"{margin} is both tuned and the margin. Take it out of over.")
        system = system.at(**{margin: float(system.params.get(margin, margin_from))})
    for plant in _each_plant(system, plants):
        form_of(plant)  # refuses bad values before anything is compiled
    return Problem(system, space, plants, float(decay) if decay else None, 3.0, margin_from, margin)


def _plants(system: System, space: Space, uncertain: Any) -> dict[str, np.ndarray]:
    if not isinstance(uncertain, Mapping):
        raise TdsError('uncertain must be a dict of values, as in uncertain={"a": [0.9, 1.1]}.')
    names = known_names(uncertain, system.parameter_names)
    uncertain = dict(zip(names, uncertain.values(), strict=True))
    check_known(uncertain, system.parameter_names)
    plants = {n: np.asarray(real_array(x, f"The values of {n}")) for n, x in uncertain.items()}
    for name, values in plants.items():
        if name in dict(space.shapes):
            raise TdsError(f"{name} is both tuned and uncertain. Name it in only one of the two.")
        shape = np.shape(system.params[name]) if name in system.params else values.shape[1:]
        if not values.ndim or not len(values) or values.shape[1:] != shape:
            raise TdsError(
                f"The values of {name} have the shape {values.shape}. Give a list with one value "
                f"of shape {shape} for each plant."
            )
    if len({len(values) for values in plants.values()}) > 1:
        counts = ", ".join(f"{len(values)} of {name}" for name, values in plants.items())
        raise TdsError(f"uncertain has {counts}. Give each parameter one value for each plant.")
    return plants
