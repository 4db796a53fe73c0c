"""The supremum of the gain of one form: what the search found, and its derivatives."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.diagrams.forms import TransferForm
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import is_traced
from tdsjax.numerics.lanes import in_groups
from tdsjax.numerics.status import Status
from tdsjax.response.gains import Gain
from tdsjax.response.peaks import TOLERANCE, greatest_gain

_MOST_BOXES, _FEWEST_BOXES = 200_000, 10_000  # for a short sum, a second's work; for any matrix
_LANES = 256  # of short sums, whose numbers stay in the cache
_ANY_PHASE = 0.93  # times square roots, for phases in no special relation


class Norm(NamedTuple):
    """The supremum of the gain."""

    value: jax.Array
    frequency: jax.Array  # inf for the limit there
    error: jax.Array  # the true value is at most this much greater
    status: jax.Array

    @staticmethod
    def unknown() -> "Norm":
        return Norm(*map(jnp.asarray, (np.nan, np.nan, np.inf, int(Status.GAIN_UNBOUNDED))))

    @property
    def certified(self) -> jax.Array:
        return self.status == Status.DONE.value


def lane_cost(form: TransferForm) -> int:
    """The work of one box, as a multiple of a short sum's."""
    numbers = sum(x.size for x in jax.tree.leaves((form.near.coefs, form.near.matrices)))
    return 1 + numbers // 32 + 4 * (min(form.shape) > 1 or form.near.matrices is not None)


def supremum(form: TransferForm, is_wanted: Any, effort: Any) -> Norm:
    """For a transfer with no pole on the axis. Unless it is wanted, the result means nothing."""
    if not is_traced(form):
        return search(form, is_wanted, effort)[0]
    # The derivative is attached outside the search, so that grad reuses the compiled search.
    fixed = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, form)
    found, place = search(fixed, is_wanted, effort)
    is_limit = found.frequency == jnp.inf
    return found._replace(value=_differentiable(form, found.value, place, is_limit))


@quick_jit
def search(form: TransferForm, is_wanted: Any, effort: Any) -> tuple[Norm, jax.Array]:
    """Without derivatives. Also the place of the peak."""
    cost = lane_cost(form)
    most_steps = effort * max(_MOST_BOXES // cost, _FEWEST_BOXES)
    are_finite = (jnp.isfinite(x).all() for x in jax.tree.leaves(form))
    is_valid = reduce(jnp.logical_and, are_finite, (form.durations >= 0).all())
    is_improper, is_proper = _properness(form)
    run = in_groups(lambda is_due, x, most: greatest_gain(x, is_due, most), max(_LANES // cost, 1))
    best = run(is_wanted & is_valid & is_proper, form, jnp.asarray(most_steps))

    error = jnp.where(is_proper, best.error(most_steps), jnp.inf)
    # A gain that is exactly zero wherever it was computed has no relative error.
    is_sharp = ((error <= TOLERANCE * best.gain) | (best.gain == 0)) & (error < jnp.inf)
    causes = {
        Status.INVALID: ~is_valid,
        Status.DONE: is_improper | is_sharp,
        Status.GAIN_BLURRED: (error == best.blur) & (error < jnp.inf),
    }
    status = jnp.select(list(causes.values()), list(map(int, causes)), int(Status.GAIN_UNBOUNDED))
    value = jnp.where(is_improper, jnp.inf, jnp.where(error < jnp.inf, best.gain, jnp.nan))
    frequency = jnp.abs(best.place[0]) if form.is_real else best.place[0]
    frequency = jnp.where(best.is_limit | is_improper, jnp.inf, frequency)
    return Norm(jnp.where(is_valid, value, jnp.nan), frequency, error, status), jnp.stack(
        best.place
    )


def _properness(form: TransferForm) -> tuple[jax.Array, jax.Array]:
    """Whether the gain is known to grow without bound, and whether the search can take it."""
    far = Gain.far(form)
    if not form.excess:
        return ~jnp.asarray(far.is_proper), jnp.asarray(far.is_proper & far.is_known)
    point = _ANY_PHASE * np.sqrt(np.arange(far.rates.shape[1]))
    peak = far.on_box([*jnp.asarray(point)], [*jnp.zeros(len(point))], False)
    return peak.most < 1.5 * peak.value, jnp.array(False)


@jax.custom_jvp
def _differentiable(form: TransferForm, value: Any, place: Any, is_limit: Any) -> jax.Array:
    """The value, as a function of the form."""
    return value


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    form, value, place, is_limit = primals
    is_smooth = lax.stop_gradient((value > 0) & (value < jnp.inf))
    # The gain is stationary at the peak, so only higher derivatives see that move.
    place = _moving(form, place, is_limit)
    tangent = jax.jvp(lambda x: _gain_at(x, place, is_limit, is_smooth), (form,), tangents[:1])[1]
    return _differentiable(*primals), tangent


@jax.custom_jvp
def _moving(form: TransferForm, place: Any, is_limit: Any) -> jax.Array:
    return place


@_moving.defjvp
def _moving_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    form, place, is_limit = primals
    is_free = (np.arange(len(place)) == 0) != is_limit

    def slopes(form: TransferForm, place: jax.Array) -> jax.Array:
        return is_free * jax.grad(_gain_at, 1)(form, place, is_limit, True)

    bends = jnp.nan_to_num(jax.jacfwd(slopes, 1)(form, place) * is_free)
    change = jax.jvp(lambda x: slopes(x, place), (form,), tangents[:1])[1]
    return _moving(*primals), -jnp.linalg.pinv(bends, hermitian=True) @ change


@jax.jit
def _gain_at(form: TransferForm, place: jax.Array, is_limit: Any, is_smooth: Any) -> jax.Array:
    def only_if(is_used: Any, tree: Any) -> Any:
        """The other branch may be NaN, which must not reach a derivative."""
        return jax.tree.map(lambda x: jnp.where(is_used, x, lax.stop_gradient(x)), tree)

    near, here = only_if(is_smooth & ~is_limit, (form, place[:1]))
    far, there = only_if(is_smooth & is_limit, (form, place))
    gain = jnp.where(is_limit, Gain.far(far).at(there), Gain.near(near).at(here))
    return jnp.where(is_smooth, gain, 0.0)
