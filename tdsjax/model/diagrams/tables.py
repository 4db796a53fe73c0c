"""A matrix of blocks, from nested lists, and the parts of one."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.determinant import MAX_SIZE
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams import connections as cn
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.leaves import constant, of_model
from tdsjax.model.diagrams.minors import is_small
from tdsjax.model.diagrams.models import Quotient
from tdsjax.model.diagrams.reading import reading_of
from tdsjax.model.diagrams.realisation import minimal_realisation
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring.expanding import expanded
from tdsjax.numerics.errors import TdsError

_SAME_MODE = 1e-6  # of the largest: as far as rounding spreads a double eigenvalue


def _has_entries(block: Block) -> bool:
    return isinstance(block, bl.Table) or (isinstance(block, bl.Leaf) and not block.order)


def part_of(block: Block, rows: tuple[int, ...], columns: tuple[int, ...]) -> Block:
    """Of a block that is given by its entries, those entries; any other keeps all its modes."""
    if isinstance(block, bl.Table):
        return table([[block.entries[i * block.shape[1] + j] for j in columns] for i in rows])
    if isinstance(block, bl.Leaf):
        return cn.part_of_leaf(block, rows, columns)
    return cn.selection(block, rows, columns)


def table(rows: Sequence[Sequence[Block]]) -> Block:
    """The blocks side by side, as `numpy.block` lays out arrays."""
    if len(rows) == len(rows[0]) == 1:
        return rows[0][0]
    shape = sum(row[0].shape[0] for row in rows), sum(block.shape[1] for block in rows[0])
    entries = np.full(shape, constant(0), object)
    apart: list[tuple[Block, np.ndarray, np.ndarray]] = []
    top = 0
    for number, row in enumerate(rows):
        left = 0
        if sum(x.shape[1] for x in row) != shape[1] or len({x.shape[0] for x in row}) > 1:
            listing = ", ".join(f"{x.description} ({x.shape[0]} x {x.shape[1]})" for x in row)
            raise TdsError(
                f"The sizes do not fit in row {number} of a matrix of blocks: {listing}. Each row "
                f"needs {shape[1]} inputs in all, and one number of outputs."
            )
        for block in row:
            if _has_entries(block) or (block.shape == cn.SCALAR and is_small(block)):
                for i, j in np.ndindex(block.shape):
                    is_whole = block.shape == cn.SCALAR
                    entries[top + i, left + j] = block if is_whole else part_of(block, (i,), (j,))
            else:
                outputs = np.eye(shape[0], block.shape[0], -top)
                apart.append((block, outputs, np.eye(block.shape[1], shape[1], left)))
            left += block.shape[1]
        top += row[0].shape[0]
    _check_apart(apart)
    result: Block = bl.Table(tuple(entries.flat), _minimal(entries), shape)
    for block, outputs, inputs in apart:
        inner = bl.Series(block, constant(inputs), (block.shape[0], shape[1]))
        result = cn.parallel(result, bl.Series(constant(outputs), inner, shape))
    return result


def _minimal(entries: np.ndarray) -> Block | None:
    """Models that were multiplied out share their poles only to within rounding."""
    if min(entries.shape) == 1 or not any(getattr(x, "order", 0) for x in entries.flat):
        return None
    try:
        quotients = [[_quotient(entry) for entry in row] for row in entries]
    except NotQuasiPolynomial:
        return None
    model = minimal_realisation(quotients)
    states = sum(len(x.den) - 1 for row in quotients for x in row if x.num.any())
    return of_model(model, {}) if len(model.A) < states else None


def _quotient(entry: Block) -> Quotient:
    """The polynomials of a proper rational block without parameters."""
    rows = []
    for minor in (reading_of(entry).minor(x, x) for x in ((0,), ())):
        coefs = {} if minor.is_zero else expanded(minor).coefs
        if any(key != tm.Key(key.power) or not x.is_constant for key, x in coefs.items()):
            raise NotQuasiPolynomial
        powers = range(max((key.power for key in coefs), default=0), -1, -1)
        rows.append(
            np.array([coefs[tm.Key(k)].data if tm.Key(k) in coefs else 0.0 for k in powers])
        )
    if len(rows[0]) > len(rows[1]):
        raise NotQuasiPolynomial
    return Quotient(*rows)


def _check_apart(apart: list[tuple[Block, np.ndarray, np.ndarray]]) -> None:
    """Large models keep their own states, so a pole that they share would be a false mode."""
    modes = [_fixed_modes(block) for block, _, _ in apart]
    for (first, a), (second, b) in combinations(zip(apart, modes, strict=True), 2):
        near = _SAME_MODE * np.abs([*a, *b]).max(initial=0.0)
        shared = a[(a.real >= -near) & (np.abs(a[:, None] - b) <= near).any(axis=1)]
        is_in_line = (first[1].T @ second[1]).any() or (first[2] @ second[2].T).any()
        if shared.size and is_in_line:
            raise TdsError(
                f"The entries {first[0].description} and {second[0].description} share the pole "
                f"{shared[0]:.4g}, but models of more than {MAX_SIZE} states or several channels "
                "cannot share a state. Give one state-space model with all the inputs and outputs, "
                "and multiply the delays onto it."
            )


def _fixed_modes(block: Block) -> np.ndarray:
    """The eigenvalues of its state-space models that no loop moves."""
    if not isinstance(block, bl.Leaf):
        parts = () if isinstance(block, bl.Loop | bl.Inverse) else block.parts
        return np.concatenate([[], *map(_fixed_modes, parts)])
    if block.order < 2 or block.model.slots or block.captured:
        return np.zeros(0)
    reading = reading_of(block)
    coefs = tm.coefs_of(ar.lowered(reading.minors.value_of(reading.diagram.leaves[0])))
    if coefs.keys() != {tm.Key(), tm.Key(1)}:
        return np.zeros(0)
    from scipy.linalg import eigvals

    A, E = (coefs[tm.Key(k)].data[: block.order, : block.order] for k in (0, 1))
    return (found := eigvals(-A, E))[np.isfinite(found)]
