"""An entry of C M^-1 B + D, as one of the inverse of a matrix that is never expanded.

The bounds of Lemma 10.4 go entry by entry. So they need no balancing, and a chain of many lags
keeps its relative accuracy however faint its output is.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.loops import (
    LogStep,
    LogTail,
    entry_noise,
    entry_remainder,
    log_step,
    log_tail,
    passage_of,
)
from tdsjax.bounds.matrices import block_derivatives
from tdsjax.bounds.products import Jet, Leading
from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.linear import combined
from tdsjax.numerics.polynomials import monomials
from tdsjax.response.channels import graphs
from tdsjax.response.channels.graphs import Term
from tdsjax.response.channels.interface import LADDER, Channel
from tdsjax.spectrum.evaluators.matrix.blocks import Blocks
from tdsjax.spectrum.evaluators.weights import Weight, bound_of

_NEAR_POLE = 0.3  # a step with more play, on which L rises or falls steeply, is tried on 1 / L too


class _Arrays(NamedTuple):
    matrices: Any  # the first is the constant one
    weights: tuple[Weight, ...]


def _arrays(terms: Sequence[Term]) -> tuple[tuple[int, ...], _Arrays]:
    weights = tuple(Weight(np.float64(x.delay), x.kernels) for x in terms)  # type: ignore[arg-type]
    return tuple(x.power for x in terms), _Arrays(np.array([x.matrix for x in terms]), weights)


def entry_matrix(equations: Sequence[Sequence[Term]], row: int, column: int) -> list[Term] | None:
    """A matrix whose inverse has that entry at (0, 1); None if no path leads from input to output.

    Its unknowns are the output, the input, and those states that lie between the two.
    """
    M, B, C, D = equations
    states = np.arange(len(M[0].matrix))
    size = len(states) + 2
    terms = graphs.merged(
        [
            Term(np.diag(1.0 * (np.arange(size) < 2))),
            *graphs.placed(M, size, 2, 2),
            *graphs.placed(graphs.taken(B, states, [column]), size, 2, 1, -1),
            *graphs.placed(graphs.taken(C, [row], states), size, 0, 2, -1),
            *graphs.placed(graphs.taken(D, [row], [column]), size, 0, 1, -1),
        ]
    )
    rows = graphs.matching(graphs.least_costs(terms, [x.delay for x in terms]))
    if rows is None:
        raise NotQuasiPolynomial
    kept = graphs.on_paths(graphs.taken(terms, rows, np.arange(size)), 1, 0)
    return graphs.merged(graphs.taken(terms, rows[kept], kept)) if len(kept) else None


class MatrixChannel(Channel):
    """Each step costs an inverse."""

    def __init__(self, matrix: Sequence[Term]) -> None:
        """``matrix`` is an `entry_matrix`."""
        self._terms, times = graphs.retimed(matrix, 1)
        self._direct = _arrays(_idle(self._terms))
        self.delay = float(times[0])
        self.inner_delay = float(max(weight.span for weight in self._direct[1].weights))
        self.is_real = not any(np.iscomplexobj(x.matrix) for x in matrix)
        size = len(times)
        self.most_steps = int(np.clip(3e8 / size**2, 10_000, 300_000))
        self._batch = 64 if size <= 16 else 8 if size <= 64 else 2

    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> LogStep:
        found = self._steps(starts, lengths, 1.0)
        again = np.flatnonzero(~(found.play <= _NEAR_POLE))
        if len(again):
            first = LogStep(*(x[again] for x in found))
            other = self._steps(starts[again], lengths[again], -1.0)
            is_better = np.where(
                other.play == first.play, other.noise < first.noise, other.play < first.play
            )
            best = LogStep(*(np.where(is_better, y, x) for x, y in zip(first, other, strict=True)))
            least, most = np.maximum(first.least, other.least), np.minimum(first.most, other.most)
            for whole, part in zip(found, best._replace(least=least, most=most), strict=True):
                whole[again] = part
        return found

    def _steps(self, starts: np.ndarray, lengths: np.ndarray, power: float) -> LogStep:
        powers, arrays = self._direct
        kernel = partial(_steps, powers)
        return run_batches(kernel, (starts, lengths), arrays, power, batch=self._batch)

    def tails(self) -> tuple[LogTail, np.ndarray]:
        size = len(self._terms[0].matrix)
        rows = graphs.matching(graphs.least_costs(self._terms, [-x.power for x in self._terms]))
        terms, degrees = graphs.in_inverse_powers(graphs.taken(self._terms, rows, range(size)), 1)
        return jax.device_get(_tails(*_arrays(_idle(terms)), degrees[0]))


def _idle(terms: list[Term]) -> list[Term]:
    """There is always a block besides the constant one."""
    return terms if terms[1:] else [*terms, Term(0 * terms[0].matrix)]


@partial(quick_jit, static_argnums=0)
def _steps(powers: tuple[int, ...], lanes: Any, arrays: _Arrays, power: jax.Array) -> LogStep:
    """For a power of -1 the output is held at 1. The input is then 1 / L, smooth at a pole."""
    matrices, weights = arrays
    output, held = jnp.where(power > 0, 0, 1), jnp.where(power > 0, 1, 0)
    units, orders = jnp.eye(matrices.shape[1]), np.array(powers)
    matrices = matrices.at[0, 1].set(units[held])
    delays = jnp.array([weight.delay for weight in weights])
    kernels = weights if any(weight.kernels for weight in weights) else ()
    blocks = Blocks(matrices, np.arange(len(orders)), orders, jnp.zeros(()), delays, kernels)

    def step(start: jax.Array, length: jax.Array) -> LogStep:
        s, span = lax.complex(0.0, start), lax.complex(0.0, length)
        factors, slopes = blocks.factors(s, 0.0)
        logs, rates = blocks.sizes(s + span / 2, span / 2)
        _, speeds, bends = block_derivatives(orders, start + length, jnp.exp(logs), rates)
        sizes = monomials(start, orders)[0] * jnp.exp(logs) * (1 + start * rates)
        sizes = combined(sizes, jnp.abs(matrices))
        matrix, scales = combined(factors, matrices), 1 / (sizes.sum(axis=1) + (start == 0))
        inverse = jnp.linalg.inv(matrix * scales[:, None]) * scales
        x = inverse[:, 1] + inverse @ (units[1] - matrix @ inverse[:, 1])
        y = inverse[output] + (units[output] - inverse[output] @ matrix) @ inverse
        noise = entry_noise(sizes, units[1] - matrix @ x, x, y)

        passage = passage_of(matrices[1:], inverse, x, y)
        direct, changes = jnp.abs(passage.direct), length * speeds[1:]
        remainder, play = entry_remainder(passage, changes)
        slope, bend = -span * slopes[1:] @ passage.direct, length**2 * bends[1:] @ direct
        change = jnp.fmin(changes @ direct, jnp.abs(slope) + bend / 2) + remainder + noise
        play += bend + jnp.abs(slope) * noise / jnp.abs(x[output])
        jet = Jet(x[output], noise, slope[None], play[None], change, jnp.zeros(()))
        return log_step(jax.tree.map(lambda part: part[None], jet), power[None])

    return jax.vmap(step)(*lanes)


@partial(quick_jit, static_argnums=0)
def _tails(
    powers: tuple[int, ...], arrays: _Arrays, degree: jax.Array
) -> tuple[LogTail, jax.Array]:
    """No power is above zero, and the entry of the inverse is L / s^degree."""
    matrices, weights = arrays
    inverse = jnp.linalg.inv(matrices[0])
    x, y = inverse[:, 1], inverse[0]
    noise = entry_noise(jnp.abs(matrices[0]), jnp.eye(len(x))[1] - matrices[0] @ x, x, y)
    # Terms that cancel to within rounding, as in C B, cancel exactly: the degree is then lower.
    lead = jnp.where(jnp.abs(x[0]) <= noise, 0.0, x[0]) + 0j
    passage = passage_of(matrices[1:], inverse, x, y)

    def tail(radius: jax.Array) -> tuple[LogTail, jax.Array]:
        sizes = jnp.array([bound_of(w.size_beyond(jnp.zeros(()), radius)) for w in weights[1:]])
        changes = sizes * radius ** np.array(powers[1:], float)
        rest = changes @ jnp.abs(passage.direct) + entry_remainder(passage, changes)[0]
        whole = Leading(degree, lead, jnp.zeros(()), rest, degree * jnp.log(radius))
        return log_tail(jax.tree.map(lambda part: part[None], whole), jnp.ones(1)), rest < jnp.inf

    return jax.vmap(tail)(jnp.asarray(LADDER))
