"""Fills a form with empty rows up to one of a few sizes, so that more systems share a kernel."""

from dataclasses import replace

import numpy as np

from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.numerics.errors import is_traced

_LEAST_ROWS = 4


def padded(form: Form) -> Form:
    """The same function with 4, 8, 16, ... rows, where compiling costs more than running.

    That is one concrete scalar retarded form. Any other form is returned as it is.
    """
    if not isinstance(form, QuasiPolynomial) or is_traced(form):
        return form
    if form.neutral or form.kernels or form.is_matrix:
        return form
    rows = len(form.delays)
    extra = (0, max(_LEAST_ROWS, 1 << (rows - 1).bit_length()) - rows)
    return replace(
        form, coefs=np.pad(form.coefs, (extra, (0, 0))), delays=np.pad(form.delays, extra)
    )
