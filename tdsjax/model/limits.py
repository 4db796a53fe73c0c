"""The value of a function at a removable singularity, where its formula gives NaN.

It is the mean over a circle round the point. The Laurent series on two circles agree where rounding
is small and nothing else is singular between them, and a negative power in them is a true pole.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.structure import Function
from tdsjax.numerics.contexts import as_written
from tdsjax.numerics.errors import is_traced

_RADII = 10.0 ** np.arange(-24, 13, 0.5)
_POWERS = np.arange(-8, 8)
_CIRCLE = np.exp(2j * np.pi * (np.arange(16) + 0.3) / 16)
_OUTER = 1.25
_AGREEMENT = 1e-11  # met between the rounding error of a small circle and the curvature of a large


class _Isolation(NamedTuple):
    is_open: jax.Array  # for each point: not finite, and perhaps a singularity
    is_due: jax.Array


class _Repair(NamedTuple):
    values: jax.Array
    radii: jax.Array
    is_open: jax.Array


def values_at(function: Function, points: jax.Array, inputs: list[Any]) -> jax.Array:
    """The function at each point of an array, with its limit where it has one."""
    if as_written.value:
        return _plain(function, points, inputs)
    if is_traced((points, inputs)):
        return _jitted(function, points, inputs)
    values = _plain(function, points, inputs)
    if is_traced(values) or not np.isfinite(values).all():
        return _jitted(function, points, inputs)
    return values


def _plain(function: Function, points: jax.Array, inputs: list[Any]) -> jax.Array:
    if not points.ndim:
        return function(points, *inputs)
    values = jax.vmap(lambda point: function(point, *inputs))(points.ravel())
    return values.reshape(points.shape + values.shape[1:])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_limits(function: Function, points: jax.Array, inputs: list[Any]) -> jax.Array:
    return _repaired(function, points, inputs)[0]


@_with_limits.defjvp
def _with_limits_jvp(function: Function, primals: tuple, tangents: tuple) -> tuple:
    radii = _repaired(function, *lax.stop_gradient(primals))[1]

    def around(points: jax.Array, inputs: list[Any]) -> jax.Array:
        corners = points[..., None] + radii[..., None] * _CIRCLE[::4]
        return _plain(function, corners, inputs).mean(axis=points.ndim)

    def smooth(*arguments: Any) -> jax.Array:
        return lax.cond(radii.any(), around, partial(_plain, function), *arguments)

    return _with_limits(function, *primals), jax.jvp(smooth, primals, tangents)[1]


_jitted = jax.jit(_with_limits, static_argnums=0)


def _repaired(function: Function, points: jax.Array, inputs: list[Any]) -> tuple[Any, Any]:
    """The values, and the radius of the circle at each point that took one.

    Both loops are skipped where all values are finite, even under vmap.
    """
    flat = points.ravel()
    values = _plain(function, flat, inputs)
    if not flat.size:
        return values.reshape(points.shape + values.shape[1:]), jnp.zeros(points.shape)

    def are_finite(values: jax.Array) -> jax.Array:
        return jnp.isfinite(values).reshape(len(flat), -1).all(axis=1)

    def isolate(state: _Isolation) -> _Isolation:
        """An overflow, unlike a singularity, is there at the points beside it too."""
        beside = flat + (1e-6 * jnp.abs(flat) + 1e-12) * jnp.where(state.is_due, _CIRCLE[0], 0)
        is_alone = are_finite(_plain(function, beside, inputs))
        return _Isolation(state.is_open & is_alone, jnp.array(False))

    def repair(state: _Repair) -> _Repair:
        index = jnp.argmax(state.is_open)
        mended = *_limit(function, flat[index], inputs, state.values[index]), False
        return _Repair(*(x.at[index].set(y) for x, y in zip(state, mended, strict=True)))

    is_open = ~are_finite(values)
    found = lax.while_loop(lambda state: state.is_due, isolate, _Isolation(is_open, is_open.any()))
    start = _Repair(values, jnp.zeros(len(flat)), found.is_open)
    values, radii, _ = lax.while_loop(lambda state: state.is_open.any(), repair, start)
    return values.reshape(points.shape + values.shape[1:]), radii.reshape(points.shape)


def _limit(
    function: Function, point: jax.Array, inputs: list[Any], value: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """``value`` with the limit in each entry that is not finite and has one, and the radius."""
    is_missing = ~jnp.isfinite(value).ravel()
    circles = point + _RADII[:, None, None] * np.outer([1, _OUTER], _CIRCLE)
    samples = _plain(function, circles, inputs).reshape(*circles.shape, -1)
    inner, outer = jnp.moveaxis(_CIRCLE ** -_POWERS[:, None] / 16 @ samples, 1, 0)
    size = jnp.abs(samples).max(axis=(1, 2))
    misfit = jnp.abs(inner - outer / _OUTER ** _POWERS[:, None]).max(axis=1)
    # A circle that is lost in the rounding of its centre shows nothing.
    agrees = (misfit <= _AGREEMENT * size) & (1e-12 * jnp.abs(point) < _RADII)[:, None]
    agrees &= jnp.isfinite(size)
    has_pole = jnp.abs(inner[:, _POWERS < 0]).max(axis=1) > 100 * _AGREEMENT * size
    entries = np.arange(value.size)
    first = jnp.argmax(agrees, axis=0)
    has_limit = is_missing & agrees.any(axis=0) & ~has_pole[first, entries]
    # Derivatives need a circle on which the function visibly changes.
    is_fit = (agrees & ~has_pole | ~has_limit).all(axis=1)
    changes = jnp.abs(inner[:, _POWERS > 0]).max(axis=1) > 1e-3 * size
    is_wide = is_fit & (changes & has_limit).any(axis=1)
    best = jnp.where(is_wide.any(), jnp.argmax(is_wide), jnp.argmax(is_fit))
    limits = inner[jnp.where(is_fit.any(), best, first), np.argmax(_POWERS == 0), entries]
    repaired = jnp.where(has_limit, limits, value.ravel()).reshape(value.shape)
    return repaired, jnp.where(has_limit.any(), jnp.asarray(_RADII)[best], 0.0)
