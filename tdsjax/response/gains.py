"""The gain of a transfer: bounded on a box, and differentiable at a point.

A point is the frequency w, or at high frequency u = 1 / w and the phases of the base delays.
"""

from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.gains import (
    Peak,
    Series,
    inverse_series,
    matrix_peak,
    polynomial_series,
    scalar_peak,
    series_product,
    series_quotient,
    series_sum,
    weight_series,
)
from tdsjax.bounds.sums import phase_rounding, relative_rounding
from tdsjax.model.diagrams.forms import Table, TransferForm
from tdsjax.model.kernels import kernel_value
from tdsjax.numerics.elementary import EPSILON, cexp, exp_parts
from tdsjax.numerics.linear import squared
from tdsjax.numerics.pairs import NOTHING, Pair, choose
from tdsjax.numerics.polynomials import horner
from tdsjax.spectrum.evaluators.factored.gates import factors_from
from tdsjax.spectrum.evaluators.factored.jets import Point, factor_points
from tdsjax.spectrum.evaluators.weights import Weight, has_kernels

_OF_KERNEL = relative_rounding(8, 0)  # as in a product: that of eight more powers of s
_HIGHEST = 1e150  # stands for an infinite frequency in the bounds of kernels
_OF_ZERO = -1e6  # the exponent of a row that vanishes
_MOST_SEPARATE_ROWS = 4  # more are stacked, since each separate one adds to the compile time


class _Polynomial(NamedTuple):
    """In s or 1 / s. Each entry may be an array."""

    coefs: list[Any]
    errors: list[Any]

    def series(self, x: Any, halves: list[Any], is_far: bool) -> Series:
        """On the axis s is i w, and 1 / s is -i u."""
        coefs = [Pair.of(c) if jnp.iscomplexobj(c) else Pair(c, NOTHING) for c in self.coefs]
        for power in range(1, len(coefs)):
            turned = (Pair(c.im, -c.re) if is_far else Pair(-c.im, c.re) for c in coefs[power:])
            coefs[power:] = turned
        return polynomial_series(coefs, [*map(jnp.abs, self.coefs)], self.errors, x, halves)


class _Row(NamedTuple):
    """Polynomials times exp(i rates . point). Many rows and functions may be stacked in one."""

    polynomials: list[_Polynomial]
    rates: list[Any] | None


