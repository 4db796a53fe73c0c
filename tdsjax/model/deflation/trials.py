"""A matrix at one s and at random parameters, which show what holds for all parameters.

An analytic function that vanishes at random points vanishes everywhere. The result of a step that
is not analytic, such as a maximum, is therefore taken as one more parameter.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.null_space import null_space
from tdsjax.model.algebra.operations import apply
from tdsjax.model.algebra.program import ANALYTIC, in_order
from tdsjax.model.algebra.rounded import Part, Rounded
from tdsjax.model.algebra.terms import Key
from tdsjax.model.forms import Window
from tdsjax.numerics.elementary import EPSILON

ROUNDING = 256 * EPSILON
"""Of the moduli of some terms: a sum that is no larger is zero. A row may have hundreds."""

_DECADES = np.array([0.1, 0.3, 0.3, 0.5, 1, 1, 2, 0.3, 1])
_SIGNED = np.arange(len(_DECADES)) >= 7  # the trials in which parameters may be negative
_FOLLOWED = ANALYTIC | {"call", "cast", "real", "imag", "conj", "freeze", "modulus"}
_NOISE_LEVELS = (0.0, 1e-14, 1e-12, 1e-10)  # of an entry of a computed vector that should be zero


def random_values(shape: tuple[int, ...], is_real: bool, seed: int) -> np.ndarray:
    """With the trials along a last axis."""
    sizes, turns = np.random.default_rng(seed).uniform(-1, 1, (2, *shape, len(_DECADES)))
    phases = np.where(_SIGNED, np.sign(turns), 1) if is_real else np.exp(1j * np.pi * turns)
    return 10.0 ** (sizes * _DECADES) * phases


def _at_trials(nodes: Sequence[Node]) -> dict[Node, np.ndarray]:
    """With the trials along a first axis."""
    values: dict[Node, Any] = {}
    for node in in_order(nodes):
        is_mask = node.op == "where" and node.args[0].is_constant
        if node.is_constant:
            values[node] = node.data[..., None]
        elif node.op != "input" and (node.op in _FOLLOWED or is_mask):
            values[node] = apply(np, node.op, node.data, [values[x] for x in node.args], 1)
        else:
            free = random_values(node.shape, node.is_real, int.from_bytes(node.digest[:8]))
            values[node] = (free * node.support[..., None]).astype(node.dtype)
    whole = {x: np.broadcast_to(values[x], (*x.shape, len(_DECADES))) for x in nodes}
    return {node: np.moveaxis(value, -1, 0) for node, value in whole.items()}


def _terms(
    matrix: Rounded, s: complex | None, room: float = 1.0
) -> Iterator[tuple[Key, np.ndarray, np.ndarray]]:
    """The value of each part and what may be rounding in it; at s, or else without its key."""
    parts = {label: part.nodes() for label, part in matrix.parts.items()}
    inner = [(x.gain, x.key.delay.node(), x.key.kernels, part) for x, part in parts.items()]
    values = _at_trials(jax.tree.leaves(inner))
    for label, part in parts.items():
        key, scale = label.key, values[label.gain]
        if s is not None:
            scale = scale * s**key.power * np.exp(-s * values[key.delay.node()])
            for kernel in key.kernels:
                first, second = map(values.__getitem__, jax.tree.leaves(kernel))
                if isinstance(kernel, Window):
                    z = first * (s + second)
                    scale = scale * np.where(z == 0, 1, -np.expm1(-z) / z)
                else:
                    scale = scale * (first / (s + first)) ** second
        value = scale[:, None, None] * values[part.value]
        error = room * abs(scale[:, None, None] * values[part.error])
        yield key, value, error + ROUNDING * abs(value)


def _summed(terms: Sequence[tuple[Key, np.ndarray, np.ndarray]]) -> Part:
    """Only the trials at which the matrix has a meaning are kept."""
    value, error = np.sum([x for _, x, _ in terms], 0), np.sum([x for _, _, x in terms], 0)
    is_valid = np.isfinite(value).all(axis=(1, 2)) & np.isfinite(error).all(axis=(1, 2))
    return Part(value[is_valid], error[is_valid])


@np.errstate(all="ignore")
def values_at(matrix: Rounded, s: complex) -> Part:
    return _summed(list(_terms(matrix, s)))


@np.errstate(all="ignore")
def coefficients(matrix: Rounded, room: float = 1.0) -> dict[Key, Part]:
    terms = list(_terms(matrix, None, room))
    keys = dict.fromkeys(key for key, _, _ in terms)
    return {key: _summed([term for term in terms if term[0] == key]) for key in keys}


def pruned(matrix: Rounded, room: float = 1.0) -> Rounded:
    """With zeros where a coefficient cancels for all parameters, to `room` times its error."""
    for key, (value, error) in coefficients(matrix, room).items():
        is_noise = (abs(value) <= error).all(axis=0) & error.any(axis=0)
        if is_noise.any():
            matrix = matrix.without(lambda label, key=key: label.key == key, is_noise)  # type: ignore[misc]
    return matrix


def null_vector(trials: Part) -> np.ndarray | None:
    """One that all the matrices send to zero, to within the rounding of each row's own terms.

    A small norm would not do: a matrix far from normal can be nearly singular far from any root.
    """
    value, error = trials
    null = null_space(Part(value, error / 16))  # it allows for several times the error
    for free, weights in zip(null.free, null.weights.T, strict=True) if len(value) else ():
        found = np.zeros(value.shape[-1], weights.dtype)
        found[free], found[null.bound] = 1, weights
        found /= found[abs(found).argmax()]
        for level in _NOISE_LEVELS:
            real, imag = (np.where(abs(x) > level, x, 0) for x in (found.real, found.imag))
            vector = real + 1j * imag if imag.any() else real
            if (abs(value @ vector) <= 4 * error @ abs(vector)).all():
                return vector
    return None


def is_always_singular(trials: Part) -> bool:
    """Whether each matrix has a null vector of its own."""
    each = (null_vector(Part(x[None], y[None])) for x, y in zip(*trials, strict=True))
    return len(trials.value) > 0 and all(vector is not None for vector in each)
