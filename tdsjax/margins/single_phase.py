"""The margin of f(s) = A(s) + B(s) exp(-s rate t): the common case of one varied delay.

A root can be at s = i w only where g(w) = |A|^2 - |B|^2 vanishes, and the phases then give t.
A march over w, in steps that a bound of g'' shows to pass no zero, finds every such frequency.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.margins.steps import Ending, Walked
from tdsjax.model.forms import Array, QuasiPolynomial
from tdsjax.numerics.pairs import Pair
from tdsjax.spectrum.evaluators.march import safe_step
from tdsjax.spectrum.evaluators.rows import Terms, derivatives, envelope, horner, terms_of
from tdsjax.spectrum.evaluators.scalar import scalar_evaluator

_MOST_STEPS = 2_000_000


class _State(NamedTuple):
    frequency: jax.Array
    reach: jax.Array
    steps: jax.Array
    has_left_zero: jax.Array
    least: jax.Array
    best: jax.Array


def single_phase_margin(form: QuasiPolynomial, rates: jax.Array, is_wanted: jax.Array) -> Walked:
    """The first t >= 0 at which the scalar form with delays + t * rates has a root on the axis.

    It is inf if there is none. The rates that are not zero must all be the same, and the form must
    be stable at t = 0.
    """
    height = scalar_evaluator(form).radius(jnp.zeros(()))
    rate, is_moving = rates.max(), rates > 0
    is_wanted &= jnp.isfinite(height)
    # A delay common to B leaves |B| alone, and would only shorten the steps.
    common = jnp.min(jnp.where(is_moving, form.delays, form.delays.max()))

    def part(coefs: Array, is_kept: jax.Array, delays: Array) -> Terms:
        kept = jnp.where(is_kept[:, None], coefs, 0)
        return terms_of(replace(form, coefs=kept, delays=jnp.where(is_kept, delays, 0.0)))

    def upwards(coefs: Array) -> _State:
        fixed = part(coefs, ~is_moving, form.delays)
        moving = part(coefs, is_moving, form.delays - common)
        return _march(fixed, moving, common, jnp.where(is_wanted, height, -1.0))

    if form.is_real:
        end = upwards(form.coefs)
        least, frequency, is_done = end.least, end.best, end.frequency > height
    else:
        ends = jax.vmap(upwards)(jnp.stack([form.coefs, jnp.conj(form.coefs)]))
        least, is_done = ends.least.min(), jnp.all(ends.frequency > height)
        frequency = jnp.where(ends.least[0] <= ends.least[1], ends.best[0], -ends.best[1])
    is_done &= is_wanted
    ending = jnp.where(is_done, Ending.CROSSING, Ending.UNDECIDED)
    return Walked(jnp.where(is_done, least / rate, 0.0), frequency, ending, jnp.array(True))


def _march(fixed: Terms, moving: Terms, common: jax.Array, height: jax.Array) -> _State:
    parts = [(terms, envelope(terms, jnp.zeros(()))) for terms in (fixed, moving)]

    def advance(state: _State) -> _State:
        omega, reach = state.frequency, state.reach
        values, gap = [], jnp.zeros(())
        slope = bend = noise = gap
        for sign, (terms, bounds) in zip((1, -1), parts, strict=True):
            value, rate = derivatives(terms, Pair(0.0, omega), 1)[0]
            most_bend = horner(bounds.second, omega + reach)
            most_rate = abs(rate) + reach * most_bend
            slack = horner(bounds.slack, omega)
            values.append(value)
            gap += sign * value.norm2()
            slope += sign * 2 * value.dot(Pair(-rate.im, rate.re))
            bend += 2 * (most_rate**2 + most_bend * (abs(value) + reach * most_rate))
            noise += slack * (2 * abs(value) + slack)
        is_zero = jnp.abs(gap) <= noise
        # Leaving a zero, half the safe step keeps g monotone.
        outwards = jnp.where(is_zero, 0.5 * jnp.abs(slope), jnp.sign(gap) * slope)
        room = jnp.maximum(jnp.abs(gap) - 0.5 * noise, 0.5 * noise)
        step = jnp.minimum(safe_step(room, outwards, bend + 1e-300), reach)
        # A zero of g at w = 0 would need an infinite delay.
        has_left_zero = state.has_left_zero | (jnp.abs(gap) > 4 * noise)
        phase = (-values[1] * values[0].conj()).angle() - omega * common
        # A root moves right where g rises. One that is on the axis at t = 0, to within rounding,
        # has its next visit now if it is about to enter, and a period later if it has just left.
        turns = jnp.floor(phase / (2 * jnp.pi) + 1e-12 * jnp.sign(slope))
        delay = jnp.maximum(phase - 2 * jnp.pi * turns, 0.0) / omega
        is_better = is_zero & has_left_zero & (delay < state.least)
        return _State(
            omega + step,
            jnp.maximum(3 * step, jnp.where(is_zero, 0.2 * omega, 0.25 * reach)),
            state.steps + 1,
            has_left_zero,
            jnp.where(is_better, delay, state.least),
            jnp.where(is_better, omega, state.best),
        )

    def is_running(state: _State) -> jax.Array:
        return (state.frequency <= height) & (state.steps < _MOST_STEPS)

    zero = jnp.zeros(())
    start = _State(zero, 0.25 * height, zero, jnp.array(False), zero + jnp.inf, zero)
    return lax.while_loop(is_running, advance, start)
