"""What is bounded over a cell of quasi-polynomials, estimated for any other function.

The samples are of f times its denominators and a power of s, which has the roots of f on the axis,
and neither a pole nor a false root there.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.balls import Ball
from tdsjax.model.forms import Analytic
from tdsjax.model.reading.traversal import operation
from tdsjax.model.system import System, structure_of
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.elementary import EPSILON, modulus
from tdsjax.spectrum.evaluators.cells import TaylorModel
from tdsjax.spectrum.evaluators.sampled.extent import extent_of
from tdsjax.spectrum.evaluators.sampled.function import Setting, parts_at, wave_arguments
from tdsjax.spectrum.evaluators.sampled.graph import graph_of
from tdsjax.spectrum.evaluators.sampled.orders import setting_of

STATIONS = (-1.0, 1.0, 0.41)
"""Where each span of a cell is sampled. The last exposes a phase that turns full circle."""

_VISIBLE_GAIN = 1e-8  # a pole and a root are told apart to ten digits
_PROBES = np.array([0.0, -0.87, -0.31, 0.43, 0.93])  # no period of a wave fits all their gaps
_LOW = 10.0 ** np.arange(-30, 10)


class Clearing(NamedTuple):
    """The factors that clear every member of a family."""

    setting: Setting  # without arguments
    power: jax.Array  # of s
    least: jax.Array  # the frequency below which rounding hides a removable singularity at 0

    def of(self, form: Analytic) -> Setting:
        return self.setting._replace(arguments=form.arguments)


class SampledCell(NamedTuple):
    """Stands in for a `Cell`."""

    form: Any
    stations: tuple[tuple[Any, ...], ...]  # the forms at the STATIONS of each span
    clearing: Clearing

    def has_delays(self) -> jax.Array:
        return jnp.array(True)


def clearing_of(system: System, names: tuple[str, ...]) -> Clearing:
    """Measured beside the system's own values, at which a gain of zero could hide a pole."""
    values = {name: system.params[name] for name in names}
    beside = {n: 1.0371 * x + 0.371 * ((x == 0) | (x == _VISIBLE_GAIN)) for n, x in values.items()}
    return _at(system.at(**beside))


def visible_start(system: System, name: str, start: Any) -> Any:
    """``start``, or just above a gain of zero that hides poles, from which roots then set out."""
    if structure_of(system)[0].layout() is not None:
        return start
    here, beside = _at(system), clearing_of(system, (name,))
    hides = (here.setting.orders < beside.setting.orders).any() | (here.power < beside.power - 0.1)
    return start + _VISIBLE_GAIN * (hides & (start == 0))


def _at(system: System) -> Clearing:
    structure, inputs = structure_of(system)
    arguments = tuple(jnp.asarray(x, jnp.result_type(x)) for x in inputs)
    return _clearing(Analytic(lax.stop_gradient(arguments), structure.function))


@partial(quick_jit, optimise=False)
def _clearing(form: Analytic) -> Clearing:
    graph = graph_of(form)
    setting = setting_of(graph, form.arguments, graph.divisor_count)
    bare = setting._replace(orders=0 * setting.orders)
    points = _LOW * np.exp(0.3j)
    found = jax.vmap(partial(parts_at, graph, bare))(points)
    first = jnp.argmax((found.noise < 1e-10) & jnp.isfinite(found.rate[:, 0]))
    own = (found.rate[:, 0] * points)[first].real
    power = jnp.maximum(-own, 0.0) - ((found.divisor_rates @ setting.orders) * points)[first].real
    power = jnp.where(jnp.abs(power - jnp.round(power)) < 0.02, jnp.round(power), power)
    return Clearing(setting._replace(arguments=()), jnp.nan_to_num(power), jnp.asarray(_LOW)[first])


def estimated_height(cell: SampledCell) -> jax.Array:
    """The frequency above which the forms at the ends of the spans have no root on the axis."""
    _, stations, clearing = cell

    def radius(form: Analytic) -> jax.Array:
        extent = extent_of(graph_of(form), clearing.of(form), form.is_real)
        return extent.radius(jnp.zeros(()))

    return 1.5 * jax.vmap(radius)(_stacked([x for span in stations for x in span[:2]])).max()


