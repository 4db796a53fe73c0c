"""The greatest gain by another method: a fine grid in NumPy, whose highest peaks are refined."""

import numpy as np
from scipy.optimize import minimize_scalar


def greatest_gain(response, extra=()):
    def gain(omega):
        values = response(1j * np.atleast_1d(omega))
        return np.abs(values) if values.ndim == 1 else np.linalg.norm(values, 2, axis=(1, 2))

    omega = np.unique([*np.geomspace(1e-7, 300, 4000), *np.linspace(0.01, 40, 4000), *extra])
    gains = gain(omega)
    peaks = np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] >= gains[2:])) + 1

    def refined(at):
        bounds = omega[[at - 1, at + 1]] - omega[at]
        found = minimize_scalar(
            lambda x: -gain(omega[at] + x)[0], bounds=bounds, options={"xatol": 1e-13}
        )
        return -found.fun

    return max([gains.max(), *map(refined, peaks[np.argsort(-gains[peaks])][:4])])
