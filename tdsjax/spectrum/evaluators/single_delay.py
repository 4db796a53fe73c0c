"""The margin of f(s) = A(s) + B(s) exp(-s rate t): the common case of one varied delay.

A root can be at s = i w only where g(w) = |A|^2 - |B|^2 vanishes, and the phases then give t.
A march over w, in steps that a bound of g'' shows to pass no zero, finds every such frequency.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.bounds.sums import gain_gap, safe_step
from tdsjax.model.forms import Array, QuasiPolynomial
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.spectrum.evaluators.cells import Crossed
from tdsjax.spectrum.evaluators.march import MAX_STEPS, Step, march
from tdsjax.spectrum.evaluators.scalar import ScalarEvaluator

_PHASE_ROUNDING = 1e-12  # in turns


class _Earliest(NamedTuple):
    reach: jax.Array
    has_left_zero: jax.Array
    delay: jax.Array
    frequency: jax.Array


def first_crossing(
    evaluator_of: Callable[[QuasiPolynomial], ScalarEvaluator],
    form: QuasiPolynomial,
    rates: jax.Array,
    height: jax.Array,
) -> Crossed:
    """The first t >= 0 at which the form with delays + t * rates has a root on the axis.

    The rates that are not zero must all be the same, the form must be stable at t = 0, and
    ``height`` is its root radius.
    """
    is_moving = rates > 0
    # A delay common to B leaves |B| alone, and would only shorten the steps.
    common = jnp.min(jnp.where(is_moving, form.delays, form.delays.max()))

    def upwards(coefs: Array) -> Crossed:
        def part(is_kept: jax.Array, delays: Array) -> ScalarEvaluator:
            kept = jnp.where(is_kept[:, None], coefs, 0)
            return evaluator_of(replace(form, coefs=kept, delays=jnp.where(is_kept, delays, 0.0)))

        parts = part(~is_moving, form.delays), part(is_moving, form.delays - common)
        return _earliest(parts, common, height)

    if form.is_real:
        found = upwards(form.coefs)
    else:
        # The negative frequencies are the positive ones of the conjugate.
        delays, frequencies, ends = jax.vmap(upwards)(jnp.stack([form.coefs, jnp.conj(form.coefs)]))
        frequency = jnp.where(delays[0] <= delays[1], frequencies[0], -frequencies[1])
        found = Crossed(delays.min(), frequency, ends.max())
    return found._replace(distance=found.distance / rates.max())


def _earliest(parts: Sequence[ScalarEvaluator], common: jax.Array, height: jax.Array) -> Crossed:
    zero = jnp.zeros(())
    bounds = [part.envelope(zero) for part in parts]

    def step(_: jax.Array, omega: jax.Array, known: _Earliest) -> Step:
        values, rates = zip(*(x.derivatives(Pair(0.0, omega), 1)[0] for x in parts), strict=True)
        gap, slope, bend, noise = gain_gap(values, rates, bounds, omega, known.reach)
        is_zero = jnp.abs(gap) <= noise
        # Leaving a zero, half the safe step keeps g monotone.
        outwards = jnp.where(is_zero, 0.5 * jnp.abs(slope), jnp.sign(gap) * slope)
        room = jnp.maximum(jnp.abs(gap) - 0.5 * noise, 0.5 * noise)
        length = jnp.minimum(safe_step(room, outwards, bend + 1e-300), known.reach)

        # A zero of g at w = 0 would need an infinite delay.
        has_left_zero = known.has_left_zero | (jnp.abs(gap) > 4 * noise)
        phase = (-values[1] * values[0].conj()).angle() - omega * common
        # A root moves right where g rises. One that is on the axis at t = 0, to within rounding,
        # has its next visit now if it is about to enter, and a period later if it has just left.
        turns = jnp.floor(phase / (2 * jnp.pi) + _PHASE_ROUNDING * jnp.sign(slope))
        delay = jnp.maximum(phase - 2 * jnp.pi * turns, 0.0) / omega
        is_earlier = is_zero & has_left_zero & (delay < known.delay)
        reach = jnp.maximum(3 * length, jnp.where(is_zero, 0.2 * omega, 0.25 * known.reach))
        earliest = choose(is_earlier, (delay, omega), known[2:])
        return Step(True, length, jnp.array(False), _Earliest(reach, has_left_zero, *earliest))

    start = _Earliest(0.25 * height, jnp.array(False), zero + jnp.inf, zero)
    end = march(step, zero, height, start, MAX_STEPS)
    return Crossed(end.notes.delay, end.notes.frequency, end.status)
