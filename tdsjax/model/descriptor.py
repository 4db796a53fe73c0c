"""Descriptor systems of index one, given by arrays, with or without inputs and outputs."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.algebra import expression as ex
from tdsjax.model.algebra import terms as tm
from tdsjax.model.algebra.delays import Delay, delay_of
from tdsjax.model.algebra.expression import Node
from tdsjax.model.algebra.first_order import RANK_TOLERANCE
from tdsjax.model.algebra.null_space import is_singular_everywhere, without_noise
from tdsjax.model.algebra.program import Program
from tdsjax.model.algebra.rounded import Rounded
from tdsjax.model.algebra.semi_explicit import HigherIndex, of_index_one, semi_explicit
from tdsjax.model.algebra.terms import Key
from tdsjax.model.constructors import Arrays, check_counts, delay_list, items_of, listing
from tdsjax.model.definition import Definition
from tdsjax.model.diagrams.leaves import defined, leaf_of
from tdsjax.model.diagrams.transfer import of_leaf, transfer
from tdsjax.model.system import System, by_known_name
from tdsjax.numerics.errors import TdsError, require_float64, warn_uncertified

SINGULAR_PENCIL = (
    "The pencil is singular: det(s E - sum A exp(-s tau)) is zero for every s, so the equations "
    "do not determine the unknowns. Look for an equation that repeats others, or an unknown that "
    "is in none."
)
HIGHER_INDEX = (
    "The descriptor system has a higher index than one: without their delayed terms, the "
    "algebraic equations cannot be solved for the algebraic unknowns. Reduce the index, for "
    "example by differentiating a constraint on the states."
)
TRACED_RANK = (
    "E is singular and traced, so its rank is not known and results are NaN. Give it as a NumPy "
    "array, or as nested lists in which only the entries that vary are traced."
)


class _Sum(NamedTuple):
    """Matrices, each with its delay."""

    matrices: list[Any]
    delays: list[Any]


def descriptor(
    E: Any,
    matrices: Any,
    delays: Any,
    B: Any = None,
    C: Any = None,
    D: Any = None,
    *,
    B_delays: Any = None,
    C_delays: Any = None,
    D_delays: Any = None,
    **params: Any,
) -> Any:
    """The system E x'(t) = sum_j matrices[j] x(t - delays[j]), where E may be singular.

    The index must be at most one, in any coordinates. A delay is a number or the name of a
    parameter, whose value is a keyword. The result is a `System`, whose characteristic matrix is
    s E - sum_j matrices[j] exp(-s delays[j]).

    With B and C it is the `Transfer` from u to y, where B u is added to the right side and
    y = C x + D u. With `B_delays`, B is a list with a matrix for each delay; likewise C and D.

    >>> loop = descriptor([[1, 0], [0, 0]], [[[0, -1], [1, -1]], [[0, 0], [0, 0.5]]], [0, 1.0])
    >>> complex(loop(0.0)[1, 1])
    (0.5+0j)
    """
    require_float64()
    E = _regular_or_nan(E) if isinstance(E, jax.core.Tracer) else E
    state = _sum_of(matrices, delays, "matrices", "delays")
    given = {"B": (B, B_delays), "C": (C, C_delays), "D": (D, D_delays)}
    ports = {name: _port(name, *pair) for name, pair in given.items()}
    if not any(port.matrices for port in ports.values()):
        return _system(E, state, params)
    if not (ports["B"].matrices and ports["C"].matrices):
        names = [x for x in state.delays if isinstance(x, str) and x in given]
        hint = f" Set the delay {names[0]} with .at({names[0]}=...)." if names else ""
        raise TdsError(f"A transfer needs both B and C. Give both, or none of B, C and D.{hint}")
    definition, order = _block(E, state, *ports.values())
    values = by_known_name(params, definition.names)
    delay_list(list(values.values()), "delays")
    return transfer(of_leaf(leaf_of(definition, values, order), values))


def _regular_or_nan(E: Any) -> jax.Array:
    """The rank of E shapes the compiled code, and a traced array does not show it."""
    square = jnp.atleast_2d(jax.lax.stop_gradient(E)) * 1.0
    if square.shape != (len(square),) * 2:
        return E
    is_regular = abs(jnp.linalg.inv(square).T * square).sum() * RANK_TOLERANCE < 1
    jax.debug.callback(lambda ok: None if ok else warn_uncertified(TRACED_RANK), is_regular)
    return E * jnp.where(is_regular, 1.0, jnp.nan)


def _sum_of(matrices: Any, delays: Any, name: str, delays_name: str) -> _Sum:
    result = _Sum(items_of(matrices, name), delay_list(delays, delays_name))
    check_counts(*result, name if name == "matrices" else f"matrices in {name}", delays_name)
    return result


def _port(name: str, value: Any, delays: Any) -> _Sum:
    if delays is None:
        return _Sum([], []) if value is None else _Sum([value], [0.0])
    return _sum_of(value, delays, name, f"{name}_delays")


def _pencil(arrays: Arrays, E: Any, state: _Sum) -> tm.Value:
    nodes, mass = arrays.squares(state.matrices), arrays.node(E, "E")
    mass = ex.stack([mass], (1, 1)) if mass.support.size == 1 else mass
    if mass.shape != nodes[0].shape:
        raise TdsError(
            f"E has the shape {mass.shape}. Give that of the matrices, {nodes[0].shape}."
        )
    if not all(np.isfinite(x.data).all() for x in (mass, *nodes) if x.is_constant):
        raise TdsError("E or a matrix holds NaN or infinity. Give finite numbers.")
    if mass.is_constant:
        mass = ex.constant(without_noise(mass.data, [x.data for x in nodes if x.is_constant]))
    terms = [(Key(0, delay_of(h)), -x) for x, h in zip(nodes, arrays.delays, strict=False)]
    return tm.collect(mass.shape, [(Key(1), mass), *terms])


def _refusal(pencil: tm.Value) -> TdsError:
    return TdsError(SINGULAR_PENCIL if is_singular_everywhere(Rounded.of(pencil)) else HIGHER_INDEX)


def _described(size: int, delays: Sequence[Any]) -> str:
    return f"descriptor of size {size} with delays {listing(delays)}"


def _system(E: Any, state: _Sum, params: dict[str, Any]) -> System:
    arrays = Arrays(state.delays)
    pencil = _pencil(arrays, E, state)
    try:
        of_index_one(Rounded.of(pencil))
    except HigherIndex:
        raise _refusal(pencil) from None
    description, remake = _described(pencil.shape[0], state.delays), partial(descriptor, E, *state)
    return arrays.system(lambda _: pencil, description, remake, params)


def _block(E: Any, state: _Sum, B: _Sum, C: _Sum, D: _Sum) -> tuple[Definition, int]:
    """A leaf in semi-explicit form, so that a diagram sees its states; and the leaf's order."""
    lengths = [delay for part in (state, B, C, D) for delay in part.delays]
    arrays = Arrays(lengths)
    pencil = _pencil(arrays, E, state)
    whole, outputs, inputs = _bordered(arrays, pencil, B, C, D)
    ports = max(outputs, inputs)
    try:
        reduced, states = semi_explicit(Rounded.of(whole), ports)
    except HigherIndex:
        raise _refusal(pencil) from None
    own = np.r_[:states, states + ports : reduced.shape[0]]
    kept = reduced[np.r_[own, states : states + outputs], np.r_[own, states : states + inputs]]
    coefs, signs = tm.coefs_of(kept.terms()), np.ones(kept.shape)
    signs[len(own) :, len(own) :] = -1

    def bordered(s: jax.Array, /, **values: Any) -> jax.Array:
        for name in (name for name in arrays.names if np.ndim(values[name])):
            raise TdsError(f"The delay {name} is not a real scalar. Give one number.")
        given = [*(values[name] for name in arrays.names), *arrays.captured]
        terms = (
            s**key.power * _exponential(s, key.delay, given) * Program([coef])(given)[0]
            for key, coef in coefs.items()
        )
        return jnp.asarray(signs * sum(terms))

    description = _described(pencil.shape[0], lengths[: len(state.delays)])
    remake = partial(_definition, E, state, B, C, D)
    return defined(bordered, arrays.names, description, remake), len(own)


