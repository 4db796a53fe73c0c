"""The equations that hold where stability is lost, and the derivatives that follow from them."""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.margins.cell import cross
from tdsjax.margins.expansion import value_of
from tdsjax.margins.family import Family, durations
from tdsjax.margins.steps import Ending
from tdsjax.model.forms import Analytic, Array, Form, QuasiPolynomial
from tdsjax.numerics.elementary import modulus
from tdsjax.spectrum.neutral.difference import difference_of, leading_rows
from tdsjax.spectrum.neutral.strong import strong_floor


class Ray(NamedTuple):
    """The systems whose varied parameters are origin + t * direction."""

    family: Family
    origin: Array
    direction: Array

    def form(self, t: Any) -> Form:
        return self.family.form(self.origin + t * self.direction)


def singular_part(value: jax.Array) -> jax.Array:
    """A scalar that, for matrices close to ``value``, vanishes with the determinant.

    It is the Schur complement in singular vectors that are held fixed.
    """
    if not value.ndim:
        return value
    left, singular, right = jnp.linalg.svd(jnp.nan_to_num(lax.stop_gradient(value)))
    turned = left.conj().T @ value @ right.conj().T
    # Further null directions belong to other copies of a multiple root.
    lift = jnp.where(singular[:-1] > 1e-10 * singular[0], 0.0, singular[0] + 1)
    rest = jnp.linalg.solve(turned[:-1, :-1] + jnp.diag(lift), turned[:-1, -1])
    return turned[-1, -1] - turned[-1, :-1] @ rest


def chain_excess(form: Form) -> jax.Array:
    """Negative where the difference part is strongly stable, whatever the delays."""
    return reduce(jnp.maximum, map(_excess, form.differences), jnp.full((), -jnp.inf))


def _excess(form: QuasiPolynomial) -> jax.Array:
    if (part := difference_of(form)) is None:
        return jnp.full((), -jnp.inf)
    rows = np.array(leading_rows(form))
    delays = jnp.asarray(form.delays).at[rows].set(part.torus.degrees.astype(float))
    return strong_floor(replace(form, delays=delays))


def _residual(ray: Ray, place: jax.Array, ending: jax.Array, anchor: jax.Array) -> jax.Array:
    """A complex number that is zero at ``place`` = (t, frequency)."""
    t, frequency = place
    form = ray.form(t)
    residual = singular_part(value_of(form, 1j * frequency))
    if not isinstance(form, Analytic):
        lead = singular_part(jnp.asarray(form.rows.coefs[0, -1])).real
        edge = jnp.where(ending == Ending.ESCAPE, lead, (durations(form) * anchor).sum())
        if form.neutral:
            edge = jnp.where(ending == Ending.ESSENTIAL, chain_excess(form), edge)
        residual = jnp.where(ending == Ending.CROSSING, residual, lax.complex(edge, frequency))
    return residual


@jax.custom_jvp
def follow(ray: Ray, place: jax.Array, ending: jax.Array) -> jax.Array:
    """``place`` = (t, frequency), differentiable with respect to the ray as the end of a walk.

    Both must be finite. The derivative is zero unless the ending is an event on the way.
    """
    return place


@follow.defjvp
def _follow_jvp(primals: tuple, tangents: tuple) -> tuple:
    ray, place, ending = primals
    place = follow(ray, place, ending)  # so that higher derivatives are right too
    anchor = _vanishing_delay(*lax.stop_gradient((ray, place[0])))
    by_t, by_frequency = jax.jacfwd(_residual, 1)(ray, place, ending, anchor)
    change = jax.jvp(lambda ray: _residual(ray, place, ending, anchor), (ray,), tangents[:1])[1]
    area = cross(by_t, by_frequency)
    is_event = (ending >= Ending.CROSSING) & (ending <= Ending.NO_DELAY)
    scale = lax.stop_gradient(modulus(by_t) * modulus(by_frequency))
    is_regular = is_event & (jnp.abs(area) > 1e-12 * scale)
    area = jnp.where(is_regular, area, 1.0)
    by_t, by_frequency = (jnp.where(is_regular, by, 0) / area for by in (by_t, by_frequency))
    return place, jnp.stack([cross(by_frequency, change), cross(change, by_t)])


def _vanishing_delay(ray: Ray, t: jax.Array) -> jax.Array:
    """Weights that pick the delay which is about to turn negative."""
    form, slope = jax.jvp(ray.form, (t,), (jnp.ones(()),))
    if isinstance(form, Analytic):
        return jnp.zeros(0)
    left = jnp.where(durations(slope) < 0, -durations(form) / durations(slope), jnp.inf)
    return (jnp.arange(len(left)) == jnp.argmin(left)).astype(float)
