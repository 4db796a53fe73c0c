"""Evaluates a function together with the inner parts whose zeros would make it singular."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from tdsjax.model.reading.traversal import Values, operation
from tdsjax.numerics.elementary import EPSILON
from tdsjax.spectrum.evaluators.newton import invert
from tdsjax.spectrum.evaluators.sampled.flattening import INVERTING_CALLS
from tdsjax.spectrum.evaluators.sampled.graph import Denominator, Graph
from tdsjax.spectrum.evaluators.sampled.scaled import Scaled
from tdsjax.spectrum.evaluators.sampled.sheets import Sheet

_CANCELLING = {"add", "add_any", "sub", "reduce_sum", "cumsum", "dot_general", "det", "_det"}


class Setting(NamedTuple):
    """The numbers that make a graph one function F: f times powers of its denominators."""

    arguments: tuple
    sheets: tuple[Sheet, ...]  # one for each continued root, or none for the principal values
    orders: jax.Array  # the power of each of the first divisors


class Parts(NamedTuple):
    """F at one point, and after it each watched part: denominators, then cuts."""

    log: jax.Array
    rate: jax.Array  # F'/F
    noise: jax.Array  # the relative rounding error of F; inf where F is zero
    shares: jax.Array  # how log F changes with the argument of each wave
    divisor_rates: jax.Array
    root: jax.Array  # the square root in the exponents, and its derivative; zeros if there is none


def wrap(change: jax.Array) -> jax.Array:
    """A difference of logarithms, with its imaginary part brought into [-pi, pi]."""
    return change - 2j * jnp.pi * jnp.round(change.imag / (2 * jnp.pi))


@partial(jax.jit, static_argnums=0)
def parts_at(
    graph: Graph, setting: Setting, s: jax.Array, pushes: jax.Array | None = None
) -> Parts:
    """One reverse pass tells how F depends on s, on each rounding error and on each wave.

    ``pushes`` are added to the arguments of the waves. One that is pushed adds nothing to a rate.
    """
    waves = {id(equation) for equation in graph.waves}
    sites = [
        (equation, place)
        for equation in graph.flat.jaxpr.eqns
        for place, variable in enumerate(equation.invars)
        if graph.kind(variable) and variable.aval.dtype.kind == "c"
        if id(equation) in waves or operation(equation) in _CANCELLING | INVERTING_CALLS
    ]
    keys = [(id(equation), place) for equation, place in sites]
    divisors = graph.first_divisors(len(setting.orders))
    pushed = {} if pushes is None else _by_wave(graph, pushes)

    def moved(equation: Any, inputs: list[Any]) -> list[Any]:
        if (push := pushed.get(id(equation))) is None:
            return inputs
        return [jnp.where(push == 0, inputs[0], lax.stop_gradient(inputs[0]) + push), *inputs[1:]]

    def nudged(s: jax.Array, nudges: list[jax.Array]) -> tuple[list[jax.Array], tuple]:
        at = dict(zip(keys, nudges, strict=True))

        def edit(equation: Any, inputs: list[Any]) -> list[Any]:
            changes = (at.get((id(equation), place)) for place in range(len(inputs)))
            pairs = zip(moved(equation, inputs), changes, strict=True)
            return [x if dx is None else x + dx for x, dx in pairs]

        values, scaled = _run(graph, setting, s, edit)
        found = [_factor(factor, values, scaled) for factor in factors]
        operands = [values[equation.invars[place]] for equation, place in sites]
        return [value for value, _ in found], ([scale for _, scale in found], operands)

    # On the real axis, where cuts lie, every root must take the upper bank.
    s = s + jnp.where(s.imag == 0, 1e-100j * jnp.abs(lax.stop_gradient(s.real)), 0)
    factors = [_whole(graph), *divisors]
    zeros = [jnp.zeros(eqn.invars[place].aval.shape, complex) for eqn, place in sites]
    values, pull, (scales, operands) = jax.vjp(nudged, s, zeros, has_aux=True)
    log, weights, start = jnp.zeros((), complex), [], 0
    powers = jnp.append(1.0, setting.orders)
    for factor, value, scale in zip(factors, values, scales, strict=True):
        logs, inverse = _inverted(factor, value)
        power, start = powers[start : start + logs.size].reshape(logs.shape), start + logs.size
        log += jnp.where(power == 0, 0, power * (logs.real + scale) + 1j * power * logs.imag).sum()
        power = power[..., None, None] if factor.through else power
        weights.append(jnp.where(power == 0, 0, power * inverse))
    rate, effects = pull(weights)
    pairs = zip([s, values[0], *operands], [rate, weights[0], *effects], strict=True)
    noise = EPSILON * sum(jnp.abs(operand * effect).sum() for operand, effect in pairs)
    shares = [x for x, key in zip(effects, keys, strict=True) if key[0] in waves and not key[1]]
    watched = _logs(graph, setting, s, graph.watched[0], moved, with_cuts=True)
    return Parts(
        jnp.append(log, watched[0]),
        jnp.append(rate, watched[1]),
        jnp.where(log.real == -jnp.inf, jnp.inf, noise),
        _flat(shares),
        _logs(graph, setting, s, divisors, moved)[1],
        _root(graph, setting, s),
    )


def divisor_rates(graph: Graph, setting: Setting, s: jax.Array) -> jax.Array:
    """Those of `parts_at`, without the rest."""
    return _logs(graph, setting, s, graph.first_divisors(len(setting.orders)))[1]


def mantissa(graph: Graph, setting: Setting, s: jax.Array) -> jax.Array:
    """f, or its matrix, times constants that keep it from overflowing."""
    return _factor(_whole(graph), *_run(graph, setting, s))[0]


def wave_arguments(graph: Graph, setting: Setting, s: jax.Array) -> list[jax.Array]:
    """What each exponential, or relative of it, is taken of."""
    values, scaled = _run(graph, setting, s)
    return [scaled.plain(e.invars[0], values[e.invars[0]]) + 0j for e in graph.waves]


def cut_parts(graph: Graph) -> int:
    """How many of the last entries of a sample are arguments of cuts."""
    return sum(cut.variable.aval.size for cut in graph.watched[1])


def _run(
    graph: Graph, setting: Setting, s: jax.Array, edit: Callable | None = None
) -> tuple[dict, Scaled]:
    scaled, sheets = Scaled(graph.waves), _sheets(graph, setting)

    def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
        outputs = scaled(equation, edit(equation, inputs) if edit else inputs)
        sheet = sheets.get(id(equation))
        return outputs if sheet is None else [sheet.continued(outputs[0], s)]

    return Values(graph.flat, (s, *setting.arguments), rule), scaled


def _sheets(graph: Graph, setting: Setting) -> dict[int, Sheet]:
    pairs = zip(graph.continued, setting.sheets, strict=False)
    return {id(cut.equation): sheet for cut, sheet in pairs}


def _by_wave(graph: Graph, flat: jax.Array) -> dict[int, jax.Array]:
    found, start = {}, 0
    for equation in graph.waves:
        aval: Any = equation.invars[0].aval
        found[id(equation)] = flat[start : start + aval.size].reshape(aval.shape)
        start += aval.size
    return found


def _flat(arrays: Sequence[jax.Array]) -> jax.Array:
    return jnp.concatenate([jnp.zeros(0, complex), *(x.ravel() for x in arrays)])


def _whole(graph: Graph) -> Denominator:
    return Denominator(graph.output, "det" if graph.output.aval.ndim else "")


def _factor(factor: Denominator, values: dict, scaled: Scaled) -> tuple[jax.Array, Any]:
    """Its mantissa, or that of its matrix, and the scale of the factor."""
    value = values[factor.variable]
    if not factor.through:
        return value, scaled.scale(factor.variable)
    value, rows = scaled.by_rows(factor.variable, value)
    return value, rows.sum(axis=-1)


def _inverted(factor: Denominator, value: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The logarithm of a factor, and the derivative of that by each entry."""
    if not factor.through:
        return jnp.log(value), 1 / value
    log, inverse = jnp.vectorize(invert, signature="(n,n)->(),(n,n)")(value)
    return log, inverse.mT


