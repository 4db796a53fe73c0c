"""Poles that the blocks of a matrix share, where one of them is a state-space model.

Its poles are eigenvalues, which equal those of its neighbour only to within rounding. So it is
rewritten by its zeros and poles, with the neighbour's values for those that they share.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import permutations
from typing import NamedTuple

import numpy as np

from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams import blocks as bl
from tdsjax.model.diagrams.blocks import Block
from tdsjax.model.diagrams.leaves import of_model
from tdsjax.model.diagrams.models import StateSpace, zeros_and_poles
from tdsjax.model.diagrams.reading import reading_of
from tdsjax.model.factoring import arrays as ar
from tdsjax.model.factoring import factors as fa
from tdsjax.model.factoring.cancelling import polynomial_roots
from tdsjax.model.factoring.series import Trials
from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.errors import TdsError

_NOISE = 1e3 * EPSILON  # of a balanced matrix's norm: what rounding leaves of a zero
_CLUSTER = 1e-4  # of that norm: as far as rounding spreads a triple eigenvalue
_SAME_RESPONSE = 1e-8  # relative, of the rewritten model


class Placed(NamedTuple):
    """A block, with the outputs and inputs of the matrix that it has."""

    block: Block
    rows: set[int]
    columns: set[int]


class _Modes(NamedTuple):
    values: np.ndarray
    errors: np.ndarray

    def near(self, other: "_Modes") -> np.ndarray:
        return np.abs(self.values[:, None] - other.values) <= self.errors[:, None] + other.errors

    def moved_to(self, other: "_Modes") -> np.ndarray:
        """Each value, or the first of the others that it is near to."""
        near = self.near(other)
        return np.where(near.any(axis=1), other.values[near.argmax(axis=1)], self.values)


def with_shared_poles(placed: Sequence[Placed]) -> list[Block]:
    """The blocks, with each scalar model rewritten that shares a pole in its row or column."""
    blocks = [x.block for x in placed]
    if not any(leaf.order > 1 for block in blocks for leaf in block.leaves):
        return blocks
    modes = list(map(_fixed_modes, blocks))
    every = _joined([_Modes(np.zeros(1), np.zeros(1)), *modes])
    best = _Modes(*(x[every.errors.argsort(kind="stable")] for x in every))
    for at in {a for a, b in _in_line(placed) if modes[a].near(modes[b]).any()}:
        if blocks[at].shape == (1, 1):
            blocks[at] = blocks[at].mapped(lambda leaf: _by_roots(leaf, best))
    return blocks


def check_apart(placed: Sequence[Placed], is_apart: Sequence[bool]) -> None:
    """Some blocks keep their own states, so a pole that they share would be a false mode."""
    modes = [_fixed_modes(x.block) for x in placed] if any(is_apart) else []
    for a, b in (pair for pair in _in_line(placed) if is_apart[pair[0]]):
        values, errors = modes[a]
        if (shared := values[(values.real >= -errors) & modes[a].near(modes[b]).any(axis=1)]).size:
            raise TdsError(
                f"The entries {placed[a].block.description} and {placed[b].block.description} "
                f"share the pole {shared[0]:.4g}, but the first cannot share its states. Give a "
                "block for each entry, or one state-space model with all the inputs and outputs "
                "and the delays multiplied onto it."
            )


def _in_line(placed: Sequence[Placed]) -> list[tuple[int, int]]:
    pairs = permutations(enumerate(placed), 2)
    return [(i, j) for (i, a), (j, b) in pairs if a.rows & b.rows or a.columns & b.columns]


def _joined(parts: Sequence[_Modes]) -> _Modes:
    return _Modes(*(np.concatenate([[], *(part[at] for part in parts)]) for at in range(2)))


def _fixed_modes(block: Block) -> _Modes:
    """Those that neither a loop nor a parameter moves."""
    if not isinstance(block, bl.Leaf):
        parts = () if isinstance(block, bl.Loop | bl.Inverse) else block.parts
        return _joined(list(map(_fixed_modes, parts)))
    if block.order > 1:
        model = _state_space(block)
        return _joined([_eigenvalues(model.A)] if model else [])
    roots: list[complex] = []
    with suppress(NotQuasiPolynomial):
        for factor in reading_of(block).minor().powers:
            if factor.is_polynomial and not any(x.inputs for x in fa.nodes_in([fa.raised(factor)])):
                roots += [0] if factor == fa.S else [*polynomial_roots(Trials(), factor)[:, 0]]
    return _Modes(np.array(roots, complex), _NOISE * np.abs(roots))


def _state_space(leaf: bl.Leaf) -> StateSpace | None:
    """In balanced coordinates; None if the leaf has a parameter, a delay or a constraint."""
    from scipy.linalg import matrix_balance

    if leaf.model.slots or leaf.captured:
        return None
    reading, n = reading_of(leaf), leaf.order
    coefs = tm.coefs_of(ar.lowered(reading.minors.value_of(reading.diagram.leaves[0])))
    if coefs.keys() != {tm.Key(), tm.Key(1)}:
        return None
    fixed, slope = (coefs[tm.Key(k)].data for k in (0, 1))
    if np.count_nonzero(slope) != n or not np.array_equal(slope[:n, :n], np.eye(n)):
        return None
    A, (scales, _) = matrix_balance(-fixed[:n, :n], permute=False, separate=True)
    rows, columns = n + np.array(leaf.rows), n + np.array(leaf.columns)
    B, C = fixed[:n, columns] / scales[:, None], fixed[rows, :n] * scales
    return StateSpace(A, B, C, fixed[np.ix_(rows, columns)])


def _eigenvalues(A: np.ndarray) -> _Modes:
    """The mean of the cluster that rounding makes of a multiple eigenvalue is accurate."""
    from scipy.linalg import eig

    (values, left, right), size = eig(A, left=True), np.linalg.norm(A)
    alignments = np.abs(np.sum(left.conj() * right, axis=0))
    errors = size * _NOISE / np.maximum(alignments, _NOISE / _CLUSTER)
    is_same = np.abs(values[:, None] - values) <= np.minimum(errors[:, None], errors)
    counts = is_same.sum(axis=1)
    return _Modes(is_same @ values / counts, np.where(counts > 1, size * _NOISE, errors))


def _by_roots(leaf: bl.Leaf, known: _Modes) -> bl.Leaf:
    """The leaf itself unless it is a scalar model whose zeros and poles give back its response."""
    if leaf.order < 2 or leaf.shape != (1, 1) or not (model := _state_space(leaf)):
        return leaf
    A, B, C, D = model
    own, (zeros, gain) = _eigenvalues(A), _numerator(A, B[:, 0], C[0], D.item())
    poles = own.moved_to(known)
    zeros = _Modes(zeros, np.zeros(len(zeros))).moved_to(_Modes(poles, own.errors))
    for s in (0.3 + 1j) * np.append(np.abs(poles[poles != 0]), np.linalg.norm(A)):
        states = np.linalg.solve(s * np.eye(len(A)) - A, B)
        exact, noise = (C @ states + D).item(), _NOISE * np.linalg.norm(C) * np.linalg.norm(states)
        found = gain * np.exp(np.log(s - zeros).sum() - np.log(s - poles).sum())
        if not abs(found - exact) <= _SAME_RESPONSE * abs(exact) + noise:
            return leaf
    return of_model(zeros_and_poles(zeros, poles, gain), {})


def _numerator(
    A: np.ndarray, b: np.ndarray, c: np.ndarray, d: complex
) -> tuple[np.ndarray, complex]:
    """Its roots and leading coefficient. While d is zero, the state that b drives is the input."""
    gain, noise = 1.0, _NOISE * np.linalg.norm(c)
    while not d and len(A):
        turn, length = np.linalg.qr(b[:, None], mode="complete")
        A, c, gain = turn.conj().T @ A @ turn, c @ turn, gain * length[0, 0]
        A, b, c, d = A[1:, 1:], A[1:, 0], c[1:], c[0] * (abs(c[0]) > noise)
    return np.linalg.eigvals(A - np.outer(b, c) / (d or 1)), gain * d
