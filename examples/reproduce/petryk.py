"""Petryk, Cherevko and Ilika: approximation of systems with delay by chains"""

import tdsjax as tds
from tdsjax import examples

ROOTS = {10: (2.143414, 2.121493), 20: (2.131895, 2.120422), 50: (2.124817, 2.120094)}
MARGINS = {10: (2.5264, 2.4142), 20: (2.4713, 2.4173), 50: (2.4393, 2.4182), 70: (2.4332, 2.4183)}
HEADER = ["m", "order 1, printed", "order 1, here", "order 2, printed", "order 2, here"]


def compared(printed, compute):
    return [
        [links, first, f"{compute(links, 1):.6f}", second, f"{compute(links, 2):.6f}"]
        for links, (first, second) in printed.items()
    ]


def reproduce(report, quick):
    unstable, stable = examples.petryk_root.system, examples.petryk_margin.system

    def root(links, order):
        return tds.chain_approximation(unstable, links=links, order=order).abscissa

    def margin(links, order):
        return tds.chain_delay_margin(stable, "tau", links=links, order=order)

    report.table("Table 1: the rightmost root", HEADER, compared(ROOTS, root))
    report.table("Table 2: the delay margin", HEADER, compared(MARGINS, margin))
    if not quick:
        rows = [
            ["rightmost root", 0.120028, f"{tds.spectral_abscissa(unstable):.10f}"],
            ["delay margin", 2.4181, f"{tds.delay_margin(stable, 'tau'):.10f}"],
        ]
        report.table("The exact values", ["", "printed", "here"], rows)
