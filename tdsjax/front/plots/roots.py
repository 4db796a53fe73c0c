"""The spectrum in the complex plane, and the root-jump curve."""

import math
from typing import Any

import numpy as np

from tdsjax.front.plots.style import BOUNDARY, STABLE, UNSTABLE, axes_or_new, draw_chains
from tdsjax.numerics.results import draw
from tdsjax.spectrum.neutral.spectrum import accumulation_lines
from tdsjax.spectrum.roots.jumps import RootJumps
from tdsjax.spectrum.roots.result import Roots

_MOST_LABELS = 40


@draw.register
def _draw_roots(result: Roots, ax: Any, **options: Any) -> Any:
    """The options go to ``scatter``."""
    ax = axes_or_new(ax)
    z, size = result.values, float(np.clip(2000 / max(len(result), 1), 3, 36))
    names = ("left half-plane", "right half-plane") if result._are_zeros else ("stable", "unstable")
    groups = [
        (z.real < 0, STABLE, "o", names[0]),
        (z.real == 0, BOUNDARY, "s", "on the axis"),
        (z.real > 0, UNSTABLE, "^", names[1]),
    ]
    for members, colour, marker, name in groups:
        if members.any():
            look = {"s": size, "marker": marker, "label": name, "zorder": 3}
            look |= {} if "c" in options else {"color": colour}
            ax.scatter(z.real[members], z.imag[members], **look | options)
    for index in np.flatnonzero(result.multiplicities > 1)[:_MOST_LABELS]:
        text, place = rf"$\times{result.multiplicities[index]}$", (z[index].real, z[index].imag)
        ax.annotate(text, place, xytext=(4, 4), textcoords="offset points")

    left, right, bottom, top = result.region
    _frame(ax, "x", left, right)
    _frame(ax, "y", bottom, top)
    noun = "zero" if result._are_zeros else "root"
    _finish(ax, result, f"{len(result)} distinct {noun}{'s' * (len(result) != 1)}")
    ax.set_ylabel(r"Im $s$")
    return ax


@draw.register
def _draw_jumps(result: RootJumps, ax: Any, **options: Any) -> Any:
    """The options go to ``step``."""
    from matplotlib.ticker import MaxNLocator

    ax = axes_or_new(ax)
    left, right = result.roots.region[:2]
    known = np.array([x for x in (left, right, *result.shifts) if math.isfinite(x)] or [0.0])
    spare = 0.1 * (np.ptp(known) or 1.0)
    left = left if math.isfinite(left) else known.min() - spare
    right = right if math.isfinite(right) else known.max() + spare
    shifts, counts = [right, *result.shifts, left], [0, *result.counts, result.jumps.sum()]
    ax.step(shifts, counts, **{"where": "post", "color": STABLE} | options)
    _frame(ax, "x", left, right)
    _finish(ax, result.roots, "Root jumps")
    ax.set(xlabel=r"shift $\delta$", ylabel=r"roots with Re $s > \delta$")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _frame(ax: Any, axis: str, low: float, high: float) -> None:
    """Show the whole range that was searched, unless the roots would shrink to a speck in it."""
    first, last = getattr(ax, f"get_{axis}lim")()
    if 0 < high - low < (10 * (last - first) if ax.has_data() else math.inf):
        spare = 0.03 * (high - low)
        ax.set(**{f"{axis}lim": (low - spare, high + spare)})


def _finish(ax: Any, result: Roots, title: str) -> None:
    """Add the imaginary axis and the accumulation lines, where they fall in the picture."""
    left, right = result.region[:2]
    if left <= 0 <= right or right == math.inf:
        ax.axvline(0, color=BOUNDARY, linewidth=0.8)
    form = result._form
    if form is not None and form.neutral:
        lines = [line for line in accumulation_lines(form.differences)[0] if left <= line <= right]
        draw_chains(ax, lines)
    ax.set(xlabel=r"Re $s$", title=title + " (not certified)" * (not result.certified))
    # A lone marker in a legend looks like one more root.
    if len(names := ax.get_legend_handles_labels()[1]) > 1 or "accumulation line" in names:
        ax.legend(loc="best" if len(result) < 2000 else "lower left")
