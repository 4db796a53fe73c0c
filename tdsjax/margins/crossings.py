"""Every root on the axis over a range of one parameter, by branch and bound.

Boxes of (parameter, frequency) are dropped where they hold no root and are halved otherwise, until
the function is linear on them to within rounding. What is left marks the crossings.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.family import Family
from tdsjax.margins.steps import batch_size, work_limit
from tdsjax.model.forms import Form
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.elementary import TINY
from tdsjax.numerics.progress import progress_bar
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.cells import Verdict
from tdsjax.spectrum.evaluators.registry import kind_of

_TANGENT_SINE = 1e-7
_TIER = 4.0  # a ratio of heights, over which crossings that accumulate more than double in number
_CROWD = 100  # crossings in one tier: fewer cost too little to give up on


class Cluster(NamedTuple):
    """Adjacent boxes that could not be cleared."""

    value: float
    frequency: float
    low: float  # all that happens to this root happens between low and high
    high: float
    direction: int  # 0 if the boxes disagree, as they do round a tangency
    is_simple: bool


_Examined = tuple[np.ndarray, Verdict]
"""Boxes as columns of (value, frequency) centres and their half-widths, with a verdict on each."""


class Isolated(NamedTuple):
    clusters: list[Cluster]
    status: Status  # DONE, or why some clusters are wide


def isolate(
    family: Family, form: Form, boxes: np.ndarray, gaps: list[Cluster], sigma: float, extent: float
) -> Isolated:
    """The roots with Re s = sigma in a cover. Their values are carried on to Re s = 0.

    Towards a gap the boxes grow ever taller, and may hold ever more crossings. So they are taken
    in order of height, and those that are left when the crossings keep multiplying are given up.
    """
    tiers = np.floor(np.log(boxes[3] + TINY) / np.log(_TIER)) * (bool(gaps) and not form.neutral)
    kept, left, numbers, status = [], [boxes[:, :0]], [0, 0], Status.DONE
    with progress_bar(0, "stability_intervals, boxes") as advance:
        for tier in np.unique(tiers):
            own = boxes[:, tiers == tier]
            if numbers[-1] > _CROWD and 0 < 4 * numbers[-3] < 2 * numbers[-2] < numbers[-1]:
                status = Status.ACCUMULATING
                left.append(own)
                continue
            final, ending = _bisected(family, form, own, sigma, extent, advance)
            kept.append(final)
            numbers.append(len(_touching(final[0])) if tier < tiers.max() else 0)
            status = max(status, ending)
    clusters = []
    if kept:
        boxes, found = _joined(kept)
        clusters = [
            _cluster(boxes[:, members], jax.tree.map(lambda x, m=members: x[..., m], found), sigma)
            for members in _touching(boxes)
        ]
    return Isolated(clusters + _widened(gaps, np.hstack(left)), status)


def _widened(gaps: list[Cluster], boxes: np.ndarray) -> list[Cluster]:
    """The gaps, joined with the boxes that were given up."""
    parts = gaps + [Cluster(x, np.inf, x - h, x + h, 0, False) for x, _, h, _ in boxes.T]
    lows, highs = np.reshape([(part.low, part.high) for part in parts], (-1, 2)).T
    seam = 4 * np.spacing(np.abs(highs))  # between boxes that abut
    return [
        parts[group.min()]._replace(low=lows[group].min(), high=highs[group].max())
        for group in overlapping(lows, highs + seam)
    ]


def _bisected(
    family: Family,
    form: Form,
    boxes: np.ndarray,
    sigma: float,
    extent: float,
    advance: Callable[[int], object],
) -> tuple[_Examined, Status]:
    """The boxes that could not be cleared, and whether all were halved as far as they can be."""
    budget, batch, status = 8 * work_limit(form), batch_size(form), Status.DONE
    least_height = 1e-20 * boxes[3].min(initial=np.inf)
    kept = []
    while boxes.shape[1]:
        found = run_batches(
            _examine_all, boxes, family, np.float64(sigma), batch=batch, advance=advance
        )
        budget -= boxes.shape[1]
        boxes, found = jax.tree.map(lambda x, keep=~found.is_clear: x[..., keep], (boxes, found))
        can_split = boxes[2:] > 4e-15 * np.abs(boxes[:2]) + [[1e-20 * extent], [least_height]]
        is_linear = (found.model.remainder <= found.model.rounding) & (boxes[2] <= 1e-7 * extent)
        is_final = is_linear | ~can_split.any(axis=0)
        if 2 * boxes.shape[1] > budget and not is_final.all():
            is_final, status = np.ones_like(is_final), Status.STEP_LIMIT
        kept.append(jax.tree.map(lambda x, keep=is_final: x[..., keep], (boxes, found)))
        by_frequency, by_value = np.where(
            np.isnan(found.model.changes), np.inf, found.model.changes
        )
        # Where neither change has a bound, keep the box from growing thin.
        is_wide = np.where(by_value == by_frequency, len(kept) % 2, by_value > by_frequency)
        in_value = np.where(can_split.all(axis=0), is_wide, can_split[0]).astype(bool)
        boxes = _halved(boxes[:, ~is_final], in_value[~is_final])
    return _joined(kept), status


def _joined(parts: list[_Examined]) -> _Examined:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=-1), *parts)


def _touching(boxes: np.ndarray) -> list[np.ndarray]:
    """The indices of each group of adjacent boxes."""
    return [
        members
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
