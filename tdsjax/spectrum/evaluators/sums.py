"""The evaluator of a scalar quasi-polynomial, retarded or neutral."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.bounds.neutral import Line
from tdsjax.bounds.sums import Envelope, RowSize, envelope, whole_turns
from tdsjax.bounds.tiles import Variation, row_variation
from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import exp_parts
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import (
    Polynomial,
    add,
    along_exponential,
    degree_of,
    derivative,
    horner,
    moduli,
    scaled,
)
from tdsjax.spectrum.evaluators.cells import Chains, Crossed, Floor, TileCount
from tdsjax.spectrum.evaluators.chains import chains_of, count_beside, floor_of, handover_of
from tdsjax.spectrum.evaluators.frequencies import first_crossing
from tdsjax.spectrum.evaluators.march import Skip
from tdsjax.spectrum.evaluators.newton import with_implicit_derivative
from tdsjax.spectrum.evaluators.rows import RowEvaluator
from tdsjax.spectrum.evaluators.scalar import Dominance, ScalarEvaluator
from tdsjax.spectrum.neutral.difference import difference_of, leading_rows, torus_of
from tdsjax.spectrum.neutral.height import chain_height
from tdsjax.spectrum.neutral.leaps import leaps_along
from tdsjax.spectrum.neutral.strong import leading_angle, leading_margin

_MOST_SEPARATE_ROWS = 8  # more are stacked, since each separate one adds to the compile time
_CHAIN_TURNS = 1e4
_SKIP_SLACKS = 4.0  # for f, for the row alone, and two for the rounding of a whole number of turns
_FIRST_SKIP = 100.0  # length * delay; later ones may double the frequency


class Row(NamedTuple):
    """coefs(s) exp(-s delay). Many rows may share one Row, stacked along the first dimension."""

    coefs: tuple[Any, ...]
    delay: Any
    rounding: tuple[Any, ...] = ()  # of the coefficients, if they were multiplied out

    def total(self, value: Any, combine: Any = jnp.sum) -> Any:
        """Reduce a value over the rows that are stacked here."""
        return jax.tree.map(combine, value) if jnp.ndim(self.delay) else value


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SumEvaluator(RowEvaluator, ScalarEvaluator):
    """Holds the form's numbers one by one, so that under ``vmap`` every operation vectorises."""

    form: Any  # None in a tile, whose bounds do not use a difference part
    first: Row  # the plain polynomial, which has the full length
    rows: tuple[Row, ...]
    skips_turns: bool = field(default=False, kw_only=True, metadata={"static": True})

    @classmethod
    def of(cls, form: QuasiPolynomial) -> Self:
        def active(row: Row) -> Row:
            """The delay of a row that vanishes must neither overflow nor shorten steps."""
            return row._replace(delay=jnp.where(sum(moduli(row.coefs)) == 0, 0.0, row.delay))

        first, *rows = split_rows(form)
        return cls(form, first, tuple(map(active, rows)))

    @classmethod
    def for_tiles(cls, form: QuasiPolynomial) -> Self:
        first, *rows = split_rows(form)
        return cls(None, first, tuple(rows))

    def for_searches(self) -> Self:
        """The delayed rows in one array halve the cost of a search."""
        if len(self.rows) < 3 or self.form.kernels:
            return self
        return replace(self, rows=(jax.tree.map(lambda *x: jnp.stack(x), *self.rows),))

    def for_many_roots(self) -> Self:
        return replace(self.for_searches(), skips_turns=bool(self.rows) and not self.form.kernels)

    @property
    def is_neutral(self) -> bool:
        return self.form is not None and self.form.neutral

    @property
    def plain(self) -> Polynomial:
        return self.first.coefs

    def longest_delay(self) -> jax.Array:
        delays = (row.total(row.delay, jnp.max) for row in self.rows)
        return reduce(jnp.maximum, delays, jnp.zeros(()))

    def derivatives(self, s: Pair, order: int, shift: Any = None) -> tuple[list[Pair], list[Pair]]:
        plain = self.plain_derivatives(s, order, shift)
        total = list(plain)
        for row in self.rows:
            exponent = -s.re * row.delay if shift is None else -s.re * row.delay - shift
            exponential, coefs = Pair(*exp_parts(exponent, -s.im * row.delay)), list(row.coefs)
            for m in range(order + 1):
                total[m] = total[m] + row.total(exponential * horner(coefs, s))
                coefs = along_exponential(coefs, -row.delay)
        return total, plain

    def plain_derivatives(self, s: Pair, order: int, shift: Any) -> list[Pair]:
        found, coefs = [], self.plain if shift is None else scaled(self.plain, jnp.exp(-shift))
        for _ in range(order + 1):
            found.append(Pair.of(horner(coefs, s)))
            coefs = derivative(coefs)
        return found

    def envelope(self, sigma: jax.Array, shift: Any = 0.0) -> Envelope:
        weights = [jnp.exp(-sigma * row.delay - shift) for row in self.rows]
        return self.weighted_envelope(shift, weights, [row.delay for row in self.rows])

    def weighted_envelope(self, shift: Any, weights: list[Any], rates: list[Any]) -> Envelope:
        unit, sizes = jnp.exp(-shift), []
        inherited = scaled(self.first.rounding, unit)
        for row, weight, rate in zip(self.rows, weights, rates, strict=True):
            sizes.append(RowSize(scaled(moduli(row.coefs), weight), rate))
            inherited = add(inherited, row.total(scaled(row.rounding, weight)))
        return envelope(scaled(moduli(self.plain), unit), sizes, inherited)

    def variation(self, spread: Self, sigma: jax.Array) -> Variation:
        total = Variation(moduli(spread.plain), moduli(spread.plain))
        for row, play in zip(self.rows, spread.rows, strict=True):
            share = row_variation(
                moduli(row.coefs), moduli(play.coefs), row.delay, play.delay, sigma
            )
            total = Variation(*map(add, total, row.total(share)))
        return total

    @classmethod
    def follows_chains(cls, form: QuasiPolynomial) -> bool:
        rows, is_short = leading_rows(form), len(form.delays) <= _MOST_SEPARATE_ROWS
        is_plain = bool(rows) and is_short and form.is_real and not form.kernels
        return is_plain and torus_of(form, rows).is_independent

    def own_floor(self) -> Floor:
        return floor_of(self)

    def chains(self, spread: Self) -> Chains:
        return chains_of(self, spread)

    def clear_above(self, spread: Self, line: Line) -> jax.Array:
        return handover_of(self, spread, line)

    def count_beside_chains(
        self, spread: Self, line: Line, height: jax.Array, chords: tuple[jax.Array, jax.Array]
    ) -> TileCount:
        return count_beside(self, spread, line, height, chords)

    def dominance(self, sigma: jax.Array) -> Dominance:
        sizes = self.envelope(sigma).size
        margin = leading_margin(self.form, sigma) if self.is_neutral else None
        return self.dominance_over(sizes, degree_of(sizes), margin)

    def outer_estimate(self, s: Pair, degree: jax.Array) -> jax.Array:
        angle = super().outer_estimate(s, degree)
        if not self.is_neutral:
            return angle
        is_full = degree == len(self.plain) - 1
        return angle + jnp.where(is_full, leading_angle(self.form, s.joined()), 0.0)

    def line_radius(self, sigma: jax.Array) -> jax.Array:
        radius = self.root_radius(sigma)
        if not self.is_neutral:
            return radius
        return jnp.fmin(radius, jnp.hypot(sigma, chain_height(self.form, sigma, radius)))

    def leaps(self, sigma: jax.Array) -> Callable[[jax.Array, jax.Array], Any] | None:
        if not self.is_neutral or self.form.kernels:
            return None
        return leaps_along(self.form, sigma, self.envelope(sigma).size)

    def skips(self, sigma: jax.Array, shift: Any) -> Callable[[Any, Any], Skip] | None:
        """Where one delayed row outweighs all the rest, as it does at a high gain."""
        if not self.skips_turns:
            return None
        coefs, delays = jnp.asarray(self.form.coefs), jnp.asarray(self.form.delays)
        coefs *= jnp.exp(jnp.where(coefs.any(axis=1), -sigma * delays - shift, 0.0))[:, None]
        weights = horner(list(jnp.abs(coefs.T)), 0.5 * self.root_radius(sigma))
        heaviest = jnp.argmax(jnp.where(delays > 0, weights, -1.0))
        others, delay = jnp.abs(coefs).at[heaviest].set(0.0).sum(axis=0), delays[heaviest]
        row = list(coefs[heaviest] if self.form.is_real else map(Pair.of, coefs[heaviest]))
        rest = add(list(others), scaled(self.envelope(sigma, shift).slack, _SKIP_SLACKS))

        def skip(omega: jax.Array, most: jax.Array) -> Skip:
            reach = jnp.minimum(jnp.abs(omega) + _FIRST_SKIP / delay, most)
            turns = whole_turns(row, rest, delay, Pair(sigma, omega), reach)
            return Skip(jnp.where(turns > 0, turns * 2 * jnp.pi / delay, 0.0), turns)

        return skip

    def chain_turns(self) -> jax.Array | float:
        """More where the march leaps far."""
        part = None if self.form.kernels else difference_of(self.form)
        if part is None or not part.has_closed_form:
            return _CHAIN_TURNS
        return jnp.where(jnp.count_nonzero(part.gains) > 1, 10, 1) * _CHAIN_TURNS

    def differentiable_root(self, root: jax.Array) -> jax.Array:
        whole, root = self.for_tiles(self.form), lax.stop_gradient(root)  # idle rows have slopes
        shift = lax.stop_gradient(whole.shift(root.real))

        def value_and_slope(s: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, slope = whole.derivatives(Pair.of(s), 1, shift)[0]
            return value.joined(), slope.joined()

        # The slope of a double root that rounding has split.
        bounds, near = self.envelope(root.real, shift), jnp.abs(root)
        least = jnp.sqrt(horner(bounds.slack, near)) * jnp.sqrt(horner(bounds.second, near))
        return with_implicit_derivative(value_and_slope, root, least + 1e-100)

    @classmethod
    def approximant(cls, forms: QuasiPolynomial) -> QuasiPolynomial:
        return forms

    @classmethod
    def margin_by_frequency(
        cls, form: Any, change: Any, multiples: tuple[int, ...], is_wanted: jax.Array
    ) -> Crossed | None:
        if form.kernels:
            return None
        height = jnp.where(is_wanted, cls.of(form).root_radius(jnp.zeros(())), jnp.inf)
        return first_crossing(cls.for_tiles, form, multiples, change.delays, height)


def split_rows(form: QuasiPolynomial) -> list[Row]:
    """Take a form apart, leaving its kernels aside."""
    coefs, delays = jnp.asarray(form.coefs), jnp.asarray(form.delays)
    count, length = coefs.shape

    def row(index: Any, length: int) -> Row:
        columns = (coefs[index, k] for k in range(length))
        errors = () if form.rounding is None else [form.rounding[index, k] for k in range(length)]
        numbers = tuple(columns if form.is_real else map(Pair.of, columns))
        return Row(numbers, delays[index], tuple(errors))

    is_stacked = count > _MOST_SEPARATE_ROWS and not form.kernels
    groups: Iterable[Any] = [slice(1, None)] if is_stacked else range(1, count)
    shorter = length if form.neutral or form.kernels else max(length - 1, 1)
    return [row(0, length), *(row(index, shorter) for index in groups)]
