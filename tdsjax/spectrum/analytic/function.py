"""Evaluates a function together with the inner parts whose zeros would make it singular."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.numerics.elementary import EPSILON
from tdsjax.spectrum.analytic.newton import invert
from tdsjax.spectrum.analytic.program import INVERTING_CALLS, apply, operation, read, run
from tdsjax.spectrum.analytic.structure import Structure

_THROUGH = {"cosh": jnp.cosh, "cos": jnp.cos, "logistic": lambda x: 1 + jnp.exp(-x)}
_CANCELLING = {"add", "add_any", "sub", "reduce_sum", "cumsum", "dot_general", "det", "_det"}


class Sample(NamedTuple):
    """A function f at one point, and after it each watched part: denominators, then cuts."""

    log: jax.Array
    rate: jax.Array  # f'/f
    noise: jax.Array  # the relative rounding error of f; inf where f is zero
    waves: jax.Array  # the share of f that comes from its exponentials
    swing: jax.Array  # the most that share can be, whatever their phases


def wrap(change: jax.Array) -> jax.Array:
    """A difference of logarithms, with its imaginary part brought into [-pi, pi]."""
    return change - 2j * jnp.pi * jnp.round(change.imag / (2 * jnp.pi))


@partial(jax.jit, static_argnums=0)
def sample(structure: Structure, arguments: tuple, s: jax.Array) -> Sample:
    """One reverse pass tells how f depends on s, on each rounding error and on each exponential."""
    waves = {id(equation) for equation in structure.waves}
    sites = [
        (equation, place)
        for equation in structure.program.jaxpr.eqns
        for place, variable in enumerate(equation.invars)
        if structure.kind(variable) and variable.aval.dtype.kind == "c"
        if id(equation) in waves or operation(equation) in _CANCELLING | INVERTING_CALLS
    ]
    keys = [(id(equation), place) for equation, place in sites]

    def nudged(s: jax.Array, nudges: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        at = dict(zip(keys, nudges, strict=True))

        def rule(equation: Any, inputs: list[Any]) -> Sequence[Any]:
            changes = (at.get((id(equation), place)) for place in range(len(inputs)))
            pairs = zip(inputs, changes, strict=True)
            return apply(equation, [x if dx is None else x + dx for x, dx in pairs])

        values = run(structure.program, (s, *arguments), rule)
        return values[structure.output], [values[eqn.invars[place]] for eqn, place in sites]

    zeros = [jnp.zeros(eqn.invars[place].aval.shape, complex) for eqn, place in sites]
    value, pull, operands = jax.vjp(nudged, s, zeros, has_aux=True)
    log, inverse = _inverted(value)
    rate, effects = pull(inverse.T)
    pairs = zip([s, value, *operands], [rate, inverse.T, *effects], strict=True)
    noise = EPSILON * sum(jnp.abs(operand * effect).sum() for operand, effect in pairs)
    shares = [x.ravel() for x, key in zip(effects, keys, strict=True) if key[0] in waves]
    share = jnp.concatenate([jnp.zeros(0, complex), *shares])
    logs, rates = zip((log, rate), *_watched(structure, arguments, s), strict=True)
    return Sample(
        jnp.concatenate([x.ravel() for x in logs]),
        jnp.concatenate([x.ravel() for x in rates]),
        jnp.where(log.real == -jnp.inf, jnp.inf, noise),
        share.sum(),
        jnp.abs(share).sum(),
    )


def cut_parts(structure: Structure) -> int:
    """How many of the last entries of a sample are arguments of cuts."""
    return sum(cut.variable.aval.size for cut in structure.watched[1])


def wave_rate(structure: Structure, arguments: tuple) -> jax.Array:
    """The longest delay: how fast the exponents change at high frequencies."""

    def exponents(s: jax.Array) -> list[jax.Array]:
        values = run(structure.program, (s, *arguments))
        return [read(values, equation.invars[0]) + 0j for equation in structure.waves]

    slopes = jax.jvp(exponents, (jnp.asarray(1e20 + 1e20j),), (jnp.ones((), complex),))[1]
    return jnp.nanmax(jnp.concatenate([jnp.zeros(1), *(jnp.abs(x).ravel() for x in slopes)]))


def _inverted(value: jax.Array) -> tuple[jax.Array, jax.Array]:
    return invert(value) if value.ndim else (jnp.log(value), 1 / value)


def _watched(structure: Structure, arguments: tuple, s: jax.Array) -> list[tuple[Any, Any]]:
    """The logarithm of each watched part, and its derivative."""
    denominators, cuts = structure.watched

    def parts(s: jax.Array) -> list[jax.Array]:
        values = run(structure.program, (s, *arguments))
        found = [_THROUGH.get(d.through, jnp.asarray)(values[d.variable]) for d in denominators]
        return found + [c.offset + c.factor * values[c.variable] ** c.power for c in cuts]

    if not denominators and not cuts:
        return []
    logs = []
    kinds = [factor.through for factor in denominators] + [""] * len(cuts)
    for kind, value, slope in zip(kinds, *jax.jvp(parts, (s,), (jnp.ones_like(s),)), strict=True):
        if kind == "det":
            log, inverse = jnp.vectorize(invert, signature="(n,n)->(),(n,n)")(value)
            logs.append((log, jnp.trace(inverse @ slope, axis1=-2, axis2=-1)))
        else:
            logs.append((jnp.log(value), slope / value))
    return logs
