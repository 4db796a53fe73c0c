"""The parameters that are tuned, as one vector without bounds and of order one."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.parameters import check_known
from tdsjax.model.system import System, known_names
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import TdsError


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Space:
    """A point x stands for origin + scale * x, reflected at the bounds until it lies within them.

    Unlike clipping, reflection leaves no flat region in which an optimiser would stall.
    """

    origin: Any
    scale: Any
    low: Any
    high: Any
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = field(metadata={"static": True})

    @partial(quick_jit, optimise=False)
    def fold(self, point: Any) -> jax.Array:
        """The flat values of the parameters."""
        value = self.origin + self.scale * point
        width = self.high - self.low
        period = 2 * jnp.where((width > 0) & (width < jnp.inf), width, 0.0)
        anchor = jnp.where(period > 0, self.low, 0.0)
        value -= period * jnp.floor((value - anchor) / jnp.where(period > 0, period, 1.0))
        value = jnp.where(value > self.high, 2 * self.high - value, value)
        value = jnp.where(value < self.low, 2 * self.low - value, value)
        # Rounding may have left it just outside.
        return value + jax.lax.stop_gradient(jnp.clip(value, self.low, self.high) - value)

    def unfolded(self, points: np.ndarray) -> np.ndarray:
        """The points within the bounds that stand for the same values."""
        return self._point_of(np.asarray(self.fold(points)))

    def snapped(self, points: np.ndarray) -> np.ndarray:
        """The points, moved onto the bounds that they nearly touch."""
        values = np.asarray(self.fold(points))
        for bound in (self.low, self.high):
            values = np.where(np.abs(values - bound) < 1e-7 * self.scale, bound, values)
        return self._point_of(values)

    def _point_of(self, values: np.ndarray) -> np.ndarray:
        return (values - self.origin) / np.where(self.scale > 0, self.scale, 1.0)

    def named(self, values: Any) -> dict[str, Any]:
        """Split the last axis of flat values among the parameters."""
        result, first = {}, 0
        for name, shape in self.shapes:
            last = first + math.prod(shape)
            result[name] = values[..., first:last].reshape(values.shape[:-1] + shape)
            first = last
        return result

    def starts(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """The origin, then points spread over the box, alternating with points near the origin."""
        size = (count, len(self.origin))
        points = rng.normal(size=size) * np.geomspace(0.02, 1.0, count)[:, None]
        is_boxed = np.isfinite(self.high - self.low) & (self.scale > 0)
        # One point in each slice of each range: a Latin hypercube.
        slices = np.argsort(rng.random((count // 2, size[1])), axis=0)
        shares = (slices + rng.random(slices.shape)) / max(count // 2, 1)
        points[1::2] = np.where(is_boxed, self._point_of(self.low) + shares, points[1::2])
        points[0] = 0.0
        return points


def space_of(system: System, over: Any) -> Space:
    """Check the bounds, and centre the space on the system's own values."""
    if isinstance(over, str | list | tuple):
        over = dict.fromkeys([over] if isinstance(over, str) else map(str, over))
    if not isinstance(over, Mapping) or not over:
        raise TdsError('over must name the parameters to tune, as in over={"k": (0, 5)}.')
    over = dict(zip(known_names(over, system.parameter_names), over.values(), strict=True))
    check_known(over, system.parameter_names)
    boxes = {name: _box(name, bounds, system.params.get(name)) for name, bounds in over.items()}
    origin, scale, low, high = np.hstack([box.reshape(4, -1) for box in boxes.values()])
    return Space(origin, scale, low, high, tuple((n, box.shape[1:]) for n, box in boxes.items()))


def _box(name: str, bounds: Any, value: Any) -> np.ndarray:
    """The origin, scale and bounds of one parameter, stacked."""
    if value is not None and np.asarray(value).dtype.kind not in "iuf":
        raise TdsError(f"The parameter {name} is not real, so it cannot be tuned.")
    try:
        low, high = (None, None) if bounds is None else () if isinstance(bounds, str) else bounds  # type: ignore[misc]
        low = np.asarray(-np.inf if low is None else low, float)
        high = np.asarray(np.inf if high is None else high, float)
        shape = np.broadcast_shapes(low.shape, high.shape) if value is None else np.shape(value)
        low, high = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
    except (TypeError, ValueError):
        shown = "" if value is None else f" that fit its shape {np.shape(value)}"
        raise TdsError(
            f"The bounds of {name} are {bounds!r:.60}. Give (low, high): numbers or arrays{shown}, "
            "with None for no bound."
        ) from None
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise TdsError(f"The bounds of {name} are {bounds!r:.60}. Give numbers, the lower first.")
    is_boxed = np.isfinite(high - low)
    if value is None:
        value = (np.where(is_boxed, low, 0.0) + np.where(is_boxed, high, 0.0)) / 2
    origin = np.clip(value, low, high)
    scale = np.where(origin != 0, np.abs(origin), np.abs(origin).max() or 1.0)
    # An entry that happens to be tiny says nothing of its units.
    scale = np.maximum(scale, 1e-2 * np.abs(origin).max())
    return np.stack([origin, np.where(is_boxed, high - low, scale), low, high])
