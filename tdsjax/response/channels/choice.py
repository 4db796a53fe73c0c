"""Which channel answers for an entry of a transfer; and the values of a transfer in batches."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra.expression import NotQuasiPolynomial
from tdsjax.model.diagrams.transfer import Transfer, inputs_of, read
from tdsjax.model.factoring.factors import ZERO, aligned
from tdsjax.model.structure import Function
from tdsjax.numerics.batching import run_batches
from tdsjax.numerics.compiling import quick_jit
from tdsjax.response.channels.graphs import terms_of
from tdsjax.response.channels.interface import Channel
from tdsjax.response.channels.matrices import MatrixChannel, entry_matrix
from tdsjax.response.channels.products import ProductChannel
from tdsjax.response.channels.sampled import SampledChannel

_BATCHES = {True: 512, False: 16}  # for a small diagram, and for one that factorises matrices


def channels_of(block: Transfer) -> Iterator[Channel]:
    """One for each entry, row by row. The parameters must be concrete."""
    reading, inputs = read(block), list(map(np.asarray, inputs_of(block)))

    def channel(row: int, column: int) -> Channel:
        with suppress(NotQuasiPolynomial):
            if reading.is_small:
                (entry,) = aligned([reading.minor((row,), (column,)) * reading.minor() ** -1])
                return ProductChannel(entry, inputs)
        with suppress(NotQuasiPolynomial):
            matrix = entry_matrix([terms_of(x, inputs) for x in reading.equations], row, column)
            return MatrixChannel(matrix) if matrix else ProductChannel(ZERO, inputs)
        return SampledChannel(lambda s: sampled(block, s)[..., row, column])

    return (channel(*at) for at in np.ndindex(block.shape))


def sampled(block: Transfer, s: np.ndarray, function: Function | None = None) -> np.ndarray:
    """The transfer matrix, or another function of its inputs, at each point. It takes no limits."""
    reading = read(block)
    kernel, batch = partial(_values, function or reading.response), _BATCHES[reading.is_small]
    values = run_batches(kernel, s.ravel() + 0j, inputs_of(block), batch=batch, axis=0)
    return values.reshape(s.shape + values.shape[1:])


@partial(quick_jit, static_argnums=0)
def _values(function: Function, points: jax.Array, inputs: list[Any]) -> jax.Array:
    return jax.vmap(lambda s: function(s, *inputs))(points)
