"""Splits the determinant of a network of equal agents into one short factor for each mode.

The eigenvectors of a random pencil of the matrices make them all block diagonal, if anything does.
What is left outside the blocks becomes rounding of the factors (Lemma 8.17).
"""

from collections.abc import Iterator
from functools import cache, reduce

import numpy as np

from tdsjax.bounds.matrices import coupling_errors, transformed
from tdsjax.model.algebra.determinant import MAX_SIZE
from tdsjax.model.algebra.rounded import Label, Part, Rounded

_SAME = 1e-11  # of the largest eigenvalue: rounding splits a repeated one by less
_UNCOUPLED = 1e-9  # of a matrix's largest entry in the new coordinates
_MOST_ERROR = 1e-7  # of a factor's coefficient; beyond this the matrix is the sharper form

Factors = list[tuple[Rounded, int]]
"""Matrices of one entry, each with its power."""


def diagonal_blocks(matrix: Rounded) -> list[Rounded]:
    """Those of its block triangular form, which its zeros alone give."""
    from scipy.sparse import csgraph, csr_array

    support = matrix.support
    matched = csgraph.maximum_bipartite_matching(csr_array(support), perm_type="column")
    count, labels = csgraph.connected_components(support[:, matched], connection="strong")
    if count == 1 or (matched < 0).any():
        return [matrix]
    rows = (np.flatnonzero(labels == label) for label in range(count))
    return [matrix[x, np.sort(matched[x])] for x in rows]


@np.errstate(all="ignore")
def modal_factors(matrix: Rounded) -> Factors | None:
    """Their product is the determinant, times a constant. None if the matrix does not split."""
    from scipy.sparse.csgraph import connected_components

    parts = {label: part for label, part in matrix.parts.items() if part.support.any()}
    if any(label.is_expression for label in parts):
        return None
    values, errors = map(np.stack, zip(*parts.values(), strict=True))
    try:
        left, right = _modal_coordinates(values / abs(values).max(axis=(1, 2), keepdims=True))
    except np.linalg.LinAlgError:
        return None
    is_real = not np.iscomplexobj(values) and all(label.gain.is_real for label in parts)
    values, errors = transformed(left, values, errors, right, np)
    is_coupled = ~(abs(values) <= _UNCOUPLED * abs(values).max(axis=(1, 2), keepdims=True))
    count, groups = connected_components(is_coupled.any(axis=0), directed=False)
    if count == 1 or np.bincount(groups).max() > MAX_SIZE:
        return None
    is_inside = groups[:, None] == groups
    inside = values * is_inside, coupling_errors(values, errors, is_inside)
    whole = Rounded(matrix.shape, dict(zip(parts, map(Part, *inside), strict=True)))
    found = list(_determinants(whole, [np.flatnonzero(groups == x) for x in range(count)]))
    labels = sorted({label: None for x in found for label in x.parts}, key=_precedence)
    table = [[_diagonals(x, label) for label in labels] for x in found]
    coefs, slack = np.concatenate(table, axis=-1).transpose(1, 2, 0)
    return _collected(labels, coefs, slack.real, is_real)


