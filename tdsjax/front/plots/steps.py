"""Plots of step and impulse responses, with a panel for each entry."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tdsjax.front.plots.style import BOUNDARY, UNKNOWN, table_of_axes
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.results import draw
from tdsjax.simulation.transfers.responses import ImpulseResponse, StepResponse
from tdsjax.simulation.transfers.step_info import StepInfo

_MOST_CHANNELS = 8  # inputs or outputs, in one figure
_UNSEEN = 2e-3  # of the greatest impulse
_GUIDE = {"color": UNKNOWN, "linewidth": 0.8, "zorder": 1}


def _curves(response: Any, ax: Any, name: str, options: dict, end: float = np.inf) -> np.ndarray:
    """Draw each entry up to the `end`, and return the table of axes."""
    times = _checked(response)
    times, values = times[times <= end], _as_table(response.values)[times <= end]
    outputs, inputs = values.shape[1:]
    if max(outputs, inputs) > _MOST_CHANNELS:
        raise TdsError(
            f"The response has {outputs} outputs and {inputs} inputs, too many for one figure. "
            "Take that of some entries, as of T[:2, :2]."
        )
    size = 3.4 + 3.0 * inputs, 2.6 + 1.8 * outputs
    axes = table_of_axes(ax, outputs, inputs, size, sharex=True, sharey="row")
    for (row, column), panel in np.ndenumerate(axes):
        entry = values[:, row, column]
        (line,) = panel.plot(times, entry.real, **options)
        if np.iscomplexobj(entry):
            panel.plot(times, entry.imag, "--", color=line.get_color())
        panel.grid(True, linewidth=0.4, alpha=0.5)
        panel.margins(x=0)
        panel.set(xlabel="$t$" * (row == outputs - 1), ylabel=name * (column == 0))
        if axes.size > 1:
            panel.set_title(f"input {column} to output {row}", fontsize="small")
    if "label" in options:
        axes[0, 0].legend(fontsize="small")
    return axes


def _checked(response: Any) -> np.ndarray:
    """Its times."""
    if np.ndim(response.times) != 1:
        raise TdsError("This is a batch of responses. Pick one with jax.tree.map, and plot that.")
    return np.asarray(response.times)


def _as_table(values: Any) -> np.ndarray:
    """As (times, outputs, inputs)."""
    return np.reshape(values, (*np.shape(values), 1, 1)[:3])


def _returned(axes: np.ndarray) -> Any:
    return axes.item() if axes.size == 1 else axes


@draw.register
def _draw_steps(response: StepResponse, ax: Any, **options: Any) -> Any:
    """The options go to ``plot``."""
    return _returned(_curves(response, ax, "step response", options))


@draw.register
def _draw_impulses(response: ImpulseResponse, ax: Any, **options: Any) -> Any:
    """Each of Dirac's impulses is an arrow, as tall as its weight."""
    axes, weights = _curves(response, ax, "impulse response", options), _as_table(response.impulses)
    for (row, column), panel in np.ndenumerate(axes):
        own, colour = weights[:, row, column].real, panel.lines[-1].get_color()
        is_seen = abs(own) > _UNSEEN * np.nanmax(abs(own), initial=0)
        times, own = np.asarray(response.times)[is_seen], own[is_seen]
        panel.vlines(times, 0, own, colors=colour, linewidth=1.0, clip_on=False, zorder=3)
        for marker, side in (("^", own > 0), ("v", own < 0)):
            if side.any():
                panel.scatter(
                    times[side], own[side], marker=marker, color=colour, clip_on=False, zorder=3
                )
    return _returned(axes)


@draw.register
def _draw_info(info: StepInfo, ax: Any, **options: Any) -> Any:
    """The step response, with its band, its rise, its peak and its settling time."""
    end = _worth_showing(info)
    axes = _curves(info.response, ax, "step response", options, end)
    for (row, column), panel in np.ndenumerate(axes):
        own = info if axes.size == 1 else info[row][column]
        times, values = np.asarray(own.response.times), np.asarray(own.response.values)
        if np.isfinite(final := own["SteadyStateValue"]):
            panel.axhline(final, **_GUIDE)
            panel.axhspan(
                *final * (1 + own.band * np.array([-1, 1])), color=UNKNOWN, alpha=0.2, lw=0
            )
        for at, marker, text in _marks(own, end):
            panel.plot(at, np.interp(at, times, values), marker, color=BOUNDARY, ms=5, label=text)
        if panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
    return _returned(axes)


def _worth_showing(info: StepInfo) -> float:
    """A little beyond the time when all has settled, and is within 1% of its peak."""
    times, values = _checked(info.response), _as_table(info.response.values)
    is_near = abs(values - info["SteadyStateValue"]) <= 0.01 * np.maximum(
        info["Peak"], 1e-6 * np.max(info["Peak"])
    )
    last = np.nanmax(
        np.append(times[~is_near.all(axis=(1, 2))], [0, *np.ravel(info["SettlingTime"])])
    )
    return 1.3 * last or np.inf


def _marks(info: StepInfo, end: float) -> Iterator[tuple[Any, str, str]]:
    if np.isfinite(info["RiseTime"]):
        yield np.asarray(info.rise), "o", f"rise time {info['RiseTime']:.4g}"
    if info["PeakTime"] <= end:
        over = f", overshoot {info['Overshoot']:.3g}%" * (info["Overshoot"] > 0)
        yield info["PeakTime"], "^", f"peak {info['Peak']:.4g}{over}"
    if np.isfinite(info["SettlingTime"]):
        yield info["SettlingTime"], "s", f"settling time {info['SettlingTime']:.4g}"
