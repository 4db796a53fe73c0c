"""Solving nodes one by one, in batches: any kind of system, and the nodes that tiles leave open."""

import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.charts.watch import note_causes, note_solved
from tdsjax.model.forms import Form
from tdsjax.model.grids import expansions_on, forms_at_points, invalid_at, spread_out
from tdsjax.model.separation import separated
from tdsjax.model.system import System
from tdsjax.model.tables import Tables, tabulate
from tdsjax.numerics.batching import cores, is_accelerated, run_batches, widened
from tdsjax.numerics.compiling import process, quick_jit
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.numerics.status import Status
from tdsjax.spectrum.abscissa import MAX_ROUNDS, Rightmost, search_rightmost
from tdsjax.spectrum.count import Count, count_with
from tdsjax.spectrum.evaluators.registry import evaluator_of, kind_of

_BATCH, _IN_TURN = 128, 32
_FEW_SHARE = 5e-4  # of a block; one by one they add a tenth, which only a command can afford
_NUMBERS_AT_ONCE = 2**22
# A batch runs as long as its slowest lane, so the few long searches are regrouped.
_ROUNDS = (1, 4, MAX_ROUNDS)
_BRISK_SECONDS = 0.25  # a run that is over sooner is followed by a longer one
_STRIDES = (16, 4, 1)
_FINAL = (Status.DONE, Status.SAMPLED, Status.UNBOUNDED)  # more rounds would not change these


class Found(NamedTuple):
    """``Rightmost`` as arrays on the host."""

    root: np.ndarray
    certified: np.ndarray
    error: np.ndarray


@quick_jit
def rightmost_kernel(lanes: tuple[Form, jax.Array], rounds: jax.Array) -> Rightmost:
    """The search from a guess in each lane, cut short after ``rounds`` counts."""
    return jax.vmap(search_rightmost, (0, 0, None))(*lanes, rounds)


@quick_jit
def _rightmost_in_turn(lanes: tuple[Form, jax.Array], rounds: jax.Array) -> Rightmost:
    """The same, slower for many lanes, but sooner traced and compiled."""
    return jax.lax.map(lambda lane: search_rightmost(lane[0], lane[1], rounds), lanes)


@quick_jit
def count_kernel(forms: Form) -> Count:
    """The count of unstable roots in each lane."""

    def count(form: Form) -> Count:
        return count_with(evaluator_of(form).for_many_roots(), form, jnp.zeros(()))

    return jax.vmap(count)(forms)


