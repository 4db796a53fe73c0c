"""The picture of a search for the best parameters."""

from typing import Any

import numpy as np

from tdsjax.front.plots import style
from tdsjax.numerics.results import draw
from tdsjax.optimisation.result import Optimum


@draw.register
def _draw_optimum(result: Optimum, ax: Any) -> Any:
    ax = style.axes_or_new(ax)
    steps = np.arange(1, len(result.history) + 1)
    colour = style.STABLE if result.feasible else style.UNSTABLE
    lines = ax.step(steps, result.runs, where="post", color=style.UNKNOWN, linewidth=0.8)
    lines[0].set_label("each start")
    ax.step(steps, result.history, where="post", color=colour, linewidth=2, label="best so far")
    text = f"result: {result.value:.6g}" + ", not certified" * (not result.certified)
    ax.plot(steps[-1], result.value, "o", color=style.BOUNDARY, label=text)
    goal = f"margin of {style.label(result.margin)}" if result.margin else "spectral abscissa"
    ax.set(xscale="log", xlabel="step", ylabel=style.NORM_LABEL if result.norm else goal)
    if result.norm and 0 < result.value < np.inf:  # a start may begin at the edge of stability
        ax.set_ylim(0.9 * result.value, min(ax.get_ylim()[1], 4 * result.value))
    elif result.margin is None:
        ax.axhline(0.0, color=style.BOUNDARY, linewidth=0.5)
    ax.legend(frameon=False)
    return ax
