"""The few compiled kernels of the root search, behind an interface of NumPy arrays.

Batches have a size fixed by the shape of the form, so no region and no second system of that
shape compiles anything.
"""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.spectrum.kinds import evaluator_of

LINES = 8
"""How many vertical lines one call of ``Probe.radii`` takes."""

SETTLED = 2.0**-44
"""A Newton correction this small, relative to the root, ends the iteration."""


def _size(z: jax.Array) -> jax.Array:
    return jnp.abs(z.real) + jnp.abs(z.imag)


@jax.jit
def _traits(form: Form) -> jax.Array:
    evaluator = evaluator_of(form)
    return jnp.array([evaluator.longest_delay(), evaluator.certifies], dtype=float)


@jax.jit
def _bounds(form: Form, lines: jax.Array) -> jax.Array:
    evaluator = evaluator_of(form)
    return jnp.append(jax.vmap(evaluator.radius)(lines), evaluator.floor())


@jax.jit
def _turns(form: Form, lanes: jax.Array) -> jax.Array:
    turn = jax.vmap(evaluator_of(form).turn)(lanes[0], lanes[1])
    return jnp.where(turn.ok, turn.angle, jnp.nan)[None]


@jax.jit
def _newton(form: Form, lanes: jax.Array) -> jax.Array:
    """The best iterate of each lane, and the correction f/f' there."""
    correction = jax.vmap(evaluator_of(form).correction)
    guess, drift, reach, limit = lanes[0], lanes[1], lanes[2].real, lanes[3, 0].real

    def unfinished(state: tuple) -> jax.Array:
        return (state[0] < limit) & ~jnp.all(state[-1])

    def advance(state: tuple) -> tuple:
        steps, s, last_step, last, best, least, done = state
        now = correction(s)
        # The quotient fails exactly on a singular matrix or a multiple root.
        now = jnp.where(jnp.isfinite(now), now, 0)
        better = ~done & (_size(now) < _size(least))
        best, least = jnp.where(better, s, best), jnp.where(better, now, least)
        # Near a root of multiplicity m the correction is (s - root) / m, which reveals m.
        ratio = last_step / (last - now)
        order = jnp.round(ratio.real)
        multiple = (order >= 2) & (_size(ratio - order) < 0.05) & (_size(now) < _size(last))
        step = now / jnp.where(multiple, 1 / order, 1 - drift * now)
        step = step * jnp.minimum(1, reach / _size(step))
        done = done | (_size(now) <= SETTLED * _size(s)) | ~jnp.isfinite(step)
        return steps + 1, jnp.where(done, s, s - step), step, now, best, least, done

    zero = jnp.zeros_like(guess)
    start = (0, guess, zero, zero, guess, zero + jnp.inf, jnp.zeros(guess.shape, bool))
    return jnp.stack(lax.while_loop(unfinished, advance, start)[4:6])


def _batch_size(form: Form) -> int:
    if not isinstance(form, QuasiPolynomial):
        return 32
    if not form.is_matrix:
        return 128
    states = form.coefs.shape[-1]
    return 16 if states <= 12 else 4 if states <= 32 else 1


class Probe:
    """One concrete characteristic function f, asked about many points at once."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self.is_real = form.is_real
        self.batch = _batch_size(form)
        self._on_device = jax.device_put(form)
        delay, certifies = np.asarray(_traits(self._on_device))
        self.delay, self.certifies = float(delay), bool(certifies)

    @cached_property
    def floor(self) -> float:
        """The strong essential abscissa, or -inf."""
        return float(np.asarray(_bounds(self._on_device, np.zeros(LINES)))[-1])

    def radii(self, lines: np.ndarray) -> np.ndarray:
        """For each of up to LINES lines, a bound on |Im s| and Re s of the roots right of it."""
        found = np.asarray(_bounds(self._on_device, np.resize(lines, LINES)))[: len(lines)]
        return np.where(np.isnan(found), np.inf, found)

    def radius(self, line: float) -> float:
        return float(self.radii(np.array([line], dtype=float))[0])

    def turns(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The change of the argument of f along each segment; NaN where it meets a root."""
        return self._run(_turns, np.stack([starts, stops]), 1)[0]

    def newton(
        self, guesses: np.ndarray, drifts: np.ndarray, reaches: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate on f(s) exp(-drift s), with no step longer than reach.

        Returns:
            The iterate with the smallest correction f/f', and that correction.
        """
        lanes = np.empty((4, len(guesses)), dtype=complex)
        lanes[0], lanes[1], lanes[2], lanes[3] = guesses, drifts, reaches, steps
        points, corrections = self._run(_newton, lanes, 2)
        return points, corrections

    def corrections(self, points: np.ndarray) -> np.ndarray:
        """f/f' at each point."""
        flat = points.ravel()
        unused = np.zeros(len(flat))
        return self.newton(flat, unused, unused, 1)[1].reshape(points.shape)

    def _run(self, kernel: Callable[..., jax.Array], lanes: np.ndarray, rows: int) -> np.ndarray:
        size = lanes.shape[1]
        if size == 0:
            return np.empty((rows, 0))
        padded = lanes[:, np.minimum(np.arange(size + -size % self.batch), size - 1)]
        parts = [
            kernel(self._on_device, padded[:, first : first + self.batch])
            for first in range(0, size, self.batch)
        ]
        return np.concatenate([np.asarray(part) for part in parts], axis=1)[:, :size]
