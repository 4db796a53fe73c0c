"""The result of a sweep over a grid of parameters."""

import math
import numbers
import os
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tdsjax.charts.boundary import Arrays, Boundary, boundary, kinds_of
from tdsjax.model.text import canonical_name
from tdsjax.numerics.errors import UNDECIDED, TdsError
from tdsjax.numerics.results import Plottable, as_dataset, write

FIELDS = {
    "abscissa": ("abscissa", "frequency", "certified", "stable"),
    "count": ("unstable", "certified", "stable"),
    "hinf_norm": ("hinf_norm", "frequency", "certified", "stable"),
}
"""The arrays that a chart of each quantity holds."""

FLOQUET = "floquet"
"""The method of every chart of a periodic system, which holds more arrays."""

_OF_MULTIPLIERS = ("modulus", "angle", "error", "accurate")

BLANKS: dict[str, np.generic] = {
    "abscissa": np.float64("nan"),
    "frequency": np.float64("nan"),
    "hinf_norm": np.float64("nan"),
    "unstable": np.int32(UNDECIDED),
    "modulus": np.float64("nan"),
    "angle": np.float64("nan"),
    "error": np.float64("nan"),
    "accurate": np.False_,
    "certified": np.False_,
    "stable": np.False_,
}
"""The value, and so the type, of each array at a node of which nothing is known."""


def fields_of(quantity: str, method: str) -> tuple[str, ...]:
    """The arrays of a chart. The first is its quantity, and the last is "stable"."""
    *values, stable = FIELDS[quantity]
    return *values, *(_OF_MULTIPLIERS if method == FLOQUET else ()), stable


def assurance_of(method: str) -> str:
    """The array that is false at the nodes of which a chart warns."""
    return "accurate" if method == FLOQUET else "certified"


def column_names(axes: Iterable[str], quantity: str, method: str) -> list[str]:
    """The axes' names beside the arrays' names: a parameter ``frequency`` gains an underscore."""
    names, taken = list(axes), {*FIELDS["abscissa"], *FIELDS["count"], *fields_of(quantity, method)}
    for position, name in enumerate(names):
        if name in taken:
            while name in names:
                name += "_"
            names[position] = name
    return names


def checked_labels(labels: Any) -> dict[str, str] | None:
    """Of those in a file, the ones that are text."""
    pairs = labels.items() if isinstance(labels, dict) else ()
    return {name: text for name, text in pairs if isinstance(text, str)} or None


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
        modulus: Of the largest Floquet multiplier. This and the next three are None unless the
            system is periodic. Then no node is certified, and ``frequency`` is that of the
            strongest harmonic of the solution.
        angle: Of that multiplier, from 0 to pi.
        error: An estimate of the error of the abscissa.
        accurate: Whether that estimate is within 1e-8; or whether the count is known.
        labels: What a plot calls the axes, with their units, if the model says.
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
    modulus: Any = None
    angle: Any = None
    error: Any = None
    accurate: Any = None
    labels: Mapping[str, str] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def quantity(self) -> str:
        """Either "abscissa", "count" or "hinf_norm"."""
        return next((x for x in ("abscissa", "hinf_norm") if getattr(self, x) is not None), "count")

    @property
    def hertz(self) -> Any:
        """``frequency`` in cycles and not radians: for milling, the chatter frequency in Hz."""
        return None if self.frequency is None else np.asarray(self.frequency) / (2 * np.pi)

    @property
    def kind(self) -> Any:
        """For a periodic system, whether the largest multiplier is complex ("hopf"), negative
        ("flip") or positive ("fold"); "" where it is not known."""
        return None if self.angle is None else kinds_of(self.angle)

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
        return boundary(Arrays(self.axes, self.stable, values, roots, self.system, self.angle))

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
        word = assurance_of(self.method)
        doubtful = nodes - int(getattr(self, word).sum())
        word += " by an error estimate, none certified" * (self.method == FLOQUET)
        return (
            f"Chart({self.quantity} over {spans}: {int(self.stable.sum()):,} of {nodes:,} nodes "
            f"stable, {f'{doubtful:,} not' if doubtful else 'all'} {word})"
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
    return {name: getattr(chart, name) for name in fields_of(chart.quantity, chart.method)}
