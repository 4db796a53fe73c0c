"""The frequency of a multiplier's solution, which is known but for whole turns in a period.

The solution is exp(s t) times a periodic function, and that function's strongest harmonic counts.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.charts.periodic.elements import (
    INTEGRALS,
    POINTS,
    Lanes,
    over_elements,
    product,
    radians,
    swept,
)
from tdsjax.charts.periodic.roots import Roots
from tdsjax.charts.periodic.survey import Points
from tdsjax.model.periodic.form import PeriodicForm
from tdsjax.numerics.batching import run_batches, widened
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.elementary import exp_parts
from tdsjax.numerics.pairs import Pair

_RADIANS, _SWEEPS, _MISFIT = 6.0, 18, 0.03  # two digits are enough to compare harmonics
_LOST = 1.0  # a misfit at which another solution has outgrown the wanted one
_INTEGRABLE = 20.0  # the radians of a harmonic in one element that its quadrature follows
_HARMONICS = (12, 96, 768)  # on each side of zero
_STRIDE = 16
_SMOOTH = 0.1  # of a multiplier: the most by which it may miss the mean of two others on its branch


def turns_of(points: Points, roots: Roots, shape: tuple[int, ...] | None) -> np.ndarray:
    """The whole turns at each point whose root is not NaN.

    On a grid, of that shape, they change only along curves. So a node between two that agree
    takes their number, if its multiplier lies between theirs.
    """
    z, turns = roots.z, np.full(len(roots.z), np.nan)

    def solve(nodes: np.ndarray) -> None:
        if (nodes := nodes[~np.isnan(z[nodes])]).size:
            turns[nodes] = _strongest(points.take(nodes), z[nodes], roots.starts(nodes))

    if shape is None:
        solve(np.arange(len(z)))
        return turns

    def lattice(indices: list[np.ndarray]) -> np.ndarray:
        return np.ravel_multi_index(np.ix_(*indices), shape).ravel()

    known = [np.union1d(np.arange(0, length, _STRIDE), [length - 1]) for length in shape]
    solve(lattice(known))
    for axis in [*range(len(shape))] * (_STRIDE.bit_length() - 1):
        is_wide = np.diff(known[axis]) > 1
        low, high = known[axis][:-1][is_wide], known[axis][1:][is_wide]
        before, middle, after = (
            lattice([*known[:axis], x, *known[axis + 1 :]]) for x in (low, (low + high) // 2, high)
        )
        missed = np.abs((z[before] + z[after]) / 2 - z[middle])
        is_between = (turns[before] == turns[after]) & (missed < _SMOOTH * np.abs(z[middle]))
        turns[middle[is_between]] = turns[before[is_between]]
        solve(middle[~is_between])
        known[axis] = np.union1d(known[axis], (low + high) // 2)
    return turns


def _strongest(points: Points, z: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For the multiplier 1 / conj(z); NaN if its solution cannot be followed."""
    n, turns, left = points.form.states, np.full(len(z), np.nan), np.arange(len(z))
    lanes = points.values, z.conj(), -np.log(z).conj(), starts.conj() / abs(starts).max(0)
    misfit = np.zeros(len(z))
    for harmonics in _HARMONICS:
        kernel, some = partial(harmonics_kernel, points.positions, harmonics), left
        batch = widened(max(3072 // (harmonics * n), 4), 256 * harmonics * n * n)
        for fineness in (1.0, 4.0):
            if some.size:
                own = [x[..., some] for x in lanes]
                turns[some], misfit[some] = run_batches(
                    kernel, own, points.form, fineness, batch=batch
                )
                some = some[~(misfit[some] <= _MISFIT) & ~np.isinf(turns[some])]
        left = left[np.isinf(turns[left])]
    turns[np.isinf(turns) | ~(misfit <= _LOST)] = np.nan
    # A real solution has both signs of each frequency.
    return np.where((z.imag == 0) & (turns < 0), -turns - (z.real < 0), turns)


def _short(array: Any) -> jax.Array:
    """Single precision, which is enough to compare harmonics, and twice as fast."""
    return jnp.asarray(array, jnp.float32)


@partial(quick_jit, static_argnums=(0, 1))
def harmonics_kernel(
    positions: tuple[int, ...], harmonics: int, lanes: list, form: PeriodicForm, fineness: Any
) -> tuple[jax.Array, jax.Array]:
    """The strongest harmonic of p' = (A + z B - s) p, and by how much p fails to repeat.

    The first is inf if more harmonics are needed. The two columns of p are its real and
    imaginary parts.
    """
    values, z, s, start = lanes
    n = form.states

    def elements(present: jax.Array, delayed: jax.Array) -> jax.Array:
        return jnp.ceil(fineness * (radians(present + z.real * delayed, jnp.max) + 4) / _RADIANS)

    def step(state: tuple, present: Any, delayed: Any, phases: Any, length: Any) -> tuple:
        first, sums, turned, longest = state
        present, unit = present + z.real * delayed, length * np.eye(n)[..., None]
        re, im = present - s.real * unit, z.imag * delayed - s.imag * unit
        re, im = lax.optimization_barrier((_short(re), _short(im)))

        def rate(p: jax.Array) -> jax.Array:
            return product(re, p) + product(im, p[:, :, ::-1] * _short([[-1], [1]]))

        solution = swept(rate, first, _SWEEPS)
        weighted = solution[:POINTS] * _short(INTEGRALS[POINTS, :, None, None, None] * length)
        turn = Pair(*map(_short, exp_parts(jnp.zeros_like(phases), -2 * np.pi * phases)))
        one = Pair(jnp.ones_like(turn.re), jnp.zeros_like(turn.re))
        waves = lax.scan(lambda wave, _: (wave * turn, wave), one, length=harmonics + 1)[1]
        weighted = lax.optimization_barrier(weighted.reshape(POINTS, 2 * n, -1))
        sums = sums[0] + product(waves.re, weighted), sums[1] + product(waves.im, weighted)
        return solution[POINTS], sums, turned + radians(present), jnp.maximum(longest, length)

    zero, first = jnp.zeros(len(z)), _short(jnp.stack([start.real, start.imag], 1))
    state = first, (_short(jnp.zeros((harmonics + 1, 2 * n, len(z)))),) * 2, zero, zero
    last, (even, odd), turned, longest = over_elements(
        Lanes(form, positions, values), elements, step, state
    )
    even, odd = jnp.concatenate([even[:0:-1], even]), jnp.concatenate([-odd[:0:-1], odd])
    turns = np.arange(-harmonics, harmonics + 1)[:, None]
    power = ((even[:, ::2] - odd[:, 1::2]) ** 2 + (even[:, 1::2] + odd[:, ::2]) ** 2).sum(1)
    best = (power * (2 * np.pi * abs(turns) * longest < _INTEGRABLE)).argmax(0)
    is_seen = ~(1.2 * turned >= 2 * np.pi * harmonics)
    return jnp.where(is_seen, best - harmonics, jnp.inf), abs(last - first).max((0, 1))
