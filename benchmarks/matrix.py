"""The spectral abscissa of large matrix systems, beside tdcpy."""

import jax
import numpy as np
from common import best_of, print_table, timed

import tdsjax as tds


def heat(size: int, gain: float) -> list[np.ndarray]:
    """x' = 0.01 x_zz - gain x(t - 1) on the unit interval, by finite differences."""
    second = np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size)
    return [0.01 * (size + 1) ** 2 * second, -gain * np.eye(size)]


def dense(size: int) -> list[np.ndarray]:
    """Random matrices with nothing in common."""
    first, second = np.random.default_rng(0).normal(size=(2, size, size)) / np.sqrt(size)
    return [first - 1.5 * np.eye(size), second]


def ours(matrices: list[np.ndarray]) -> float:
    return float(jax.block_until_ready(tds.spectral_abscissa(tds.state_space(matrices, [0, 1]))))


def peer(matrices: list[np.ndarray]) -> float:
    import tdcpy

    system = tdcpy.RDDE(np.stack(matrices, axis=2), np.arange(2.0))
    try:
        with np.errstate(all="ignore"):
            return float(tdcpy.spectral_abscissa(system))
    except ValueError:  # it overflows on some stiff systems
        return float("nan")


def main() -> None:
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: compilations.append(event) if "backend_compile" in event else None
    )
    systems = {"heat, 100": heat(100, 2.0), "dense, 100": dense(100), "heat, 200": heat(200, 2.0)}
    rows = []
    for name, matrices in systems.items():
        compilations.clear()
        _, first = timed(lambda matrices=matrices: ours(matrices))
        compiled = len(compilations)
        value, warm = best_of(lambda matrices=matrices: ours(matrices), 3)
        other, theirs = timed(lambda matrices=matrices: peer(matrices))
        times = [f"{seconds:.3g} s" for seconds in (first, warm, theirs)]
        verdict = [f"{theirs / warm:.1f}x", f"{abs(value - other):.0e}"]
        rows.append(
            [name, compiled, *times, *(["", "tdcpy fails"] if np.isnan(other) else verdict)]
        )
    header = [
        "system, states",
        "compilations",
        "first call",
        "warm",
        "tdcpy",
        "ratio",
        "difference",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
