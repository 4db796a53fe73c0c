"""The directions that a stack of matrices sends to zero, to within their rounding."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tdsjax.model.algebra.first_order import RANK_TOLERANCE
from tdsjax.model.algebra.rounded import Part, Rounded
from tdsjax.numerics.elementary import EPSILON

_ROOM = 8  # times the error that is known, for that of the user's own changes of coordinates
_LIKE_UNITS = 1e-6  # the least ratio of the sizes of two rows, or columns
_DECIMALS = 6  # of the null vectors of most models that were typed by hand


class NullSpace(NamedTuple):
    """Column free[k], plus the columns `bound` times weights[:, k], is zero."""

    free: np.ndarray
    bound: np.ndarray
    weights: np.ndarray

    def exposed(self, matrix: Rounded) -> Rounded:
        """The matrix with those sums in place of the free columns. Its determinant is the same."""
        if not self.weights.any():
            return matrix
        spread = np.eye(matrix.shape[1])[self.free]
        return matrix + matrix[:, self.bound] @ Rounded.constant(self.weights @ spread)


class _Factors(NamedTuple):
    """The pivoted QR of a matrix divided by the heights of its rows and widths of its columns."""

    triangle: np.ndarray
    order: np.ndarray
    rank: int
    heights: np.ndarray
    widths: np.ndarray


def _factorised(values: np.ndarray, sizes: np.ndarray, widths: np.ndarray) -> _Factors:
    from scipy.linalg import qr

    heights = (sizes / widths).max(axis=1, keepdims=True)
    widths = (sizes / heights).max(axis=0)
    triangle, order = qr(values / heights / widths, mode="r", pivoting=True)
    least = RANK_TOLERANCE * np.linalg.norm(sizes / heights / widths, axis=0).max()
    return _Factors(triangle, order, int((abs(triangle.diagonal()) > least).sum()), heights, widths)


def _geometric_widths(sizes: np.ndarray) -> np.ndarray:
    """Those of Curtis and Reid (1972), which undo any scaling even of a sparse matrix."""
    pattern, logs = 1.0 * (sizes > 0), np.log(np.where(sizes > 0, sizes, 1))
    shares = pattern / pattern.sum(axis=1, keepdims=True)
    normal = np.diag(pattern.sum(axis=0)) - shares.T @ pattern
    right = logs.sum(axis=0) - shares.T @ logs.sum(axis=1)
    return np.exp(np.linalg.lstsq(normal, right, rcond=1e-10)[0].clip(-300, 300))


def null_space(samples: Part, among: np.ndarray | None = None) -> NullSpace:
    """That of all samples together, among some of their columns, whatever the units."""
    from scipy.linalg import solve_triangular

    among = np.arange(samples.value.shape[-1]) if among is None else among
    values, errors = (np.concatenate([np.zeros((0, len(among))), *x[..., among]]) for x in samples)
    rows, used = values.any(axis=1), values.any(axis=0)
    values, errors = values[rows][:, used], errors[rows][:, used]
    if not values.size:
        return NullSpace(among, among[:0], np.zeros((0, len(among))))
    # In these units every error is below the tolerance.
    sizes = np.abs(values) + _ROOM / RANK_TOLERANCE * errors
    found = _factorised(values, sizes, np.ones(values.shape[1]))
    if found.rank < min(values.shape):  # which may be due to the units alone
        other = _factorised(values, sizes, _geometric_widths(np.abs(values)))
        found = other if other.rank > found.rank else found
    triangle, order, rank, heights, widths = found
    bound, free = order[:rank], order[rank:]
    weights = np.zeros((rank, len(free)))
    if weights.size:
        weights = solve_triangular(triangle[:rank, :rank], -triangle[:rank, rank:])
        largest = np.maximum(np.abs(weights).max(axis=0), 1)
        weights = np.where(np.abs(weights) > 4 * EPSILON * largest, weights, 0)
        weights = weights * widths[free] / widths[bound, None]

        def residual(weights: np.ndarray) -> np.ndarray:
            return np.abs((values[:, free] + values[:, bound] @ weights) / heights).max(axis=0)

        short = weights.round(_DECIMALS)
        is_short = residual(short) <= residual(weights) + 4 * EPSILON * widths[free]
        weights = np.where(is_short, short, weights)
    padding = np.zeros((rank, np.count_nonzero(~used)))
    return NullSpace(
        np.concatenate([among[~used], among[used][free]]),
        among[used][bound],
        np.hstack([padding, weights]),
    )


def is_regular(samples: Part) -> bool:
    """Whether a square matrix is invertible at some trial."""
    return any(
        not null_space(Part(x[None], y[None])).free.size for x, y in zip(*samples, strict=True)
    )


def is_singular_everywhere(matrix: Rounded) -> bool:
    """Whether the determinant vanishes whatever s and the delays are."""
    values, errors = matrix.samples()
    sizes = np.abs(values).max(axis=(1, 2), initial=0)
    weights = np.cos(np.outer([1, 2, 3], 1 + np.arange(len(sizes))) ** 2) / np.where(
        sizes, sizes, 1
    )
    mixed = np.tensordot(weights, values, 1), np.tensordot(abs(weights), errors, 1)
    return not is_regular(Part(*mixed))


def without_noise(matrix: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
    """Zero for each entry that is rounding beside the largest, and not by the choice of units.

    The other matrices show the units. If those are far apart, no entry can be told to be rounding.
    """
    sizes, scaled = sum(map(abs, others), np.zeros(matrix.shape)), abs(matrix)
    for axis in (1, 0):
        scales = sizes.max(axis=axis, keepdims=True)
        if not scales.min() > _LIKE_UNITS * scales.max():
            return matrix
        sizes, scaled = sizes / scales, scaled / scales
    is_small = [x <= _ROOM * EPSILON * x.max() for x in (abs(matrix), scaled)]
    return np.where(is_small[0] & is_small[1], 0, matrix)
