"""The result of tuning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdsjax.model.system import System
from tdsjax.numerics.results import Plottable


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Plottable):
    """The best parameters that `tds.optimize` found.

    Attributes:
        params: The tuned parameters.
        value: The abscissa or the margin, computed afresh at ``params``; the worst over the plants.
        system: The system at ``params``, and at the worst of the uncertain plants.
        certified: Whether bounds back ``value``. It says nothing of better points elsewhere.
        feasible: Whether every plant is stable, and decays as fast as was required.
        converged: Whether the search ended by itself, before its steps were used up.
        margin: The parameter whose margin was maximised, or None for the abscissa.
        history: The best value after each step.
        path: For each tuned parameter, its best value after each step.
        runs: Shape (steps, starts): the history of each start; NaN until it has a value.
    """

    params: dict[str, Any]
    value: float
    system: System
    certified: bool
    feasible: bool
    converged: bool
    margin: str | None
    history: np.ndarray
    path: dict[str, np.ndarray]
    runs: np.ndarray

    def __repr__(self) -> str:
        goal = "abscissa" if self.margin is None else f"margin of {self.margin}"
        shown = {"float_kind": "{:.10g}".format}
        values = [
            f"{name}={np.array2string(np.asarray(value), separator=', ', formatter=shown)}"  # type: ignore[arg-type]
            for name, value in self.params.items()
        ]
        notes = ["certified" if self.certified else "not certified"]
        notes += ["not feasible"] * (not self.feasible) + ["not converged"] * (not self.converged)
        return f"Optimum({goal} {self.value:.10g} at {', '.join(values)}; {', '.join(notes)})"
