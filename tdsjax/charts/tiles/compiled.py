"""The compiled steps of a tiled chart. A lane is a root, a tile, or a root in a cell."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.spectrum.continuation import continue_roots
from tdsjax.spectrum.evaluators.discs import SETTLED, Family, clear_line, locate
from tdsjax.spectrum.evaluators.rows import Terms, derivatives, terms_of

_MAX_CARRYING_STEPS = 12


class Shape(NamedTuple):
    """All that a kernel is compiled for."""

    rows: int
    powers: int
    is_real: bool
    neutral: bool


class Entries(NamedTuple):
    """A form's numbers: the coefficients, their imaginary parts if any, then the delays."""

    fixed: Any  # the value of each entry that is the same at all nodes
    source: Any  # for the others, their place among a lane's varying values; else -1
    rounding: Any = None  # the greatest of each coefficient, at any node


def form_from(shape: Shape, numbers: Any) -> QuasiPolynomial:
    """The form whose entries lie along the last dimension of ``numbers``."""
    size = shape.rows * shape.powers
    coefs = numbers[..., :size]
    if not shape.is_real:
        coefs = coefs + 1j * numbers[..., size : 2 * size]
    coefs = coefs.reshape(*numbers.shape[:-1], shape.rows, shape.powers)
    return QuasiPolynomial(coefs, numbers[..., -shape.rows :], neutral=shape.neutral)


def _terms(shape: Shape, fixed: jax.Array, source: jax.Array, varying: jax.Array) -> Terms:
    """The terms of every lane, with the lanes along the last dimension."""

    def entry(value: jax.Array, place: jax.Array) -> jax.Array:
        row = varying[jnp.maximum(place, 0).astype(jnp.int32)]
        return jnp.where(place[..., None] < 0, value[..., None], row)

    return jax.tree.map(entry, *(terms_of(form_from(shape, x)) for x in (fixed, source)))


def _families(shape: Shape, entries: Entries, centre: jax.Array, spread: jax.Array) -> Family:
    terms = _terms(shape, entries.fixed, entries.source, centre)
    if entries.rounding is not None:
        errors = terms_of(replace(form_from(shape, entries.fixed), rounding=entries.rounding))
        errors = jax.tree.map(
            lambda x: jnp.broadcast_to(x[..., None], (*x.shape, centre.shape[1])), errors
        )
        pairs = zip(terms.rows, errors.rows, strict=True)
        rows = tuple(row._replace(rounding=other.rounding) for row, other in pairs)
        terms = Terms(terms.plain, rows, errors.rounding)
    return Family(terms, _terms(shape, jnp.zeros_like(entries.fixed), entries.source, spread))


@jax.jit
def carried(lanes: tuple) -> jax.Array:
    """Each lane's roots of one form, continued to another."""
    return jax.vmap(partial(continue_roots, max_steps=_MAX_CARRYING_STEPS))(*lanes)


@partial(jax.jit, static_argnums=0)
def discs(shape: Shape, lanes: tuple, entries: Entries) -> tuple[jax.Array, ...]:
    """The root of each lane's guess, with the inner and outer radius and the error of its disc."""
    centre, spread, guess = lanes
    found = jax.vmap(locate, -1)(_families(shape, entries, centre, spread), Pair.of(guess))
    return found.root.joined(), found.inner, found.outer, found.error


@partial(quick_jit, static_argnums=0)
def lines(shape: Shape, lanes: tuple, entries: Entries) -> tuple[jax.Array, ...]:
    """The count right of each tile's line, and a band of frequencies for more roots."""
    centre, spread, sigma, enter, leave = lanes
    families = _families(shape, entries, centre, spread)
    return jax.vmap(partial(clear_line, is_real=shape.is_real), -1)(families, sigma, enter, leave)


@partial(jax.jit, static_argnums=0)
def nodes(
    shape: Shape, lanes: tuple, entries: Entries, predicts: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Halley's step at each node of a cell; also whether all of the cell's nodes have settled.

    A root that leaves the cell's disc is NaN.
    """
    varying, guesses, centre, outer = lanes
    cells, size = guesses.shape
    terms = _terms(
        shape, entries.fixed, entries.source, jnp.stack(varying).reshape(len(varying), -1)
    )
    start, outer = Pair.of(guesses.ravel()), jnp.repeat(outer, size)

    @partial(jax.vmap, in_axes=-1)
    def halley_step(terms: Terms, s: Pair) -> Pair:
        value, slope, curvature = derivatives(terms, s, 2)[0]
        inverse = slope.conj() / slope.norm2()
        newton = value * inverse
        return -newton / (1.0 - newton * curvature * inverse * 0.5)

    # A step that only predicts can be in float32, in which most GPUs are far faster.
    rough = halley_step(*jax.tree.map(lambda x: x.astype("float32"), (terms, start)))
    start = choose(predicts & (rough.norm2() < outer**2), start + rough, start)
    step = halley_step(terms, start)
    root = start + step
    is_inside = (root - Pair.of(jnp.repeat(centre, size))).norm2() < (0.95 * outer) ** 2
    is_settled = step.norm2() <= (SETTLED * outer) ** 2
    return (
        jnp.where(is_inside, root.joined(), jnp.nan).reshape(cells, size),
        is_settled.reshape(cells, size).all(axis=1),
    )
