"""C M^-1 B + D as a block of the inverse of one matrix, in powers of s and in powers of 1 / s."""

from collections import defaultdict
from typing import Any

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.terms import Key, Value

_MOST_DERIVATIVES = 6  # of a signal inside a diagram that is proper as a whole


def bordered(M: Value, B: Value, C: Value, D: Value) -> dict[Key, Node]:
    """The terms of [[M, B, 0], [0, I, 0], [C, -D, I]]."""
    states, (outputs, inputs) = M.shape[0], D.shape
    size, parts = states + inputs + outputs, [M, B, C, tm.negative(D)]
    parts.append(ex.constant([0.0, 1.0]))
    m, b, c, d, (zero, one) = ex.positions([x.shape for x in parts])
    index: Any = np.where(np.eye(size, dtype=bool), one, zero)
    index[:states, : states + inputs] = np.hstack([m, b])
    index[-outputs:, : states + inputs] = np.hstack([c, d])
    return tm.coefs_of(tm.gather(parts, index))


def in_inverse_powers(
    terms: dict[Key, Node], shape: tuple[int, int]
) -> tuple[dict[Key, Node], int]:
    """With rows and columns divided by powers of s, so that it stays regular at infinity.

    The block of its inverse is then T / s^excess. Also returns that excess, which is zero if the
    pattern of the entries makes T proper.
    """
    degrees = np.max([np.where(x.support, key.power, -np.inf) for key, x in terms.items()], axis=0)
    rows, columns = offsets(degrees, *shape)
    found: dict[Key, Node] = defaultdict(lambda: ex.zeros(degrees.shape))
    for key, coef in terms.items():
        powers = rows[:, None] + columns - key.power
        for power in np.unique(powers[coef.support]):
            found[key._replace(power=int(power))] += coef * ex.constant(1.0 * (powers == power))
    return dict(found), -int(columns[-1])


def offsets(
    degrees: np.ndarray, outputs: int, inputs: int, *, is_tight: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Powers with row + column >= degree, and equality on one term of the determinant.

    These are the dual variables of an assignment problem. Inputs get zero, and all outputs the
    same power, as near to zero as can be; or if it ``is_tight``, the greatest, which needs a path
    from an input to every unknown.
    """
    from scipy.optimize import linear_sum_assignment

    try:
        _, matched = linear_sum_assignment(degrees, maximize=True)
    except ValueError:
        raise NotQuasiPolynomial from None
    own = degrees[np.arange(len(degrees)), matched]
    for most in range(_MOST_DERIVATIVES + 1):
        columns = np.where(np.arange(len(own)) < len(own) - inputs - outputs, float(most), 0.0)
        if is_tight:
            columns[: -inputs - outputs] = columns[-outputs:] = np.inf
        while ((least := own + (columns - degrees).min(axis=1)) < columns[matched]).any():
            columns[matched] = least
        if is_tight or not columns[-outputs:].any():
            break
    columns[-outputs:] = columns[-outputs:].min()
    return own - columns[matched], columns
