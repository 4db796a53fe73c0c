"""Following the arguments of a function and its watched parts by adaptive sampling.

A step is accepted if f'/f is nearly the same at its two ends, and its mean explains the change of
log f. A root near the step would break one or the other.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import EPSILON
from tdsjax.numerics.pairs import choose
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.hints import Hints
from tdsjax.spectrum.evaluators.march import Marched, Segment, Step, march
from tdsjax.spectrum.evaluators.newton import NEAR_ZERO
from tdsjax.spectrum.evaluators.sampled.function import wrap

_MAX_SAMPLES = 200_000


class Logs(NamedTuple):
    """A function f without poles at one point, and after it each watched part."""

    log: jax.Array
    rate: jax.Array  # f'/f
    noise: jax.Array  # the relative rounding error of f; inf where f is zero
    swing: jax.Array  # the share of f that comes from its delays, at most


class Followed(NamedTuple):
    """The end of a march along several legs."""

    angles: jax.Array  # (legs, parts): the continuous change of each argument
    status: jax.Array
    hints: jax.Array


class _Notes(NamedTuple):
    last: Logs
    angles: jax.Array
    hints: Hints
    is_new: jax.Array  # the leg's first point has not been sampled


def follow_legs(
    sample: Callable[[jax.Array], Logs], legs: jax.Array, delay: jax.Array, cuts: int
) -> Followed:
    """March along each (start, stop) in ``legs``. The last ``cuts`` parts must not be negative."""
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(sample, legs[0, 0]))
    is_cut = np.arange(len(blank.log))[::-1] < cuts

    def step(path: Segment, here: jax.Array, there: jax.Array, notes: _Notes) -> Step:
        s, length, last = path.at(there).joined(), there - here, notes.last
        found = sample(s)
        change = found.log - last.log
        predicted = 0.5 * (found.rate + last.rate) * length * path.direction.joined()
        surprise = wrap(change - predicted)
        errors = jnp.maximum(jnp.abs(found.rate - last.rate) * length, 7 * jnp.abs(surprise))
        turn = jnp.where(notes.is_new, 0.0, (predicted + surprise).imag)
        errors = jnp.where(is_cut & (jnp.abs(turn - change.imag) > 1), jnp.inf, errors)
        # Exponentials that matter are sampled at least four times a period.
        waves = jnp.where(jnp.maximum(found.swing, last.swing) > 0.3, length * delay / 1.5, 0.0)
        error = jnp.maximum(errors.max(), waves**2)
        error = jnp.where(notes.is_new, 0.0, jnp.where(jnp.isnan(error), jnp.inf, error))
        is_taken = error <= 1

        first = jnp.fmin(0.125 * (path.end - there), 0.5 / jnp.abs(found.rate).max())
        length = jnp.where(notes.is_new, first, length * jnp.clip(0.8 / jnp.sqrt(error), 0.2, 4.0))
        is_stuck = (length < 2 * EPSILON * jnp.abs(s) + NEAR_ZERO) & ~(
            is_taken & (there >= path.end)
        )
        is_at_zero = is_stuck & (jnp.abs(found.rate[0]) * NEAR_ZERO > 1e-3)
        is_blocked = (found.noise > 0.02) | is_at_zero
        hints = notes.hints.noting(s, found.rate[0], is_blocked)
        notes = _Notes(
            choose(is_taken, found, last),
            notes.angles + jnp.where(is_taken, turn, 0),
            choose(is_taken | is_blocked, hints, notes.hints),
            jnp.array(False),
        )
        return Step(is_taken, jnp.where(is_stuck, jnp.nan, length), is_blocked, notes)

    def leg(before: Marched, ends: jax.Array) -> tuple[Marched, jax.Array]:
        is_wanted, path = before.status == Status.DONE, Segment.between(*ends)
        notes = before.notes._replace(angles=no_angles, is_new=jnp.array(True))
        end = jnp.where(is_wanted, path.end, jnp.nan)
        after = march(partial(step, path), path.begin, end, notes, _MAX_SAMPLES - before.steps)
        after = after._replace(steps=before.steps + after.steps)
        return choose(is_wanted, after, before), after.notes.angles

    zero, no_angles = jnp.zeros(()), jnp.zeros(len(blank.log))
    notes = _Notes(blank, no_angles, Hints.none(legs[0, 0]), jnp.array(True))
    end, angles = lax.scan(leg, Marched(zero, zero, zero, zero + Status.DONE, notes), legs)
    return Followed(angles, end.status, end.notes.hints.guesses)
