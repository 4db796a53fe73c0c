"""Bode and Nyquist plots."""

from typing import Any

import numpy as np

from tdsjax.front.plots.style import BOUNDARY, STABLE, UNKNOWN, UNSTABLE, table_of_axes
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.results import draw, draw_nyquist
from tdsjax.response.frequency import FrequencyResponse, frequency_response, over_default_range
from tdsjax.response.loop_margins import LoopMargins
from tdsjax.spectrum.roots.segments import spread

_MOST_CHANNELS = 6  # inputs or outputs, in one figure
_MOST_MARKS = 40  # crossovers of one kind
_ARC = 0.05  # radians, from one point of a Nyquist curve to the next
_MOST_POINTS = 50_000
_UNSEEN = 1e-3  # of the picture: a spiral this small needs no more points
_NEAR_STATIC = 0.15  # in log L
_WIDEST = 30.0  # a curve that reaches further is cut off, so that -1 can be told from 0
_GUIDE = {"color": UNKNOWN, "linewidth": 0.8, "zorder": 1}


def _entries(response: FrequencyResponse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rising frequencies, with the magnitude and phase as (frequency, output, input)."""
    shape = response._block.shape
    if np.ndim(response.omega) != 1:
        raise TdsError(
            "A plot needs one row of frequencies. Of a batch, pick one with jax.tree.map."
        )
    if max(shape) > _MOST_CHANNELS:
        raise TdsError(
            f"The response has {shape[0]} outputs and {shape[1]} inputs, too many for one figure. "
            "Take that of some entries, as of T[:2, :2]."
        )
    order = np.argsort(response.omega)
    sizes, phases = (
        np.reshape(x, (-1, *shape))[order] for x in (response.magnitude, response.phase)
    )
    return np.asarray(response.omega)[order], np.asarray(sizes), phases


@draw.register
def _draw_bode(response: FrequencyResponse, ax: Any, **options: Any) -> Any:
    """Magnitude above phase, for each entry. The options go to ``plot``."""
    omega, sizes, phases = _entries(response)
    _, outputs, inputs = sizes.shape
    size = 3.4 + 3.0 * inputs, 1.8 + 3.0 * outputs
    axes = table_of_axes(ax, 2 * outputs, inputs, size, sharex=True)
    for row, column in np.ndindex(outputs, inputs):
        above, below = axes[2 * row : 2 * row + 2, column]
        with np.errstate(divide="ignore"):
            decibels = 20 * np.log10(sizes[omega > 0, row, column])
        look = {} if above.lines else {"color": STABLE}
        look = options if "c" in options else look | options
        above.semilogx(omega[omega > 0], decibels, **look)
        below.semilogx(omega[omega > 0], np.degrees(phases[omega > 0, row, column]), **look)
        for panel, name in ((above, "magnitude (dB)"), (below, "phase (degrees)")):
            panel.grid(True, which="both", linewidth=0.4, alpha=0.5)
            panel.margins(x=0)
            panel.set_ylabel(name if column == 0 else "")
        _tick_in_degrees(below)
        if not sizes[:, row, column].any() and len(above.lines) == 1:
            above.text(0.5, 0.5, "zero", ha="center", va="center", transform=above.transAxes)
            above.set_yticks([])
        if sizes[0].size > 1:
            above.set_title(f"input {column} to output {row}", fontsize="small")
    for panel in axes[-1]:
        panel.set_xlabel("frequency (rad/s)")
    if "label" in options:
        axes[0, 0].legend(fontsize="small")
    if not response.certified:
        axes[1, 0].set_title("not certified", fontsize="small")
    return axes[:, 0] if sizes[0].size == 1 else axes


def _tick_in_degrees(ax: Any) -> None:
    from matplotlib.ticker import AutoLocator, MultipleLocator

    span = np.ptp(ax.get_ylim())
    step = 45 * 2 ** np.ceil(np.log2(max(span / 270, 1)))
    ax.yaxis.set_major_locator(MultipleLocator(step) if span > 80 else AutoLocator())


@draw.register
def _draw_margins(margins: LoopMargins, ax: Any, **options: Any) -> Any:
    """The Bode plot of the loop, with a bar for the margin at each crossover."""
    gains = [x for x in margins.gain_crossovers if 0 < x.frequency < np.inf]
    phases = [x for x in margins.phase_crossovers if 0 < x.frequency < np.inf]
    gains = sorted(gains, key=lambda x: abs(x.phase_margin))[:_MOST_MARKS]
    phases = sorted(phases, key=lambda x: abs(np.log(x.gain_margin)))[:_MOST_MARKS]
    response = over_default_range(margins._loop, [x[0] for x in (*gains, *phases)])
    above, below = axes = _draw_bode(response, ax, **options)
    above.axhline(0, **_GUIDE)

    def degrees(frequency: float) -> float:
        return float(np.degrees(np.interp(frequency, response.omega, response.phase)))

    def bar(panel: Any, frequency: float, level: float, end: float, is_least: bool) -> None:
        look = {"color": UNSTABLE, "linewidth": 2.0 if is_least else 0.8, "markersize": 3}
        panel.plot([frequency] * 2, [level, end], marker="o", markevery=[1], **look)
        for other in axes if is_least else ():
            other.axvline(frequency, linestyle=":", **_GUIDE)

    seen, levels = [], {-180}
    for frequency, factor in phases:
        bar(above, frequency, 0, -20 * np.log10(factor), factor in margins.gain_range)
        seen.append(degrees(frequency))
        levels |= {round(seen[-1])} if factor in margins.gain_range else set()
    for frequency, margin, _ in gains:
        seen.append(degrees(frequency))
        bar(below, frequency, seen[-1] - margin, seen[-1], margin == margins.phase_margin)
        levels.add(round(seen[-1] - margin))
    for level in levels:
        below.axhline(level, **_GUIDE)
    # Dead time soon takes the phase so far down that the margins would vanish.
    top, bottom = np.degrees(response.phase.max()), min(*levels, *seen[:], 0) - 180
    if below.get_ylim()[0] < bottom:
        below.set_ylim(bottom, max(top, *levels) + 0.05 * (top - bottom))
    _tick_in_degrees(below)
    above.set_title(_verdict(margins), fontsize="small")
    return axes


def _verdict(margins: LoopMargins) -> str:
    with np.errstate(divide="ignore"):
        lower, upper = 20 * np.log10(margins.gain_range)
    gain = f"{lower:.3g} and " * bool(np.isfinite(lower)) + f"{upper:.3g} dB"
    text = (
        f"closed loop {'stable' if margins.stable else 'not stable'}"
        f"{', not certified' * (not margins.certified)}\ngain margin {gain}, "
        f"phase margin {margins.phase_margin:.3g}°, delay margin {margins.delay_margin:.3g}"
    )
    return text.replace("inf dB", "inf").replace("inf°", "inf").replace("inf", "∞")


@draw_nyquist.register
def _draw_nyquist(response: FrequencyResponse, ax: Any, **options: Any) -> Any:
    """Each entry, with its mirror image dashed if that is what negative frequencies give."""
    omega, sizes, phases = _entries(response)
    _, outputs, inputs = sizes.shape
    axes = table_of_axes(ax, outputs, inputs, (2.4 + 3.2 * inputs, 1.8 + 3.2 * outputs))
    probe = 1j * omega[len(omega) // 2] + 0.1 * omega[-1]
    is_real = np.allclose(response._block(probe), np.conj(response._block(np.conj(probe))), 1e-9, 0)
    # Where a curve starts close to the static gain, it starts there, and meets its mirror image.
    static = frequency_response(response._block, 0.0).values.reshape(outputs, inputs)
    with np.errstate(all="ignore"):
        gaps = np.log(static / sizes[0] * np.exp(-1j * phases[0]))
    gaps = np.where(np.abs(gaps) < _NEAR_STATIC, gaps, 0)
    sizes = np.concatenate([sizes[:1] * np.exp(gaps.real), sizes])
    phases = np.concatenate([phases[:1] + gaps.imag, phases])
    for (row, column), panel in np.ndenumerate(axes):
        is_drawn = np.isfinite(sizes[:, row, column])
        is_drawn[0] &= gaps[row, column] != 0
        _nyquist_curve(
            panel, sizes[is_drawn, row, column], phases[is_drawn, row, column], is_real, options
        )
        if axes.size > 1:
            panel.set_title(f"input {column} to output {row}", fontsize="small")
    if "label" in options:
        axes[0, 0].legend(fontsize="small")
    return axes.item() if axes.size == 1 else axes


@draw_nyquist.register
def _draw_loop(margins: LoopMargins, ax: Any, **options: Any) -> Any:
    """With a dot at each crossover."""
    crossovers = margins.gain_crossovers[:_MOST_MARKS] + margins.phase_crossovers[:_MOST_MARKS]
    marked = [x.frequency for x in crossovers if 0 < x.frequency < np.inf]
    response = over_default_range(margins._loop, marked)
    ax = _draw_nyquist(response, ax, **options)
    points = response.values[np.isin(response.omega, marked)]
    ax.plot(points.real, points.imag, "o", color=UNSTABLE, markersize=3, scalex=False, scaley=False)
    ax.set_title(_verdict(margins), fontsize="small")
    return ax


def _nyquist_curve(
    ax: Any, sizes: np.ndarray, phases: np.ndarray, is_real: bool, options: dict[str, Any]
) -> None:
    reach = _reach(sizes, phases)
    # Between samples the curve follows the unwrapped phase, so a delay draws a spiral.
    pieces = np.abs(np.diff(phases)) / _ARC * (sizes[:-1] > _UNSEEN * reach)
    pieces = 1 + (pieces * (np.cumsum(pieces) < _MOST_POINTS)).astype(int)
    at, rank = spread(pieces)
    places, nodes = np.append(at + rank / pieces[at], len(pieces)), np.arange(len(sizes))
    curve = np.interp(places, nodes, sizes) * np.exp(1j * np.interp(places, nodes, phases))
    # No chord is drawn across turns that there are no points for.
    is_skipped = (pieces == 1) & (np.abs(np.diff(phases)) > 1)
    curve[1:][is_skipped[at]] = np.nan

    is_first = not ax.lines
    look = options if "c" in options or not is_first else {"color": STABLE} | options
    (line,) = ax.plot(curve.real, curve.imag, **look)
    colour = line.get_color()
    if is_real:
        ax.plot(curve.real, -curve.imag, color=colour, linestyle="--", linewidth=0.8, alpha=0.7)
    inside = np.flatnonzero(np.abs(curve[:-1]) < reach)
    if len(inside) > 1:
        lengths = np.nancumsum(np.abs(np.diff(curve))[inside])
        arrow = {"arrowstyle": "-|>", "color": colour, "mutation_scale": 14, "linewidth": 0}
        for index in inside[np.searchsorted(lengths, np.array([0.15, 0.5]) * lengths[-1])]:
            tail, head = ((z.real, z.imag) for z in curve[index : index + 2])
            ax.annotate("", head, tail, arrowprops=arrow | {"shrinkA": 0, "shrinkB": 0})
    if is_first:
        circle = np.exp(1j * np.linspace(0, 2 * np.pi, 200))
        ax.plot(circle.real, circle.imag, linestyle=":", **_GUIDE)
        ax.axhline(0, **_GUIDE)
        ax.axvline(0, **_GUIDE)
        ax.plot(-1, 0, "+", color=BOUNDARY, markersize=10, zorder=4)
    if reach < sizes.max(initial=0.0):
        ax.set(xlim=(-1.1 * reach, 1.1 * reach), ylim=(-1.1 * reach, 1.1 * reach))
    ax.set_aspect("equal", adjustable="box" if reach < sizes.max(initial=0.0) else "datalim")
    ax.set(xlabel="real part", ylabel="imaginary part")


def _reach(sizes: np.ndarray, phases: np.ndarray) -> float:
    """How far from the origin the picture goes: to the whole curve, unless that runs away."""
    is_growing = len(sizes) > 1 and (sizes[0] > 1.01 * sizes[1] or sizes[-1] > 1.01 * sizes[-2])
    if sizes.max(initial=0.0) < (2 if is_growing else _WIDEST):
        return float(sizes.max(initial=0.0))
    crosses = np.diff(np.floor(phases / (2 * np.pi) + 0.5)) != 0
    crossings = np.maximum(sizes[:-1], sizes[1:])[crosses]
    return max(2.0, 1.3 * crossings[crossings < _WIDEST].max(initial=0.0))
