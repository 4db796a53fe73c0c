"""Reads the linear models of python-control and SciPy, without importing either library."""

from typing import Any, NamedTuple

import numpy as np

from tdsjax.front.fields import is_delay, is_sample_time
from tdsjax.numerics.errors import TdsError, is_traced

_RANK_TOLERANCE = 1e-9
_CONJUGATE = 1e-15


class Quotient(NamedTuple):
    """A transfer function, in descending powers."""

    num: np.ndarray
    den: np.ndarray


class ZerosAndPoles(NamedTuple):
    """A transfer function as a gain and two lists of factors, each in descending powers."""

    gain: np.ndarray
    zeros: list[np.ndarray]
    poles: list[np.ndarray]


class StateSpace(NamedTuple):
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def read_loop(loop: Any) -> Quotient | ZerosAndPoles | StateSpace:
    """A checked square model. A matrix of transfer functions gives its minimal realisation."""
    _check_attributes(loop)
    if isinstance(loop, tuple | list):
        _check_tuple(loop)
        if len(loop) == 3:
            return _zeros_and_poles(*loop)
    if isinstance(loop, tuple | list) and len(loop) in (2, 4):
        return _quotient(*loop) if len(loop) == 2 else _state_space(*loop)
    if all(hasattr(loop, name) for name in "ABCD"):
        return _state_space(loop.A, loop.B, loop.C, loop.D)
    if hasattr(loop, "to_tf") and not hasattr(loop, "num") and hasattr(loop, "gain"):
        return _zeros_and_poles(loop.zeros, loop.poles, loop.gain)
    if not (hasattr(loop, "num") and hasattr(loop, "den")):
        raise TdsError(
            f"The loop is {type(loop).__name__}. Give a transfer function or a state-space model "
            "of python-control or SciPy, or a tuple (num, den) or (A, B, C, D)."
        )
    if not hasattr(loop, "ninputs"):
        return _quotient(loop.num, loop.den)
    _check_square(loop.noutputs, loop.ninputs)
    entries = [list(map(_quotient, *rows)) for rows in zip(loop.num, loop.den, strict=True)]
    return entries[0][0] if len(entries) == 1 else _realisation(entries)


def _discrete(sign: str) -> TdsError:
    return TdsError(
        f"The loop is in discrete time ({sign}), where a delay is a power of z. "
        "Give the continuous-time model."
    )


def _check_attributes(loop: Any) -> None:
    """Only the polynomials or the four matrices are read, so nothing else may matter."""
    # SciPy's dlti is discrete even with dt=None, which in python-control means either.
    if any(kind.__name__ == "dlti" for kind in type(loop).__mro__):
        raise _discrete(f"a dlti with dt={loop.dt}")
    for name in dir(loop):
        if name.startswith("_") or not (is_sample_time(name) or is_delay(name)):
            continue
        value = getattr(loop, name, None)
        if callable(value) or not (is_traced(value) or np.any(np.asarray(value, dtype=object))):
            continue
        if is_sample_time(name):
            raise _discrete(f"{name}={value}")
        raise TdsError(
            f"The loop has a delay of its own ({name}={value!s:.40}), which is not read. "
            "Give the loop without it, and add it to the argument `delay`."
        )
    mass = getattr(loop, "E", None)
    if mass is not None and np.size(mass):
        mass = np.atleast_2d(_numbers(mass))
        if not np.array_equal(mass, np.eye(len(mass))):
            raise TdsError(
                "The loop has a descriptor matrix E, which is not read. Multiply A and B by its "
                "inverse, or write the characteristic matrix for tds.system."
            )


def _check_tuple(loop: tuple | list) -> None:
    """SciPy's discrete models are tuples too, with dt at the end."""
    if len(loop) == 5:
        raise _discrete("five entries are (A, B, C, D, dt)")
    # No polynomial of SciPy's is empty or has complex coefficients.
    if len(loop) == 3 and not any(map(_is_no_polynomial, loop[:2])):
        raise TdsError(
            "Three entries could be (num, den, dt), in discrete time, or (zeros, poles, gain). "
            "Give a continuous-time (num, den), or scipy.signal.ZerosPolesGain(zeros, poles, gain)."
        )
    if len(loop) != 4:
        return
    if loop[3] is None or loop[3] is True:
        raise _discrete(f"these are (zeros, poles, gain, dt) with dt={loop[3]}")
    zeros, poles, gain, dt = map(_numbers, loop)
    are_lists = max(zeros.ndim, poles.ndim) == 1 and gain.size == 1 and not dt.ndim
    if are_lists and ((dt.real > 0 and not gain.ndim) or zeros.size != poles.size):
        raise TdsError(
            "These four entries look like (zeros, poles, gain, dt), in discrete time. Give a "
            "continuous-time model; if they are (A, B, C, D), write each as a matrix, as in [[-1]]."
        )


def _is_no_polynomial(values: Any) -> bool:
    return not np.size(values) or np.iscomplexobj(_numbers(values))


def _zeros_and_poles(zeros: Any, poles: Any, gain: Any) -> ZerosAndPoles:
    zeros, poles, gain = map(_numbers, (zeros, poles, gain))
    if gain.size != 1 or any(x.size != max(x.shape, default=1) for x in (zeros, poles) if x.size):
        raise TdsError("Zeros and poles must be flat lists, with one gain: a single loop.")
    return ZerosAndPoles(
        gain.reshape(()), _real_factors(zeros.ravel()), _real_factors(poles.ravel())
    )