def _logs(
    graph: Graph,
    setting: Setting,
    s: jax.Array,
    factors: Sequence[Denominator],
    edit: Callable | None = None,
    with_cuts: bool = False,
) -> tuple[jax.Array, jax.Array]:
    """The logarithm of each factor, and then of each watched cut, and their derivatives."""
    cuts, sheets = graph.watched[1] if with_cuts else [], _sheets(graph, setting)

    def parts(s: jax.Array) -> list[tuple[jax.Array, Any]]:
        values, scaled = _run(graph, setting, s, edit)
        found = [_factor(factor, values, scaled) for factor in factors]
        for cut in cuts:
            x = scaled.plain(cut.variable, values[cut.variable])
            x, sheet = cut.offset + cut.factor * x**cut.power, sheets.get(id(cut.equation))
            found.append((x if sheet is None else jnp.where(sheet.is_continued, 1, x), 0.0))
        return found

    logs, rates = [], []
    if factors or cuts:
        kinds = [*factors, *(Denominator(cut.variable) for cut in cuts)]
        found = zip(kinds, *jax.jvp(parts, (s,), (jnp.ones_like(s),)), strict=True)
        for kind, (value, scale), (slope, _) in found:
            log, inverse = _inverted(kind, value)
            logs.append(log + scale)
            rates.append((inverse * slope).sum(axis=(-2, -1) if kind.through else ()))
    return _flat(logs), _flat(rates)


def _root(graph: Graph, setting: Setting, s: jax.Array) -> jax.Array:
    if graph.root is None:
        return jnp.zeros(2, complex)

    def root(s: jax.Array) -> jax.Array:
        return _run(graph, setting, s)[0][graph.root].ravel()[0]

    return jnp.stack(jax.jvp(root, (s,), (jnp.ones_like(s),)))
