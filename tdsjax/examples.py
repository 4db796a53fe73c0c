"""Systems from the literature, by name.

>>> examples.two_delays.system.params
{'tau1': 0.2, 'tau2': 0.5}
>>> list(examples.two_delays.grid(200))
['tau1', 'tau2']

The sources are:

- S. Samukham, T. K. Uchida, C. P. Vyasarayani, "Fast generation of stability charts for time-delay
  systems using continuation of characteristic roots".
- V. Turkulov, M. R. Rapaić, R. Malti, "Stability analysis of time-delay systems in the parametric
  space".
- L. Pekař, M. Strmiska, M. Song, P. Dostálek, "Numerical gridding stability charts estimation using
  quasi-polynomial approximation for TDS".
- Q. Xu, Z. Wang, L. Cheng, "Calculating characteristic roots of multi-delayed systems with
  accumulation points via a definite integral method".
- M. Petryk, I. Cherevko, S. Ilika, "Approximation of systems with delay and their application".
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from tdsjax.model.linearization import linearize
from tdsjax.model.parameters import is_integer
from tdsjax.model.system import System, system
from tdsjax.numerics.errors import TdsError

_SAMUKHAM = "Samukham, Uchida and Vyasarayani"
_TURKULOV = "Turkulov, Rapaić and Malti"
_PEKAR = "Pekař, Strmiska, Song and Dostálek"
_XU = "Xu, Wang and Cheng"
_PETRYK = "Petryk, Cherevko and Ilika"
_CLASSIC = "a textbook problem"


@dataclass(frozen=True, eq=False)
class Example:
    """A system with its source. An analysis accepts the example in place of its `system`.

    Attributes:
        ranges: The parameters that its chart, sweep or optimisation varies, as `(low, high)`.
    """

    summary: str
    source: str
    ranges: dict[str, tuple[float, float]]
    _make: Callable[[], System] = field(repr=False)

    @cached_property
    def system(self) -> System:
        """The system, with a value for every parameter."""
        return self._make()

    def grid(self, nodes: int = 200) -> dict[str, np.ndarray]:
        """Evenly spaced axes over the ranges, for `tds.chart`."""
        if not is_integer(nodes) or nodes < 1:
            raise TdsError(f"nodes is {nodes!r}. Give a positive whole number.")
        if not self.ranges or any(np.ndim(self.system.params[name]) for name in self.ranges):
            raise TdsError("This example has no scalar parameter to vary. Try tds.roots on it.")
        return {name: np.linspace(*ends, nodes) for name, ends in self.ranges.items()}


def _formula(summary: str, source: str, text: str, **parameters: tuple[float, ...]) -> Example:
    """Each parameter is `(value, low, high)`, or `(value,)` if the example does not vary it."""
    ranges = {name: (float(x[1]), float(x[2])) for name, x in parameters.items() if len(x) > 1}
    values = {name: float(x[0]) for name, x in parameters.items()}
    return Example(summary, source, ranges, lambda: system(text, **values))


five_delays = _formula(
    "First order with five delays, two of them varied",
    _SAMUKHAM,
    "s + 1 + 3 exp(-s tau1) + 2.8 exp(-s tau2) + 0.6 exp(-s) + 0.8 exp(-1.5 s) + exp(-2 s)",
    tau1=(0.1, 0.001, 1),
    tau2=(0.1, 0.001, 1),
)
oscillator = _formula(
    "The delayed oscillator, whose stable regions are triangles",
    _SAMUKHAM,
    "s^2 + a - b exp(-2 pi s)",
    a=(1.5, 0.01, 10),
    b=(0.1, -1.5, 1.5),
)


def _second_order(number: int, text: str) -> Example:
    summary = f"Second order with two delays, parameter set {number} (the ranges are ours)"
    return _formula(summary, _SAMUKHAM, text, tau1=(0.1, 0.01, 10), tau2=(0.1, 0.01, 10))


set1 = _second_order(1, "s^2 + 0.8 s + 1.9 + 0.8 exp(-s tau1) + 0.5 exp(-s tau2)")
set2 = _second_order(2, "s^2 + 3 s + 5 + (0.5 s + 3) exp(-s tau1) + (0.6 s + 5.2) exp(-s tau2)")
set3 = _second_order(3, "s^2 + 1.5 s + 0.8 + (2 s + 0.5) exp(-s tau1) + (s + 1) exp(-s tau2)")

two_delays = _formula(
    "A double integrator with separately delayed position and rate feedback",
    _TURKULOV,
    "s^2 + 2 s exp(-s tau1) + exp(-s tau2)",
    tau1=(0.2, 0, 2.5),
    tau2=(0.5, 0, 4),
)
distributed = _formula(
    "A distributed delay with its denominator cleared, which adds a false root at s = -k",
    _TURKULOV,
    "s^2 + k s + 1 - exp(-tau (s + k))",
    tau=(1, 0.05, 20),
    k=(0.5, 0.01, 1),
)
distributed_exact = _formula(
    "The same distributed delay as a kernel, with no false root",
    _TURKULOV,
    "s + exponential_kernel(s, k, tau)",
    tau=(1, 0.05, 20),
    k=(0.5, 0.01, 1),
)

skater = _formula(
    "A skater on a swaying bow, in closed loop (16.4 replaces the printed 1.64)",
    _PEKAR,
    "(16.4 s^3 + 21.3 s^2 + 5.25 s + 1.12) * 1e6 exp(-(tau1 + tau2) s)"
    " + s^2 (s^3 + 1e6 (0.47 s^2 + 0.64 s + 10.56)) (s^2 - exp(-tau2 s))",
    tau1=(0.3, 0, 0.7),
    tau2=(0.1, 0, 0.7),
)
pekar_neutral = _formula(
    "Neutral, with four stable ranges of the delay",
    _PEKAR,
    "(1 + 0.5 exp(-0.9 s) - 0.4 exp(-2 pi s / 3)) s + 0.3 - 2 exp(-tau s) + 2 exp(-2 tau s)",
    tau=(0.35, 0, 1),
)

xu_retarded = _formula("Retarded and stable", f"{_XU}, example 1", "s - 0.5 + exp(-s)")
xu_neutral = _formula(
    "Neutral, with two unstable roots",
    f"{_XU}, example 2",
    "(1 + 0.4 exp(-4 s)) s^2 + (0.5 + 0.48 exp(-3 s)) s + 1",
)
xu_critical = _formula(
    "Neutral, with roots that accumulate on the imaginary axis",
    f"{_XU}, example 3",
    "(1 + exp(-0.3 s)) s + 0.5",
)
xu_unstable_chain = _formula(
    "Neutral, with a chain of roots in the right half-plane",
    f"{_XU}, example 4",
    "(1 - exp(-2 s) - exp(-3 s)) s^2 + s + exp(-1.5 s) + 50",
)

petryk_root = _formula("One real unstable root", _PETRYK, "s - 2 - exp(-s)")
petryk_margin = _formula(
    "First order with a delay margin of 2.418",
    _PETRYK,
    "s - 0.25 + 0.5 exp(-s tau)",
    tau=(1, 0, 3),
)

double_root = _formula(
    "A delayed integrator: the least abscissa is a double root at -1",
    _CLASSIC,
    "s + k exp(-s)",
    k=(1, 0, 2),
)
triple_root = _formula(
    "A double integrator under delayed PD control: the least abscissa is a triple root",
    _CLASSIC,
    "s^2 + (p + d s) exp(-s)",
    p=(0.1, 0, 1),
    d=(0.8, 0, 2),
)
pendulum = _formula(
    "An inverted pendulum under delayed PD control: choose d for the greatest delay margin",
    _CLASSIC,
    "s^2 - 1 + (p + d s) exp(-s tau)",
    p=(1.5,),
    d=(2, 0.5, 4),
    tau=(0.5,),
)


def _state_feedback(s: Any, K: Any = (0.0, 0.0, 0.0), tau: Any = 5.0) -> Any:
    A = np.array([[-0.08, -0.03, 0.2], [0.2, -0.04, -0.005], [-0.06, 0.2, -0.07]])
    B = np.array([-0.1, -0.2, 0.1])
    return s * np.eye(3) - A - jnp.outer(B, K) * jnp.exp(-s * tau)


three_states = Example(
    "x' = A x + B K x(t - 5), unstable at K = 0: choose the gain vector for the least abscissa",
    _CLASSIC,
    {"K": (-2.0, 2.0)},
    lambda: system(_state_feedback),
)


def _blood_cells(x: Any, delayed: Any, beta: Any = 0.2, gamma: Any = 0.1, n: Any = 10.0) -> Any:
    return beta * delayed / (1 + delayed**n) - gamma * x


def _positive_equilibrium(beta: Any, gamma: Any, n: Any) -> Any:
    return (beta / gamma - 1) ** (1 / n)


mackey_glass = Example(
    "x' = beta x(t - tau) / (1 + x(t - tau)^n) - gamma x, linearised at its positive equilibrium",
    "Mackey and Glass",
    {"beta": (0.11, 0.5), "tau": (0.0, 20.0)},
    lambda: linearize(_blood_cells, [0, "tau"], _positive_equilibrium, tau=17.0),
)

ALL = {name: value for name, value in globals().copy().items() if isinstance(value, Example)}
"""Every example, by name."""

__all__ = ["ALL", "Example", *ALL]
