"""Solving nodes one by one, in batches: any kind of system, and the nodes that tiles leave open."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.charts.forms import at_corner, expansions_on, forms_at, untabulated_forms_at
from tdsjax.model.forms import Form
from tdsjax.model.system import System, structure_of
from tdsjax.model.tables import Tables, invalid_at, tabulate
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import UNDECIDED
from tdsjax.spectrum.abscissa import MAX_ROUNDS, Rightmost, search_rightmost
from tdsjax.spectrum.count import Count, count_right_of

_BATCH = 128
_ROWS_PER_ENTRY = 4  # a factored form costs about as much as a matrix with fewer entries
_NUMBERS_AT_ONCE = 2**22
# A batch runs as long as its slowest lane, so the few long searches are regrouped.
_ROUNDS = (1, 4, MAX_ROUNDS)
_STRIDES = (16, 4, 1)
_SAMPLED_ACCURACY = 1e-9  # ends a search that has no bounds to certify it


class Found(NamedTuple):
    """``Rightmost`` as arrays on the host."""

    root: np.ndarray
    certified: np.ndarray
    error: np.ndarray


@quick_jit
def rightmost_kernel(lanes: tuple[Form, jax.Array], rounds: jax.Array) -> Rightmost:
    """The search from a guess in each lane, cut short after ``rounds`` sweeps."""
    return jax.vmap(search_rightmost, (0, 0, None))(*lanes, rounds)


@quick_jit
def count_kernel(forms: Form) -> Count:
    """The count of unstable roots in each lane."""
    return jax.vmap(lambda form: count_right_of(form, jnp.zeros(())))(forms)


class Nodes:
    """A system on a grid. Nodes are named by their flat indices.

    ``invalid`` is None, or marks the nodes where the system has no meaning, which are not solved.
    """

    def __init__(self, system: System, axes: dict[str, np.ndarray]) -> None:
        self.shape = tuple(map(len, axes.values()))
        self.expand, for_tiles = expansions_on(system, axes)
        self.tables = tabulate(system, axes, expand=self.expand)
        self._tile_tables = partial(tabulate, system, axes, expand=for_tiles)
        self._has_one_form = for_tiles is self.expand
        self._forms_at: Callable[[np.ndarray], Form]
        if self.tables is None:
            corner = at_corner(system, axes)
            self._forms_at = partial(untabulated_forms_at, system, axes, self.expand)
            if layout := structure_of(corner)[0].layout(self.expand):
                self.entries = -(-len(layout.delays) // _ROWS_PER_ENTRY)
            else:
                self.entries = math.prod(jax.eval_shape(corner, 1j).shape)
            invalid = invalid_at(system, dict(zip(axes, np.ix_(*axes.values()), strict=True)))
        else:
            self._forms_at = partial(forms_at, self.tables, self.shape)
            self.entries = math.prod(self.tables.coefs[0][0].shape[len(axes) :])
            invalid = self.tables.invalid
        self.invalid = None if invalid is None else np.broadcast_to(invalid, self.shape)

    @cached_property
    def tile_tables(self) -> Tables | None:
        """Those of a scalar quasi-polynomial with discrete delays, if the system is one."""
        tables = self.tables if self._has_one_form else self._tile_tables()
        if tables is None or any(tables.kernels) or tables.coefs[0][0].ndim > len(self.shape):
            return None
        return tables

    def count(self, nodes: np.ndarray) -> Count:
        count: Any = [np.full(len(nodes), x) for x in (np.int32(UNDECIDED), False, False)]
        if (places := self._valid_among(nodes)).size:
            part = self._run(count_kernel, nodes[places], self._forms_at)
            for array, values in zip(count, part, strict=True):
                array[places] = values
        return Count(*count)

    def rightmost(self, nodes: np.ndarray, guesses: np.ndarray) -> Found:
        """The rightmost root at each node, from a guess (NaN for none)."""
        found = Found(*(np.full(len(nodes), x) for x in (complex("nan"), False, np.inf)))
        places = self._valid_among(nodes)
        found.root[places] = guesses[places]
        for rounds in _ROUNDS:
            if not places.size:
                break
            part = self._run(
                rightmost_kernel,
                places,
                lambda some: (self._forms_at(nodes[some]), found.root[some]),
                np.int32(rounds),
            )
            for array, values in zip(found, part, strict=True):
                array[places] = values
            size = np.abs(np.nan_to_num(part.root, posinf=0, neginf=0))
            places = places[~part.certified & ~(part.error <= _SAMPLED_ACCURACY * size)]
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
        self, kernel: Any, items: np.ndarray, lanes_of: Callable[[np.ndarray], Any], *shared: Any
    ) -> Any:
        batch = widened(max(min(_BATCH, 8 * _BATCH // self.entries), 1), 1024 * self.entries)
        step = max(_NUMBERS_AT_ONCE // (16 * self.entries * batch), 2) * batch
        parts = [
            run_batches(kernel, lanes_of(items[start : start + step]), *shared, batch=batch, axis=0)
            for start in range(0, len(items), step)
        ]
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
