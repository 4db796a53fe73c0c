"""The first point of a ray of parameters at which the number of unstable roots can change."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.margins.balls import Ball, rotation
from tdsjax.margins.crossing import Ray, chain_excess, follow
from tdsjax.margins.family import NO_BOUNDS, AffineFamily, Patch
from tdsjax.margins.single_phase import single_phase_margin
from tdsjax.margins.steps import Ending, Walked, walk
from tdsjax.margins.tail import Tail, tail_of
from tdsjax.model.forms import Analytic, Array, Factored, QuasiPolynomial
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.elementary import cexp
from tdsjax.numerics.errors import INFINITE, UNDECIDED, is_traced, warn_uncertified
from tdsjax.spectrum.count import Count
from tdsjax.spectrum.evaluators.factored.evaluator import factored_evaluator

HORIZON = 1e18
"""A ray that is shown to be clear this far is taken as clear for ever."""

_FAR_ENOUGH = 1e12  # the same, but uncertified, where the bounds give out earlier
_RESOLUTION = 1e-11
_MOST_TURNS = 24


def first_event(
    ray: Ray,
    limit: Array | float,
    count: Count,
    *,
    from_stable: bool,
    is_single_delay: bool = False,
) -> Walked:
    """Walk from an origin with that count. The distance has implicit derivatives.

    It is zero if a root is on the axis there, or right of it and ``from_stable`` is set.
    """
    # The search sees no derivatives, so the value and the gradient share its compiled code.
    fixed, end = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, (ray, limit))
    search = _search_frequencies if is_single_delay else _search_steps
    return _differentiable(ray, limit, search(fixed, end, count, np.bool_(from_stable)))


def _search(
    method: Callable[..., Walked], ray: Ray, limit: Array, count: Count, from_stable: Array
) -> Walked:
    is_unknown = (count.number == UNDECIDED) & ~count.on_line
    is_wanted = jnp.where(from_stable, count.is_stable, ~count.on_line & ~is_unknown)
    is_wanted &= count.number != INFINITE
    walked = method(ray, limit, is_wanted)
    ending = jnp.where(is_wanted, walked.ending, Ending.AT_START)
    return Walked(
        jnp.where(is_wanted & (ending != Ending.CLEAR), walked.distance, 0.0),
        # Any frequency will do where there is no crossing, but zero is often a singular point.
        jnp.where(ending == Ending.CROSSING, walked.frequency, 1.0),
        jnp.where(is_unknown, Ending.UNDECIDED, ending),
        walked.certified & (count.certified | count.on_line) & ray.family.certifies,
    )


@jax.jit
def _differentiable(ray: Ray, limit: jax.Array, walked: Walked) -> Walked:
    distance = follow(ray, jnp.stack([walked.distance, walked.frequency]), walked.ending)[0]
    is_clear = (walked.ending == Ending.CLEAR) | (walked.ending == Ending.FAR)
    return walked._replace(distance=jnp.where(is_clear, limit, distance))


def reported(walked: Walked, origin: Array | float = 0.0) -> jax.Array:
    """origin + distance, or NaN. Where values are concrete, warns of what was not shown."""
    is_lost = walked.ending == Ending.UNDECIDED
    reached = origin + walked.distance
    if is_traced((is_lost, walked.certified)):
        pass
    elif is_lost.any():
        known = lax.stop_gradient(jnp.min(jnp.where(is_lost, reached, jnp.inf)))
        warn_uncertified(
            f"The result is NaN: the bounds could not decide what happens beyond {float(known):.6g}"
            ". Use tds.stability_intervals on a finite range, or start where the coefficient of "
            "the highest power of s is not zero."
        )
    elif (walked.ending == Ending.FAR).any():
        warn_uncertified(
            f"No root meets the axis up to {_FAR_ENOUGH:.0e}, which is taken to mean never. Beyond "
            "that the roots come too close to the axis for the bounds to decide."
        )
    elif (walked.ending == Ending.ESSENTIAL).any():
        warn_uncertified(
            "The limit is where the chains of a neutral system reach the axis. Roots of very high "
            "frequency may cross slightly earlier, while the chains' gain is within 0.2% of 1."
        )
    elif not walked.certified.all():
        warn_uncertified(
            f"A crossing may have been missed: {NO_BOUNDS}, or a neutral chain is near the axis."
        )
    return jnp.where(is_lost, jnp.nan, reached)


def _by_frequency(ray: Ray, limit: jax.Array, is_wanted: jax.Array) -> Walked:
    form, change = jax.jvp(ray.form, (0.0,), (1.0,))
    walked = single_phase_margin(form, change.delays, is_wanted)
    return walked._replace(ending=jnp.where(walked.distance >= limit, Ending.CLEAR, walked.ending))


def _by_steps(ray: Ray, limit: jax.Array, is_wanted: jax.Array) -> Walked:
    form, length = ray.form(0.0), jnp.minimum(limit, HORIZON)
    offset = jnp.min(jnp.where(ray.direction != 0, jnp.abs(ray.origin / ray.direction), HORIZON))

    def segment(middle: jax.Array, half: jax.Array) -> tuple[Patch, Tail]:
        patch = ray.family.patch(ray.origin + middle * ray.direction, half * ray.direction[None])
        return patch, tail_of(patch)

    def resolution(distance: jax.Array) -> jax.Array:
        return _RESOLUTION * (distance + 1e-3 * offset) + 1e-60

    if isinstance(ray.family, AffineFamily):
        # Where only delays change, their phases are periodic: first try one period, in which
        # no root on the axis means none on the whole ray. Both walks share one compiled loop.
        turns, is_periodic = _turns(ray.family.change(ray.direction).rows)

        def either(is_open: jax.Array, by_phase: jax.Array) -> tuple[jax.Array, Walked]:
            def piece(middle: jax.Array, half: jax.Array) -> tuple[Patch, Tail]:
                patch, tail = segment(*(jnp.where(by_phase, 0.0, x) for x in (middle, half)))
                windings = jnp.where(by_phase, turns, 0.0)
                return _turned(patch, windings * middle, windings * half), tail

            walked = walk(
                piece,
                form,
                jnp.where(by_phase, 2 * jnp.pi, length),
                lambda distance: jnp.where(by_phase, 1e-5, resolution(distance)),
                is_open & (~by_phase | is_periodic),
            )
            return is_open & (walked.ending != Ending.CLEAR), walked

        both = lax.scan(either, is_wanted, jnp.array([True, False]))[1]
        walked = jax.tree.map(lambda x: jnp.where(both.ending[0] == Ending.CLEAR, x[0], x[1]), both)
    else:
        walked = walk(segment, form, length, resolution, is_wanted)
    if form.neutral:
        walked = _onto_chain(ray, walked)
    # A leading coefficient that grows from zero brings roots from infinity, on either side.
    is_unknown = (walked.ending == Ending.ESCAPE) & ~_loses_degree(ray, walked.distance)
    if isinstance(form, Factored) and min(form.wiring.powers) < 0:
        # The steps see the numerator, whose cancelled zeros are no roots.
        there = factored_evaluator(cast(Factored, ray.form(walked.distance)))
        is_unknown |= (walked.ending == Ending.CROSSING) & there.is_cancelled(1j * walked.frequency)
    ending = jnp.where(is_unknown, Ending.UNDECIDED, walked.ending)
    is_far = walked.distance * jnp.abs(ray.direction).max() > _FAR_ENOUGH * (
        1 + jnp.abs(ray.origin).max()
    )
    is_far &= ending == Ending.UNDECIDED
    return walked._replace(ending=jnp.where(is_far, Ending.FAR, ending))


_search_frequencies = quick_jit(partial(_search, _by_frequency))
_search_steps = quick_jit(partial(_search, _by_steps))


def _turns(change: QuasiPolynomial) -> tuple[jax.Array, jax.Array]:
    """Integers in the ratios of the delays' changes; whether they exist and nothing else moves."""
    rates = change.delays
    ratios = rates / jnp.min(jnp.where(rates > 0, rates, jnp.inf))
    multiples = jnp.arange(1, _MOST_TURNS + 1)[:, None] * ratios
    is_whole = (jnp.abs(multiples - jnp.round(multiples)) <= 1e-14 * multiples).all(axis=1)
    others = sum(jnp.abs(part).sum() for part in jax.tree.leaves((change.coefs, change.kernels)))
    is_periodic = is_whole.any() & (others == 0) & (rates >= 0).all()
    return jnp.round(multiples[jnp.argmax(is_whole)]), is_periodic


