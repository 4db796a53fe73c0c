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

from tdsjax.bounds.kernels import Size, Varied, lag_size, varied_lag, varied_window, window_size
from tdsjax.model.forms import Kernel, Lag, QuasiPolynomial, Window
from tdsjax.model.kernels import kernel_value
from tdsjax.numerics.elementary import cexp, exp_parts
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.numerics.polynomials import horner

_SECOND_MOMENT = [(-1) ** k / (math.factorial(k) * (k + 3)) for k in range(18)]
_LARGEST_LOG = 100.0
_POINTS = 6  # for the kernel of a row that has one; they follow it for about two turns of phase


class Patch(NamedTuple):
    """The points within ``radius`` of a core."""

    lowest: Any  # real part in the core
    distance: Callable[
        [Any, Any], jax.Array
    ]  # of the core from a real point, or the ray left of it
    radius: Any = 0.0

    @staticmethod
    def near(s: Pair, reach: Any, radius: Any) -> "Patch":
        """Within ``radius`` of the segment from s to s + i reach."""
        height = jnp.maximum(jnp.maximum(s.im, -s.im - reach), 0.0)

        def distance(place: Any, is_ray: Any) -> jax.Array:
            return abs(Pair(jnp.where(is_ray & (s.re < place), 0.0, s.re - place), height))

        return Patch(s.re, distance, radius)

    @staticmethod
    def beyond(sigma: Any, radius: Any) -> "Patch":
        """Where Re s >= sigma and |s| >= radius."""

        def distance(place: Any, is_ray: Any) -> jax.Array:
            return jnp.maximum(sigma - place, jnp.where(is_ray, 0.0, radius - jnp.abs(place)))

        return Patch(sigma, distance)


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

    def varied(self, play: Any, patch: Patch) -> Varied:
        """Bounds for all the weights whose numbers are within ``play`` of these."""
        lowest = patch.lowest - patch.radius
        size = Size(jnp.abs(lowest) * play.delay - lowest * self.delay, self.delay + play.delay)
        drift = (0.0, play.delay)
        for k, by in zip(self.kernels, play.kernels, strict=True):
            if isinstance(k, Window):
                place = patch.lowest, patch.distance(-k.shift, False), patch.radius
                own = varied_window((k.width, k.shift), (by.width, by.shift), *place)
            else:
                has_cut = (k.order != jnp.round(k.order)) | (by.order > 0)
                is_apart = patch.distance(-k.rate, has_cut) - patch.radius > by.rate
                # No member's cut may meet the patch. The size then depends on the pole alone.
                distance = jnp.where(is_apart, patch.distance(-k.rate, False) - patch.radius, 0.0)
                own = varied_lag((k.rate, k.order), (by.rate, by.order), lowest, distance)
            size, drift = jax.tree.map(jnp.add, Varied(size, drift), own)
        return Varied(size, drift)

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


def with_point_delays(forms: QuasiPolynomial) -> QuasiPolynomial:
    """On the host: forms along a first dimension, with Gauss's quadrature for each kernel."""
    coefs, delays = [], []
    for row, kernels in enumerate(forms.kernels):
        ages, shares = np.asarray(forms.delays)[:, row, None], np.ones((len(forms.delays), 1))
        for kernel in kernels:
            own_ages, own_shares = _quadrature(kernel, max(_POINTS // len(kernels), 1))
            ages = (ages[:, :, None] + own_ages[:, None]).reshape(len(ages), -1)
            shares = (shares[:, :, None] * own_shares[:, None]).reshape(len(ages), -1)
        coefs.append(shares[..., None] * np.asarray(forms.coefs)[:, row, None])
        delays.append(ages)
    return QuasiPolynomial(np.concatenate(coefs, axis=1), np.concatenate(delays, axis=1))


def _quadrature(kernel: Any, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The ages and their shares, a row for each of many kernels."""
    if isinstance(kernel, Window):
        places, shares = np.polynomial.legendre.leggauss(points)
        ages = np.outer(kernel.width, 0.5 * (1 + places))
        return ages, 0.5 * shares * np.exp(-ages * np.asarray(kernel.shift)[:, None])
    # The recurrence of Laguerre's polynomials as a matrix (Golub and Welsch).
    order, k = np.asarray(kernel.order)[:, None, None], np.arange(points)
    lower = np.eye(points, k=-1) * np.sqrt(np.abs((k + 1) * (k + order)))
    ages, vectors = np.linalg.eigh(np.eye(points) * (2 * k + order) + lower)
    return ages / np.asarray(kernel.rate)[:, None], vectors[:, 0] ** 2
