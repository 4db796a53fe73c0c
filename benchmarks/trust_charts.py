"""A hunt for wrong nodes in tiled charts: python benchmarks/trust_charts.py [charts] [seed] [name].

Each family is a function of a gain and a delay. A random chart of it, wide or zoomed in on the
edge of stability, is compared at every certified node with roots from another method.
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from common import print_table
from scipy.special import lambertw
from trust_cases import near_critical, spread

import tdsjax as tds

CHARTS = 40  # of each family
SIDE = 72  # enough nodes for tiles
BRANCHES = np.arange(-5, 6)
ERROR, ON_AXIS = 1e-8, 2e-9  # the manual's limits, relative to the root


class Family(NamedTuple):
    name: str
    function: Callable
    # Of a generator and a rate: the fixed values, and the roots as a function of k and tau. With
    # k = 1 the delayed term has a gain of one, so that s + rate + k exp(-s tau) sets the scene.
    draw: Callable


def hayes_roots(a, b, tau):
    """Of s + a + b exp(-s tau), for each a and b along the last dimension."""
    roots = lambertw((-b * tau * np.exp(a * tau))[..., None], BRANCHES) / tau[..., None]
    return (roots - np.asarray(a)[..., None]).reshape(*roots.shape[:2], -1)


def roots_of_minus_one(order):
    return np.exp(1j * np.pi * (2 * np.arange(order) + 1) / order)


def state_space(s, k, tau, A, B):
    return s * np.eye(len(A)) - A - k * B * jnp.exp(-s * tau)


def in_random_basis(random, A, B):
    rotation = np.linalg.qr(random.normal(size=A.shape))[0]
    units = spread(random, -2, 2, len(A))
    return {
        name: units[:, None] * (rotation @ x @ rotation.T) / units
        for name, x in (("A", A), ("B", B))
    }


def modes(size, rank, is_stiff=False):
    def draw(random, rate):
        a, b = 1 + spread(random, -2, -0.4) * random.normal(size=(2, size))
        a, b = a * rate, b * (np.arange(size) < rank)
        a[rank:] = rate + spread(random, -1, 4 if is_stiff else 0.5, size - rank)

        def roots(k, tau):
            still = np.broadcast_to(-a[rank:], (SIDE, SIDE, size - rank))
            return np.concatenate([hayes_roots(a[:rank], k * b[:rank], tau), still], -1)

        return in_random_basis(random, -np.diag(a), -np.diag(b)), roots

    return Family(
        f"{size} states, feedback of rank {rank}" + ", stiff" * is_stiff, state_space, draw
    )


def defective(size):
    """A Jordan block in a loop: (s + rate)^size + k^size exp(-s tau size)."""

    def function(s, k, tau, A, B, N):
        return state_space(s, k, size * tau, A + k * N, B)

    def draw(random, rate):
        N, B = np.eye(size, k=-1), -np.eye(size, k=size - 1)
        moved = in_random_basis(random, N, B)
        values = {"A": -rate * np.eye(size), "B": moved["B"], "N": moved["A"]}
        return values, lambda k, tau: hayes_roots(rate, -k * roots_of_minus_one(size), tau)

    return Family(f"a Jordan block of {size} states, the gain inside A", function, draw)


def neutral():
    """(s + rate + k exp(-s tau)) (1 + c exp(-s ratio tau)), written as a sum."""

    def function(s, k, tau, rate, c, ratio):
        echo = c * jnp.exp(-s * ratio * tau)
        return s + rate + (s + rate) * echo + k * (1 + echo) * jnp.exp(-s * tau)

    def draw(random, rate):
        c, ratio = random.uniform(0.05, 0.95), spread(random, -0.7, 0.3)

        def roots(k, tau):
            chain = np.broadcast_to((np.log(c) + 1j * np.pi) / (ratio * tau), (SIDE, SIDE, 1))
            return np.concatenate([hayes_roots(rate, k, tau), chain], -1)

        return {"rate": rate, "c": c, "ratio": ratio}, roots

    return Family("neutral, with the chain's delay varying", function, draw)


def gamma(shape):
    """The loop (s + a)^n + k^n exp(-s tau n), for n = shape + 1 and a rate a that varies."""
    order = shape + 1

    def function(s, k, tau, rate):
        a = rate + 0.3 * k
        lags = tds.gamma_kernel(s, shape, a)
        return s + a + k**order / a**shape * lags * jnp.exp(-s * tau * order)

    def draw(random, rate):
        return {"rate": rate}, lambda k, tau: hayes_roots(
            rate + 0.3 * k, -k * roots_of_minus_one(order), tau
        )

    return Family(f"a gamma kernel of shape {shape}, its rate varying", function, draw)


def uniform():
    def function(s, k, tau, rate, width):
        return s + rate + k * tds.uniform_kernel(s, (1 - width) * tau, (1 + width) * tau)

    def draw(random, rate):
        width = random.uniform(0.02, 0.5)

        def roots(k, tau):
            """From the roots of the point delay, by Newton's method as the window opens."""
            s = hayes_roots(rate, k, tau)
            s = np.take_along_axis(s, np.argsort(-s.real)[..., :4], -1) + 1e-3j
            for half in np.r_[np.linspace(0.1, 1, 10), np.ones(30)]:
                x = half * width * tau * s
                term = k * np.exp(-s * tau) * np.sinh(x) / x
                slope = 1 + term * (half * width * tau / np.tanh(x) - 1 / s - tau)
                s = s - (s + rate + term) / slope
            return np.where(np.abs(s + rate + term) < 1e-12, s, np.nan)

        return {"rate": rate, "width": width}, roots

    return Family("a uniform kernel, both ends varying", function, draw)


