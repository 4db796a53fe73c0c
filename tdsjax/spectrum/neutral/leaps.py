"""Long steps up a line that runs close to a chain of a scalar neutral function.

Divided by its leading term, f has a real part of at least sum_j a_j (1 - cos d_j) - excess(omega),
where a_j is the size of a delayed leading term and d_j its phase away from opposing the undelayed
one. So f can wind only where all those phases are near zero at once, which is rare.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.polynomials import Polynomial, horner

_HOPS = 6


def leaps_along(
    form: QuasiPolynomial, sigma: jax.Array, sizes: Polynomial
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """A function of (omega, reach): how far up Re s = sigma f surely stays in one half-plane.

    ``sizes`` are the summed moduli of the coefficients of each power on that line.
    """
    lead, delays = form.coefs[0, -1], jnp.asarray(form.delays)[1:]
    gains = form.coefs[1:, -1] / lead
    weights = jnp.where((gains != 0) & (delays > 0), jnp.abs(gains) * jnp.exp(-sigma * delays), 0)
    shares = [size / jnp.abs(lead) for size in sizes]
    # Phases are in turns. The two heaviest terms rule out nearly all that more of them would.
    first = jnp.argmax(weights)
    heaviest = [first, jnp.argmax(weights.at[first].set(-1))][: len(weights)]
    terms = [
        (1 / weights[j], delays[j] / (2 * np.pi), 0.5 - jnp.angle(gains[j]) / (2 * np.pi))
        for j in heaviest
    ]

    def leap(omega: jax.Array, reach: jax.Array) -> jax.Array:
        lowest = jnp.maximum(omega, -omega - reach)
        excess = horner(shares, lowest + jnp.abs(sigma)) / lowest ** (len(sizes) - 1) - 2
        excess = jnp.maximum(excess, 0) + 64 * EPSILON
        windows = []
        for lightness, speed, offset in terms:
            phase, depth = omega * speed + offset, excess * lightness
            # acos(1 - depth) <= sqrt(2 depth) (1 + 0.3 depth) for depth <= 2.
            half = jnp.sqrt(2 * depth) * (1 + 0.3 * depth) / (2 * np.pi)
            half += 8 * EPSILON * (jnp.abs(phase) + reach * speed + 1)
            windows.append((phase + half, 2 * half, speed, 1 / speed))
        length = jnp.zeros(())
        for _ in range(_HOPS):
            for start, width, speed, period in windows:
                place = start + length * speed
                place -= jnp.floor(place)
                length += jnp.where(place > width, (1 - place) * period, 0)
        return jnp.where(lowest > 0, length, 0)

    return leap
