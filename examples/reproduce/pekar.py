"""Pekař, Strmiska, Song and Dostálek: charts by quasi-polynomial approximation"""

import numpy as np
from report import raw_chart, warm

import tdsjax as tds
from tdsjax import examples

# Table I: the seconds, and the largest |abscissa| and error of frequency at the switching delays.
PRINTED = {"tustin": (748, 1.1e-6, 2.4e-8), "taylor": (1054, 1.2e-6, 1.3e-9)}
PRINTED_COEFFICIENTS = {3: "0.5", 6: "-0.0024+0.0031j", 7: "-0.3996-0.0071j", 8: "0.0020+0.0029j"}


def skater(report):
    plant, rows = examples.skater.system, []

    def chart_and_boundary(method):
        found = tds.chart(plant, examples.skater.grid(71), method=method)
        return found, found.boundary()

    with report.figure("pekar-1", "Figure 1: the skater, by both approximations", 2) as axes:
        for ax, (method, printed) in zip(axes, PRINTED.items(), strict=True):
            (found, switches), seconds = warm(chart_and_boundary, method)
            found.plot(ax)
            ax.set_title(method)
            at_switches = (plant.at(tau1=x, tau2=y) for x, y in switches.points)
            roots = np.array([tds.roots(system, n=1).values[0] for system in at_switches])
            here = (
                seconds,
                np.abs(roots.real).max(),
                np.abs(roots.imag - switches.frequencies).max(),
            )
            rows.append([method, "printed", *printed])
            rows.append([method, "here", *(f"{x:.2g}" for x in here)])
    header = ["method", "", "seconds", "largest abscissa", "largest error of frequency"]
    report.table("Table I: the switching delays (printed: on another machine)", header, rows)


def commensurate(report):
    found = tds.commensurate_approximation(examples.pekar_neutral.system, base_delay=0.3)
    rows = [
        [f"exp(-{0.3 * power:.1f} s)", printed, f"{found.coefs[power]:.5f}"]
        for power, printed in PRINTED_COEFFICIENTS.items()
    ]
    rows.append(["essential abscissa", -0.107, f"{found.abscissa:.5f}"])
    report.table("Equation (22): the commensurate approximation", ["", "printed", "here"], rows)


def neutral_ranges(report):
    example = examples.pekar_neutral
    grid = example.grid(101)
    raw = raw_chart(example.system, grid, "taylor")
    ends = np.flatnonzero(np.diff(raw.abscissa < 0, prepend=False, append=False)).reshape(-1, 2)
    exact = tds.stability_intervals(example.system, "tau", (0, 1))
    ranges = {
        "printed": [(0, 0.0821), (0.2789, 0.6734)],
        "nodes found stable by the published method": grid["tau"][ends - [0, 1]],
        "certified": exact.stable,
    }
    rows = [[k, ", ".join(f"({a:.8g}, {b:.8g})" for a, b in v)] for k, v in ranges.items()]
    report.table("Example 2: the stable ranges of the delay", ["", "ranges"], rows)
    with report.figure("pekar-neutral", "Example 2: two windows that the method misses") as (ax,):
        true = tds.chart(example.system, example.grid(401))
        ax.plot(true.axes["tau"], true.abscissa, label="certified (strong) abscissa")
        ax.plot(grid["tau"], raw.abscissa, ".", label="algorithm 2, not repaired")
        ax.axhline(0, color="k", linewidth=0.6)
        ax.set(xlabel=r"$\tau$", ylabel="spectral abscissa")
        ax.legend()


def reproduce(report, quick):
    if not quick:
        skater(report)
    commensurate(report)
    if not quick:
        neutral_ranges(report)
