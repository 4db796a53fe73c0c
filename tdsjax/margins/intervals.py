"""Every stable range of one parameter, with the crossings that bound them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.checks import finite_range, parameter_name, require_concrete
from tdsjax.margins.cover import cover
from tdsjax.margins.expansion import expand_on
from tdsjax.margins.family import Family, family_of
from tdsjax.margins.isolation import Cluster, isolate
from tdsjax.model.forms import Analytic, Form
from tdsjax.model.system import System, as_system, check_varied, form_of
from tdsjax.numerics.errors import INFINITE, UNDECIDED, warn_uncertified
from tdsjax.numerics.results import Plottable
from tdsjax.spectrum.count import Count, count_right_of, natural_rate
from tdsjax.spectrum.kinds import evaluator_of

_PROBES = (0.1370359, 0.5772157, 0.9159656)  # shares of the range at which nothing special happens
_BLUR = 2e-6
"""A certified result places every crossing to within this share of the range."""


class Crossing(NamedTuple):
    """A root i * ``frequency`` (and its conjugate, for a real system) at a value of the parameter.

    ``direction`` is +1 if it moves to the right as the parameter grows, -1 if to the left, and 0 if
    it only touches the axis. The frequency is inf for a neutral chain, or where the degree drops.
    """

    value: float
    frequency: float
    direction: int


@dataclass(frozen=True, repr=False)
class StabilityIntervals(Plottable):
    """Stability over a range of one parameter.

    Attributes:
        name: The parameter.
        bounds: Its range.
        stable: The stable ranges (low, high), in order. An end that is a crossing is excluded.
        crossings: Every root on the axis, in order of the parameter.
        counts: (low, high, number of roots with Re s > 0) for each range between crossings.
        certified: Whether analytic bounds show that no crossing was missed.
    """

    name: str
    bounds: tuple[float, float]
    stable: list[tuple[float, float]]
    crossings: list[Crossing]
    counts: list[tuple[float, float, int]]
    certified: bool

    def __repr__(self) -> str:
        ranges = [f"({low:.8g}, {high:.8g})" for low, high in self.stable]
        ranges = ranges if len(ranges) <= 6 else [*ranges[:5], f"{len(ranges) - 5} more"]
        verdict = f"stable on {', '.join(ranges)}" if ranges else "nowhere stable"
        number = f"{len(self.crossings)} crossing{'s' * (len(self.crossings) != 1)}"
        doubt = "certified" if self.certified else "not certified"
        where = f"{self.name} in [{self.bounds[0]:.6g}, {self.bounds[1]:.6g}]"
        return f"StabilityIntervals({where}: {verdict}; {number}, {doubt})"


def stability_intervals(
    system: System, name: str, bounds: tuple[float, float]
) -> StabilityIntervals:
    """Every stable range of the parameter ``name`` within ``bounds`` = (low, high).

    Bounds exclude roots on the axis from ever smaller cells of (parameter, frequency), so no window
    is missed, however thin or high in frequency, unless it is within rounding. A count of the
    unstable roots between each two crossings checks the result. Neutral systems must be strongly
    stable to count as stable.

    >>> found = stability_intervals(system("s^2 + 0.1 s + 1 + 0.4 exp(-s tau)"), "tau", (0, 25))
    >>> [(round(low, 4), round(high, 4)) for low, high in found.stable]
    [(0.0, 0.2537), (3.7785, 5.5978)]
    """
    system, name = as_system(system), parameter_name(name)
    check_varied(system, (name,))
    low, high = finite_range(bounds, name)
    for end in (low, high, low + _PROBES[1] * (high - low)):
        system = system.at(**{name: end})
        require_concrete(system, "stability_intervals")
        form = form_of(system, expand=False)
    family = family_of(system, (name,), expand=False)

    def count_at(value: float, sigma: float) -> Count:
        return jax.device_get(count_right_of(form_of(system.at(**{name: value})), sigma))

    doubts = []
    probes = (count_at(low + share * (high - low), 0.0) for share in _PROBES)
    is_stuck = all(probe.on_line for probe in probes)
    # A root that never leaves the axis would fill it with crossings: look just right of it.
    sigma = 1e-6 * float(_rate(form)) if is_stuck else 0.0
    if is_stuck and not _has_zero_root(family, low, high):
        doubts.append("a root or a chain seems to stay on the axis, which only samples show")

    cells, gaps, is_complete = cover(family, form, low, high)
    if isinstance(form, Analytic):
        doubts.append("the function is not a quasi-polynomial, so the cells rest on samples")
    elif not is_complete:
        doubts.append("a neutral chain is near or right of the axis, where frequency has no bound")
    clusters = sorted(isolate(family, form, cells, sigma, high - low) + gaps, key=lambda c: c.low)
    blurred = [c for c in clusters if not c.is_simple and c.high - c.low > _BLUR * (high - low)]
    if blurred:
        worst = max(blurred, key=lambda c: c.high - c.low)
        doubts.append(
            f"the roots were not resolved for {name} in ({worst.low:.8g}, {worst.high:.8g})"
        )

    # Crossings that cannot be told apart in the parameter form one event.
    events: list[list[Cluster]] = []
    reached = -np.inf
    for cluster in clusters:
        if cluster.low > reached:
            events.append([])
        events[-1].append(cluster)
        reached = max(reached, cluster.high)
    starts = [(low, low), *((_place(e), max(c.high for c in e)) for e in events)]
    stops = [*((_place(e), e[0].low) for e in events), (high, high)]
    counts, stable, numbers = [], [], []
    for (start, after), (stop, before) in zip(starts, stops, strict=True):
        if before <= after:
            numbers.append(UNDECIDED)
            continue
        count = count_at(after + _PROBES[1] * (before - after), sigma)
        numbers.append(int(count.number))
        counts.append((float(start), float(stop), numbers[-1]))
        if count.is_stable and not is_stuck:
            stable.append(counts[-1][:2])
        if count.number == UNDECIDED:
            doubts.append(f"the count failed for {name} in ({start:.8g}, {stop:.8g})")
    if not counts:
        counts.append((low, high, UNDECIDED))

    crossings = []
    for event, before, after in zip(events, numbers, numbers[1:], strict=False):
        found, agrees = _reconciled(event, before, after, form.is_real)
        value = float(np.clip(_place(event), low, high))
        crossings += [Crossing(value, float(c.frequency), c.direction) for c in found]
        if not agrees:
            doubts.append(f"the crossings at {name} = {value:.8g} do not explain the counts")
    if doubts:
        warn_uncertified(f"The stable ranges are not certified: {doubts[0]}.")
    return StabilityIntervals(name, (low, high), stable, sorted(crossings), counts, not doubts)


def _place(event: list[Cluster]) -> float:
    return min(event, key=lambda cluster: cluster.high - cluster.low).value


def _reconciled(
    event: list[Cluster], before: int, after: int, is_real: bool
) -> tuple[list[Cluster], bool]:
    """Take the direction of a degenerate crossing from the counts; check those of the others."""
    if UNDECIDED in (before, after):
        return event, True
    simple = [cluster for cluster in event if cluster.is_simple]
    explained = sum(c.direction * (2 if is_real and c.frequency else 1) for c in simple)
    rest = after - before - explained * (INFINITE not in (before, after))
    others = [cluster for cluster in event if not cluster.is_simple]
    if len(others) == 1:
        others = [others[0]._replace(direction=int(np.sign(rest)))]
    return simple + others, bool(others) or rest == 0


@jax.jit
def _rate(form: Form) -> jax.Array:
    return natural_rate(evaluator_of(form), jnp.zeros(()))


@jax.jit
def _has_zero_root(family: Family, low: float, high: float) -> jax.Array:
    """Whether f(0) is zero, to within rounding, over the whole range."""
    middle, half = jnp.array([low + high]) / 2, jnp.array([[high - low]]) / 2
    at_zero = expand_on(family.patch(middle, half), jnp.zeros((), complex), 0 * low)
    change = at_zero.slopes.largest()[1]
    if at_zero.value.ndim:
        least = jnp.linalg.norm(at_zero.value, -2) + jnp.linalg.norm(change)
        return least <= jnp.linalg.norm(at_zero.rounding)
    return jnp.abs(at_zero.value) + change <= at_zero.rounding
