"""The equations that hold where stability is lost, and the derivatives that they give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.margins.family import Family
from tdsjax.model.forms import Array, Form
from tdsjax.numerics.elementary import cross, modulus
from tdsjax.numerics.pairs import choose
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.newton import singular_part
from tdsjax.spectrum.evaluators.registry import kind_of
from tdsjax.spectrum.neutral.strong import chain_excess

_POLISH = 1e-6  # a longer relative step is no correction of rounding


class Ray(NamedTuple):
    """The systems whose varied parameters are origin + t * direction."""

    family: Family
    origin: Array
    direction: Array

    def form(self, t: Any) -> Form:
        return self.family.form(self.origin + t * self.direction)


def _residual(ray: Ray, place: jax.Array, status: jax.Array, anchor: jax.Array) -> jax.Array:
    """A complex number that is zero at ``place`` = (t, frequency)."""
    t, frequency = place
    form = ray.form(t)
    kind = kind_of(form)
    value, lead = kind.value(form, 1j * frequency), kind.leading_coefficient(form)
    edge = jnp.where(
        status == Status.UNBOUNDED, singular_part(lead)(lead).real, form.durations @ anchor
    )
    if form.neutral:
        edge = jnp.where(status == Status.ON_CHAIN, chain_excess(form), edge)
    on_edge = lax.complex(edge, frequency)
    return jnp.where(status == Status.ON_ROOT, singular_part(value)(value), on_edge)


def polished(ray: Ray, t: jax.Array, frequency: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A simple crossing of a scalar form, after one step of Newton's method."""

    def value(t: jax.Array, frequency: jax.Array) -> jax.Array:
        form = ray.form(t)
        return kind_of(form).value(form, 1j * frequency)

    error, change = jax.linearize(value, t, frequency)
    by_t, by_frequency = change(1.0, 0.0), change(0.0, 1.0)
    area = cross(by_t, by_frequency)
    moved = t + cross(by_frequency, error) / area, frequency + cross(error, by_t) / area
    return choose(jnp.abs(moved[0] - t) < _POLISH * t, moved, (t, frequency))


@jax.custom_jvp
def differentiable_event(ray: Ray, place: jax.Array, status: jax.Array) -> jax.Array:
    """``place`` = (t, frequency), differentiable with respect to the ray as the end of a walk.

    Both must be finite. The derivative is zero unless the walk ended at an event on the way.
    """
    return place


@differentiable_event.defjvp
def _event_jvp(primals: tuple, tangents: tuple) -> tuple:
    ray, place, status = primals
    place = differentiable_event(ray, place, status)  # so that higher derivatives are right too
    anchor = _vanishing_delay(*lax.stop_gradient((ray, place[0])))
    by_t, by_frequency = jax.jacfwd(_residual, 1)(ray, place, status, anchor)
    change = jax.jvp(lambda ray: _residual(ray, place, status, anchor), (ray,), tangents[:1])[1]
    area = cross(by_t, by_frequency)
    is_event = (status >= Status.ON_ROOT) & (status <= Status.NEGATIVE_DELAY)
    scale = lax.stop_gradient(modulus(by_t) * modulus(by_frequency))
    is_regular = is_event & (jnp.abs(area) > 1e-12 * scale)
    area = jnp.where(is_regular, area, 1.0)
    by_t, by_frequency = (jnp.where(is_regular, by, 0) / area for by in (by_t, by_frequency))
    return place, jnp.stack([cross(by_frequency, change), cross(change, by_t)])


def _vanishing_delay(ray: Ray, t: jax.Array) -> jax.Array:
    """Weights that pick the delay which is about to turn negative."""
    form, slope = jax.jvp(ray.form, (t,), (jnp.ones(()),))
    left = jnp.where(slope.durations < 0, -form.durations / slope.durations, jnp.inf)
    return (jnp.arange(len(left)) == jnp.argmin(jnp.append(left, jnp.inf))).astype(float)
