"""An entry that is a quotient of products, on the jets of the `Factored` form (Lemma 10.1)."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tdsjax.bounds.loops import LogStep, LogTail, log_step, log_tail
from tdsjax.model.algebra.program import Program
from tdsjax.model.factoring.factors import Product, S
from tdsjax.model.factoring.wiring import FactoredLayout
from tdsjax.model.forms import Factored, QuasiPolynomial, Wiring
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.response.channels.interface import LADDER, Channel
from tdsjax.spectrum.evaluators.factored.dominance import rows_beyond
from tdsjax.spectrum.evaluators.factored.evaluator import FactoredEvaluator
from tdsjax.spectrum.evaluators.factored.jets import factor_jets
from tdsjax.spectrum.evaluators.factored.rows import row_jets

_BATCH = 256
_SMALLEST = 8, 4  # rows and powers: most loops then have one shape, and compile once


class ProductChannel(Channel):
    """Factors are followed apart, so that close poles and zeros stay apart too."""

    def __init__(self, entry: Product, inputs: Sequence[Any]) -> None:
        gain, delay = Program([entry.gain, entry.delay.node()])(inputs)
        # A constant is a quotient too, so that there is always a factor.
        rest = Product(powers=entry.powers or {S: 0})
        form = FactoredLayout(rest, has_chains=False).form(inputs)
        self._form, self._powers = _in_usual_shape(form)
        with np.errstate(divide="ignore"):
            self._log_gain = np.log(complex(gain))
        self.delay, self.is_real = float(delay), form.is_real and not np.imag(gain)
        self.inner_delay = float(np.sum(np.unique(form.durations)))
        gates = len(form.rows.delays) + sum(map(len, form.wiring.stages))
        self.most_steps = max(self.most_steps * 32 // max(gates, 32), 100_000)

    def steps(self, starts: np.ndarray, lengths: np.ndarray) -> LogStep:
        found = run_batches(_steps, (starts, lengths), self._form, self._powers, batch=_BATCH)
        size = self._log_gain.real
        return found._replace(
            log=found.log + self._log_gain, least=found.least + size, most=found.most + size
        )

    def tails(self) -> tuple[LogTail, np.ndarray]:
        found, is_far, is_zero = jax.device_get(_tails(self._form, self._powers))
        size, angle = self._log_gain.real, self._log_gain.imag
        if is_zero[-1] or size == -np.inf:
            return LogTail(*np.full((4, len(LADDER)), -np.inf)), is_far
        return LogTail(
            found.least + size, found.most + size, found.angle + angle, found.swing
        ), is_far


def _in_usual_shape(form: Factored) -> tuple[Factored, np.ndarray]:
    """The powers as numbers; and factors that are single rows in order, padded with ones."""
    rows, (stages, factors, powers, _) = form.rows, form.wiring
    factors, powers = (
        tuple(x for x, n in zip(y, powers, strict=True) if n) for y in (factors, powers)
    )
    if not stages and not rows.kernels:
        sizes = len(factors), rows.coefs.shape[1]
        count, length = (-(-max(x, 1) // y) * y for x, y in zip(sizes, _SMALLEST, strict=True))
        order = [*factors, *[0] * (count - len(factors))]
        coefs = np.pad(rows.coefs[order], [(0, 0), (0, length - sizes[1])])
        rows, factors = QuasiPolynomial(coefs, rows.delays[order]), tuple(range(count))
    padded = np.pad(np.array(powers, float), (0, len(factors) - len(powers)), constant_values=1)
    return Factored(rows, (), Wiring(stages, factors, (1,) * len(factors), ())), padded


@quick_jit
def _steps(lanes: tuple[jax.Array, jax.Array], form: Factored, powers: jax.Array) -> LogStep:
    rows = FactoredEvaluator.of(form).rows

    def step(start: jax.Array, length: jax.Array) -> LogStep:
        jets = row_jets(rows, lax.complex(0.0, start), 1j, length)
        return log_step(factor_jets(form.wiring, jets), powers)

    return jax.vmap(step)(*lanes)


@partial(quick_jit, optimise=False)
def _tails(form: Factored, powers: Any) -> tuple[LogTail, jax.Array, jax.Array]:
    high = rows_beyond(FactoredEvaluator.of(form).rows, jnp.zeros(()))

    def tail(radius: jax.Array) -> tuple[LogTail, jax.Array, jax.Array]:
        factors = high.factors(form.wiring, radius)
        top = jnp.abs(factors.lead) + factors.lasting
        is_far = ((factors.fading <= top) | (top == 0)).all()
        return log_tail(factors, powers), is_far, ((factors.degree < 0) & (powers > 0)).any()

    return jax.vmap(tail)(jnp.asarray(LADDER))
