"""The compiled steps of a tiled chart. A lane is a root, a tile, or a root in a leaf."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.tiles import SETTLED, Disc
from tdsjax.model.tables import Tables
from tdsjax.numerics.batching import concurrently, devices, run_batches, widened
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.spectrum.evaluators.cells import TileCount
from tdsjax.spectrum.evaluators.interface import Evaluator
from tdsjax.spectrum.evaluators.registry import kind_of

SLOTS = 8
"""The most roots that one tile follows."""

LEAF = 2
"""The level whose tiles are solved node by node. A tile of level L has 4**L nodes."""

_compiled: set[tuple] = set()


class Numbers(NamedTuple):
    """See `Tables.split`."""

    fixed: Any
    places: Any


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
        leaves, tree = jax.tree.flatten(fixed)
        self._size = sum(leaf.size for leaf in leaves)
        key = (tree, len(self.varying), *((leaf.shape, leaf.dtype) for leaf in leaves))
        self._on_device = jax.device_put(self.numbers) if len(devices()) == 1 else self.numbers
        if key not in _compiled:
            _compiled.add(key)
            self._compile_side_by_side()

    def forms(self, values: np.ndarray) -> Any:
        """On the host, the form of each column of varying numbers, along a first dimension."""
        forms = _filled(np, self.numbers, values)
        return jax.tree.map(lambda x: np.ascontiguousarray(np.moveaxis(x, -1, 0)), forms)

    def discs(self, centre: np.ndarray, spread: np.ndarray, guesses: np.ndarray) -> Disc:
        batch = widened(4096, 32 * self._size)
        return run_batches(_discs, (centre, spread, guesses), self._on_device, batch=batch)

    def counts(self, centre: np.ndarray, spread: np.ndarray, sigma: Any, chords: Any) -> TileCount:
        batch = widened(256, 64 * self._size)
        return run_batches(_counts, (centre, spread, sigma, chords), self._on_device, batch=batch)

    def steps(self, lanes: tuple, predicts: bool) -> tuple[np.ndarray, np.ndarray]:
        batch = widened(2048, 256 * self._size)
        return run_batches(_steps, lanes, self._on_device, np.bool_(predicts), batch=batch, axis=0)

    def _compile_side_by_side(self) -> None:
        values, nowhere = np.zeros((len(self.varying), 1)), np.full(1, np.nan)
        at_nodes = np.zeros((1, 4**LEAF))
        calls: list[Callable[[], object]] = [
            partial(self.discs, values, values, nowhere + 0j),
            partial(self.counts, values, values, nowhere, (np.zeros((SLOTS, 1)),) * 2),
            partial(
                self.steps, ((at_nodes,) * len(values), at_nodes + 0j, nowhere + 0j, nowhere), True
            ),
        ]
        list(concurrently(lambda call: call(), calls))


def _filled(xp: Any, numbers: Numbers, varying: Any) -> Any:
    """The pytree of every lane, with the lanes along the last dimension."""

    def entry(value: Any, place: Any) -> Any:
        if xp.iscomplexobj(value):
            return entry(value.real, place.real) + 1j * entry(value.imag, place.imag)
        row = varying[xp.maximum(place, 0).astype(np.int32)]
        return xp.where(place[..., None] < 0, value[..., None], row)

    return jax.tree.map(entry, *numbers)


def _evaluators(numbers: Numbers, *varying: jax.Array) -> list[Evaluator]:
    """Those of the lanes' values, and of their spreads if these are given too."""
    fixed, places = map(kind_of(numbers.fixed).for_tiles, numbers)
    bases = fixed, jax.tree.map(jnp.zeros_like, fixed)
    return [_filled(jnp, Numbers(x, places), rows) for x, rows in zip(bases, varying, strict=False)]


@jax.jit
def _discs(lanes: tuple, numbers: Numbers) -> Disc:
    *hull, guess = lanes
    centre, spread = _evaluators(numbers, *hull)
    found = jax.vmap(kind_of(numbers.fixed).disc, -1)(centre, spread, Pair.of(guess))
    return found._replace(root=found.root.joined())


@quick_jit
def _counts(lanes: tuple, numbers: Numbers) -> TileCount:
    *hull, sigma, chords = lanes
    count = partial(kind_of(numbers.fixed).count_tile, is_real=numbers.fixed.is_real)
    centre, spread = _evaluators(numbers, *hull)
    return jax.vmap(count, -1)(centre, spread, sigma, chords)


@jax.jit
def _steps(lanes: tuple, numbers: Numbers, predicts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """One step at each node of a leaf; also whether all of the leaf's nodes have settled.

    A root that leaves the leaf's disc is NaN.
    """
    varying, guesses, centre, outer = lanes
    leaves, size = guesses.shape
    (evaluators,) = _evaluators(numbers, jnp.stack(varying).reshape(len(varying), -1))
    start, outer = Pair.of(guesses.ravel()), jnp.repeat(outer, size)
    step_to_root = jax.vmap(kind_of(numbers.fixed).step_to_root, -1)

    def single(x: jax.Array) -> jax.Array:
        return x.astype("complex64" if jnp.iscomplexobj(x) else "float32")

    # A step that only predicts can be in float32, in which most GPUs are far faster.
    first = step_to_root(*jax.tree.map(single, (evaluators, start)))
    start = choose(predicts & (first.norm2() < outer**2), start + first, start)
    step = step_to_root(evaluators, start)
    root = start + step
    is_inside = (root - Pair.of(jnp.repeat(centre, size))).norm2() < (0.95 * outer) ** 2
    is_settled = step.norm2() <= (SETTLED * outer) ** 2
    return (
        jnp.where(is_inside, root.joined(), jnp.nan).reshape(leaves, size),
        is_settled.reshape(leaves, size).all(axis=1),
    )