def _turned(patch: Patch, angles: jax.Array, reaches: jax.Array) -> Patch:
    """A patch of one span, with each row j also multiplied by exp(-i (angles + t reaches)[j])."""
    assert not isinstance(patch.form, Analytic)
    form, spread, slope = patch.form.rows, patch.spread.rows, patch.slopes[0].rows
    rows = (slice(None),) + (None,) * (form.coefs.ndim - 1)
    factor = rotation(Ball(-angles, jnp.abs(reaches))).take(rows)
    coefs = spread.coefs.times(factor)
    rate = slope.coefs.times(factor).plus(coefs.scaled(-1j * reaches[rows]))
    return Patch(
        patch.form.with_rows(replace(form, coefs=form.coefs * cexp(-1j * angles)[rows])),
        patch.spread.with_rows(replace(spread, coefs=coefs)),
        (patch.slopes[0].with_rows(replace(slope, coefs=rate)),),
    )


def _loses_degree(ray: Ray, t: jax.Array) -> jax.Array:
    """Whether the leading coefficient has all but vanished at t."""
    first, last = ray.form(jnp.zeros(())), ray.form(t)
    if not (isinstance(first, QuasiPolynomial) and isinstance(last, QuasiPolynomial)):
        return jnp.array(False)
    before, after = first.coefs[0, -1], last.coefs[0, -1]
    if first.is_matrix:
        before, after = (jnp.linalg.norm(lead, -2) for lead in (before, after))
    return jnp.abs(after) < 1e-6 * jnp.abs(before)


def _onto_chain(ray: Ray, walked: Walked) -> Walked:
    """Move an ending at the essential spectrum onto the point where the chains reach the axis."""

    def improve(state: tuple) -> tuple:
        t, _, rounds = state
        excess, slope = jax.jvp(lambda t: chain_excess(ray.form(t)), (t,), (jnp.ones(()),))
        return t - excess / slope, excess, rounds + 1

    is_chain = walked.ending == Ending.ESSENTIAL
    t, excess, _ = lax.while_loop(
        lambda state: is_chain & (jnp.abs(state[1]) > 1e-13) & (state[2] < 40),
        improve,
        (walked.distance, jnp.ones(()), 0),
    )
    is_found = is_chain & (jnp.abs(excess) < 1e-9) & (jnp.abs(t - walked.distance) <= 0.05 * t)
    return walked._replace(
        distance=jnp.where(is_found, t, walked.distance),
        ending=jnp.where(is_chain & ~is_found, Ending.ESCAPE, walked.ending),
    )
