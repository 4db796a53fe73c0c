"""State matrices for a quasi-polynomial whose delays are replaced by a finite-dimensional line.

NumPy only. Every array may have leading batch dimensions.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_ILL_CONDITIONED = 1e-13
_ENTRIES_AT_ONCE = 2**20


class DelayLine(NamedTuple):
    """exp(-s delays[j]) is approximated by taps[j] (s I - dynamics)^-1 inlet + through[j]."""

    dynamics: np.ndarray  # (..., M, M)
    inlet: np.ndarray  # (..., M)
    taps: np.ndarray  # (..., J, M)
    through: np.ndarray  # (..., J)


def as_matrix_batch(coefs: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray, tuple]:
    """Coefficients (B, J, K, n, n) without unused top powers, delays (B, J), the batch shape."""
    if coefs.ndim - delays.ndim == 1:
        coefs = coefs[..., None, None]
    shape = np.broadcast_shapes(coefs.shape[:-4], delays.shape[:-1])
    coefs = np.broadcast_to(coefs, shape + coefs.shape[-4:]).reshape(-1, *coefs.shape[-4:])
    delays = np.broadcast_to(delays, shape + delays.shape[-1:]).reshape(-1, delays.shape[-1])
    used = np.flatnonzero((coefs != 0).any(axis=(0, 1, 3, 4)))
    return coefs[:, :, : used.max(initial=0) + 1], delays, shape


def longest_active_delay(coefs: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """The longest delay, per node of a batch, among the rows that are not all zero."""
    return np.where((coefs != 0).any(axis=(-3, -2, -1)), delays, 0.0).max(axis=-1)


def empty_line(batch: int, rows: int) -> DelayLine:
    """The line without states, exact where every delay is zero."""
    return DelayLine(
        np.zeros((batch, 0, 0)),
        np.zeros((batch, 0)),
        np.zeros((batch, rows, 0)),
        np.ones((batch, rows)),
    )


def pencil(coefs: np.ndarray, line: DelayLine) -> tuple[np.ndarray, np.ndarray]:
    """E and F of E z' = F z, with z = (w, x, x', ..., x^(d-1)) and w the line's states.

    The line is used transposed (each row's polynomial feeds its own tap, and the inlet is read),
    so one copy serves every derivative of x, and no spurious copy of its poles appears.
    """
    batch, _, powers, n, _ = coefs.shape
    if powers == 1:  # a difference equation: x itself becomes an algebraic state
        coefs, powers = np.concatenate([coefs, np.zeros_like(coefs)], axis=2), 2
    inner, outer = line.inlet.shape[-1] * n, (powers - 1) * n
    size, eye = inner + outer, np.eye(n)
    fed = np.einsum("bjm,bjkpq->bmpkq", line.taps, coefs).reshape(batch, inner, powers * n)
    direct = np.einsum("bj,bjkpq->bpkq", line.through, coefs).reshape(batch, n, powers * n)

    flow = np.zeros((batch, size, size), coefs.dtype)
    flow[:, :inner, :inner] = np.einsum("blm,pq->bmplq", line.dynamics, eye).reshape(
        batch, inner, inner
    )
    flow[:, :inner, inner:] = fed[..., :outer]
    flow[:, inner:-n, inner + n :] = np.eye(outer - n)
    flow[:, -n:, :inner] = -np.einsum("bm,pq->bpmq", line.inlet, eye).reshape(batch, n, inner)
    flow[:, -n:, inner:] = -direct[..., :outer]

    mass = np.zeros_like(flow) + np.eye(size)
    mass[:, :inner, -n:] = -fed[..., outer:]
    mass[:, -n:, -n:] = direct[..., outer:]
    return mass, flow


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.eigvals(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(matrices.shape[:2], np.nan)
        return np.concatenate([_eigenvalues(matrix[None]) for matrix in matrices])


def _finite_eigenvalues(mass: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """For one pencil with a singular E, by shift and invert; NaN for the infinite ones."""
    shift = 0.5 * np.pi - 1  # any point that is unlikely to be a root
    try:
        inverse = np.linalg.eigvals(np.linalg.solve(flow - shift * mass, mass))
    except np.linalg.LinAlgError:
        return np.full(len(mass), np.nan)
    finite = np.abs(inverse) > 1e-7 * np.abs(inverse).max()
    return shift + np.where(finite, 1 / np.where(finite, inverse, 1), np.nan)


def is_invertible(lead: np.ndarray) -> np.ndarray:
    """Whether each matrix of a batch can be inverted, whatever the units of its rows."""
    scale = np.abs(lead).max(axis=-1, keepdims=True)
    values = np.linalg.svd(lead / np.where(scale > 0, scale, 1), compute_uv=False)
    return values[..., -1] > _ILL_CONDITIONED


def line_eigenvalues(coefs: np.ndarray, line: DelayLine) -> np.ndarray:
    """The eigenvalues (B, size) in no order; NaN where they are infinite or cannot be found."""
    n = coefs.shape[-1]
    with np.errstate(all="ignore"):
        mass, flow = pencil(coefs, line)
        values = np.full(flow.shape[:2], np.nan, complex)
        sound = np.isfinite(flow).all(axis=(1, 2)) & np.isfinite(mass).all(axis=(1, 2))
        regular = sound.copy()
        regular[sound] = is_invertible(mass[sound, -n:, -n:])
        for node in np.flatnonzero(sound & ~regular):
            values[node] = _finite_eigenvalues(mass[node], flow[node])
        if regular.any():
            mass, flow = mass[regular], flow[regular]
            flow[:, -n:] = np.linalg.solve(mass[:, -n:, -n:], flow[:, -n:])
            flow[:, :-n] -= mass[:, :-n, -n:] @ flow[:, -n:]
            values[regular] = _eigenvalues(flow)
    return values


def rightmost_first(values: np.ndarray) -> np.ndarray:
    """Sort along the last axis: by falling real part, the upper of a pair first, NaN last."""
    return -np.sort(-np.where(np.isnan(values), complex(np.nan, np.nan), values), axis=-1)


def approximate_roots(
    coefs: np.ndarray, delays: np.ndarray, line_for: Callable[[np.ndarray, np.ndarray], DelayLine]
) -> np.ndarray:
    """The eigenvalues at every node of a batch, rightmost first.

    ``line_for(positions, span)`` gives the line of total delay ``span`` (B,) with taps at the
    fractions ``positions`` (B, J) of its length. A node without delay gets no line, because the
    line's own poles could be mistaken for its roots.
    """
    dtype = complex if np.iscomplexobj(coefs) else float
    coefs, delays, shape = as_matrix_batch(np.asarray(coefs, dtype), np.asarray(delays, float))
    span = longest_active_delay(coefs, delays)
    valid = ((delays >= 0) & np.isfinite(delays)).all(axis=-1)
    states = line_for(np.zeros((1, 1)), np.ones(1)).inlet.shape[-1]
    size = (states + max(coefs.shape[2] - 1, 1)) * coefs.shape[-1]
    values = np.full((len(coefs), size), np.nan, complex)

    free = np.flatnonzero(valid & (span == 0))
    if free.size:
        found = line_eigenvalues(coefs[free], empty_line(free.size, delays.shape[1]))
        values[free, : found.shape[1]] = found
    delayed = np.flatnonzero(valid & (span > 0))
    step = max(1, _ENTRIES_AT_ONCE // size**2)
    for start in range(0, delayed.size, step):
        nodes = delayed[start : start + step]
        with np.errstate(all="ignore"):
            line = line_for(np.minimum(delays[nodes] / span[nodes, None], 1), span[nodes])
        values[nodes] = line_eigenvalues(coefs[nodes], line)
    return rightmost_first(values).reshape(*shape, size)
