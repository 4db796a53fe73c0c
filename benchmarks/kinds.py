"""Charts with kernels and neutral chains beside a retarded chart, and three hard cases."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from common import best_of, print_table, timed

import tdsjax as tds

NODES = 500
BRIEF = 1.0  # seconds below which a warm call is repeated


def span(low, high, nodes=NODES):
    return np.linspace(low, high, nodes)


def retarded(s, k, tau):
    return s * s + s + 1 + k * jnp.exp(-s * tau)


def uniform(s, start, width):
    return s * s + s + 1 + 2 * tds.uniform_kernel(s, start, start + width)


def gamma(s, shape, rate):
    return s * s + s + 1 + 2 * tds.gamma_kernel(s, shape, rate)


def one_chain(s, k, tau):
    return s * s + s + 1 + k * (s * s + 0.5 * s + 2) * jnp.exp(-s * tau)


def two_chains(s, k, tau):
    return s * s * (1 + k * jnp.exp(-s * tau) + 0.3 * jnp.exp(-s)) + 2 * s + 1


BOTH, DELAYS = ("abscissa", "count"), span(0.01, 3)
OF_DEGREE_TWO = {
    "retarded": (retarded, {"k": span(0.01, 3), "tau": DELAYS}, BOTH),
    "uniform kernel": (uniform, {"start": span(0, 3), "width": span(0, 3)}, BOTH),
    "gamma kernel": (gamma, {"shape": span(1, 6), "rate": span(0.5, 5)}, BOTH),
    "one neutral delay": (one_chain, {"k": span(-1.2, 1.2), "tau": DELAYS}, BOTH),
    "two neutral delays": (two_chains, {"k": span(-0.9, 0.9), "tau": DELAYS}, BOTH),
}
HARD = {
    "neutral, tau and tau + delta": (
        "1.5 s + 3 + (0.5 s + 2) (exp(-s tau) - exp(-s (tau + delta)))",
        {"tau": span(0, 8, 201), "delta": span(-8, 10, 451)},
        ["abscissa"],
    ),
    "a gain up to 1e6": (
        "s + 1 + k exp(-s tau)",
        {"k": np.geomspace(1, 1e6, 150), "tau": span(0.01, 3, 150)},
        ["count"],
    ),
}


def measure(function, grid, quantity):
    """The nodes, those left uncertified though they are not masked, and both times."""
    plant = tds.system(function)

    def chart():
        return tds.chart(plant, grid, quantity=quantity)

    first = timed(chart)[1]
    found, warm = timed(chart)
    if warm < BRIEF:
        warm = min(warm, best_of(chart, 2)[1])
    is_valid = np.add.outer(*grid.values()) > -1e-12 if "delta" in grid else True
    return found.certified.size, np.count_nonzero(~found.certified & is_valid), first, warm


def stiff_systems(number=200):
    """Their rates are 1e2, 1e4 and 1e6. Returns their number, those without a value, and times."""
    random = np.random.default_rng(0)
    own, delayed = random.normal(size=(2, number, 3, 3))
    lanes = own - np.diag([1e2, 1e4, 1e6]), delayed, random.uniform(0.1, 2, number)
    solve = jax.jit(
        jax.vmap(lambda a, b, h: tds.spectral_abscissa(tds.state_space([a, b], [0, h])))
    )
    (_, first), (found, warm) = (timed(lambda: solve(*lanes)) for _ in range(2))
    return number, np.isnan(found).sum(), f"{first:.1f} s", f"{warm:.2f} s"


def main():
    warnings.simplefilter("ignore", tds.UncertifiedWarning)
    rows, baseline = [], {}
    for name, (function, grid, quantities) in (OF_DEGREE_TWO | HARD).items():
        for quantity in quantities:
            nodes, doubtful, first, warm = measure(function, grid, quantity)
            ratio = "" if name in HARD else f"{warm / baseline.setdefault(quantity, warm):.1f}x"
            rows.append([name, quantity, nodes, doubtful, f"{first:.1f} s", f"{warm:.2f} s", ratio])
    rows.append(["vmap over stiff 3 x 3 systems", "abscissa", *stiff_systems(), ""])
    header = ["workload", "quantity", "nodes", "uncertified", "first call", "warm", "over retarded"]
    print_table(header, rows)


if __name__ == "__main__":
    main()
