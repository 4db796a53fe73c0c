"""The compiled steps of a tiled chart. A lane is a root, a tile, or a root in a leaf."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.neutral import Line
from tdsjax.bounds.tiles import Disc
from tdsjax.model.tables import Tables
from tdsjax.numerics.batching import (
    concurrently,
    devices,
    in_parts,
    is_accelerated,
    run_batch,
    run_batches,
    widened,
)
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.linear import squared
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.resident import is_resident
from tdsjax.spectrum.evaluators.cells import Chains, Floor, TileCount
from tdsjax.spectrum.evaluators.registry import kind_of

SLOTS = 8
"""The most roots that one tile follows."""

LEAF = 2
"""The level whose tiles are solved node by node. A tile of level L has 4**L nodes."""

_compiled: set[tuple] = set()


class Work(NamedTuple):
    """How lanes are batched on a CPU. An accelerator takes a wider batch in one part."""

    part: int  # lanes of a scalar function that run together
    parts: int
    power: float  # of the states, by which a lane of a matrix costs more
    lane_bytes: int  # for each number of the form


DISCS, COUNTS, STEPS = Work(256, 16, 1.5, 32), Work(64, 8, 1, 64), Work(128, 16, 1.2, 256)


class Numbers(NamedTuple):
    """See `Tables.split`."""

    fixed: Any
    places: Any


class Plan(NamedTuple):
    """Where to count in each tile."""

    line: Line  # NaN if nowhere
    height: np.ndarray  # no root above this frequency can cross it
    needed: np.ndarray  # it vouches only for an abscissa that is this far right of the floor

    @staticmethod
    def along(sigma: np.ndarray) -> "Plan":
        zero = np.zeros(len(sigma))
        return Plan(Line(sigma, zero, zero), zero + np.inf, zero)


class Compiled:
    """The evaluator's methods for tiles, over lanes that hold only the numbers that vary."""

    def __init__(self, tables: Tables) -> None:
        fixed, places, varying = tables.split()
        # Charts with about as many varying numbers share their compiled code.
        padding = max(2, 1 << (len(varying) - 1).bit_length()) - len(varying)
        self.varying = varying + [np.zeros((1,) * len(tables.shape))] * padding
        self.numbers, self.kind, self.is_real = (
            Numbers(fixed, places),
            kind_of(fixed),
            fixed.is_real,
        )
        self.has_chains = self.kind.follows_chains(fixed)
        if fixed.shared:
            ends = np.array([[np.median(x[..., ::16]), x.min(), x.max()] for x in self.varying])
            self.numbers = Numbers(fixed := self.kind.for_chart(fixed, self.forms(ends)), places)
        leaves, tree = jax.tree.flatten(fixed)
        self.states, self._size = self.kind.states(fixed), sum(leaf.size for leaf in leaves)
        key = (devices(), tree, len(self.varying), *((x.shape, x.dtype) for x in leaves))
        self._on_device = jax.device_put(self.numbers)
        if key not in _compiled:
            _compiled.add(key)
            self._compile_side_by_side()

    def forms(self, values: np.ndarray) -> Any:
        """On the host, the form of each column of varying numbers, along a first dimension."""
        forms = _filled(np, self.numbers, values)

        def by_lane(place: Any, x: Any) -> Any:
            if place is None:
                return None if x is None else np.broadcast_to(x, (values.shape[1], *x.shape))
            return np.moveaxis(x, -1, 0)

        return jax.tree.map(by_lane, self.numbers.places, forms, is_leaf=_is_none)

    def discs(self, centre: np.ndarray, spread: np.ndarray, guesses: np.ndarray) -> Disc:
        return self._run(_discs, (centre, spread, guesses), len(guesses), DISCS)

    def counts(self, centre: np.ndarray, spread: np.ndarray, plan: Plan, chords: Any) -> TileCount:
        return self._run(_counts, (centre, spread, plan, chords), len(plan.height), COUNTS)

    def chains(self, centre: np.ndarray, spread: np.ndarray) -> Chains:
        batch = widened(1024, 64 * self._size)
        return run_batches(_chains, (centre, spread), self._on_device, batch=batch)

    def heights(self, centre: np.ndarray, spread: np.ndarray, line: Line) -> np.ndarray:
        batch = widened(1024, 64 * self._size)
        return run_batches(_heights, (centre, spread, line), self._on_device, batch=batch)

    def floors(self, values: np.ndarray) -> Floor:
        return run_batches(_floors, values, self._on_device, batch=widened(2**14, 8 * self._size))

    def steps(self, lanes: tuple, predicts: bool) -> tuple[np.ndarray, np.ndarray]:
        kernel = _steps if self.states == 1 else _matrix_steps
        return self._run(kernel, lanes, len(lanes[1]), STEPS, np.bool_(predicts), axis=0)

    def batch(self, work: Work) -> int:
        part = 1 << int(math.log2(max(work.part / max(self.states / 2, 1) ** work.power, 2)))
        return widened(part * work.parts, work.lane_bytes * self._size)

    def _run(
        self, kernel: Any, lanes: tuple, total: int, work: Work, *shared: Any, axis: int = -1
    ) -> Any:
        """Lanes that are on the device are one of the `windows`, and their results stay there."""
        run = run_batch if is_resident(lanes) else run_batches
        parts, numbers = (1, None) if is_accelerated() else (work.parts, np.arange(total))
        kernel, batch = partial(kernel, parts), self.batch(work)
        return run(kernel, (lanes, numbers), self._on_device, *shared, batch=batch, axis=axis)

    def _compile_side_by_side(self) -> None:
        values, nowhere = np.zeros((len(self.varying), 1)), np.full(1, np.nan)
        at_nodes = np.zeros((1, 4**LEAF))
        calls: list[Callable[[], object]] = [
            partial(self.discs, values, values, nowhere + 0j),
            partial(
                self.counts,
                values,
                values,
                plan := Plan.along(nowhere),
                (np.zeros((SLOTS, 1)),) * 2,
            ),
            partial(
                self.steps,
                ((at_nodes,) * len(values), at_nodes + 0j, Disc(nowhere + 0j, *[nowhere] * 3)),
                True,
            ),
        ]
        if self.has_chains:
            calls += [partial(self.chains, values, values), partial(self.floors, values)]
            calls.append(partial(self.heights, values, values, plan.line))
        list(concurrently(lambda call: call(), calls))


