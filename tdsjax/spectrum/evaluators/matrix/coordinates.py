"""On the host: the coordinates in which a whole chart's matrices are bounded most sharply."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from tdsjax.bounds.matrices import transformed
from tdsjax.model.forms import Array, Separated

_MODAL_GROWTH = 1.5  # modal coordinates are taken unless they make the matrices this much larger
_MODAL_CONDITION = 30.0  # beside algebraic unknowns, modes are taken only if this well conditioned
_MOST_MAGNIFIED = 4  # times sqrt(n / r), since fast roots make the delay a poor unit
_NEGLIGIBLE = (
    1e-6  # of the largest singular value; it only guides the choice, and nothing is dropped
)


@np.errstate(all="ignore")
def sharpened(form: Separated, samples: Separated) -> Separated:
    """An equivalent form, with the errors that the change leaves (Lemma 5.1).

    The ``samples``, along a first dimension, span the chart. The first is a typical one.
    """
    from scipy.linalg import matrix_balance

    gains, delays = samples.gains, samples.delays[0]
    rows, powers = map(np.array, form.placing[:2])
    is_on_loop = _on_loops(form.matrices)
    matrices = np.where(is_on_loop, form.matrices, 0)
    rounding = 0.0 if form.rounding is None else np.where(is_on_loop, form.rounding, 0)
    if form.placing.algebraic:
        left, right = _scalings(replace(form, matrices=matrices), samples)
        matrices, errors = transformed(left, matrices, rounding, right, np)
        return replace(form, matrices=matrices, rounding=errors)
    lead = np.tensordot(gains[0] * (rows == 0) * (powers == powers.max()), matrices, 1)
    scales = np.abs(lead).sum(axis=1)
    try:
        inverse = np.linalg.inv(lead / scales[:, None]) / scales
    except np.linalg.LinAlgError:
        inverse = np.eye(len(lead))
    monic = np.nan_to_num(inverse) @ matrices
    weighted = monic * (np.abs(gains).max(axis=0) * (powers < powers.max()))[:, None, None]

    def balanced(basis: np.ndarray) -> tuple[np.ndarray, float]:
        moved = np.abs(np.linalg.solve(basis, weighted @ basis))
        # A coupling that is only rounding must not stretch the basis without limit.
        sizes = np.nan_to_num(moved.sum(axis=0) + 1e-6 * moved.max())
        scales = matrix_balance(sizes * (1 - np.eye(len(sizes))), False, True, True)[1][0]
        return basis * scales, np.linalg.norm(moved * scales / scales[:, None], axis=(1, 2)).sum()

    basis, size = balanced(np.eye(len(lead)))
    with suppress(np.linalg.LinAlgError):
        modal, modal_size = balanced(
            _modes(np.tensordot(gains[0] * (rows + powers == 0), monic, 1))
        )
        # The condition multiplies the rounding, and a defective matrix has no modes.
        is_better = (
            modal_size < _MODAL_GROWTH * size
            and np.linalg.cond(modal / np.abs(basis).sum(axis=1)[:, None]) < 1e4
        )
        basis = modal if is_better else basis
    timed = np.abs(gains).max(axis=0) * np.max(delays) ** (powers.max() - powers)
    basis = basis @ _favouring_outputs(
        np.linalg.solve(basis, monic * timed[:, None, None])[1:] @ basis
    )
    matrices, errors = transformed(np.linalg.solve(basis, inverse), matrices, rounding, basis, np)
    return replace(form, matrices=matrices, rounding=errors)


def _scalings(form: Separated, samples: Separated) -> tuple[np.ndarray, np.ndarray]:
    """Two factors that keep the states and the algebraic unknowns apart, and balance them."""
    from scipy.linalg import matrix_balance

    gains, size = samples.gains, form.placing.algebraic
    rows, powers = map(np.array, form.placing[:2])
    first, last = slice(-size), slice(-size, None)
    plain = np.tensordot(gains[0] * (rows + powers == 0), form.matrices, 1)
    left = np.eye(len(plain), dtype=plain.dtype)
    with suppress(np.linalg.LinAlgError):
        left[last, last] = np.linalg.inv(plain[last, last])
        left[first, last] = -plain[first, last] @ left[last, last]
    weighted = left @ form.matrices * (np.abs(gains).max(axis=0) * (powers == 0))[:, None, None]
    weighted[:, first] *= np.max(samples.delays[0]) or 1.0
    basis = np.eye(len(plain), dtype=weighted.dtype)
    for side, block in ((first, left @ plain), (last, weighted[rows > 0].sum(axis=0))):
        with suppress(np.linalg.LinAlgError):
            if np.linalg.cond(modes := _modes(block[side, side])) < _MODAL_CONDITION:
                basis[side, side] = modes
    sizes = np.nan_to_num(np.abs(np.linalg.solve(basis, weighted @ basis)).sum(axis=0))
    sizes = (sizes + 1e-6 * sizes.max()) * (1 - np.eye(len(sizes)))
    right = basis * matrix_balance(sizes, False, True, True)[1][0]
    return np.linalg.solve(right, left), right


def _favouring_outputs(blocks: np.ndarray) -> np.ndarray:
    """A change of basis that magnifies the r outputs which the blocks of low rank read.

    For B = u v*, a tile is limited by v* R u, but the bounds see |R u| |v|, which is far more.
    Magnifying v by g divides that by g, and multiplies v* R by g. Up to sqrt(n / r) this hardly
    shows in the norm of R; the two balance at sqrt(|B|), with the delay as the unit of time.
    """

    def row_space(matrix: np.ndarray) -> np.ndarray:
        _, values, vectors = np.linalg.svd(matrix, full_matrices=False)
        return vectors[values > _NEGLIGIBLE * values.max(initial=0)]

    size, blocks = blocks.shape[-1], np.nan_to_num(blocks, posinf=0, neginf=0)
    narrow = [block for block in blocks if 0 < 2 * len(row_space(block)) <= size]
    if not narrow:
        return np.eye(size)
    outputs = row_space(np.concatenate([row_space(block) for block in narrow]))
    free = np.sqrt(size / len(outputs))
    factor = np.clip(np.sqrt(np.linalg.norm(narrow)), free, _MOST_MAGNIFIED * free)
    return np.eye(size) - (1 - 1 / factor) * (outputs.conj().T @ outputs)


def _on_loops(matrices: Array) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    labels = connected_components(matrices.any(axis=0), connection="strong")[1]
    return labels[:, None] == labels


def _modes(matrix: np.ndarray) -> np.ndarray:
    """Eigenvectors; of a real matrix, a real and orthogonal pair for each conjugate pair."""
    values, vectors = np.linalg.eig(matrix)
    if np.iscomplexobj(matrix):
        return vectors
    vectors = vectors * np.exp(-0.5j * np.angle((vectors**2).sum(axis=0)) * (values.imag != 0))
    return np.where(values.imag < 0, vectors.imag, vectors.real)
