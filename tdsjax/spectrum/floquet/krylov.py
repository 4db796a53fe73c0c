"""The largest eigenvalues of a map over one period, by block Arnoldi iteration or all at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

Map = Callable[[np.ndarray], np.ndarray]

NEGLIGIBLE = 1e-11
"""An eigenvalue below this share of the largest cannot be told from zero."""

_ALWAYS_DENSE = 64  # up to this size all eigenvalues cost less than an iteration
_SETTLED = 1e-14  # a residual, as a share of the largest eigenvalue
_SAME = 1e-6  # relative: eigenvalues this close may be copies of one
_WIDEST = 1e5  # a ratio of powers of eigenvalues that leaves the lesser enough digits
_MOST_VECTORS, _MOST_ENTRIES = 1200, 2**25  # of a basis: some seconds, and 256 MB


class Wanted(NamedTuple):
    """The ``least`` largest, and if ``above`` is finite also the first below it and all before."""

    least: int
    above: float = np.inf

    def among(self, moduli: np.ndarray) -> int:
        """How many of these, largest first."""
        return min(max(self.least, int(np.sum(moduli > self.above)) + 1), len(moduli))


class Eigenpairs(NamedTuple):
    values: np.ndarray  # largest first; there may be more than were wanted
    vectors: np.ndarray
    is_settled: bool


def log_growth(step: Map, size: int, periods: int) -> float:
    """A rough log of the spectral radius; infinite if one step overflows or underflows."""
    vector, logs = np.random.default_rng(0).normal(size=size), []
    for _ in range(2 * periods + 1):
        vector = step(vector)
        if not 0 < (peak := abs(vector).max()) < np.inf:
            return -np.inf if peak == 0 else np.inf
        vector /= peak
        logs.append(np.log(peak))
    return float(np.mean(logs[-periods:]))


def largest(step: Map, size: int, periods: int, growth: float, wanted: Wanted) -> Eigenpairs:
    """``periods`` is the length of a history, and ``growth`` is from `log_growth`."""
    if size <= _ALWAYS_DENSE:
        return _sorted(*np.linalg.eig(step(np.eye(size))), True)

    # The eigenvalues of one period crowd together if the history is long; their powers do not.
    def power(vectors: np.ndarray) -> np.ndarray:
        for _ in range(periods):
            vectors = step(vectors) * np.exp(-growth)
        return vectors

    width = 1 if wanted == Wanted(1) else 3
    while True:
        powers = wanted._replace(above=np.exp(periods * (np.log(wanted.above) - growth)))
        basis, spread, is_settled = _leading_subspace(power, size, width, powers)
        if periods > 1 and spread > _WIDEST:
            periods = max(int(periods * 0.7 * np.log(_WIDEST) / np.log(min(spread, 1e30))), 1)
            continue
        values, vectors = np.linalg.eig(basis.conj().T @ step(basis))
        # A block finds no more copies of an eigenvalue than it has columns.
        copies = (abs(values[:, None] - values) < _SAME * abs(values)).sum(axis=0).max()
        if width == 1 or copies < width or not is_settled:
            return _sorted(values, basis @ vectors, is_settled)
        width *= 2


def _sorted(values: np.ndarray, vectors: np.ndarray, is_settled: bool) -> Eigenpairs:
    order = np.lexsort((-values.imag, -abs(values)))
    return Eigenpairs(values[order].astype(complex), vectors[:, order], is_settled)


class _Subspace(NamedTuple):
    basis: np.ndarray  # orthonormal, for the wanted eigenvalues
    spread: float  # the ratio of the first of them to the last
    is_settled: bool  # whether their residuals are rounding


def _leading_subspace(step: Map, size: int, width: int, wanted: Wanted) -> _Subspace:
    rng = np.random.default_rng(0)
    most = max(min(_MOST_VECTORS, _MOST_ENTRIES // size), 2 * width)
    block = step(rng.normal(size=(size, width)))
    basis, projected = np.zeros((0, size), block.dtype), np.zeros((0, 0), block.dtype)
    target, done = 12 + 2 * wanted.least + 4 * width, 0
    while True:
        target = width * -(-min(target, most) // width)
        if size <= min(2 * target, _MOST_VECTORS):
            whole = step(np.eye(size))
            moduli = -np.sort(-abs(np.linalg.eigvals(whole)))
            count = wanted.among(moduli)
            return _Subspace(_invariant(whole, moduli, count), moduli[0] / moduli[count - 1], True)
        basis = np.pad(basis, ((0, target + width - len(basis)), (0, 0)))
        projected = np.pad(projected, ((0, target + width - len(projected)), (0, target - done)))
        if not done:
            basis[:width] = _orthonormal(block, basis[:0], rng).T
        for start in range(done, target, width):
            stop = start + width
            block = step(basis[start:stop].T)
            basis[stop : stop + width] = _orthonormal(block, basis[:stop], rng).T
            projected[: stop + width, start:stop] = (basis[: stop + width] @ block.conj()).conj()
        values, vectors, _ = _sorted(*np.linalg.eig(projected[:target]), False)
        moduli, residuals = abs(values), np.linalg.norm(projected[target:] @ vectors, axis=0)
        count = wanted.among(moduli)
        # One that has not settled may yet overtake those that have.
        rivals = moduli + residuals >= max(moduli[count - 1], NEGLIGIBLE * moduli[0]) * (1 - _SAME)
        is_settled = bool((residuals[rivals] <= _SETTLED * moduli[0]).all())
        if is_settled or target >= most:
            leading = basis[:target].T @ _invariant(projected[:target], moduli, count)
            return _Subspace(leading, moduli[0] / moduli[count - 1], is_settled)
        done, target = target, target * 3 // 2


def _orthonormal(block: np.ndarray, rows: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gram-Schmidt, repeated. A trace of noise gives a new direction where the block has none."""
    block = block + 1e-20 * (abs(block).max() or 1.0) * rng.random(block.shape)
    for done in range(3):
        block = block - rows.T @ (rows @ block.conj()).conj()
        if block.shape[1] > 1:
            block, triangle = np.linalg.qr(block)
            left = abs(np.diag(triangle)).min()
        else:
            block /= (left := np.linalg.norm(block))
        if done and left > 0.5:
            break
    return block


def _invariant(matrix: np.ndarray, moduli: np.ndarray, count: int) -> np.ndarray:
    """Schur vectors for the ``count`` largest eigenvalues, and for any that tie with the last."""
    while count < len(moduli) and moduli[count] > moduli[count - 1] * (1 - 100 * _SAME):
        count += 1
    cut = (moduli[count - 1] + moduli[count]) / 2 if count < len(moduli) else -1.0
    try:
        _, vectors, count = schur(matrix, sort=lambda x, y=0.0: abs(x + 1j * y) > cut)
    except np.linalg.LinAlgError:  # rounding moved one across the cut
        return np.eye(len(matrix))
    return vectors[:, :count]
