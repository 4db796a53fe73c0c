"""A state-space model of least order for a matrix of rational functions."""

import numpy as np

from tdsjax.model.diagrams.models import Quotient, StateSpace
from tdsjax.numerics.errors import TdsError

_RANK_TOLERANCE = 1e-9


def minimal_realisation(entries: list[list[Quotient]]) -> StateSpace:
    """Entries that share a pole must share its state, or the copy would be a false hidden mode."""
    whole = _side_by_side(entries)
    poles = np.linalg.eigvals(whole.A)
    A, B, C, D = _reachable(whole)
    A, C, B, D = (x.T for x in _reachable(StateSpace(A.T, C.T, B.T, D.T)))
    result, kept = StateSpace(A, B, C, D), np.linalg.eigvals(A)
    scale = np.abs(poles).max(initial=0.0) or 1.0
    for pole in poles[poles.real >= -_RANK_TOLERANCE * scale]:
        if not np.any(np.abs(kept - pole) <= 1e-2 * abs(pole) + 1e-4 * scale):
            raise TdsError(
                f"An entry of the matrix cancels its pole at {pole:.4g}, which is not stable and "
                "which feedback cannot move. Give a state-space model, whose modes are all kept."
            )
    for s in (0.3 + 1j) * np.append(np.abs(poles[np.abs(poles) > 1e-8 * scale]), scale):
        expected, found = _response(whole, s), _response(result, s)
        if np.abs(found - expected).max() > 1e-7 * np.abs(expected).max():
            raise TdsError(
                "The order of this transfer matrix is unclear to working precision. "
                "Give a state-space model."
            )
    return result


def _response(model: StateSpace, s: complex) -> np.ndarray:
    return model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D


def _side_by_side(entries: list[list[Quotient]]) -> StateSpace:
    """A balanced companion form for each entry."""
    from scipy.linalg import block_diag, companion, matrix_balance

    outputs, inputs = len(entries), len(entries[0])
    D = np.zeros((outputs, inputs))
    blocks, B, C = [np.zeros((0, 0))], [np.zeros((0, inputs))], [np.zeros((outputs, 0))]
    for row, column in np.ndindex(D.shape):
        num, den = entries[row][column]
        if len(num) > len(den):
            raise TdsError(
                f"Entry ({row}, {column}) of the loop has more zeros than poles, which makes the "
                "closed loop of advanced type. Add a filter to the derivative."
            )
        num = np.pad(num, (len(den) - len(num), 0)) / den[0]
        D[row, column], rest = num[0], (num - num[0] * den / den[0])[1:]
        if len(den) > 1 and num.any():
            block, (scales, _) = matrix_balance(companion(den), permute=False, separate=True)
            weight = np.sqrt(np.linalg.norm(rest * scales) * scales[0]) or 1.0
            blocks.append(block)
            B.append(np.outer(np.eye(len(block))[0] / scales, np.eye(inputs)[column]) * weight)
            C.append(np.outer(np.eye(outputs)[row], rest * scales) / weight)
    return StateSpace(block_diag(*blocks), np.vstack(B), np.hstack(C), D)


def _reachable(model: StateSpace) -> StateSpace:
    """The part that the inputs reach, by the orthogonal staircase."""
    A, B, C, D = model
    lengths, size = np.linalg.norm(B, axis=0), float(np.linalg.norm(A))
    basis, block, scale = np.zeros((len(A), 0)), B / np.where(lengths > 0, lengths, 1.0), 1.0
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        directions = directions[:, sizes > _RANK_TOLERANCE * scale]
        basis, block, scale = np.hstack([basis, directions]), A @ directions, size
    return StateSpace(basis.T @ A @ basis, basis.T @ B, C @ basis, D)
