"""The forms at chosen nodes of a grid, and the baselines that solve an eigenproblem at each."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.tables import Tables
from tdsjax.numerics.batching import concurrently

_ENTRIES_AT_ONCE = 512


def _gather(entry: Any, index: tuple[np.ndarray, ...]) -> np.ndarray:
    entry = np.asarray(entry)
    own = tuple(np.minimum(i, length - 1) for i, length in zip(index, entry.shape, strict=False))
    return entry[own]


def forms_at(tables: Tables, shape: tuple[int, ...], nodes: np.ndarray) -> QuasiPolynomial:
    """A form whose leading dimensions are those of ``nodes``, the flat indices into the grid."""
    index, axis = np.unravel_index(nodes, shape), nodes.ndim
    rows = [np.stack([_gather(entry, index) for entry in row], axis) for row in tables.coefs]
    delays = np.stack([_gather(entry, index) for entry in tables.delays], axis)
    return QuasiPolynomial(np.stack(rows, axis), delays.astype(float), neutral=tables.neutral)


def rightmost_eigenvalues(
    roots_of: Callable[[QuasiPolynomial], np.ndarray], tables: Tables, shape: tuple[int, ...]
) -> np.ndarray:
    """The first of ``roots_of`` at every node."""
    total = math.prod(shape)
    step = max(_ENTRIES_AT_ONCE // math.prod(tables.coefs[0][0].shape[len(shape) :]), 1)

    def solve(start: int) -> np.ndarray:
        nodes = np.arange(start, min(start + step, total))
        return roots_of(forms_at(tables, shape, nodes))[:, 0].copy()

    return np.concatenate(list(concurrently(solve, range(0, total, step)))).reshape(shape)
