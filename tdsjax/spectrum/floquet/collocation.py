"""The map over one period, with a polynomial on each element that meets the equation at its nodes.

The nodes are Radau's, so modes that decay too fast for the mesh die out, as they should. The
unknown is exp(-shift t) x, which keeps the multipliers that matter near the unit circle. Breda,
Liessi and Vermiglio (2022) describe piecewise collocation for the multipliers of delay equations.
"""

from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev as cheb
from numpy.polynomial.legendre import legroots
from scipy.sparse import csc_matrix, csr_matrix
from scipy.sparse.linalg import splu

from tdsjax.spectrum.floquet.coefficients import SAME_PHASE, Coefficients, chebyshev


class Basis(NamedTuple):
    """Polynomials on [0, 1], by their values at 0 and at the Radau nodes, which end at 1."""

    nodes: np.ndarray
    weights: np.ndarray  # of the quadrature on the Radau nodes
    to_series: np.ndarray
    derivative: np.ndarray


@cache
def basis_of(degree: int) -> Basis:
    places = np.append(-1.0, legroots([0] * (degree - 1) + [-1, 1]).real)
    places[-1] = 1.0
    to_series = np.linalg.inv(cheb.chebvander(places, degree))
    gaps = (places[:, None] - places) / 2 + np.eye(degree + 1)
    products = gaps.prod(axis=1)
    derivative = products[:, None] / products / gaps
    derivative -= np.diag(derivative.sum(axis=1))  # exact for constants
    weights = np.linalg.inv(derivative[1:, 1:])[-1]
    return Basis((places + 1) / 2, weights, to_series, derivative)


class Stencil(NamedTuple):
    """Values at some times, from nodes. Node 0 is the first of this period; -1 ends the last."""

    nodes: np.ndarray  # (times, width)
    weights: np.ndarray

    def of(self, values: np.ndarray, multiplier: complex) -> np.ndarray:
        """For the solution with these values in this period, and this multiplier."""
        periods, own = np.divmod(self.nodes, len(values))
        return np.einsum("tk,tka->ta", self.weights * multiplier**periods, values[own])


class Monodromy:
    """Acts on a history: those values at earlier nodes that the equation will read."""

    def __init__(
        self,
        system: Coefficients,
        mesh: np.ndarray,
        degree: int,
        shift: float,
        envelope: np.ndarray,
    ) -> None:
        """A history is measured against the ``envelope``, which has a size for each element."""
        self.envelope = envelope
        self.system, self.mesh, self.degree, self.shift = system, mesh, degree, shift
        self.basis, self.widths = basis_of(degree), np.diff(mesh)
        self.phases = mesh[:-1, None] + self.widths[:, None] * self.basis.nodes[1:]
        self.gains = np.exp(np.minimum(-shift * system.delays, 700))
        self.matrices = np.concatenate(system.at(self.phases))
        self.unknowns = size = self.phases.size * system.states

        rows, columns, entries = self._equations()
        is_past = columns < 0
        # A value must be kept from the period in which it arises until it has last been read.
        self.periods = -(int(columns.min()) // size)
        is_kept = np.zeros((self.periods, size), bool)
        is_kept.ravel()[columns[is_past]] = True
        kept = np.flatnonzero(np.logical_or.accumulate(is_kept)) - is_kept.size
        self.size = len(kept)
        self._next = np.searchsorted(np.append(kept, np.arange(size)), kept + size)
        past = rows[is_past], np.searchsorted(kept, columns[is_past])
        self._past = csr_matrix((-entries[is_past], past), (size, self.size))
        # Transposed, the matrix is block upper triangular, so pivots stay within an element.
        present = columns[~is_past], rows[~is_past]
        self._factors = splu(csc_matrix((entries[~is_past], present), (size, size)), "NATURAL")
        self.dtype = entries.dtype
        self.elements = kept % size // (degree * system.states)  # of the entries of a history
        self._scales = envelope[self.elements]

    def _equations(self) -> tuple[np.ndarray, ...]:
        """Rows, columns and entries of width * (x' + shift x - sum_j A_j x(t - delay_j)) = 0."""
        degree, states, node = self.degree, self.system.states, np.arange(self.phases.size)
        widths = np.repeat(self.widths, degree)[:, None]
        own = Stencil(
            (node - node % degree - 1)[:, None] + np.arange(degree + 1),
            self.basis.derivative[1 + node % degree]
            + self.shift * widths * np.eye(degree + 1)[1 + node % degree],
        )
        terms = [(own, np.arange(states), np.arange(states), np.ones((len(node), states)))]
        for j, delay in enumerate(self.system.delays):
            rows, columns = np.nonzero(self.system.pattern[j])
            entries = -self.gains[j] * widths * self.matrices[:, j, rows, columns]
            terms.append((self.delayed(delay), rows, columns, entries))
        parts = []
        for stencil, rows, columns, entries in terms:
            product = stencil.weights[..., None] * entries[:, None]
            where = np.nonzero(product)
            rows = where[0] * states + rows[where[2]]
            columns = stencil.nodes[where[:2]] * states + columns[where[2]]
            parts.append((rows, columns, product[where]))
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def delayed(self, delay: float) -> Stencil:
        """The values one delay before each node."""
        if delay % 1:
            return self.stencil(self.phases.ravel() - delay)
        count = self.phases.size
        return Stencil(np.arange(count)[:, None] - int(delay) * count, np.ones((count, 1)))

    def stencil(self, times: np.ndarray, *, of_slope: bool = False) -> Stencil:
        """At the end of an element, a slope is that element's own."""
        periods, phases = np.divmod(times - 2 * SAME_PHASE, 1)
        element = (np.searchsorted(self.mesh, phases, side="right") - 1).clip(
            0, len(self.widths) - 1
        )
        widths = self.widths[element]
        places = 2 * (times - periods - self.mesh[element]) / widths - 1
        weights = chebyshev(places, self.degree) @ self.basis.to_series
        if of_slope:
            weights = weights @ self.basis.derivative / widths[:, None]
        first = periods.astype(int) * self.phases.size + element * self.degree - 1
        return Stencil(first[:, None] + np.arange(self.degree + 1), weights)

    def _solve(self, right: np.ndarray, how: str) -> np.ndarray:
        if right.dtype.kind == "c" and self.dtype.kind != "c":
            return self._solve(right.real, how) + 1j * self._solve(right.imag, how)
        return self._factors.solve(right.astype(self.dtype, copy=False), how)

    def solution(self, history: np.ndarray) -> np.ndarray:
        """The values at this period's nodes, for one history or for each column."""
        return self._solve(self._past @ (history.T * self._scales).T, "T")

    def step(self, history: np.ndarray) -> np.ndarray:
        both = np.concatenate([(history.T * self._scales).T, self.solution(history)])
        return (both[self._next].T / self._scales).T

    def influence(self, measure: np.ndarray) -> np.ndarray:
        """How a forcing in each equation changes this linear measure of the next history."""
        return self._solve(self._spread(measure)[self.size :], "N")

    def step_back(self, measure: np.ndarray) -> np.ndarray:
        """The transpose of `step`."""
        back = self._spread(measure)[: self.size] + self._past_transposed @ self.influence(measure)
        return (back.T * self._scales).T

    @cached_property
    def _past_transposed(self) -> csc_matrix:
        return self._past.T

    def _spread(self, measure: np.ndarray) -> np.ndarray:
        spread = np.zeros((self.size + self.unknowns, *measure.shape[1:]), measure.dtype)
        spread[self._next] = (measure.T / self._scales).T
        return spread
