"""The forms at chosen nodes of a grid."""

from functools import partial

import jax
import numpy as np

from tdsjax.model.algebra.layout import Layout
from tdsjax.model.conditioning import HARMLESS_BLUR, blur_of
from tdsjax.model.forms import Form, QuasiPolynomial
from tdsjax.model.layouts import Expand
from tdsjax.model.system import System, expansion_over, form_of, structure_of
from tdsjax.model.tables import Grid, Tables, forms_at_points
from tdsjax.spectrum.evaluators.discs import WIDEST_BLUR

_SAMPLES = {1: 17, 2: 5, 3: 3}  # along each axis, by the number of axes


def forms_at(tables: Tables, shape: tuple[int, ...], nodes: np.ndarray) -> QuasiPolynomial:
    """A form whose leading dimensions are those of ``nodes``, the flat indices into the grid."""
    index = np.unravel_index(nodes, shape)

    def gather(entry: np.ndarray) -> np.ndarray:
        return entry[tuple(i * (size > 1) for i, size in zip(index, entry.shape, strict=False))]

    stack = partial(np.stack, axis=nodes.ndim)

    def table(rows: list[list[np.ndarray]]) -> np.ndarray:
        return stack([stack([gather(entry) for entry in row]) for row in rows])

    return QuasiPolynomial(
        table(tables.coefs),
        stack([gather(entry) for entry in tables.delays]).astype(float),
        jax.tree.map(gather, tables.kernels),
        tables.neutral,
        tables.ties,
        None if tables.rounding is None else table(tables.rounding),
    )


def untabulated_forms_at(system: System, axes: Grid, expand: Expand, nodes: np.ndarray) -> Form:
    """The same for a function that has no tables."""
    index = np.unravel_index(nodes, tuple(map(len, axes.values())))
    values = {name: axis[i] for (name, axis), i in zip(axes.items(), index, strict=True)}
    if structure_of(at_corner(system, axes))[0].layout(expand) is not None:
        return forms_at_points(system, values, expand)
    return jax.vmap(lambda node: form_of(system.at(**node), expand=expand))(values)


def at_corner(system: System, axes: Grid) -> System:
    return system.at(**{name: float(axis[0]) for name, axis in axes.items()})


def expansions_on(system: System, axes: Grid) -> tuple[Expand, Expand]:
    """How far to multiply out for single nodes, and how far for tiles.

    A tile leaves a blurred root open, so tiles need only most of the grid to be sharp.
    """
    corner = at_corner(system, axes)
    layouts = structure_of(corner)[0].layouts
    usual = layouts and layouts[layouts.usual]
    if not isinstance(usual, Layout) or usual.rounding is None:
        return (expansion_over(corner, axes),) * 2
    assert layouts is not None
    shares = np.linspace(0, 1, _SAMPLES.get(len(axes), 2))
    picked = [
        axis[[*np.round(shares * (len(axis) - 1)).astype(int), np.abs(axis).argmin()]]
        for axis in axes.values()
    ]
    lattice = (x.ravel() for x in np.meshgrid(*map(np.unique, picked)))
    samples = forms_at_points(system, dict(zip(axes, lattice, strict=True)), layouts.usual)
    blurs = blur_of(samples.rows)
    exact = expansion_over(corner, axes) if blurs.max() <= HARMLESS_BLUR else layouts.kept
    return exact, layouts.usual if np.quantile(blurs, 0.3) <= WIDEST_BLUR else exact
