"""The root locus: real parts over the parameter, or the paths in the complex plane."""

from typing import Any

import numpy as np

from tdsjax.front.plots import style
from tdsjax.front.plots.style import BOUNDARY, STABLE, UNCERTIFIED, UNSTABLE, axes_or_new, label
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.results import draw
from tdsjax.spectrum.roots.locus import RootLocus

_BRANCH_COLOURS = (STABLE, "#E69F00", "#009E73", "#CC79A7", "#56B4E9")


@draw.register
def _draw_locus(result: RootLocus, ax: Any, *, view: str = "real") -> Any:
    views = {"real": _real_parts, "plane": _plane}
    if view not in views:
        raise TdsError(f"view must be 'real' or 'plane', but it is {view!r}")
    ax = axes_or_new(ax)
    views[view](result, ax)
    ax.set_title("Root locus" + " (not certified)" * (not result.certified.all()))
    return ax


def _real_parts(result: RootLocus, ax: Any) -> None:
    """Figure 1 of Samukham, Uchida and Vyasarayani: one curve for each conjugate pair."""
    values, roots, abscissa = result.values, result.roots, result.abscissa
    mirrored = np.array([np.isin(row.conj(), row) & (row.imag < 0) for row in roots])
    # A curve keeps the points at which it parts from its mirror image.
    hidden = mirrored & np.vstack([mirrored[1:], mirrored[-1:]])
    hidden &= np.vstack([mirrored[:1], mirrored[:-1]])
    curves = np.where(hidden, np.nan, roots.real)[:, (np.isfinite(roots) & ~mirrored).any(axis=0)]
    for index, curve in enumerate(curves.T):
        colour = _BRANCH_COLOURS[index % len(_BRANCH_COLOURS)]
        ax.plot(values, curve, color=colour, linewidth=1.3, marker="." if len(values) < 30 else "")
    ax.plot(values, abscissa, color=BOUNDARY, linestyle=":", linewidth=2.2, label="rightmost root")
    ax.axhline(0, color=BOUNDARY, linewidth=0.8)
    for where, colour, alpha, name in [
        (abscissa > 0, UNSTABLE, 0.12, "unstable"),
        (~result.certified & result.certified.any(), UNCERTIFIED, 0.4, "not certified"),
    ]:
        style.shade(ax, style.runs(values, where), colour, alpha, name)
    ax.set(xlabel=label(result.parameter), ylabel=r"Re $s$")
    ax.margins(x=0)
    ax.set_ylim(_without_runaways(roots.real))
    ax.legend()


def _plane(result: RootLocus, ax: Any) -> None:
    roots = result.roots
    ax.plot(roots.real, roots.imag, color="0.8", linewidth=0.8, zorder=1)
    shown = np.isfinite(roots)
    shades = np.broadcast_to(result.values[:, None], roots.shape)[shown]
    dots = ax.scatter(roots.real[shown], roots.imag[shown], c=shades, s=6, cmap="viridis")
    ax.figure.colorbar(dots, ax=ax, label=label(result.parameter))
    ax.axvline(0, color=BOUNDARY, linewidth=0.8)
    ax.set(xlabel=r"Re $s$", ylabel=r"Im $s$")
    ax.set_xlim(_without_runaways(roots.real))


def _without_runaways(real: np.ndarray) -> tuple[float, float]:
    """Limits that leave out the roots that run off to the left as a delay or a gain vanishes."""
    real = np.append(real[np.isfinite(real)], 0.0)
    low, high = np.percentile(real, [15, 85])
    left = real[real >= low - 1.5 * (max(high, 0.0) - low)].min()
    spare = 0.05 * (real.max() - left or 1.0)
    return left - spare, real.max() + spare
