"""Balls of parameters on which the number of unstable roots is constant."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.cells import Dual
from tdsjax.margins.checks import stacked
from tdsjax.margins.family import Family, family_of
from tdsjax.margins.ray import HORIZON
from tdsjax.margins.steps import batch_size, march_cell, work_limit
from tdsjax.model.forms import Array
from tdsjax.model.system import System, as_system, form_of, switched_off, varied_names
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import is_inside_jit, question, quick_jit
from tdsjax.numerics.errors import TdsError, is_traced, warn_uncertified
from tdsjax.numerics.pairs import choose
from tdsjax.numerics.progress import progress_bar
from tdsjax.numerics.status import Status
from tdsjax.spectrum.count import is_valid
from tdsjax.spectrum.evaluators.registry import kind_of

_LEAST_RADIUS = 1e-30
_TIGHTNESS = 1.02


@question
def stability_radius(system: System, centres: Mapping[str, Any], *, norm: float = 2) -> jax.Array:
    """The radius of a ball round each centre on which the number of unstable roots is constant.

    The ball is {p : ||p - centre||_q <= radius} with q = ``norm``, less any points where a delay is
    negative. As in Turkulov, Rapaić and Malti (2021, section 4), Hölder's inequality with
    1/p + 1/q = 1 bounds the change of f over it, at every frequency. The radius is a guarantee,
    not the distance to the boundary: for that see `stability_distance`. It is zero where a root is
    on the axis or a neutral chain is not left of it. Works under jit and vmap.

    Args:
        system: The other parameters keep their values.
        centres: The coordinates of the centres. Arrays are broadcast to give a batch.
        norm: Any q from 1 (a diamond) to ``inf`` (a square).

    >>> plant = system("s^2 + 2 s exp(-s tau1) + exp(-s tau2)")
    >>> bool(stability_radius(plant, {"tau1": 0.2, "tau2": 0.5}) > 0.2)
    True
    """
    system = as_system(system)
    points, names = stacked(centres, "centres"), varied_names(system, centres)
    if not isinstance(norm, Real) or not float(norm) >= 1:
        raise TdsError(f"norm is {norm!r}. Give a number from 1 to inf.")
    dual = math.inf if norm == 1 else 1 / (1 - 1 / float(norm))
    flat = points.reshape(-1, len(names))
    if not len(flat):
        return jnp.zeros(points.shape[:-1])
    system = switched_off(system.at(**dict(zip(names, flat[0], strict=True))), names)
    form, family = form_of(system), family_of(system, names)
    if is_traced((family, flat)) or is_inside_jit():
        return _radii(flat, family, dual).reshape(points.shape[:-1])
    with progress_bar(len(flat), "stability_radius") as advance:
        batch = batch_size(form) // 2
        radii = run_batches(_radii, flat, family, dual, batch=batch, axis=0, advance=advance)
    for faulty in flat[np.isnan(radii)][:1]:
        form_of(system.at(**dict(zip(names, faulty, strict=True))))  # raises, naming the fault
    if not family.certifies:
        warn_uncertified(f"The balls are not certified. {Status.SAMPLED.message}")
    return jnp.asarray(radii.reshape(points.shape[:-1]))


def is_clear_on(family: Family, centre: jax.Array, half: jax.Array, dual: Dual = None) -> jax.Array:
    """Whether no root meets the axis on the box centre +- half, or on the ball inside it."""
    cell = family.cell(centre, jnp.diag(half))
    form, kind = cell.form, kind_of(cell.form)
    height, is_complete = kind.cell_radius(cell)
    height = jnp.where(is_complete | (not kind.certifies), height, jnp.inf)
    return (
        march_cell(cell, height, form.is_real, work_limit(form) // 20, dual).status == Status.DONE
    )


class _Bracket(NamedTuple):
    low: jax.Array  # a radius that is clear
    high: jax.Array


@quick_jit
def _radii(centres: Array, family: Family, dual: Any) -> jax.Array:
    family, centres = lax.stop_gradient((family, centres))

    def radius(centre: jax.Array) -> jax.Array:
        def is_open(state: _Bracket) -> jax.Array:
            low, high = state
            return (high > _TIGHTNESS * low) & (high > _LEAST_RADIUS) & (low < HORIZON)

        def narrow(state: _Bracket) -> _Bracket:
            # Widen the bracket by squaring, whatever the units; then halve its logarithm.
            low, high = state
            trial = jnp.where(low > 0, jnp.sqrt(low * high), high * jnp.minimum(high, 0.25))
            trial = jnp.where(jnp.isinf(high), jnp.maximum(low * jnp.maximum(low, 4), 1.0), trial)
            is_clear = is_clear_on(family, centre, jnp.full(len(centre), trial), dual)
            return choose(is_clear, _Bracket(trial, high), _Bracket(low, trial))

        valid = is_valid(family.form(centre))
        low, _ = lax.while_loop(
            is_open, narrow, _Bracket(jnp.zeros(()), jnp.where(valid, jnp.inf, 0.0))
        )
        return jnp.where(valid, jnp.where(low >= HORIZON, jnp.inf, low), jnp.nan)

    return jax.vmap(radius)(jnp.asarray(centres))
