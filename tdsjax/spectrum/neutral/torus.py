"""The search over the torus of phases, for matrices and for delays that are tied together.

The criterion is that of Michiels, Vyhlidal, Zitek, Nijmeijer and Henrion (2009), "Strong stability
of neutral equations with an arbitrary delay dependency structure". What is found here is no bound:
Lemma 6.5 checks that it is not too low, wherever a count is made.
"""

import itertools
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.numerics.elementary import modulus
from tdsjax.numerics.pairs import choose
from tdsjax.spectrum.neutral.difference import Difference, by_degree, multipliers
from tdsjax.spectrum.neutral.multipliers import largest_multiplier

_MOST_POINTS = 4096  # of the grid from which the climbs start
_NARROWEST = 5e-4  # of the stencil, in radians: balances its bias against rounding


class _Peak(NamedTuple):
    """A line and phases at which the difference part is singular, or is on its way to it."""

    sigma: jax.Array
    theta: jax.Array  # the free phases
    turn: jax.Array  # the argument of the largest multiplier


class _Ascent(NamedTuple):
    steps: Any
    peak: _Peak
    is_moving: jax.Array
    width: Any = 0.0  # of the stencil


def _growth(part: Difference, sigma: jax.Array, phases: jax.Array) -> jax.Array:
    """The complex logarithm of the largest multiplier. Its real part is 0 on a chain."""
    degrees = part.torus.degrees
    scale = jnp.max((jnp.log(part.sizes()) - sigma * part.delays) / degrees)
    scale = jnp.where(jnp.isneginf(scale), 0, scale)
    terms = part.weighted(1j * phases - sigma * part.delays - scale * degrees)
    if not part.is_matrix:
        return scale + jnp.log(largest_multiplier(by_degree(terms, degrees)))
    values = multipliers(terms, degrees)
    return scale + jnp.log(values[jnp.argmax(modulus(values))])


def highest_line(part: Difference) -> tuple[jax.Array, jax.Array]:
    """The largest sigma at which some phases make the difference part singular, and the phases."""
    degrees, free = part.torus.degrees, part.torus.free
    if free.shape[1] == 0:
        base = part.delays[0] / degrees[0]
        growth = _growth(part, jnp.zeros(()), jnp.zeros(len(degrees)))
        at_zero = jnp.where(growth.real < 0, -jnp.inf, jnp.inf)
        return jnp.where(base > 0, growth.real / base, at_zero), -growth.imag * degrees

    grid, neighbours, spacing = _grid(free.shape[1], int(np.abs(free).max()))
    seeds = 2 + free.shape[1]

    def search(state: _Ascent) -> _Ascent:
        sigma = state.peak.sigma
        heights = jax.vmap(lambda point: _growth(part, sigma, free @ point).real)(grid)
        is_peak = heights >= heights[neighbours].max(axis=1)
        _, best = lax.top_k(jnp.where(is_peak, heights, heights - 1e3), seeds)
        peaks = jax.vmap(lambda point: _climb(part, sigma, point, spacing))(jnp.asarray(grid)[best])
        top = _Peak(*(field[jnp.argmax(peaks.sigma)] for field in peaks))
        rise = (top.sigma - sigma) * part.delays.max()
        keep = (state.steps > 0) & ~(rise > 0)
        # The peaks were ranked on the old line, so a move calls for another look.
        has_moved = jnp.isfinite(top.sigma) & ~keep & (jnp.abs(rise) > 1e-3)
        return _Ascent(state.steps + 1, choose(keep, state.peak, top), has_moved)

    origin = _Peak(jnp.zeros(()), jnp.zeros(free.shape[1]), jnp.zeros(()))
    start = _Ascent(0, origin, jnp.array(True))
    peak = lax.while_loop(lambda x: x.is_moving & (x.steps < 6), search, start).peak
    return peak.sigma, free @ peak.theta - peak.turn * degrees


@cache
def _grid(dimension: int, winding: int) -> tuple[np.ndarray, np.ndarray, float]:
    side = max(3, min(16 * winding // dimension, int(_MOST_POINTS ** (1 / dimension))))
    if side**dimension > 2 * _MOST_POINTS:  # scattered points, each its own neighbour
        spread = np.random.default_rng(0).uniform(0, 2 * np.pi, (_MOST_POINTS // 8, dimension))
        return spread, np.arange(len(spread))[:, None], 2 * np.pi / side
    index = np.arange(side**dimension).reshape((side,) * dimension)
    shifted = [np.roll(index, by, axis).ravel() for axis in range(dimension) for by in (-1, 1)]
    # Off the symmetry planes of a real system, where a saddle would hold the climb.
    points = np.indices(index.shape).reshape(dimension, -1).T + 0.1
    return points * (2 * np.pi / side), np.array(shifted).T, 2 * np.pi / side


@cache
def _stencil(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Points about the origin, and the map from values there to the gradient and the Hessian."""
    unit = np.eye(dimension)
    pairs = [a + b for a, b in itertools.combinations(unit, 2)]
    half = np.array([*unit, *pairs])
    points = np.vstack([np.zeros(dimension), half, -half])
    squares = 0.5 * np.einsum("pa,pb->pab", points, points).reshape(len(points), -1)
    return points, np.linalg.pinv(np.hstack([np.ones((len(points), 1)), points, squares]))[1:]


def _climb(part: Difference, sigma: jax.Array, theta: jax.Array, spacing: float) -> _Peak:
    """Newton's method for a peak of the growth over theta and, at once, its zero over sigma."""
    free = part.torus.free
    dimension = free.shape[1]
    points, fit = _stencil(dimension)
    longest = jnp.max(jnp.where(part.sizes() > 0, part.delays, 0))
    unit = 1 / jnp.where(longest > 0, longest, 1)
    offsets = np.vstack([points, points[:1]])
    shifts = np.append(np.zeros(len(points)), -1e-4) * unit

    def step(state: _Ascent) -> _Ascent:
        steps, (sigma, theta, _), _, width = state
        growth = jax.vmap(lambda line, point: _growth(part, line, free @ point))(
            sigma + shifts, theta + width * offsets
        )
        height, derivatives = growth[0].real, fit @ growth[:-1].real
        curvatures, axes = jnp.linalg.eigh(derivatives[dimension:].reshape(dimension, dimension))
        move = width * axes @ (derivatives[:dimension] @ axes / (jnp.abs(curvatures) + 1e-13))
        move = jnp.nan_to_num(move)
        length = jnp.abs(move).max()
        move = move * jnp.minimum(1, spacing / length)
        fall = (growth[-1].real - height) / 1e-4
        endless = jnp.where(height < 0, -jnp.inf, jnp.inf)
        shift = jnp.where((fall > 1e-10) & (longest > 0), unit * height / fall, endless)
        settled = (jnp.abs(height) < 1e-13) & (length < 1e-7) & (width <= _NARROWEST)
        width = jnp.clip(jnp.minimum(length, width / 2), _NARROWEST, spacing)
        peak = _Peak(sigma + shift, theta + move, growth[0].imag)
        return _Ascent(steps + 1, peak, ~settled & jnp.isfinite(shift), width)

    start = _Ascent(0, _Peak(sigma, theta, jnp.zeros(())), jnp.array(True), spacing / 2)
    return lax.while_loop(lambda x: x.is_moving & (x.steps < 40), step, start).peak