def _real_factors(roots: np.ndarray) -> list[np.ndarray]:
    """A quadratic for each pair that is conjugate to within rounding, so that the loop is real."""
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
            "The loop holds traced values. Only its gain and delay may be traced: for other "
            "parameters, write the characteristic function for tds.system."
        )
    try:
        array = np.asarray(value, dtype=complex)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    if not np.isfinite(array).all():
        raise TdsError("The loop holds NaN, infinity or something else. Give finite numbers.")
    return array if array.imag.any() else array.real


def _check_square(outputs: int, inputs: int) -> None:
    if outputs != inputs or not inputs:
        raise TdsError(
            f"The loop has {outputs} outputs and {inputs} inputs, so it cannot be closed. "
            "Give the product of the controller and the plant."
        )


def _quotient(num: Any, den: Any) -> Quotient:
    num, den = (np.atleast_2d(_numbers(part)) for part in (num, den))
    _check_square(len(num), len(den))
    if len(num) > 1 or num.ndim > 2 or not den.any():
        raise TdsError("num and den are not two polynomials. Give a row of coefficients for each.")
    return Quotient(
        np.trim_zeros(num[0], "f") if num.any() else np.zeros(1), np.trim_zeros(den[0], "f")
    )


def _state_space(*matrices: Any) -> StateSpace:
    A, B, C, D = map(_numbers, matrices)
    A, B, C = np.atleast_2d(A), B if B.ndim == 2 else B.reshape(-1, 1), np.atleast_2d(C)
    if not A.size:
        D = np.atleast_2d(D)
        A, B, C = np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0))
    _check_square(len(C), B.shape[1])
    size, count = B.shape
    D = np.atleast_2d(D) if D.any() else np.zeros((count, count))
    if (A.shape, C.shape, D.shape) != ((size, size), (count, size), (count, count)):
        shapes = ", ".join(str(x.shape) for x in (A, B, C, D))
        raise TdsError(f"A, B, C and D have the shapes {shapes}. Give shapes that fit together.")
    return StateSpace(A, B, C, D)


def _realisation(entries: list[list[Quotient]]) -> StateSpace:
    """Entries that share a pole must share its state, or the copy would be a false hidden mode."""
    whole = _side_by_side(entries)
    poles = np.linalg.eigvals(whole.A)
    A, B, C, D = _reachable(whole)
    A, C, B, D = (x.T for x in _reachable(StateSpace(A.T, C.T, B.T, D.T)))
    result, kept = StateSpace(A, B, C, D), np.linalg.eigvals(A)
    scale = np.abs(poles).max(initial=0.0) or 1.0
    for pole in poles[poles.real >= -_RANK_TOLERANCE * scale]:
        if not np.any(np.abs(kept - pole) <= 1e-2 * abs(pole) + 1e-4 * scale):
            raise TdsError(
                f"An entry of the loop cancels its pole at {pole:.4g}, which is not stable and "
                "which feedback cannot move. Give a state-space model, whose modes are all kept."
            )
    for s in (0.3 + 1j) * np.append(np.abs(poles[np.abs(poles) > 1e-8 * scale]), scale):
        expected, found = _response(whole, s), _response(result, s)
        if np.abs(found - expected).max() > 1e-7 * np.abs(expected).max():
            raise TdsError(
                "The order of this transfer matrix is unclear to working precision. "
                "Give a state-space model."
            )
    return result


def _response(model: StateSpace, s: complex) -> np.ndarray:
    return model.C @ np.linalg.solve(s * np.eye(len(model.A)) - model.A, model.B) + model.D


def _side_by_side(entries: list[list[Quotient]]) -> StateSpace:
    """A balanced companion form for each entry."""
    from scipy.linalg import block_diag, companion, matrix_balance

    count = len(entries)
    identity, D = np.eye(count), np.zeros((count, count))
    blocks, B, C = [np.zeros((0, 0))], [np.zeros((0, count))], [np.zeros((count, 0))]
    for row, column in np.ndindex(count, count):
        num, den = entries[row][column]
        if len(num) > len(den):
            raise TdsError(
                f"Entry ({row}, {column}) of the loop has more zeros than poles, which makes the "
                "closed loop of advanced type. Add a filter to the derivative."
            )
        num = np.pad(num, (len(den) - len(num), 0)) / den[0]
        D[row, column], rest = num[0], (num - num[0] * den / den[0])[1:]
        if len(den) > 1 and num.any():
            block, (scales, _) = matrix_balance(companion(den), permute=False, separate=True)
            weight = np.sqrt(np.linalg.norm(rest * scales) * scales[0]) or 1.0
            blocks.append(block)
            B.append(np.outer(np.eye(len(block))[0] / scales, identity[column]) * weight)
            C.append(np.outer(identity[row], rest * scales) / weight)
    return StateSpace(block_diag(*blocks), np.vstack(B), np.hstack(C), D)


def _reachable(model: StateSpace) -> StateSpace:
    """The part that the inputs reach, by the orthogonal staircase."""
    A, B, C, D = model
    lengths, size = np.linalg.norm(B, axis=0), float(np.linalg.norm(A))
    basis, block, scale = np.zeros((len(A), 0)), B / np.where(lengths > 0, lengths, 1.0), 1.0
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        directions = directions[:, sizes > _RANK_TOLERANCE * scale]
        basis, block, scale = np.hstack([basis, directions]), A @ directions, size
    return StateSpace(basis.T @ A @ basis, basis.T @ B, C @ basis, D)
