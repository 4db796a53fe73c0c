"""The equations of a diagram without kernels and advances, with the same outputs from rest.

They are the terms of one square matrix, whose last unknowns are the inputs and then the outputs.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay, delay_of
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.terms import Key
from tdsjax.model.forms import Window

Terms = dict[Key, Node]
Known = Callable[[Node], float | None]
"""The value of a scalar, or None if it is traced."""

_SAME = 1e-12  # of the longest delay: what rounding may leave of a sum that is meant to be zero


class Fractional(Exception):
    """A lag kernel whose order is not known to be whole."""


def size_of(terms: Terms) -> int:
    return next(iter(terms.values())).shape[0]


def moved(coef: Node, rows: np.ndarray, columns: np.ndarray) -> Node:
    """Those rows and columns, with zeros where either is -1."""
    places = 1 + ex.positions([coef.shape])[0][np.ix_(rows, columns)]
    return ex.gather([ex.ZERO, coef], places * np.outer(rows >= 0, columns >= 0))


def without_kernels(terms: Terms, known: Known) -> Terms:
    """What leaves a kernel is a new unknown, with a differential equation of first order.

    Where that would be unstable, a term with a window alone stays in it. See `_window`.
    """
    done: list[tuple[Key, Node]] = []
    while key := next((key for key in terms if key.kernels), None):
        kernel, rest = key.kernels[0], key.kernels[1:]
        others = {x: coef for x, coef in terms.items() if x != key}
        old, fed = np.arange(size_of(terms)), np.flatnonzero(terms[key].support.any(axis=0))
        if isinstance(kernel, Window):
            if known(kernel.width) == 0:  # type: ignore[arg-type]
                plain = key._replace(kernels=rest), terms[key]
                terms = tm.coefs_of(tm.collect(plain[1].shape, [*others.items(), plain]))
                continue
            decay, sources = _window(kernel, known)
        else:
            order = known(kernel.order)
            if order is None or order < 1 or order % 1:
                raise Fractional
            rest += (type(kernel)(kernel.rate, ex.constant(order - 1)),) * (order > 1)
            decay, sources = kernel.rate, [(Key(), kernel.rate)]
        after, count = np.r_[np.full(len(fed), -1), old], len(fed)
        units = np.eye(len(after))[:, :count]
        own, picked = ex.constant(units @ units.T), units @ np.eye(len(after))[count + fed]
        parts = [(x, moved(coef, after, after)) for x, coef in others.items()]
        reading = moved(terms[key], after, np.r_[fed, np.full(len(old), -1)])
        parts += [(key._replace(kernels=rest), reading), (Key(1), own), (Key(), decay * own)]
        done = [(x, moved(coef, after, after)) for x, coef in done]
        for x, gain in sources:
            (done if x.kernels else parts).append((x, gain * ex.constant(-picked)))
        terms = tm.coefs_of(tm.collect(own.shape, parts))
    return tm.coefs_of(tm.collect((size_of(terms),) * 2, [*terms.items(), *done]))


def _window(kernel: Any, known: Known) -> tuple[Node, list[tuple[Key, Node]]]:
    """The decay and the sources of y' = -shift y + (v - exp(-shift width) v(t - width)) / width.

    The window has no mode at -shift. If that may be unstable, y is drawn towards the window's true
    output, which a gated filter gives.
    """
    width, shift = kernel.width, kernel.shift
    left = ex.elementwise("exp", -width * shift)
    sources = [(Key(), ex.ONE / width), (Key(delay=delay_of(width)), -left / width)]
    if (value := known(shift)) is not None and value >= 0:
        return shift, sources
    pull = ex.modulus(shift) + ex.modulus(shift)
    return shift + pull, [*sources, (Key(kernels=(kernel,)), pull)]


def without_advances(terms: Terms, shape: tuple[int, int], guess: Callable[[Node], float]) -> Terms:
    """Shift each unknown and each equation in time, so that a delay can make up for an advance.

    Each equation is solved for one unknown, which is put as early as the inputs allow. An advance
    that nothing makes up for stays, on the way to an output.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import structural_rank

    keys, size, (outputs, inputs) = list(terms), size_of(terms), shape
    lags = {key: guess(key.delay.node()) for key in keys}
    table = np.array([np.where(terms[key].support, lags[key], np.inf) for key in keys])
    least, first = table.min(axis=0), table.argmin(axis=0)
    near = _SAME * max(map(abs, lags.values()))
    if least.min() >= -near and structural_rank(csr_array(least <= near)) == size:
        return terms
    _, solved = linear_sum_assignment(least)
    own = [keys[first[row, column]].delay for row, column in enumerate(solved)]
    onsets = np.full(size, np.inf)
    onsets[-outputs - inputs : -outputs] = 0
    shifts = [Delay()] * size
    for _ in range(size):  # Bellman and Ford
        for row, column in enumerate(solved):
            arrivals = onsets + least[row] - least[row, column]
            if arrivals[source := arrivals.argmin()] < onsets[column] - near:
                onsets[column] = arrivals[source]
                shifts[column] = shifts[source] + keys[first[row, source]].delay - own[row]
    shifts[-outputs:] = [Delay()] * outputs
    is_kept = np.isfinite(onsets) | (np.arange(size) >= size - outputs)
    rows, columns = np.flatnonzero(is_kept[solved]), np.flatnonzero(is_kept)
    masks: dict[tuple[Key, Delay], np.ndarray] = {}
    for key in keys:
        for i, j in np.argwhere(terms[key].support[np.ix_(rows, columns)]):
            change = shifts[columns[j]] - shifts[solved[rows[i]]] - own[rows[i]]
            masks.setdefault((key, change), np.zeros((len(rows),) * 2))[i, j] = 1
    parts = (
        (key.times(Key(delay=change)), moved(terms[key], rows, columns) * ex.constant(mask))
        for (key, change), mask in masks.items()
    )
    return tm.coefs_of(tm.collect((len(rows),) * 2, parts))
