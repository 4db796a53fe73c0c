"""Continuation of characteristic roots (Samukham, Uchida and Vyasarayani, 2020)."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.model.forms import Form
from tdsjax.spectrum.evaluators.registry import evaluator_of

_TOLERANCE = 1e-4
_MOST_STEPS = 48


@jax.jit
def continue_roots(start: Form, stop: Form, roots: jax.Array) -> jax.Array:
    """Carry roots of one form to another by integrating ds/dp = -f_p / f_s.

    The path is the straight line between the two forms' arrays. The results are guesses for
    Newton's method, good to about four digits. A root that runs into a double root or leaves for
    infinity is NaN.
    """
    import diffrax

    change = jax.tree.map(lambda first, last: last - first, start, stop)

    def carry(root: jax.Array) -> jax.Array:
        is_given = jnp.isfinite(root)
        origin = jnp.where(is_given, root, 0.0)
        unit = jnp.abs(origin) + (origin == 0)

        def velocity(share: Any, parts: Any, _: Any) -> jax.Array:
            s = unit * lax.complex(parts[0], parts[1])
            form = jax.tree.map(lambda first, step: first + share * step, start, change)
            slope = jax.jvp(
                lambda form: evaluator_of(form).differentiable_root(s), (form,), (change,)
            )[1]
            return jnp.where(is_given, jnp.stack([slope.real, slope.imag]) / unit, 0.0)

        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(velocity),
            diffrax.Bosh3(),
            t0=0.0,
            t1=1.0,
            dt0=0.5,
            y0=jnp.stack([origin.real, origin.imag]) / unit,
            stepsize_controller=diffrax.PIDController(rtol=_TOLERANCE, atol=_TOLERANCE),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        has_arrived = is_given & (solution.result == diffrax.RESULTS.successful)
        return jnp.where(has_arrived, unit * lax.complex(*solution.ys[0]), jnp.nan)

    roots = jnp.asarray(roots, complex)
    return jax.vmap(carry)(roots.ravel()).reshape(roots.shape)
