"""The closed loop of a python-control or SciPy model with exact dead time."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.constructors import delay_list
from tdsjax.model.definition import Definition
from tdsjax.model.diagrams.leaves import defined, leaf_of
from tdsjax.model.diagrams.models import Quotient, StateSpace, ZerosAndPoles, is_model, read_model
from tdsjax.model.diagrams.realisation import minimal_realisation
from tdsjax.model.diagrams.transfer import Transfer, as_transfer, of_leaf
from tdsjax.model.parameters import as_number
from tdsjax.model.reading.tracing import trace
from tdsjax.model.system import System, from_definition
from tdsjax.model.text import canonical_name
from tdsjax.numerics.errors import TdsError


def feedback(loop: Any, delay: Any = "tau", *, gain: Any = 1.0, **params: Any) -> System:
    """The loop L closed by negative feedback with dead time: u(t) = -gain y(t - delay).

    The roots are the closed loop's poles, including any mode of L that is hidden from its input or
    output. A loop with direct feedthrough gives a neutral system.

    Args:
        loop: A continuous-time transfer function or state-space model of python-control or SciPy,
            with as many outputs as inputs. Or a tuple `(num, den)` or `(A, B, C, D)`. Zeros and
            poles stay factors, which keeps a filter of high order accurate. Or a `Transfer`, or a
            formula or function of s, with delays and parameters of its own.
        delay: A number or the name of a parameter, or a list of these, one for each input.
        gain: The same for the gain. A negative one gives positive feedback.
        **params: Values of the named delays and gains.

    >>> plant = feedback(([1], [1, 0]), delay="tau", gain="k", tau=1.0, k=0.5)  # s + k exp(-s tau)
    >>> complex(plant(0.0))
    (0.5+0j)
    """
    if isinstance(loop, str | Transfer) or (callable(loop) and not is_model(loop)):
        block = as_transfer(loop)
        _check_square(*block.shape)
        dead_time = leaf_of(_paths_block(block.shape[1], delay, gain), {})
        return block.feedback(of_leaf(dead_time, {})).at(**params).system
    model = _square_model(loop)
    count = len(model.D) if isinstance(model, StateSpace) else 1
    paths, names = _paths(count, delay, gain)
    # Saved files know a closed model by this function, and simulations by its states.
    closed, order = _closed(model)

    def characteristic(s: jax.Array, /, **values: Any) -> jax.Array:
        return closed(s, paths(s, values))

    description = f"{count} x {count} loop of order {order}, closed with dead time"
    remake = partial(feedback, loop, delay, gain=gain)
    twin = partial(feedback, rows, delay, gain=gain) if (rows := _polynomials(loop)) else None
    definition = Definition(partial(trace, characteristic), names, description, remake, twin=twin)
    return from_definition(definition, params)


def _paths(count: int, delay: Any, gain: Any) -> tuple[Callable[..., jax.Array], tuple[str, ...]]:
    """gain exp(-s delay) for each input, and the names among them."""
    delays = delay_list(_per_input(delay, count, "delay"), "delay")
    gains = [_checked_gain(item) for item in _per_input(gain, count, "gain")]

    def paths(s: jax.Array, values: dict[str, Any]) -> jax.Array:
        h, k = ([values[x] if isinstance(x, str) else x for x in row] for row in (delays, gains))
        return jnp.array([k[i] * jnp.exp(-s * h[i]) for i in range(count)])

    return paths, tuple(dict.fromkeys(item for item in delays + gains if isinstance(item, str)))


def _paths_block(count: int, delay: Any, gain: Any) -> Definition:
    paths, names = _paths(count, delay, gain)
    remake = partial(_paths_block, count, delay, gain)
    return defined(lambda s, **values: jnp.diag(paths(s, values)), names, "dead time", remake)


def _square_model(loop: Any) -> Quotient | ZerosAndPoles | StateSpace:
    model = read_model(loop)
    if isinstance(model, StateSpace) and not all(isinstance(x, np.ndarray) for x in model):
        raise TdsError("The loop holds traced values or names. Give tds.transfer(loop) instead.")
    if isinstance(model, list):
        _check_square(len(model), len(model[0]))
        return minimal_realisation(model)
    if isinstance(model, StateSpace):
        _check_square(*model.D.shape)
    return model


def _check_square(outputs: int, inputs: int) -> None:
    if outputs != inputs or not inputs:
        raise TdsError(
            f"The loop has {outputs} outputs and {inputs} inputs, so it cannot be closed. "
            "Give the product of the controller and the plant."
        )


def _polynomials(loop: Any) -> tuple[np.ndarray, np.ndarray] | None:
    """Pickles and stores identify SciPy's zeros and poles by these."""
    if not hasattr(loop, "to_tf") or not hasattr(loop, "gain"):
        return None
    with np.errstate(all="ignore"):
        rows = loop.gain * np.poly(loop.zeros), np.poly(loop.poles)
    return rows if all(np.isfinite(row).all() for row in rows) else None


def _per_input(value: Any, count: int, name: str) -> Sequence[Any]:
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return [value] * count
    if len(value) != count:
        raise TdsError(
            f"{name} has {len(value)} entries for a loop with {count} input{'s' * (count > 1)}. "
            "Give one value, or one for each input."
        )
    return value


def _checked_gain(gain: Any) -> Any:
    if isinstance(gain, str) and canonical_name(gain).isidentifier():
        return canonical_name(gain)
    number = as_number("gain", gain)
    if number is None or np.ndim(number):
        raise TdsError(
            f"The gain {gain!r:.40} is not a number or a name. Give one of these, and multiply a "
            "controller or a gain matrix into the loop."
        )
    return number


def _closed(model: Quotient | ZerosAndPoles | StateSpace) -> tuple[Callable[..., jax.Array], int]:
    """The characteristic function of s and of each path's gain with its delay; and the order."""
    if isinstance(model, StateSpace):
        return _of_state_space(model), len(model.A)
    if isinstance(model, Quotient):
        return partial(_of_quotient, model), len(model.den) - 1
    return partial(_of_factors, model), sum(len(factor) - 1 for factor in model.poles)


def _of_quotient(model: Quotient, s: jax.Array, paths: jax.Array) -> jax.Array:
    return jnp.polyval(model.den, s) + paths[0] * jnp.polyval(model.num, s)


def _of_factors(model: ZerosAndPoles, s: jax.Array, paths: jax.Array) -> jax.Array:
    def product(factors: list[np.ndarray]) -> Any:
        return math.prod(reduce(lambda total, x: total * s + x, factor) for factor in factors)

    return product(model.poles) + paths[0] * model.gain * product(model.zeros)


def _of_state_space(model: StateSpace) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """A matrix whose determinant is det(sI - A) det(I + E L(s)), where E = diag(paths)."""
    A, B, C, D = model
    identity = np.eye(len(A))
    # With D = F B, det(I + E D) = det(I + B E F), so the input needs no equation of its own.
    F = D @ np.linalg.pinv(B)
    is_factored = np.all(np.abs(F @ B - D) <= 1e-13 * np.abs(D).max(axis=1, keepdims=True))

    def in_states(s: jax.Array, paths: jax.Array) -> jax.Array:
        return s * identity - A + (B * paths) @ (s * F + (C - F @ A))

    def with_inputs(s: jax.Array, paths: jax.Array) -> jax.Array:
        column = paths[:, None]
        inputs = jnp.hstack([column * C, np.eye(len(D)) + column * D])
        return jnp.vstack([jnp.hstack([s * identity - A, -B]), inputs])

    return in_states if is_factored and len(A) else with_inputs