def _modal_coordinates(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.sparse.csgraph import connected_components

    scales = _balancing(abs(matrices).sum(axis=0))
    matrices = matrices * scales / scales[:, None]
    matrices /= abs(matrices).max(axis=(1, 2), keepdims=True)
    phases = np.exp(2j * np.pi * np.random.default_rng(0).uniform(size=(3, len(matrices))))
    first, second, third = np.tensordot(phases, matrices, 1)
    ratio = np.linalg.solve(first, second)
    values, basis = np.linalg.eig(ratio)
    count, labels = connected_components(abs(values[:, None] - values) <= _SAME * abs(values).max())
    repeated = [x for label in range(count) if len(x := np.flatnonzero(labels == label)) > 1]
    for at in repeated:
        shifted = ratio - values[at].mean() * np.eye(len(ratio))
        basis[:, at] = np.linalg.svd(shifted)[2][-len(at) :].conj().T
    # Equal blocks come apart only if the bases of their eigenspaces are images of one another.
    couplings = np.linalg.solve(first @ basis, third @ basis)
    while repeated:
        source, *others = repeated
        repeated = []
        for at in others:
            link = couplings[np.ix_(at, source)]
            if len(at) == len(source) and abs(link).max() > _UNCOUPLED * abs(couplings).max():
                basis[:, at] = basis[:, at] @ link / np.linalg.norm(link, 2)
            else:
                repeated.append(at)
    return np.linalg.inv(first @ basis) / scales, scales[:, None] * basis


def _balancing(sizes: np.ndarray) -> np.ndarray:
    """Units in which opposite entries are about equal, unless that makes the matrix larger.

    The eigenvectors of an asymmetric chain are then orthogonal, and not exponentially skew.
    """
    is_mutual = (sizes > 0) & (sizes.T > 0)
    slopes = np.where(is_mutual, np.log(sizes / sizes.T) / 2, 0).sum(axis=1)
    logs = np.linalg.lstsq(np.diag(is_mutual.sum(axis=1)) - is_mutual, slopes)[0]
    scales = np.exp(logs)
    is_smaller = np.linalg.norm(sizes * scales / scales[:, None]) < np.linalg.norm(sizes)
    return scales if is_smaller else np.ones(len(sizes))


def _determinants(whole: Rounded, blocks: list[np.ndarray]) -> Iterator[Rounded]:
    """For each size of block, a diagonal matrix of the determinants."""
    for size in sorted({len(block) for block in blocks}):
        yield _expansion(whole, np.array([block for block in blocks if len(block) == size]))


def _expansion(whole: Rounded, blocks: np.ndarray) -> Rounded:
    count, size = blocks.shape
    minus = Rounded.constant(-np.eye(count))

    @cache
    def cell(row: int, column: int) -> Rounded:
        return whole.moved(np.diag(blocks[:, row] * whole.shape[0] + blocks[:, column] + 1) - 1)

    @cache
    def minor(columns: tuple[int, ...]) -> Rounded:
        row = size - len(columns)
        if len(columns) == 1:
            return cell(row, columns[0])
        terms = (
            (minus @ cell(row, column) if place % 2 else cell(row, column))
            @ minor(columns[:place] + columns[place + 1 :])
            for place, column in enumerate(columns)
        )
        return reduce(Rounded.__add__, terms)

    return minor(tuple(range(size)))


def _precedence(label: Label) -> tuple:
    return -label.key.power, bool(label.key.kernels), bool(label.key.delay.parts)


def _diagonals(matrix: Rounded, label: Label) -> list[np.ndarray]:
    return [x.diagonal() for x in matrix.parts.get(label) or np.zeros((2, *matrix.shape))]


def _collected(
    labels: list[Label], coefs: np.ndarray, errors: np.ndarray, is_real: bool
) -> Factors | None:
    """From a row for each block. Equal ones become a power, and conjugates one real factor.

    Whatever is done to a coefficient to make it so is added to its error.
    """
    leads = np.arange(len(coefs)), (coefs != 0).argmax(axis=1)
    coefs, errors = coefs / coefs[leads][:, None], errors / abs(coefs[leads])[:, None]
    errors = np.where(coefs == 0, 0, errors)
    if not (errors <= _MOST_ERROR * abs(coefs)).all():
        return None
    room = errors + abs(coefs) * errors[leads][:, None]
    is_left, factors = np.ones(len(coefs), bool), []

    def taken(row: np.ndarray, own: np.ndarray) -> tuple[int, np.ndarray]:
        is_alike = is_left & (abs(coefs - row) <= room + own).all(axis=1)
        is_left[is_alike] = False
        return int(is_alike.sum()), (errors + abs(coefs - row))[is_alike].max(axis=0, initial=0)

    def factor(row: np.ndarray, error: np.ndarray) -> Rounded:
        return Rounded.total((1, 1), zip(labels, map(Part, *_cells(row, error)), strict=True))

    for at, (row, own) in enumerate(zip(coefs, room, strict=True)):
        if not is_left[at]:
            continue
        is_paired = is_real and (abs(row.imag) > own).any()
        row = row.real if is_real and not is_paired else row
        power, error = taken(row, own)
        if not is_paired:
            factors.append((factor(row, error), power))
            continue
        mirrored, other = taken(row.conj(), own)
        if mirrored != power:
            return None
        pair = (factor(row, error) @ factor(row.conj(), other)).parts
        parts = {label: Part(x.real, y + abs(x.imag)) for label, (x, y) in pair.items()}
        factors.append((Rounded((1, 1), parts), power))
    return factors


def _cells(*rows: np.ndarray) -> list[np.ndarray]:
    return [row[:, None, None] for row in rows]
