"""The published chart methods, raw: each estimates the rightmost root and checks nothing."""

import math
from functools import partial
from typing import Any

import numpy as np

from tdsjax.approximations.chain_line import (
    DEFAULT_LINKS,
    DEFAULT_ORDER,
    chain_order,
    chain_roots,
    check_size,
    whole_number,
)
from tdsjax.approximations.eigenvalues import rightmost_eigenvalues
from tdsjax.approximations.galerkin import galerkin_roots
from tdsjax.approximations.gridding import gridding_roots
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.model.layouts import Expand
from tdsjax.model.tables import Tables, tabulate
from tdsjax.numerics.errors import TdsError

METHODS = ("taylor", "tustin", "galerkin", "chain")
_MAX_TAYLOR_DEGREE = 40


def _check_options(method: str, links: int | None, order: int | None) -> None:
    if method not in METHODS:
        known = ", ".join(map(repr, ("ccr", *METHODS)))
        raise TdsError(f"Unknown method {method!r}. Use one of {known}.")
    if links is not None and method != "chain":
        raise TdsError(f"links applies to method='chain', not to {method!r}. Leave it out.")
    if order is not None and method == "tustin":
        raise TdsError(
            "order does not apply to method='tustin', whose degree follows from the sampling "
            "period. Leave it out, or use method='taylor'."
        )


def _tables_for(method: str, system: Any, axes: dict[str, np.ndarray]) -> Tables:
    # A chain is defined on the state equation, and a determinant would lengthen its delays.
    tables = tabulate(system, axes, expand=Expand.ENTRIES if method == "chain" else Expand.ALL)
    if tables is None or not isinstance(tables.form, QuasiPolynomial) or any(tables.form.kernels):
        raise TdsError(
            f"method={method!r} needs a quasi-polynomial with discrete delays, and this system has "
            "a distributed delay or another kind of function of s. Use method='ccr'."
        )
    if method == "chain" and tables.form.neutral:
        raise TdsError(
            "method='chain' needs a retarded system, and this one is neutral. Use method='ccr'."
        )
    if method in ("taylor", "tustin") and np.ndim(tables.form.coefs[0][0]) > len(axes):
        raise TdsError(
            f"method={method!r} needs a scalar characteristic function, and this matrix is too "
            "large to expand into one. Use method='ccr' or method='galerkin'."
        )
    return tables


def estimate(
    method: str,
    system: Any,
    axes: dict[str, np.ndarray],
    *,
    links: int | None = None,
    order: int | None = None,
) -> np.ndarray:
    """The estimate of the rightmost root at each node of the grid; NaN where there is none.

    Args:
        method: "taylor" or "tustin" (Pekař et al.), "galerkin" (the baseline of Samukham et al.)
            or "chain" (Petryk et al.).
        system: A quasi-polynomial system.
        axes: The values of each varied parameter.
        links: The length of the chain.
        order: The degree of the Taylor polynomial, the number of Galerkin modes, or the order of
            the chain.
    """
    _check_options(method, links, order)
    tables = _tables_for(method, system, axes)
    if method == "chain":
        links = whole_number("links", DEFAULT_LINKS if links is None else links, 1)
        order = chain_order(DEFAULT_ORDER if order is None else order)
        return rightmost_eigenvalues(partial(chain_roots, links=links, order=order), tables)
    order = None if order is None else whole_number("order", order, 2)
    if method == "galerkin":
        check_size(
            (order or 0) * math.prod(tables.form.coefs[0][0].shape[len(axes) + 1 :]), "order"
        )
        return rightmost_eigenvalues(partial(galerkin_roots, order=order), tables)
    if order is not None and order > _MAX_TAYLOR_DEGREE:
        raise TdsError(
            f"order={order} is above {_MAX_TAYLOR_DEGREE}, where the roots of a Taylor polynomial "
            "are lost to rounding. Lower it, or use method='galerkin'."
        )
    return gridding_roots(method, tables, order)
