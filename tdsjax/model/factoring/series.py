"""Taylor series of products at trial values of the parameters, which show where they vanish."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.program import probe
from tdsjax.model.algebra.terms import Key
from tdsjax.model.factoring.factors import Factor, Leaf, Product, Sum, delays_in, nodes_in
from tdsjax.model.forms import Window
from tdsjax.numerics.elementary import EPSILON

_DECADES = (0.3, 0.3, 0.5, 0.5, 1.0, 1.0)
_NOISE = 256 * EPSILON  # the point is itself a computed root, and the data were rounded
_NOTHING = -1e300  # the logarithm of zero


class Series(NamedTuple):
    """exp(log) sum_k coefs[k] t^k. The sizes are the scale of each coefficient's rounding."""

    coefs: np.ndarray
    sizes: np.ndarray
    log: np.ndarray

    @property
    def order(self) -> np.ndarray:
        """How many leading coefficients vanish."""
        return np.cumprod(self.coefs == 0, axis=0).sum(axis=0)

    def __mul__(self, other: Any) -> "Series":
        sizes = _convolved(self.sizes, abs(other.coefs)) + _convolved(abs(self.coefs), other.sizes)
        return _scaled(_convolved(self.coefs, other.coefs), sizes, self.log + other.log)


def _convolved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.array([(a[: k + 1] * b[k::-1]).sum(axis=0) for k in range(len(a))])


def _scaled(coefs: np.ndarray, sizes: np.ndarray, log: np.ndarray) -> Series:
    size = sizes.max(axis=0)
    scale = np.where(size > 0, size, 1.0)
    return Series(coefs / scale, sizes / scale, np.where(size == 0, _NOTHING, log + np.log(scale)))


def _total(parts: Sequence[Series]) -> Series:
    """A coefficient that is lost in rounding is exactly zero from here on.

    So the value at a pole, where a denominator is zero, is the rest however small that is.
    """
    log = reduce(np.maximum, (part.log for part in parts))
    coefs = sum(part.coefs * np.exp(part.log - log) for part in parts)
    sizes = sum(part.sizes * np.exp(part.log - log) for part in parts)
    is_zero = np.abs(coefs) <= _NOISE * sizes
    return _scaled(np.where(is_zero, 0, coefs), np.where(is_zero, 0, sizes), log)


class Trials:
    """A few random sets of parameters, along the last axis of every array."""

    def __init__(self) -> None:
        self._values: dict[Node, np.ndarray] = {}

    def value(self, node: Node) -> np.ndarray:
        if node not in self._values:
            (self._values[node],) = probe([node], _DECADES)
        return self._values[node]

    def are_valid(self, products: Sequence[Product]) -> np.ndarray:
        return np.asarray(np.isfinite(list(map(self.value, nodes_in(products)))).all(axis=0))

    def series(self, whole: Product, s: np.ndarray, length: int = 1, frozen: Any = None) -> Series:
        """A product without a denominator at s + t.

        Exponentials and kernels are held at their values at `frozen`, by default at s.
        """
        s = s + np.zeros(len(_DECADES), complex)
        held, orders = s if frozen is None else frozen, np.arange(length)

        def term(key: Key, coef: Node) -> Series:
            taylor = [math.comb(key.power, k) * s ** max(key.power - k, 0) for k in orders]
            log = -held * self.value(key.delay.node())
            phase = np.abs(log) / 64  # the part of the noise that the exponent's rounding adds
            log = log + sum(self._kernel_log(kernel, held) for kernel in key.kernels)
            coefs = np.array(taylor) * self.value(coef) * np.exp(1j * log.imag)
            return _scaled(coefs, np.abs(coefs) * (1 + phase), log.real)

        @cache
        def of_factor(factor: Factor) -> Series:
            if isinstance(factor, Leaf):
                # Each polynomial first: one that vanishes must not drown a tiny exponential.
                rows = defaultdict(list)
                for key, coef in factor.coefs.items():
                    rows[key.delay, key.kernels].append(term(key, coef))
                return _total(list(map(_total, rows.values())))
            assert isinstance(factor, Sum)
            return _total(list(map(of_product, factor.products)))

        def of_product(product: Product) -> Series:
            parts = (of_factor(f) for f, power in product.powers.items() for _ in range(power))
            return reduce(Series.__mul__, parts, term(Key(delay=product.delay), product.gain))

        with np.errstate(all="ignore"):
            return of_product(whole)

    def _kernel_log(self, kernel: Any, s: np.ndarray) -> np.ndarray:
        first, second = map(self.value, jax.tree.leaves(kernel))
        if isinstance(kernel, Window):
            z = first * (s + second)
            return np.log(np.where(z == 0, 1, -np.expm1(-z) / z))
        return second * np.log(first / (s + first))

    def longest_delay(self, product: Product) -> np.ndarray:
        """Roughly; 1 where there is none."""
        delays = [self.value(delay.node()) for delay in delays_in([product])]
        longest = np.abs([self.value(ex.ZERO), *delays]).max(axis=0)
        return np.where(longest > 0, longest, 1.0)
