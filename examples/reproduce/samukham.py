"""Samukham, Uchida and Vyasarayani: charts by continuation of characteristic roots"""

import numpy as np
from report import raw_chart, warm

import tdsjax as tds
from tdsjax import examples

# The figure, the example, and the printed seconds for Galerkin and for continuation.
CHARTS = [
    (4, "set1", 653, 108),
    (2, "five_delays", 688, 95),
    (3, "oscillator", 1083, 105),
    (5, "set2", 662, 168),
    (6, "set3", "", ""),
]


def root_crossing(report):
    plant = examples.five_delays.system.at(tau2=0.25)
    locus = tds.track_roots(plant, "tau1", np.linspace(0.001, 1, 200), n=8)
    with report.figure("samukham-1", "Figure 1: the eight rightmost roots") as (ax,):
        locus.plot(ax)
    leader = np.nanargmax(np.where(locus.roots.imag >= 0, locus.roots.real, np.nan), axis=1)
    before = np.flatnonzero(np.diff(leader))
    changes = ", ".join(f"{locus.values[i]:.3f} to {locus.values[i + 1]:.3f}" for i in before)
    rows = [["0.08, 0.33, 0.82", changes]]
    report.table("Delays at which another root becomes dominant", ["printed", "here"], rows)


def reproduce(report, quick):
    if not quick:
        root_crossing(report)
    fine, coarse = (61, 21) if quick else (2000, 100)
    rows = []
    for number, name, *printed in CHARTS[:1] if quick else sorted(CHARTS):
        example = examples.ALL[name]
        continued, seconds = warm(tds.chart, example.system, example.grid(fine))
        galerkin, slow = warm(raw_chart, example.system, example.grid(coarse), "galerkin")
        caption = f"Figure {number}: {name} by continuation and by Galerkin eigenvalues"
        with report.figure(f"samukham-{number}", caption, 2) as axes:
            continued.plot(axes[0]).set_title(f"{name} by continuation")
            galerkin.plot(axes[1]).set_title(f"{name} by Galerkin, not repaired")
        gap = np.abs(galerkin.abscissa - tds.chart(example.system, galerkin.axes).abscissa).max()
        scaled = slow * (fine / coarse) ** 2
        rows.append([name, *printed, f"{scaled:.4g}", f"{seconds:.3g}", f"{gap:.1e}"])
    report.table(
        f"Table 1: seconds for {fine} x {fine} nodes (printed: 2000 x 2000, on another machine)",
        ["system", "Galerkin, printed", "CCR, printed", "Galerkin", "CCR", "largest difference"],
        rows,
    )
    report.write(f"Both include the check by a count. Galerkin is scaled from {coarse} x {coarse}.")
