"""The closed loop of a python-control or SciPy model with exact dead time."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.front.loops import Quotient, StateSpace, ZerosAndPoles, read_loop
from tdsjax.model.constructors import delay_list
from tdsjax.model.definition import Definition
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
            poles stay factors, which keeps a filter of high order accurate.
        delay: A number or the name of a parameter, or a list of these, one for each input.
        gain: The same for the gain. A negative one gives positive feedback.
        **params: Values of the named delays and gains.

    >>> plant = feedback(([1], [1, 0]), delay="tau", gain="k", tau=1.0, k=0.5)  # s + k exp(-s tau)
    >>> complex(plant(0.0))
    (0.5+0j)
    """
    model = read_loop(loop)
    count = len(model.D) if isinstance(model, StateSpace) else 1
    delays = delay_list(_per_input(delay, count, "delay"), "delay")
    gains = [_checked_gain(item) for item in _per_input(gain, count, "gain")]
    names = tuple(dict.fromkeys(item for item in delays + gains if isinstance(item, str)))
    closed, order = _closed(model)

    def characteristic(s: jax.Array, /, **values: Any) -> jax.Array:
        h, k = ([values[x] if isinstance(x, str) else x for x in row] for row in (delays, gains))
        return closed(s, jnp.array([k[i] * jnp.exp(-s * h[i]) for i in range(count)]))

    description = f"{count} x {count} loop of order {order}, closed with dead time"
    remake = partial(feedback, loop, delay, gain=gain)
    twin = partial(feedback, rows, delay, gain=gain) if (rows := _polynomials(loop)) else None
    definition = Definition(partial(trace, characteristic), names, description, remake, twin=twin)
    return from_definition(definition, params)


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
