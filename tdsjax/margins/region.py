"""The connected region round a point in which the number of unstable roots is constant."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import numpy as np

from tdsjax.margins.checks import count_at_axis, finite_range, named_points, require_concrete
from tdsjax.margins.family import Family, family_of
from tdsjax.margins.radius import is_clear_on
from tdsjax.margins.steps import batch_size
from tdsjax.model.system import System, as_system, check_varied, form_of
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.errors import INFINITE, UNDECIDED, TdsError, warn_uncertified
from tdsjax.numerics.results import Plottable

_LEVELS = {1: 16, 2: 11, 3: 7, 4: 5}
_MOST_CELLS = 2**28


@dataclass(frozen=True, eq=False, repr=False)
class StabilityRegion(Plottable):
    """A connected union of closed cells, on all of which the count is that of the start.

    Attributes:
        bounds: The range of each varied parameter. Arrays have one dimension for each, in order.
        start: The point that the region was grown from.
        unstable: The number of roots with Re s > 0 throughout; 0 means that the region is stable.
        inside: The cells of the region, on an even grid over the bounds.
        undecided: The cells that touch the region and could not be cleared. The true boundary runs
            through them, and the true region may go on through a neck that is narrower than they.
        certified: Whether analytic bounds, and not samples, cleared the cells.
    """

    bounds: dict[str, tuple[float, float]]
    start: dict[str, float]
    unstable: int
    inside: np.ndarray
    undecided: np.ndarray
    certified: bool

    @property
    def volume(self) -> float:
        """The length, area or volume of the region."""
        return float(self.inside.mean()) * math.prod(b - a for a, b in self.bounds.values())

    def contains(self, /, **values: Any) -> Any:
        """Whether each point is shown to be in the region. Arrays are broadcast."""
        if values.keys() != self.bounds.keys():
            raise TdsError(f"Give a value for each of {', '.join(self.bounds)}, and for no other.")
        points = np.asarray(named_points({n: values[n] for n in self.bounds}, "the values")[1])
        low, high = np.array(list(self.bounds.values())).T
        found = _holds(self.inside, (points - low) / (high - low))
        return found if found.ndim else bool(found)

    def __repr__(self) -> str:
        kind = "stable" if self.unstable == 0 else f"{self.unstable} unstable roots"
        start = ", ".join(f"{name}={value:.6g}" for name, value in self.start.items())
        share = self.undecided.sum() / max(self.inside.sum(), 1)
        extent = (
            f"fills {self.inside.mean():.2%} of the bounds; undecided cells along its edge would "
            f"add at most {share:.2%} to it, and what lies beyond them was not examined"
            if self.inside.any()
            else "empty: the cell of the start is undecided"
        )
        doubt = "" if self.certified else ", not certified"
        return f"StabilityRegion({kind}{doubt}, from {start}: {extent})"


def stability_region(
    system: System, bounds: Mapping[str, tuple[float, float]], *, resolution: int | None = None
) -> StabilityRegion:
    """Grow the region round the system's own values that keeps their number of unstable roots.

    This is the growth of Turkulov, Rapaić and Malti (2021, section 4) with the balls of the maximum
    norm, which tile: a box that touches the region joins it if no root can meet the axis on it, and
    is halved if that cannot be shown. Unlike a chart, the result also holds between grid nodes.

    Args:
        system: Its values are the starting point, which must lie within the bounds.
        bounds: The range (low, high) of each parameter to vary.
        resolution: The smallest boxes per axis, rounded up to a power of two. By default 2048 for
            two parameters, 128 for three and 32 for four.

    >>> plant = system("s + k exp(-s tau)", k=1.0, tau=1.0)
    >>> region = stability_region(plant, {"k": (0.5, 2), "tau": (0, 2)}, resolution=64)
    >>> region.contains(k=1.5, tau=0.9), region.contains(k=1.5, tau=1.1)
    (True, False)
    """
    system = as_system(system)
    if not isinstance(bounds, Mapping) or not bounds:
        raise TdsError('bounds must be a dict of ranges, such as {"tau": (0, 2), "k": (0, 1)}.')
    names = tuple(bounds)
    check_varied(system, names)
    require_concrete(system, "stability_region")
    ranges = {name: finite_range(bounds[name], name) for name in names}
    levels = _levels(resolution, len(names))
    form = form_of(system)
    start = {name: float(system.params[name]) for name in names}
    for name, (low, high) in ranges.items():
        if not low <= start[name] <= high:
            raise TdsError(
                f"The start {name}={start[name]} is outside ({low}, {high}). Widen the bounds, "
                f"or move the start with system.at({name}=...)."
            )
    for corner in itertools.product(*ranges.values()):
        form_of(system.at(**dict(zip(names, corner, strict=True))))
    count = count_at_axis(system)
    if count.on_line or int(count.number) in (UNDECIDED, INFINITE):
        raise TdsError(
            "At the start a root is on the imaginary axis, or a neutral chain is not left of it, "
            "so no region surrounds it. Move the start with system.at(...)."
        )
    family = family_of(system, names, expand=True)
    lows, highs = np.array(list(ranges.values())).T

    def test(corners: np.ndarray, level: int) -> np.ndarray:
        half = (highs - lows) / 2 ** (level + 1)
        centres = (lows + (2 * corners + 1) * half).T
        lanes = (centres, np.broadcast_to(half[:, None], centres.shape))
        return run_batches(_are_clear, lanes, family, batch=batch_size(form))

    inside, undecided = _grow(
        test, (np.array(list(start.values())) - lows) / (highs - lows), levels
    )
    if not count.certified:
        warn_uncertified("The function is not a quasi-polynomial, so the region rests on samples.")
    elif not inside.any():
        warn_uncertified(
            "The region is empty: the start is within a cell of the boundary. "
            "Narrow the bounds or raise the resolution."
        )
    return StabilityRegion(
        ranges, start, int(count.number), inside, undecided, bool(count.certified)
    )


def _levels(resolution: int | None, dimension: int) -> int:
    if resolution is None:
        return _LEVELS.get(dimension, max(20 // dimension, 1))
    if not isinstance(resolution, Integral) or resolution < 2:
        raise TdsError(f"resolution is {resolution!r}. Give a whole number, at least 2.")
    levels = (int(resolution) - 1).bit_length()
    if 2 ** (levels * dimension) > _MOST_CELLS:
        most = 2 ** ((_MOST_CELLS.bit_length() - 1) // dimension)
        raise TdsError(f"resolution {resolution} needs too much memory. Give at most {most}.")
    return levels


@jax.jit
def _are_clear(boxes: tuple, family: Family) -> jax.Array:
    return jax.vmap(is_clear_on, in_axes=(None, -1, -1))(family, *boxes)


def _grow(test: Any, start: np.ndarray, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The cells joined to ``start`` (in the unit cube) by cleared boxes, and those next to them."""
    from scipy import ndimage

    dimension = len(start)
    children = np.array(list(itertools.product((0, 1), repeat=dimension)))
    # The raster is refined only as the boxes are, so that the early rounds cost little.
    depth, cleared = 0, np.zeros((1,) * dimension, bool)
    failed = {0: np.zeros((1, dimension), int)}
    while True:
        seeds = tuple(_cells_at(start, 2**depth).T)
        labels = ndimage.label(cleared, np.ones((3,) * dimension))[0]
        inside = labels == labels[seeds].max() if labels[seeds].any() else np.zeros_like(cleared)
        near = _dilated(inside)
        near[seeds] = True
        split, touched = {}, near
        for level in range(depth, -1, -1):
            if level < levels and level in failed:
                is_near = touched[tuple(failed[level].T)]
                if is_near.any():
                    split[level], failed[level] = failed[level][is_near], failed[level][~is_near]
            touched = _coarsened(touched) if level else touched
        if not split:
            return inside, near & ~inside
        if depth in split:
            depth += 1
            for axis in range(dimension):
                cleared = cleared.repeat(2, axis)
        for level, parents in split.items():
            boxes = (2 * parents[:, None] + children).reshape(-1, dimension)
            is_clear = test(boxes, level + 1)
            failed[level + 1] = np.concatenate([failed.get(level + 1, boxes[:0]), boxes[~is_clear]])
            blocks = cleared.reshape((2 ** (level + 1), 2 ** (depth - level - 1)) * dimension)
            blocks[tuple(x for column in boxes[is_clear].T for x in (column, slice(None)))] = True


def _dilated(cells: np.ndarray) -> np.ndarray:
    cells = cells.copy()
    for axis in range(cells.ndim):
        view = np.moveaxis(cells, axis, 0)
        view[1:] |= view[:-1]
        view[:-1] |= view[1:]
    return cells


def _coarsened(cells: np.ndarray) -> np.ndarray:
    for axis in range(cells.ndim):
        before = (slice(None),) * axis
        cells = cells[(*before, slice(0, None, 2))] | cells[(*before, slice(1, None, 2))]
    return cells


def _cells_at(points: np.ndarray, count: int) -> np.ndarray:
    """The indices, stacked along a new first axis, of the closed cells that hold each point."""
    sides = np.stack([np.ceil(points * count) - 1, np.floor(points * count)])
    sides = np.clip(sides, 0, count - 1).astype(int)
    axes = range(points.shape[-1])
    choices = itertools.product((0, 1), repeat=len(axes))
    return np.stack([np.stack([sides[c[a], ..., a] for a in axes], axis=-1) for c in choices])


def _holds(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    indices = np.moveaxis(_cells_at(points, len(cells)), -1, 0)
    return cells[tuple(indices)].any(axis=0) & ((points >= 0) & (points <= 1)).all(axis=-1)