class Gain(NamedTuple):
    """T in one of its two sets of coordinates."""

    table: Table
    shape: tuple[int, int]
    is_far: bool
    rates: jax.Array  # (rows, coordinates) of the phases
    rows: list[_Row]
    is_proper: Any  # as far as the rows without kernels tell
    is_known: Any  # no row with kernels has a power that they would have to make up for

    @staticmethod
    def near(form: TransferForm) -> "Gain":
        return gain_of(form.near, form.shape, False, -jnp.asarray(form.near.delays)[:, None])

    @staticmethod
    def far(form: TransferForm) -> "Gain":
        windings = _windings(np.array(form.ties), jnp.asarray(form.bases) != 0)
        return gain_of(form.far, form.shape, True, jnp.pad(windings, ((0, 0), (1, 0))))

    def factors(self, centre: list[Any], halves: list[Any], widens: Any) -> "Scaled":
        """What the gates give, each in its own unit; or for matrices the entries of T."""
        halves = [half + EPSILON * jnp.abs(x) for x, half in zip(centre, halves, strict=True)]
        if self.table.matrices is None:
            return self._gates(centre, halves, widens)
        (terms,) = _kept(self._functions(centre, halves, widens), halves[0])
        found, is_regular, _ = inverse_series(terms, self.table.matrices, self._columns)
        found = found._replace(rests=[jnp.where(is_regular, x, jnp.inf) for x in found.rests])
        found = found.mapped(lambda x: x[-self.shape[0] :].ravel())
        return Scaled(found, jnp.zeros_like(found.noise))

    def on_box(self, centre: list[Any], halves: list[Any], widens: Any) -> Peak:
        """Where T may have a pole on the box, ``most`` is infinite and ``shares`` say why."""
        # Boxes that were made by halving may part by a rounding of their centres.
        halves = [half + EPSILON * jnp.abs(x) for x, half in zip(centre, halves, strict=True)]
        functions = _kept(self._functions(centre, halves, widens), halves[0])
        if (matrices := self.table.matrices) is not None:
            (terms,), outputs = functions, self.shape[0]
            found, is_regular, weights = inverse_series(terms, matrices, self._columns)
            found = found.mapped(lambda x: x[-outputs:])
            weights = jnp.nan_to_num(weights, nan=1.0, posinf=1.0)
            blame = [weights @ x for x in (*terms.changes(), terms.noise)]
        else:
            below, above = functions
            found, is_regular = series_quotient(above, below)
            found, blame = _kept(found, halves[0]), [*below.changes(), below.noise]
        if self.shape == (1, 1):
            found = found.mapped(lambda x: x.reshape(()))
            peak = scalar_peak(series_product(found.with_terms(Pair.conj), found))
        else:
            found = found.mapped(lambda x: x.reshape(self.shape))
            peak = matrix_peak(found.mapped(jnp.transpose) if np.less(*self.shape) else found)
        *shares, noise = choose(is_regular, [*peak.shares, peak.noise], blame)
        most = jnp.where(is_regular, peak.most, jnp.inf)
        return _kept(peak._replace(most=most, shares=shares, noise=noise), halves[0])

    def at(self, point: jax.Array) -> jax.Array:
        """The largest singular value, without bounds. Far, kernels are taken at infinity."""
        table, s = self.table, 1j * point[0]
        weights = cexp(1j * (self.rates * point).sum(axis=1))
        for row, kernels in enumerate(table.kernels):
            for kernel in kernels:
                weight = 0.0 if self.is_far else kernel_value(kernel, s)
                weights *= jnp.where(np.arange(len(weights)) == row, weight, 1.0)
        rows = weights[:, None] * horner(list(table.coefs.swapaxes(0, 1)), -s if self.is_far else s)
        if table.matrices is not None:
            matrix = jnp.tensordot(rows[:, 0], table.matrices, 1)
            value = jnp.linalg.solve(matrix, np.eye(len(matrix))[:, self._columns] + 0j)
            value = value[-self.shape[0] :]
        else:
            functions = rows.sum(axis=0)
            if table.wiring:
                zeros = jnp.zeros(len(rows))
                found = factor_points(table.wiring, Point(rows[:, 0], zeros + 0j, zeros))
                functions = found.value * _two_to(found.exponent - found.exponent[0])
            value = (functions[1:] / functions[0]).reshape(self.shape)
        if min(self.shape) == 1:
            return jnp.sqrt(squared(value).sum())
        return jnp.sqrt(jnp.linalg.eigvalsh(value.conj().T @ value)[-1])

    @property
    def _columns(self) -> np.ndarray:
        assert self.table.matrices is not None
        return self.table.matrices.shape[-1] - sum(self.shape) + np.arange(self.shape[1])

    def _functions(self, centre: list[Any], halves: list[Any], widens: Any) -> list[Series]:
        """The denominator and the numerators, in units that keep their squares in range.

        For matrices, what multiplies each.
        """
        table = self.table
        if table.wiring:
            found = self._gates(centre, halves, widens)
            whole = _in_units(found, found.exponent[0] + _exponent_of(found.series.largest()[0]))
            return [whole.mapped(lambda x: x[0]), whole.mapped(lambda x: x[1:])]
        if table.matrices is None:
            sizes = self._sizes(centre, halves)
            exponents = _exponent_of(sizes[:, 0].max() if sizes.ndim else sizes)
        else:
            exponents = jnp.zeros(())
        scale = _two_to(-exponents)
        rows = [self._series(row, centre, halves, widens, scale) for row in self.rows]
        if len(rows[0]) > 1:
            columns = zip(*rows, strict=True)
            return [_dense(jax.tree.map(lambda *x: sum(x, NOTHING), *each)) for each in columns]
        stacked = _dense(rows[0][0])
        if table.matrices is not None:
            return [stacked.mapped(lambda x: x[:, 0])]
        whole = stacked.mapped(lambda x: x.sum(axis=0))
        return [whole.mapped(lambda x: x[0]), whole.mapped(lambda x: x[1:])]

    def _sizes(self, centre: list[Any], halves: list[Any]) -> jax.Array:
        first = self.rows[0].polynomials[0]
        return horner([*map(jnp.abs, first.coefs)], jnp.abs(centre[0]) + halves[0])

    def _gates(self, centre: list[Any], halves: list[Any], widens: Any) -> "Scaled":
        assert self.table.wiring
        sizes = self._sizes(centre, halves)
        exponents = _exponent_of(sizes)
        (rows,) = self._series(self.rows[0], centre, halves, widens, _two_to(-exponents))
        scaled = Scaled(_dense(rows), jnp.where(sizes > 0, exponents, _OF_ZERO))
        return factors_from(self.table.wiring, jax.tree.map(lambda x: x[:, 0], scaled), _gate)

    def _series(
        self, row: _Row, centre: list[Any], halves: list[Any], widens: Any, scale: Any
    ) -> list[Series]:
        found = [x.series(centre[0], halves, self.is_far) for x in row.polynomials]
        found = [x.mapped(lambda y: y * scale) for x in found]
        if row.rates is None:
            return found
        phases = [rate * x for rate, x in zip(row.rates, centre, strict=True)]
        spans = [rate * half for rate, half in zip(row.rates, halves, strict=True)]
        turn = Pair(*exp_parts(jnp.zeros_like(phases[-1]), sum(phases)))
        error = relative_rounding(0, 0) + phase_rounding(sum(map(abs, phases)))
        error = jnp.where(sum(map(abs, row.rates)) > 0, error, 0.0)
        derivatives = turn, Pair(-turn.im, turn.re), -turn
        weight = weight_series(derivatives, 1.0, 1.0, spans, error, widens)
        if self.table.kernels:
            each = [self._kernels(x, centre[0], halves, widens) for x in self.table.kernels]
            weight = series_product(weight, jax.tree.map(lambda *x: jnp.stack(x)[:, None], *each))
        return [series_product(x, weight) for x in found]

    def _kernels(self, kernels: tuple, x: Any, halves: list[Any], widens: Any) -> Series:
        zero, half, weight = jnp.zeros(()), halves[0], Weight(jnp.zeros(()), kernels)
        nothing, idle = Pair(zero, zero), [zero] * (len(halves) - 1)
        none = [nothing] * len(halves)
        flat = Series(nothing, none, none, [zero, *idle], zero)
        if not kernels:
            return flat._replace(value=nothing + 1.0)
        if self.is_far:
            lowest = jnp.minimum(1 / (jnp.abs(x) + half), _HIGHEST)
            return flat._replace(rests=[jnp.exp(weight.size_beyond(zero, lowest).log), *idle])
        log, rate = weight.size_along(Pair(zero, x - half), Pair(0.0, 1.0), 2 * half)
        value, slope, bend = weight.derivatives(Pair(zero, x), 0.0)
        error = len(kernels) * _OF_KERNEL + phase_rounding(rate * jnp.abs(x))
        derivatives = value, Pair(-slope.im, slope.re), -bend
        return weight_series(derivatives, jnp.exp(log), rate, [half], error, widens)


