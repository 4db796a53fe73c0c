"""Square roots of rational functions with real zeros and poles, continued from the right.

The principal sqrt((R + L s)(G + C s)) also jumps across a vertical line. The continued one has cuts
on the real axis only, and so agrees with the product of the roots of its factors.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.numerics.polynomials import Polynomial
from tdsjax.spectrum.evaluators.sampled.graph import Graph
from tdsjax.spectrum.evaluators.sampled.rational import RationalParts, polynomial_zeros

BLUR = 1e-6
"""Relative to their size, the two halves of a computed double zero are closer than this."""


class Sheet(NamedTuple):
    """The zeros and poles of one radicand. Absent ones are NaN."""

    zeros: jax.Array
    poles: jax.Array
    is_continued: jax.Array  # they are real, and the radicand is positive right of them

    @property
    def ends(self) -> jax.Array:
        """Where cuts may start, to run leftwards."""
        return jnp.where(self.is_continued, jnp.append(self.zeros, self.poles), jnp.nan)

    def continued(self, root: jax.Array, s: jax.Array) -> jax.Array:
        """The principal root at s, or its negative."""
        s, fixed = lax.stop_gradient((s, root))
        angle = jnp.nansum(jnp.angle(s - self.zeros)) - jnp.nansum(jnp.angle(s - self.poles))
        is_opposite = (fixed * jnp.exp(-0.5j * angle)).real < 0
        return jnp.where(self.is_continued & is_opposite, -root, root)


def sheets_of(graph: Graph, arguments: tuple) -> tuple[Sheet, ...]:
    """One for each root that may be continued."""
    if not graph.continued:
        return ()
    rational = RationalParts(graph, arguments)
    return tuple(_sheet(*rational.of(cut.variable)) for cut in graph.continued)


def _sheet(top: Polynomial, bottom: Polynomial) -> Sheet:
    zeros, poles = (polynomial_zeros(part).places for part in (top, bottom))
    both, lead = jnp.append(zeros, poles), _leading(top) / _leading(bottom)
    is_real = ~(jnp.abs(both.imag) > BLUR * jnp.abs(both)).any()
    return Sheet(zeros.real, poles.real, is_real & (lead.real > 0) & (lead.imag == 0))


def _leading(polynomial: Polynomial) -> jax.Array:
    coefs = jnp.stack([jnp.reshape(coef + 0j, ()) for coef in reversed(polynomial)])
    return coefs[jnp.argmax(coefs != 0)]
