"""The frequency at which a line close to a neutral chain can be left.

Cauchy's bound grows like one over the distance to the chain. But with u = 1 / omega, the function
divided by (i omega)^degree is sum_j q_j(u) exp(-i omega h_j) for polynomials q_j. If that is not
zero for any phases and any |u| <= u0, the line has no root beyond 1 / u0, however near the chain
is. Commensurate delays share one phase; every other row is bounded by its norm.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import QuasiPolynomial
from tdsjax.numerics.elementary import EPSILON, cexp
from tdsjax.spectrum.essential.cells import (
    cell_budget,
    first_cells,
    least_in_cell,
    norms_of,
    subdivide,
)

_MAX_MULTIPLE = 200
_CHEAP_TURNS = 300.0  # height * delay below which marching costs less than this search


@jax.jit
def chain_height(form: QuasiPolynomial, sigma: jax.Array, height: jax.Array) -> jax.Array:
    """A frequency no higher than ``height``, Cauchy's, that closes a count as well as it does.

    The line Re s = sigma, right of the strong floor, has no root beyond it, and the leading terms
    outweigh the others at both of its ends, so that they give the argument there.
    """
    if any(form.kernels) or form.coefs.shape[1] == 1:
        return height
    sizes = norms_of(form.coefs, form.is_matrix)
    delays = jnp.where(sizes.any(axis=1), form.delays, 0)
    weights = jnp.exp(-sigma * delays) / sizes[0, -1]
    coefs, sizes = (form.coefs.T * weights).T, sizes * weights[:, None]
    degree = coefs.shape[1] - 1
    gaps = np.arange(degree, 0, -1)
    lower = sizes[:, :-1].sum(axis=0)
    lowest = jnp.maximum(jnp.max(lower ** (1 / gaps)) + jnp.abs(sigma), 10 / delays.max())
    is_worthwhile = (height < jnp.inf) & (height * delays.max() > _CHEAP_TURNS)
    is_worthwhile &= height > (8 if form.is_matrix else 4) * lowest

    multiples, on_lattice = _lattice(delays, sizes)
    series = jnp.tensordot(_shift(degree, sigma), coefs, (1, 1))
    reach = _root_free_reach(
        series,
        multiples,
        on_lattice,
        1 / lowest,
        jnp.where(is_worthwhile, 1 / height, jnp.inf),
        form.is_real,
    )

    def is_undominated(omega: jax.Array) -> jax.Array:
        s = sigma + 1j * omega * np.array([1.0] if form.is_real else [1.0, -1.0])
        leading = jnp.tensordot(cexp(-1j * s.imag[:, None] * delays), coefs[:, -1], 1)
        least = jnp.linalg.norm(leading, -2, axis=(1, 2)) if form.is_matrix else jnp.abs(leading)
        return (omega < height) & ~(0.99 * least.min() > lower @ jnp.abs(s[0]) ** -gaps)

    start = jnp.where(is_worthwhile, 1 / reach, height)
    top = lax.while_loop(is_undominated, lambda omega: 1.05 * omega + 0.7 / delays.max(), start)
    return jnp.minimum(top, height)


def _shift(degree: int, sigma: jax.Array) -> jax.Array:
    """Entry (m, k) is the coefficient of u^m in (sigma + i / u)^k (u / i)^degree."""
    order, power = np.indices((degree + 1, degree + 1))
    excess = np.maximum(power - degree + order, 0)
    binomials = np.vectorize(math.comb, otypes=[float])(power, degree - order)
    return binomials * (-1j) ** order * jnp.stack([sigma**k for k in range(degree + 1)])[excess]


def _lattice(delays: jax.Array, sizes: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The multiples of the base delay that takes in the most rows, and which rows those are."""
    is_leading = sizes[:, -1] > 0
    reference = delays[jnp.argmax(jnp.where(delays > 0, sizes[:, -1], -1))]
    multiples = np.arange(1, _MAX_MULTIPLE + 1)[:, None] * (delays / reference)
    fits = jnp.abs(multiples - jnp.round(multiples)) <= 16 * EPSILON * multiples
    fits &= multiples <= _MAX_MULTIPLE
    best = jnp.argmax(fits @ jnp.where(is_leading, float(len(delays)), 1.0))
    return jnp.where(fits[best], jnp.round(multiples[best]), 0), fits[best]


def _root_free_reach(
    series: jax.Array,
    multiples: jax.Array,
    on_lattice: jax.Array,
    most: jax.Array,
    least: jax.Array,
    is_real: bool,
) -> jax.Array:
    """The u0 of the module's description, up to ``most``; the search gives up below ``least``.

    ``series[m, j]`` is the coefficient of u^m in q_j.
    """
    is_matrix = series.ndim == 4
    sizes, orders = norms_of(series, is_matrix), np.arange(len(series))

    def powers(u: jax.Array) -> jax.Array:
        """The powers of u with their first two derivatives."""
        table = jnp.stack([u**order for order in range(len(orders))])
        first = orders * table[np.maximum(orders - 1, 0)]
        return jnp.stack([table, first, orders * first[np.maximum(orders - 1, 0)]])

    def bound(cell: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        (theta, u), (turn, step) = cell
        rows, rates = jnp.tensordot(powers(u)[:2], series, 1)
        size, slope, curvature = powers(jnp.abs(u) + step) @ sizes
        factors = jnp.where(on_lattice, cexp(1j * multiples * theta), 0)
        slopes = [
            jnp.tensordot(1j * multiples * turn * factors, rows, 1),
            jnp.tensordot(step * factors, rates, 1),
        ]
        lower, value = least_in_cell(jnp.tensordot(factors, rows, 1), jnp.stack(slopes))
        if is_matrix:
            apart = size
        else:
            apart = jnp.maximum(jnp.abs(rows + step * rates), jnp.abs(rows - step * rates))
            value -= jnp.where(on_lattice, 0, jnp.abs(rows)).sum()
        phase = multiples * turn
        remainder = 0.5 * phase**2 * size + phase * step * slope + 0.5 * step**2 * curvature
        noise = 32 * EPSILON * size @ (1 + multiples)
        lower -= (remainder + jnp.where(on_lattice, 0, apart)).sum() + noise
        by_turn = jnp.sqrt(size.sum() * (phase**2 @ size))
        by_step = step * (slope.sum() + jnp.sqrt(size.sum() * curvature.sum()))
        return lower > 0, value <= noise, by_step > by_turn

    def judge(cells: jax.Array, live: jax.Array, reach: jax.Array) -> tuple:
        is_free, is_hit, halves_step = jax.vmap(bound)(cells)
        u, step = jnp.abs(cells[:, 0, 1]), cells[:, 1, 1]
        is_hit = live & ~is_free & (is_hit | (step < u / 128))
        reach = jnp.minimum(reach, jnp.where(is_hit, 0.7 * u, jnp.inf).min())
        return ~is_free & (u - step < reach), (halves_step | is_hit).astype(int), reach

    low = jnp.stack([0.0, 0.0 if is_real else -most])
    pending, reach = subdivide(
        first_cells(low, jnp.stack([2 * np.pi, most]), 4 if is_matrix else 32),
        judge,
        most,
        lambda reach: reach > least,
        cell_budget(series.shape[-1] if is_matrix else 1) // (1 if is_matrix else 8),
    )
    edges = jnp.abs(pending.cells[:, 0, 1]) - pending.cells[:, 1, 1]
    edges = jnp.where(jnp.arange(len(edges)) < pending.height, jnp.maximum(edges, 0), jnp.inf)
    return jnp.minimum(reach, edges.min())