def _kept(tree: Any, size: jax.Array) -> Any:
    """XLA keeps the result of a division, but would recompute anything else for each user."""
    one = jnp.where(size < 0, 2.0, 1.0)
    return jax.tree.map(lambda x: x / one, tree)


def _dense(series: Series) -> Series:
    zeros = jnp.zeros_like(series.noise)
    return series.mapped(lambda x: zeros if x is NOTHING else zeros + x)


def gain_of(table: Table, shape: tuple[int, int], is_far: bool, rates: jax.Array) -> Gain:
    table, is_proper, is_known = jax.tree.map(jnp.asarray, table), True, True
    is_sum = table.matrices is None and not table.wiring
    if is_sum:
        table, is_proper, is_known = _without_common_power(table, has_kernels(table) & is_far)
    count, length, _ = table.coefs.shape
    # Rows that are added up pay here for the rounding of that sum.
    additions = jnp.maximum((table.coefs != 0).any(axis=1).sum(axis=0) - 1, 0) * is_sum
    errors = table.rounding + 0.5 * EPSILON * additions * jnp.abs(table.coefs)

    def polynomial(row: Any, function: Any) -> _Polynomial:
        return _Polynomial(
            *([x[row, k, function] for k in range(length)] for x in (table.coefs, errors))
        )

    def rates_of(row: Any) -> list[Any]:
        """Far, u turns no phase."""
        return [NOTHING] * is_far + [column[row] for column in rates.T[int(is_far) :]]

    if is_sum and shape == (1, 1) and count <= _MOST_SEPARATE_ROWS and not table.kernels:
        rows = [
            _Row([polynomial(j, 0), polynomial(j, 1)], rates_of(j) if j else None)
            for j in range(count)
        ]
    else:
        rows = [_Row([polynomial(np.s_[:], np.s_[:])], rates_of(np.s_[:, None]))]
    return Gain(table, shape, is_far, rates, rows, is_proper, is_known)


