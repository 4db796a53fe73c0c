"""An entry that has bounds: the series of its factors (lemmas 9), and their logarithms."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.loops import Factors, LogStep, LogTail, log_step, log_tail
from tdsjax.model.diagrams.forms import Table
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.response.channels.entries import Entry
from tdsjax.response.channels.interface import LADDER, Channel
from tdsjax.response.gains import gain_of
from tdsjax.spectrum.evaluators.weights import Weight

_SHORT = 0.1  # a step with a greater rest may overstate the rounding at its start
_UNDERFLOW = 1e-150  # the moduli in a series come from squares
_FAINT = 1e-120  # a value beside which that still is nothing
_LOUDER = 2.0**450  # an input for which a faint output is not, and the squares do not overflow
_STRAY = np.log(1e-12)  # a zero where the gain has fallen so far is that of a rounded coefficient


class BoundedChannel(Channel):
    def __init__(self, entry: Entry) -> None:
        self._entry, self.delay, near = entry, entry.delay, entry.near
        self.is_real = not any(map(np.iscomplexobj, jax.tree.leaves(near)))
        kernels = near.kernels or [()] * len(near.delays)
        weights = map(Weight, np.abs(near.delays), kernels)
        self.inner_delay = float(max(weight.span for weight in weights))
        if near.matrices is not None:
            size = near.matrices.shape[-1]
            self.most_steps = int(np.clip(3e8 / size**2, 10_000, 300_000))
            self._batch = 64 if size <= 16 else 8 if size <= 64 else 2
        elif near.wiring:
            gates = len(near.delays) + sum(map(len, near.wiring.stages))
            self.most_steps = max(self.most_steps * 32 // max(gates, 32), 100_000)
            self._batch = 256

    def _factors(self, table: Table, is_far: bool, centres: Any, halves: Any) -> Factors:
        found = run_batches(
            partial(_series, is_far), (centres, halves), table, batch=self._batch, axis=0
        )
        return Factors(*(x[:, : len(self._entry.powers)] for x in found))

    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> LogStep:
        near, powers = self._entry.near, self._entry.powers
        found = self._steps(near, powers, starts, lengths)
        if near.matrices is not None and (is_long := ~(found.rest <= _SHORT)).any():
            # At a pole 1 / L is smooth. Near a multiple one, the steps for L would be very short.
            first = LogStep(*(x[is_long] for x in found))
            other = self._steps(_reciprocal(near), -powers, starts[is_long], lengths[is_long])
            is_better = np.where(
                other.rest == first.rest, other.noise < first.noise, other.rest < first.rest
            )
            best = [np.where(is_better, y, x) for x, y in zip(first, other, strict=True)]
            least, most = np.maximum(first.least, other.least), np.minimum(first.most, other.most)
            _put(found, is_long, LogStep(*best)._replace(least=least, most=most))
        return found

    def _steps(self, table: Table, powers: np.ndarray, starts: Any, lengths: Any) -> LogStep:
        """A step is the upper half of a box, so that the value at its start is known."""
        found = log_step(self._near(table, starts, lengths), powers)
        if (is_long := ~(found.rest + found.noise <= _SHORT)).any():
            points = log_step(self._near(table, starts[is_long], 0 * lengths[is_long]), powers)
            found.rest[is_long] += found.noise[is_long]
            found.noise[is_long] = points.noise
        return found

    def _near(self, table: Table, centres: np.ndarray, halves: np.ndarray) -> Factors:
        found = self._factors(table, False, centres, halves)
        is_faint = np.abs(found.value[:, 0]) < _FAINT
        if table.matrices is not None and is_faint.any():  # as after a long chain of lags
            matrices = np.array(table.matrices)
            matrices[0, -2, -2] /= _LOUDER
            table = replace(table, matrices=matrices)
            again = self._factors(table, False, centres[is_faint], halves[is_faint])
            _put(found, is_faint, again._replace(unit=again.unit - np.log(_LOUDER)))
        return found._replace(noise=found.noise + _UNDERFLOW)

    def tails(self) -> tuple[LogTail, np.ndarray]:
        _, table, powers, degree, _, exponent = self._entry
        found = self._factors(table, True, 0 * LADDER, 1 / LADDER)
        found = found._replace(unit=found.unit + exponent * np.log(2))
        tail = log_tail(found, powers, degree, LADDER)
        if table.matrices is not None:
            return tail, np.isfinite(found.rest[:, 0])
        # What is left of a change at the last rung is that of the delayed terms.
        lasting = found.change[-1]
        rungs = (found.change - lasting <= np.abs(found.value) + lasting).argmax(axis=0)
        rungs[rungs > len(LADDER) - 4] = 0  # a factor that fades, as a kernel does, has no corner
        if poles := rungs[powers < 0].max(initial=0):
            rungs[tail.most[rungs + 2] < tail.most[poles + 2] + _STRAY] = 0
        return tail, np.arange(len(LADDER)) >= rungs.max()


def _put(arrays: tuple, where: np.ndarray, parts: tuple) -> None:
    for whole, part in zip(arrays, parts, strict=True):
        whole[where] = part


def _reciprocal(table: Table) -> Table:
    """The output is given, and the input is sought."""
    matrices = np.array(table.matrices)
    matrices[..., [-2, -1]] = matrices[..., [-1, -2]]
    matrices[:, -2] = np.asarray(table.matrices)[:, -2]
    return replace(table, matrices=matrices)


@partial(quick_jit, static_argnums=0)
def _series(is_far: bool, boxes: tuple[jax.Array, jax.Array], table: Table) -> Factors:
    """Far, each delayed term may have any phase."""
    delays = jnp.asarray(table.delays)[:, None]
    rates = jnp.hstack([0 * delays, delays != 0]) if is_far else -delays
    gain = gain_of(table, (1, 1), is_far, rates)

    def on_box(centre: jax.Array, half: jax.Array) -> Factors:
        phase = [jnp.zeros(())] * is_far
        found, exponent = gain.factors(
            [centre, *phase], [half, *(x + np.pi for x in phase)], is_far
        )
        value, slope, bend = (x.joined() for x in (found.value, found.slopes[0], found.bends[0]))
        return Factors(value, slope, bend, sum(found.rests), found.noise, exponent * np.log(2))

    return jax.vmap(on_box)(*boxes)
