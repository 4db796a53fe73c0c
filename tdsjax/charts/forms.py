"""The forms at chosen nodes of a grid."""

from functools import partial

import jax
import numpy as np

from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.model.system import System, form_of
from tdsjax.model.tables import Tables


def forms_at(tables: Tables, shape: tuple[int, ...], nodes: np.ndarray) -> QuasiPolynomial:
    """A form whose leading dimensions are those of ``nodes``, the flat indices into the grid."""
    index = np.unravel_index(nodes, shape)

    def gather(entry: np.ndarray) -> np.ndarray:
        return entry[tuple(i * (size > 1) for i, size in zip(index, entry.shape, strict=False))]

    stack = partial(np.stack, axis=nodes.ndim)
    return QuasiPolynomial(
        stack([stack([gather(entry) for entry in row]) for row in tables.coefs]),
        stack([gather(entry) for entry in tables.delays]).astype(float),
        jax.tree.map(gather, tables.kernels),
        tables.neutral,
        tables.ties,
    )


def analytic_forms_at(system: System, axes: dict[str, np.ndarray], nodes: np.ndarray) -> Form:
    """The same for a function that has no tables."""
    index = np.unravel_index(nodes, tuple(map(len, axes.values())))
    values = {name: axis[i] for (name, axis), i in zip(axes.items(), index, strict=True)}
    return jax.vmap(lambda node: form_of(system.at(**node)))(values)