class Nodes:
    """A system on a grid. Nodes are named by their flat indices.

    ``invalid`` is None, or marks the nodes where the system has no meaning, which are not solved.
    """

    def __init__(self, system: System, axes: dict[str, np.ndarray]) -> None:
        self.shape = tuple(map(len, axes.values()))
        self.system, self.axes = system, axes
        self.expand, self._for_tiles = expansions_on(system, axes)
        # Separating a matrix regroups its sums, which only the bounds of tiles allow for.
        self._separated = (
            tabulate(plant, axes) if (plant := separated(system, axes)) is not system else None
        )
        self.tables = None if self._separated else tabulate(system, axes, expand=self.expand)
        tables = self._separated or self.tables
        invalid = invalid_at(system, spread_out(axes)) if tables is None else tables.invalid
        self.invalid = None if invalid is None else np.broadcast_to(invalid, self.shape)
        first = jax.tree.map(lambda x: x[0], self.forms_at(np.zeros(1, int)))
        self.cost = kind_of(first).lane_cost(first)

    def forms_at(self, nodes: np.ndarray) -> Form:
        if self.tables is not None:
            return self.tables.forms_at(nodes)
        index = np.unravel_index(nodes, self.shape)
        values = {name: axis[i] for (name, axis), i in zip(self.axes.items(), index, strict=True)}
        return forms_at_points(self.system, values, self.expand)

    @cached_property
    def tile_tables(self) -> Tables | None:
        """Those of a form whose evaluator has tiles, if the system has one."""
        if self._separated:
            return self._separated
        is_same = self._for_tiles is self.expand
        tables = (
            self.tables if is_same else tabulate(self.system, self.axes, expand=self._for_tiles)
        )
        return tables if tables and kind_of(tables.forms_at(np.zeros((), int))).has_tiles else None

    def count(self, nodes: np.ndarray) -> Count:
        count: Any = [np.full(len(nodes), x) for x in (np.int32(UNDECIDED), Status.INVALID, False)]
        if (places := self._valid_among(nodes)).size:
            part = self._run(count_kernel, nodes[places], self.forms_at)
            for array, values in zip(count, part, strict=True):
                array[places] = values
            note_causes(part.status[~part.certified])
        return Count(*count)

    def rightmost(self, nodes: np.ndarray, guesses: np.ndarray, are_left: bool = False) -> Found:
        """The rightmost root at each node, from a guess (NaN for none).

        Those that ``are_left`` by the tiles are usually so few that their speed does not matter.
        """
        few = max(_FEW_SHARE * np.prod(self.shape) * process.is_brief, _IN_TURN)
        is_few = are_left and len(nodes) <= few and not is_accelerated()
        stages = _ROUNDS[-1:] if is_few else _ROUNDS
        found = Found(*(np.full(len(nodes), x) for x in (complex("nan"), False, np.inf)))
        places = self._valid_among(nodes)
        found.root[places] = guesses[places]
        for rounds, later in zip(stages, reversed(range(len(stages))), strict=True):
            if not places.size:
                break
            part = self._run(
                _rightmost_in_turn if is_few else rightmost_kernel,
                places,
                lambda some: (self.forms_at(nodes[some]), found.root[some]),
                np.int32(rounds),
                share=1 / len(stages),
                widest=_IN_TURN if is_few else _BATCH,
            )
            found.root[places], found.error[places] = part.root, part.error
            found.certified[places] = part.certified
            is_final = np.isin(part.status, _FINAL) | (later == 0)
            note_causes(part.status[is_final & ~part.certified])
            note_solved(is_final.sum() * later / len(stages))
            places = places[~is_final]
        return found

    def rightmost_everywhere(self) -> Found:
        """The rightmost root at all nodes, by ever finer lattices that start from the last."""
        found = Found(*(np.full(self.shape, x) for x in (complex("nan"), False, np.inf)))
        is_open = np.ones(self.shape, bool)
        for coarser, stride in zip((_STRIDES[0], *_STRIDES), _STRIDES, strict=False):
            chosen = np.zeros(self.shape, bool)
            chosen[(slice(None, None, stride),) * len(self.shape)] = True
            index = np.nonzero(chosen & is_open)
            if not index[0].size:
                continue
            guesses = found.root[tuple(i - i % coarser for i in index)]
            part = self.rightmost(np.ravel_multi_index(index, self.shape), guesses)
            for array, values in zip(found, part, strict=True):
                array[index] = values
            is_open[index] = False
        return found

    def _valid_among(self, nodes: np.ndarray) -> np.ndarray:
        if self.invalid is None:
            return np.arange(len(nodes))
        return np.flatnonzero(~self.invalid.flat[nodes])

    def _run(
        self,
        kernel: Any,
        items: np.ndarray,
        lanes_of: Callable[[np.ndarray], Any],
        *shared: Any,
        share: float = 1.0,
        widest: int = _BATCH,
    ) -> Any:
        """The kernel's result for each item, which is this ``share`` of the work on its node."""
        batch = widened(max(min(widest, 8 * _BATCH // self.cost), 1), 1024 * self.cost)
        most = max(_NUMBERS_AT_ONCE // (16 * self.cost * batch), 2) * batch
        step, parts = min(2 * cores() * batch, most), []
        while len(items):
            start, (some, items) = time.monotonic(), np.split(items, [step])
            parts.append(run_batches(kernel, lanes_of(some), *shared, batch=batch, axis=0))
            note_solved(share * len(some))
            is_brisk = time.monotonic() - start < _BRISK_SECONDS
            step = min(
                2 * step if is_brisk else max(step // (2 * batch), 2 * cores()) * batch, most
            )
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
