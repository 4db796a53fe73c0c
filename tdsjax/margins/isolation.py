"""Every root on the axis over a range of one parameter, by branch and bound.

Cells of (parameter, frequency) are dropped where they hold no root and are halved otherwise, until
the function is linear on them to within rounding. What is left marks the crossings.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.cell import Cell, examine
from tdsjax.margins.family import Family
from tdsjax.margins.steps import batch_size, work_limit
from tdsjax.model.forms import Form
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit

_TANGENT_SINE = 1e-7


class Cluster(NamedTuple):
    """Adjacent cells that could not be cleared."""

    value: float
    frequency: float
    low: float  # all that happens to this root happens between low and high
    high: float
    direction: int  # 0 if the cells disagree, as they do round a tangency
    is_simple: bool


def isolate(
    family: Family, form: Form, cells: np.ndarray, sigma: float, extent: float
) -> list[Cluster]:
    """The roots with Re s = sigma in the cells, which are columns of (value, frequency) centres
    followed by their half-widths. Values are carried on to Re s = 0 along the roots' tangents."""
    budget = 8 * work_limit(form)
    least_height = 1e-20 * cells[3].min(initial=np.inf)
    kept = []
    while cells.shape[1]:
        found = run_batches(_examine_all, cells, family, np.float64(sigma), batch=batch_size(form))
        budget -= cells.shape[1]
        cells, found = jax.tree.map(lambda x, keep=~found.is_clear: x[..., keep], (cells, found))
        can_split = cells[2:] > 4e-15 * np.abs(cells[:2]) + [[1e-20 * extent], [least_height]]
        is_linear = (found.remainder <= found.rounding) & (cells[2] <= 1e-7 * extent)
        is_final = is_linear | ~can_split.any(axis=0) | (2 * cells.shape[1] > budget)
        kept.append(jax.tree.map(lambda x, keep=is_final: x[..., keep], (cells, found)))
        by_frequency, by_value = np.where(np.isnan(found.changes), np.inf, found.changes)
        # Where neither change has a bound, keep the cell from growing thin.
        is_wide = np.where(by_value == by_frequency, len(kept) % 2, by_value > by_frequency)
        in_value = np.where(can_split.all(axis=0), is_wide, can_split[0]).astype(bool)
        cells = _halved(cells[:, ~is_final], in_value[~is_final])
    if not kept:
        return []
    cells, found = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *kept)
    return [
        _cluster(cells[:, members], jax.tree.map(lambda x, m=members: x[..., m], found), sigma)
        for column in _neighbours(cells, np.arange(cells.shape[1]), 0)
        for row in _neighbours(cells, column, 1)
        for members in _neighbours(cells, row, 0)
    ]


@quick_jit
def _examine_all(cells: jax.Array, family: Family, sigma: jax.Array) -> Cell:
    def one(cell: jax.Array) -> Cell:
        patch = family.patch(cell[:1], cell[2].reshape(1, 1))
        return examine(patch, jax.lax.complex(sigma, cell[1]), cell[3])

    return jax.vmap(one, in_axes=-1, out_axes=-1)(jnp.asarray(cells))


def _halved(cells: np.ndarray, in_value: np.ndarray) -> np.ndarray:
    shift = 0.5 * cells[2:] * [in_value, ~in_value]
    halves = cells[2:] - shift
    return np.hstack([np.vstack([cells[:2] + sign * shift, halves]) for sign in (-1, 1)])


def overlapping(lows: np.ndarray, highs: np.ndarray) -> list[np.ndarray]:
    """The indices of each group of ranges that overlap, from the lowest group up."""
    order = np.argsort(lows)
    breaks = np.flatnonzero(lows[order][1:] > np.maximum.accumulate(highs[order])[:-1]) + 1
    return [group for group in np.split(order, breaks) if len(group)]


def _neighbours(cells: np.ndarray, members: np.ndarray, axis: int) -> list[np.ndarray]:
    """Group the members whose ranges along one axis, doubled, overlap."""
    centres, reach = cells[axis, members], 2 * cells[2 + axis, members]
    return [members[group] for group in overlapping(centres - reach, centres + reach)]


def _cluster(cells: np.ndarray, found: Cell, sigma: float) -> Cluster:
    low, bottom = (cells[:2] - cells[2:]).min(axis=1)
    high, top = (cells[:2] + cells[2:]).max(axis=1)
    with np.errstate(all="ignore"):
        across, along = found.zero()
        ratios = found.slopes[1] / found.slopes[0]
        sines = np.nan_to_num(ratios.imag / np.abs(ratios))
        best = np.argmin(np.nan_to_num(np.hypot(across, along), nan=np.inf))
        error = found.error()[best]
    direction = int((sines > _TANGENT_SINE).all()) - int((sines < -_TANGENT_SINE).all())
    if not direction or found.is_crowded.any() or not error + abs(along[best]) < 8:
        frequency = 0.0 if bottom <= 0 <= top else (bottom + top) / 2
        return Cluster((low + high) / 2, frequency, low, high, direction, False)
    value, frequency, half, height = cells[:, best]
    value += half * (along[best] - sigma / (height * ratios[best].imag))
    frequency += height * across[best] + sigma * ratios[best].real / ratios[best].imag
    error = half * error + 4e-16 * abs(value) + 4 * abs(sigma * half / (height * ratios[best].imag))
    frequency = 0.0 if bottom <= 0 <= top else frequency
    return Cluster(value, frequency, value - error, value + error, direction, True)
