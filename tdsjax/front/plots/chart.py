"""The picture of a chart: a curve for one axis, a map for two, and panels of maps for more."""

import itertools
import textwrap
from typing import Any

import numpy as np

from tdsjax.charts.result import Chart, assurance_of
from tdsjax.front.plots import style
from tdsjax.front.plots.chart_colours import Scale, abscissa_scale, count_scale, norm_scale, shades
from tdsjax.front.plots.chart_kinds import (
    draw_frequencies,
    draw_kinds,
    kind_handles,
    mark_kinds,
    panel_and_map,
)
from tdsjax.front.plots.chart_sampling import Sample, sample, spread
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.results import draw

_CURVE_NODES = 4000
_MAP_NODES = 800
_PANEL_NODES = 400
_MOST_LARGE_MARKS = 300
_SCALES = {"abscissa": abscissa_scale, "count": count_scale, "hinf_norm": norm_scale}
_LABELS = {
    "abscissa": r"spectral abscissa, max Re $s$",
    "count": r"roots with Re $s > 0$",
    "hinf_norm": style.NORM_LABEL,
}


@draw.register
def _draw_chart(chart: Chart, ax: Any) -> Any:
    varied = [name for name, axis in chart.axes.items() if axis.min() < axis.max()]
    varied = varied or list(chart.axes)[:1]
    held = {name: 0 for name in chart.axes if name not in varied}
    title = ", ".join(filter(None, [_short(chart.description), _caption(chart, held)]))
    if len(varied) > 2:
        if ax is not None:
            raise TdsError(
                f"a chart over {len(varied)} axes needs a figure of its own: leave out ax, or draw "
                f"one plane with chart.at({', '.join(f'{n}=...' for n in varied[2:])}).plot(ax)"
            )
        return _draw_panels(chart, varied, held, title)

    from matplotlib.transforms import offset_copy

    has_hertz = len(varied) == 2 and "hertz" in (chart.labels or {}) and chart.frequency is not None
    top, ax = panel_and_map() if has_hertz and ax is None else [style.axes_or_new(ax)] * 2
    nodes = sample(chart, held, _MAP_NODES if len(varied) == 2 else _CURVE_NODES)
    if len(varied) == 2:
        (curves,) = _draw_maps([ax], [nodes], chart)
        ax.set_ylabel(_label(chart, varied[1]))
        if top is not ax:
            draw_frequencies(top, nodes, curves, _label(chart, "hertz"))
    else:
        _draw_curve(ax, nodes, chart.quantity)
        ax.set_ylabel(_label(chart, chart.quantity, _LABELS[chart.quantity]))
    ax.set_xlabel(_label(chart, varied[0]))
    top.set_title(title, fontsize="small", wrap=True)
    below = offset_copy(ax.transAxes, ax.figure.figure, y=-32, units="points")
    _legend(ax, [nodes], 0, loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below)
    return ax


def _draw_panels(chart: Chart, varied: list[str], held: dict[str, int], title: str) -> np.ndarray:
    import matplotlib.pyplot as plt

    stepped = varied[2:]
    picks = [spread(chart.axes[name], 6 if len(stepped) == 1 else 3) for name in stepped]
    planes = [dict(zip(stepped, map(int, at), strict=True)) for at in itertools.product(*picks)]
    columns = len(picks[1]) if len(picks) > 1 else (2 if len(planes) in (2, 4) else 3)
    rows = -(-len(planes) // columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(2.9 * columns + 1.3, 2.5 * rows + 1.0),
        layout="constrained",
        sharex=True,
        sharey=True,
        squeeze=False,
    )
    panels = list(grid.flat[: len(planes)])
    for spare in grid.flat[len(planes) :]:
        spare.set_visible(False)
    samples = [sample(chart, held | plane, _PANEL_NODES) for plane in planes]
    _draw_maps(panels, samples, chart)
    for panel, plane in zip(panels, planes, strict=True):
        panel.set_title(_caption(chart, plane), fontsize="medium")
    for panel in panels[-columns:]:
        panel.set_xlabel(_label(chart, varied[0]))
        panel.tick_params(labelbottom=True)
    for panel in panels[::columns]:
        panel.set_ylabel(_label(chart, varied[1]))
    figure.suptitle(title, fontsize="small")
    doubtful = chart.certified.size - int(getattr(chart, assurance_of(chart.method)).sum())
    _legend(
        figure,
        samples,
        doubtful - sum(nodes.uncertified for nodes in samples),
        loc="outside lower center",
    )
    return grid


def _draw_maps(panels: list[Any], samples: list[Sample], chart: Chart) -> list[list[np.ndarray]]:
    """Returns the curves of each panel's boundary."""
    quantity = chart.quantity
    curves: list[list[np.ndarray]] = [[] for _ in panels]
    shaded = [shades(nodes.values, nodes.stable, quantity) for nodes in samples]
    every = np.concatenate([plane.ravel() for plane in shaded])
    scale = _SCALES[quantity](every)
    for ax, nodes, plane, own in zip(panels, samples, shaded, curves, strict=True):
        image = _paint(ax, nodes, plane, scale)
        # Without damping, as in Mathieu's equation, solutions are bounded on whole regions.
        inside = nodes.values <= 0 if nodes.crossing else nodes.stable
        if inside.any() and not inside.all():
            level = 0.5 - inside
            if quantity == "abscissa" and (inside == nodes.stable).all():
                bounded = np.clip(plane, scale.norm.vmin, scale.norm.vmax)
                level = np.where(nodes.stable, bounded, np.maximum(bounded, 1e-300))
            level = np.ma.masked_where(np.isnan(plane), level)  # no boundary along unknown nodes
            lines = ax.contour(*nodes.axes, level.T, [0.0], colors=style.BOUNDARY, linewidths=1.0)
            if nodes.crossing:
                own += lines.allsegs[0]
                lines.remove()
                draw_kinds(ax, nodes, own)
        _mark(ax, *nodes.marks.T)
    bar = panels[0].figure.colorbar(image, ax=panels if panels[1:] else panels[0], **scale.bar)
    bar.set_label(_label(chart, quantity, scale.bar["label"]))
    bar.minorticks_off()
    if scale.tick_labels:
        bar.set_ticklabels(scale.tick_labels)
    return curves


