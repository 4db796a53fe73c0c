"""The result of a sweep over a grid of parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdsjax.numerics.results import Plottable


@dataclass(frozen=True, eq=False)
class Chart(Plottable):
    """Stability over a grid. Every array has one dimension per axis, in the order of ``axes``.

    Attributes:
        axes: The values of each varied parameter.
        stable: Whether the system is exponentially stable. False wherever that is not known.
        certified: Whether analytic bounds show that no root was missed.
        abscissa: The largest real part of a root (NaN if not found); None in a count chart.
        frequency: The imaginary part of that root; None in a count chart.
        unstable: The number of roots with Re s > 0; None in an abscissa chart.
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
