"""A user's functions as data, and histories and inputs given as constants or functions of time."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tdsjax.model.parameters import as_number
from tdsjax.model.reading.digest import content_of
from tdsjax.numerics.errors import TdsError


@dataclass(frozen=True)
class _Program:
    jaxpr: Any = field(compare=False)
    digest: bytes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A function as an argument of ``jit``, which is compiled once for each distinct jaxpr.

    Keying on the Python function would compile for every new lambda, and would miss a change in a
    variable that an old one closes over.
    """

    constants: list[Any]
    bound: list[Any]
    program: _Program = field(metadata={"static": True})

    def __call__(self, t: Any, *arrays: Any) -> jax.Array:
        inputs = (jnp.asarray(t, float), *arrays, *self.bound)
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *inputs)[0]

    @property
    def result(self) -> Any:
        """The shape and dtype of the value."""
        return self.program.jaxpr.outvars[0].aval

    @property
    def is_timed(self) -> bool:
        """Whether the value may depend on t."""
        jaxpr = self.program.jaxpr
        reached = {id(jaxpr.invars[0])}
        for equation in jaxpr.eqns:
            if not reached.isdisjoint(map(id, equation.invars)):
                reached.update(map(id, equation.outvars))
        return id(jaxpr.outvars[0]) in reached


def traced(name: str, function: Callable[..., Any], examples: list, bound: Any) -> Traced:
    """Trace ``function(t, *examples, bound)``, or say why that fails."""
    try:
        closed = jax.make_jaxpr(function)(np.float64(0), *examples, bound)
    except TdsError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TdsError(
            f"The {name} uses NumPy, math or `if` on its arguments, which JAX cannot trace. "
            "Use jax.numpy: jnp.sin, jnp.where, jnp.interp and so on."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        summary = str(error).strip().partition("\n")[0]
        raise TdsError(
            f"The {name} cannot be evaluated. Check it, and the shape of the history. "
            f"{type(error).__name__}: {summary}"
        ) from error
    digest = hashlib.sha256(b"".join(content_of(closed.jaxpr))).digest()
    return Traced(list(closed.consts), jax.tree.leaves(bound), _Program(closed.jaxpr, digest))


def signal_of(given: Any, name: str) -> Traced:
    """A function of a scalar time, in double precision."""
    if not callable(given):
        if (constant := as_number(name, given)) is None:
            raise TdsError(f"The {name} is {given!r:.40}. Give numbers, or a function of t.")
        return traced(name, lambda _, value: value, [], constant)

    def signal(t: jax.Array, _: None) -> jax.Array:
        value = jnp.asarray(given(t))
        return value.astype(complex if jnp.iscomplexobj(value) else float)

    return traced(name, signal, [], None)


def state_signal(given: Any, name: str, shape: tuple[int, ...], degree: int) -> Traced:
    """The vector (x, x', ...) of ``degree`` parts, from all of them or by differentiating x."""
    signal = signal_of(given, name)
    found = signal.result.shape
    if found == (degree, *shape):
        return signal
    if found not in ((), shape):
        with_rates = f", or {(degree, *shape)} to give the derivatives too" if degree > 1 else ""
        raise TdsError(f"The {name} has the shape {found}. This system needs {shape}{with_rates}.")

    def state(t: jax.Array, signal: Traced) -> jax.Array:
        parts = [lambda t: jnp.broadcast_to(signal(t), shape)]
        while len(parts) < degree:
            parts.append(jax.jacfwd(parts[-1] if signal.is_timed else parts[0]))
        return jnp.stack([part(t) for part in parts])

    return traced(name, state, [], signal)
