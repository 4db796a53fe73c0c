"""The arrays of one block of a chart of a periodic system."""

from typing import Any

import jax
import numpy as np

from tdsjax.charts.hosts import Fields
from tdsjax.charts.periodic.determinant import MOST_STATES, Family
from tdsjax.charts.periodic.elements import form_at
from tdsjax.charts.periodic.harmonics import turns_of
from tdsjax.charts.periodic.roots import smallest_roots
from tdsjax.charts.periodic.survey import (
    Look,
    Points,
    gain_of,
    inspections,
    look_at,
    with_all_breaks,
)
from tdsjax.charts.pointwise import Found
from tdsjax.charts.watch import note_causes, note_solved
from tdsjax.model.system import System
from tdsjax.numerics.errors import UNDECIDED, warn_uncertified
from tdsjax.numerics.status import Status
from tdsjax.spectrum.floquet.answers import dominant_multipliers, host_pieces
from tdsjax.spectrum.floquet.refinement import ACCURACY, spectrum_of

_AT_ONCE = 32  # nodes by collocation, between moves of the progress bar


def periodic_fields(points: Points, shape: tuple[int, ...] | None, counting: bool) -> Fields:
    """Flat arrays for the points of a grid of that shape, or for scattered points."""
    look, size = look_at(points), points.values.shape[1]
    is_valid = valid_among(points, look)
    fields = {name: np.full(size, np.nan) for name in ("abscissa", "frequency", "modulus", "angle")}
    fields |= {"error": np.full(size, np.nan), "unstable": np.full(size, UNDECIDED, np.int32)}
    fields |= {name: np.zeros(size, bool) for name in ("certified", "accurate", "stable")}

    def put(nodes: np.ndarray, found: Fields) -> None:
        for name, values in found.items():
            fields[name][nodes] = values
        note_solved(len(nodes))

    nodes = np.flatnonzero(is_valid & look.has_one_delay)
    if nodes.size and suits_determinant(points) and (cut := with_all_breaks(points.take(nodes))):
        declared = points._replace(form=cut.form)
        look = look if cut.form is points.form else look_at(declared)
        put(*_by_determinant(declared, look, nodes, shape, counting))
    left = np.flatnonzero(is_valid & ~fields["accurate"])
    for start in range(0, len(left), _AT_ONCE):
        nodes = left[start : start + _AT_ONCE]
        put(nodes, _by_collocation(points.take(nodes), counting))
    return fields


class PeriodicPoints:
    """The system at one movable point on each edge of a boundary, as `boundary` asks for it."""

    def __init__(self, system: System, names: tuple[str, ...], points: np.ndarray) -> None:
        self.system, self.names, self.points = system, names, points
        self._angles, self._abscissae = np.full((2, points.shape[1]), np.nan)

    def rightmost(self, edges: np.ndarray, guesses: np.ndarray) -> Found:
        values = dict(zip(self.names, self.points[:, edges], strict=True))
        found = periodic_fields(Points.of(self.system, values), None, False)
        self._angles[edges], self._abscissae[edges] = found["angle"], found["abscissa"]
        return Found(
            found["abscissa"] + 1j * found["frequency"], found["certified"], found["error"]
        )

    def finish(self) -> np.ndarray:
        """The angle of the multiplier at each point. Warns of points off the boundary."""
        if missed := np.count_nonzero(~(np.abs(self._abscissae) <= 100 * ACCURACY)):
            warn_uncertified(
                f"At {missed:,} of {len(self._angles):,} boundary points the abscissa is not zero."
            )
        return self._angles


def suits_determinant(points: Points) -> bool:
    return points.form.is_real and points.form.states <= MOST_STATES


def valid_among(points: Points, look: Look) -> np.ndarray:
    is_valid = look.is_plain.copy()
    if (doubted := np.flatnonzero(~is_valid)).size:
        is_valid[doubted] = inspections(points.take(doubted)).is_valid
    return is_valid


def _by_determinant(
    points: Points, look: Look, nodes: np.ndarray, shape: Any, counting: bool
) -> tuple[np.ndarray, Fields]:
    """Those of the nodes for which it is accurate, and their arrays."""
    is_wanted = np.zeros(points.values.shape[1], bool)
    is_wanted[nodes] = True
    gain = gain_of(points, look, is_wanted.reshape(shape)) if shape else None
    family = Family.of(points, shape, gain)
    period = look.timing[0]
    tolerance = ACCURACY * np.clip(period, 1e-3, 1)
    roots = smallest_roots(family, nodes, tolerance, counting)
    roots.z[~(roots.error <= tolerance) | (counting & (roots.inside < 0))] = np.nan
    turns = 0 * roots.z.real if counting else turns_of(points, roots, shape)
    nodes = np.flatnonzero(~np.isnan(turns))
    z, error, period = roots.z[nodes], roots.error[nodes], period[nodes]
    growth, angle = -np.log(abs(z)), np.angle(z)
    return nodes, {
        "abscissa": np.where(abs(growth) <= error, 0.0, growth) / period,  # as in `multipliers`
        "frequency": abs(angle + 2 * np.pi * turns[nodes]) / period,
        "unstable": roots.inside[nodes],
        "modulus": 1 / abs(z),
        "angle": angle,
        "error": error / period,
        "accurate": np.ones(len(nodes), bool),
        "stable": growth < -error,
    }


def _by_collocation(points: Points, counting: bool) -> Fields:
    forms = [form_at(points.form, points.positions, values) for values in points.values.T]
    found = dominant_multipliers(jax.tree.map(lambda *leaves: np.array(leaves), *forms))
    is_accurate = found.status == Status.DONE
    fields = {
        "abscissa": found.exponent.real,
        "frequency": np.abs(found.exponent.imag),
        "modulus": np.abs(found.multiplier),
        "angle": np.abs(np.angle(found.multiplier)),
        "error": found.error,
        "stable": found.stable,
    }
    if counting:
        fields["unstable"] = np.array(
            [
                0 if is_stable else spectrum_of(host_pieces(form), above=0.0).count_outside(0.0)
                for form, is_stable in zip(forms, found.stable, strict=True)
            ]
        )
        is_accurate = fields["unstable"] != UNDECIDED
    note_causes(found.status[~is_accurate])
    return fields | {"accurate": is_accurate}
