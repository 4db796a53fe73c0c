"""Pekař's algorithms 1 and 2: carry the dominant root from node to node along the grid's lines."""

import math
from functools import partial
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.approximations.approximants import default_degree
from tdsjax.approximations.commensurate import commensurate, essential_terms
from tdsjax.approximations.dominant import dominant_root
from tdsjax.approximations.galerkin import galerkin_roots
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.tables import Tables
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.errors import TdsError

_STEPS = 32  # of a line in one call; the kernel stops early, so every grid shares it
_LINES = 16
_LINES_IN_MEMORY = 4096


class _Walk(NamedTuple):
    roots: jax.Array  # (lines, nodes)
    known: jax.Array  # (lines, nodes) the last root that was found up to each node
    last: jax.Array  # (lines,)


@partial(jax.jit, static_argnums=(0, 1))
def walk_lines(method: str, degree: int, lines: tuple, steps: int) -> tuple[jax.Array, jax.Array]:
    """The roots (lines, nodes) at the first ``steps`` nodes, and the last one found up to each."""
    coefs, delays, start = lines
    at_nodes = jax.vmap(partial(dominant_root, method, degree))

    def advance(step: jax.Array, state: _Walk) -> _Walk:
        roots, known, last = state
        found = at_nodes(coefs[:, step], delays[:, step], last)
        last = jnp.where(jnp.isfinite(found), found, last)
        return _Walk(roots.at[:, step].set(found), known.at[:, step].set(last), last)

    empty = jnp.zeros(delays.shape[:2], complex)
    return lax.fori_loop(0, steps, advance, _Walk(empty, empty, start))[:2]


def _walk(
    method: str, degree: int, tables: Tables, lines: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Roots at the flat indices ``lines`` (count, length), and the same with the gaps filled."""
    count, length = lines.shape
    roots, known = np.empty((2, count, length), complex)
    kernel, batch = partial(walk_lines, method, degree), widened(_LINES, 64 * degree**3)
    for first, begin in product(range(0, count, _LINES_IN_MEMORY), range(0, length, _STEPS)):
        rows, steps = slice(first, first + _LINES_IN_MEMORY), min(_STEPS, length - begin)
        nodes = lines[rows].take(np.arange(begin, begin + _STEPS), axis=1, mode="clip")
        form = tables.forms_at(nodes)
        lanes = (form.coefs, form.delays, known[rows, begin - 1] if begin else starts[rows])
        found = run_batches(kernel, lanes, steps, batch=batch, axis=0)
        for whole, part in zip((roots, known), found, strict=True):
            whole[rows, begin : begin + steps] = part[:, :steps]
    return roots, known


def _first_root(form: QuasiPolynomial) -> complex:
    """The paper starts from the delay-free polynomial; any corner can be started by Galerkin."""
    roots = galerkin_roots(form)
    roots = roots[np.isfinite(roots)]
    resolved = roots[np.abs(roots) * form.delays.max() < 20]
    return complex(next(iter(resolved if form.neutral and resolved.size else roots), -1 + 1j))


def _essential_roots(method: str, tables: Tables) -> np.ndarray:
    """Steps 1 to 5 of algorithm 2, once for each distinct coefficient of the highest power."""
    rows = [j for j, row in enumerate(tables.form.coefs) if np.any(row[-1])]
    entries = [tables.form.coefs[j][-1] for j in rows] + [tables.form.delays[j] for j in rows]
    table = np.stack(np.broadcast_arrays(*entries), axis=-1)
    if tables.invalid is not None:
        table, invalid = np.broadcast_arrays(table, tables.invalid[..., None])
        table = np.where(invalid, table[~invalid[..., 0]][0], table)
    distinct, which = np.unique(table.reshape(-1, 2 * len(rows)), axis=0, return_inverse=True)
    roots = np.full(len(distinct), complex(-np.inf))
    for number, (leading, delays) in enumerate(distinct.reshape(-1, 2, len(rows))):
        weights, delays = essential_terms(leading, delays.real)
        if not np.abs(weights).sum() < 1:
            raise TdsError(
                f"method={method!r} needs a strongly stable neutral part, but the delayed "
                f"coefficients of the highest power of s add up to {np.abs(weights).sum():.4g} "
                "times the undelayed one, which is not below 1. Use method='ccr'."
            )
        if weights.size and (found := commensurate(weights, delays)) is not None:
            roots[number] = found.root
    return np.broadcast_to(roots[which.ravel()].reshape(table.shape[:-1]), tables.shape)


def gridding_roots(method: str, tables: Tables, degree: int | None) -> np.ndarray:
    """The dominant root at every node: the first axis from the corner, the next from that line."""
    essential = _essential_roots(method, tables) if tables.form.neutral else None
    corner = tables.forms_at(np.zeros((), int))
    degree = degree or default_degree(method, *corner.coefs.shape)
    shape = tables.shape
    flat = np.arange(math.prod(shape)).reshape(shape)
    roots = starts = np.array([_first_root(corner)])
    for length in shape:
        lines = flat.reshape(len(starts), length, -1)[:, :, 0]
        roots, starts = _walk(method, degree, tables, lines, starts)
        roots, starts = roots.ravel(), starts.ravel()
    roots = roots.reshape(shape)
    if essential is None:
        return roots
    essential = essential.real + 1j * (np.abs(essential.imag) if corner.is_real else essential.imag)
    return np.where(essential.real > roots.real, essential, roots)
