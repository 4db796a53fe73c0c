"""The characteristic function on a cell: a range of frequencies times a patch of parameters.

By the mean value theorem it is its value at the centre, plus a part that is linear in the cell's
coordinates, plus a remainder that is bounded by how much the derivatives vary over the cell.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.margins import sampled
from tdsjax.margins.balls import Ball, rotation, window, window_values
from tdsjax.margins.family import Patch
from tdsjax.model.forms import Analytic, Factored, Form, Lag, QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON, cexp, modulus
from tdsjax.numerics.pairs import choose
from tdsjax.spectrum.evaluators.factored.evaluator import factored_evaluator
from tdsjax.spectrum.evaluators.factored.jets import Jet, factor_jets
from tdsjax.spectrum.evaluators.rows import horner


class Expansion(NamedTuple):
    """A scalar or a matrix on a cell. The first coordinate is frequency; each runs over [-1, 1]."""

    value: jax.Array
    slopes: Ball  # along each coordinate, anywhere in the cell
    rows: Ball  # each row's values anywhere in the cell
    unturned: Ball  # the same without the factors exp(-i frequency delay)
    size: jax.Array  # the sum of the moduli of the terms
    rounding: jax.Array


def value_of(form: Form, s: jax.Array) -> jax.Array:
    """The characteristic function or matrix at s; if sampled, scaled so as not to overflow."""
    if isinstance(form, Analytic):
        return sampled.scaled_value(form, s)
    if isinstance(form, Factored):
        return factored_evaluator(form).value_and_slope(s)[0]
    return _row_values(form, s).sum(axis=0)


def _row_values(form: QuasiPolynomial, s: jax.Array) -> jax.Array:
    factors = cexp(-s * form.delays)
    for row, kernels in enumerate(form.kernels):
        for kernel in kernels:
            if isinstance(kernel, Lag):
                factor = jnp.exp(kernel.order * jnp.log(kernel.rate / (s + kernel.rate)))
            else:
                factor = window_values((s + kernel.shift) * kernel.width)[0]
            factors = jnp.where(np.arange(len(factors)) == row, factors * factor, factors)
    rows = horner([form.coefs[:, k] for k in range(form.coefs.shape[1])], s)
    return factors.reshape(-1, *[1] * (rows.ndim - 1)) * rows


def expand_on(patch: Patch, s: jax.Array, half: jax.Array) -> Expansion:
    """Expand over the segment from s - i half to s + i half, and over the patch. Re s >= 0."""
    if isinstance(patch.form, Analytic):
        return Expansion(*sampled.expand(patch.form, patch.slopes, patch.clearing, s, half))
    each = _by_row(patch, s, half)
    slopes, size, rounding = each.slopes.total(), each.size.sum(axis=0), each.rounding.sum(axis=0)
    return Expansion(each.value.sum(axis=0), slopes, each.rows, each.unturned, size, rounding)


def expand_factors_on(patch: Patch, s: jax.Array, half: jax.Array) -> Expansion:
    """The same for each factor of a `Factored` form, along a new first axis, in its own units."""
    assert isinstance(patch.form, Factored)
    each = _by_row(patch.of_rows(), s, half)
    change = modulus(each.rows.centre - each.value) + each.rows.radius
    rows = Jet(
        each.value,
        each.rounding,
        each.slopes.centre,
        each.slopes.radius,
        change,
        jnp.zeros(len(change)),
    )
    jets = factor_jets(patch.form.wiring, rows)
    is_above = np.array(patch.form.wiring.powers) > 0
    jets = jax.tree.map(lambda x: x[is_above], jets)
    whole = Ball(jets.value[:, None], jets.change[:, None])
    slopes = Ball(jets.slopes, jets.play)
    return Expansion(jets.value, slopes, whole, whole, modulus(jets.value), jets.noise)


def _by_row(patch: Patch, s: jax.Array, half: jax.Array) -> Expansion:
    """The expansion of each row, along the first axis."""
    assert isinstance(patch.form, QuasiPolynomial)
    spread, point = patch.spread, Ball(s, half)
    length = spread.coefs.centre.shape[1]
    per_row = (slice(None),) + (None,) * (spread.coefs.centre.ndim - 2)
    rows, rate = _polynomials(spread.coefs, point)
    rates = [rate.scaled(1j * half), *(_polynomials(p.coefs, point)[0] for p in patch.slopes)]
    error, largest = (2 * length + 12) * EPSILON, spread.coefs.largest()
    if spread.rounding is not None:  # that of multiplying out, as the size of a term that has it
        largest += spread.rounding.largest() / error
    sizes = horner([largest[:, k] for k in range(length)], point.largest())
    for kernel, changes in _kernels(patch, point):
        kernel = kernel.take(per_row)
        pairs = zip(rates, changes, strict=True)
        rates = [a.times(kernel).plus(rows.times(b.take(per_row))) for a, b in pairs]
        rows, sizes = rows.times(kernel), sizes * kernel.largest()

    delays = spread.delays.take(per_row)
    angle = delays.times(Ball(-s.imag, half))
    # The product s * delay loses an ulp of the phase, which cannot cost more than the whole term.
    phase_error = jnp.minimum(2 * EPSILON * jnp.abs(angle.centre), 2.0)
    turn = rotation(Ball(angle.centre, angle.radius + phase_error))
    decay = _real_exp(delays.scaled(-s.real))
    exponents = [
        delays.scaled(1j * half),
        *(p.delays.take(per_row).times(point) for p in patch.slopes),
    ]
    slopes = [a.plus(rows.times(b).scaled(-1)) for a, b in zip(rates, exponents, strict=True)]
    stacked = Ball(*(jnp.stack(parts, axis=1) for parts in zip(*slopes, strict=True)))
    slope = stacked.times(turn.times(decay).take((slice(None), None)))

    sizes = sizes * decay.largest()
    unturned = rows.times(decay).plus(Ball(0.0, error * sizes))
    value, rounding = _row_values(patch.form, s), sizes * (error + phase_error)
    return Expansion(value, slope, unturned.times(turn), unturned, sizes, rounding)


def _polynomials(coefs: Ball, point: Ball) -> tuple[Ball, Ball]:
    """The polynomial of each row and its derivative, by Horner's rule."""
    value = coefs.take((slice(None), -1))
    rate = Ball.of(jnp.zeros_like(value.centre))
    for power in reversed(range(coefs.centre.shape[1] - 1)):
        rate = rate.times(point).plus(value)
        value = value.times(point).plus(coefs.take((slice(None), power)))
    return value, rate


def _kernels(patch: Patch, point: Ball) -> Iterator[tuple[Ball, list[Ball]]]:
    """Each kernel as a factor of all rows, with its slope along each coordinate."""
    for row, kernels in enumerate(patch.spread.kernels):
        is_row = np.arange(len(patch.spread.kernels)) == row
        for place, kernel in enumerate(kernels):
            changes = [slope.kernels[row][place] for slope in patch.slopes]
            value, slopes = (_lag if isinstance(kernel, Lag) else _window)(kernel, changes, point)
            yield choose(is_row, value, Ball(1, 0)), [choose(is_row, x, Ball(0, 0)) for x in slopes]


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