def _without_common_power(table: Table, fades: np.ndarray) -> tuple[Table, Any, Any]:
    """Divided by the denominator's least power, which is not 0 where a gain or a lag is zero.

    Also whether that lost no term, of the rows that do not fade and of those that do.
    """
    is_there = jnp.abs(lax.stop_gradient(table.coefs)) > table.rounding
    powers = np.arange(is_there.shape[1])
    least = jnp.argmax(is_there[~fades, :, 0].any(axis=0))
    is_lost = (is_there.any(axis=2) & (powers < least)).any(axis=1)
    moves = 1.0 * (powers[:, None] + least == powers)[:, :, None]
    # As a reduction, XLA's CPU backend would take a tenth of a whole norm for this.
    coefs, rounding = (
        reduce(jnp.add, [x[:, None, k] * moves[:, k] for k in powers])
        for x in (table.coefs, table.rounding)
    )
    table = replace(table, coefs=coefs, rounding=rounding)
    return table, ~(is_lost & ~fades).any(), ~(is_lost & fades).any()


def _windings(ties: np.ndarray, is_positive: jax.Array) -> jax.Array:
    """Independent columns of the ties. One is zero if all the bases that move along it are."""
    kept = [0]
    for column in range(1, ties.shape[1]):
        if np.linalg.matrix_rank(ties[:, [*kept, column]]) > len(kept):
            kept.append(column)
    moves = np.abs(np.linalg.pinv(ties[:, kept]) @ ties) > EPSILON**0.5
    return 1.0 * ties[:, kept] * (moves & is_positive).any(axis=1)


class Scaled(NamedTuple):
    series: Series
    exponent: jax.Array  # of the power of two that multiplies it


def _exponent_of(size: jax.Array) -> jax.Array:
    bits = lax.bitcast_convert_type(size, jnp.int64) >> 52
    return jnp.where(size > 0, bits - 1023.0, 0.0)


def _two_to(exponent: jax.Array) -> jax.Array:
    """Exactly."""
    bits = jnp.clip(lax.stop_gradient(exponent), -1023, 1000).astype(jnp.int64) + 1023
    return lax.bitcast_convert_type(bits << 52, jnp.float64)


def _in_units(x: Scaled, exponent: jax.Array) -> Series:
    scale = _two_to(x.exponent - exponent)
    return x.series.mapped(lambda y: y * scale)


def _gate(a: Scaled, b: Scaled, c: Scaled) -> Scaled:
    product = Scaled(series_product(a.series, b.series), a.exponent + b.exponent)
    exponent = jnp.maximum(product.exponent, c.exponent)
    return Scaled(series_sum(_in_units(product, exponent), _in_units(c, exponent)), exponent)
