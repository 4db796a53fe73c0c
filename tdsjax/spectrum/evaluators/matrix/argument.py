"""Following the argument of a determinant along a segment.

Each sample vouches for an interval on both sides of it (Lemma 5.4). The next sample is placed where
its own interval should just meet the last one, and is taken again, closer, if it does not.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.matrices import (
    MOST_NOISE,
    block_change,
    block_derivatives,
    is_predicted,
    stretched_norms,
)
from tdsjax.numerics.elementary import modulus
from tdsjax.numerics.linear import combined, times
from tdsjax.numerics.pairs import choose
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.march import Segment, Step, march
from tdsjax.spectrum.evaluators.matrix.blocks import Blocks, nearest_root_step, start_vector


class Tile(NamedTuple):
    """What makes a march up a line hold for every member of a tile (Lemma 5.7)."""

    plays: Callable[[jax.Array], jax.Array]  # of each block's factor, up to a modulus of s
    enter: jax.Array  # (discs,) the frequencies of the chords, on which only the centre counts
    leave: jax.Array


class _Sample(NamedTuple):
    """The determinant near a point of a line."""

    point: jax.Array
    angle: jax.Array
    traces: jax.Array  # (blocks - 1,) of D^-1 times each block and the bound on its weight
    reach: jax.Array  # along the line, in both directions, within which the traces predict
    is_blocked: jax.Array
    step: jax.Array  # towards the nearest root
    doubt: jax.Array  # small where that step can be believed


class _Followed(NamedTuple):
    last: _Sample
    turn: jax.Array
    hints: jax.Array  # (2,) estimates of the rightmost root seen and of the nearest one
    distance: jax.Array  # to the nearest


def follow_determinant(
    blocks: Blocks, start: jax.Array, stop: jax.Array, most: int, tile: Tile | None = None
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The change of the argument (NaN unless the march is done), its status, and two hints."""
    segment = Segment.between(start, stop)

    def step(here: jax.Array, there: jax.Array, state: _Followed) -> Step:
        last, is_first = state.last, state.last.reach == 0
        s = jnp.where(is_first, start, segment.at(there).joined())
        found = _sample_at(blocks, s, segment.direction.joined(), tile)
        length, cover = there - here, last.reach + found.reach
        meets = length <= cover
        meeting = last.point + (s - last.point) * (last.reach / cover)
        predicted = _predicted(blocks, last, meeting) - _predicted(blocks, found, meeting)
        turn = found.angle - last.angle
        turn -= 2 * jnp.pi * jnp.round((turn - predicted) / (2 * jnp.pi))

        trend = jnp.where(is_first, 0.0, jnp.clip((found.reach - last.reach) / length, -1, 0.75))
        onwards = found.reach * jnp.maximum(1, 1.8 / (1 - trend))
        again = jnp.maximum(last.reach, jnp.minimum(0.8 * cover, 0.6 * length))
        following = jnp.where(found.reach > 0, jnp.where(meets, onwards, again), jnp.nan)

        estimate = s + jnp.where(jnp.isfinite(found.step), found.step, 0)
        is_rightmost = (found.doubt < 0.7) & (estimate.real > state.hints[0].real)
        distance = jnp.where(found.is_blocked, 0.0, jnp.abs(found.step))
        if tile is not None:  # the roots in the discs are known
            middles, halves = (tile.enter + tile.leave) / 2, (tile.leave - tile.enter) / 2
            is_new = ~(modulus(estimate - lax.complex(s.real, middles)) < halves).any()
            is_rightmost, distance = is_rightmost & is_new, jnp.where(is_new, distance, jnp.inf)
        state = _Followed(
            choose(meets, found, last),
            state.turn + jnp.where(meets & ~is_first, turn, 0),
            jnp.where(jnp.stack([is_rightmost, distance < state.distance]), estimate, state.hints),
            jnp.fmin(distance, state.distance),
        )
        return Step(meets, following, found.is_blocked, state)

    zero, traces = jnp.zeros(()), jnp.zeros(len(blocks.powers) - 1, complex)
    nothing = _Sample(start, zero, traces, zero, jnp.array(False), 0 * start, zero)
    hints = jnp.stack([lax.complex(-jnp.inf, zero), start])
    end = march(
        step, segment.begin, segment.end, _Followed(nothing, zero, hints, zero + jnp.inf), most
    )
    return (
        jnp.where(end.status == Status.DONE, end.notes.turn, jnp.nan),
        end.status,
        end.notes.hints,
    )


