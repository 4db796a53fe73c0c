"""The distributed kernels as filters: a few states that remember a signal's past."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Kernel, Lag, Window
from tdsjax.model.kernels import mean_exp
from tdsjax.numerics.errors import TdsError, is_traced

_NARROW = 1e-7  # of the duration; such a window is a point delay, or rounding would swamp it
_MOST_LAGS = 500
_UNEVEN = 1.0137  # keeps the edges of panels off round times, where a moving jump would meet them
_GAUSS = np.polynomial.legendre.leggauss(8)
_LOG_SPACING = 0.36  # the trapezoid rule errs by about exp(-pi^2 / spacing)

Average = Callable[[Callable, Any], jax.Array]
"""(weight, edges) to the integral of weight(age) input(age) on those panels."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WindowFilter:
    """y' = -shift y + (v(t) - exp(-shift width) v(t - width)) / width.

    That has a mode at -shift which the window has not, and which would make errors grow if
    shift < 0. Then v is split by a smooth gate into two parts, each with such a filter. In turn
    each part is zero for longer than the window, and the error of its filter is damped meanwhile.
    """

    width: Any
    shift: Any
    is_narrow: Any
    start: Any
    ramp: Any  # the time that the gate takes to close
    count: int = field(metadata={"static": True})

    @property
    def delay(self) -> Any:
        return self.width * (1 - 0.5 * self.is_narrow)

    @property
    def reach(self) -> Any:
        return self.width

    @property
    def gain(self) -> jax.Array:
        return mean_exp(self.shift * self.width)

    @property
    def _divisor(self) -> jax.Array:
        return jnp.where(self.is_narrow, 1.0, self.width)

    def output(self, states: jax.Array, far: jax.Array) -> jax.Array:
        return jnp.where(self.is_narrow, self.gain * far, states.sum(axis=0))

    def rates(self, t: jax.Array, states: jax.Array, near: jax.Array, far: jax.Array) -> jax.Array:
        far, decay = jnp.exp(-self.shift * self.width) * far, self.shift
        if self.count == 2:
            (now, damping), (before, _) = self._gates(t), self._gates(t - self.width)
            near, far, decay = now * near, before * far, decay + damping
        return jnp.where(self.is_narrow, 0, (near - far) / self._divisor - decay * states)

    def _gates(self, t: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The shares of the two parts, and the rates at which their filters are damped."""
        width, shift, start, ramp = lax.stop_gradient(
            (self.width, self.shift, self.start, self.ramp)
        )
        half = width + 2 * ramp
        phase = ((t - start + width + half * np.array([[1], [0]])) % (2 * half) - width) / ramp
        u, closing = jnp.clip(phase, 0, 1), jnp.clip(phase - 1, 0, 1)
        closed = closing**5 * jnp.polyval(np.array([70.0, -315, 540, -420, 126]), closing)
        shares = jnp.where(phase < 2, closed, 1 - closed[::-1])
        strength = 2 * half * jnp.maximum(-jnp.real(shift), 0) + 3  # undoes a period's growth
        return shares, strength * 630 * (u * (1 - u)) ** 4 / ramp

    def filled(self, average: Average, panels: int) -> jax.Array:
        edges = self._divisor * np.linspace(0, 1, panels + 1) ** _UNEVEN * (1 - self.is_narrow)
        mean = average(lambda age: jnp.exp(-self.shift * age) / self._divisor, edges)
        return jnp.eye(self.count, 1) * mean

    def at_rest(self, value: jax.Array) -> jax.Array:
        return jnp.eye(self.count, 1) * self.gain * value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LagFilter:
    """Lags of the first order: of one rate in series, or of many side by side and weighted."""

    speeds: Any
    weights: Any
    is_series: bool = field(metadata={"static": True})

    gain = 1.0

    @property
    def count(self) -> int:
        return len(self.weights)

    @property
    def _span(self) -> float:
        """In time constants. Far more than a bounded history needs, for it may grow backwards."""
        return 100.0 + 3 * self.count * self.is_series

    @property
    def reach(self) -> Any:
        return self._span / jnp.min(jnp.real(self.speeds))

    def output(self, states: jax.Array, far: None) -> jax.Array:
        return self.weights @ states

    def rates(self, t: jax.Array, states: jax.Array, near: jax.Array, far: None) -> jax.Array:
        inputs = jnp.vstack([near, states[:-1]]) if self.is_series else near
        return self.speeds[:, None] * (inputs - states)

    def filled(self, average: Average, panels: int) -> jax.Array:
        def state(speed: jax.Array, before: Any) -> jax.Array:
            def density(age: jax.Array) -> jax.Array:
                scaled = jnp.where(age > 0, speed * age, 1)
                return speed * jnp.exp(before * jnp.log(scaled) - scaled - lax.lgamma(before + 1))

            return average(
                density, self._span / speed.real * np.linspace(0, 1, panels + 1) ** (2 * _UNEVEN)
            )

        return jax.vmap(state)(self.speeds, np.arange(self.count) * float(self.is_series))

    def at_rest(self, value: jax.Array) -> jax.Array:
        return jnp.tile(value, (self.count, 1))


Filter = WindowFilter | LagFilter


def filters_of(kernels: tuple[Kernel, ...], start: Any, duration: Any) -> list[Filter]:
    """In series. Windows come first, since they read their input's past."""
    windows = [_window(x, start, duration) for x in kernels if isinstance(x, Window)]
    return [*windows, *(lags for x in kernels if isinstance(x, Lag) for lags in _lags(x))]


def _window(kernel: Window, start: Any, duration: Any) -> WindowFilter:
    growth = -kernel.shift.real * duration
    is_gated = is_traced(kernel.shift) or (
        kernel.shift.real < 0 and (is_traced(growth) or growth > 2)
    )
    ramp = duration / (jnp if is_traced(growth) else np).maximum(2 * growth, 1)
    is_narrow = kernel.width < _NARROW * duration
    return WindowFilter(kernel.width, kernel.shift, is_narrow, start, ramp, 1 + bool(is_gated))


def _lags(kernel: Lag) -> list[LagFilter]:
    if is_traced(kernel.order) or kernel.order > _MOST_LAGS:
        raise TdsError(
            "The shape of a gamma kernel sets the number of states, so tds.simulate needs it as a "
            f"plain number of at most {_MOST_LAGS}, not traced."
        )
    whole, part = divmod(round(float(kernel.order), 12), 1)
    count = int(whole)
    lags = [LagFilter(kernel.rate * np.ones(count), np.eye(count)[-1], True)] if count else []
    if part:
        speeds, weights = _fractional_lag(part)
        lags.append(LagFilter(kernel.rate * speeds, weights, False))
    return lags


def _fractional_lag(order: float) -> tuple[np.ndarray, np.ndarray]:
    """Rates and weights for (1 + s)^-a = sin(pi a) / pi times the integral of u^-a / (1 + u + s).

    The trapezoid rule in log u, whose many nodes at each end are joined into a few.
    """
    logs = _LOG_SPACING * np.arange(-100, 101)
    lags = 1 / (1 + np.exp(logs))
    weights = np.exp((1 - order) * logs) * lags
    weights[[0, -1]] /= -np.expm1(-_LOG_SPACING * np.array([1 - order, order]))  # all beyond
    slow, fast = logs < -1.5, logs > 8
    parts = [(lags[~slow & ~fast], weights[~slow & ~fast])]
    parts += [_gauss_rule(lags[end], weights[end], count) for end, count in ((slow, 5), (fast, 3))]
    lags, weights = np.hstack(parts)
    return 1 / lags, weights / weights.sum()


def _gauss_rule(nodes: np.ndarray, weights: np.ndarray, count: int) -> tuple:
    """Fewer nodes with the same first 2 count moments (Golub and Welsch, 1969)."""
    from scipy.linalg import hessenberg

    bordered = np.diag(np.r_[0, nodes])
    bordered[0, 1:] = bordered[1:, 0] = np.sqrt(weights)
    found, vectors = np.linalg.eigh(hessenberg(bordered)[1 : count + 1, 1 : count + 1])
    return found, weights.sum() * vectors[0] ** 2


def average_of(signal: Callable[[jax.Array], jax.Array], t: jax.Array, stops: Any) -> Average:
    """Of the signal up to t, by Gauss's rule on panels that are cut at the `stops` too."""

    def average(weight: Callable[[jax.Array], jax.Array], edges: jax.Array) -> jax.Array:
        cuts = jnp.where((stops < t) & (t - stops < edges[-1]), t - stops, 0)
        edges = jnp.sort(jnp.append(edges, cuts))
        halves = jnp.diff(edges)[:, None] / 2
        ages = (edges[:-1, None] + halves * (1 + _GAUSS[0])).ravel()
        return ((halves * _GAUSS[1]).ravel() * weight(ages)) @ jax.vmap(signal)(t - ages)

    return average
