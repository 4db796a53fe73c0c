"""A look at every node: whether it is valid, its period, and whether an axis is a gain."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.charts.periodic.elements import Lanes, form_at
from tdsjax.model.periodic.form import Inspection, PeriodicForm, inspect, periodic_form
from tdsjax.model.system import System, input_position
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.elementary import EPSILON
from tdsjax.spectrum.floquet.answers import host_pieces
from tdsjax.spectrum.floquet.coefficients import SAME_PHASE, Coefficients

_GOLDEN = (5**0.5 - 1) / 2
_ROUNDING = 64 * EPSILON  # of a weighted sum of entries, as a share of the sum of their sizes
_DRIFT = 1e-12  # more than this over one period calls for a full inspection
_LINES = 32  # along an axis that seems to be a gain, each looked at in another phase
_FEWEST_GAINS = 4
_PROBED, _PHASES = 4, 2048
_BEND = 1e-10  # an eighth difference above this share of the matrices is no smooth function's
_SAME_JUMP = 1e-9  # of the period; the two meshes show what a difference of this size does


class Points(NamedTuple):
    """A periodic system at many points: ``values[i]`` replaces its input at ``positions[i]``."""

    form: PeriodicForm
    positions: tuple[int, ...]
    values: np.ndarray

    @staticmethod
    def of(system: System, values: dict[str, np.ndarray]) -> "Points":
        first = system.at(**{name: float(row[0]) for name, row in values.items()})
        positions = tuple(input_position(first, name) for name in values)
        return Points(periodic_form(first, check=False), positions, np.array([*values.values()]))

    def take(self, index: np.ndarray) -> "Points":
        return self._replace(values=self.values[:, index])


class Look(NamedTuple):
    """For each point. The matrices are seen at one phase of each smooth piece, in two sums."""

    timing: Any  # the period, then the edges of the pieces
    present: Any
    delayed: Any
    size: Any  # of all the terms in those sums
    is_plain: Any  # valid as far as can be seen
    has_one_delay: Any  # each delay is 0 or the period


class Gain(NamedTuple):
    """Along ``axis``, A = A* + shift B* and B = scale B*, with A* and B* those at ``reference``."""

    axis: int
    reference: int
    shift: np.ndarray
    scale: np.ndarray


def look_at(points: Points, phases: Any = _GOLDEN) -> Look:
    lanes = points.values, np.broadcast_to(phases, points.values.shape[1:])
    cost = points.form.states**2
    batch = widened(max(2**15 // max(cost, 8), 16), 256 * cost)
    return run_batches(partial(_look, points.positions), lanes, points.form, batch=batch)


@partial(quick_jit, static_argnums=0)
def _look(positions: tuple[int, ...], lanes: tuple, form: PeriodicForm) -> Look:
    systems = Lanes(form, positions, lanes[0])
    edges = systems.edges()
    phases = edges[:-1] + jnp.diff(edges, axis=0) * lanes[1]
    is_wide = (jnp.diff(edges, axis=0) > 1e-9)[:, None, None]  # a sliver is all jump
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(phases) * form.states**2))
    sums, size, drift = [], 0.0, 0.0
    for part in systems.matrices(jnp.concatenate([phases, phases + 1])):
        now, later = ((x * is_wide).reshape(weights.shape[1], -1) for x in jnp.split(part, 2))
        sums.append(weights @ now.real)
        size, drift = size + weights[0] @ abs(now), drift + weights[0] @ abs(later - now)
    is_repeated = (drift <= _DRIFT * size) & jnp.isfinite(size)

    def times(form: PeriodicForm) -> tuple:
        period, delays = form.period, form.delays
        is_valid = Inspection(period, delays, form.breaks, True, 0.0).is_valid
        is_period = jnp.abs(delays - period) <= 4 * EPSILON * period
        return period, is_valid, (is_period | (delays == 0)).all()

    period, is_valid, has_one_delay = systems.map(times)
    timing = jnp.concatenate([period[None], edges])
    return Look(timing, sums[0], sums[1], size, is_valid & is_repeated, has_one_delay)


def inspections(points: Points) -> Inspection:
    """Along a first axis."""
    kernel = partial(_inspect, points.positions)
    batch = max(256 // points.form.states**2, 1)
    return run_batches(kernel, points.values.T, points.form, batch=batch, axis=0)


@partial(quick_jit, static_argnums=0)
def _inspect(positions: tuple[int, ...], values: jax.Array, form: PeriodicForm) -> Inspection:
    return jax.vmap(lambda point: inspect(form_at(form, positions, point)))(values)


def with_all_breaks(points: Points) -> Points | None:
    """With breaks at the jumps and kinks that were not declared; None if those move.

    Two meshes can both miss a short pulse, so a few of the points are looked at closely.
    """
    some = points.take(np.linspace(0, points.values.shape[1] - 1, _PROBED).astype(int))
    phases = np.tile((np.arange(_PHASES) + 0.5) / _PHASES, _PROBED)
    look = look_at(some.take(np.repeat(np.arange(_PROBED), _PHASES)), phases)
    sums = np.concatenate([look.present, look.delayed]).reshape(-1, _PHASES)
    bends = np.abs(np.diff(sums, 8)).max(1).reshape(-1, _PROBED)
    if (bends <= _BEND * look.size.reshape(_PROBED, -1).max(1)).all():
        return points
    found = []
    for values in some.values.T:
        form = form_at(points.form, points.positions, values)
        rough = Coefficients(host_pieces(form)).rough_edges
        declared = np.append(form.breaks, 1.0)
        found.append(rough[np.abs(rough[:, None] - declared).min(1) > SAME_PHASE])
    extra = max(found, key=len)  # a jump may have no height at some points
    if not all(np.abs(x - extra).min() < _SAME_JUMP for x in np.concatenate(found)):
        return None
    form = points.form
    return points._replace(form=_WithBreaks(form.inputs, form.function, form.multiples, extra))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WithBreaks(PeriodicForm):
    extra: Any

    @property
    def breaks(self) -> jax.Array:
        return jnp.concatenate([super().breaks, self.extra])


def gain_of(points: Points, look: Look, is_valid: np.ndarray) -> Gain | None:
    """An axis of a grid that only scales B, and adds a multiple of B to A; the longest, if any.

    The depth of a cut is one, and so is the gain of a delayed feedback. ``is_valid`` has the shape
    of the grid.
    """
    shape = is_valid.shape
    for axis in np.argsort(shape)[::-1]:
        lines: np.ndarray = np.moveaxis(np.arange(math.prod(shape)).reshape(shape), axis, -1)
        lines = lines.reshape(-1, shape[axis])
        lines = lines[is_valid.flat[lines].any(axis=1)]
        if shape[axis] < _FEWEST_GAINS or not lines.size or not is_valid.flat[lines].all():
            continue
        seen = Look(*(x[..., lines] for x in look))
        if (gain := _fitted(int(axis), seen)) is None or not _fits(gain, seen):
            continue
        lines = lines[np.linspace(0, len(lines) - 1, _LINES).astype(int)]
        phases = np.repeat((np.arange(_LINES) * 13 % _LINES + _GOLDEN) / _LINES, shape[axis])
        closer = look_at(points.take(lines.ravel()), phases)
        if _fits(gain, Look(*(x.reshape(*x.shape[:-1], *lines.shape) for x in closer))):
            return gain
    return None


def _fitted(axis: int, seen: Look) -> Gain | None:
    """From the line on which B stands out most."""
    strength = np.abs(seen.delayed[0]) / np.where(seen.size > 0, seen.size, 1).max(1)[:, None]
    line, reference = np.unravel_index(strength.argmax(), strength.shape)
    present, delayed = seen.present[0, line], seen.delayed[0, line]
    if not (unit := delayed[reference]):
        return None
    return Gain(axis, int(reference), (present - present[reference]) / unit, delayed / unit)


def _fits(gain: Gain, seen: Look) -> bool:
    present, delayed = (x[..., gain.reference, None] for x in (seen.present, seen.delayed))
    slack = _ROUNDING * seen.size.max(axis=1, keepdims=True)
    return bool(
        (seen.timing == seen.timing[..., :1]).all()
        and (np.abs(present + gain.shift * delayed - seen.present) <= slack).all()
        and (np.abs(gain.scale * delayed - seen.delayed) <= slack).all()
    )
