"""The rightmost root of a form with lags, where it lies left of the singularity of a lag.

The bounds of the kernels' evaluators end there, so the form is searched as any analytic function.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.forms import Analytic, Form, Lag, QuasiPolynomial
from tdsjax.model.kernels import kernel_value
from tdsjax.numerics.polynomials import horner


def is_at_lag(form: Form, abscissa: Any) -> bool:
    """Whether a concrete abscissa is only the singularity of a lag."""
    rows = form.kernels if isinstance(form, QuasiPolynomial) else ()
    return any(isinstance(k, Lag) and abscissa == -k.rate for row in rows for k in row)


def as_analytic(form: QuasiPolynomial) -> Analytic:
    """The same function, with the same derivatives."""
    leaves, tree = jax.tree.flatten(form)
    return Analytic(tuple(leaves), _function(tree), form.is_real)


@lru_cache(maxsize=128)
def _function(tree: Any) -> Callable[..., jax.Array]:
    def function(s: jax.Array, *leaves: jax.Array) -> jax.Array:
        form, total = jax.tree.unflatten(tree, leaves), jnp.zeros((), complex)
        for row, kernels in enumerate(form.kernels):
            factor = jnp.exp(-s * form.delays[row]) if row else np.ones((), complex)
            for k in kernels:
                # As a power of an affine function, the cut of a lag is known to be a ray.
                factor *= (1 + s / k.rate) ** -k.order if isinstance(k, Lag) else kernel_value(k, s)
            total += factor * horner(list(form.coefs[row]), s)
        return total

    return function
