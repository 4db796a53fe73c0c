"""The characteristic function on a cell: a range of frequencies times a patch of parameters.

By the mean value theorem it is its value at the centre, plus a part that is linear in the cell's
coordinates, plus a remainder that is bounded by how much the derivatives vary over the cell.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins.balls import Ball, rotation, window, window_values
from tdsjax.margins.family import Patch
from tdsjax.model.forms import Analytic, Form, Lag
from tdsjax.numerics.elementary import EPSILON, cexp, modulus

_PROBES = (-0.87, -0.31, 0.43, 0.93)  # no period of an oscillation fits all their gaps


class Expansion(NamedTuple):
    """A scalar or a matrix on a cell. The first coordinate is frequency; each runs over [-1, 1]."""

    value: jax.Array
    slopes: Ball  # along each coordinate, anywhere in the cell
    spread: Ball  # the values anywhere in the cell
    size: jax.Array  # the sum of the moduli of the terms
    rounding: jax.Array


def value_of(form: Form, s: jax.Array) -> jax.Array:
    """The characteristic function or matrix at s."""
    if isinstance(form, Analytic):
        return jnp.asarray(form.function(s, *form.arguments)) + 0j
    return _combine(_basis(form, s), form.coefs)


def _basis(form: Any, s: jax.Array) -> jax.Array:
    factors = cexp(-s * form.delays)
    for row, kernels in enumerate(form.kernels):
        for kernel in kernels:
            if isinstance(kernel, Lag):
                factor = jnp.exp(kernel.order * jnp.log(kernel.rate / (s + kernel.rate)))
            else:
                factor = window_values(kernel.width * (s + kernel.shift))[0]
            factors = jnp.where(np.arange(len(factors)) == row, factors * factor, factors)
    return factors[:, None] * _powers(s, form.coefs.shape[1])


def _powers(x: jax.Array, length: int) -> jax.Array:
    powers = [jnp.ones_like(x)]
    for _ in range(length - 1):
        powers.append(powers[-1] * x)
    return jnp.stack(powers)


def _combine(basis: jax.Array, coefs: Any) -> jax.Array:
    return (basis.reshape(basis.shape + (1,) * (coefs.ndim - 2)) * coefs).sum(axis=(0, 1))


def _combine_balls(basis: Ball, coefs: Ball) -> Ball:
    terms = basis.take((..., *[None] * (coefs.centre.ndim - 2))).times(coefs)
    return Ball(terms.centre.sum(axis=(0, 1)), terms.radius.sum(axis=(0, 1)))


def expand_on(patch: Patch, s: jax.Array, half: jax.Array) -> Expansion:
    """Expand over the segment from s - i half to s + i half, and over the patch. Re s >= 0."""
    if isinstance(patch.form, Analytic):
        return _sampled(patch, s, half)
    form, spread = patch.form, patch.spread
    length, near = form.coefs.shape[1], modulus(s)
    powers = Ball(_powers(s, length), _powers(near + half, length) - _powers(near, length))
    lowered = powers.take(np.maximum(np.arange(length) - 1, 0)).scaled(
        np.arange(length) * 1j * half
    )
    factors, rates = _factors(patch, s, half)
    column = (slice(None), None)
    basis = factors.take(column).times(powers)
    by_frequency = rates[0].take(column).times(powers).plus(factors.take(column).times(lowered))
    slopes = [_combine_balls(by_frequency, spread.coefs)]
    for rate, slope in zip(rates[1:], patch.slopes, strict=True):
        moved = _combine_balls(rate.take(column).times(powers), spread.coefs)
        slopes.append(moved.plus(_combine_balls(basis, slope.coefs)))
    exact = _basis(form, s)
    size = _combine(basis.largest(), spread.coefs.largest())
    # The product s * delay loses an ulp of the phase, which cannot cost more than the whole term.
    phase_error = jnp.minimum(2 * EPSILON * near * form.delays, 2.0)[:, None]
    rounding = _combine(modulus(exact) * phase_error, modulus(form.coefs))
    rounding += (2 * length + 12) * EPSILON * size
    whole = _combine_balls(basis, spread.coefs)
    whole = Ball(whole.centre, whole.radius + (2 * length + 12) * EPSILON * size)
    stacked = Ball(*(jnp.stack(parts) for parts in zip(*slopes, strict=True)))
    return Expansion(_combine(exact, form.coefs), stacked, whole, size, rounding)


def _factors(patch: Patch, s: jax.Array, half: jax.Array) -> tuple[Ball, list[Ball]]:
    """exp(-s delay) times the kernels for each row, and its slope along each coordinate."""
    delays, point = patch.spread.delays, Ball(s, half)
    angle = delays.times(Ball(-s.imag, half))
    angle = Ball(angle.centre, angle.radius + 2 * EPSILON * jnp.abs(angle.centre))
    factors = rotation(angle).times(_real_exp(delays.scaled(-s.real)))
    exponents = [
        delays.scaled(-1j * half),
        *(p.delays.times(point).scaled(-1) for p in patch.slopes),
    ]
    rates = [factors.times(exponent) for exponent in exponents]
    for row, kernels in enumerate(patch.spread.kernels):
        is_row = np.arange(len(delays.centre)) == row
        for place, kernel in enumerate(kernels):
            changes = [slope.kernels[row][place] for slope in patch.slopes]
            bound = _lag if isinstance(kernel, Lag) else _window
            value, slopes = bound(kernel, changes, point)
            value = Ball(jnp.where(is_row, value.centre, 1), jnp.where(is_row, value.radius, 0))
            slopes = [Ball(*(jnp.where(is_row, part, 0) for part in slope)) for slope in slopes]
            rates = [
                rate.times(value).plus(factors.times(slope))
                for rate, slope in zip(rates, slopes, strict=True)
            ]
            factors = factors.times(value)
    return factors, rates


def _real_exp(x: Ball) -> Ball:
    centre = jnp.exp(x.centre)
    return Ball(centre, jnp.exp(x.centre + x.radius) - centre)


def _window(kernel: Any, changes: list[Any], point: Ball) -> tuple[Ball, list[Ball]]:
    shifted = point.plus(kernel.shift)
    lowest = jnp.minimum(shifted.centre.real - kernel.shift.radius, 0.0)
    value, slope = window(kernel.width.times(shifted), kernel.width.largest() * lowest)
    moves = [kernel.width.scaled(1j * point.radius)]
    moves += [c.width.times(shifted).plus(c.shift.times(kernel.width)) for c in changes]
    return value, [slope.times(move) for move in moves]


def _lag(kernel: Any, changes: list[Any], point: Ball) -> tuple[Ball, list[Ball]]:
    pole = point.plus(kernel.rate).inverse()
    log = kernel.rate.times(pole).log()
    value = kernel.order.times(log).exp()
    by_rate = kernel.order.times(point).times(pole).times(kernel.rate.inverse())
    moves = [kernel.order.times(pole).scaled(-1j * point.radius)]
    moves += [c.order.times(log).plus(c.rate.times(by_rate)) for c in changes]
    return value, [value.times(move) for move in moves]


def _sampled(patch: Patch, s: jax.Array, half: jax.Array) -> Expansion:
    """An estimate of the same bounds from a few points of the cell."""
    forms = jax.tree.map(lambda *leaves: jnp.stack(leaves), patch.form, *sum(patch.slopes, ()))
    points = s + 1j * half * jnp.array([0.0, *_PROBES])

    def along_frequency(form: Form, s: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(lambda s: value_of(form, s), (s,), (1j * half,))

    values, rates = jax.vmap(jax.vmap(along_frequency, (None, 0)), (0, None))(forms, points)
    value, before, after = values[0, 0], values[0] - values[1::2], values[2::2] - values[0]
    samples = [rates.reshape(-1, *value.shape), *jnp.concatenate([before, after], axis=1)]
    centres = jnp.concatenate([rates[:1, 0], 0.5 * (before + after)[:, 0]])
    radii = [2 * modulus(each - c).max(axis=0) for each, c in zip(samples, centres, strict=True)]
    size = modulus(value) + modulus(rates[0, 0] * s) / half
    unknown = Ball(value, jnp.full(value.shape, jnp.inf))
    return Expansion(value, Ball(centres, jnp.stack(radii)), unknown, size, 64 * EPSILON * size)