def _definition(*arguments: Any) -> Definition:
    return _block(*arguments)[0]


def _exponential(s: jax.Array, delay: Delay, inputs: Sequence[Any]) -> Any:
    """A factor for each given delay, since their sum as a number would be independent of them."""
    return math.prod(jnp.exp(-s * Program([x])(inputs)[0]) ** int(n) for x, n in delay.parts)


def _bordered(arrays: Arrays, pencil: tm.Value, *sums: _Sum) -> tuple[tm.Value, int, int]:
    """[[-D, C], [B, pencil]], made square by zeros; and the numbers of outputs and inputs."""
    size = pencil.shape[0]
    B, C, D = (
        [_matrix(arrays.node(x, name), name, size) for x in own.matrices]
        for name, own in zip("BCD", sums, strict=True)
    )
    outputs, inputs = C[0].shape[0], B[0].shape[1]
    D = [ex.zeros((outputs, inputs)) if x.is_zero else -x for x in D]
    shapes = (size, inputs), (outputs, size), (outputs, inputs)
    delays = iter(arrays.delays[len(arrays.delays) - len(B + C + D) :])
    parts = [pencil]
    for name, nodes, shape in zip("BCD", (B, C, D), shapes, strict=True):
        for node in (node for node in nodes if node.shape != shape):
            raise TdsError(
                f"{name} has the shape {node.shape}, and {size} unknowns, {inputs} input(s) and "
                f"{outputs} output(s) need {shape}. Give shapes that fit together."
            )
        parts.append(tm.collect(shape, [(Key(0, delay_of(next(delays))), x) for x in nodes]))
    ports = max(outputs, inputs)
    zero, m, b, c, d = ex.positions([(), *(part.shape for part in parts)])
    index = np.full((ports + size, ports + size), zero)
    index[:outputs, :inputs], index[:outputs, ports:] = d, c
    index[ports:, :inputs], index[ports:, ports:] = b, m
    return tm.gather([ex.ZERO, *parts], index), outputs, inputs


def _matrix(node: Node, name: str, size: int) -> Node:
    """A flat B is a column, unless there is one unknown. Any other flat list is a row."""
    if len(node.shape) > 2 or not node.support.size:
        raise TdsError(f"{name} is not a matrix. For a list of matrices, give {name}_delays too.")
    if node.is_constant and not np.isfinite(node.data).all():
        raise TdsError(f"{name} holds NaN or infinity. Give finite numbers.")
    shape = node.shape if len(node.shape) == 2 else (-1, 1) if name == "B" and size > 1 else (1, -1)
    return ex.gather([node], ex.positions([node.shape])[0].reshape(shape))
