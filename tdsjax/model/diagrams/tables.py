"""A matrix of blocks, from nested lists, and the parts of one."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams import connections as cn
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.leaves import constant, of_model
from tdsjax.model.diagrams.minors import is_small
from tdsjax.model.diagrams.models import Quotient
from tdsjax.model.diagrams.reading import reading_of
from tdsjax.model.diagrams.realisation import minimal_realisation
from tdsjax.model.diagrams.sharing import Placed, check_apart, with_shared_poles
from tdsjax.model.factoring.expanding import expanded
from tdsjax.numerics.errors import TdsError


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
    given = _laid_out(rows, shape[1])
    placed = [x._replace(block=y) for x, y in zip(given, with_shared_poles(given), strict=True)]
    is_apart = [
        not (_has_entries(x) or (x.shape == cn.SCALAR and is_small(x))) for x, _, _ in placed
    ]
    check_apart(placed, is_apart)
    entries, terms = np.full(shape, constant(0), object), []
    for (block, own_rows, own_columns), stands_apart in zip(placed, is_apart, strict=True):
        top, left = min(own_rows), min(own_columns)
        if stands_apart:
            inputs = constant(np.eye(block.shape[1], shape[1], left))
            inner = bl.Series(block, inputs, (block.shape[0], shape[1]))
            terms.append(bl.Series(constant(np.eye(shape[0], block.shape[0], -top)), inner, shape))
        elif block.shape == cn.SCALAR:
            entries[top, left] = block
        else:
            for i, j in np.ndindex(block.shape):
                entries[top + i, left + j] = part_of(block, (i,), (j,))
    is_rewritten = any(x.block.leaves != y.block.leaves for x, y in zip(given, placed, strict=True))
    result: Block = bl.Table(
        tuple(entries.flat), None if is_rewritten else _minimal(entries), shape
    )
    return reduce(cn.parallel, terms, result)


def _laid_out(rows: Sequence[Sequence[Block]], inputs: int) -> list[Placed]:
    placed, top = [], 0
    for number, row in enumerate(rows):
        if sum(x.shape[1] for x in row) != inputs or len({x.shape[0] for x in row}) > 1:
            listing = ", ".join(f"{x.description} ({x.shape[0]} x {x.shape[1]})" for x in row)
            raise TdsError(
                f"The sizes do not fit in row {number} of a matrix of blocks: {listing}. Each row "
                f"needs {inputs} inputs in all, and one number of outputs."
            )
        left, bottom = 0, top + row[0].shape[0]
        for block in row:
            right = left + block.shape[1]
            placed.append(Placed(block, {*range(top, bottom)}, {*range(left, right)}))
            left = right
        top = bottom
    return placed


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
