"""The connected region round a point in which the number of unstable roots is constant."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax
import numpy as np

from tdsjax.margins.checks import count_at_axis, finite_range, require_concrete, stacked
from tdsjax.margins.family import Family, family_of
from tdsjax.margins.growth import grow, holds
from tdsjax.margins.radius import is_clear_on
from tdsjax.margins.steps import batch_size
from tdsjax.model.system import System, as_system, form_of, known_names, switched_off, varied_names
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import question, quick_jit
from tdsjax.numerics.errors import INFINITE, UNDECIDED, TdsError, warn_uncertified
from tdsjax.numerics.progress import progress_bar
from tdsjax.numerics.results import Plottable
from tdsjax.numerics.status import Status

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
        values = dict(zip(known_names(values, self.bounds), values.values(), strict=True))
        if values.keys() != self.bounds.keys():
            raise TdsError(f"Give a value for each of {', '.join(self.bounds)}, and for no other.")
        points = np.asarray(stacked({n: values[n] for n in self.bounds}, "the values"))
        low, high = np.array(list(self.bounds.values())).T
        found = holds(self.inside, (points - low) / (high - low))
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


@question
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
    names = varied_names(system, bounds)
    require_concrete(system, "stability_region")
    ranges = {
        name: finite_range(ends, name) for name, ends in zip(names, bounds.values(), strict=True)
    }
    levels = _levels(resolution, len(names))
    system = switched_off(system, names)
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
    family = family_of(system, names)
    lows, highs = np.array(list(ranges.values())).T

    def test(centres: np.ndarray, halves: np.ndarray) -> np.ndarray:
        lanes = ((lows + centres * (highs - lows)).T, (halves * (highs - lows)).T)
        return run_batches(_are_clear, lanes, family, batch=batch_size(form) // 2, advance=advance)

    seed = (np.array(list(start.values())) - lows) / (highs - lows)
    with progress_bar(0, "stability_region, boxes") as advance:
        inside, undecided = grow(test, seed, levels)
    certified = bool(count.certified) and family.certifies
    if not certified:
        warn_uncertified(f"The region is not certified. {Status.SAMPLED.message}")
    elif not inside.any():
        warn_uncertified(
            "The region is empty: the start is within a cell of the boundary. "
            "Narrow the bounds or raise the resolution."
        )
    return StabilityRegion(ranges, start, int(count.number), inside, undecided, certified)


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


@quick_jit
def _are_clear(boxes: tuple, family: Family) -> jax.Array:
    return jax.vmap(is_clear_on, in_axes=(None, -1, -1))(family, *boxes)