FAMILIES = [
    modes(5, 5),
    modes(8, 2),
    modes(8, 1, is_stiff=True),
    defective(5),
    neutral(),
    gamma(2),
    uniform(),
]


def hunt(family, charts, random):
    tally = Counter()
    for _ in range(charts):
        rate = random.uniform(0.05, 2)
        values, roots_at = family.draw(random, rate)
        reach = np.linspace(-1, 1, SIDE) * spread(random, -5, -0.2) ** random.choice([1, 0.2])
        k, tau = (middle * (1 + reach) for middle in near_critical(random, rate))
        plant, grid = tds.system(family.function, **values), {"k": k, "tau": tau}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tds.UncertifiedWarning)
            chart, counts = tds.chart(plant, grid), tds.chart(plant, grid, quantity="count")
        roots = roots_at(k[:, None, None], tau[None, :, None])
        rightmost = np.take_along_axis(roots, roots.real.argmax(-1)[..., None], -1)[..., 0]
        is_off = np.abs(chart.abscissa - rightmost.real) > ERROR * np.abs(rightmost)
        sides = roots.real / np.abs(roots)
        is_miscounted = (counts.unstable < (sides > ON_AXIS).sum(-1)) | (
            counts.unstable > (sides > -ON_AXIS).sum(-1)
        )
        is_known = ~np.isnan(roots).any(-1)
        wrong = is_known & ((is_off & chart.certified) | (is_miscounted & counts.certified))
        tally.update(nodes=is_known.sum(), wrong=wrong.sum())
        tally["uncertified"] += (is_known & ~(chart.certified & counts.certified)).sum()
        for i, j in np.argwhere(wrong)[:1]:
            answer = chart.abscissa[i, j], counts.unstable[i, j]
            print(f"WRONG, {family.name}: {answer} for {rightmost[i, j]} at {k[i], tau[j], rate}")
    return tally


def main(charts=CHARTS, seed=0, part=""):
    rows = []
    for index, family in enumerate(FAMILIES):
        if part in family.name:
            start = time.process_time()
            tally = hunt(family, int(charts), np.random.default_rng([int(seed), index]))
            share = tally["uncertified"] / tally["nodes"]
            rows.append([family.name, f"{tally['nodes']:,}", tally["wrong"], f"{share:.3%}"])
            print(*rows[-1], f"{time.process_time() - start:.0f} s", file=sys.stderr, flush=True)
    print_table(["family", "nodes", "wrong", "uncertified"], rows)
    return sum(row[2] for row in rows)


if __name__ == "__main__":
    sys.exit(bool(main(*sys.argv[1:])))
