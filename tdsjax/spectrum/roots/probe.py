"""The few compiled kernels of the root search, behind an interface of NumPy arrays.

Batches have a size fixed by the shape of the form, so no region and no second system of that
shape compiles anything.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.forms import Form
from tdsjax.numerics.batching import concurrently, run_batches
from tdsjax.numerics.compiling import is_inside_jit, quick_jit
from tdsjax.numerics.elementary import rough
from tdsjax.numerics.errors import TdsError, is_traced
from tdsjax.numerics.pairs import Pair, choose
from tdsjax.spectrum.evaluators.newton import Corrections, Iterate, iterate
from tdsjax.spectrum.evaluators.registry import evaluator_of, kind_of, prepared

LINES = 8
"""How many vertical lines one call of ``Probe.radii`` takes."""

SETTLED = 2.0**-44
"""A Newton correction this small, relative to the root, ends the iteration."""

_SAMPLE_BATCH = 1024
_compiled_shapes: set[int] = set()


@quick_jit
def _traits(form: Form) -> tuple[Form, jax.Array]:
    """Also hands back the form on the device, at a tenth of the cost of ``device_put``."""
    return form, evaluator_of(form).longest_delay()


@quick_jit
def _bounds(form: Form, lines: Any) -> jax.Array:
    evaluator = evaluator_of(form)
    return jnp.append(jax.vmap(evaluator.root_radius)(lines), evaluator.floor())


@quick_jit
def _turns(ends: tuple[jax.Array, jax.Array], form: Form) -> jax.Array:
    return jax.vmap(evaluator_of(form).turn)(*ends)


@quick_jit
def _samples(form: Form, lanes: jax.Array) -> jax.Array:
    """Without the loop of ``turn`` this compiles and runs several times faster."""
    evaluator = evaluator_of(form)

    def sample(s: Pair, span: Pair) -> tuple[jax.Array, ...]:
        reach = abs(span)
        found = evaluator.safe_sample(s, choose(reach > 0, span / reach, Pair(0.0, 1.0)), reach)
        # Only the bounds of a point alone give the true rounding error there.
        needed = jnp.where(reach > 0, reach / found.step, jnp.where(found.is_blocked, -1.0, 0.0))
        return found.value.re, found.value.im, needed

    return jnp.stack(jax.vmap(sample)(Pair(lanes[0], lanes[1]), Pair(lanes[2], lanes[3])))


class _Best(NamedTuple):
    s: jax.Array
    correction: jax.Array
    last: Corrections
    is_done: jax.Array


@quick_jit
def _newton(form: Form, lanes: jax.Array) -> jax.Array:
    """The best iterate of each lane, and the correction f/f' there."""
    correction = jax.vmap(evaluator_of(form).newton_correction)
    guess, drift, reach, limit = lanes[0], lanes[1], lanes[2].real, lanes[3, 0].real

    def step(s: jax.Array, best: _Best, _: jax.Array) -> Iterate:
        now = correction(s)
        # The quotient fails exactly on a singular matrix or a multiple root.
        now = jnp.where(jnp.isfinite(now), now, 0)
        kept = choose(~best.is_done & (rough(now) < rough(best.correction)), (s, now), best[:2])
        order = best.last.multiplicity(now)
        move = now / jnp.where(order > 1, 1 / order, 1 - drift * now)
        move *= jnp.minimum(1, reach / rough(move))
        is_done = best.is_done | (rough(now) <= SETTLED * rough(s)) | ~jnp.isfinite(move)
        best = _Best(kept[0], kept[1], Corrections(move, now), is_done)
        return Iterate(jnp.where(is_done, s, s - move), is_done, best)

    zero = jnp.zeros_like(guess)
    start = _Best(guess, zero + jnp.inf, Corrections(zero, zero), jnp.zeros(guess.shape, bool))
    return jnp.stack(iterate(step, guess, start, limit).notes[:2])


def _batch_size(form: Form) -> int:
    if (states := kind_of(form).states(form)) == 1:
        return 128 if kind_of(form).has_safe_steps else 32
    return 16 if states <= 12 else 4 if states <= 32 else 1


