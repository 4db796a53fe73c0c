"""The boxes that hold every root on the axis over a range of one parameter.

The range is cut into pieces on which the frequency of such a root has a bound. Where it has none,
roots come in from infinity: a neutral chain reaches the axis, or the degree drops.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.crossings import Cluster, overlapping
from tdsjax.margins.family import Family
from tdsjax.model.forms import Form
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.spectrum.evaluators.cells import CellRadius
from tdsjax.spectrum.evaluators.registry import kind_of
from tdsjax.spectrum.neutral.strong import chain_excess

_BATCH = 8
_MOST_PIECES = 256


class Cover(NamedTuple):
    """Boxes as columns of (value, frequency, half-width, half-height), and what they leave out."""

    boxes: np.ndarray
    gaps: list[Cluster]  # at infinite frequency
    is_complete: bool


def cover(family: Family, form: Form, low: float, high: float) -> Cover:
    """Cover the range from ``low`` to ``high``; ``form`` is any member of the family."""
    is_sampled = not kind_of(form).certifies
    edges = np.linspace(low, high, 33 if is_sampled else 2)
    pieces, boxes, is_complete = np.stack([edges[:-1], edges[1:]]), [], True
    last = 20 if form.neutral else 40
    for depth in range(last + 1):
        radius, has_chain = run_batches(_radii, pieces, family, batch=_BATCH)
        is_bounded = np.isfinite(radius.height)
        is_done = is_bounded & (radius.is_complete | is_sampled | (depth >= 6))
        # No count changes while a chain stays on the right. Unless the chain's gains are fixed,
        # only samples show that it does.
        is_lost = has_chain.all(axis=0) & (radius.is_complete | (depth >= 6))
        is_complete &= bool(radius.is_complete[is_done | is_lost].all())
        middles, halves = pieces.mean(axis=0), np.diff(pieces, axis=0)[0] / 2
        heights = radius.height / 2
        bands = [heights, heights] if form.is_real else [np.zeros_like(heights), 2 * heights]
        boxes.append(np.stack([middles, bands[0], halves, bands[1]])[:, is_done & ~is_lost])
        is_open = ~is_done & ~is_lost
        pieces, has_chain, middles = pieces[:, is_open], has_chain[:, is_open], middles[is_open]
        if not 0 < pieces.shape[1] <= _MOST_PIECES or depth == last:
            break
        pieces = np.hstack([[pieces[0], middles], [middles, pieces[1]]])
    gaps = _gaps(family, pieces, has_chain)
    return Cover(np.hstack(boxes), gaps, is_complete)


@quick_jit
def _radii(pieces: jax.Array, family: Family) -> tuple[CellRadius, jax.Array]:
    """Also whether a chain is on the axis or right of it, at each end and in the middle."""

    def has_chain(value: jax.Array) -> jax.Array:
        return chain_excess(family.form(value[None])) > -1e-12

    def one(ends: jax.Array) -> tuple[CellRadius, jax.Array]:
        middle, half = ends.mean(keepdims=True), (ends[1] - ends[0]).reshape(1, 1) / 2
        cell = family.cell(middle, half)
        height, is_complete = kind_of(cell.form).cell_radius(cell)
        radius = CellRadius(jnp.where(cell.has_delays(), height, jnp.inf), is_complete)
        return radius, jax.vmap(has_chain)(jnp.append(ends, middle))

    return jax.vmap(one, in_axes=-1, out_axes=-1)(pieces)


def _gaps(family: Family, pieces: np.ndarray, has_chain: np.ndarray) -> list[Cluster]:
    """Join the pieces that are left, and find the point in each at which a chain meets the axis."""

    def is_lost(value: float) -> bool:
        return run_batches(_radii, np.full((2, 1), value), family, batch=_BATCH)[1][0, 0]

    gaps = []
    for run in overlapping(*pieces):
        low, high = pieces[0, run[0]], pieces[1, run[-1]]
        direction = int(has_chain[1, run[-1]]) - int(has_chain[0, run[0]])
        before, after = low, high
        for _ in range(32 * abs(direction)):
            value = (before + after) / 2
            before, after = (before, value) if is_lost(value) == (direction > 0) else (value, after)
        gaps.append(Cluster((before + after) / 2, np.inf, low, high, direction, False))
    return gaps
