"""How the jumps of a signal move with its parameters, as in ``t > onset``.

JAX takes the derivative of a comparison to be zero. The solver gets the missing term by ending a
step on the jump, at a time that has the right derivative.
"""

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.simulation.signals import Traced

_MOST_ENTRIES = 64  # of one comparison


def _off_whole(x: jax.Array) -> jax.Array:
    return x - jnp.round(x)


# By the name of a primitive or of a function of jax.numpy: what is zero where it jumps.
_GAPS = dict.fromkeys(("gt", "ge", "lt", "le"), lambda a, b: a - b)
_GAPS |= dict.fromkeys(("rem", "remainder", "floor_divide"), lambda a, b: _off_whole(a / b))
_GAPS |= dict.fromkeys(("sign", "heaviside"), lambda a, *_: a)
_GAPS |= dict.fromkeys(("floor", "ceil"), lambda a, *_: _off_whole(a))


def _gaps(signal: Traced, t: jax.Array) -> jax.Array:
    jaxpr, gaps = signal.program.jaxpr, [jnp.ones(1)]
    for at, equation in enumerate(jaxpr.eqns):
        gap = _GAPS.get(equation.params.get("name", equation.primitive.name))
        if gap and all(
            x.aval.dtype == float and x.aval.size <= _MOST_ENTRIES for x in equation.invars
        ):
            before = jaxpr.replace(
                eqns=jaxpr.eqns[:at],
                outvars=equation.invars,
                debug_info=jaxpr.debug_info._replace(result_paths=None),
            )
            gaps.append(
                jnp.ravel(gap(*jax.core.eval_jaxpr(before, signal.constants, t, *signal.bound)))
            )
    return jnp.concatenate(gaps)


@jax.custom_jvp
def moving(stops: jax.Array, signal: Traced, start: jax.Array, end: jax.Array) -> jax.Array:
    """The stops. Each moves with the switches of the signal that lie on it, if there are any."""
    return stops


@moving.defjvp
def _moving_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    stops, signal, start, end = primals
    near, inside = 1e-12 * (end - start) + 1e-14 * abs(end), (start + end) / 2

    def speed(t: jax.Array) -> jax.Array:
        gaps, slopes = lax.stop_gradient(jax.jvp(lambda t: _gaps(signal, t), (t,), (jnp.ones(()),)))
        changes = jax.jvp(lambda signal: _gaps(signal, t), (signal,), (tangents[1],))[1]
        is_here = abs(gaps) < near * abs(slopes)
        return -(changes * jnp.where(is_here, 1 / slopes, 0)).sum() / jnp.maximum(is_here.sum(), 1)

    is_stop = stops < jnp.inf
    return stops, is_stop * jax.vmap(speed)(jnp.where(is_stop, stops, inside))
