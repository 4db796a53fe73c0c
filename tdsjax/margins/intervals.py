"""Every stable range of one parameter, with the crossings that bound them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.checks import count_at_axis, finite_range, require_concrete
from tdsjax.margins.cover import cover
from tdsjax.margins.crossings import Cluster, isolate, overlapping
from tdsjax.margins.family import Family, family_of
from tdsjax.model.forms import Form
from tdsjax.model.periodic.form import periodic_form
from tdsjax.model.system import (
    System,
    as_system,
    expansion_over,
    form_of,
    is_periodic,
    switched_off,
    varied_names,
)
from tdsjax.numerics.compiling import question, quick_jit
from tdsjax.numerics.errors import INFINITE, UNDECIDED, warn_uncertified
from tdsjax.numerics.progress import progress_bar
from tdsjax.numerics.results import Plottable
from tdsjax.numerics.status import Status
from tdsjax.spectrum.count import Count, count_right_of, natural_rate
from tdsjax.spectrum.evaluators.registry import evaluator_of, kind_of, prepared

_PROBES = (0.1370359, 0.5772157, 0.9159656)  # shares of the range at which nothing special happens
_BLUR = 2e-6
"""A certified result places every crossing to within this share of the range."""


class Crossing(NamedTuple):
    """A root i * ``frequency`` (and its conjugate, for a real system) at a value of the parameter.

    ``direction`` is +1 if it moves to the right as the parameter grows, -1 if to the left, and 0 if
    it only touches the axis. The frequency is inf for a neutral chain, or where the degree drops.
    A repeated factor is listed once.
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


@question
def stability_intervals(
    system: System, name: str, bounds: tuple[float, float]
) -> StabilityIntervals:
    """Every stable range of the parameter ``name`` within ``bounds`` = (low, high).

    Bounds exclude roots on the axis from ever smaller boxes of (parameter, frequency), so no window
    is missed, however thin or high in frequency, unless it is within rounding. A count of the
    unstable roots between each two crossings checks the result. Neutral systems must be strongly
    stable to count as stable. For a periodic system the multipliers are followed in steps that
    shrink near the circle and near each other, and the result is not certified.

    >>> found = stability_intervals(system("s^2 + 0.1 s + 1 + 0.4 exp(-s tau)"), "tau", (0, 25))
    >>> [(round(low, 4), round(high, 4)) for low, high in found.stable]
    [(0.0, 0.2537), (3.7785, 5.5978)]
    """
    system = as_system(system)
    (name,) = varied_names(system, [name])
    low, high = finite_range(bounds, name)
    if is_periodic(system):
        return _of_periodic(system, name, low, high)
    for value in (low, high, low + _PROBES[1] * (high - low)):
        system = switched_off(system.at(**{name: value}), [name])
        require_concrete(system, "stability_intervals")
        expand = expansion_over(system, [name], keeps_matrix=True)
        form = form_of(system, expand=expand)
    family = family_of(system, (name,), expand=expand)
    doubts = [] if family.certifies else [Status.SAMPLED.message]

    # A root that never leaves the axis would fill it with crossings: look just right of it.
    probes = (system.at(**{name: low + share * (high - low)}) for share in _PROBES)
    is_stuck = all(count_at_axis(probe).on_line for probe in probes)
    sigma = 1e-6 * float(_rate(form_of(system))) if is_stuck else 0.0
    if is_stuck and not _has_zero_root(family, low, high):
        doubts.append("a root or a chain seems to stay on the axis, which only samples show")

    boxes, gaps, is_complete = cover(family, form, low, high)
    if not is_complete:
        doubts.append(
            "where a neutral chain is right of the axis, or its gain is within 0.2% of 1, "
            "crossings of very high frequency may have been missed"
        )
    clusters, status = isolate(family, form, boxes, gaps, sigma, high - low)
    doubts += [
        f"the roots were not resolved for {name} in ({c.low:.8g}, {c.high:.8g}). {status.message}"
        for c in clusters
        if not c.is_simple and c.high - c.low > _BLUR * (high - low)
    ]

    def count_between(after: float, before: float) -> Count:
        if before <= after:
            return Count(jnp.int32(UNDECIDED), jnp.int8(Status.ON_ROOT), jnp.array(False))
        point = system.at(**{name: after + _PROBES[1] * (before - after)})
        return jax.device_get(count_right_of(prepared(form_of(point)), sigma))

    def repeats(cluster: Cluster) -> int:
        return int(_repeats(family, np.array([cluster.value]), 1j * cluster.frequency))

    events = _events(clusters)
    edges = [low, *(min(max(event.value, low), high) for event in events), high]
    clear = list(
        zip([low, *(e.high for e in events)], [*(e.low for e in events), high], strict=True)
    )
    found = []
    with progress_bar(len(clear), "stability_intervals, counts") as advance:
        for ends in clear:
            found.append(count_between(*ends))
            advance(1)
    counts, stable, crossings = [], [], []
    for piece, (after, before), count in zip(pairwise(edges), clear, found, strict=True):
        if after < before:
            counts.append((*piece, int(count.number)))
            if count.is_stable and not is_stuck:
                stable.append(piece)
            if count.number == UNDECIDED or (family.certifies and not count.certified):
                where, cause = f"({piece[0]:.8g}, {piece[1]:.8g})", Status(int(count.status))
                doubts.append(f"the count failed for {name} in {where}. {cause.message}")
    for event, value, (first, second) in zip(events, edges[1:], pairwise(found), strict=False):
        numbers = int(first.number), int(second.number)
        members, agrees = _reconciled(event, *numbers, form.is_real, lambda _: 1)
        if not agrees:  # only then, since it compiles
            members, agrees = _reconciled(event, *numbers, form.is_real, repeats)
        crossings += [Crossing(value, float(c.frequency), c.direction) for c in members]
        if not agrees:
            doubts.append(f"the crossings at {name} = {value:.8g} do not explain the counts")
    if doubts:
        warn_uncertified(f"The stable ranges are not certified: {doubts[0].rstrip('. ')}.")
    counts = counts or [(low, high, UNDECIDED)]
    return StabilityIntervals(name, (low, high), stable, sorted(crossings), counts, not doubts)


