"""The rows of a form over a range of frequencies and a cell of parameters (Lemma 7.1).

By the mean value theorem each is its value at the centre, plus a part that is linear in the cell's
coordinates, plus a remainder that is bounded by how much the derivatives vary over the cell.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.balls import Ball, real_exp, rotation, window_balls
from tdsjax.bounds.sums import phase_rounding, relative_rounding
from tdsjax.model.forms import Lag, QuasiPolynomial
from tdsjax.model.kernels import mean_exp
from tdsjax.numerics.elementary import cexp
from tdsjax.numerics.polynomials import horner
from tdsjax.spectrum.evaluators.cells import Cell, Periods, TaylorModel
from tdsjax.spectrum.evaluators.weights import row_values

_MOST_TURNS = 24  # of one row in a period; a longer period is walked like any other ray


def row_models(cell: Cell, s: jax.Array, half: jax.Array) -> TaylorModel:
    """The model of each row, along the first axis."""
    spread, point = cell.spread, Ball(s, half)
    length = spread.coefs.centre.shape[1]
    per_row = (slice(None),) + (None,) * (spread.coefs.centre.ndim - 2)
    rows, rate = _polynomials(spread.coefs, point)
    rates = [rate.scaled(1j * half), *(_polynomials(p.coefs, point)[0] for p in cell.slopes)]
    # Each kernel is rounded about as much as two more powers of s.
    kernels = max(map(len, spread.kernels), default=0)
    error = relative_rounding(length + 1 + 2 * kernels, len(spread.delays.centre))
    largest = spread.coefs.largest()
    if spread.rounding is not None:  # that of multiplying out, as the size of a term that has it
        largest += spread.rounding.largest() / error
    sizes = horner([largest[:, k] for k in range(length)], point.largest())
    for kernel, changes in _kernels(cell, point):
        kernel = kernel.take(per_row)
        pairs = zip(rates, changes, strict=True)
        rates = [a.times(kernel).plus(rows.times(b.take(per_row))) for a, b in pairs]
        rows, sizes = rows.times(kernel), sizes * kernel.largest()

    delays = spread.delays.take(per_row)
    angle = delays.times(Ball(-s.imag, half))
    # An error of the phase cannot cost more than twice the whole term.
    phase_error = jnp.minimum(phase_rounding(jnp.abs(angle.centre)), 2.0)
    turn = rotation(Ball(angle.centre, angle.radius + phase_error))
    decay = real_exp(delays.scaled(-s.real))
    exponents = [
        delays.scaled(1j * half),
        *(p.delays.take(per_row).times(point) for p in cell.slopes),
    ]
    slopes = [a.plus(rows.times(b).scaled(-1)) for a, b in zip(rates, exponents, strict=True)]
    stacked = Ball(*(jnp.stack(parts, axis=1) for parts in zip(*slopes, strict=True)))
    slope = stacked.times(turn.times(decay).take((slice(None), None)))

    sizes = sizes * decay.largest()
    unturned = rows.times(decay).plus(Ball(0.0, error * sizes))
    value, rounding = row_values(cell.form, s), sizes * (error + phase_error)
    return TaylorModel(value, slope, unturned.times(turn), unturned, sizes, rounding)


def _polynomials(coefs: Ball, point: Ball) -> tuple[Ball, Ball]:
    """The polynomial of each row and its derivative, by Horner's rule."""
    value = coefs.take((slice(None), -1))
    rate = Ball.of(jnp.zeros_like(value.centre))
    for power in reversed(range(coefs.centre.shape[1] - 1)):
        rate = rate.times(point).plus(value)
        value = value.times(point).plus(coefs.take((slice(None), power)))
    return value, rate


def _kernels(cell: Cell, point: Ball) -> Iterator[tuple[Ball, list[Ball]]]:
    """The first kernel of every row, then the second, and so on; with slopes along each coordinate.

    Those of one kind are bounded together, since XLA is very slow to compile a long chain of balls.
    """
    table = cell.spread.kernels
    groups: dict[tuple, list[int]] = defaultdict(list)
    for row, kernels in enumerate(table):
        for place, kernel in enumerate(kernels):
            groups[place, _lag if isinstance(kernel, Lag) else _window].append(row)
    for (place, bounded), rows in groups.items():
        kernel, *changes = (
            jax.tree.map(lambda *x: jnp.stack(x), *(form.kernels[row][place] for row in rows))
            for form in (cell.spread, *cell.slopes)
        )
        value, slopes = bounded(kernel, changes, point)

        def spread(ball: Ball, other: float, rows: list[int] = rows) -> Ball:
            fills = jnp.full(len(table), other + 0j), jnp.zeros(len(table))
            return Ball(*(x.at[np.array(rows)].set(y) for x, y in zip(fills, ball, strict=True)))

        yield spread(value, 1.0), [spread(x, 0.0) for x in slopes]


def _window(kernel: Any, changes: list[Any], point: Ball) -> tuple[Ball, list[Ball]]:
    shifted = point.plus(kernel.shift)
    lowest = jnp.minimum(shifted.centre.real - kernel.shift.radius, 0.0)
    z = kernel.width.times(shifted)
    centre = jax.jvp(mean_exp, (z.centre,), (jnp.ones_like(z.centre),))
    value, slope = window_balls(z, kernel.width.largest() * lowest, *centre)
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


def periods_of(change: QuasiPolynomial) -> Periods:
    """There are periods if only delays change, all upwards and in the ratios of small integers."""
    rates = change.delays
    ratios = rates / jnp.min(jnp.where(rates > 0, rates, jnp.inf))
    multiples = jnp.arange(1, _MOST_TURNS + 1)[:, None] * ratios
    is_whole = (jnp.abs(multiples - jnp.round(multiples)) <= 1e-14 * multiples).all(axis=1)
    others = sum(jnp.abs(part).sum() for part in jax.tree.leaves((change.coefs, change.kernels)))
    exist = is_whole.any() & (others == 0) & (rates >= 0).all()
    turns = jnp.where(exist, jnp.round(multiples[jnp.argmax(is_whole)]), 0.0)
    return Periods(exist, lambda cell, middle, half: _turned(cell, turns * middle, turns * half))


def _turned(cell: Cell, angles: jax.Array, reaches: jax.Array) -> Cell:
    """A cell of one span, with each row j also multiplied by exp(-i (angles + t reaches)[j])."""
    form, spread, (slope,) = cell.mapped(lambda x: x.rows)
    rows = (slice(None),) + (None,) * (form.coefs.ndim - 1)
    factor = rotation(Ball(-angles, jnp.abs(reaches))).take(rows)
    coefs = spread.coefs.times(factor)
    rate = slope.coefs.times(factor).plus(coefs.scaled(-1j * reaches[rows]))
    return Cell(
        cell.form.with_rows(replace(form, coefs=form.coefs * cexp(-1j * angles)[rows])),
        cell.spread.with_rows(replace(spread, coefs=coefs)),
        (cell.slopes[0].with_rows(replace(slope, coefs=rate)),),
    )
