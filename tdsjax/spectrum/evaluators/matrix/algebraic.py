"""The evaluator of [[s I + P, Q], [R, W]]: differential equations, then algebraic ones.

Near any point it is a matrix like another. Far away its determinant is that of W, which brings
the chains, times that of a retarded Schur complement (Lemma 5.9).
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.matrices import (
    accretive_angle,
    range_extent,
    range_radius,
    schur_angle,
    schur_norm,
    spectral_norms,
)
from tdsjax.bounds.sums import BEYOND
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.spectrum.evaluators.matrix.evaluator import MatrixEvaluator
from tdsjax.spectrum.evaluators.weights import has_kernels
from tdsjax.spectrum.neutral.difference import leading_rows
from tdsjax.spectrum.neutral.height import chain_height
from tdsjax.spectrum.neutral.strong import leading_angle


@dataclass(frozen=True)
class AlgebraicEvaluator(MatrixEvaluator):
    """Its ``norms`` (rows, 4) are those of P, Q, R and W, and its ``extent`` is that of -P."""

    @classmethod
    def sizes_of(cls, monic: QuasiPolynomial) -> tuple[jax.Array, jax.Array]:
        sides = slice(-monic.algebraic), slice(-monic.algebraic, None)
        coefs, rounding = jnp.asarray(monic.coefs), jnp.asarray(monic.rounding)
        places = [(slice(None), 0, rows, columns) for rows in sides for columns in sides]
        errors = jnp.stack([jnp.linalg.norm(rounding[at], axis=(1, 2)) for at in places], axis=1)
        norms = jnp.stack([spectral_norms(coefs[at]) for at in places], axis=1) + errors
        return norms, range_extent(-coefs[places[0]][0], norms[0, 0]) + errors[0, 0]

    @property
    def _is_lasting(self) -> np.ndarray:
        """The rows that are in the difference part."""
        return np.isin(np.arange(len(self.norms)), [0, *leading_rows(self.form)])

    def radius_for(self, most: jax.Array, leading: jax.Array | float) -> jax.Array:
        _, q, r, _ = most @ self.norms
        margin = leading - BEYOND * (most * ~self._is_lasting) @ self.norms[:, 3]
        return range_radius(self.extent, schur_norm(most[1:] @ self.norms[1:, 0], q, r, margin))

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        radius = self.root_radius(sigma)
        if not self.form.neutral:
            return radius
        return jnp.fmin(radius, chain_height(_evened(self.monic), sigma, radius))

    def outer_angle(self, s: jax.Array) -> jax.Array:
        size, weights = self.form.algebraic, self.blocks.weights_at(s, 0.0)[0]
        constant, slope = jnp.tensordot(weights, self.monic.coefs, 1)
        value = constant + s * slope
        lasting = jnp.tensordot(weights * self._is_lasting, self.monic.coefs[:, 0], 1)
        angle = schur_angle(value, size, jnp.sign(s.imag))
        if has_kernels(self.form).any():
            block = np.s_[-size:, -size:]
            angle += accretive_angle(jnp.linalg.solve(lasting[block], value[block]))
        elif self.form.neutral:
            # The line may have been left early, where the evened lead outweighs the rest.
            lower, top = jnp.tensordot(weights, _evened(self.monic).coefs, 1)
            early = accretive_angle(jnp.linalg.solve(top, top + lower / s))
            is_early = jnp.abs(s.imag) * BEYOND**0.5 < self.root_radius(s.real)
            angle = jnp.where(is_early, early + (len(value) - size) * jnp.angle(s), angle)
        return angle + leading_angle(self.monic.difference, s)


def _evened(form: QuasiPolynomial) -> QuasiPolynomial:
    """With the algebraic columns times s: the same roots, and more at zero."""
    size = form.coefs.shape[-1]
    is_algebraic = np.arange(size) >= size - form.algebraic
    parts = form.coefs, form.rounding
    coefs, rounding = jax.tree.map(lambda x: jnp.where(is_algebraic, x[:, ::-1], x), parts)
    return replace(form, coefs=coefs, rounding=rounding, algebraic=0)
