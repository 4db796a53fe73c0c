"""Finds the values of the parameters at which a quasi-polynomial has no meaning."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra.layout import ADVANCED, negative_delay
from tdsjax.model.forms import Window
from tdsjax.numerics.errors import TdsError

PLACE = "{place}"


class Fault(NamedTuple):
    """The bad entries of one array. ``message`` has ``PLACE`` where it can name the worst."""

    kind: str
    array: np.ndarray
    is_bad: np.ndarray
    is_worst: np.ndarray
    message: str


def faults_of(
    coefs: Any, delays: Any, kernels: Any, is_shifted: bool, nan_advice: str
) -> Iterator[Fault]:
    """Check arrays, or lists of them."""
    for name, group in (("coefficient", coefs), ("delay", delays), ("kernel", kernels)):
        for array in jax.tree.leaves(group):
            if (bad := ~np.isfinite(array)).any():
                message = f"A {name} is NaN or infinite{PLACE}. {nan_advice}"
                yield Fault("finite", array, bad, bad, message)
    for array in jax.tree.leaves(delays):
        if (bad := array < 0).any():
            least = np.nanmin(array)
            message = str(negative_delay(least, PLACE))
            if is_shifted:
                message = f"A term has a negative delay relative to the rest{PLACE}. {ADVANCED}"
            yield Fault("delay", array, bad, array == least, message)
    for kernel in (kernel for row in kernels for kernel in row):
        if isinstance(kernel, Window):
            if (bad := (width := np.asarray(kernel.width)) < 0).any():
                message = (
                    f"A distributed delay has a window of negative length{PLACE}. "
                    "Give start <= stop, or window >= 0."
                )
                yield Fault("window", width, bad, bad, message)
            continue
        for name, array in (("rate", kernel.rate), ("shape", kernel.order)):
            if (bad := array <= 0).any():
                message = (
                    f"The {name} of a gamma or exponential kernel is not positive{PLACE}. "
                    "Give a positive one."
                )
                yield Fault(name, array, bad, bad, message)


def check_values(coefs: Any, delays: Any, kernels: Any, is_shifted: bool, nan_advice: str) -> None:
    """Refuse the first fault."""
    for fault in faults_of(coefs, delays, kernels, is_shifted, nan_advice):
        raise TdsError(fault.message.replace(PLACE, ""))
