"""Approximate roots from a Legendre Galerkin projection of the history."""

from functools import partial

import numpy as np

from tdsjax.approximations.realisation import DelayLine, approximate_roots
from tdsjax.model.forms import QuasiPolynomial

DEFAULT_MODES = 25
_FEWEST_MODES = 8
_DEFAULT_SIZE_LIMIT = 800


def legendre_line(positions: np.ndarray, span: np.ndarray, modes: int) -> DelayLine:
    """Project y_t = y_theta on [-span, 0] onto shifted Legendre polynomials.

    The last mode is eliminated by the boundary condition y(0) = x (the spectral tau method).
    """
    row, column = np.ogrid[: modes - 1, :modes]
    slope = (2 * row + 1) * ((column > row) & ((column - row) % 2 == 1))
    basis = np.polynomial.legendre.legvander(1 - 2 * positions, modes - 1)
    rate = 2 / span[:, None]
    return DelayLine(
        dynamics=rate[..., None] * (slope[:, :-1] - slope[:, -1:]),
        inlet=rate * slope[:, -1],
        taps=basis[..., :-1] - basis[..., -1:],
        through=basis[..., -1],
    )


def galerkin_roots(form: QuasiPolynomial, order: int | None = None) -> np.ndarray:
    """The eigenvalues of the Galerkin approximation (Samukham, Uchida and Vyasarayani, 2020).

    Those with |s| * (longest delay) below about ``order`` are close to roots; the others need not
    be, and for a neutral form they can lie right of every root.

    Args:
        form: Concrete, without kernels. ``coefs`` and ``delays`` may have the same number of
            leading batch dimensions.
        order: The number of Legendre modes: by default 25, or fewer for a large matrix.

    Returns:
        A complex array (*batch, (order - 1 + degree) * n), rightmost first and the upper root of a
        pair first. It is padded with NaN at a node that has fewer eigenvalues (no delay, a
        singular leading coefficient), and all NaN at a node whose data are not valid.
    """
    if order is None:
        n = form.coefs.shape[-1] if form.is_matrix else 1
        order = min(DEFAULT_MODES, max(_FEWEST_MODES, _DEFAULT_SIZE_LIMIT // n))
    return approximate_roots(
        np.asarray(form.coefs), np.asarray(form.delays), partial(legendre_line, modes=order)
    )
