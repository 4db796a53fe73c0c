"""Which channel answers for an entry of a transfer; and the values of a transfer in batches."""

from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams.transfer import Transfer, inputs_of, read, zero_inputs
from tdsjax.model.structure import Function
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.numerics.errors import TdsError
from tdsjax.response.channels.bounded import BoundedChannel
from tdsjax.response.channels.entries import entries_of
from tdsjax.response.channels.interface import Channel
from tdsjax.response.channels.sampled import SampledChannel

_BATCHES = {True: 512, False: 16}  # for a small diagram, and for one that factorises matrices


def channels_of(block: Transfer) -> list[Channel]:
    """One for each entry, row by row. The parameters must be concrete."""
    inputs = list(map(np.asarray, inputs_of(block)))
    whole, zeros = read(block), zero_inputs(block)
    for reading in [whole.with_zeros(zeros), whole] if zeros else [whole]:
        with suppress(NotQuasiPolynomial, TdsError):  # the second, if it divides by a zero
            return list(map(BoundedChannel, entries_of(reading, inputs)))
    entries = (partial(_entry, block, *place) for place in np.ndindex(block.shape))
    return list(map(SampledChannel, entries))


def _entry(block: Transfer, row: int, column: int, s: np.ndarray) -> np.ndarray:
    return sampled(block, s)[..., row, column]


def sampled(block: Transfer, s: np.ndarray, function: Function | None = None) -> np.ndarray:
    """The transfer matrix, or another function of its inputs, at each point. It takes no limits."""
    reading = read(block)
    kernel, batch = partial(_values, function or reading.response), _BATCHES[reading.is_small]
    values = run_batches(kernel, s.ravel() + 0j, inputs_of(block), batch=batch, axis=0)
    return values.reshape(s.shape + values.shape[1:])


@partial(quick_jit, static_argnums=0)
def _values(function: Function, points: jax.Array, inputs: list[Any]) -> jax.Array:
    return jax.vmap(lambda s: function(s, *inputs))(points)
