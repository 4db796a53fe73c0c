"""An independent method of steps in SciPy, to check time responses against."""

from bisect import bisect_right

import numpy as np
from scipy.integrate import solve_ivp


def breakpoints(delays, seeds, end):
    """All sums of a seed and of delays, between 0 and the end."""
    found, fresh = set(), {0.0, *seeds}
    while fresh:
        found |= fresh
        fresh = {round(t + h, 11) for t in fresh for h in delays if t + h < end} - found
    return sorted({0.0, end} | {t for t in found if 0 < t < end - 1e-10})


def by_steps(rate, history, delays, times, *, slope=None, jumps=(), method="DOP853"):
    """x' = rate(t, x, past, past_slope) from t = 0, where the last two are functions of time.

    The positive `delays` are those at which they are read. `slope` is the history's derivative.
    """
    edges, pieces = breakpoints(delays, jumps, times[-1]), []

    def past(t):
        return history(t) if t < 0 or not pieces else pieces[piece_at(t)](t)

    def piece_at(t):
        return min(bisect_right(edges, t), len(pieces)) - 1

    def past_slope(t):
        return slope(t) if t < 0 or not pieces else rate(t, past(t), past, past_slope)

    x = np.atleast_1d(history(0.0))
    for start, end in zip(edges, edges[1:], strict=False):
        inside = start + 1e-11, end - 1e-11  # on this side of any jump
        found = solve_ivp(
            lambda t, x, inside=inside: rate(np.clip(t, *inside), x, past, past_slope),
            (start, end),
            x,
            method=method,
            rtol=1e-12,
            atol=1e-13,
            dense_output=True,
        )
        pieces.append(found.sol)
        x = found.y[:, -1]
    return np.array([past(t) for t in times])