def _is_none(node: Any) -> bool:
    return node is None


def _filled(xp: Any, numbers: Numbers, varying: Any) -> Any:
    """The pytree of every lane, with the lanes along the last dimension."""

    def entry(place: Any, value: Any) -> Any:
        if place is None:
            return value
        if xp.iscomplexobj(value):
            return entry(place.real, value.real) + 1j * entry(place.imag, value.imag)
        row = varying[xp.maximum(place, 0).astype(np.int32)]
        return xp.where(place[..., None] < 0, value[..., None], row)

    return jax.tree.map(entry, numbers.places, numbers.fixed, is_leaf=_is_none)


def _for_tiles(numbers: Numbers) -> Numbers:
    return Numbers(*map(kind_of(numbers.fixed).for_tiles, numbers))


def _over_tiles(numbers: Numbers, method: Callable, centre: Any, spread: Any, *lanes: Any) -> Any:
    """``method(centre, spread, ...)`` of each lane, for evaluators that hold its numbers."""
    fixed, places = _for_tiles(numbers)
    centres = _filled(jnp, Numbers(fixed, places), centre)
    spreads = _filled(jnp, Numbers(jax.tree.map(jnp.zeros_like, fixed), places), spread)
    own = jax.tree.map(lambda _: -1, places)  # and None for what the lanes share
    return jax.vmap(method, (own, own) + (-1,) * len(lanes), -1)(centres, spreads, *lanes)


@partial(quick_jit, static_argnums=0)
def _discs(parts: int, lanes: tuple, numbers: Numbers) -> Disc:
    def discs(part: tuple) -> Disc:
        centre, spread, guess = part
        found = _over_tiles(numbers, lambda x, *rest: x.disc(*rest), centre, spread, Pair.of(guess))
        return found._replace(root=found.root.joined())

    return in_parts(discs, lanes[0], lanes[1], parts)


@partial(quick_jit, static_argnums=0)
def _counts(parts: int, lanes: tuple, numbers: Numbers) -> TileCount:
    def count(own: Any, spread: Any, plan: Plan, chords: Any) -> TileCount:
        if kind_of(numbers.fixed).follows_chains(numbers.fixed):
            return own.count_beside_chains(spread, plan.line, plan.height, chords)
        return own.count_tile(spread, plan.line.sigma, chords, numbers.fixed.is_real)

    return in_parts(lambda part: _over_tiles(numbers, count, *part), lanes[0], lanes[1], parts)


@quick_jit
def _chains(lanes: tuple, numbers: Numbers) -> Chains:
    return _over_tiles(numbers, lambda x, spread: x.chains(spread), *lanes)


@quick_jit
def _heights(lanes: tuple, numbers: Numbers) -> jax.Array:
    return _over_tiles(numbers, lambda x, *rest: x.clear_above(*rest), *lanes)


@jax.jit
def _floors(values: jax.Array, numbers: Numbers) -> Floor:
    return _over_tiles(numbers, lambda x, _: x.own_floor(), values, values)


def _at_nodes(parts: int, lanes: tuple, numbers: Numbers, predicts: jax.Array) -> Any:
    """The roots at each leaf's nodes (NaN outside its disc), and whether all of them are final."""

    def steps(part: tuple) -> tuple[jax.Array, jax.Array]:
        varying, guesses, discs = part
        nodes = _filled(jnp, _for_tiles(numbers), jnp.stack(varying).reshape(len(varying), -1))
        roots, is_final = nodes.settle(guesses, discs, predicts)
        # The root is within 0.9 of the radius (Lemma 2.2), and no other is within the whole of it.
        is_inside = squared(roots - discs.root[:, None]) < (0.95 * discs.outer[:, None]) ** 2
        return jnp.where(is_inside, roots, jnp.nan), is_final.all(axis=1)

    return in_parts(steps, lanes[0], lanes[1], parts, axis=0)


_steps = quick_jit(_at_nodes, is_hot=True, static_argnums=0)
_matrix_steps = quick_jit(_at_nodes, static_argnums=0)  # its time goes to a library's products
