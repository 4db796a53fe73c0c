"""Mismatch charts of Smith predictors built from blocks, beside their quasi-polynomials by hand.

python benchmarks/diagrams.py
"""

import numpy as np
from common import best_of, print_table, timed

import tdsjax as tds

NODES = 500
GRID = {"K": np.linspace(0.2, 2.5, NODES), "L": np.linspace(0.5, 6, NODES)}
MISMATCH = "(1 - exp(-3 s) + K exp(-L s))"

# The lags of the plant and its model, the controller, and the closed loop less the model's own
# modes; then the real part of those modes.
WORKLOADS = {
    "first order, PI": ("2 s + 1", "1.5 + 1/s", f"s (2 s + 1) + (1.5 s + 1) {MISMATCH}", -0.5),
    "first order, PI on the lag": ("2 s + 1", "2 + 1/s", f"s + {MISMATCH}", -0.5),
    "second order, PID": (
        "(3 s + 1) (s + 1)",
        "1.5 + 0.5/s + s / (0.2 s + 1)",
        f"s (0.2 s + 1) (3 s + 1) (s + 1) + (1.3 s^2 + 1.6 s + 0.5) {MISMATCH}",
        -1 / 3,
    ),
}


def measure(name, lags, controller, by_hand, hidden):
    plant, model = tds.transfer(f"K exp(-L s) / ({lags})"), tds.transfer(f"1 / ({lags})")
    loop = (plant * tds.transfer(controller).feedback(model - model * "exp(-3 s)")).feedback()
    first = timed(lambda: tds.chart(loop, GRID))[1]
    chart, warm = best_of(lambda: tds.chart(loop, GRID), 5)
    derived = tds.system(by_hand)
    expected, hand = best_of(lambda: tds.chart(derived, GRID), 6)
    error = np.abs(chart.abscissa - np.maximum(expected.abscissa, hidden)).max()
    row = [name, f"{NODES} x {NODES}", f"{chart.certified.mean():.4%}", f"{error:.0e}"]
    return [*row, f"{first:.1f} s", f"{warm:.2f} s", f"{hand:.2f} s", f"{warm / hand:.1f}x"]


def main():
    rows = [measure(name, *workload) for name, workload in WORKLOADS.items()]
    header = ["workload", "nodes", "certified", "difference", "first call", "warm", "by hand"]
    print_table([*header, "cost"], rows)


if __name__ == "__main__":
    main()
