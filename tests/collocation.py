"""Roots by Chebyshev collocation and Newton's method: an oracle that shares no code with tdsjax."""

import numpy as np


def _as_matrices(coefs):
    coefs = np.asarray(coefs)
    coefs = coefs if coefs.ndim == 4 else coefs[..., None, None]
    return coefs[:, : np.flatnonzero(coefs.any(axis=(0, 2, 3))).max() + 1]


def _eigenvalues(coefs, delays, order):
    """Of the generator, for the state (x, x', ...) at the Chebyshev points of the history."""
    _, powers, n, _ = coefs.shape
    width, order = (powers - 1) * n, order if delays.max() > 0 else 0
    nodes = np.cos(np.pi * np.arange(order + 1) / max(order, 1))
    span = delays.max() or 1.0
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, order))

    def reading(points, derivative):
        series = np.polynomial.chebyshev.chebder(to_series, derivative, scl=2 / span)
        return np.polynomial.chebyshev.chebval(points, series).T

    generator = np.kron(reading(nodes, 1), np.eye(width)).astype(coefs.dtype)
    generator[:width] = np.eye(width, len(generator), n)
    lead = coefs[delays == 0, -1].sum(axis=0)
    last = np.zeros((n, len(generator)), coefs.dtype)
    for row, delay in zip(coefs, delays, strict=True):
        place = np.array([1 - 2 * delay / span])
        last += np.kron(reading(place, 0), np.hstack(row[:-1]))
        if delay > 0:
            last += np.kron(reading(place, 1), row[-1] @ np.eye(n, width, width - n))
    generator[width - n : width] = -np.linalg.solve(lead, last)
    return np.linalg.eigvals(generator).astype(complex)


def _newton_step(coefs, delays, s):
    powers = np.arange(coefs.shape[1])
    monomials = s[:, None, None] ** powers
    slopes = powers * s[:, None, None] ** np.maximum(powers - 1, 0) - delays[:, None] * monomials
    exponentials = np.exp(-s[:, None, None] * delays[:, None])
    value, slope = (np.tensordot(x * exponentials, coefs, 2) for x in (monomials, slopes))
    is_regular = np.isfinite(np.linalg.slogdet(value)[1])
    value[~is_regular] = np.eye(value.shape[-1])
    return np.where(is_regular, 1 / np.einsum("pii->p", np.linalg.solve(value, slope)), 0)


def collocation_roots(coefs, delays, order=60):
    """The roots that this order resolves, rightmost first, for coefs (J, K) or (J, K, n, n)."""
    coefs, delays = _as_matrices(coefs), np.asarray(delays, float)
    delays = np.where(coefs.any(axis=(1, 2, 3)), delays, 0.0)
    roots = estimates = _eigenvalues(coefs, delays, order)
    with np.errstate(all="ignore"):
        for _ in range(4):
            roots = roots - _newton_step(coefs, delays, roots)
        scale = np.abs(estimates) + 1e-3 / (delays.max() or 1.0)
        roots = roots[np.abs(roots - estimates) < 1e-4 * scale]
    return roots[np.argsort(-roots.real)]
