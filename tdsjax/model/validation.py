"""Refuses values of the parameters at which a quasi-polynomial has no meaning."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra.layout import ADVANCED, negative_delay
from tdsjax.model.forms import Window
from tdsjax.numerics.errors import TdsError


def check_values(
    coefs: Any,
    delays: Any,
    kernels: Any,
    is_shifted: bool,
    nan_advice: str,
    locate: Callable[[Any], str] = lambda is_bad: "",
) -> None:
    """Check arrays, or lists of them. `locate` words the first place where a mask is true."""
    for name, group in (("coefficient", coefs), ("delay", delays), ("kernel", kernels)):
        for array in jax.tree.leaves(group):
            if not np.isfinite(array).all():
                where = locate(~np.isfinite(array))
                raise TdsError(f"A {name} is NaN or infinite{where}. {nan_advice}")
    for array in jax.tree.leaves(delays):
        if array.min() < 0:
            where = locate(array == array.min())
            if is_shifted:
                raise TdsError(
                    f"A term has a negative delay relative to the rest{where}. {ADVANCED}"
                )
            raise negative_delay(array.min(), where)
    for kernel in (kernel for row in kernels for kernel in row):
        if isinstance(kernel, Window):
            if np.any(kernel.width < 0):
                raise TdsError(
                    f"A distributed delay has a window of negative length{locate(kernel.width < 0)}"
                    ". Give start <= stop, or window >= 0."
                )
            continue
        for name, array in (("rate", kernel.rate), ("shape", kernel.order)):
            if np.any(array <= 0):
                raise TdsError(
                    f"The {name} of a gamma or exponential kernel is not positive"
                    f"{locate(array <= 0)}. Give a positive one."
                )
