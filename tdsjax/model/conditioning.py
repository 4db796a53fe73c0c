"""Whether multiplying out has blurred the roots, so that the written structure must be kept.

This only chooses a form. Whichever is chosen, its own rounding enters every certificate.
"""

import numpy as np

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON

HARMLESS_BLUR = 3e-10
"""Relative to the root. It bounds the error, which is usually some thirty times smaller."""

WIDEST_BLUR = 1e-8
"""A root that multiplying out has blurred by more than this share of its size gets no disc."""

_EVALUATION = 20 * EPSILON  # what an evaluator allows for Horner's rule, at a modest degree
_WIDEST_RANGE = 1e120  # of coefficients whose squares must stay within the range of floats


def blur_of(form: QuasiPolynomial, *, on_axis: bool = False) -> np.ndarray:
    """How far rounding may move a root, relative to its size, for a batch of scalar forms.

    Roots that are close by structure stay close when each exponential is held at a fixed value,
    which leaves a polynomial. With `on_axis`, only the blur on the imaginary axis counts.
    """
    coefs, delays = np.asarray(form.coefs), np.asarray(form.delays)
    errors = _EVALUATION * np.abs(coefs) + (0.0 if form.rounding is None else form.rounding)
    longest = delays.max(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        held = np.exp(-(0.37 + 0.93j) * np.nan_to_num(delays / longest))
        polynomials = np.einsum("...j,...jk->...k", held, coefs)
        pairs = zip(
            polynomials.reshape(-1, coefs.shape[-1]),
            errors.sum(axis=-2).reshape(-1, coefs.shape[-1]),
            strict=True,
        )
        blurs = [_blur(values[::-1], sizes[::-1], on_axis) for values, sizes in pairs]
    return np.reshape(blurs, delays.shape[:-1])


def _blur(coefs: np.ndarray, errors: np.ndarray, on_axis: bool) -> float:
    if np.isnan(coefs).any():
        return 0.0  # these values are refused, or are only a trial
    sizes = np.abs(coefs[coefs != 0])
    if not (sizes.max(initial=0) < _WIDEST_RANGE and sizes.min(initial=1) > 1 / _WIDEST_RANGE):
        return np.inf
    roots = np.roots(coefs)
    if not (roots := roots[roots != 0]).size:
        return 0.0
    scale = np.maximum(np.abs(roots), 1e-3 * np.median(np.abs(roots)))
    s = 1j * roots.imag if on_axis else roots
    change = np.abs(np.polyval(coefs, s)) + scale * np.abs(np.polyval(np.polyder(coefs), s))
    return float(np.fmax.reduce(np.polyval(errors, np.abs(s)) / change, initial=0.0))
