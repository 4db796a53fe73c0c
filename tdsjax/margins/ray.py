"""The first point of a ray of parameters at which the number of unstable roots can change."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.margins.events import Ray, differentiable_event, polished
from tdsjax.margins.family import AffineFamily, Family, without_repeats
from tdsjax.margins.steps import Walked, walk
from tdsjax.model.forms import Array
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import INFINITE, UNDECIDED, as_jax, is_traced, on_host, warn_uncertified
from tdsjax.numerics.lanes import in_any_lane, in_groups
from tdsjax.numerics.pairs import choose
from tdsjax.numerics.status import Status
from tdsjax.spectrum.count import Count
from tdsjax.spectrum.evaluators.cells import CellRadius
from tdsjax.spectrum.evaluators.newton import Iterate, iterate
from tdsjax.spectrum.evaluators.registry import kind_of
from tdsjax.spectrum.neutral.strong import chain_excess

HORIZON = 1e18
"""A ray that is shown to be clear this far is taken as clear for ever."""

_FAR_ENOUGH = 1e12  # the same, but uncertified, where the bounds give out earlier
_RESOLUTION = 1e-11  # of the distance; the last step is then placed by Newton's method
_MARCHES = 256  # lanes in a group: the most whose temporaries stay in a core's cache
_LEAST_STATES = 16  # for these a period is so dear that a near crossing is sought first
_NEAR_PHASE = (
    12.0  # of a delay at the root radius, which is a few times the frequency of a crossing
)
_WALKS = 16  # few lanes need one, and it is long


def first_event(ray: Ray, limit: Array | float, count: Count, *, from_stable: bool) -> Walked:
    """Walk from an origin with that count. The distance has implicit derivatives.

    It is zero if a root is on the axis there, or right of it and ``from_stable`` is set.
    """
    fixed, end = _fixed((ray, limit))
    fixed = fixed._replace(family=without_repeats(fixed.family))
    walked = _search_steps(fixed, end, count, np.bool_(from_stable))
    return _differentiable(ray, limit, walked)


def first_loss(
    ray: Ray, count: Count, multiples: tuple[int, ...], spare: Callable[[], Ray]
) -> Walked:
    """The same from a stable origin, on an endless ray whose delays grow in these ratios.

    A march over frequency decides. With multiples it gives up at a degenerate crossing, such as
    that of a double root; then ``spare()``, the same ray in another form, is walked.
    """
    marched = _search_frequencies(_fixed(ray), count, multiples)
    marched = _differentiable(ray, np.inf, marched)
    if max(multiples) == 1:
        return marched
    is_open = count.is_stable & (on_host(marched.status) == Status.STEP_LIMIT)
    if not is_traced(is_open):
        return first_event(spare(), np.inf, count, from_stable=True) if is_open else marched

    def walked() -> Walked:
        other = spare()
        found = _search_open(is_open, _fixed(other), count)
        found = found._replace(status=jnp.where(is_open, found.status, Status.DONE))
        return choose(is_open, _differentiable(other, np.inf, found), marched)

    return lax.cond(in_any_lane(is_open), walked, lambda: marched)


def _fixed(tree: Any) -> Any:
    """A search sees no derivatives, so the value and the gradient share its compiled code."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, tree)


def _search(
    method: Callable[..., Walked], ray: Ray, limit: Any, count: Count, from_stable: Any
) -> Walked:
    is_unknown = (count.number == UNDECIDED) & ~count.on_line
    is_wanted = jnp.where(from_stable, count.is_stable, ~count.on_line & ~is_unknown)
    is_wanted &= count.number != INFINITE
    walked = method(ray, limit, is_wanted)
    status = jnp.where(is_wanted, walked.status, Status.AT_START)
    return Walked(
        jnp.where(is_wanted & (status != Status.DONE), walked.distance, 0.0),
        # Any frequency will do where there is no crossing, but zero is often a singular point.
        jnp.where(status == Status.ON_ROOT, walked.frequency, 1.0),
        jnp.where(is_unknown, jnp.maximum(count.status, Status.INVALID), status).astype(int),
        walked.certified & (count.certified | count.on_line) & ray.family.certifies,
    )


