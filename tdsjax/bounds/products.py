"""Lemmas 4: sums and products that are evaluated as they were written, one gate a b + c at a time.

The error of a product is that of each operand times the other's *value*, not the sum of the moduli
of its terms. That is all that keeps close roots apart.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.bounds.sums import BEYOND, SHORT_OF_ZERO
from tdsjax.numerics.elementary import EPSILON, modulus
from tdsjax.numerics.polynomials import Polynomial, derivative, horner

_OF_PRODUCT = 2 * EPSILON  # a complex product loses sqrt(5) / 2 ulps, and the sum after it 1 / 2
_OF_LEADING = 8 * EPSILON  # a gate at high frequency also takes a logarithm and an exponential
NO_DEGREE = -1e6  # that of zero: below any that a product of others reaches


class Jet(NamedTuple):
    """Functions on a box whose coordinates run over [-1, 1], in units of 2 ** exponent."""

    value: jax.Array  # (n,) at the middle of the box
    noise: jax.Array  # (n,) the rounding error of the value
    slopes: jax.Array  # (n, coordinates)
    play: jax.Array  # (n, coordinates) the true slopes, anywhere in the box, are this close to them
    change: jax.Array  # (n,) every true value in the box is this close to the computed one
    exponent: jax.Array


def row_bounds(
    sizes: Polynomial, p: Any, p_slope: Any, near: Any, reach: Any, weight: Any, rate: Any
) -> tuple[jax.Array, jax.Array]:
    """Lemma 4.1. Bounds on |p g| and |(p g)''| within ``reach`` of a point of modulus ``near``.

    ``p`` and ``p_slope`` are the moduli of p and p' there, and |g^(m)| <= weight rate^m.
    """
    bend = horner(derivative(derivative(sizes)), near + reach)
    most_slope = p_slope + reach * bend
    most = p + reach * most_slope
    return weight * most, weight * (bend + 2 * rate * most_slope + rate**2 * most)


def jet_product(a: Jet, b: Jet) -> Jet:
    """Lemma 4.2. |a b - a0 b0| <= da (|b0| + db) + |a0| db, and likewise for the slopes."""
    size_a, size_b = modulus(a.value), modulus(b.value)

    def within(first: jax.Array, second: jax.Array) -> jax.Array:
        return first * (size_b + second) + size_a * (second + _OF_PRODUCT * size_b)

    def play(x: Jet, y: Jet, size: jax.Array) -> jax.Array:
        loose = y.change + _OF_PRODUCT * size
        return modulus(x.slopes) * loose[:, None] + x.play * (size + y.change)[:, None]

    return Jet(
        a.value * b.value,
        within(a.noise, b.noise),
        a.slopes * b.value[:, None] + b.slopes * a.value[:, None],
        play(a, b, size_b) + play(b, a, size_a),
        within(a.change, b.change),
        a.exponent + b.exponent,
    )


def jet_sum(product: Jet, c: Jet) -> Jet:
    """Lemma 4.2. Of two jets in the same units. A product has paid for its own rounding."""
    added = 0.5 * EPSILON * (jnp.abs(c.value.real) + jnp.abs(c.value.imag))
    total = jax.tree.map(
        jnp.add, product, c._replace(noise=c.noise + added, change=c.change + added)
    )
    return tightened(total._replace(exponent=c.exponent))


def tightened(x: Jet) -> Jet:
    """Lemma 4.2. The mean value theorem sees changes that cancel."""
    return x._replace(change=jnp.fmin(x.change, x.noise + (modulus(x.slopes) + x.play).sum(axis=1)))


def jet_step(jets: Jet) -> jax.Array:
    """Lemma 4.3. The share of the first coordinate over which each stays in one half-plane."""
    size = modulus(jets.value)
    # At the share x, f is within x play + noise of value + x slope.
    inwards = jets.play[:, 0] - (jets.slopes[:, 0] * jets.value.conj()).real / size
    shares = jnp.where(inwards <= 0, 1.0, SHORT_OF_ZERO * (size - jets.noise) / inwards)
    shares = jnp.where(size > jets.change, 1.0, jnp.fmax(shares, 0.0))
    return jnp.where(size > jets.noise, shares, 0.0)


class Leading(NamedTuple):
    """Where |s| >= R, f / (s / R)^degree is within lasting + fading of lead, all times exp(log)."""

    degree: jax.Array
    lead: jax.Array
    lasting: jax.Array  # the delayed terms of the highest power
    fading: jax.Array  # the rest
    log: jax.Array

    def normalised(self) -> "Leading":
        size = modulus(self.lead) + self.lasting + self.fading
        scale = jnp.where(size > 0, 1 / size, 0.0)
        degree, log = jnp.where(size == 0, NO_DEGREE, self.degree), self.log + jnp.log(size)
        return Leading(degree, self.lead * scale, self.lasting * scale, self.fading * scale, log)


def leading_gate(a: Leading, b: Leading, c: Leading) -> Leading:
    """Lemma 4.4. a b + c beyond R. A lower degree falls behind there, so it is largest at R."""
    top_a, top_b = modulus(a.lead) + a.lasting, modulus(b.lead) + b.lasting
    lasting = a.lasting * top_b + modulus(a.lead) * b.lasting
    fading = a.fading * (top_b + b.fading) + top_a * b.fading
    ab = Leading(a.degree + b.degree, a.lead * b.lead, lasting, fading, a.log + b.log)
    degree, log = jnp.maximum(ab.degree, c.degree), jnp.maximum(ab.log, c.log)

    def share(x: Leading) -> tuple[jax.Array, ...]:
        weight = jnp.where(x.log == -jnp.inf, 0.0, jnp.exp(x.log - log))
        kept, top = weight * (x.degree == degree), modulus(x.lead) + x.lasting
        fading = weight * (x.fading + _OF_LEADING * top) + (weight - kept) * top
        return kept * x.lead, kept * x.lasting, fading

    lead, lasting, fading = map(jnp.add, share(ab), share(c))
    return Leading(degree, lead, lasting, fading, log).normalised()


def is_dominant(factors: Leading, rooms: jax.Array) -> jax.Array:
    """Lemma 4.4. Whether each factor has no root beyond R.

    ``rooms`` bound the difference parts from below, relative to their leads; zero where unknown.
    """
    lead = modulus(factors.lead)
    return BEYOND * factors.fading < jnp.maximum(lead - factors.lasting, rooms * lead)
