"""Long steps up a line that runs close to a chain of a scalar neutral function (Lemma 6.8).

The function can wind only where all delayed leading terms oppose the undelayed one, which is rare.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.neutral import leap
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.spectrum.neutral.difference import errors_on_line

_HOPS = 6  # from window to window of each term in one step


def leaps_along(
    form: QuasiPolynomial, sigma: jax.Array, sizes: Sequence[jax.Array]
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """A function of (omega, reach): how far up Re s = sigma f surely stays in one half-plane.

    ``sizes`` are the summed moduli of the coefficients of each power on that line.
    """
    lead, delays = form.coefs[0, -1], jnp.asarray(form.delays)[1:]
    gains = form.coefs[1:, -1] / lead
    weights = jnp.where((gains != 0) & (delays > 0), jnp.abs(gains) * jnp.exp(-sigma * delays), 0)
    errors = errors_on_line(form, sigma).sum(axis=0)
    shares = [(size + errors[k]) / jnp.abs(lead) for k, size in enumerate(sizes)]
    # The two heaviest terms rule out nearly all that more of them would.
    first = jnp.argmax(weights)
    heaviest = [first, jnp.argmax(weights.at[first].set(-1))][: len(weights)]
    terms = [
        (1 / weights[j], delays[j] / (2 * np.pi), 0.5 - jnp.angle(gains[j]) / (2 * np.pi))
        for j in heaviest
    ]
    return lambda omega, reach: leap(terms, shares, sigma, omega, reach, _HOPS)
