"""The high frequencies, where a characteristic matrix with a leading identity is invertible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.sums import cauchy_radius
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.spectrum.neutral.strong import leading_angle, leading_margin


class Tail(NamedTuple):
    """Norms of a form whose leading matrix is the identity."""

    form: QuasiPolynomial
    norms: jax.Array  # (J, K) spectral norms
    extent: jax.Array  # of the numerical range of -coefs[0, 0]: rightmost point, half height

    @property
    def is_state_space(self) -> bool:
        return self.form.coefs.shape[1] == 2 and not self.form.neutral

    def radius(self, sigma: jax.Array) -> jax.Array:
        """Every root with Re s >= sigma has |Im s| and Re s below this."""
        exponents = jnp.where(self.norms > 0, -sigma * self.form.delays[:, None], 0)
        sizes = self.norms * jnp.exp(exponents)
        if self.is_state_space:
            # Stiff modes lie far along the real axis, and cost nothing here.
            reach = self.extent.max() + sizes[1:, 0].sum()
            return 1.001 * reach + 1e-13 * self.norms[0, 0]
        margin = leading_margin(self.form, sigma) if self.form.neutral else jnp.ones(())
        return cauchy_radius(list(sizes.sum(axis=0)), jnp.asarray(sizes.shape[1] - 1.0), margin)

    def angle(self, s: jax.Array) -> jax.Array:
        """The argument of det D(s), for |Im s| beyond the radius, continued from Re s = +inf."""
        coefs = self.form.coefs
        size, degree = coefs.shape[-1], coefs.shape[1] - 1
        exponents = jnp.where(self.norms.any(axis=1), -s * self.form.delays, 0)
        by_power = jnp.tensordot(jnp.exp(exponents), coefs, 1)
        if self.is_state_space:
            side = jnp.sign(s.imag)
            value = (by_power[0] + s * by_power[1]) * (-1j * side)
            return size * side * jnp.pi / 2 + _accretive_angle(value)
        value = jnp.tensordot((1 / s) ** np.arange(degree, -1, -1), by_power, 1)
        angle = size * degree * jnp.angle(s)
        if self.form.neutral:
            value = jnp.linalg.solve(by_power[-1], value)
            angle += leading_angle(self.form, s)
        return angle + _accretive_angle(value)


def tail_of(form: QuasiPolynomial) -> Tail:
    """The bounds of a balanced form."""
    coefs = jnp.asarray(form.coefs)
    constant = -coefs[0, 0]
    norms = _spectral_norms(coefs)
    skew = _spectral_norms((constant - constant.conj().T) / 2)
    right = jnp.linalg.eigvalsh((constant + constant.conj().T) / 2)[-1]
    return Tail(form, norms, jnp.stack([right, skew]))


def _spectral_norms(matrices: jax.Array) -> jax.Array:
    scale = jnp.abs(matrices).max(axis=(-2, -1))
    unit = matrices / jnp.where(scale > 0, scale, 1)[..., None, None]
    return scale * jnp.sqrt(jnp.linalg.eigvalsh(unit @ unit.conj().swapaxes(-2, -1))[..., -1])


def _accretive_angle(matrix: jax.Array) -> jax.Array:
    """The continuous argument of the determinant among matrices with a positive Hermitian part.

    Schur complements keep that property, so every pivot of an elimination without row exchanges
    has a positive real part.
    """

    def eliminate(index: jax.Array, state: tuple) -> tuple:
        matrix, angle = state
        pivot = matrix[index, index]
        return matrix - jnp.outer(matrix[:, index] / pivot, matrix[index]), angle + jnp.angle(pivot)

    return lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.zeros(())))[1]
