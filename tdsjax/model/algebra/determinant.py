"""The determinant of a small matrix of terms, multiplied out.

`factoring.linear` expands by minors too, but keeps the factors. Multiplying its result out takes
2 to 40 times as long as this, which collects like terms at every level.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np

from tdsjax.bounds.coefficients import determinant_error
from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node, NotQuasiPolynomial
from tdsjax.model.algebra.first_order import rank_of
from tdsjax.model.algebra.indexing import entry
from tdsjax.model.algebra.program import in_order, is_smooth, probe
from tdsjax.model.algebra.terms import Key, Terms, coefs_of, collect
from tdsjax.numerics.elementary import EPSILON

MAX_SIZE = 4
_MAX_PRODUCTS = 2000
_PROBE_DECADES = (0.5, 0.5, 0.5, 3, 3, 3, 6, 6, 6, 6, 10, 10, 25, 25)
_NUDGE = 1e-7  # of each entry: far above rounding, and small enough to act linearly
_MAX_LOSS = 1000  # beyond three digits more than the entries' own rounding costs, keep the matrix
_NOISE = 2 * EPSILON  # for each row: what entries that were rounded leave of a true zero

# A product of terms is an integer, whose digits in this base count the factors of each kind.
_BASE = MAX_SIZE + 1


def determinant(matrix: Terms) -> Terms:
    """Terms that cancel to within rounding for all parameters are left out.

    A delayed matrix of rank one thus gives one delayed row, and not `n`. A matrix is not
    multiplied out if that could lose many more digits than the rounding of its entries does.
    """
    size, keys, coefs = matrix.shape[0], list(matrix.coefs), list(matrix.coefs.values())
    if size == 1:
        value, inherited = (
            _collected((key, entry(x, 0)) for key, x in table.items())
            for table in (matrix.coefs, matrix.rounding or {})
        )
        return Terms((), value, inherited or None)
    if matrix.rounding:
        return _with_inherited(matrix, determinant(Terms(matrix.shape, matrix.coefs)))
    if size > MAX_SIZE or (size > 2 and _holds_unknown_matrix(coefs, size)):
        raise NotQuasiPolynomial
    is_constant = all(coef.is_constant for coef in coefs)
    sampled = _sampled(matrix, probe(coefs, (0,) if is_constant else _PROBE_DECADES))
    products = {code: _product(code, keys) for code in sampled}
    sums: dict[Key, np.ndarray] = {}
    for code, sample in sampled.items():
        sums[products[code]] = sums.get(products[code], 0) + sample
    cancelled = {key for key, sample in sums.items() if _is_rounding(sample, size)}
    merged = max(Counter(products.values()).values(), default=1)
    error = ex.constant(determinant_error(size, len(keys), merged))
    if is_constant:
        kept = {key: x[:, 0] for key, x in sums.items() if key not in cancelled}
        rounding = {key: error * ex.constant(abs(x[1])) for key, x in kept.items()}
        return Terms((), _collected((key, ex.constant(x[0])) for key, x in kept.items()), rounding)
    exact = _expand(matrix, lambda term, i, j: entry(coefs[term], i * size + j), -ex.ONE)
    cancelled -= {
        products[code]
        for code, node in exact.items()
        if products[code] in cancelled and not is_smooth(node)
    }
    sizes = _expand(matrix, lambda term, i, j: ex.modulus(entry(coefs[term], i * size + j)), ex.ONE)
    codes = [code for code in exact if products[code] not in cancelled]
    return Terms(
        (),
        _collected((products[code], exact[code]) for code in codes),
        _collected((products[code], error * sizes[code]) for code in codes),
    )


def _with_inherited(matrix: Terms, result: Terms) -> Terms:
    """Add what the errors of the entries do to the determinant, and drop what they drown."""
    size, zero, rounding = matrix.shape[0], ex.zeros(matrix.shape), matrix.rounding or {}
    keys = list(matrix.coefs | rounding)
    tables = [[ex.modulus(x.get(key, zero)) for key in keys] for x in (matrix.coefs, rounding)]
    both = Terms(matrix.shape, {key: a + b for key, a, b in zip(keys, *tables, strict=True)})
    is_constant = all(x.is_constant for x in both.coefs.values())

    def bounded(term: int, i: int, j: int) -> _Bounded:
        own = (x[term].data[i, j] if is_constant else entry(x[term], i * size + j) for x in tables)
        return _Bounded(*own)

    minus = _Bounded(1.0, 0.0) if is_constant else _Bounded(ex.ONE, ex.ZERO)
    inherited = [
        (_product(code, keys), ex.constant(x.error) if is_constant else x.error)
        for code, x in _expand(both, bounded, minus).items()
    ]
    own = [(key, x) for key, x in inherited if key in result.coefs]
    errors = _collected([*(result.rounding or {}).items(), *own])
    coefs = {}
    for key, coef in result.coefs.items():
        value, error = probe([coef, errors.get(key, ex.ZERO)], _PROBE_DECADES)
        if not (is_smooth(coef) and ((np.abs(value) <= error) & (error < math.inf)).all()):
            coefs[key] = coef
    return Terms((), coefs, {key: x for key, x in errors.items() if key in coefs})


class _Bounded(NamedTuple):
    """A modulus and a bound on its error."""

    size: Any
    error: Any

    def __add__(self, other: Any) -> "_Bounded":
        return _Bounded(self.size + other.size, self.error + other.error)

    def __mul__(self, other: Any) -> "_Bounded":
        error = self.size * other.error + self.error * (other.size + other.error)
        return _Bounded(self.size * other.size, error)


def _collected(terms: Iterable[tuple[Key, Node]]) -> dict[Key, Node]:
    return coefs_of(collect((), terms))


def _holds_unknown_matrix(coefs: list[Node], size: int) -> bool:
    """Random values say nothing of how well a whole matrix of parameters is conditioned."""
    nodes = in_order(coefs, leaves={"result"})
    return any(x.op in {"input", "result"} and x.support.size >= size * size for x in nodes)


def _sampled(matrix: Terms, samples: list[np.ndarray]) -> dict[int, np.ndarray]:
    """For each product of terms: its values at the samples, and the sums of the moduli in them."""
    random = np.random.default_rng(0)
    variants = [
        np.stack([x, abs(x), *(x * (1 + _NUDGE * random.normal(size=(3, *x.shape))))], axis=2)
        for x in samples
    ]
    with np.errstate(all="ignore"):
        minus = np.array([-1.0, 1.0, -1.0, -1.0, -1.0])[:, None]
        products = _expand(matrix, lambda term, i, j: variants[term][i, j], minus)
        ranks = cache(lambda term: _ranks(samples[term]))
        for code, (value, magnitude, *nudged) in products.items() if len(samples[0]) > 2 else ():
            sensitivity = np.abs(np.array(nudged) - value).max(axis=0) / _NUDGE
            is_lost = abs(magnitude) > _MAX_LOSS * np.maximum(abs(value), sensitivity)
            for term in range(len(samples)) if is_lost.any() else ():
                is_lost &= code // _BASE**term % _BASE <= ranks(term)  # else it is truly zero
            if is_lost.any():
                raise NotQuasiPolynomial
    return {code: values[:2] for code, values in products.items()}


def _ranks(samples: np.ndarray) -> np.ndarray:
    return np.array([rank_of(np.nan_to_num(x)) for x in np.moveaxis(samples, -1, 0)])


def _is_rounding(sample: np.ndarray, size: int) -> bool:
    value, magnitude = np.abs(sample)
    return bool(np.all((value <= size * _NOISE * magnitude) & (magnitude < math.inf)))


def _product(code: int, keys: list[Key]) -> Key:
    factors = []
    for key in keys:
        code, count = divmod(code, _BASE)
        factors += [key] * count
    return reduce(Key.times, factors)


def _expand(matrix: Terms, value: Callable[[int, int, int], Any], minus: Any) -> dict[int, Any]:
    """Laplace expansion, in whatever arithmetic `value(term, row, column)` returns."""
    size = matrix.shape[0]

    @cache
    def cell(row: int, column: int) -> dict[int, Any]:
        present = [t for t, coef in enumerate(matrix.coefs.values()) if coef.support[row, column]]
        return {_BASE**term: value(term, row, column) for term in present}

    @cache
    def minor(columns: tuple[int, ...]) -> dict[int, Any]:
        row = size - len(columns)
        if len(columns) == 1:
            return cell(row, columns[0])
        result: dict[int, Any] = {}
        for place, column in enumerate(columns):
            rest = minor(columns[:place] + columns[place + 1 :])
            if len(cell(row, column)) * len(rest) > _MAX_PRODUCTS:
                raise NotQuasiPolynomial
            for first, factor in cell(row, column).items():
                signed = minus * factor if place % 2 else factor
                for second, other in rest.items():
                    code, product = first + second, signed * other
                    result[code] = result[code] + product if code in result else product
        return result

    return minor(tuple(range(size)))
