"""The difference part L(s) = sum_j coefs[j, -1] exp(-s delays[j]) of a neutral form.

Pure JAX for one form, scalar or matrix, to be used under ``jit`` and ``vmap``. Scalar forms with
independent delays have closed forms; the others need a search over the torus of phases.
"""

from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds import neutral as bounds
from tdsjax.model.forms import Array, Form, QuasiPolynomial
from tdsjax.numerics.linear import norms_of
from tdsjax.spectrum.neutral.difference import (
    Difference,
    by_degree,
    difference_of,
    errors_on_line,
    leading_rows,
    multipliers,
)
from tdsjax.spectrum.neutral.subdivision import least_on_torus
from tdsjax.spectrum.neutral.torus import highest_line


@jax.jit
def strong_floor(form: QuasiPolynomial) -> jax.Array:
    """The strong essential abscissa: the least line that small delay changes keep chains left of.

    It is -inf without a delayed leading term, and +inf if no line has that property.
    Differentiable with respect to the form.
    """
    part = difference_of(form)
    if part is None:
        return jnp.array(-jnp.inf)
    fixed = part._replace(
        gains=lax.stop_gradient(part.gains), delays=lax.stop_gradient(part.delays)
    )
    if part.has_closed_form:
        sigma = bounds.independent_line(fixed.sizes(), fixed.delays)
        phases = jnp.pi - jnp.angle(fixed.gains)
    else:
        sigma, phases = highest_line(fixed)
    # A delayed leading term alone is of advanced type; with none the degree is not the form's.
    degenerate = jnp.where(form.coefs[1:, -1].any() & ~form.coefs[0, -1].any(), jnp.inf, jnp.nan)
    sigma = jnp.where(jnp.isfinite(fixed.gains).all(), sigma, degenerate)
    return _follow_line(part.gains, part.delays, sigma, phases, 1.0 * part.torus.degrees)


@jax.custom_jvp
def _follow_line(
    gains: jax.Array, delays: jax.Array, sigma: jax.Array, phases: jax.Array, degrees: Array
) -> jax.Array:
    """``sigma``, differentiable as a zero of det(I + sum gains e^(i phases - sigma delays)).

    The phases maximise sigma, so their own change has no first-order effect.
    """
    return sigma


@_follow_line.defjvp
def _follow_line_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    gains, delays, sigma, phases, degrees = primals
    sigma = _follow_line(*primals)
    line = jnp.where(jnp.isfinite(sigma), sigma, 0)
    factors = jnp.exp(1j * phases - line * delays)
    factors = jnp.where(jnp.isfinite(factors), factors, 0)
    blocks = gains if gains.ndim == 3 else gains[:, None, None]
    projector = jnp.ones((1, 1))
    if gains.ndim == 3:
        left, _, right = jnp.linalg.svd(jnp.eye(gains.shape[1]) + jnp.tensordot(factors, gains, 1))
        projector = jnp.outer(left[:, -1], right[-1]).conj()
    else:
        # A multiple zero is a simple zero of a derivative.
        for _ in range(min(len(gains) - 1, 3)):
            slopes = factors * gains * degrees
            is_multiple = jnp.abs(slopes.sum()) < 1e-9 * jnp.abs(slopes).sum()
            factors = jnp.where(is_multiple, factors * degrees, factors)
    by_gain = factors[:, None, None] * projector
    terms = jnp.sum(by_gain * blocks, axis=(1, 2))
    slope = terms @ delays
    usable = jnp.isfinite(sigma) & jnp.isfinite(1 / slope)
    by_gain = jnp.where(usable, by_gain / slope, 0).reshape(gains.shape)
    by_delay = jnp.where(usable, -line * terms / slope, 0)
    return sigma, jnp.sum(by_gain * tangents[0]).real + by_delay.real @ tangents[1]


@jax.jit
def leading_margin(form: QuasiPolynomial, sigma: jax.Array) -> jax.Array:
    """A lower bound of |L(s)|, or of its least singular value, over Re s >= sigma; 0 if none."""
    form = lax.stop_gradient(form)
    part, rows, constant = difference_of(form), leading_rows(form), form.coefs[0, -1]
    margin = bounds.least_value(constant, 0.0)
    if part is not None:
        terms = part._replace(gains=form.coefs[np.array(rows), -1]).weighted(-sigma * part.delays)
        sizes = norms_of(terms, form.is_matrix)
        margin = bounds.least_value(constant, sizes)
    if part is not None and not part.has_closed_form:
        # With no zero on the torus, one point of it tells whether there is none further right.
        is_free = _disc(part, sigma).is_free
        margin = least_on_torus(constant, terms, sizes, part.torus.windings, margin, is_free)
    margin -= errors_on_line(form, sigma)[np.array([0, *rows]), -1].sum()
    return jnp.where(margin > 0, margin, 0)


@jax.jit
def leading_angle(form: QuasiPolynomial, s: jax.Array) -> jax.Array:
    """The argument of det(L(s) / L(+inf)), continued from Re s = +inf to right of the floor."""
    part = difference_of(lax.stop_gradient(form))
    if part is None:
        return jnp.zeros(())
    if part.has_closed_form:  # Lemma 6.2: the real part is positive
        return jnp.angle(1 + part.weighted(-s * part.delays).sum())
    return _disc(part, s).angle


def _disc(part: Difference, s: jax.Array) -> bounds.Disc:
    """Of det(I + sum_j gains[j] exp(-s delays[j]) z^degrees[j]), as a polynomial in z."""
    terms = part.weighted(-s * part.delays)
    if part.is_matrix:
        return bounds.multiplier_disc(multipliers(terms, part.torus.degrees))
    return bounds.schur_cohn(by_degree(terms, part.torus.degrees))


def chain_excess(form: Form) -> jax.Array:
    """Negative where the difference part is strongly stable, whatever the delays."""
    return reduce(jnp.maximum, map(_excess, form.differences), jnp.full((), -jnp.inf))


def _excess(form: QuasiPolynomial) -> jax.Array:
    if (part := difference_of(form)) is None:
        return jnp.full((), -jnp.inf)
    rows = np.array(leading_rows(form))
    delays = jnp.asarray(form.delays).at[rows].set(part.torus.degrees.astype(float))
    return strong_floor(replace(form, delays=delays))
