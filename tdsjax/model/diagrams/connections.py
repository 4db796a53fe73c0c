"""Connects blocks, by the rules of python-control, and checks that their sizes fit."""

from dataclasses import replace
from typing import Any

import numpy as np

from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.leaves import constant
from tdsjax.numerics.errors import TdsError

SCALAR = (1, 1)


def _sized(block: Block) -> str:
    counts = zip(block.shape, ("output", "input"), strict=True)
    return f"{block.description} ({', '.join(f'{n} {x}' + 's' * (n > 1) for n, x in counts)})"


def _in_channels(block: Block, count: int) -> Block:
    return bl.Copies(block, (count, count)) if block.shape == SCALAR and count > 1 else block


def series(outer: Block, inner: Block) -> Block:
    """A scalar block is repeated in each channel."""
    outer, inner = _in_channels(outer, inner.shape[0]), _in_channels(inner, outer.shape[1])
    if outer.shape[1] != inner.shape[0]:
        raise TdsError(
            f"The sizes do not fit in a series: {_sized(inner)} feeds {_sized(outer)}. "
            "In P * C the outputs of C are the inputs of P."
        )
    return bl.Series(outer, inner, (outer.shape[0], inner.shape[1]))


def parallel(first: Block, second: Block) -> Block:
    """A scalar block is added to each entry."""
    shape = second.shape if first.shape == SCALAR else first.shape
    terms: list[Block] = []
    for block in (first, second):
        if block.shape == SCALAR != shape:
            block = selection(block, (0,) * shape[0], (0,) * shape[1])
        if block.shape != shape:
            raise TdsError(
                f"The sizes do not fit in a sum: {_sized(first)} and {_sized(second)}. "
                "Add blocks of one shape."
            )
        terms += block.terms if isinstance(block, bl.Parallel) else [block]
    return bl.Parallel(tuple(terms), shape)


def loop(forward: Block, back: Block, sign: float) -> Block:
    fitted = _in_channels(back, forward.shape[0])
    if fitted.shape != forward.shape[::-1]:
        raise TdsError(
            f"The sizes do not fit in a loop: {_sized(forward)} is fed back by {_sized(back)}. "
            "The block in the feedback path needs an input for each output, and the reverse."
        )
    return bl.Loop(forward, fitted, sign, forward.shape)


def inverse(block: Block) -> Block:
    if block.shape[0] != block.shape[1]:
        raise TdsError(f"The block {_sized(block)} is not square, so it has no inverse.")
    return bl.Inverse(block, block.shape)


def power(block: Block, exponent: int) -> Block:
    if exponent < 0:
        return inverse(power(block, -exponent))
    if exponent <= 1:
        return block if exponent else constant(np.eye(*block.shape))
    return series(power(block, exponent // 2), power(block, exponent - exponent // 2))


def selection(block: Block, rows: tuple[int, ...], columns: tuple[int, ...]) -> Block:
    return bl.Selection(block, rows, columns, (len(rows), len(columns)))


def indices_of(block: Block, key: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    try:
        rows, columns = (
            tuple(np.arange(size)[index].ravel().tolist())
            for size, index in zip(block.shape, key, strict=True)
        )
    except (TypeError, ValueError, IndexError):
        rows = columns = ()
    if not rows or not columns:
        raise _NoEntry(
            f"The index {key!r:.40} selects nothing of {_sized(block)}. Write T[output, input], "
            "each a number, a slice or a list."
        )
    return rows, columns


class _NoEntry(TdsError, IndexError):
    pass


def part_of_leaf(leaf: bl.Leaf, rows: tuple[int, ...], columns: tuple[int, ...]) -> Block:
    kept = tuple(leaf.rows[at] for at in rows), tuple(leaf.columns[at] for at in columns)
    return replace(leaf, rows=kept[0], columns=kept[1])
