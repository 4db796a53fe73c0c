"""1,000 Mackey-Glass equations in one vmap, beside a loop over JiTCDDE or SciPy at equal error.

x' = gain x(t - tau) / (1 + x(t - tau)^10) - 0.1 x, from the history 1.2. The error is the largest
over all values and times. The peer gets the loosest tolerance that is as accurate as tdsjax.
"""

import warnings
from contextlib import chdir
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import jax
import numpy as np
from common import best_of, print_table, timed
from scipy.integrate import solve_ivp

import tdsjax as tds
from tdsjax.numerics.batching import cores

COUNT = 1000
SAMPLE = 25  # the peer's tolerance is found on every so-manyth value; SciPy is timed on those
HISTORY, GAIN, TAU = 1.2, 0.2, 17.0
TIMES = np.linspace(0, 10 * TAU, 101)
SWEEPS = {
    "gain 0.15 to 0.25": (np.linspace(0.15, 0.25, COUNT), np.full(COUNT, TAU)),
    "delay 10 to 25": (np.full(COUNT, GAIN), np.linspace(10, 25, COUNT)),
}
TOLERANCES = 10.0 ** -np.arange(4, 13.1, 0.25)


def rate(x, delayed, gain):
    return gain * delayed / (1 + delayed**10) - 0.1 * x


def by_steps(gains, delays, tolerance):
    """The method of steps in SciPy. Time is counted in delays, so that all values go together."""
    phases, values = TIMES / delays[:, None], np.empty((len(gains), len(TIMES)))
    state = np.full(len(gains), HISTORY)

    def past(_):
        return HISTORY

    for start in range(int(phases.max()) + 1):
        piece = solve_ivp(
            lambda t, x, past=past: delays * rate(x, past(t - 1), gains),
            (start, start + 1),
            state,
            method="DOP853",
            rtol=tolerance,
            atol=tolerance,
            dense_output=True,
        )
        past, state = piece.sol, piece.y[:, -1]
        is_inside = phases.astype(int) == start
        for lane in np.flatnonzero(is_inside.any(axis=1)):
            values[lane, is_inside[lane]] = past(phases[lane, is_inside[lane]])[lane]
    return values


def scipy_loop(gains, delays, tolerance):
    pairs = zip(gains[:, None], delays[:, None], strict=True)
    return np.concatenate([by_steps(*pair, tolerance) for pair in pairs])


def compiled_jitcdde():
    """A loop over one C module, in which the gain and the delay are control parameters."""
    import jitcdde
    import symengine

    gain, tau = symengine.symbols("gain tau")
    equation = jitcdde.jitcdde(
        [rate(jitcdde.y(0), jitcdde.y(0, jitcdde.t - tau), gain)],
        control_pars=[gain, tau],
        max_delay=max(delays.max() for _, delays in SWEEPS.values()),
        verbose=False,
    )
    with chdir(Path(__file__).parent):  # or setuptools would read this project's pyproject.toml
        equation.compile_C()

    def solve(gain, tau, tolerance):
        equation.purge_past()
        equation.constant_past([HISTORY])
        equation.set_parameters(gain, tau)
        equation.set_integration_parameters(atol=tolerance, rtol=tolerance)
        equation.adjust_diff(1e-9)  # its default width of 1e-4 would limit the accuracy
        return [equation.integrate(t)[0] for t in TIMES]

    def loop(gains, delays, tolerance):
        with warnings.catch_warnings(action="ignore"):  # of several outputs within one step
            return np.array([solve(*x, tolerance) for x in zip(gains, delays, strict=True)])

    return loop


@jax.jit
@jax.vmap
def ours(gain, tau):
    return tds.simulate(rate, HISTORY, TIMES, delays=[0, tau], gain=gain).values


def row(name, gains, delays, loop, every):
    reference = by_steps(gains, delays, 2.3e-14)  # the least that SciPy takes
    values, first = timed(partial(ours, gains, delays))
    _, warm = best_of(partial(ours, gains, delays))
    errors = np.abs(values - reference)

    def peer(every, tolerance):
        found, seconds = timed(partial(loop, gains[::every], delays[::every], tolerance))
        return np.abs(found - reference[::every]).max(), seconds * every

    goal = errors[::SAMPLE].max()
    tolerance = next((x for x in TOLERANCES if peer(SAMPLE, x)[0] <= goal), TOLERANCES[-1])
    error, seconds = min((peer(every, tolerance) for _ in range(2)), key=lambda run: run[1])
    own = f"{first:.2g} s", f"{warm:.2g} s", f"{errors.max():.0e}"
    gains = f"{seconds / warm:.1f}x", f"{seconds / cores() / warm:.1f}x"
    return name, *own, f"{seconds:.2g} s", f"{error:.0e}", *gains


if __name__ == "__main__":
    if find_spec("jitcdde"):
        peer_name, (loop, compiling), every = "JiTCDDE", timed(compiled_jitcdde), 1
        print(f"JiTCDDE compiled once, in {compiling:.2g} s.\n")
    else:
        peer_name, loop, every = "SciPy", scipy_loop, SAMPLE
    header = ["sweep", "first call", "warm", "error", f"loop over {peer_name}", "its error"]
    header += ["gain", "gain if the loop had all cores"]
    print_table(header, [row(name, *sweep, loop, every) for name, sweep in SWEEPS.items()])
