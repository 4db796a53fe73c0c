"""State-space plants that are too large to be multiplied out, each with its closed form."""

import numpy as np


def beam(modes, damping=0.01):
    """Lightly damped modes in dense coordinates."""
    random, omega = np.random.default_rng(0), np.arange(1, modes + 1) ** 1.5
    gains = 0.3 * random.normal(size=modes)
    A = np.kron(np.diag(omega), [[0, 1], [-1, -2 * damping]])
    B, C = np.kron(gains * omega, [0, 1])[:, None], np.kron(np.ones(modes), [1, 0])[None]
    Q = np.linalg.qr(random.normal(size=A.shape))[0]

    def response(s):
        pairs = zip(gains, omega, strict=True)
        return sum(k * w**2 / (s**2 + 2 * damping * w * s + w**2) for k, w in pairs)

    return (Q @ A @ Q.T, Q @ B, C @ Q.T, 0), response


def lags(count):
    """The chain 1 / (s + 1)^count."""
    units = np.eye(count)
    return np.eye(count, k=-1) - units, units[:, :1], units[-1:], 0