def _predicted(blocks: Blocks, sample: _Sample, z: jax.Array) -> jax.Array:
    """The imaginary part of the trace of E(z)."""
    logs = blocks.sizes(sample.point).log
    there, here = jax.vmap(lambda x: blocks.factors(x, logs)[0])(jnp.stack([z, sample.point]))
    return times(sample.traces, (there - here)[1:]).imag


def _sample_at(blocks: Blocks, s: jax.Array, direction: jax.Array, tile: Tile | None) -> _Sample:
    """Factorise D(s) and bound E on the line through s with that unit direction."""
    inverse, (logs, rates) = blocks.invert(s), blocks.sizes(s)
    rows, powers, matrices = blocks.rows[1:], blocks.powers[1:], blocks.matrices[1:]
    size, near = len(inverse.errors), jnp.abs(s)
    if jnp.iscomplexobj(matrices):
        ratios = inverse.matrix @ matrices
    else:
        parts = jnp.concatenate([inverse.matrix.real, inverse.matrix.imag]) @ matrices
        ratios = lax.complex(parts[:, :size], parts[:, size:])
    ratios = ratios * inverse.scales[rows, None, None]
    ratio = combined(blocks.factors(s, logs)[1][1:], ratios)
    step, _, turn = nearest_root_step(ratio, start_vector(size), 3)

    gains = jnp.broadcast_to(jnp.abs(blocks.gains), blocks.rows.shape)[1:]
    speeds = gains * block_derivatives(powers, near, 1.0, rates[rows])[1]
    shares = blocks.errors[1:] * inverse.scales[rows, None] / inverse.errors
    norms = stretched_norms(
        jnp.concatenate([ratios, ratio[None]]),
        inverse.equilibrated,
        jnp.vstack([shares, times(shares.T, speeds)]),
        jnp.append(speeds if tile is None else speeds * modulus(step) + tile.plays(near)[1:], 0),
    )
    norms, slope = norms[:-1], norms[-1]

    is_blocked = inverse.noise > MOST_NOISE
    if tile is not None:
        insides = jnp.minimum(s.imag - tile.enter, tile.leave - s.imag)
        # Both short of their limits, so that the steps do not shrink for ever.
        is_deep = (insides > 0.02 * (tile.leave - tile.enter)).any()
        is_blocked |= ~is_deep & ~is_predicted(1.1 * times(norms, tile.plays(near)[1:]))

    def passed(length: jax.Array) -> jax.Array:
        most, rates = blocks.sizes(s, length * direction)
        growth = jnp.exp(most - logs)[rows]
        change = block_change(norms * gains, slope, powers, near, length, growth, rates[rows])
        if tile is not None:
            change += jnp.where(
                length <= insides.max(), 0.0, times(norms, tile.plays(near + length)[1:])
            )
        return jnp.where(is_predicted(change), length, 0)

    # The longest step that passes, on a coarse geometric ladder and then on a fine one.
    rate = times(norms, speeds) + rates.max() + 1e-150
    rate += jnp.max(jnp.where(powers > 0, (norms * gains) ** (1 / np.maximum(powers, 1)), 0))
    coarse = jax.vmap(passed)(4.0 ** np.arange(-8, 24) / rate).max()
    reach = jax.vmap(passed)(coarse * 4.0 ** (np.arange(16) / 16)).max()
    traces, doubt = jnp.trace(ratios, axis1=1, axis2=2), jnp.abs(step) * rates.max() + turn
    return _Sample(s, inverse.angle, traces, reach, is_blocked, step, doubt)
