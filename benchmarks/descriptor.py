"""Spectral abscissas of descriptor systems, beside tdcpy's strong spectral abscissa.

A change of coordinates moves no root, so the first two systems must have the same abscissas.
"""

import warnings

import jax
import numpy as np
from common import best_of, print_table, timed

import tdsjax as tds

TARGET = 20
SWEPT, SAMPLE = 50, 5  # the values of a delay, and those of them that tdcpy solves


def loop():
    """x' = A x + B u(t - 5), y = x + D1 u(t - 2.5) + D2 u(t - 5), u = K y, of TDS-CONTROL."""
    matrices = np.zeros((3, 7, 7))
    matrices[0, :3, :3] = [[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]]
    matrices[0, 3:6, :3], matrices[0, 3:, 3:] = np.eye(3), -np.eye(4)
    matrices[0, 6, 3:6] = 0.0409, 0.0612, 0.3837
    matrices[1, 3:6, 6] = 3, 4, 1
    matrices[2, :6, 6] = -0.1, -0.2, 0.1, 0.4, -0.4, -0.4
    return np.diag([1.0, 1, 1, 0, 0, 0, 0]), matrices, [0, 2.5, 5]


def random_model(states, algebraic):
    """Dense and neutral, with one delay."""
    size = states + algebraic
    matrices = np.random.default_rng(0).normal(size=(2, size, size)) / np.sqrt(size)
    matrices[0] -= 1.5 * np.eye(size)
    matrices[1, states:] *= 0.5
    return np.diag(1.0 * (np.arange(size) < states)), matrices, [0, 1.0]


def rotated(E, matrices, delays):
    """The same system in coordinates in which E is dense."""
    left, right = np.linalg.qr(np.random.default_rng(1).normal(size=(2, *E.shape)))[0]
    return left @ E @ right, left @ matrices @ right, delays


def peer(E, matrices, delays):
    import tdcpy

    system = tdcpy.DDAE(np.moveaxis(matrices, 0, 2), np.array(delays, float), E=E)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        return float(tdcpy.strong_spectral_abscissa(system))


def compare(E, matrices, delays):
    """Two rows: one system, and a sweep of its longest delay in one vmap."""
    plant = tds.descriptor(E, matrices, [*delays[:-1], "tau"], tau=delays[-1])
    taus = delays[-1] * np.linspace(0.9, 1.1, SWEPT)
    sweep = jax.jit(jax.vmap(lambda tau: tds.spectral_abscissa(plant.at(tau=tau))))
    step = SWEPT // SAMPLE
    jobs = {
        "one": (lambda: tds.spectral_abscissa(plant), delays[-1:]),
        f"{SWEPT} delays": (lambda: sweep(taus), taus[::step]),
    }
    for name, (ours, sample) in jobs.items():
        _, first = timed(ours)
        values, warm = best_of(ours, 5 if name == "one" else 1)
        others, theirs = best_of(
            lambda sample=sample: [peer(E, matrices, [*delays[:-1], tau]) for tau in sample], 2
        )
        theirs *= values.size / len(sample)
        own = np.ravel(values)[::step]
        worst = np.abs(own - others).argmax()
        times = [f"{seconds:.3g} s" for seconds in (first, warm, theirs)]
        yield [name, *times, f"{theirs / warm:.0f}x", f"{own[worst]:.10f}", f"{others[worst]:.10f}"]


def main():
    systems = {
        "loop, 3 + 4": loop(),
        "the same, dense E": rotated(*loop()),
        "random, dense E, 15 + 5": rotated(*random_model(15, 5)),
        "random, dense E, 50 + 20": rotated(*random_model(50, 20)),
    }
    rows = [[name, *row] for name, model in systems.items() for row in compare(*model)]
    ratio = f"ratio (target {TARGET}x)"
    header = ["states + algebraic", "abscissas", "first call", "warm", "tdcpy", ratio]
    print_table([*header, "ours, where they differ most", "tdcpy's"], rows)


if __name__ == "__main__":
    main()
