"""Floquet multipliers and the unit circle."""

from typing import Any

import numpy as np

from tdsjax.front.plots.style import BOUNDARY, STABLE, UNSTABLE, axes_or_new
from tdsjax.numerics.results import draw
from tdsjax.spectrum.floquet.result import Multipliers


@draw.register
def _draw_multipliers(result: Multipliers, ax: Any, **options: Any) -> Any:
    """The options go to ``scatter``."""
    ax, z, growth = axes_or_new(ax), result.values, result.exponents.real
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(circle.real, circle.imag, color=BOUNDARY, linewidth=0.8)
    groups = [
        (growth < 0, STABLE, "o", "stable"),
        (growth == 0, BOUNDARY, "s", "on the circle"),
        (growth > 0, UNSTABLE, "^", "unstable"),
    ]
    for members, colour, marker, name in groups:
        if members.any():
            look = {"marker": marker, "label": name, "zorder": 3}
            look |= {} if "c" in options else {"color": colour}
            ax.scatter(z.real[members], z.imag[members], **look | options)
    ax.set(xlabel=r"Re $\mu$", ylabel=r"Im $\mu$", title="Floquet multipliers")
    ax.set_aspect("equal", adjustable="datalim")
    if len(ax.get_legend_handles_labels()[1]) > 1:
        ax.legend()
    return ax
