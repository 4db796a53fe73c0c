"""The zeros of the parts of a function that are rational in s."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.model.reading.traversal import Values, bind, operation
from tdsjax.numerics.eigenvalues import eigenvalues
from tdsjax.numerics.polynomials import Polynomial, add, multiply, power, scaled
from tdsjax.spectrum.evaluators.sampled.graph import AFFINE, CONSTANT, Graph

Fraction = tuple[Polynomial, Polynomial]


class Zeros(NamedTuple):
    """Computed roots (NaN for none), and how far rounding may have moved each."""

    places: jax.Array
    spreads: jax.Array


class RationalParts:
    """The numerator and denominator of each rational variable of a function."""

    def __init__(self, graph: Graph, arguments: tuple) -> None:
        def evaluate(s: jax.Array) -> list[Any]:
            self._constants = Values(graph.flat, (s, *arguments))
            return [self._constants[variable] for variable in affine]

        affine = [variable for variable, kind in graph.dependence.items() if kind == AFFINE]
        offsets, slopes = jax.jvp(evaluate, (jnp.zeros((), complex),), (jnp.ones((), complex),))
        self._graph = graph
        self._known: dict[Any, Fraction] = {
            variable: ([offset, slope], [1])
            for variable, offset, slope in zip(affine, offsets, slopes, strict=True)
        }

    def constant(self, variable: Any) -> jax.Array:
        """The value of a variable that does not depend on s."""
        return jnp.asarray(self._constants.read(variable))

    def of(self, variable: Any) -> Fraction:
        """The variable as a quotient of polynomials, perhaps with common factors."""
        if self._graph.kind(variable) == CONSTANT:
            return [self.constant(variable)], [1]
        if variable not in self._known:
            self._known[variable] = self._combine(self._graph.sources[variable])
        return self._known[variable]

    def _combine(self, equation: Any) -> Fraction:
        name = operation(equation)
        (top, bottom), *others = [self.of(variable) for variable in equation.invars]
        if name == "neg":
            return scaled(top, -1), bottom
        if name in ("integer_pow", "square"):
            exponent = equation.params.get("y", 2)
            top, bottom = power(top, abs(exponent)), power(bottom, abs(exponent))
            return (top, bottom) if exponent >= 0 else (bottom, top)
        if not others:
            shape = equation.invars[0].aval.shape
            top, bottom = (
                [bind(equation, [jnp.broadcast_to(coef + 0j, shape)])[0] for coef in part]
                for part in (top, bottom)
            )
            return top, bottom
        other_top, other_bottom = others[0]
        if name == "mul":
            return multiply(top, other_top), multiply(bottom, other_bottom)
        if name == "div":
            return multiply(top, other_bottom), multiply(bottom, other_top)
        crossed = multiply(scaled(other_top, -1 if name == "sub" else 1), bottom)
        return add(multiply(top, other_bottom), crossed), multiply(bottom, other_bottom)


def polynomial_zeros(polynomial: Polynomial) -> Zeros:
    """The roots of each element of a polynomial, flat."""
    coefs = jnp.stack(jnp.broadcast_arrays(*polynomial), -1).astype(complex)
    places = jax.vmap(_roots)(coefs.reshape(-1, len(polynomial))).ravel()
    return Zeros(places, 1e-14 * jnp.abs(places))


def pencil_zeros(offset: jax.Array, slope: jax.Array) -> Zeros:
    """The roots of det(offset + s slope), where ``slope`` may be singular."""
    scale = (jnp.abs(offset).max() + 1e-10) / jnp.abs(slope).max()

    def around(pivot: jax.Array) -> jax.Array:
        inverses = eigenvalues(jnp.linalg.solve(offset + pivot * slope, slope)).ravel()
        return jnp.where(jnp.abs(inverses) * scale > 1e-12, pivot - 1 / inverses, jnp.nan)

    places, again = jax.vmap(around)(scale * jnp.array([0.8371 + 1.2953j, -0.4127 + 1.7319j]))
    return Zeros(places, jnp.nanmin(jnp.abs(places[:, None] - again), axis=1) + 1e-14 * scale)


def _roots(coefs: jax.Array) -> jax.Array:
    degree = coefs.size - 1
    if degree <= 1:
        return jnp.where(coefs[1:] != 0, -coefs[:-1] / coefs[1:], jnp.nan)
    # Where leading coefficients vanish, the roots that have left for infinity are put at zero.
    missing = jnp.argmax(coefs[::-1] != 0)
    shifted = jnp.roll(coefs, missing)
    companion = jnp.eye(degree, k=-1, dtype=complex).at[0].set(-shifted[-2::-1] / shifted[-1])
    places = eigenvalues(jnp.nan_to_num(companion))
    return jnp.where(jnp.arange(degree) < missing, jnp.nan, places[jnp.argsort(jnp.abs(places))])
