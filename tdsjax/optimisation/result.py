"""The result of tuning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tdsjax.numerics.results import Plottable


@dataclass(frozen=True, eq=False, repr=False)
class Optimum(Plottable):
    """The best parameters that `tds.optimize` found.

    Attributes:
        params: The tuned parameters.
        value: The abscissa, margin or norm of the worst plant, computed afresh at ``params``.
        system: The system or transfer at ``params``, and at the worst of the uncertain plants.
        certified: Whether bounds back ``value``. It says nothing of better points elsewhere.
        feasible: Whether every plant is stable, and has the decay and the norms required.
        converged: Whether the search ended by itself, before its steps were used up.
        margin: The parameter whose margin was maximised, or None.
        history: The best value after each step.
        path: For each tuned parameter, its best value after each step.
        runs: Shape (steps, starts): the history of each start; NaN until it has a value.
        norm: Whether an H-infinity norm was minimised.
    """

    params: dict[str, Any]
    value: float
    system: Any
    certified: bool
    feasible: bool
    converged: bool
    margin: str | None
    history: np.ndarray
    path: dict[str, np.ndarray]
    runs: np.ndarray
    norm: bool = False

    def __repr__(self) -> str:
        goal = f"margin of {self.margin}" if self.margin else "norm" if self.norm else "abscissa"
        shown = {"float_kind": "{:.10g}".format}
        values = [
            f"{name}={np.array2string(np.asarray(value), separator=', ', formatter=shown)}"  # type: ignore[arg-type]
            for name, value in self.params.items()
        ]
        notes = ["certified" if self.certified else "not certified"]
        notes += ["not feasible"] * (not self.feasible) + ["not converged"] * (not self.converged)
        return f"Optimum({goal} {self.value:.10g} at {', '.join(values)}; {', '.join(notes)})"
