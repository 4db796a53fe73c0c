"""The baselines that solve one eigenvalue problem at each node."""

import math
from collections.abc import Callable

import numpy as np

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.tables import Tables
from tdsjax.numerics.batching import concurrently

_ENTRIES_AT_ONCE = 512


def rightmost_eigenvalues(
    roots_of: Callable[[QuasiPolynomial], np.ndarray], tables: Tables
) -> np.ndarray:
    """The first of ``roots_of`` at every node."""
    shape = tables.shape
    total = math.prod(shape)
    step = max(_ENTRIES_AT_ONCE // math.prod(tables.form.coefs[0][0].shape[len(shape) :]), 1)

    def solve(start: int) -> np.ndarray:
        nodes = np.arange(start, min(start + step, total))
        return roots_of(tables.forms_at(nodes))[:, 0].copy()

    return np.concatenate(list(concurrently(solve, range(0, total, step)))).reshape(shape)
