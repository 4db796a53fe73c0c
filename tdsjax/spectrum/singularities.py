"""Refuses a region that holds a pole or meets a branch cut."""

import numpy as np

from tdsjax.model.forms import Form, Lag, QuasiPolynomial
from tdsjax.numerics.errors import TdsError


def check_region(form: Form, region: tuple[float, float, float, float]) -> None:
    """Raise if a concrete form is singular in (re_min, re_max] x [im_min, im_max]."""
    left, right, bottom, top = region
    if not isinstance(form, QuasiPolynomial) or not bottom <= 0 <= top:
        return
    for lag in (k for row in form.kernels for k in row if isinstance(k, Lag)):
        place, order = -float(np.asarray(lag.rate)), float(np.asarray(lag.order))
        if left < place and (place <= right or not order.is_integer()):
            raise TdsError(f"The function is singular at s = {place:.6g}. Stay right of it.")
