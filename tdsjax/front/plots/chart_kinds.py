"""The boundary of a periodic system's chart: its kinds, and the frequency along it."""

from typing import Any

import numpy as np

from tdsjax.charts.boundary import kinds_of
from tdsjax.front.plots import style
from tdsjax.front.plots.chart_sampling import Sample

_LOOKS: dict[str, dict[str, Any]] = {
    "hopf": {"label": "Hopf", "color": style.BOUNDARY, "linewidth": 1.0},
    "flip": {"label": "flip", "color": "#C4009A", "linewidth": 2.2},
    "fold": {"label": "fold", "color": "#00A14B", "linewidth": 2.2, "dashes": (2.5, 0.7)},
}


def draw_kinds(ax: Any, nodes: Sample, curves: list[np.ndarray]) -> None:
    points = np.concatenate([np.vstack([curve, [np.nan, np.nan]]) for curve in curves])
    kinds = kinds_of(_beside(nodes, "angle", points))
    for kind, look in _LOOKS.items():
        if (is_own := kinds == kind).any():
            is_drawn = is_own | np.roll(is_own, 1)  # up to the first point of the next kind
            ax.plot(*np.where(is_drawn, points.T, np.nan), **look)


def panel_and_map() -> Any:
    """The axes of a new figure: one for the frequencies, above one for the chart."""
    import matplotlib.pyplot as plt

    look: dict[str, Any] = {"figsize": (7.2, 6.0), "layout": "constrained"}
    return plt.subplots(2, sharex=True, height_ratios=(1, 3), **look)[1]


def draw_frequencies(panel: Any, nodes: Sample, curves: list[np.ndarray], label: str) -> None:
    panel.set_ylabel(label.replace(" f", "\nf", 1))
    points = np.concatenate([np.zeros((0, 2)), *curves])
    kinds, turning = kinds_of(_beside(nodes, "angle", points)), _beside(nodes, "frequency", points)
    for kind, look in _LOOKS.items():
        is_own = kinds == kind
        panel.plot(points[is_own, 0], turning[is_own] / (2 * np.pi), ".", ms=2, color=look["color"])


def mark_kinds(ax: Any, nodes: Sample) -> None:
    """On a curve over one axis: a line wherever growth starts or ends."""
    (x,), edges = nodes.axes, np.flatnonzero(np.diff(nodes.values > 0))
    places = (x[edges] + x[edges + 1]) / 2
    for place, kind in zip(places, kinds_of(_beside(nodes, "angle", places[:, None])), strict=True):
        if kind:
            ax.axvline(place, **_LOOKS[kind])


def kind_handles(owner: Any) -> list[Any]:
    """A line of each kind that these axes, or this figure, show."""
    from matplotlib.lines import Line2D

    drawn = {line.get_label(): line for line in owner.findobj(Line2D)}
    return [drawn[look["label"]] for look in _LOOKS.values() if look["label"] in drawn]


def _beside(nodes: Sample, name: str, points: np.ndarray) -> np.ndarray:
    """For points on the edges of the grid: the value at the end where solutions grow."""
    ends = []
    for axis, x in zip(nodes.axes, np.nan_to_num(points.T), strict=True):
        place = np.interp(x, axis, np.arange(len(axis)))
        ends.append([np.floor(place + 1e-6).astype(int), np.ceil(place - 1e-6).astype(int)])
    low, high = (nodes.crossing[name][index] for index in zip(*ends, strict=True))
    return np.where(np.isnan(points[:, 0]), np.nan, np.fmax(low, high))
