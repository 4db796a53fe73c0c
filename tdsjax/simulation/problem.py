"""The one problem that the method of steps solves: a semi-explicit delay equation.

    x'(t) = rate(t, x(t), delayed)        the states, which are continuous after the start
    z(t) = signals(t, x(t), delayed)      what no integral smooths, and so may jump

Row j of ``delayed`` is w(t - delays[j]), where w = (x, z) is one vector. The signals are the
highest derivatives of a neutral equation, the algebraic unknowns of a descriptor system, or what
enters the delays of a diagram. An output that is no state is a signal too. An input is part of how
the two functions depend on t. Either of x and z may be empty.

A delay may be zero, also round a loop of signals, but then every step is implicit. So read the
present state from x wherever a delay is known to be zero.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.numerics.errors import is_traced
from tdsjax.simulation.signals import Traced, traced


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A pytree. Make one with `problem_of`, and give it to `tdsjax.simulation.solving.solve`.

    Attributes:
        equations: (t, x, delayed) to the rate and the signals, as one vector like w.
        delays: Shape (D,), none negative. D may be 0.
        history: t to w, up to the start.
        initial: x just after the start. After an impulse it is not the end of the history.
        jumps: Times at which the equations or the history are known not to be smooth, in any
            order. Those that spread from them and from the start need not be named.
        drive: A function of t that shows the input, and is searched for more such times.
        shown: The entries of w that are reported.
    """

    equations: Traced
    delays: Any
    history: Traced
    initial: jax.Array
    jumps: jax.Array
    drive: Traced | None
    shown: tuple[int, ...] = field(metadata={"static": True})


def problem_of(
    equations: Callable[[jax.Array, jax.Array, jax.Array, Any], tuple[Any, Any]],
    bound: Any,
    *,
    delays: Any,
    history: Traced,
    initial: Any,
    shown: Sequence[int],
    jumps: Any = (),
    drive: Traced | None = None,
) -> Problem:
    """Trace ``equations(t, x, delayed, bound)``, which returns the vectors (rate, signals).

    Numbers in the pytree ``bound`` can change without a new compilation. The problem is complex if
    the history, the initial state or the equations are.
    """
    # Plain delays stay so under jit, for they decide which methods are compiled.
    delays, initial = (
        (jnp if is_traced(delays) else np).asarray(delays, float),
        jnp.asarray(initial),
    )

    def joined(t: jax.Array, x: jax.Array, delayed: jax.Array, bound: Any) -> jax.Array:
        parts = [jnp.ravel(jnp.asarray(part)) for part in equations(t, x, delayed, bound)]
        return jnp.concatenate([x for x in parts if x.size], dtype=jnp.result_type(*parts, x))

    for dtype in (jnp.result_type(history.result.dtype, initial, float), np.dtype(complex)):
        rows = np.zeros((len(delays), history.result.size), dtype)
        found = traced("right-hand side", joined, [np.zeros(initial.size, dtype), rows], bound)
        if found.result.dtype == dtype:
            break
    assert found.result.size == history.result.size
    initial, jumps = initial.ravel().astype(dtype), jnp.asarray(jumps, float).ravel()
    return Problem(found, delays, history, initial, jumps, drive, tuple(map(int, shown)))
