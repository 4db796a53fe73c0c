"""Reads the linear models of python-control and SciPy, without importing either library."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tdsjax.model.fields import is_delay, is_sample_time
from tdsjax.numerics.errors import TdsError, is_traced

_CONJUGATE = 1e-15


class Quotient(NamedTuple):
    """A transfer function, in descending powers."""

    num: np.ndarray
    den: np.ndarray

    @property
    def factors(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Those below the line, and those above."""
        return [self.den], [self.num]


class ZerosAndPoles(NamedTuple):
    """A transfer function as a gain and two lists of factors, each in descending powers."""

    gain: np.ndarray
    zeros: list[np.ndarray]
    poles: list[np.ndarray]

    @property
    def factors(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        return self.poles, [self.gain[None], *self.zeros]


class StateSpace(NamedTuple):
    A: Any
    B: Any
    C: Any
    D: Any


def is_model(candidate: Any) -> bool:
    kinds = ("ABCD", ("num", "den"), ("to_tf", "gain"))
    is_foreign = type(candidate).__module__.startswith(("control.", "scipy.signal"))
    return is_foreign or any(all(hasattr(candidate, name) for name in names) for names in kinds)


def read_model(model: Any) -> Quotient | ZerosAndPoles | StateSpace | list[list[Quotient]]:
    """A checked model. The matrices in a tuple may be traced, or be the names of parameters."""
    _check_attributes(model)
    if isinstance(model, tuple) and len(model) == 4 and any(map(_is_variable, model)):
        return StateSpace(*(x if _is_variable(x) else _numbers(x) for x in model))
    if isinstance(model, tuple | list):
        _check_tuple(model)
        if len(model) == 3:
            return zeros_and_poles(*model)
    if isinstance(model, tuple | list) and len(model) in (2, 4):
        return _quotient(*model) if len(model) == 2 else _state_space(*model)
    if all(hasattr(model, name) for name in "ABCD"):
        return _state_space(model.A, model.B, model.C, model.D)
    if hasattr(model, "to_tf") and not hasattr(model, "num") and hasattr(model, "gain"):
        return zeros_and_poles(model.zeros, model.poles, model.gain)
    if not (hasattr(model, "num") and hasattr(model, "den")):
        raise TdsError(
            f"The model is {type(model).__name__}. Give a transfer function or a state-space model "
            "of python-control or SciPy, or a tuple (num, den) or (A, B, C, D)."
        )
    if not hasattr(model, "ninputs"):
        rows = [[_quotient(num, model.den)] for num in np.atleast_2d(model.num)]
        return rows[0][0] if len(rows) == 1 else rows
    entries = [list(map(_quotient, *rows)) for rows in zip(model.num, model.den, strict=True)]
    return entries[0][0] if len(entries) == len(entries[0]) == 1 else entries


def _is_variable(matrix: Any) -> bool:
    return isinstance(matrix, str) or is_traced(matrix)


def _discrete(sign: str) -> TdsError:
    return TdsError(
        f"The model is in discrete time ({sign}), where a delay is a power of z. "
        "Give the continuous-time model."
    )


def _check_attributes(model: Any) -> None:
    """Only the polynomials or the four matrices are read, so nothing else may matter."""
    # SciPy's dlti is discrete even with dt=None, which in python-control means either.
    if any(kind.__name__ == "dlti" for kind in type(model).__mro__):
        raise _discrete(f"a dlti with dt={model.dt}")
    for name in dir(model):
        if name.startswith("_") or not (is_sample_time(name) or is_delay(name)):
            continue
        value = getattr(model, name, None)
        if callable(value) or not (is_traced(value) or np.any(np.asarray(value, dtype=object))):
            continue
        if is_sample_time(name):
            raise _discrete(f"{name}={value}")
        raise TdsError(
            f"The model has a delay of its own ({name}={value!s:.40}), which is not read. "
            "Give the model without it, and the delay as a block or as the `delay` of tds.feedback."
        )
    mass = getattr(model, "E", None)
    if mass is not None and np.size(mass):
        mass = np.atleast_2d(_numbers(mass))
        if not np.array_equal(mass, np.eye(len(mass))):
            raise TdsError(
                "The model has a descriptor matrix E, which is not read here. Make the block with "
                "tds.descriptor(E, [A], [0], B, C, D)."
            )


def _check_tuple(model: tuple | list) -> None:
    """SciPy's discrete models are tuples too, with dt at the end."""
    if len(model) == 5:
        raise _discrete("five entries are (A, B, C, D, dt)")
    # No polynomial of SciPy's is empty or has complex coefficients.
    if len(model) == 3 and not any(map(_is_no_polynomial, model[:2])):
        raise TdsError(
            "Three entries could be (num, den, dt), in discrete time, or (zeros, poles, gain). "
            "Give a continuous-time (num, den), or scipy.signal.ZerosPolesGain(zeros, poles, gain)."
        )
    if len(model) != 4:
        return
    if model[3] is None or model[3] is True:
        raise _discrete(f"these are (zeros, poles, gain, dt) with dt={model[3]}")
    zeros, poles, gain, dt = map(_numbers, model)
    are_lists = max(zeros.ndim, poles.ndim) == 1 and gain.size == 1 and not dt.ndim
    if are_lists and ((dt.real > 0 and not gain.ndim) or zeros.size != poles.size):
        raise TdsError(
            "These four entries look like (zeros, poles, gain, dt), in discrete time. Give a "
            "continuous-time model; if they are (A, B, C, D), write each as a matrix, as in [[-1]]."
        )


def _is_no_polynomial(values: Any) -> bool:
    return not np.size(values) or np.iscomplexobj(_numbers(values))


def zeros_and_poles(zeros: Any, poles: Any, gain: Any) -> ZerosAndPoles:
    zeros, poles, gain = map(_numbers, (zeros, poles, gain))
    if gain.size != 1 or any(x.size != max(x.shape, default=1) for x in (zeros, poles) if x.size):
        raise TdsError("Zeros and poles must be flat lists, with one gain: one channel.")
    return ZerosAndPoles(
        gain.reshape(()), _real_factors(zeros.ravel()), _real_factors(poles.ravel())
    )


def _real_factors(roots: np.ndarray) -> list[np.ndarray]:
    """A quadratic for each pair that is conjugate to within rounding, so that the model is real."""
    left, factors = list(roots.astype(complex)), []
    while left:
        root = left.pop()
        gaps = np.abs(np.array(left) - root.conjugate())
        if abs(root.imag) <= _CONJUGATE * abs(root):
            factors.append(np.array([1, -root.real]))
        elif gaps.min(initial=np.inf) <= _CONJUGATE * abs(root):
            root = (root + left.pop(gaps.argmin()).conjugate()) / 2
            factors.append(np.array([1, -2 * root.real, root.real**2 + root.imag**2]))
        else:
            factors.append(np.array([1, -root]))
    return factors


def _numbers(value: Any) -> np.ndarray:
    if is_traced(value):
        raise TdsError(
            "The model holds traced values. Give tds.transfer a tuple (A, B, C, D), or "
            "write a function of s."
        )
    try:
        array = np.asarray(value, dtype=complex)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if not np.isfinite(array).all():
        raise TdsError("The model holds NaN, infinity or something else. Give finite numbers.")
    return array if array.imag.any() else array.real


def _quotient(num: Any, den: Any) -> Quotient:
    num, den = (np.atleast_2d(_numbers(part)) for part in (num, den))
    if len(num) > 1 or len(den) > 1 or num.ndim > 2 or not den.any():
        raise TdsError("num and den are not two polynomials. Give a row of coefficients for each.")
    return Quotient(
        np.trim_zeros(num[0], "f") if num.any() else np.zeros(1), np.trim_zeros(den[0], "f")
    )


def _state_space(*matrices: Any) -> StateSpace:
    return fitted(*map(_numbers, matrices))


def fitted(*matrices: Any) -> StateSpace:
    """A, B, C and D with two axes each. A D of zero takes the shape that it needs."""
    A, B, C, D = (jnp.asarray(x) if is_traced(x) else np.asarray(x) for x in matrices)
    is_strict = not is_traced(D) and not D.any()
    B = B if B.ndim == 2 else B.reshape(-1, 1)
    A, C, D = (x if x.ndim >= 2 else x.reshape(1, -1) for x in (A, C, D))
    if not A.size:
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    (size, inputs), outputs = B.shape, len(C)
    D = np.zeros((outputs, inputs)) if is_strict else D
    if (A.shape, C.shape, D.shape) != ((size, size), (outputs, size), (outputs, inputs)):
        shapes = ", ".join(str(x.shape) for x in (A, B, C, D))
        raise TdsError(f"A, B, C and D have the shapes {shapes}. Give shapes that fit together.")
    return StateSpace(A, B, C, D)