def _of_periodic(system: System, name: str, low: float, high: float) -> StabilityIntervals:
    from tdsjax.margins.multiplier_walk import FINEST, Walk  # loads parts of SciPy

    require_concrete(system, "stability_intervals")
    for value in (low, high, low + _PROBES[1] * (high - low)):
        periodic_form(system.at(**{name: value}))  # refuses bad values
    walk, changes, edges = Walk(lambda value: system.at(**{name: value})), [], [low]
    with progress_bar(0, "stability_intervals, crossings") as advance:
        for change in walk.changes(low, high):
            changes.append(change)
            advance(1)
            if min(change.value - edges[-1], high - change.value) > FINEST * (high - low) / 2:
                edges.append(change.value)
    counts, stable = [], []
    for after, before in pairwise([*edges, high]):
        count, is_stable = walk.verdict(after + _PROBES[1] * (before - after))
        if (walk.is_spent and before == high) or any(after <= x <= before for x in walk.failures):
            count, is_stable = UNDECIDED, False
        counts.append((after, before, count))
        stable += [(after, before)] * is_stable
    if any(count == UNDECIDED for *_, count in counts):
        warn_uncertified(f"Some ranges of {name} are UNDECIDED. {walk.doubt}")
    crossings = [Crossing(*x) for x in dict.fromkeys(changes) if not np.isnan(x.frequency)]
    return StabilityIntervals(name, (low, high), stable, crossings, counts, False)


class _Event(NamedTuple):
    """Crossings that cannot be told apart in the parameter."""

    value: float
    low: float
    high: float
    clusters: list[Cluster]


def _events(clusters: list[Cluster]) -> list[_Event]:
    spans = np.array([(c.low, c.high) for c in clusters]).reshape(-1, 2).T
    events = []
    for group in overlapping(*spans):
        members = [clusters[index] for index in group]
        sharpest = min(members, key=lambda cluster: cluster.high - cluster.low)
        value = 0.0 if sharpest.low <= 0 <= sharpest.high else float(sharpest.value)
        events.append(_Event(value, spans[0, group].min(), spans[1, group].max(), members))
    return events


def _reconciled(
    event: _Event, before: int, after: int, is_real: bool, repeats: Callable[[Cluster], int]
) -> tuple[list[Cluster], bool]:
    """Take the direction of a degenerate crossing from the counts; check those of the others."""
    if UNDECIDED in (before, after):
        return event.clusters, True
    simple = [cluster for cluster in event.clusters if cluster.is_simple]
    explained = sum(
        c.direction * repeats(c) * (2 if is_real and c.frequency else 1) for c in simple
    )
    rest = after - before - explained * (INFINITE not in (before, after))
    others = [cluster for cluster in event.clusters if not cluster.is_simple]
    if len(others) == 1:
        others = [others[0]._replace(direction=int(np.sign(rest)))]
    return simple + others, bool(others) or rest == 0


@quick_jit
def _rate(form: Form) -> jax.Array:
    return natural_rate(evaluator_of(form), jnp.zeros(()))


@quick_jit
def _repeats(family: Family, point: np.ndarray, s: complex) -> jax.Array:
    form = family.form(point)
    return kind_of(form).repeats(form, jnp.asarray(s))


@quick_jit
def _has_zero_root(family: Family, low: float, high: float) -> jax.Array:
    """Whether f(0) is zero, to within rounding, over the whole range."""
    middle, half = jnp.array([low + high]) / 2, jnp.array([[high - low]]) / 2
    cell = family.cell(middle, half)
    model = kind_of(cell.form).examine(cell, jnp.zeros((), complex), jnp.zeros(())).model
    return jnp.abs(model.value) + model.changes[1] <= model.rounding
