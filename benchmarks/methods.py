"""The published chart methods on the skater's 71 x 71 grid, beside the default and the paper."""

from functools import partial

import numpy as np
from common import best_of, print_table, timed

import tdsjax as tds
from tdsjax import examples

PRINTED_SECONDS = {"tustin": 748, "taylor": 1054}


def chart_and_boundary(method):
    found = tds.chart(examples.skater.system, examples.skater.grid(71), method=method)
    return found, found.boundary()


def main():
    rows, reference = [], None
    for method in ("ccr", "taylor", "tustin", "galerkin", "chain"):
        _, first = timed(partial(chart_and_boundary, method))
        (found, switches), warm = best_of(partial(chart_and_boundary, method), 2)
        reference = reference or found
        at_switches = (examples.skater.system.at(tau1=x, tau2=y) for x, y in switches.points)
        rows.append(
            [
                method,
                f"{first:.1f}",
                f"{warm:.2f}",
                PRINTED_SECONDS.get(method, ""),
                f"{np.abs(found.abscissa - reference.abscissa).max():.0e}",
                f"{max(abs(float(tds.spectral_abscissa(x))) for x in at_switches):.0e}",
            ]
        )
    print(
        "Certified chart and its switching points. Target: under 2 s warm for taylor and tustin.\n"
    )
    header = ["method", "first call, s", "warm, s", "Pekař et al., s", "difference from ccr"]
    print_table([*header, "largest abscissa at a switch"], rows)


if __name__ == "__main__":
    main()