@quick_jit
def _differentiable(ray: Ray, limit: Array | float, walked: Walked) -> Walked:
    distance = differentiable_event(
        ray, jnp.stack([walked.distance, walked.frequency]), walked.status
    )[0]
    is_clear = (walked.status == Status.DONE) | (walked.status == Status.FAR)
    return walked._replace(distance=jnp.where(is_clear, limit, distance))


def reported(walked: Walked, family: Family, origin: Array | float = 0.0) -> jax.Array:
    """origin + distance, or NaN. Where values are concrete, warns of what was not shown."""
    walked = on_host(walked)
    is_lost = _is_lost(walked.status)
    reached = origin + walked.distance
    if is_traced((is_lost, walked.certified)):
        pass
    elif is_lost.any():
        cause = jnp.where(is_lost, walked.status, 0).max()
        known = lax.stop_gradient(jnp.min(jnp.where(is_lost, reached, jnp.inf)))
        warn_uncertified(
            f"The result is NaN: the bounds could not decide what happens beyond {float(known):.6g}"
            f". Use tds.stability_intervals on a finite range. {Status(int(cause)).message}"
        )
    elif (walked.status == Status.FAR).any():
        warn_uncertified(
            f"No root meets the axis up to {_FAR_ENOUGH:.0e}, which is taken to mean never. "
            + Status.FAR.message
        )
    elif (walked.status == Status.ON_CHAIN).any():
        warn_uncertified(
            "The limit is where the chains of a neutral system reach the axis. Roots of very high "
            "frequency may cross slightly earlier, while the chains' gain is within 0.2% of 1."
        )
    elif not walked.certified.all():
        doubt = Status.NEAR_CHAIN if family.certifies else Status.SAMPLED
        warn_uncertified(f"A crossing may have been missed. {doubt.message}")
    if not is_traced(is_lost) and not is_lost.any():
        return as_jax(reached)
    return jnp.where(is_lost, jnp.nan, reached)


def _is_lost(status: jax.Array) -> jax.Array:
    return (status >= Status.INVALID) & (status < Status.FAR)


def _by_frequency(
    multiples: tuple[int, ...], is_wanted: jax.Array, ray: Ray, limit: jax.Array
) -> Walked:
    form, change = jax.jvp(ray.form, (0.0,), (1.0,))
    if (crossed := kind_of(form).margin_by_frequency(form, change, multiples, is_wanted)) is None:
        return _by_steps(ray, limit, is_wanted)
    if max(multiples) > 1:  # the march loses more digits to rounding than the function does
        distance, frequency = polished(ray, crossed.distance, crossed.frequency)
        crossed = crossed._replace(distance=distance, frequency=frequency)
    status = jnp.where(crossed.distance >= limit, Status.DONE, Status.ON_ROOT)
    is_done = crossed.status == Status.DONE
    distance, status = choose(is_done, (crossed.distance, status), (0.0, Status.STEP_LIMIT))
    return Walked(distance, crossed.frequency, status, jnp.array(True))


