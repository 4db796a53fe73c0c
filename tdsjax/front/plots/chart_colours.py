"""The colour scales of charts: blues are stable, oranges are not, and grey is unknown."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tdsjax.front.plots.style import NORM_LABEL, STABLE, UNKNOWN, UNSTABLE

_BLUES = ["#08305E", STABLE, "#6DB8E6"]
_ORANGES = ["#FFE3C0", "#F5A04C", UNSTABLE, "#8A3200"]
_ON_AXIS = "#FFFFFF"
_INFINITE = "#4A1500"
_MOST_CLASSES = 12
_ROUND_NORMS = np.array([1, 1.2, 1.4, 1.6, 2, 2.5, 3, 4, 5, 7])  # as for a maximum sensitivity


@dataclass(frozen=True)
class Scale:
    """A colour map and norm, and the options of their colour bar."""

    cmap: Any
    norm: Any
    bar: dict[str, Any]
    tick_labels: list[str] = field(default_factory=list)


def shades(values: np.ndarray, stable: np.ndarray, quantity: str) -> np.ndarray:
    """The numbers to colour, NaN where nothing is known.

    They are negative exactly at the stable nodes; or for a norm, finite exactly there.
    """
    if quantity == "hinf_norm":
        greatest = values[np.isfinite(values)].max(initial=0.0)
        return np.where(stable, np.minimum(values, greatest), values)
    if quantity == "count":
        return np.where(stable, -1.0, values)
    # A root on the axis may have been computed a rounding error to the left of it.
    return np.where(stable, np.minimum(values, -1e-300), np.maximum(values, 0.0))


def abscissa_scale(shaded: np.ndarray) -> Scale:
    """Two ramps that meet with a jump at zero, each fitted to the bulk of its side."""
    from matplotlib.colors import LinearSegmentedColormap, ListedColormap, TwoSlopeNorm
    from matplotlib.ticker import MaxNLocator

    finite = shaded[np.isfinite(shaded)]
    sides = [-finite[finite < 0], finite[finite >= 0]]
    reach = [_reach(side) for side in sides]
    low, high = (-(reach[0] or reach[1] or 1.0), reach[1] or reach[0] or 1.0)
    ramps = [
        LinearSegmentedColormap.from_list("", colours)(np.linspace(0, 1, 128))
        for colours in (_BLUES, _ORANGES)
    ]
    ticks = np.concatenate([MaxNLocator(4).tick_values(*span) for span in ((low, 0), (0, high))])
    beyond = int((shaded < low).any()) + 2 * int((shaded > high).any())
    return Scale(
        ListedColormap(np.concatenate(ramps)).with_extremes(bad=UNKNOWN),
        TwoSlopeNorm(0.0, low, high),
        {
            "label": r"spectral abscissa, max Re $s$",
            "extend": ("neither", "min", "max", "both")[beyond],
            "ticks": np.unique(ticks[(low <= ticks) & (ticks <= high)]),
            "format": "%g",
        },
    )


def _reach(sizes: np.ndarray) -> float:
    if not sizes.size or sizes.max() < 1e-200:
        return 0.0
    bulk = float(np.quantile(sizes, 0.98, method="higher"))
    return bulk if 1e-200 < 2 * bulk < sizes.max() else float(sizes.max())


def count_scale(shaded: np.ndarray) -> Scale:
    """A colour for each count that occurs, or for ranges of counts if there are many."""
    from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, ListedColormap

    present = np.unique(shaded[~np.isnan(shaded)])
    counts = present[(present > 0) & np.isfinite(present)]
    groups = np.array_split(counts, min(len(counts), _MOST_CLASSES)) if len(counts) else []
    ramp = LinearSegmentedColormap.from_list("", _ORANGES)
    start = 0.0 if len(groups) > 3 and 0 not in present else 0.2
    classes = [(-1.0, STABLE, "0")]
    if 0 in present:
        classes.append((0.0, _ON_AXIS, "0, not stable"))
    for group, depth in zip(groups, np.linspace(start, 0.9, len(groups)), strict=True):
        text = f"{group[0]:.0f}" + (f" to {group[-1]:.0f}" if len(group) > 1 else "")
        classes.append((group[0], ramp(depth), text))
    if np.inf in present:
        classes.append((counts.max(initial=0) + 1, _INFINITE, "infinite"))
    starts, colours, texts = zip(*classes, strict=True)
    edges = np.append(starts, max(starts[-1], counts.max(initial=0)) + 1) - 0.5
    return Scale(
        ListedColormap(list(colours)).with_extremes(bad=UNKNOWN),
        BoundaryNorm(edges, len(classes)),
        {"label": r"roots with Re $s > 0$", "ticks": (edges[:-1] + edges[1:]) / 2},
        list(texts),
    )


def norm_scale(shaded: np.ndarray) -> Scale:
    """Bands between round values, fitted to the lower ones, since a norm has no upper bound."""
    from matplotlib.colors import BoundaryNorm, LinearSegmentedColormap, ListedColormap
    from matplotlib.ticker import MaxNLocator

    finite = shaded[np.isfinite(shaded) & (shaded > 0)]
    low, median, bulk, high = np.quantile(finite if finite.size else 1.0, [0, 0.5, 0.9, 1])
    bulk = min(bulk, 2 * median)
    decades = np.arange(np.floor(np.log10(low)), np.log10(bulk) + 1)
    levels = np.outer(10**decades, _ROUND_NORMS).ravel()
    if np.sum((low < levels) & (levels <= bulk)) < 3:
        levels = np.asarray(MaxNLocator(8).tick_values(low, bulk))
    levels = levels[(low * (1 + 1e-6) < levels) & (levels <= bulk)]
    levels = levels[:: len(levels) // _MOST_CLASSES + 1]
    ramp = LinearSegmentedColormap.from_list("", [*_BLUES, "#DCEFFB"])
    colours = ListedColormap(ramp(np.linspace(0, 1, len(levels) + 1)))
    return Scale(
        colours.with_extremes(bad=UNKNOWN, over=UNSTABLE),
        BoundaryNorm([low, *levels, 2 * high], colours.N),
        {"label": NORM_LABEL, "ticks": [low, *levels], "format": "%.4g"},
    )
