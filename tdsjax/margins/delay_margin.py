"""The value of a parameter at which stability is first lost."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.checks import count_at_axis, real_number
from tdsjax.margins.events import Ray
from tdsjax.margins.family import family_of
from tdsjax.margins.ray import HORIZON, first_event, first_loss, reported
from tdsjax.model.layouts import Expand
from tdsjax.model.roles import delay_multiples, keeps_stability, may_bring_roots
from tdsjax.model.system import System, as_system, is_periodic, switched_off, varied_names
from tdsjax.numerics.errors import is_traced, on_host
from tdsjax.numerics.first_gradient import differentiable_question
from tdsjax.spectrum.evaluators.sampled.cells import visible_start


@differentiable_question
def delay_margin(system: System, name: str, start: Any = 0.0) -> jax.Array:
    """The least value of the parameter ``name``, from ``start`` up, at which stability is lost.

    The parameter may be a delay, a gain or anything else. The result is ``start`` if the system is
    not (strongly) stable there, ``inf`` if stability is shown never to be lost, and NaN if neither
    a loss nor its absence could be shown. A parameter that shortens a delay is followed only until
    that delay is zero. Works under jit, vmap and grad, except for a periodic system.

    Where f is a polynomial of degree up to 4 in z = exp(-s tau), a bounded march finds every
    frequency at which it has a zero with |z| = 1. Other systems take the Rouché steps of Turkulov,
    Rapaić and Malti (2021).

    Derivatives come from f(i w, margin) = 0 by the implicit function theorem, and are never NaN.
    Where two crossings tie they are those of one of them. They are zero where the result is
    ``start`` or ``inf``. Where a root only touches the axis the true ones are unbounded, and those
    returned are large or zero.

    >>> round(float(delay_margin(system("s - 0.25 + 0.5 exp(-s tau)"), "tau")), 6)
    2.418399
    """
    system = as_system(system)
    (name,) = varied_names(system, [name])
    start = real_number(start, "start")
    if is_periodic(system):
        from tdsjax.margins.periodic import margin_of  # loads parts of SciPy

        return jnp.asarray(margin_of(system, name, start))
    system = switched_off(system.at(**{name: start}), [name])
    origin = visible_start(system, name, start)
    if may_bring_roots(system, name):
        # A time constant that grows from zero brings roots from infinity, which must be counted.
        # A gain that does so takes a root away from the pole of an integrator.
        origin = start + 1 / HORIZON
    system = system.at(**{name: origin})
    count = count_at_axis(system)
    is_endless = keeps_stability(system, name)
    if is_endless is not False:
        is_endless &= count.is_stable & count.certified
        if not is_traced(is_endless) and is_endless:
            return jnp.full((), jnp.inf)
        count = count._replace(number=count.number + is_endless)  # so that nothing is walked

    def ray_in(expand: Expand | None) -> Ray:
        family = family_of(system, (name,), expand=expand, keeps_matrix=True)
        return Ray(family, origin[None], np.ones(1))

    if multiples := delay_multiples(system, name):
        ray = ray_in(Expand.ALL)
        walked = first_loss(ray, count, multiples, lambda: ray_in(None))
    else:
        ray = ray_in(None)
        walked = first_event(ray, np.inf, count, from_stable=True)
    margin = reported(walked, ray.family, start + (origin - start) * (on_host(walked.distance) > 0))
    return margin if is_endless is False else jnp.where(is_endless, jnp.inf, margin)