def _paint(ax: Any, nodes: Sample, plane: np.ndarray, scale: Scale) -> Any:
    x, y = nodes.axes
    # Infinite values would be taken for missing ones.
    span = scale.norm.vmin, scale.norm.vmax
    cells = np.clip(plane, *span).T
    ax.set(xscale=_spacing(x), yscale=_spacing(y))
    colours = {"cmap": scale.cmap, "norm": scale.norm}
    if "log" in (_spacing(x), _spacing(y)):
        image = ax.pcolormesh(style.edges(x), style.edges(y), cells, rasterized=True, **colours)
    else:
        image = ax.pcolorfast(style.edges(x), style.edges(y), cells, **colours)
        image.set_interpolation_stage("rgba")
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    return image


def _draw_curve(ax: Any, nodes: Sample, quantity: str) -> None:
    (x,) = nodes.axes
    ax.set_xscale(_spacing(x))
    across, unknown = ax.get_xaxis_transform(), np.isnan(nodes.values)
    for where, colour, opacity in (
        (nodes.stable, style.STABLE, 0.45),
        (~nodes.stable & ~unknown, style.UNSTABLE, 0.2),
        (unknown, style.UNKNOWN, 0.6),
    ):
        style.shade(ax, style.runs(x, where), colour, opacity)
    is_count = quantity == "count"
    ax.plot(
        x,
        nodes.values,
        color=style.BOUNDARY,
        drawstyle="steps-mid" if is_count else "default",
        marker="o" if len(x) < 30 else "",
        markersize=3,
    )
    if quantity != "hinf_norm":
        ax.axhline(0, color=style.BOUNDARY, linewidth=0.5)
    elif (finite := nodes.values[np.isfinite(nodes.values)]).size and finite.any():
        ax.set_ylim(0, min(1.05 * finite.max(), 3 * np.median(finite) or np.inf))
    if is_count:
        ax.yaxis.get_major_locator().set_params(integer=True)
    if len(x) > 1:
        ax.set_xlim(x[0], x[-1])
    infinite = x[np.isposinf(nodes.values)]
    if infinite.size:
        top = np.full(infinite.shape, 0.98)
        ax.plot(infinite, top, "^", color=style.UNSTABLE, markersize=3, transform=across)
    _mark(ax, nodes.marks[:, 0], np.full(len(nodes.marks), 0.025), transform=across)
    if nodes.crossing:
        mark_kinds(ax, nodes)


def _mark(ax: Any, x: np.ndarray, y: np.ndarray, **placement: Any) -> None:
    """Dots on uncertified nodes; a stipple that lets the colours through where they are many."""
    if len(x):
        size, rim = (22, 0.7) if len(x) <= _MOST_LARGE_MARKS else (3.5, 0.25)
        dots = {"c": style.UNCERTIFIED, "edgecolors": style.BOUNDARY, "linewidths": rim}
        ax.scatter(x, y, size, clip_on=False, zorder=3, **dots, **placement).set_in_layout(False)


def _legend(owner: Any, samples: list[Sample], unseen: int, **placement: Any) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    opacity = (1.0, 1.0) if len(samples[0].axes) == 2 else (0.45, 0.2)
    handles: list[Any] = [
        Patch(facecolor=style.STABLE, alpha=opacity[0], label="stable"),
        Patch(facecolor=style.UNSTABLE, alpha=opacity[1], label="not stable"),
    ]
    handles += kind_handles(owner)
    if any(np.isnan(nodes.values).any() for nodes in samples):
        handles.append(Patch(facecolor=style.UNKNOWN, label="unknown"))
    if len(samples[0].axes) == 1 and np.isposinf(samples[0].values).any():
        handles.append(Line2D([], [], ls="", marker="^", color=style.UNSTABLE, label="infinite"))
    if (doubtful := sum(nodes.uncertified for nodes in samples)) or unseen:
        word = "accurate" if samples[0].crossing else "certified"
        text = f"not {word} ({doubtful:,}{f', and {unseen:,} on other planes' * (unseen > 0)})"
        dot: dict[str, Any] = {"marker": "o", "mfc": style.UNCERTIFIED, "mec": style.BOUNDARY}
        handles.append(Line2D([], [], linestyle="", label=text, **dot))
    owner.legend(handles=handles, **style.LEGEND, **placement)


def _spacing(axis: np.ndarray) -> str:
    """Logarithmic for an axis like ``np.geomspace``'s that spans more than a decade."""
    if len(axis) < 4 or axis[0] <= 0 or axis[-1] <= 10 * axis[0]:
        return "linear"
    even = np.linspace(np.log(axis[0]), np.log(axis[-1]), len(axis))
    return "log" if np.abs(np.log(axis) - even).max() < 0.01 * np.ptp(even) else "linear"


def _label(chart: Chart, name: str, otherwise: str = "") -> str:
    own = (chart.labels or {}).get(name, "").replace("$", r"\$")
    return own or otherwise or style.label(name)


def _caption(chart: Chart, held: dict[str, int]) -> str:
    return ", ".join(f"{style.label(n)} = {chart.axes[n][at]:.4g}" for n, at in held.items())


def _short(description: str) -> str:
    return textwrap.shorten(description, 110, placeholder=" ...").replace("$", r"\$")
