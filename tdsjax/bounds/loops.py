"""Lemmas 10: the logarithm of a transfer function along the imaginary axis."""

from typing import Any, NamedTuple

import numpy as np

from tdsjax.numerics.elementary import EPSILON

_OF_LOGARITHM = 4 * EPSILON  # the modulus, its logarithm, the power of two and the sum


class Factors(NamedTuple):
    """exp(unit) (value + slope t + bend t^2), to within rest + noise; a column for each factor."""

    value: Any
    slope: Any
    bend: Any
    rest: Any
    noise: Any
    unit: Any

    @property
    def change(self) -> np.ndarray:
        return np.abs(self.slope) + np.abs(self.bend) + self.rest


class LogStep(NamedTuple):
    """Over a step of frequency, log L is log + slope t + bend t^2, where t runs from 0 to 1."""

    log: Any  # with any branch of the phase
    slope: Any
    bend: Any
    rest: Any  # the error of that; inf if L may be 0 or inf
    noise: Any  # a further one, from rounding
    least: Any  # bounds on log |L|, which may be finite where the rest is not
    most: Any


class LogTail(NamedTuple):
    """log L at all frequencies from some W on."""

    least: Any  # bounds on log |L|
    most: Any
    angle: Any  # the phase is within the swing of this
    swing: Any


@np.errstate(all="ignore")
def log_step(factors: Factors, powers: np.ndarray) -> LogStep:
    """Lemma 10.1. The logarithm of the product of these powers of the factors."""
    size, orders = np.abs(factors.value), np.abs(powers)
    logs, slope = np.log(size) + factors.unit, factors.slope / factors.value
    change, noise = factors.change / size, factors.noise / size
    room = np.maximum(1 - change - noise, 0.0)
    rest = factors.rest / size + (change**2 - np.abs(slope) ** 2) / 2 + change**3 / (3 * room)
    noise = noise / room + _OF_LOGARITHM * (np.abs(logs) + np.pi)
    return LogStep(
        logs @ powers + 1j * (np.angle(factors.value) @ powers),
        slope @ powers,
        (factors.bend / factors.value - slope**2 / 2) @ powers,
        _bound(rest @ orders),
        _bound(noise @ orders),
        *_log_range(factors, powers),
    )


@np.errstate(all="ignore")
def log_tail(factors: Factors, powers: np.ndarray, degree: int, omega: np.ndarray) -> LogTail:
    """Lemma 10.2. From each frequency on, where L is s^degree times that product."""
    least, most = (x + degree * np.log(omega) for x in _log_range(factors, powers))
    shares = (factors.change + factors.noise) / np.abs(factors.value)
    return LogTail(
        np.where(degree < 0, -np.inf, least),
        np.where((degree > 0) & (most > -np.inf), np.inf, most),
        np.angle(factors.value) @ powers + degree * np.pi / 2,
        np.where(shares < 1, np.arcsin(shares), np.inf) @ np.abs(powers),
    )


def _log_range(factors: Factors, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size, spread = np.abs(factors.value), factors.change + factors.noise
    low, high = np.log([np.fmax(size - spread, 0.0), _bound(size + spread)]) + factors.unit
    least, most = np.where(powers > 0, low, high), np.where(powers > 0, high, low)
    return -_bound(-least @ powers), _bound(most @ powers)


def _bound(x: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(x), np.inf, x)


@np.errstate(invalid="ignore")
def step_range(value: Any, slope: Any, bend: Any, error: Any) -> tuple[np.ndarray, np.ndarray]:
    """Lemma 10.3. The least and the most of a real function over a step."""
    low = value + np.minimum(slope + np.minimum(bend, 0), 0) - error
    high = value + np.maximum(slope + np.maximum(bend, 0), 0) + error
    return -_bound(-low), _bound(high)
