"""Turkulov, Rapaić and Malti: lines and regions with one number of unstable roots"""

import numpy as np

import tdsjax as tds
from tdsjax import examples

# The figures of rays and of regions, and the printed count at each starting point.
CASES = {
    "two_delays": (
        (2, 5),
        {(0, 0): 0, (1.75, 1.2): 2, (0.88, 2.73): 2, (0.2, 3.1): 2, (0.71, 3.22): 4},
    ),
    "distributed": (
        (1, 4),
        {
            (0.05, 1): 0,
            (4.9, 0.1): 2,
            (8, 0.04): 4,
            (11.3, 0.08): 2,
            (14.5, 0.04): 4,
            (17.5, 0.08): 2,
        },
    ),
}
LABELS = {"tau1": r"$\tau_1$", "tau2": r"$\tau_2$", "tau": r"$\tau$", "k": "$k$"}
COLOURS = {0: "#0072B2", 2: "#E69F00", 4: "#CC79A7"}


def named(example, values):
    return dict(zip(example.ranges, np.asarray(values, float), strict=True))


def frame(ax, example):
    """The ranges of the example, with the curves on which the count changes."""
    counts = tds.chart(example.system, example.grid(400), quantity="count")
    ax.contour(
        *counts.axes.values(), counts.unstable.T, np.arange(1, 12, 2), colors="k", linewidths=0.6
    )
    horizontal, vertical = (LABELS[name] for name in example.ranges)
    ax.set(xlabel=horizontal, ylabel=vertical)


def legend(ax):
    for count, colour in COLOURS.items():
        ax.plot([], [], color=colour, linewidth=4, label=f"{count} unstable roots")
    ax.legend(loc="upper right")


def draw_rays(ax, example, start, count):
    low, high = np.array(list(example.ranges.values())).T
    angles = 2 * np.pi * (np.arange(48) + 0.5) / 48
    rates = np.column_stack([np.cos(angles), np.sin(angles)]) * (high - low)
    to_edge = ((np.where(rates > 0, high, low) - start) / rates).min(axis=1)
    rates = rates[to_edge > 0] * to_edge[to_edge > 0, None]
    plant = example.system.at(**named(example, start))
    shares = tds.stability_distance(plant, named(example, rates.T), limit=1.0)
    for share, rate in zip(np.asarray(shares), rates, strict=True):
        ax.plot(*np.array([start, start + share * rate]).T, color=COLOURS[count], linewidth=0.8)


def draw_region(ax, example, start, count):
    plant = example.system.at(**named(example, start))
    inside = tds.stability_region(plant, example.ranges, resolution=512).inside
    centres = [
        low + (high - low) * (np.arange(512) + 0.5) / 512 for low, high in example.ranges.values()
    ]
    ax.contourf(*centres, inside.T, [0.5, 1.5], colors=[COLOURS[count]])


def draw_balls(ax, example, centres):
    angles = np.linspace(0, 2 * np.pi, 201)
    circle = np.array([np.cos(angles), np.sin(angles)])
    for norm, colour in zip((1, 2, np.inf), COLOURS.values(), strict=True):
        radii = tds.stability_radius(example.system, named(example, centres.T), norm=norm)
        unit = circle / np.linalg.norm(circle, norm, axis=0)
        for centre, radius in zip(centres, np.asarray(radii), strict=True):
            (line,) = ax.plot(*(centre[:, None] + radius * unit), color=colour)
        line.set_label(f"q = {norm}")
    ax.set(xlim=example.ranges["tau1"], ylim=example.ranges["tau2"])
    ax.legend(loc="upper right")


def reproduce(report, quick):
    rows = []
    for name, (numbers, starts) in list(CASES.items())[: 1 if quick else None]:
        example = examples.ALL[name]
        for start, printed in starts.items():
            found = tds.count_unstable(example.system.at(**named(example, start)))
            rows.append([name, start, printed, int(found)])
        drawings = list(zip(numbers, ("rays", "regions"), (draw_rays, draw_region), strict=True))
        for number, kind, draw in drawings[: 1 if quick else None]:
            with report.figure(f"turkulov-{number}", f"Figure {number}: {kind} of {name}") as (ax,):
                frame(ax, example)
                for start, count in starts.items():
                    draw(ax, example, start, count)
                legend(ax)
    if not quick:
        with report.figure("turkulov-3", "Figure 3: balls in three norms") as (ax,):
            frame(ax, examples.two_delays)
            draw_balls(ax, examples.two_delays, np.array(list(CASES["two_delays"][1])))
    report.table(
        "Unstable roots at the starting points", ["system", "point", "printed", "here"], rows
    )