def _by_steps(ray: Ray, limit: jax.Array, is_wanted: jax.Array) -> Walked:
    form, length = ray.form(0.0), jnp.minimum(limit, HORIZON)
    offset = jnp.min(jnp.where(ray.direction != 0, jnp.abs(ray.origin / ray.direction), HORIZON))

    kind, family = kind_of(form), ray.family

    def piece(middle: jax.Array, half: jax.Array) -> tuple[Any, CellRadius]:
        cell = family.cell(ray.origin + middle * ray.direction, half * ray.direction[None])
        return cell, kind.cell_radius(cell)

    def resolution(distance: jax.Array) -> jax.Array:
        return _RESOLUTION * (distance + 1e-3 * offset) + 1e-60

    is_affine = isinstance(family, AffineFamily)
    if periods := is_affine and kind.phase_periods(
        cast(AffineFamily, family).change(ray.direction)
    ):
        # Where only delays change, their phases are periodic: first try one period, in which
        # no root on the axis means none on the whole ray. All walks share one compiled loop.
        def stage(last: Walked, setting: tuple[jax.Array, ...]) -> tuple[Walked, None]:
            by_phase, end = setting

            def turned(*ends: jax.Array) -> tuple[Any, CellRadius]:
                cell, radius = piece(*(jnp.where(by_phase, 0.0, x) for x in ends))
                return periods.turned(cell, *(jnp.where(by_phase, x, 0.0) for x in ends)), radius

            is_open, is_last = last.status == Status.RUNNING, ~by_phase & ~(end < length)
            walked = walk(
                turned,
                form,
                end,
                lambda distance: jnp.where(by_phase, 1e-5, resolution(distance)),
                is_open & (is_last | periods.exist),
            )
            is_final = is_last | (walked.status == jnp.where(by_phase, Status.DONE, Status.ON_ROOT))
            return choose(is_open & is_final, walked, last), None

        stages = [(True, 2 * jnp.pi), (False, length)]
        if kind.states(form) >= _LEAST_STATES:
            rate = cast(AffineFamily, family).change(ray.direction).durations.max(initial=0)
            near = _NEAR_PHASE / (rate * piece(jnp.zeros(()), jnp.zeros(()))[1].height)
            stages.insert(0, (False, jnp.where(near > 0, jnp.minimum(near, length), length)))
        status = jnp.where(is_wanted, jnp.zeros((), int) + Status.RUNNING, Status.AT_START)
        start = Walked(jnp.zeros(()), jnp.zeros(()), status, jnp.array(True))
        walked = lax.scan(stage, start, tuple(map(jnp.array, zip(*stages, strict=True))))[0]
    else:
        walked = walk(piece, form, length, resolution, is_wanted)
    if form.neutral:
        walked = _onto_chain(ray, walked)
    # A leading coefficient that grows from zero brings roots from infinity, on either side.
    is_unknown = (walked.status == Status.UNBOUNDED) & ~_loses_degree(ray, walked.distance)
    # The steps see a numerator, whose cancelled zeros are no roots.
    is_cancelled = kind.is_cancelled(ray.form(walked.distance), 1j * walked.frequency)
    status = jnp.where(is_unknown, Status.OVERFLOW, walked.status)
    status = jnp.where((status == Status.ON_ROOT) & is_cancelled, Status.BLURRED, status)
    is_far = walked.distance * jnp.abs(ray.direction).max() > _FAR_ENOUGH * (
        1 + jnp.abs(ray.origin).max()
    )
    is_far &= _is_lost(status)
    return walked._replace(status=jnp.where(is_far, Status.FAR, status))


_search_steps = quick_jit(partial(_search, _by_steps))


@partial(quick_jit, static_argnums=2)
def _search_frequencies(ray: Ray, count: Count, multiples: tuple[int, ...]) -> Walked:
    def method(ray: Ray, limit: jax.Array, is_wanted: jax.Array) -> Walked:
        march = partial(_by_frequency, multiples)
        return (in_groups(march, _MARCHES) if max(multiples) > 1 else march)(is_wanted, ray, limit)

    return _search(method, ray, np.inf, count, np.True_)


@partial(in_groups, group=_WALKS)
def _search_open(is_open: jax.Array, ray: Ray, count: Count) -> Walked:
    return _search_steps(ray, np.inf, count, np.True_)


def _loses_degree(ray: Ray, t: jax.Array) -> jax.Array:
    """Whether the leading coefficient has all but vanished at t."""
    forms = ray.form(jnp.zeros(())), ray.form(t)
    leads = (kind_of(form).leading_coefficient(form) for form in forms)
    before, after = (jnp.linalg.norm(x, -2) if x.ndim else jnp.abs(x) for x in leads)
    return after < 1e-6 * before


def _onto_chain(ray: Ray, walked: Walked) -> Walked:
    """Move an ending at the essential spectrum onto the point where the chains reach the axis."""

    is_chain = walked.status == Status.ON_CHAIN

    def step(t: jax.Array, *_: Any) -> Iterate:
        excess, slope = jax.jvp(lambda t: chain_excess(ray.form(t)), (t,), (jnp.ones(()),))
        return Iterate(t - excess / slope, ~(jnp.abs(excess) > 1e-13), excess)

    t, _, excess = iterate(step, walked.distance, jnp.ones(()), jnp.where(is_chain, 40, 0))
    is_found = is_chain & (jnp.abs(excess) < 1e-9) & (jnp.abs(t - walked.distance) <= 0.05 * t)
    return walked._replace(
        distance=jnp.where(is_found, t, walked.distance),
        status=jnp.where(is_chain & ~is_found, Status.UNBOUNDED, walked.status),
    )
