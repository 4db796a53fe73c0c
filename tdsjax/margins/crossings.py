"""Every root on the axis over a range of one parameter, by branch and bound.

Boxes of (parameter, frequency) are dropped where they hold no root and are halved otherwise, until
the function is linear on them to within rounding. What is left marks the crossings.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.family import Family
from tdsjax.margins.steps import batch_size, work_limit
from tdsjax.model.forms import Form
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.spectrum.evaluators.cells import Verdict
from tdsjax.spectrum.evaluators.registry import kind_of

_TANGENT_SINE = 1e-7


class Cluster(NamedTuple):
    """Adjacent boxes that could not be cleared."""

    value: float
    frequency: float
    low: float  # all that happens to this root happens between low and high
    high: float
    direction: int  # 0 if the boxes disagree, as they do round a tangency
    is_simple: bool


def isolate(
    family: Family, form: Form, boxes: np.ndarray, sigma: float, extent: float
) -> list[Cluster]:
    """The roots with Re s = sigma in the boxes, which are columns of (value, frequency) centres
    followed by their half-widths. Values are carried on to Re s = 0 along the roots' tangents."""
    budget = 8 * work_limit(form)
    least_height = 1e-20 * boxes[3].min(initial=np.inf)
    kept = []
    while boxes.shape[1]:
        found = run_batches(_examine_all, boxes, family, np.float64(sigma), batch=batch_size(form))
        budget -= boxes.shape[1]
        boxes, found = jax.tree.map(lambda x, keep=~found.is_clear: x[..., keep], (boxes, found))
        can_split = boxes[2:] > 4e-15 * np.abs(boxes[:2]) + [[1e-20 * extent], [least_height]]
        is_linear = (found.model.remainder <= found.model.rounding) & (boxes[2] <= 1e-7 * extent)
        is_final = is_linear | ~can_split.any(axis=0) | (2 * boxes.shape[1] > budget)
        kept.append(jax.tree.map(lambda x, keep=is_final: x[..., keep], (boxes, found)))
        by_frequency, by_value = np.where(
            np.isnan(found.model.changes), np.inf, found.model.changes
        )
        # Where neither change has a bound, keep the box from growing thin.
        is_wide = np.where(by_value == by_frequency, len(kept) % 2, by_value > by_frequency)
        in_value = np.where(can_split.all(axis=0), is_wide, can_split[0]).astype(bool)
        boxes = _halved(boxes[:, ~is_final], in_value[~is_final])
    if not kept:
        return []
    boxes, found = jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *kept)
    return [
        _cluster(boxes[:, members], jax.tree.map(lambda x, m=members: x[..., m], found), sigma)
        for column in _neighbours(boxes, np.arange(boxes.shape[1]), 0)
        for row in _neighbours(boxes, column, 1)
        for members in _neighbours(boxes, row, 0)
    ]


@quick_jit
def _examine_all(boxes: jax.Array, family: Family, sigma: jax.Array) -> Verdict:
    def one(box: jax.Array) -> Verdict:
        cell = family.cell(box[:1], box[2].reshape(1, 1))
        return kind_of(cell.form).examine(cell, jax.lax.complex(sigma, box[1]), box[3])

    return jax.vmap(one, in_axes=-1, out_axes=-1)(jnp.asarray(boxes))


def _halved(boxes: np.ndarray, in_value: np.ndarray) -> np.ndarray:
    shift = 0.5 * boxes[2:] * [in_value, ~in_value]
    halves = boxes[2:] - shift
    return np.hstack([np.vstack([boxes[:2] + sign * shift, halves]) for sign in (-1, 1)])


def overlapping(lows: np.ndarray, highs: np.ndarray) -> list[np.ndarray]:
    """The indices of each group of ranges that overlap, from the lowest group up."""
    order = np.argsort(lows)
    breaks = np.flatnonzero(lows[order][1:] > np.maximum.accumulate(highs[order])[:-1]) + 1
    return [group for group in np.split(order, breaks) if len(group)]


def _neighbours(boxes: np.ndarray, members: np.ndarray, axis: int) -> list[np.ndarray]:
    """Group the members whose ranges along one axis, doubled, overlap."""
    centres, reach = boxes[axis, members], 2 * boxes[2 + axis, members]
    return [members[group] for group in overlapping(centres - reach, centres + reach)]


def _cluster(boxes: np.ndarray, found: Verdict, sigma: float) -> Cluster:
    low, bottom = (boxes[:2] - boxes[2:]).min(axis=1)
    high, top = (boxes[:2] + boxes[2:]).max(axis=1)
    with np.errstate(all="ignore"):
        across, along = found.zero()
        ratios = found.model.slopes[1] / found.model.slopes[0]
        sines = np.nan_to_num(ratios.imag / np.abs(ratios))
        best = np.argmin(np.nan_to_num(np.hypot(across, along), nan=np.inf))
        error = found.error()[best]
    direction = int((sines > _TANGENT_SINE).all()) - int((sines < -_TANGENT_SINE).all())
    if not direction or found.is_crowded.any() or not error + abs(along[best]) < 8:
        frequency = 0.0 if bottom <= 0 <= top else (bottom + top) / 2
        return Cluster((low + high) / 2, frequency, low, high, direction, False)
    value, frequency, half, height = boxes[:, best]
    value += half * (along[best] - sigma / (height * ratios[best].imag))
    frequency += height * across[best] + sigma * ratios[best].real / ratios[best].imag
    error = half * error + 4e-16 * abs(value) + 4 * abs(sigma * half / (height * ratios[best].imag))
    frequency = 0.0 if bottom <= 0 <= top else frequency
    return Cluster(value, frequency, value - error, value + error, direction, True)
