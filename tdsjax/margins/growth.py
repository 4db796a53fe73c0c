"""Growing a connected set of boxes in the unit cube, halving those that fail a test."""

import itertools
from collections.abc import Callable

import numpy as np


def grow(
    test: Callable[[np.ndarray, np.ndarray], np.ndarray], start: np.ndarray, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """The cells joined to ``start`` by boxes that pass, and the cells next to those.

    ``test`` takes the centres (m, dimension) and half-widths (m, 1) of boxes. The results are
    rasters with up to 2 ** levels cells along each axis.
    """
    from scipy import ndimage

    dimension = len(start)
    children = np.array(list(itertools.product((0, 1), repeat=dimension)))
    passed, depth = np.zeros((1,) * dimension, bool), 0
    failed, failed_levels = np.zeros((1, dimension), int), np.zeros(1, int)
    while True:
        seeds = tuple(_cells_at(start, 2**depth).T)
        labels = ndimage.label(passed, np.ones((3,) * dimension))[0]
        inside = labels == labels[seeds].max() if labels[seeds].any() else np.zeros_like(passed)
        near = _dilated(inside)
        near[seeds] = True
        is_split = _touch(near, failed, failed_levels) & (failed_levels < levels)
        if not is_split.any():
            return inside, near & ~inside
        # The raster is refined only when all else is done, so that most rounds are cheap.
        if (failed_levels[is_split] < depth).any():
            is_split &= failed_levels < depth
        else:
            depth += 1
            for axis in range(dimension):
                passed = passed.repeat(2, axis)
        boxes = (2 * failed[is_split, None] + children).reshape(-1, dimension)
        box_levels = (failed_levels[is_split] + 1).repeat(len(children))
        halves = 0.5 ** (box_levels[:, None] + 1)
        passes = test((2 * boxes + 1) * halves, halves)
        failed = np.concatenate([failed[~is_split], boxes[~passes]])
        failed_levels = np.concatenate([failed_levels[~is_split], box_levels[~passes]])
        for level in np.unique(box_levels):
            blocks = passed.reshape((2**level, 2 ** (depth - level)) * dimension)
            columns = boxes[passes & (box_levels == level)].T
            blocks[tuple(x for column in columns for x in (column, slice(None)))] = True


def _touch(cells: np.ndarray, boxes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether each box, given by its indices at its own level, holds one of the cells."""
    found = np.zeros(len(boxes), bool)
    for level in reversed(range(len(cells).bit_length())):
        found[levels == level] = cells[tuple(boxes[levels == level].T)]
        cells = _coarsened(cells) if level else cells
    return found


def _dilated(cells: np.ndarray) -> np.ndarray:
    cells = cells.copy()
    for axis in range(cells.ndim):
        view = np.moveaxis(cells, axis, 0)
        view[1:] |= view[:-1]
        view[:-1] |= view[1:]
    return cells


def _coarsened(cells: np.ndarray) -> np.ndarray:
    for axis in range(cells.ndim):
        before = (slice(None),) * axis
        cells = cells[(*before, slice(0, None, 2))] | cells[(*before, slice(1, None, 2))]
    return cells


def _cells_at(points: np.ndarray, count: int) -> np.ndarray:
    """The indices, stacked along a new first axis, of the closed cells that hold each point."""
    sides = np.stack([np.ceil(points * count) - 1, np.floor(points * count)])
    sides = np.clip(sides, 0, count - 1).astype(int)
    axes = range(points.shape[-1])
    choices = itertools.product((0, 1), repeat=len(axes))
    return np.stack([np.stack([sides[c[a], ..., a] for a in axes], axis=-1) for c in choices])


def holds(cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each point of the unit cube lies in one of the closed cells."""
    indices = np.moveaxis(_cells_at(points, len(cells)), -1, 0)
    return cells[tuple(indices)].any(axis=0) & ((points >= 0) & (points <= 1)).all(axis=-1)
