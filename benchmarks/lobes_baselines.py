"""The largest multiplier of a milling process by the two usual methods, in NumPy alone.

Both keep only the displacements as history, and compute once what the nodes of a chart share.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy.linalg import expm


class Process:
    """M q'' + C q' + K q = -depth H(t) (q(t) - q(t - T)), for modes (direction, kg, Hz, ratio)."""

    def __init__(self, modes, teeth, kt, kn, immersion, direction):
        self.axes, self.mass, hertz, ratio = map(np.array, zip(*modes, strict=True))
        self.teeth, self.kt, self.kn, self.omega = teeth, kt, kn, 2 * np.pi * hertz
        arc = np.arccos(1 - 2 * immersion)
        self.entry, self.exit = (0.0, arc) if direction == "up" else (np.pi - arc, np.pi)
        self.size = len(modes)
        # Velocities are divided by the natural frequencies, which saves digits.
        omega = np.diag(self.omega)
        self.free = np.block([[0 * omega, omega], [-omega, -2 * ratio * omega]])
        # Time starts as a tooth enters, so the only jump inside a period is where one leaves.
        leaves = round(arc * teeth / (2 * np.pi), 14) % 1
        self.edges = [0.0, leaves, 1.0] if leaves else [0.0, 1.0]

    def cutting(self, phases, inside=None):
        """H / (M omega) at phases of the period, for the teeth that cut at the phase `inside`."""

        def angles(at):
            return self.entry + 2 * np.pi * (at[:, None] + np.arange(self.teeth)) / self.teeth

        cuts = angles(phases if inside is None else np.full(1, inside)) < self.exit
        sin, cos = np.sin(angles(phases)), np.cos(angles(phases))
        force = np.array([self.kt * cos + self.kn * sin, self.kn * cos - self.kt * sin]) * cuts
        force = force[self.axes] / (self.mass * self.omega)[:, None, None]
        return np.einsum("itj,ktj->tik", force, np.array([sin, cos])[self.axes])


def largest(matrix):
    values = np.linalg.eigvals(matrix)
    value = values[np.abs(values).argmax()]
    return complex(value.real, abs(value.imag))


def semi_discretisation(process, steps=40):
    """The updated method of Insperger and Stépán (2004), as a function of rpm and depth."""
    m, fine = process.size, 500 * steps
    means = process.cutting((np.arange(fine) + 0.5) / fine).reshape(steps, -1, m, m).mean(axis=1)
    # The state, then the displacements 1 to `steps` steps ago.
    start = np.eye(2 * m, (2 + steps) * m)
    ago = [slice(m), *(slice((1 + j) * m, (2 + j) * m) for j in range(1, steps + 1))]

    def multiplier(rpm, depth):
        blocks = np.zeros((steps, 3 * m, 3 * m))
        blocks[:, : 2 * m, : 2 * m] = process.free
        blocks[:, m : 2 * m, :m] -= depth * means
        blocks[:, m : 2 * m, 2 * m :] = depth * means
        maps = expm(blocks * (60 / (process.teeth * rpm * steps)))[:, : 2 * m]
        state, history = start, []
        for i, (own, delayed) in enumerate(
            zip(maps[..., : 2 * m], maps[..., 2 * m :] / 2, strict=True)
        ):
            history.append(state[:m])
            state = own @ state
            state[:, ago[steps - i]] += delayed
            state[:, ago[steps - i - 1]] += delayed
        return largest(np.concatenate([state, *history[::-1]]))

    return multiplier


def collocation(process, spare=12, per_radian=1.0):
    """Chebyshev collocation in the cut and the exact free vibration outside it, after Butcher et
    al. (2009). The degree is `spare`, and `per_radian` more for each radian of vibration."""
    m, n = process.size, 2 * process.size
    pieces = [
        (a, b, process.cutting(np.linspace(a, b, 5), (a + b) / 2).any())
        for a, b in pairwise(process.edges)
    ]
    rates, vectors = np.linalg.eig(process.free)
    inverse = np.linalg.inv(vectors)

    @cache
    def operators(a, b, degree):
        x = (1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2
        signs = np.r_[2, np.ones(degree - 1), 2] * (-1) ** np.arange(degree + 1)
        D = np.outer(signs, 1 / signs) / (x[:, None] - x + np.eye(degree + 1))
        D = (D - np.diag(D.sum(axis=1))) / (b - a)
        forced = np.zeros((degree, n, degree, n))
        at = np.arange(degree)
        forced[at, m:, at, :m] = process.cutting(a + (b - a) * x[1:], (a + b) / 2)
        kept = np.arange(degree * n).reshape(degree, n)[:, :m].ravel()
        forced = forced.reshape(degree * n, -1)
        parts = np.kron(D[1:, 1:], np.eye(n)), np.kron(np.eye(degree), process.free), forced
        return *parts, -np.kron(D[1:, :1], np.eye(n)), forced[:, kept], kept

    def multiplier(rpm, depth):
        period = 60 / (process.teeth * rpm)
        radians = per_radian * process.omega.max() * period
        degrees = [int(spare + radians * (b - a)) * cuts for a, b, cuts in pieces]
        monodromy = np.zeros((n + m * sum(degrees),) * 2)
        state, row = np.eye(n, len(monodromy)), n
        for (a, b, cuts), degree in zip(pieces, degrees, strict=True):
            if not cuts:
                state = ((vectors * np.exp(rates * period * (b - a))) @ inverse).real @ state
                continue
            derivative, free, forced, first, delayed, kept = operators(a, b, degree)
            own, right = slice(row, row + m * degree), first @ state
            right[:, own] += period * depth * delayed
            values = np.linalg.solve(derivative - period * (free - depth * forced), right)
            monodromy[own], state, row = values[kept], values[-n:], own.stop
        monodromy[:n] = state
        return largest(monodromy)

    return multiplier