def estimated_model(cell: SampledCell, s: jax.Array, half: jax.Array) -> TaylorModel:
    """Of the determinant, if the function is a matrix."""
    form, stations, clearing = cell
    aside = jnp.maximum(0.1 * jnp.abs(s), 4 * half)
    points = jnp.append(s + 1j * half * _PROBES, s + aside)
    at = jax.vmap(jax.vmap(partial(_cleared, clearing), (None, 0)), (0, None))
    forms = _stacked([form, *sum(stations, ())])
    logs, rates, noises, shares = at(forms, points)
    # A factor exp(-drift s) moves no root, and takes out the fast growth of a high degree.
    drift = jnp.where(jnp.abs(rates[0, -1]) * jnp.maximum(jnp.abs(s), aside) > 3, rates[0, -1], 0)
    logs, rates = (logs - drift * (points - s))[:, :-1], rates[:, :-1] - drift
    values = jnp.exp(logs - logs.real.max())
    rates = 1j * half * rates * values
    rates = jnp.where(values == 0, jnp.nanmean(rates), rates)  # exactly on a root

    changes = (values[1:].reshape(-1, len(STATIONS), len(_PROBES)) - values[0]) / np.array(
        STATIONS
    )[:, None]
    samples = [rates, *changes]
    centres = jnp.append(rates[0, 0], changes[:, :2, 0].mean(axis=1))
    radii = [2 * modulus(each - c).max() for each, c in zip(samples, centres, strict=True)]
    value = values[0, 0]
    size = modulus(value) + modulus(rates[0, 0] * s) / half
    errors = modulus(values) * (noises[:, :-1] + EPSILON * jnp.abs(logs))
    rounding = 16 * jnp.nanmax(errors[0], initial=0.0) + 64 * EPSILON * size
    rows = _rows(values, jnp.where(_is_turning(clearing, forms, points[1]), shares[:, :-1], 0))
    return TaylorModel(value, Ball(centres, jnp.stack(radii)), rows, rows, size, rounding)


def _is_turning(clearing: Clearing, forms: Analytic, s: jax.Array) -> jax.Array:
    """For each wave, whether it is an exponential whose argument differs among the forms."""

    def arguments(form: Analytic) -> jax.Array:
        graph = graph_of(form)
        pairs = zip(graph.waves, wave_arguments(graph, clearing.of(form), s), strict=True)
        kept = (x.ravel() * (operation(wave) == "exp") for wave, x in pairs)
        return jnp.concatenate([jnp.zeros(0), *kept])

    found = jax.vmap(arguments)(forms)
    return (found != found[0]).any(axis=0)


def _rows(values: jax.Array, shares: jax.Array) -> Ball:
    """The function without the terms that have these shares, and those terms at any phase."""
    rest, terms = values * (1 - shares.sum(axis=-1)), modulus(values) * modulus(shares).sum(axis=-1)
    radii = jnp.stack([2 * modulus(rest - rest[0, 0]).max(), 2 * terms.max() - terms.min()])
    return Ball(jnp.array([rest[0, 0], 0]), jnp.where(terms.max() > 0, radii, jnp.inf))


def _stacked(forms: list[Analytic]) -> Analytic:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *forms)


def _cleared(clearing: Clearing, form: Analytic, s: jax.Array) -> tuple[jax.Array, ...]:
    """The logarithm, its derivative, the relative rounding error and the shares of the waves."""
    is_low = jnp.abs(s) < clearing.least
    point = jnp.where(is_low, 1j * clearing.least, s)
    found = parts_at(graph_of(form), clearing.of(form), point)
    log = found.log[0] + clearing.power * jnp.log(point)
    rate, noise = found.rate[0] + clearing.power / point, found.noise
    noise += EPSILON * jnp.abs(found.log[0])
    if not form.is_real:
        return log, jnp.where(is_low, 0, rate), noise, found.shares
    # The straight line between the values at that frequency and at its negative.
    slope = jnp.sin(log.imag) / clearing.least
    line = jnp.cos(log.imag) + slope * s
    log, rate = (
        jnp.where(is_low, log.real + jnp.log(line), log),
        jnp.where(is_low, slope / line, rate),
    )
    return log, rate, noise, found.shares
