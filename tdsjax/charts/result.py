"""The result of a sweep over a grid of parameters."""

import math
import numbers
import os
from collections.abc import Container, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdsjax.charts.boundary import Arrays, Boundary, boundary
from tdsjax.model.text import canonical_name
from tdsjax.numerics.errors import UNDECIDED, TdsError
from tdsjax.numerics.results import Plottable, as_dataset, write

FIELDS = {
    "abscissa": ("abscissa", "frequency", "certified", "stable"),
    "count": ("unstable", "certified", "stable"),
    "hinf_norm": ("hinf_norm", "frequency", "certified", "stable"),
}
"""The arrays that a chart of each quantity holds."""

BLANKS: dict[str, np.generic] = {
    "abscissa": np.float64("nan"),
    "frequency": np.float64("nan"),
    "hinf_norm": np.float64("nan"),
    "unstable": np.int32(UNDECIDED),
    "certified": np.False_,
    "stable": np.False_,
}
"""The value, and so the type, of each array at a node of which nothing is known."""


def column_names(axes: Iterable[str], quantity: str) -> list[str]:
    """The axes' names beside the arrays' names: a parameter ``frequency`` gains an underscore."""
    names, taken = list(axes), {*FIELDS["abscissa"], *FIELDS["count"], *FIELDS[quantity]}
    for position, name in enumerate(names):
        if name in taken:
            while name in names:
                name += "_"
            names[position] = name
    return names


def describe(system: Any, varied: Container[str]) -> str:
    """A system's description, with the values of the scalar parameters that are held fixed."""
    held = [
        f"{name} = {value:.10g}"
        for name, value in system.params.items()
        if name not in varied and isinstance(value, numbers.Number)
    ]
    return ", ".join([system.description, *held])


@dataclass(frozen=True, eq=False, repr=False)
class Chart(Plottable):
    """Stability over a grid. Every array has one dimension per axis, in the order of ``axes``.

    The arrays are NumPy arrays, except in a chart kept in a store: those stay on disk, and
    indexing or ``np.asarray`` reads them.

    Attributes:
        axes: The values of each varied parameter.
        stable: Whether the system is exponentially stable. False wherever that is not known.
        certified: Whether analytic bounds show that no root was missed.
        abscissa: The largest real part of a root (NaN if not found). Of this, ``unstable`` and
            ``hinf_norm``, only the chart's quantity is not None.
        frequency: The imaginary part of that root, or the frequency of the greatest gain; None in
            a count chart.
        unstable: The number of roots with Re s > 0.
        hinf_norm: The H-infinity norm; inf where the transfer is not stable.
        method: The method that computed the chart.
        description: The system and its fixed parameters, as text.
        system: The system itself; None in a chart read from a file.
    """

    axes: dict[str, np.ndarray]
    stable: Any
    certified: Any
    abscissa: Any = None
    frequency: Any = None
    unstable: Any = None
    method: str = "ccr"
    description: str = ""
    system: Any = None
    hinf_norm: Any = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def quantity(self) -> str:
        """Either "abscissa", "count" or "hinf_norm"."""
        return next((x for x in ("abscissa", "hinf_norm") if getattr(self, x) is not None), "count")

    def at(self, **values: float) -> "Chart":
        """The slice with the named axes held at the nodes nearest to the given values.

        Example:
            ``chart.at(k=0.5).plot()`` draws one plane of a chart over three axes.
        """
        values = {n if n in self.axes else canonical_name(n): x for n, x in values.items()}
        nearest = {name: self._nearest(name, value) for name, value in values.items()}
        if len(nearest) == len(self.axes):
            raise TdsError("a slice needs a free axis: index the chart's arrays to read one node")
        held = {name: float(self.axes[name][index]) for name, index in nearest.items()}
        cut = tuple(nearest.get(name, slice(None)) for name in self.axes)
        words = [self.description, *(f"{name} = {value:g}" for name, value in held.items())]
        return replace(
            self,
            axes={name: axis for name, axis in self.axes.items() if name not in held},
            description=", ".join(filter(None, words)),
            system=None if self.system is None else self.system.at(**held),
            **{name: array[cut] for name, array in arrays_of(self).items()},
        )

    def boundary(self) -> Boundary:
        """The curves that separate the stable nodes of a chart over two axes from the others."""
        values = getattr(self, FIELDS[self.quantity][0])
        roots = (self.abscissa, self.frequency) if self.quantity == "abscissa" else (None, None)
        return boundary(Arrays(self.axes, self.stable, values, roots, self.system))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write ``.npz``, which ``tdsjax.load`` reads back, or export ``.csv`` or ``.mat``.

        An existing file is replaced only once the new one is whole.
        """
        write(self, path)

    def to_xarray(self) -> Any:
        """The chart as an ``xarray.Dataset`` whose coordinates are the axes."""
        return as_dataset(self)

    def __repr__(self) -> str:
        nodes = math.prod(self.shape)
        spans = " x ".join(
            f"{name} in [{values.min():g}, {values.max():g}] ({len(values)})"
            for name, values in self.axes.items()
        )
        doubtful = nodes - int(self.certified.sum())
        return (
            f"Chart({self.quantity} over {spans}: {int(self.stable.sum()):,} of {nodes:,} nodes "
            f"stable, {f'{doubtful:,} not' if doubtful else 'all'} certified)"
        )

    def _nearest(self, name: str, value: float) -> int:
        if name not in self.axes:
            raise TdsError(f"the chart has no axis {name!r}: its axes are {', '.join(self.axes)}")
        axis = self.axes[name]
        low, high = axis.min(), axis.max()
        slack = 1e-9 * max(abs(low), abs(high))
        if np.ndim(value) or not low - slack <= value <= high + slack:
            raise TdsError(
                f"{name} = {value} is not on the chart: give one number from {low:g} to {high:g}"
            )
        return int(np.abs(axis - value).argmin())


def arrays_of(chart: Chart) -> dict[str, Any]:
    """The arrays that a chart holds, by name."""
    return {name: getattr(chart, name) for name in FIELDS[chart.quantity]}
