"""The abscissa and the count of a periodic system under jit, vmap and grad.

The size of the mesh depends on the values, so a compiled program hands the pieces to the host, one
system at a time. The host also returns the derivatives by the pieces; JAX does the rest.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero

from tdsjax.model.periodic.form import PeriodicForm
from tdsjax.model.periodic.pieces import Pieces, delays_of, pieces_of, values_on
from tdsjax.numerics.errors import TdsError
from tdsjax.spectrum.floquet.modes import Sensitivity, sensitivity_of
from tdsjax.spectrum.floquet.refinement import spectrum_of
from tdsjax.spectrum.floquet.spectrum import Spectrum

_USABLE = 1e-6  # the error of a log that needs no flag: the blur of a double multiplier is below it
_STEP = 1e-5  # relative, of a central difference: its error and that of rounding are both 1e-8
_BESIDE = 1e-11  # of the period: further from a jump than a break may be

Moved = Callable[[jax.Array], PeriodicForm]
"""From changes of the real numbers that are differentiated, to the form."""


def _called_back(answer: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """``answer`` of NumPy arrays, from within a traced program. Its result is shaped ``like``."""

    def call(*arguments: Any) -> Any:
        results = answer(*jax.tree.map(np.asarray, arguments))
        return jax.tree.map(lambda x, model: np.asarray(x, model.dtype), results, like)

    like = jax.eval_shape(lambda: jax.tree.map(jnp.asarray, like))
    return jax.pure_callback(call, like, *arguments)


@partial(jax.jit, static_argnums=(0, 1))
def traced_answer(answer: Callable[..., Any], dtype: type, form: PeriodicForm, *rest: Any) -> Any:
    """The scalar ``answer(pieces, *rest)``, which has no derivative."""

    @sequential_vmap
    def solve(form: PeriodicForm, *rest: Any) -> Any:
        return _called_back(answer, np.zeros((), dtype), pieces_of(form), *rest)

    return solve(*lax.stop_gradient((form, *rest)))


def _usable_growth(spectrum: Spectrum) -> float:
    is_usable = spectrum.is_accurate or spectrum.errors[0] <= _USABLE
    return spectrum.growth[0] if is_usable else np.nan


def _abscissa(pieces: Pieces) -> float:
    return _usable_growth(spectrum_of(pieces)) / pieces.inspection.period


@jax.custom_jvp
def traced_abscissa(form: PeriodicForm) -> jax.Array:
    """NaN where it is not resolved."""
    return traced_answer(_abscissa, float, form)


@partial(traced_abscissa.defjvp, symbolic_zeros=True)
def _abscissa_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    (form,), rates = primals, tangents[0].inputs
    varied = tuple(at for at, rate in enumerate(rates) if not isinstance(rate, SymbolicZero))
    value, gradient = _with_gradient(varied, form)
    return value, gradient @ _real_vector([rates[at] for at in varied])


def _real_vector(arrays: list[Any]) -> jax.Array:
    parts = (jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x for x in arrays)
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _moved(form: PeriodicForm, varied: tuple[int, ...], changes: jax.Array) -> PeriodicForm:
    inputs = list(form.inputs)
    for at in varied:
        for unit in (1, 1j) if jnp.iscomplexobj(inputs[at]) else (1,):
            change, changes = jnp.split(changes, [inputs[at].size])
            inputs[at] += unit * change.reshape(inputs[at].shape)
    return replace(form, inputs=tuple(inputs))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _with_gradient(varied: tuple[int, ...], form: PeriodicForm) -> tuple[jax.Array, jax.Array]:
    @sequential_vmap
    def solve(form: PeriodicForm) -> tuple[jax.Array, jax.Array]:
        values = _real_vector([form.inputs[at] for at in varied])
        return _differentiated(partial(_moved, form, varied), jnp.where(values, abs(values), 1.0))

    return solve(form)


@_with_gradient.defjvp
def _second_derivative(*_: Any) -> Any:
    raise TdsError(
        "The abscissa of a periodic system has first derivatives only. Take differences of them."
    )


def _with_sensitivity(pieces: Pieces) -> tuple[float, Sensitivity]:
    spectrum = spectrum_of(pieces, for_derivatives=True)
    padded = _blank(pieces, np)
    if not np.isnan(growth := _usable_growth(spectrum)):
        for array, part in zip(padded, sensitivity_of(spectrum), strict=True):
            array[: len(part)] = part if np.iscomplexobj(array) else part.real
    return growth, padded


def _blank(pieces: Pieces, xp: Any) -> Sensitivity:
    shapes = pieces.delays.shape, pieces.degrees.shape
    return Sensitivity(xp.zeros(pieces.values.shape, pieces.values.dtype), *map(xp.zeros, shapes))


def _differentiated(moved: Moved, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The abscissa and its gradient. ``sizes`` are those of the numbers that vary."""
    zero = jnp.zeros_like(sizes)
    form, generic = moved(zero), sizes * np.random.default_rng(0).uniform(0.5, 1, len(sizes))

    def with_rates(phases: Any) -> jax.Array:
        """A term whose gain is zero shows only in the derivative."""
        matrices, rates = jax.jvp(lambda x: moved(x).at_phases(phases), (zero,), (generic,))
        return jnp.concatenate([matrices, jnp.where(jnp.isfinite(rates), rates, 0.0)], axis=1)

    pieces = pieces_of(form, with_rates)
    growth, by = _called_back(_with_sensitivity, (0.0, _blank(pieces, jnp)), pieces)
    abscissa, ends = growth / form.period, pieces.edges[1:]
    is_at_break = abs((ends[:, None] - form.breaks + 0.5) % 1 - 0.5) < _BESIDE
    owners = is_at_break & (jnp.cumsum(is_at_break, axis=1) == 1)

    def by_timing(x: jax.Array) -> jax.Array:
        other = moved(x)
        shifts = by.delays @ delays_of(other) + by.ends @ owners @ other.breaks
        return shifts - abscissa * other.period

    def add_piece(at: jax.Array, total: jax.Array) -> jax.Array:
        def part(x: jax.Array) -> jax.Array:
            values = values_on(moved(x), pieces.units, pieces.edges[at], ends[at])
            return (by.values[at] * values).sum().real

        return total + jax.grad(part)(zero)

    gradient = lax.fori_loop(0, pieces.count, add_piece, jax.grad(by_timing)(zero)) / form.period

    def jumps(other: PeriodicForm) -> jax.Array:
        places = ends + owners @ (other.breaks - form.breaks)
        both = other.at_phases(jnp.concatenate([places - _BESIDE, places + _BESIDE]))
        before, after = jnp.split(both * pieces.units / pieces.units[:, None], 2)
        return (before - after).reshape(len(ends), -1) * other.period

    own = jumps(form)
    heights = abs(own).max(axis=1)
    is_jump = (np.arange(len(ends)) < pieces.count) & (heights > 1e-7 * abs(pieces.values).max())

    def checked(at: jax.Array) -> jax.Array:
        """A jump that does not move with a break has no derivative that JAX can see."""
        step = zero.at[at].set(_STEP * sizes[at])
        strays = is_jump & (abs(jumps(moved(step)) - own).max(axis=1) > heights / 100)
        is_wrong = (strays.any() | ~jnp.isfinite(gradient[at])) & jnp.isfinite(abscissa)

        def difference() -> jax.Array:
            sides = lax.map(lambda x: traced_abscissa(moved(x)), jnp.stack([step, -step]))
            return jnp.nanmean((sides - abscissa) * np.array([1, -1])) / step[at]

        return lax.cond(is_wrong, difference, lambda: gradient[at])

    return abscissa, lax.map(checked, jnp.arange(len(sizes)))
