"""Petryk's chain of lags in place of a delay. The taps work on NumPy and on traced JAX arrays."""

from typing import Any

import numpy as np

from tdsjax.approximations.realisation import DelayLine, approximate_roots
from tdsjax.model.forms import Array, QuasiPolynomial
from tdsjax.model.parameters import as_number, is_integer
from tdsjax.numerics.errors import TdsError

DEFAULT_ORDER = 2
DEFAULT_LINKS = 20
MAX_STATES = 2500
"""The size of the largest dense eigenvalue problem that is attempted."""


def whole_number(name: str, value: Any, least: int) -> int:
    """An option as an int, or a TdsError."""
    if not is_integer(value) or value < least:
        raise TdsError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def real_number(name: str, value: Any, above: float = -np.inf) -> float:
    """An option as a finite float, or a TdsError."""
    number = as_number(name, value)
    if not isinstance(number, np.floating) or not number > above:
        limit = f" above {above:g}" if above > -np.inf else ""
        raise TdsError(f"{name} must be a real number{limit}, not {value!r:.40}.")
    return float(number)


def chain_order(order: Any) -> int:
    """The order of a chain as an int, or a TdsError."""
    if not is_integer(order) or order not in (1, 2):
        raise TdsError(f"A chain has order=1 or order=2, not order={order!r}.")
    return int(order)


def check_size(states: int, option: str) -> None:
    """Refuse an eigenvalue problem that would take minutes."""
    if states > MAX_STATES:
        raise TdsError(
            f"This approximation has {states} states, and at most {MAX_STATES} are treated. "
            f"Lower {option}. For stability alone, tds.roots and method='ccr' need no states."
        )


def tap_weights(positions: Array, links: int, order: int) -> tuple[Array, Array]:
    """The weights that read a chain at the fractions ``positions`` of its length.

    Returns those of z_0 .. z_m, shape (..., m + 1), and those of h z_1' .. h z_m', shape (..., m),
    where h is the delay of one link. Between links the reading is interpolated one degree above
    the chain's own error, so that a delay between links costs no accuracy.
    """
    xp = positions.__array_namespace__()
    place = positions[..., None] * links
    before = xp.clip(xp.floor(place), 0, links - 1)
    part = place - before
    index = np.arange(links + 1)
    near, far = index == before, index == before + 1
    if order == 1:
        return near * (1 - part) + far * part, 0.0 * far[..., 1:]
    return near * (1 - part) ** 2 + far * part * (2 - part), far[..., 1:] * part * (1 - part)


def chain_line(positions: np.ndarray, span: np.ndarray, links: int, order: int) -> DelayLine:
    """Schemes (9) and (12) of Petryk, Cherevko and Ilika, with states z_1 .. z_m (and their rates).

    One link is 1 / (1 + s h) at order 1 and 1 / (1 + s h + (s h)^2 / 2) at order 2.
    """
    rate = (links / span)[:, None, None]
    values, slopes = map(np.asarray, tap_weights(positions, links, order))
    eye = np.eye(links)
    difference = np.eye(links, k=-1) - eye
    if order == 1:
        return DelayLine(rate * difference, rate[:, 0] * eye[0], values[..., 1:], values[..., 0])
    one = np.ones_like(rate)
    dynamics = np.block([[0 * one * eye, one * eye], [2 * rate**2 * difference, -2 * rate * eye]])
    inlet = 2 * rate[:, 0] ** 2 * np.eye(2 * links)[links]
    taps = np.concatenate([values[..., 1:], slopes / rate], axis=-1)
    return DelayLine(dynamics, inlet, taps, values[..., 0])


def chain_roots(form: QuasiPolynomial, links: int, order: int) -> np.ndarray:
    """The roots of the chain approximation, laid out as by ``galerkin_roots``."""
    n = form.coefs.shape[-1] if form.is_matrix else 1
    check_size(n * (links * order + form.coefs.shape[form.delays.ndim] - 1), "links")
    return approximate_roots(
        np.asarray(form.coefs),
        np.asarray(form.delays),
        lambda positions, span: chain_line(positions, span, links, order),
    )
