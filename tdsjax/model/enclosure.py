"""Bounds on the entries of a quasi-polynomial, and on their derivatives, over a box of parameters.

A box maps the names of real scalar parameters to `(low, high)`, which may be traced. A result is
two forms, the centres and the radii, laid out as by `form_of` for traced values. A radius is inf
where the box holds a pole, a jump or a point outside the domain. Rounding is left to the caller.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.bounds.coefficients import Disc
from tdsjax.model.algebra.derivative import derivative
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.intervals import bound, can_bound
from tdsjax.model.algebra.program import Program
from tdsjax.model.forms import Form
from tdsjax.model.layouts import Expand
from tdsjax.model.system import System, input_position, structure_of
from tdsjax.numerics.errors import is_traced

Box = Mapping[str, tuple[Any, Any]]
Enclosure = tuple[Form, Form]

_PROBES = (-1.0, -0.43, 0.61, 1.0)
_SAFETY = 1.5  # for what lies between the probes; an estimate certifies nothing


def enclose(system: System, box: Box, *, expand: Expand | None = None) -> Enclosure:
    """Every entry of the form, anywhere in the box, is within the radius of the centre."""
    return _enclosure(system, box, None, expand)


def enclose_slope(
    system: System, box: Box, name: str, *, expand: Expand | None = None
) -> Enclosure:
    """The same for the derivatives of the entries with respect to one parameter of the box."""
    return _enclosure(system, box, name, expand)


def is_enclosed(system: System, names: Iterable[str], *, expand: Expand | None = None) -> bool:
    """Whether enclosures over these parameters are bounds, and so can certify a result.

    If a coefficient depends on them through a routine with no interval rule, such as a linear
    solve or the search for an equilibrium, its enclosure is only estimated from samples.
    """
    names, values = list(names), system.params
    system = system.at(**{name: 1.0 for name in names if name not in values})
    layout = structure_of(system)[0].layout(expand)
    varied = frozenset(input_position(system, name) for name in names)
    return layout is not None and all(can_bound(x, varied) for x in layout.template[0].outputs)


def _enclosure(system: System, box: Box, name: str | None, expand: Expand | None) -> Enclosure:
    system = system.at(**{key: 0.5 * (low + high) for key, (low, high) in box.items()})
    structure, inputs = structure_of(system)
    layout = structure.layout(expand)
    assert layout is not None, "an analytic form has no entries"
    radii = {input_position(system, key): 0.5 * (high - low) for key, (low, high) in box.items()}
    position = None if name is None else input_position(system, name)
    program, tree = layout.template
    evaluate = _traced if is_traced((inputs, radii)) else partial(_evaluate, np)
    with np.errstate(all="ignore"):
        pairs = evaluate(program, position, inputs, radii)
    centres, sizes = (jax.tree.unflatten(tree, leaves) for leaves in zip(*pairs, strict=True))
    return centres, sizes


def _evaluate(
    xp: Any, program: Program, position: int | None, inputs: list[Any], radii: dict[int, Any]
) -> list[Disc]:
    pairs = []
    for node in program.outputs:
        if can_bound(node, frozenset(radii)):
            centre, radius = bound(xp, _slope(node, position), inputs, radii)
        else:
            centre, radius = _sampled(node, position, inputs, radii)
        pairs.append(Disc(xp.asarray(centre, node.dtype), xp.asarray(radius, float)))
    return pairs


_traced = jax.jit(partial(_evaluate, jnp), static_argnums=(0, 1), inline=True)


@lru_cache(maxsize=256)
def _slope(node: Node, position: int | None) -> Node:
    return node if position is None else derivative(node, position)


def _sampled(
    node: Node, position: int | None, inputs: Sequence[Any], radii: Mapping[int, Any]
) -> Disc:
    """An estimate, from the largest change along each edge through the centre of the box."""
    program, count = Program([node]), len(radii)

    def value(point: jax.Array) -> jax.Array:
        moved = dict(zip(radii, point, strict=True))
        return program([moved.get(at, x) for at, x in enumerate(inputs)])[0]

    def slope(point: jax.Array) -> jax.Array:
        return jax.jvp(value, (point,), (np.array([float(at == position) for at in radii]),))[1]

    offsets = np.vstack([np.zeros(count), np.kron(np.eye(count), np.array(_PROBES)[:, None])])
    points = jnp.array([inputs[at] for at in radii]) + offsets * jnp.array(list(radii.values()))
    samples = jax.vmap(value if position is None else slope)(points)
    changes = jnp.abs(samples[1:] - samples[0]).reshape(count, len(_PROBES), *node.shape)
    radius = _SAFETY * changes.max(axis=1).sum(axis=0)
    return Disc(jnp.nan_to_num(samples[0]), jnp.where(jnp.isnan(radius), jnp.inf, radius))
