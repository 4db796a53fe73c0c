"""The accumulation lines of a neutral system, to be drawn alone or over a plot of its roots."""

import math
from typing import Any

from tdsjax.front.plots.style import BOUNDARY, STABLE, UNKNOWN, UNSTABLE, axes_or_new, draw_chains
from tdsjax.numerics.results import draw
from tdsjax.spectrum.neutral.spectrum import EssentialSpectrum


@draw.register
def _draw_essential(result: EssentialSpectrum, ax: Any) -> Any:
    is_new = ax is None
    ax = axes_or_new(ax)
    if is_new:
        ax.axvline(0, color=BOUNDARY, linewidth=0.8)
        ax.set(xlabel=r"Re $s$", yticks=[], title="Essential spectrum")
    if math.isfinite(result.strong_abscissa):
        colour = STABLE if result.strongly_stable else UNSTABLE
        ax.axvline(
            result.strong_abscissa, color=colour, linewidth=2, label="strong essential abscissa"
        )
    draw_chains(ax, result.lines)
    if not len(result.lines) and math.isfinite(result.abscissa):
        ax.axvline(result.abscissa, color=UNKNOWN, linestyle=":", label="essential abscissa")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax
