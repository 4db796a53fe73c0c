"""The weight exp(-s delay) prod(kernels) of a row: its derivatives, and bounds on them.

Sizes are kept as logarithms, because a window overflows far left and a lag near its pole.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.kernels import Size, lag_size, window_size
from tdsjax.model.forms import Kernel, Lag, QuasiPolynomial, Window
from tdsjax.model.kernels import kernel_value
from tdsjax.numerics.elementary import cexp, exp_parts
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.numerics.polynomials import horner

_SECOND_MOMENT = [(-1) ** k / (math.factorial(k) * (k + 3)) for k in range(18)]
_LARGEST_LOG = 100.0


class Weight(NamedTuple):
    """exp(-s delay) times the product of the kernels."""

    delay: jax.Array
    kernels: tuple[Kernel, ...]

    @property
    def span(self) -> jax.Array:
        """The longest delay in it."""
        return self.delay + sum(k.width for k in self.kernels if isinstance(k, Window))

    def derivatives(self, s: Pair, shift: Any) -> list[Pair]:
        """The weight and its first two derivatives, times exp(-shift)."""
        log = s * -self.delay
        series: list[Any] = [1.0, -self.delay, self.delay**2]
        for kernel in self.kernels:
            exponent, (a, b, c) = (_lag if isinstance(kernel, Lag) else _window)(kernel, s)
            x, y, z = series
            log, series = log + exponent, [a * x, b * x + a * y, c * x + b * y * 2.0 + a * z]
        scale = Pair(*exp_parts(log.re - shift, log.im))
        return [scale * term for term in series]

    def size_along(self, s: Pair, direction: Pair, reach: Any) -> Size:
        """Bounds on the segment from s to s + reach * direction."""

        def distance(place: Any) -> jax.Array:
            offset = s - place
            return abs(offset + direction * jnp.clip(-offset.dot(direction), 0.0, reach))

        return self._size(s.re + reach * jnp.minimum(direction.re, 0.0), distance)

    def size_beyond(self, sigma: jax.Array, radius: jax.Array) -> Size:
        """Bounds where Re s >= sigma and |s| >= radius."""
        return self._size(sigma, lambda place: jnp.maximum(sigma - place, radius - jnp.abs(place)))

    def _size(self, lowest: jax.Array, distance: Callable[[Any], jax.Array]) -> Size:
        size = Size(-lowest * self.delay, self.delay)
        for k in self.kernels:
            if isinstance(k, Window):
                own = window_size(
                    k.width, k.width * (lowest + k.shift), k.width * distance(-k.shift)
                )
            else:
                own = lag_size(k.rate, k.order, distance(-k.rate))
            size = Size(size.log + own.log, size.rate + own.rate)
        return size


def _window(kernel: Any, s: Pair) -> tuple[Pair, list[Pair]]:
    """The logarithm of a scale, and the window with two derivatives in units of it."""
    z = (s + kernel.shift) * kernel.width
    scale = jnp.maximum(-z.re, 0.0)
    one, end = jnp.exp(-scale), Pair(*exp_parts(-z.re - scale, -z.im))
    # The moments of exp(-z t) obey z M[m] = m M[m - 1] - exp(-z), stable downwards for small z.
    is_small = z.norm2() < 1
    second = horner(_SECOND_MOMENT, choose(is_small, z, Pair(0.0, 0.0))) * one
    first = (z * second + end) * 0.5
    small = [z * first + end, first, second]
    inverse = z.conj() / jnp.maximum(z.norm2(), 1.0)
    mean = (one - end) * inverse
    first = (mean - end) * inverse
    mean, first, second = choose(is_small, small, [mean, first, (first * 2.0 - end) * inverse])
    return Pair(scale, 0.0), [mean, first * -kernel.width, second * kernel.width**2]


def _lag(kernel: Any, s: Pair) -> tuple[Pair, list[Any]]:
    """The logarithm of the lag, and the lag with two derivatives in units of it."""
    z = choose(kernel.order > 0, s + kernel.rate, Pair(kernel.rate, 0.0))
    inverse = z.conj() / z.norm2()
    log = Pair(jnp.log(abs(z) / kernel.rate), z.angle()) * -kernel.order
    slope = inverse * -kernel.order
    return log, [1.0, slope, slope * inverse * -(kernel.order + 1)]


def weights_of(form: QuasiPolynomial) -> tuple[Weight, ...]:
    """The weight of each row after the first; 1 for a row that vanishes, which has no pole."""
    is_active = (jnp.asarray(form.coefs) != 0).reshape(len(form.kernels), -1).any(axis=1)

    def weight(row: int) -> Weight:
        def kept(value: Any) -> jax.Array:
            return jnp.where(is_active[row], value, 0.0)

        kernels = (
            Window(kept(k.width), k.shift) if isinstance(k, Window) else Lag(k.rate, kept(k.order))
            for k in form.kernels[row]
        )
        return Weight(kept(jnp.asarray(form.delays)[row]), tuple(kernels))

    return tuple(map(weight, range(1, len(form.kernels))))


def lags_of(weights: Sequence[Weight]) -> list[Lag]:
    return [kernel for weight in weights for kernel in weight.kernels if isinstance(kernel, Lag)]


def rightmost_singularity(weights: Sequence[Weight], *, cuts_only: bool = False) -> jax.Array:
    """The rightmost pole or branch point, or -inf."""
    places = (
        jnp.where((lag.order % 1 if cuts_only else lag.order) > 0, -lag.rate, -jnp.inf)
        for lag in lags_of(weights)
    )
    return reduce(jnp.maximum, places, jnp.full((), -jnp.inf))


def has_valid_kernels(form: QuasiPolynomial) -> jax.Array:
    """Whether the values of the kernels, which may be traced and so unchecked, have a meaning."""
    valid = jnp.array(True)
    for k in (kernel for row in form.kernels for kernel in row):
        valid &= k.width >= 0 if isinstance(k, Window) else (k.rate > 0) & (k.order > 0)
    return valid


def longest_span(weights: Sequence[Weight]) -> jax.Array:
    return reduce(jnp.maximum, (weight.span for weight in weights))


def scaling_at(weights: Sequence[Weight], s: Pair) -> jax.Array:
    """Values at s are scaled by exp(-shift), which is 1 unless a weight is huge."""
    logs = (weight.size_along(s, Pair(0.0, 1.0), 0.0).log - _LARGEST_LOG for weight in weights)
    return reduce(jnp.maximum, logs, jnp.zeros(()))


def bound_of(size: Size, shift: Any = 0.0) -> jax.Array:
    """exp(log - shift), held below overflow at a value that allows no step and no radius."""
    return jnp.exp(jnp.minimum(size.log - shift, 4 * _LARGEST_LOG))


def has_kernels(rows: Any) -> np.ndarray:
    """For each row of a form, whose entries may be Balls."""
    count = len(jax.tree.leaves(rows.delays)[0])
    return np.array([bool(x) for x in rows.kernels]) if rows.kernels else np.zeros(count, bool)


def row_values(form: QuasiPolynomial, s: jax.Array) -> jax.Array:
    """Each row at s, along the first axis; differentiable with respect to both."""
    weights = cexp(-s * form.delays)
    for row, kernels in enumerate(form.kernels):
        for kernel in kernels:
            weights *= jnp.where(np.arange(len(weights)) == row, kernel_value(kernel, s), 1)
    rows = horner([form.coefs[:, k] for k in range(form.coefs.shape[1])], s)
    return weights.reshape(-1, *[1] * (rows.ndim - 1)) * rows
