"""The pictures of stable ranges, grown regions and switching curves."""

from typing import Any

import numpy as np

from tdsjax.charts.boundary import Boundary
from tdsjax.front.plots import style
from tdsjax.margins.intervals import StabilityIntervals
from tdsjax.margins.region import StabilityRegion
from tdsjax.numerics.errors import INFINITE, UNDECIDED
from tdsjax.numerics.results import draw

_MOST_PIXELS = 512


@draw.register
def _draw_intervals(result: StabilityIntervals, ax: Any) -> Any:
    ax = style.axes_or_new(ax)
    across = ax.get_xaxis_transform()
    rest = [part for part in result.counts if part[:2] not in result.stable]
    finite = [part for part in result.counts if part[2] not in (UNDECIDED, INFINITE)]
    for text, parts, colour, opacity in (
        ("stable", result.stable, style.STABLE, 0.45),
        ("not stable", [p for p in rest if p[2] not in (UNDECIDED, INFINITE)], style.UNSTABLE, 0.2),
        ("infinitely many", [p for p in rest if p[2] == INFINITE], style.UNSTABLE, 0.6),
        ("unknown", [p for p in rest if p[2] == UNDECIDED], style.UNKNOWN, 0.6),
    ):
        style.shade(ax, parts, colour, opacity, text)
    for low, high, number in finite:
        ax.plot([low, high], [number, number], color=style.BOUNDARY, solid_capstyle="butt")
    for direction, marker, text in (
        (1, "^", "root enters"),
        (-1, "v", "leaves"),
        (0, "o", "touches"),
    ):
        if values := [c.value for c in result.crossings if c.direction == direction]:
            look = {"color": style.BOUNDARY, "markersize": 5, "clip_on": False, "label": text}
            ax.plot(values, np.full(len(values), 0.03), marker, transform=across, **look)
    # Next to a neutral limit the count soars on ranges too thin to see.
    thin = 1e-3 * (result.bounds[1] - result.bounds[0])
    seen = [number for low, high, number in finite if high - low > thin]
    most = max([1, *(seen or (part[2] for part in finite))])
    ax.set(xlim=result.bounds, ylim=(-0.12 * most, 1.1 * most), xlabel=style.label(result.name))
    ax.set_ylabel(r"roots with Re $s > 0$")
    ax.yaxis.get_major_locator().set_params(integer=True)
    if not result.certified:
        ax.set_title("not certified", fontsize="small")
    _legend(ax, ax.get_legend_handles_labels()[0])
    return ax


@draw.register
def _draw_region(result: StabilityRegion, ax: Any) -> Any:
    """Over more than two parameters, the plane of the first two through the start."""
    from matplotlib.colors import ListedColormap, to_rgba
    from matplotlib.patches import Patch

    ax = style.axes_or_new(ax)
    names, count = list(result.bounds), len(result.inside)
    shares = {n: (result.start[n] - a) / (b - a) for n, (a, b) in result.bounds.items()}
    plane: Any = (..., *(min(int(shares[name] * count), count - 1) for name in names[2:]))
    kinds = (result.inside[plane] + 2 * result.undecided[plane]).reshape(count, -1)
    # An undecided cell shows even where several share a pixel.
    rows, columns = (min(length, _MOST_PIXELS) for length in kinds.shape)
    kinds = kinds.reshape(rows, count // rows, columns, -1).max(axis=(1, 3))
    fill = to_rgba(style.UNSTABLE if result.unstable else style.STABLE, 0.6)
    colours = ListedColormap(np.array([(0, 0, 0, 0), fill, to_rgba(style.BOUNDARY)]))
    upright = result.bounds[names[1]] if names[1:] else (0.0, 1.0)
    extent = (*result.bounds[names[0]], *upright)
    ax.imshow(kinds.T, colours, vmin=0, vmax=2, origin="lower", extent=extent, aspect="auto")
    start = [result.start[name] for name in names[:2]] + [0.5]
    look = {"mfc": "white", "mec": style.BOUNDARY, "clip_on": False, "zorder": 3}
    (marker,) = ax.plot(*start[:2], "o", label="start", **look)
    ax.set_xlabel(style.label(names[0]))
    ax.set(ylabel=style.label(names[1])) if names[1:] else ax.set(yticks=[])
    held = [f"{style.label(name)} = {result.start[name]:.4g}" for name in names[2:]]
    ax.set_title(", ".join(held + ["not certified"] * (not result.certified)), fontsize="small")
    text = f"{result.unstable} unstable roots" if result.unstable else "stable"
    patches = [Patch(facecolor=fill, label=text), Patch(color=style.BOUNDARY, label="undecided")]
    _legend(ax, [*patches, marker])
    return ax


@draw.register
def _draw_boundary(result: Boundary, ax: Any) -> Any:
    """Curves coloured by frequency, or else points in the plane of the first two axes."""
    from matplotlib import colormaps
    from matplotlib.collections import LineCollection
    from matplotlib.colors import Normalize

    ax = style.axes_or_new(ax)
    points, frequencies = result.points, result.frequencies
    moving = [i for i in range(len(result.names)) if len(points) and np.ptp(points[:, i]) > 0]
    shown = sorted((moving + [i for i in range(len(result.names)) if i not in moving])[:2])
    ax.set_xlabel(style.label(result.names[shown[0]]))
    if not result.refined:
        ax.set_title("not refined", fontsize="small")
    if len(shown) == 1:
        ax.plot(points[:, 0], frequencies, "o", color=style.BOUNDARY)
        for value in points[:, 0]:
            ax.axvline(value, color=style.BOUNDARY, linewidth=0.5)
        ax.set_ylabel("crossing frequency")
        return ax
    ax.set_ylabel(style.label(result.names[shown[1]]))
    known = frequencies[np.isfinite(frequencies)]
    scale = Normalize(known.min(), known.max()) if len(known) else Normalize(0, 1)
    colours = colormaps["viridis"].with_extremes(bad=style.BOUNDARY)
    look: dict[str, Any] = {"cmap": colours, "norm": scale, "zorder": 3}
    if result.curves:
        paths = [curve.points[:, shown] for curve in result.curves]
        segments = np.concatenate([np.stack([path[:-1], path[1:]], axis=1) for path in paths])
        values = np.concatenate([curve.frequencies[1:] for curve in result.curves])
        lines = LineCollection(list(segments), array=values, lw=2, capstyle="round", **look)
        drawn = ax.add_collection(lines)
        ax.autoscale_view()
    else:
        drawn = ax.scatter(*points[:, shown].T, 6, frequencies, plotnonfinite=True, **look)
    if len(known):
        ax.figure.colorbar(drawn, ax=ax, label="crossing frequency")
    return ax


def _legend(ax: Any, handles: list[Any]) -> None:
    ax.legend(handles=handles, loc="upper center", bbox_to_anchor=(0.5, -0.12), **style.LEGEND)
