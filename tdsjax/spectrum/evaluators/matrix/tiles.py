"""The tiles of a chart of fixed matrices times scalar gains.

A disc comes from the Schur complement at the root (Lemma 5.8), and a line is marched as for one
system with the tile's change counted in (Lemma 5.7). Only those factorise a matrix. The nodes of a
leaf share one inverse, and need only matrix products.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.matrices import (
    BlockChanges,
    block_derivatives,
    block_plays,
    couplings_of,
    row_errors,
    schur_bounds,
)
from tdsjax.bounds.sums import root_count
from tdsjax.bounds.tiles import SETTLED, Disc, DiscBounds, rouche_disc
from tdsjax.model.forms import QuasiPolynomial, Separated
from tdsjax.numerics.elementary import TINY, modulus
from tdsjax.numerics.linear import squared, times
from tdsjax.numerics.pairs import Pair
from tdsjax.numerics.polynomials import monomials
from tdsjax.spectrum.evaluators.cells import TileCount
from tdsjax.spectrum.evaluators.interface import Settled, TileEvaluator
from tdsjax.spectrum.evaluators.matrix.algebraic import AlgebraicEvaluator
from tdsjax.spectrum.evaluators.matrix.argument import Tile, follow_determinant
from tdsjax.spectrum.evaluators.matrix.blocks import Blocks, applied, start_vector, unit
from tdsjax.spectrum.evaluators.matrix.coordinates import sharpened
from tdsjax.spectrum.evaluators.matrix.evaluator import MatrixEvaluator
from tdsjax.spectrum.evaluators.matrix.tile_radius import far_from_algebraic, far_from_roots
from tdsjax.spectrum.evaluators.newton import Iterate, iterate, parabola_step

_MAX_ITERATIONS = 9
_MAX_NODE_ITERATIONS = 40
_MAX_SAMPLES = 2000  # a tile that needs more is quicker to split
_QUADRATIC = 0.1 * SETTLED  # the share of the disc below which a Newton step leaves as little
_WIDEST_DISC = 0.8  # over the longest delay; beyond it the bounds on the exponentials grow fast
_REACHES = np.array(
    [0.75, 0.6, 0.45, 0.3, 0.15]
)  # of the way to where the lifted matrix may be singular
_TURNING = 1e-8  # of a unit vector: times the contraction, it is the error in units of the gap
_BESIDE = 1e-3 * (1 + 1j)  # of the disc: where a leaf's matrix is inverted


class _Null(NamedTuple):
    """D(s) + lift u v* is inverted at a point, and gives the next null vectors."""

    point: jax.Array
    inverse: jax.Array  # (n, n)
    right: jax.Array  # (n,) x of Lemma 5.8
    left: jax.Array  # (n,) y*
    errors: jax.Array  # (n,) of the rows
    noise: jax.Array
    overlap: jax.Array  # v* x, which is 1 less the Schur complement


class _Vectors(NamedTuple):
    right: jax.Array  # (leaves, nodes, n)
    is_settled: jax.Array  # (leaves, nodes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MatrixTiles(TileEvaluator):
    form: Any

    @property
    def blocks(self) -> Blocks:
        form, (rows, powers) = self.form, map(np.array, self.form.placing[:2])
        errors = row_errors(form.matrices, form.rounding, np.zeros(len(rows), bool))
        return Blocks(form.matrices, rows, powers, errors, form.delays, (), form.gains)

    def plays(self, spread: Self, sigma: Any, far: Any, is_convex: bool = False) -> jax.Array:
        """Lemma 5.7: how far the factor of each block varies, for Re s >= sigma and |s| <= far."""
        rows, powers = map(np.array, self.form.placing[:2])
        sizes = jnp.abs(self.form.gains), jnp.abs(spread.form.gains), spread.form.delays[rows]
        return block_plays(*sizes, sigma, far, is_convex) * monomials(far, powers)[0]

    def disc(self, spread: Self, guess: Pair) -> Disc:
        blocks = self.blocks
        size = blocks.matrices.shape[-1]

        def towards_root(s: jax.Array, last: _Null, number: jax.Array) -> Iterate:
            """Two-sided inverse iteration, on a matrix that the lift keeps regular."""
            value, slope = blocks.at(s)
            v, u = unit(last.right), unit(last.left.conj())
            lift = jnp.sqrt(squared(value).sum() / size) + TINY
            inverse = blocks.invert(s, lift * jnp.outer(u, v.conj()))
            matrix = inverse.matrix
            x, y = lift * times(matrix, u), times(matrix.T, v.conj())
            overlap, moving = times(v.conj(), x), times(slope, x)
            # Of g'', the part that is large near another root, where Newton's step would wander.
            bend = -2 * times(times(slope.T, y), times(matrix, moving))
            sizes = times(y, times(value, x)), times(y, moving), bend
            step = parabola_step(*map(Pair.of, sizes)).joined()
            nearness = jnp.sqrt(squared(inverse.matrix).sum()) * lift * modulus(sizes[1])
            is_settled = modulus(step) * (nearness + blocks.delays.max()) <= 0.1 * _QUADRATIC
            is_settled &= modulus(1 - overlap) < 0.5
            # Vectors that are still arbitrary would send the first step anywhere.
            found = _Null(s, inverse.matrix, x, y, inverse.errors, inverse.noise, overlap)
            s = jnp.where(number > 0, s + step, s)
            return Iterate(s, is_settled & (number > 0) | ~jnp.isfinite(s), found)

        start, zero = start_vector(size), jnp.zeros(())
        blank = _Null(
            guess.joined(), jnp.outer(start, start), start, start, start.real, zero, start[0]
        )
        root, is_settled, null = iterate(towards_root, guess.joined(), blank, _MAX_ITERATIONS)

        s, x, y, step = null.point, null.right, null.left, modulus(root - null.point)
        near, rates = jnp.abs(s), blocks.delays[blocks.rows]
        scales = jnp.exp(-s.real * rates - blocks.shift(s))
        value, slope = (
            factors @ (y @ blocks.matrices @ x) for factors in blocks.factors(s, blocks.shift(s))
        )
        couplings = couplings_of(blocks.matrices, blocks.errors, null.inverse, x, y)
        couplings = jax.tree.map(lambda sizes: sizes * scales, couplings)

        def within(radius: jax.Array) -> BlockChanges:
            growth = jnp.exp(rates * radius)
            _, speed, bend = block_derivatives(blocks.powers, near + radius, growth, rates)
            plays = self.plays(spread, jnp.abs(s.real) + radius, near + radius, True) * growth
            return BlockChanges(jnp.abs(blocks.gains) * speed, jnp.abs(blocks.gains) * bend, plays)

        own, sizes = within(zero), (modulus(value / null.overlap), modulus(slope))
        slack = 2 * times(modulus(y), null.errors) * modulus(x).max()  # the centre's and a member's
        found = Pair.of(jnp.where(is_settled, root, jnp.nan))

        def disc_within(reach: jax.Array) -> Disc:
            curvature, *changes = schur_bounds(couplings, own, within(reach), reach, null.noise)
            at_root, at_reach = (DiscBounds(slack, change, zero) for change in changes)
            # Lemma 2.2 expects a cubic iteration, so this one's step must be that much smaller.
            last = step * SETTLED / _QUADRATIC
            return rouche_disc(found, last, (*sizes, curvature), at_root, at_reach, reach)

        farthest = (1 - own.play @ couplings.whole) / (own.speed @ couplings.whole + TINY)
        farthest = jnp.minimum(jnp.maximum(farthest, TINY), _WIDEST_DISC / rates.max())
        discs = jax.vmap(disc_within)(_REACHES * farthest)
        disc = jax.tree.map(lambda x: x[jnp.argmax(discs.outer)], discs)
        estimate = (slack + own.play @ couplings.direct) / modulus(slope)
        return disc._replace(inner=jnp.where(disc.outer > 0, disc.inner, estimate))

    def count_tile(
        self, spread: Self, sigma: jax.Array, chords: tuple[jax.Array, jax.Array], is_real: bool
    ) -> TileCount:
        blocks = self.blocks
        growth = jnp.exp(jnp.abs(sigma) * spread.form.delays - sigma * blocks.delays)[blocks.rows]
        far_from = far_from_algebraic if self.form.placing.algebraic else far_from_roots
        radius, outer_angle = far_from(self.form, blocks, jnp.abs(spread.form.gains), growth)
        top = lax.complex(sigma, jnp.maximum(radius, 1e-3 * jnp.abs(sigma)) + 1e-100)
        bottom = lax.complex(sigma, 0.0) if is_real else top.conj()
        tile = Tile(partial(self.plays, spread, jnp.abs(sigma)), *chords)
        turn, _, hints = follow_determinant(blocks, bottom, top, _MAX_SAMPLES, tile)
        count = root_count(turn, outer_angle(top), None if is_real else outer_angle(bottom))
        # A real root to the right of a followed one is hidden behind that.
        beyond = lax.complex(sigma + 4 * (chords[1] - chords[0]).max(), 0.0)
        return TileCount(count, sigma, sigma, jnp.append(hints, beyond))

    def settle(self, guesses: jax.Array, discs: Disc, predicts: jax.Array) -> Settled:
        """Residual inverse iteration (Neumaier 1985), with one inverse for each leaf."""
        form, size = self.form, self.form.matrices.shape[-1]
        gains, delays = (x.T.reshape(*guesses.shape, -1) for x in (form.gains, form.delays))

        def blocks_at(gains: jax.Array, delays: jax.Array) -> Blocks:
            return self.blocks._replace(gains=gains, delays=delays)

        def shared(gains: jax.Array, delays: jax.Array, s: jax.Array) -> tuple[jax.Array, ...]:
            """The null vectors beside the root, and the inverse without its pole."""
            inverse = blocks_at(gains.mean(axis=0), delays.mean(axis=0)).invert(s).matrix
            left = unit(start_vector(size) @ inverse)
            right = unit(inverse @ left.conj())
            x, y = inverse @ unit(right.conj() @ inverse).conj(), right.conj() @ inverse
            return right, unit(y), inverse - jnp.outer(x, y) / (right.conj() @ x)

        right, left, inverse = jax.vmap(shared)(gains, delays, discs.root + _BESIDE * discs.outer)
        factors_at = jax.vmap(jax.vmap(lambda *x: blocks_at(*x[:2]).factors(x[2], 0.0)))

        def step(s: jax.Array, last: _Vectors, _: jax.Array) -> Iterate:
            images = applied(form.matrices, last.right)  # (leaves, nodes, blocks, n)
            projections = (images * left[:, None, None]).sum(axis=-1)
            factors, slopes = factors_at(gains, delays, s)
            move = -(factors * projections).sum(axis=-1) / (slopes * projections).sum(axis=-1)
            residual = ((factors + slopes * move[..., None])[..., None] * images).sum(axis=-2)
            change = residual @ inverse.mT
            # The step alone could be small by chance, while the vector is still turning.
            is_settled = modulus(move) <= 0.2 * discs.error[:, None]
            turning = jnp.maximum(_TURNING, discs.error / discs.outer)[:, None]
            is_settled &= squared(change).sum(axis=-1) <= turning**2
            is_lost = ~(modulus(s + move - discs.root[:, None]) < discs.outer[:, None])
            return Iterate(
                s + move, is_settled | is_lost, _Vectors(last.right - change, is_settled)
            )

        vectors = jnp.broadcast_to(right[:, None], (*guesses.shape, size))
        start = _Vectors(vectors, jnp.zeros(guesses.shape, bool))
        roots, _, last = iterate(step, guesses, start, _MAX_NODE_ITERATIONS)
        return Settled(jnp.where(last.is_settled, roots, jnp.nan), jnp.ones(guesses.shape, bool))


@dataclass(frozen=True)
class SeparatedEvaluator(MatrixEvaluator):
    """Only seeds are solved alone in this form, since adding up its blocks may cancel."""

    has_tiles = True

    @classmethod
    def of(cls, form: Any) -> Any:
        return (AlgebraicEvaluator if form.placing.algebraic else MatrixEvaluator).of(form.rows)

    @classmethod
    def for_chart(cls, form: Any, samples: Any) -> Separated:
        return sharpened(form, samples)

    @classmethod
    def for_tiles(cls, form: Any) -> MatrixTiles:
        return MatrixTiles(form)

    @classmethod
    def approximant(cls, forms: Any) -> QuasiPolynomial:
        return forms.rows
