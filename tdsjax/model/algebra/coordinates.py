"""Coordinates in which the entries of a matrix are no larger than its roots require.

Bounds over cells of parameters go entry by entry, so they are only as sharp as the coordinates.
"""

import numpy as np

from tdsjax.model.algebra.rounded import Label, Rounded
from tdsjax.model.algebra.terms import Key
from tdsjax.model.forms import lead_of

_WORTHWHILE = 1.2  # a lesser gain in the norm is not worth the rounding and the fill
_MOST_GROWTH = 4.0
_MOST_ROUNDS = 30
_FLOOR = 1e-4  # of a Gram matrix, so that a cascade is not stretched without limit


@np.errstate(all="ignore")
def conditioned(matrix: Rounded, algebraic: int) -> Rounded:
    """The same roots (Lemma 5.1), or the matrix itself if no much better coordinates are found.

    States, algebraic unknowns and the stages of a cascade stay apart. No part may grow much, since
    its gain can have any value.
    """
    from scipy.linalg import matrix_balance
    from scipy.sparse.csgraph import connected_components

    size, degree = matrix.shape[0], max(label.key.power for label in matrix.parts)
    if len(matrix.parts) < 2 or any(label.is_expression for label in matrix.parts):
        return matrix
    plain = [matrix.parts.get(Label(Key(power))) for power in range(degree + 1)]
    lead = lead_of(np.stack([x.value if x else np.zeros(matrix.shape) for x in plain]), algebraic)
    rows = np.abs(lead).sum(axis=1)
    try:
        inverse = np.linalg.inv(lead / rows[:, None]) / rows
    except np.linalg.LinAlgError:
        return matrix
    others = [part.value for label, part in matrix.parts.items() if label != Label(Key(degree))]
    before = inverse @ np.stack(others)
    if not np.isfinite(before).all():
        return matrix
    errors = abs(inverse) @ sum(map(abs, others))
    sizes = (abs(before).sum(axis=0) + _FLOOR * errors) * (1 - np.eye(size))
    scales = matrix_balance(sizes, permute=False, separate=True)[1][0]
    stages = connected_components(before.any(axis=0), connection="strong")[1]
    kinds = 2 * stages + (np.arange(size) < size - algebraic)
    left, right = _nearer_normal(before * scales / scales[:, None], kinds[:, None] == kinds)
    left, right = left / scales, scales[:, None] * right
    old, new = (np.linalg.norm(x, axis=(1, 2)) for x in (before, left @ before @ right))
    if not (old.sum() > _WORTHWHILE * new.sum() and (new <= _MOST_GROWTH * old).all()):
        return matrix
    return Rounded.constant(left @ inverse) @ matrix @ Rounded.constant(right)


def _nearer_normal(blocks: np.ndarray, may_mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A similarity that evens out the Gram matrices of the rows and of the columns."""

    def power_of(gram: np.ndarray, power: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(gram * may_mix)
        return (vectors * (values + _FLOOR * values.max()) ** power) @ vectors.conj().T * may_mix

    left = right = np.eye(blocks.shape[-1])
    for _ in range(_MOST_ROUNDS):
        adjoints = blocks.conj().swapaxes(1, 2)
        rows, columns = (blocks @ adjoints).sum(axis=0), (adjoints @ blocks).sum(axis=0)
        step = power_of(rows, 1 / 8) @ power_of(columns, -1 / 8)
        undone = np.linalg.inv(step)
        after = undone @ blocks @ step
        if not np.linalg.norm(after) < 0.98 * np.linalg.norm(blocks):
            break
        blocks, left, right = after, undone @ left, right @ step
    return left, right
