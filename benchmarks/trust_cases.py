"""Random systems that are hard on floating point, each with its roots from another method.

A family is one function, and a way to draw values for it together with the roots they give.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import mpmath
import numpy as np
from scipy.special import lambertw

BRANCHES = np.arange(-12, 13)


class Family(NamedTuple):
    name: str
    function: Callable
    draw: Callable  # of a random generator: the values, and every root near or right of the axis
    is_multiplied_out: bool = False  # by the user, whose rounding blurs close roots
    share: float = 1.0  # of the systems, which is less where each takes long


def spread(random, low, high, size=None):
    return 10.0 ** random.uniform(low, high, size)


def hayes_roots(a, b, tau):
    """Of s + a + b exp(-s tau), for arrays a and b."""
    z = np.atleast_1d(-b * tau * np.exp(a * tau))
    return (lambertw(z[:, None], BRANCHES) / tau - np.reshape(a, (-1, 1))).ravel()


def near_critical(random, a):
    """A gain and a delay at which s + a + b exp(-s tau) has roots near the axis, or anywhere."""
    frequency = spread(random, -0.7, 0.7)
    b, tau = np.hypot(a, frequency), np.arctan2(frequency, -a) / frequency
    return b * (1 + random.choice([-1, 1]) * spread(random, -8, -0.1)), tau


def close_modes(random, count):
    """Frequencies within 1e-5 to 1 of each other, and dampings down to 1e-8, mostly positive."""
    w = 1 + spread(random, -5, 0) * np.sort(random.uniform(0, 1, count))
    signs = np.where(random.uniform(size=count) < 0.7 / count, -1, 1) * random.choice([1, 1, 1, -1])
    z = signs * spread(random, -8, -1) * random.uniform(0.5, 1, count)
    return w, z


def mode_roots(w, z):
    upper = -z + 1j * np.sqrt(w * w - z * z)
    return np.concatenate([upper, upper.conj()])


def product_of_modes(count, multiplied_out=False):
    def factored(s, w, z, a, b, tau):
        return jnp.prod(s * s + 2 * z * s + w * w) * (s + a + b * jnp.exp(-s * tau))

    def expanded(s, plain, delayed, tau):
        return jnp.polyval(plain, s) + jnp.polyval(delayed, s) * jnp.exp(-s * tau)

    def draw(random):
        unit, (w, z), a = spread(random, -4, 4), close_modes(random, count), random.uniform(0, 2)
        b, tau = near_critical(random, a)
        b *= random.choice([0.3, 1])
        w, z, a, b, tau = w * unit, z * unit, a * unit, b * unit, tau / unit
        roots = np.concatenate([mode_roots(w, z), hayes_roots(a, b, tau)])
        if not multiplied_out:
            return {"w": w, "z": z, "a": a, "b": b, "tau": tau}, roots
        modes = np.ones(1)
        for frequency, damping in zip(w, z, strict=True):
            modes = np.polymul(modes, [1, 2 * damping, frequency**2])
        return {"plain": np.polymul(modes, [1, a]), "delayed": b * modes, "tau": tau}, roots

    share = 0.2 if count > (2 if multiplied_out else 10) else 1.0
    name = f"{count} close modes" + ", multiplied out by the user" * multiplied_out
    return Family(name, expanded if multiplied_out else factored, draw, multiplied_out, share)


def triangular_modes(size):
    def function(s, w, z, k, tau):
        return jnp.diag(s * s + 2 * z * s + w * w) + k * np.eye(size, k=1) * jnp.exp(-s * tau)

    def draw(random):
        unit, (w, z) = spread(random, -4, 4), close_modes(random, size)
        values = {"w": w * unit, "z": z * unit, "k": spread(random, -2, 1) * unit**2}
        return values | {"tau": spread(random, -1, 1) / unit}, mode_roots(w, z) * unit

    return Family(f"triangular {size} x {size} of close modes", function, draw)


def rotated_matrix(size):
    rotation = np.linalg.qr(np.random.default_rng(size).normal(size=(size, size)))[0]

    def function(s, a, b, tau, units):
        basis, inverse = units[:, None] * rotation, rotation.T / units
        return s * np.eye(size) + (basis * a) @ inverse + (basis * b) @ inverse * jnp.exp(-s * tau)

    def draw(random):
        unit, middle = spread(random, -4, 4), random.uniform(-0.3, 2)
        b, tau = near_critical(random, middle)
        a, b = (x * (1 + spread(random, -7, -0.5) * random.normal(size=size)) for x in (middle, b))
        values = {"a": a * unit, "b": b * unit, "tau": tau / unit}
        return values | {"units": spread(random, -3, 3, size)}, hayes_roots(a, b, tau) * unit

    return Family(f"dense {size} x {size} with close roots and mixed units", function, draw)


def equal_lags(order):
    def function(s, k, T, tau):
        return 1 + k * jnp.exp(-s * tau) / (T * s + 1) ** order

    def draw(random):
        unit, frequency = (
            spread(random, -4, 4),
            np.tan(random.uniform(0.1, 0.9) * np.pi / max(order, 2.2)),
        )
        tau = (np.pi - order * np.arctan(frequency)) / frequency
        k = np.hypot(1, frequency) ** order * (1 + random.choice([-1, 1]) * spread(random, -8, 0))
        k *= random.choice([1, 1, 1e-6])
        # Each root of order n of -k gives s + 1 = c exp(-s tau / n).
        c = k ** (1 / order) * np.exp(1j * np.pi * (2 * np.arange(order) + 1) / order)
        return {"k": k, "T": 1 / unit, "tau": tau / unit}, hayes_roots(1.0, -c, tau / order) * unit

    return Family(f"quotient with {order} equal lags", function, draw)


def loop_roots(A, B, C, tau, exact):
    """Of 1 + C (sI - A)^-1 B exp(-s tau): by collocation, then the rightmost by mpmath."""
    order, size = 28, len(A)
    x = np.cos(np.pi * np.arange(order + 1) / order)
    weights = (-1.0) ** np.arange(order + 1) * np.r_[2, np.ones(order - 1), 2]
    slopes = np.outer(weights, 1 / weights) / (x[:, None] - x + np.eye(order + 1))
    slopes = (slopes - np.diag(slopes.sum(axis=1))) * 2 / tau
    generator = np.block(
        [[A, -np.outer(B, np.eye(order)[-1])], [np.outer(slopes[1:, 0], C), slopes[1:, 1:]]]
    )
    roots = np.linalg.eigvals(generator)
    roots = roots[np.argsort(-roots.real)][: size + 6]
    with mpmath.workdps(30):
        s = mpmath.mpc(roots[0])
        for _ in range(2):
            step = 1e-20 * abs(s)
            value = exact(s)
            s -= value * step / (exact(s + step) - value)
    assert abs(s - roots[0]) < 1e-9 * abs(s), "the two references disagree"
    return np.append(complex(s), roots[1:])


def modal_sum(count):
    def function(s, w, z, r, tau):
        return 1 + jnp.sum(r / (s * s + 2 * z * s + w * w)) * jnp.exp(-s * tau)

    def draw(random):
        unit, (w, z), tau = (
            spread(random, -4, 4),
            close_modes(random, count),
            spread(random, -1, 0.8),
        )
        r = (
            random.choice([-1, 1])
            * spread(random, -6, -0.5)
            * random.uniform(0.2, 1, count)
            / count
        )
        A = np.block([[0 * np.eye(count), np.eye(count)], [-np.diag(w * w), -np.diag(2 * z)]])

        def exact(s):
            modes = [
                s * s + 2 * float(y) * s + mpmath.mpf(x) ** 2 for x, y in zip(w, z, strict=True)
            ]
            loop = sum(float(x) / mode for x, mode in zip(r, modes, strict=True))
            return (1 + loop * mpmath.exp(-s * tau)) * min(modes, key=abs)

        roots = loop_roots(A, np.r_[0 * r, np.ones(count)], np.r_[r, 0 * r], tau, exact)
        return {"w": w * unit, "z": z * unit, "r": r * unit**2, "tau": tau / unit}, roots * unit

    return Family(f"quotient with a sum of {count} close modes", function, draw)


def hold():
    def function(s, k, T):
        return 1 + k * (1 - jnp.exp(-s * T)) / s**2

    def draw(random):
        unit = spread(random, -4, 4)
        k = np.pi**2 / 2 * (1 + random.choice([-1, 1]) * spread(random, -8, -0.5))
        root = complex(mpmath.findroot(lambda s: s * s + k * (1 - mpmath.exp(-s)), 1j * np.pi))
        return {"k": k * unit**2, "T": 1 / unit}, np.array([root, root.conjugate()]) * unit

    return Family("zero-order hold near its limit", function, draw)


FAMILIES = [
    *map(product_of_modes, (2, 4, 10, 30)),
    *(product_of_modes(count, multiplied_out=True) for count in (1, 2, 5)),
    *map(triangular_modes, (2, 4)),
    *map(rotated_matrix, (2, 3, 4, 6)),
    *map(equal_lags, (1, 3, 6, 16)),
    *map(modal_sum, (2, 6)),
    hold(),
]
