"""Distributed delays as ready terms of a characteristic function.

Each is the Laplace transform of a weight on the past, and is plain JAX. `tds.system` recognises
them, so that they bring no false root from a cleared denominator and keep their analytic bounds.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from tdsjax.model.forms import Kernel, Window

_SERIES = [(-1) ** k / math.factorial(k + 1) for k in range(16)]


def mean_exp(z: ArrayLike) -> jax.Array:
    """(1 - exp(-z)) / z, the mean of exp(-z t) over 0 <= t <= 1, smooth through z = 0."""
    z = jnp.asarray(z)
    is_small = z.real * z.real + z.imag * z.imag < 0.25
    small, large = jnp.where(is_small, z, 0.0), jnp.where(is_small, 1.0, z)
    series = jnp.zeros_like(small)
    for coef in reversed(_SERIES):
        series = series * small + coef
    return jnp.where(is_small, series, (1 - jnp.exp(-large)) / large)


# The reader finds these two by name.
@jax.jit
def tdsjax_window(s: jax.Array, width: jax.Array, shift: jax.Array) -> jax.Array:
    return mean_exp(width * (s + shift))


@jax.jit
def tdsjax_lag(s: jax.Array, rate: jax.Array, order: jax.Array) -> jax.Array:
    return (rate / (s + rate)) ** order


def _factor(function: Callable[..., jax.Array], *arguments: Any) -> jax.Array:
    """Call on scalars or vectors, whose entries the reader can pair up even after `vmap`."""
    arrays = jnp.broadcast_arrays(*(jnp.asarray(argument) * 1.0 for argument in arguments))
    if arrays[0].ndim <= 1:
        return function(*arrays)
    return function(*(array.ravel() for array in arrays)).reshape(arrays[0].shape)


def kernel_value(kernel: Kernel, s: ArrayLike) -> jax.Array:
    """The value at s of one factor of a form."""
    if isinstance(kernel, Window):
        return _factor(tdsjax_window, s, kernel.width, kernel.shift)
    return _factor(tdsjax_lag, s, kernel.rate, kernel.order)


def uniform_kernel(s: ArrayLike, start: ArrayLike, stop: ArrayLike) -> jax.Array:
    """The mean of exp(-s t) over start <= t <= stop: a delay spread evenly over that range.

    This is (exp(-s start) - exp(-s stop)) / (s (stop - start)). It is 1 at s = 0, and the point
    delay exp(-s start) where the two ends meet. It needs 0 <= start <= stop.

    >>> float(uniform_kernel(0.0, 1.0, 3.0))
    1.0
    """
    s, start, stop = map(jnp.asarray, (s, start, stop))
    return jnp.exp(-s * start) * _factor(tdsjax_window, s, stop - start, 0.0)


def exponential_kernel(s: ArrayLike, rate: ArrayLike, window: ArrayLike | None = None) -> jax.Array:
    """Memory that fades as exp(-rate t).

    Without a window the weight is rate exp(-rate t), of total 1, which gives rate / (s + rate).
    It needs rate > 0.

    With a window the weight is exp(-rate t) for 0 <= t <= window, and is **not** normalised. That
    gives (1 - exp(-window (s + rate))) / (s + rate), which has no pole, for any real rate.

    >>> float(exponential_kernel(1.0, 3.0)), float(exponential_kernel(0.0, 0.0, 2.0))
    (0.75, 2.0)
    """
    if window is None:
        return gamma_kernel(s, 1.0, rate)
    return jnp.asarray(window) * _factor(tdsjax_window, s, window, rate)


def gamma_kernel(s: ArrayLike, shape: ArrayLike, rate: ArrayLike) -> jax.Array:
    """(rate / (s + rate)) ** shape: a gamma-distributed delay with mean shape / rate.

    It needs shape > 0 and rate > 0. It is singular at s = -rate, and for a shape that is no
    integer has a branch cut to the left of that.

    >>> float(gamma_kernel(1.0, 2, 1.0))
    0.25
    """
    return _factor(tdsjax_lag, s, rate, shape)
