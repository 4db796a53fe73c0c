"""The margin of f(s) = sum_m A_m(s) z^m with z = exp(-s rate t): one delay and its multiples.

A root can be at s = i w only where a real function g(w) vanishes, and the phase of z then gives t.
For A + B z it is |A|^2 - |B|^2. A march over w, in steps that a bound of g'' shows to pass no zero,
finds every such frequency.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.circle import Gap, circle_gap, curve_of, phase_error
from tdsjax.bounds.sums import safe_step
from tdsjax.model.forms import Array, QuasiPolynomial
from tdsjax.numerics.elementary import TINY
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.numerics.polynomials import add, horner
from tdsjax.numerics.status import Status
from tdsjax.spectrum.evaluators.cells import Crossed
from tdsjax.spectrum.evaluators.march import MAX_STEPS, Step, march
from tdsjax.spectrum.evaluators.scalar import ScalarEvaluator

_PHASE_ROUNDING = 1e-12  # in turns
_SHARP_PHASE = 1e-7  # of a bound that true errors stay some thousand times below
_MOST_STEPS = 5_000  # with multiples, where a walk can take over from a march that crawls

# The next reach over the last step; at a zero, over the frequency; and at least, over the last one.
_LONG_REACH = (3.0, 0.2, 0.25)
_SHORT_REACH = (1.5, 0.05, 0.5)  # the bounds of a long product loosen fast with the reach


class _Earliest(NamedTuple):
    reach: jax.Array
    has_left_zero: jax.Array
    delay: jax.Array
    frequency: jax.Array
    unsure: jax.Array  # the least delay that a crossing of uncertain phase may have


def first_crossing(
    evaluator_of: Callable[[QuasiPolynomial], ScalarEvaluator],
    form: QuasiPolynomial,
    multiples: Sequence[int],
    rates: jax.Array,
    height: jax.Array,
) -> Crossed:
    """The first t >= 0 at which the form with delays + t * rates has a root on the axis.

    The rates are the ``multiples`` of one number, the form must be stable at t = 0, and
    ``height`` is its root radius. With multiples, the march gives up at a degenerate crossing.
    """
    powers, delays = np.array(multiples), jnp.asarray(form.delays)
    # A delay that belongs to z leaves g alone, and would only shorten the steps.
    common = jnp.min(delays[powers > 0] / powers[powers > 0])
    delays = jnp.maximum(delays - powers * common, 0.0)

    def upwards(coefs: Array) -> Crossed:
        def part(power: int) -> ScalarEvaluator:
            rows = np.union1d(0, np.flatnonzero(powers == power))

            def kept(table: Any) -> jax.Array:
                return jnp.where(powers[rows, None] == power, table[rows], 0)

            own, rounding = jax.tree.map(kept, (coefs, form.rounding))
            return evaluator_of(replace(form, coefs=own, delays=delays[rows], rounding=rounding))

        parts = [part(m) if m in multiples else None for m in range(max(multiples) + 1)]
        return _earliest(parts, common, height)

    if form.is_real:
        found = upwards(form.coefs)
    else:
        # The negative frequencies are the positive ones of the conjugate.
        firsts, frequencies, ends = jax.vmap(upwards)(jnp.stack([form.coefs, jnp.conj(form.coefs)]))
        frequency = jnp.where(firsts[0] <= firsts[1], frequencies[0], -frequencies[1])
        found = Crossed(firsts.min(), frequency, ends.max())
    return found._replace(distance=found.distance * powers.max() / rates.max())


def _earliest(
    parts: Sequence[ScalarEvaluator | None], common: jax.Array, height: jax.Array
) -> Crossed:
    zero, has_multiples = jnp.zeros(()), len(parts) > 2
    growth, share, decay = _SHORT_REACH if has_multiples else _LONG_REACH
    present = {m: part for m, part in enumerate(parts) if part is not None}
    bounds = {m: part.envelope(zero) for m, part in present.items()}
    sizes = add(*(own.size for own in bounds.values()))

    def gap_at(omega: jax.Array, reach: jax.Array) -> Gap:
        # g is a product of two factors for each power of z, which must not overflow.
        size = horner(sizes, omega) + TINY if has_multiples else 1.0
        curves = {}
        for m, part in present.items():
            value, rate = part.derivatives(Pair(0.0, omega), 1)[0]
            curves[m] = curve_of(value, rate, bounds[m], omega, reach, size)
        return circle_gap([curves.get(m) for m in range(len(parts))], reach)

    def step(_: jax.Array, omega: jax.Array, known: _Earliest) -> Step:
        found = gap_at(omega, known.reach)
        gap, slope, bend, noise = found.gap
        is_zero = jnp.abs(gap) <= 2 * noise
        # Leaving a zero, half the safe step keeps g monotone.
        outwards = jnp.where(is_zero, 0.5 * jnp.abs(slope), jnp.sign(gap) * slope)
        room = jnp.maximum(jnp.abs(gap) - noise, noise)
        length = jnp.minimum(safe_step(room, outwards, bend + 1e-300), known.reach)

        # A zero of g at w = 0 would need an infinite delay.
        has_left_zero = known.has_left_zero | (jnp.abs(gap) > 8 * noise) | has_multiples
        phase = Pair.of(-found.second.value * found.first.value.conj()).angle() - omega * common
        # For A + B z, a root moves right where g rises. One that is on the axis at t = 0, to within
        # rounding, has its next visit now if it is about to enter, and a period later otherwise.
        turns = jnp.floor(phase / (2 * jnp.pi) + _PHASE_ROUNDING * jnp.sign(slope))
        phase = jnp.maximum(phase - 2 * jnp.pi * turns, 0.0)
        delay, unsure = phase / omega, known.unsure
        if has_multiples:
            error = phase_error(found) + 4 * jnp.pi * _PHASE_ROUNDING
            may_wrap = ~(jnp.abs(phase - jnp.pi) + error < jnp.pi) | (omega == 0)
            soonest = jnp.where(may_wrap, 0.0, (phase - error) / omega)
            is_unsure = is_zero & (may_wrap | (error > _SHARP_PHASE))
            unsure = jnp.where(is_unsure, jnp.minimum(unsure, soonest), unsure)
        is_earlier = is_zero & has_left_zero & (delay < known.delay)
        reach = jnp.maximum(growth * length, jnp.where(is_zero, share * omega, decay * known.reach))
        delay, frequency = choose(is_earlier, (delay, omega), (known.delay, known.frequency))
        return Step(
            True, length, unsure == 0, _Earliest(reach, has_left_zero, delay, frequency, unsure)
        )

    start = _Earliest(0.25 * height, jnp.array(False), zero + jnp.inf, zero, zero + jnp.inf)
    end = march(step, zero, height, start, _MOST_STEPS if has_multiples else MAX_STEPS)
    status = jnp.where(end.notes.unsure < end.notes.delay, Status.BLURRED, end.status)
    return Crossed(end.notes.delay, end.notes.frequency, status)
