"""A system of ordinary differential equations that approximates a retarded system."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tdsjax.approximations.chain_line import (
    DEFAULT_LINKS,
    DEFAULT_ORDER,
    MAX_STATES,
    chain_line,
    chain_order,
    chain_roots,
    check_size,
    real_number,
    whole_number,
)
from tdsjax.approximations.realisation import (
    as_matrix_batch,
    empty_line,
    is_invertible,
    longest_active_delay,
)
from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.model.layouts import Expand
from tdsjax.model.system import as_system, form_of
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.numerics.results import Plottable
from tdsjax.spectrum.abscissa import rightmost


@dataclass(frozen=True, eq=False)
class ChainApproximation(Plottable):
    """z' = A z + B u, x = C z + D u, whose transfer matrix approximates the inverse of D(s).

    The state is (z_0, z_1 .. z_m), followed at order 2 by (z_1' .. z_m'). z_0 holds x and its
    derivatives below the highest, and z_j approximates z_0(t - j tau / m). A matrix whose
    equations differ in order is first rewritten in first order, and x and u are those of that form.

    Attributes:
        A, B, C, D: The state matrices, as NumPy arrays.
        roots: The approximate characteristic roots, rightmost first. They are the eigenvalues of
            A, less the copies of the chain's own poles that a system of higher degree has.
        links: The number m of links.
        order: The order of accuracy in 1 / m.
    """

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    roots: np.ndarray
    links: int
    order: int

    @property
    def matrices(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """(A, B, C, D), for ``control.ss(*matrices)`` and ``scipy.signal.StateSpace``."""
        return self.A, self.B, self.C, self.D

    @property
    def abscissa(self) -> float:
        """The largest real part of an approximate root."""
        return float(self.roots[0].real)

    def __repr__(self) -> str:
        return (
            f"ChainApproximation(order {self.order}, {self.links} links, {len(self.A)} states, "
            f"rightmost root {self.roots[0]:.6g})"
        )


def retarded_form(form: Form, task: str, instead: str) -> QuasiPolynomial:
    """The form itself if a chain can stand for its delays; otherwise a TdsError."""
    if not isinstance(form, QuasiPolynomial) or any(form.kernels):
        raise TdsError(
            f"{task} needs a quasi-polynomial with discrete delays, and this system has a "
            f"distributed delay or another kind of function of s. {instead}"
        )
    if form.neutral:
        raise TdsError(
            f"{task} needs a retarded system, and this one is neutral: a chain damps the high "
            f"frequencies that decide its stability. {instead}"
        )
    return form


def check_solvable(form: QuasiPolynomial, task: str) -> None:
    """Refuse an equation that does not give its highest derivative."""
    if form.coefs.shape[1] < 2 or not (
        is_traced(form) or is_invertible(np.atleast_2d(form.coefs[0, -1]))
    ):
        raise TdsError(
            f"{task} needs an equation that can be solved for its highest derivative, and the "
            "coefficient of that derivative is singular. Eliminate the algebraic variables."
        )


def _state_matrices(form: QuasiPolynomial, links: int, order: int) -> tuple[np.ndarray, ...]:
    coefs = as_matrix_batch(np.asarray(form.coefs), np.asarray(form.delays))[0][0]
    lead = coefs[0, -1]
    delays = np.asarray(form.delays, float)[None]
    span = longest_active_delay(coefs[None], delays)
    rows, powers, n, _ = coefs.shape
    width = (powers - 1) * n
    if span[0] > 0:
        check_size(width * (1 + links * order), "links")
        batch = chain_line(np.minimum(delays / span, 1), span, links, order)
    else:
        batch = empty_line(1, rows)
    dynamics, inlet, taps, through = (part[0] for part in batch)

    gains = -np.linalg.solve(lead, coefs[:, :-1].transpose(0, 2, 1, 3).reshape(rows, n, width))
    size = width * (1 + len(inlet))
    a = np.zeros((size, size), gains.dtype)
    a[: width - n, n:width] = np.eye(width - n)
    readings = np.column_stack([through, taps])
    a[width - n : width] = np.einsum("jm,jpq->pmq", readings, gains).reshape(n, size)
    a[width:] = np.kron(np.column_stack([inlet, dynamics]), np.eye(width))
    b = np.zeros((size, n), gains.dtype)
    b[width - n : width] = np.linalg.inv(lead)
    return a, b, np.eye(n, size), np.zeros((n, n))


def _links_for(form: QuasiPolynomial, target: complex, tolerance: float, order: int) -> int:
    """Bracket and bisect on the number of links, guided by the error law C / m^order."""
    width = (form.coefs.shape[-1] if form.is_matrix else 1) * (form.coefs.shape[1] - 1)
    most = (MAX_STATES // width - 1) // order
    too_few, enough, links = 0, math.inf, min(8, max(most, 1))
    while enough - too_few > 1:
        roots = chain_roots(form, links, order)
        error = max(np.nanmin(np.abs(roots - target)), abs(roots[0].real - target.real))
        guess = math.ceil(links * (error / tolerance) ** (1 / order))
        if error <= tolerance:
            enough = links
        elif links >= most or (links >= 128 and guess > 4 * most):
            remedy = "Use order=2 or raise" if order == 1 else "Raise"
            raise TdsError(
                f"tolerance={tolerance:g} needs roughly {guess} links, and at most {most} are "
                f"treated for this system. {remedy} the tolerance."
            )
        else:
            too_few = links
        links = int(np.clip(guess, too_few + 1, min(enough - 1, most, 4 * links)))
    return int(enough)


def chain_approximation(
    system: Any,
    *,
    links: int | None = None,
    order: int = DEFAULT_ORDER,
    tolerance: float | None = None,
) -> ChainApproximation:
    """A finite-dimensional model of a retarded system (Petryk, Cherevko and Ilika, 2023).

    The longest delay tau is cut into m links of h = tau / m, and exp(-s h) is replaced by
    1 / (1 + s h) at order 1, or by 1 / (1 + s h + (s h)^2 / 2) at order 2. Shorter delays are read
    from the same chain, by interpolation if they fall between links. A root s is wrong by a
    multiple of |s h| ** order, so only the roots with |s| h well below 1 mean anything.

    Args:
        system: A retarded system with discrete delays and concrete values.
        links: The number m of links; 20 if neither this nor ``tolerance`` is given.
        order: 1 or 2.
        tolerance: Choose m instead: the fewest links with which both the rightmost root and the
            spectral abscissa are within this distance of the true ones.

    >>> round(chain_approximation("s - 2 - exp(-s)", links=10).abscissa, 6)
    2.121493
    """
    system, order = as_system(system), chain_order(order)
    if is_traced(system):
        raise TdsError("A chain approximation needs concrete values. Call it outside jit and grad.")
    form = retarded_form(
        form_of(system, expand=Expand.ENTRIES),
        "A chain approximation",
        "tds.roots finds its roots.",
    )
    check_solvable(form, "A chain approximation")
    if tolerance is None:
        links = whole_number("links", DEFAULT_LINKS if links is None else links, 1)
    elif links is not None:
        raise TdsError("Give links or tolerance, not both: tolerance chooses the number of links.")
    else:
        tolerance = real_number("tolerance", tolerance, 0)
        true = rightmost(form_of(system))
        if not np.isfinite(true.root):
            raise TdsError("The rightmost root was not found, so no tolerance applies. Give links.")
        if not true.certified:
            warn_uncertified("The root that chose the number of links may not be the rightmost.")
        links = _links_for(form, complex(true.root), tolerance, order)
    a, b, c, d = _state_matrices(form, links, order)
    roots = chain_roots(form, links, order)
    return ChainApproximation(a, b, c, d, roots[np.isfinite(roots)], links, order)
