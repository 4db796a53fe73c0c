"""A concrete matrix of terms as a signal-flow graph: its paths, its loops and their delays."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.program import Program

_SAME_DELAY = 1e-14  # of the longest: what is left when sums of the same delays are subtracted


class Term(NamedTuple):
    """matrix s^power exp(-s delay) times the kernels."""

    matrix: np.ndarray
    power: int = 0
    delay: float = 0.0
    kernels: tuple[Any, ...] = ()


def terms_of(value: tm.Value, inputs: Sequence[Any]) -> list[Term]:
    """A matrix of expressions at these values. There is always a term, which gives the shape."""
    coefs = tm.coefs_of(value)
    nodes, tree = jax.tree.flatten([(x, key.delay.node(), key.kernels) for key, x in coefs.items()])
    numbers = jax.tree.unflatten(tree, Program(nodes)(inputs))
    pairs = zip(coefs, numbers, strict=True)
    terms = [Term(x, key.power, float(delay), kernels) for key, (x, delay, kernels) in pairs]
    return [Term(np.zeros(value.shape)), *terms]


def placed(terms: Sequence[Term], size: int, row: int, column: int, sign: int = 1) -> list[Term]:
    """As the block of a larger square matrix that begins at this row and column."""
    height, width = terms[0].matrix.shape
    margins = (row, size - row - height), (column, size - column - width)
    return [x._replace(matrix=np.pad(sign * x.matrix, margins)) for x in terms]


def taken(terms: Sequence[Term], rows: Any, columns: Any) -> list[Term]:
    return [x._replace(matrix=x.matrix[np.ix_(rows, columns)]) for x in terms]


def merged(terms: Sequence[Term]) -> list[Term]:
    """Like terms added and empty ones dropped, after the constant one, which is always there."""
    sums: dict[tuple, Term] = {(0, 0.0, ()): Term(np.zeros(terms[0].matrix.shape))}
    for term in (x for x in terms if x.matrix.any()):
        kernels = tuple((type(k), *map(float, jax.tree.leaves(k))) for k in term.kernels)
        key = term.power, term.delay, kernels
        sums[key] = term._replace(matrix=term.matrix + sums[key].matrix) if key in sums else term
    first, *rest = sums.values()
    return [first, *sorted((x for x in rest if x.matrix.any()), key=lambda x: x[1:3])]


def least_costs(terms: Sequence[Term], costs: Sequence[float]) -> np.ndarray:
    """For each entry the least cost of a term that it has; inf where it is zero."""
    pairs = zip(terms, costs, strict=True)
    return np.min([np.where(term.matrix != 0, cost, np.inf) for term, cost in pairs], axis=0)


def matching(costs: np.ndarray) -> np.ndarray | None:
    """The row of each column in the cheapest product of the determinant; None if there is none."""
    from scipy.optimize import linear_sum_assignment

    try:
        return linear_sum_assignment(costs.T)[1]
    except ValueError:
        return None


def distances(costs: np.ndarray, source: int) -> np.ndarray:
    """The cheapest way from one unknown to each, where row i of the matrix gives unknown i."""
    steps, found = costs - np.diag(costs)[:, None], np.full(len(costs), np.inf)
    found[source] = 0.0
    for _ in range(len(costs)):  # Bellman and Ford; a cheapest matching leaves no negative cycle
        found, last = (steps + found).min(axis=1), found
        if np.array_equal(found, last):
            break
    return found


def retimed(terms: Sequence[Term], source: int) -> tuple[list[Term], np.ndarray]:
    """Rows and columns times exponentials, so that only the differences between delays are left.

    The diagonal must be a cheapest `matching`, and the source must reach every unknown. Also
    returns the dead time that is taken from each unknown, for an input to the source's row.
    """
    costs = least_costs(terms, [x.delay for x in terms])
    times = distances(costs, source)
    shifts = times - (times + np.diag(costs))[:, None]
    tiny = _SAME_DELAY * max(np.abs(times).max(), *(x.delay for x in terms))
    known, parts = [0.0], []
    for term in terms:
        for shift, part in split(term, shifts).items():
            delay = term.delay + shift
            known.append(next((x for x in known if abs(x - delay) <= tiny), delay))
            parts.append(term._replace(matrix=part, delay=known[-1]))
    return merged(parts), times - costs[source, source]


def split(term: Term, shifts: np.ndarray) -> dict[float, np.ndarray]:
    """The entries of its matrix, by their shift."""
    parts: dict[float, np.ndarray] = defaultdict(lambda: np.zeros_like(term.matrix))
    for shift in np.unique(shifts[term.matrix != 0]):
        parts[float(shift)] += np.where(shifts == shift, term.matrix, 0)
    return parts


def on_paths(terms: Sequence[Term], source: int, target: int) -> np.ndarray:
    """The unknowns that the source drives and that drive the target. The diagonal is a matching."""
    links = least_costs(terms, [0.0] * len(terms))
    return np.flatnonzero(np.isfinite(distances(links, source) + distances(links.T, target)))


def diagonal_blocks(terms: Sequence[Term]) -> list[list[Term]] | None:
    """Matrices without common delays whose determinants have, together, the zeros of this one's."""
    from scipy.sparse.csgraph import connected_components

    costs = least_costs(terms, [x.delay for x in terms])
    if (rows := matching(costs)) is None:
        return None
    count, labels = connected_components(np.isfinite(costs[rows]), connection="strong")
    blocks = (np.flatnonzero(labels == label) for label in range(count))
    return [retimed(merged(taken(terms, rows[block], block)), 0)[0] for block in blocks]
