"""Checks of what users give to the analyses of this package."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Array
from tdsjax.model.system import System, form_of
from tdsjax.numerics.errors import TdsError, is_traced, on_host
from tdsjax.spectrum.count import Count, count_right_of
from tdsjax.spectrum.evaluators.registry import kind_of, prepared


def real_array(value: Any, what: str) -> Array:
    """``value`` as a float array; concrete entries must be finite."""
    traced = is_traced(value)
    array = jnp.asarray(value) if traced else np.asarray(value)
    if array.dtype.kind not in "iuf" or not (traced or np.isfinite(array).all()):
        raise TdsError(f"{what} must be real and finite, not {value!r}.")
    return array.astype(float)


def real_number(value: Any, what: str) -> Array:
    """``value`` as a float scalar."""
    number = real_array(value, what)
    if number.ndim:
        raise TdsError(f"{what} must be one number. Use jax.vmap for several.")
    return number


def upper_limit(limit: Any) -> Array:
    """A positive number, which may be infinite."""
    if isinstance(limit, float) and limit == math.inf:
        return np.asarray(limit)
    number = real_number(limit, "limit")
    if not is_traced(limit) and limit <= 0:
        raise TdsError(f"limit is {limit}. Give a positive number.")
    return number


def finite_range(bounds: Any, name: str) -> tuple[float, float]:
    """The ends of a range given as (low, high)."""
    try:
        low, high = map(float, () if isinstance(bounds, str) else bounds)
    except (TypeError, ValueError):
        raise TdsError(f"The range of {name} must be two plain numbers (low, high).") from None
    if not (math.isfinite(low) and math.isfinite(high) and low < high):
        raise TdsError(
            f"The range of {name} is ({low}, {high}). Give finite ends, the lower first."
        )
    return low, high


def stacked(values: Any, what: str) -> Array:
    """The values in a dict of parameters, broadcast together and stacked along a last axis."""
    if not isinstance(values, Mapping) or not values:
        raise TdsError(f'{what} must be a dict of parameters, such as {{"tau": 1.0, "k": 0.5}}.')
    arrays = [real_array(value, f"The entry for {name}") for name, value in values.items()]
    xp: Any = jnp if is_traced(arrays) else np
    try:
        return xp.stack(xp.broadcast_arrays(*arrays), axis=-1)
    except ValueError:
        shapes = ", ".join(str(array.shape) for array in arrays)
        raise TdsError(f"The shapes in {what} are {shapes}. Give shapes that broadcast.") from None


def count_at_axis(system: System) -> Count:
    """The count at a starting point, which must have no singularity right of the axis."""
    form = prepared(form_of(system))
    if is_traced(form):
        form = lax.stop_gradient(form)
    if not is_traced(form):
        kind_of(form).check_region(form, (0.0, math.inf, -math.inf, math.inf))
    return on_host(count_right_of(form, 0.0))


def require_concrete(system: Any, function: str) -> None:
    """Refuse traced values where the size of the result depends on them."""
    if is_traced(system):
        raise TdsError(
            f"{function} needs plain numbers, so call it outside jit, vmap and grad. "
            "delay_margin, stability_distance and stability_radius work inside them."
        )