def refuse_traced(*arguments: Any) -> None:
    if is_traced(arguments) or is_inside_jit():
        raise TdsError(
            "roots cannot be searched for under jit, vmap or grad, because their number depends "
            "on the values; spectral_abscissa and count_unstable work there"
        )


class Probe:
    """One concrete characteristic function f, asked about many points at once."""

    def __init__(self, form: Form) -> None:
        self.form = form = prepared(form)
        self.is_real = form.is_real
        self.batch = _batch_size(form)
        self.kind = kind_of(form)
        self.certifies, self.can_sample = self.kind.certifies, self.kind.has_safe_steps
        self._on_device, delay = _traits(form)
        self.delay = float(np.asarray(delay))
        self._compile_side_by_side()

    def _compile_side_by_side(self) -> None:
        """On meeting a new shape, compile the two kernels that every search needs at once."""
        leaves, tree = jax.tree.flatten(self._on_device)
        shape = hash((tree, *((leaf.shape, leaf.dtype) for leaf in leaves)))
        if shape not in _compiled_shapes:
            point, argument = np.array([1 + 1j]), self.samples if self.can_sample else self.turns
            calls = [partial(argument, point, point), partial(self.corrections, point)]
            list(concurrently(lambda call: call(), calls))
            _compiled_shapes.add(shape)

    @cached_property
    def floor(self) -> float:
        """No half-plane reaches left of this: a neutral chain or a branch point, or -inf."""
        floor = float(np.asarray(_bounds(self._on_device, np.zeros(LINES)))[-1])
        return -np.inf if np.isnan(floor) else floor

    @property
    def chain(self) -> float:
        """The strong essential abscissa, or -inf."""
        return self.floor if self.form.neutral else -np.inf

    def radii(self, lines: np.ndarray) -> np.ndarray:
        """For each of up to LINES lines, a bound on |Im s| and Re s of the roots right of it."""
        found = np.asarray(_bounds(self._on_device, np.resize(lines, LINES)))[: len(lines)]
        return np.where(np.isnan(found), np.inf, found)

    def radius(self, line: float) -> float:
        return float(self.radii(np.array([line], dtype=float))[0])

    def turns(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The change of the argument of f along each segment; NaN where it meets a root."""
        return run_batches(_turns, (starts, stops), self._on_device, batch=self.batch)

    def samples(self, points: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The argument of f at each point, and how many safe steps its span is long.

        The argument is NaN where f overflows or, if the span is zero, is lost in rounding error.
        """
        lanes = np.array([points.real, points.imag, spans.real, spans.imag])
        re, im, needed = self._run(_samples, lanes, _SAMPLE_BATCH)
        phase = np.where(
            np.isfinite(re) & np.isfinite(im) & (needed != -1), np.arctan2(im, re), np.nan
        )
        return phase, np.where(np.isnan(needed), np.inf, needed)

    def newton(
        self, guesses: np.ndarray, drifts: np.ndarray, reaches: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Iterate on f(s) exp(-drift s), with no step longer than reach.

        Returns:
            The iterate with the smallest correction f/f', and that correction.
        """
        if not len(guesses):
            return guesses, guesses
        lanes = np.array([guesses, drifts, reaches, np.full(len(guesses), steps)], dtype=complex)
        points, corrections = self._run(_newton, lanes, self.batch)
        return points, corrections

    def corrections(self, points: np.ndarray) -> np.ndarray:
        """f/f' at each point."""
        flat = points.ravel()
        unused = np.zeros(len(flat))
        return self.newton(flat, unused, unused, 1)[1].reshape(points.shape)

    def _run(self, kernel: Callable[..., jax.Array], lanes: np.ndarray, batch: int) -> np.ndarray:
        """Like ``run_batches``, for kernels so quick that starting threads would dominate."""
        size = lanes.shape[1]
        padded = np.empty((len(lanes), size + -size % batch), lanes.dtype)
        padded[:, :size], padded[:, size:] = lanes, lanes[:, -1:]
        parts = [kernel(self._on_device, padded[:, i : i + batch]) for i in range(0, size, batch)]
        return np.concatenate([np.asarray(part) for part in parts], axis=1)[:, :size]
