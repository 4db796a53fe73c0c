"""Rise time, overshoot and settling time, as python-control defines them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.diagrams.transfer import as_transfer
from tdsjax.model.parameters import as_number, is_integer
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.numerics.results import Plottable
from tdsjax.simulation.transfers import events as ev
from tdsjax.simulation.transfers import figures as fg
from tdsjax.simulation.transfers.duration import (
    Run,
    fixed,
    outlook_of,
    repeat,
    until_settled,
)
from tdsjax.simulation.transfers.figures import KEYS
from tdsjax.simulation.transfers.realisation import realisation_of
from tdsjax.simulation.transfers.responses import (
    StepResponse,
    as_entries,
    options_of,
    times_after_the_start,
)
from tdsjax.simulation.transfers.sampling import Runs, with_integrals

_ROUNDS = 3  # each makes a bracket at least 128 times narrower


@jax.tree_util.register_pytree_with_keys_class
class StepInfo(dict, Plottable):
    """The figures of a step response: a dict with the keys of python-control, and a pytree.

    With several inputs or outputs each figure is a matrix, and ``info[output][input]`` is the dict
    of one entry.

    Attributes:
        response: The step response on which they were found, at times that are not evenly spaced.
        rise: The times at which the rise starts and ends, along a last axis.
        band: The half width of the settling band, as a share of the steady state.
    """

    response: StepResponse
    rise: Any
    band: Any

    def __init__(self, figures: Iterable, response: StepResponse, rise: Any, band: Any) -> None:
        super().__init__(figures)
        self.response, self.rise, self.band = response, rise, band

    def __missing__(self, key: Any) -> "StepInfo":
        if not is_integer(key) or not np.ndim(self[KEYS[0]]):
            raise KeyError(f"{key!r}. The keys are {', '.join(KEYS)}.")
        figures = ((name, _plain(x[key])) for name, x in self.items())
        own = self.response
        response = replace(own, values=own.values[:, key], error=own.error[:, key])
        return StepInfo(figures, response, self.rise[key], self.band)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        others = [
            (jax.tree_util.GetAttrKey(x), getattr(self, x)) for x in ("response", "rise", "band")
        ]
        return [*((jax.tree_util.DictKey(key), self[key]) for key in KEYS), *others], None

    @classmethod
    def tree_unflatten(cls, _: None, children: Iterable[Any]) -> "StepInfo":
        *figures, response, rise, band = children
        return cls(zip(KEYS, figures, strict=True), response, rise, band)


def _plain(value: Any) -> Any:
    return value if is_traced(value) else np.asarray(value) if np.ndim(value) else float(value)


def step_info(
    block: Any,
    times: Any = None,
    *,
    SettlingTimeThreshold: Any = 0.02,
    RiseTimeLimits: Any = (0.1, 0.9),
    **solver: Any,
) -> StepInfo:
    """The figures of the step response, as in python-control. Works under jit, vmap and grad.

    The times are located between the samples, and on the jumps. The steady state is T(0). Where
    that is zero, the figures that are shares of it are NaN. Where the response has no steady
    state, the peak and its time are infinite and the rest is NaN.

    Args:
        block: A proper transfer, or anything that `transfer` takes.
        times: The end time, or times of which only the last matters. By default the response is
            followed to its end, and a peak that it only approaches has an infinite time.
        SettlingTimeThreshold: The half width of the band around the steady state, as a share of it.
        RiseTimeLimits: The shares of the steady state between which the rise is timed.
        **solver: As in `step_response`.

    >>> info = step_info("exp(-s) / (s + 1)")
    >>> round(info["RiseTime"], 6), round(info["SettlingTime"], 6)  # log 9, and 1 + log 50
    (2.197225, 4.912023)
    """
    block, levels = as_transfer(block), _levels(RiseTimeLimits, SettlingTimeThreshold)
    model, options = realisation_of(block), options_of(solver)
    if jnp.iscomplexobj(model.present):
        raise TdsError(f"The block {block.description} is complex. Only a real output can rise.")
    outlook, runs = outlook_of(block, model), Runs(with_integrals(model), options)
    still, limits = Runs(fixed(runs.model), options), fixed(levels)
    if times is None:
        run = until_settled(still.on_grid, still.grid, outlook, limits.band)
    else:
        end = jnp.asarray(fixed(times_after_the_start(times)[-1]))
        run = Run(end, *still.on_grid(still.grid(end)))
    grid, entries = still.grid(run.duration), fg.entries_of(run.values, outlook.final)
    brackets, last = fg.on_grid(grid, entries, limits)

    def narrow(state: tuple) -> tuple:
        count, brackets = state
        values, _ = still.at(fg.samples(brackets, still.width), last)
        return count + 1, fg.narrowed(brackets, values, entries, limits)

    _, brackets = repeat(lambda state: state[0] < _ROUNDS, narrow, (0, brackets))
    events = brackets, *runs.at(fg.stencil(brackets), last)
    is_whole, gains = times is None, block(0.0)
    figures, rise = fg.figures_of(grid, entries, events, gains, outlook.abscissa, levels, is_whole)
    if not is_traced(outlook) and outlook.abscissa > 0:
        warn_uncertified(
            f"The block {block.description} is not stable, so it has no steady state: its abscissa "
            f"is {outlook.abscissa:.3g}. A mode that cancels counts too; see tds.roots."
        )
    response = StepResponse(grid, as_entries(run.values), as_entries(run.error))
    return StepInfo(zip(KEYS, map(_plain, figures), strict=True), response, rise, levels.band)


def _levels(limits: Any, band: Any) -> ev.Levels:
    rise, width = as_number("RiseTimeLimits", limits), as_number("SettlingTimeThreshold", band)
    if (
        np.shape(rise) != (2,)
        or jnp.iscomplexobj(rise)
        or not (is_traced(rise) or 0 <= rise[0] <= rise[1] <= 1)
    ):
        raise TdsError(
            f"RiseTimeLimits is {limits!r:.40}. Give two rising shares, as in (0.1, 0.9)."
        )
    if (
        width is None
        or np.ndim(width)
        or jnp.iscomplexobj(width)
        or not (is_traced(width) or 0 < width < 1)
    ):
        raise TdsError(f"SettlingTimeThreshold is {band!r:.40}. Give a share, as in 0.02 for 2%.")
    return ev.Levels(rise, width)
