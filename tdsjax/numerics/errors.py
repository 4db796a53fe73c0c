"""The library's error, its warning, and the two counts that are not numbers of roots."""

import warnings
from pathlib import Path
from types import FrameType
from typing import Any

import jax
import numpy as np

UNDECIDED = -1
"""The count where the computation could not tell."""

INFINITE = 2**31 - 1
"""The count where a neutral chain of roots lies right of the line."""

_PACKAGE = str(Path(__file__).parents[1])


class TdsError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class UncertifiedWarning(UserWarning):
    """A result that no analytic bound shows to be complete."""


def warn_uncertified(message: str) -> None:
    """Warn at the user's own line, where Python shows each message once."""
    import inspect

    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UncertifiedWarning, stacklevel=level)


def require_float64() -> None:
    """Every bound assumes float64, and so would a function that is traced now and kept."""
    if not jax.enable_x64.value:
        raise TdsError(
            "JAX's 64-bit mode has been turned off, and tdsjax cannot count roots in float32. Turn "
            'it on with jax.config.update("jax_enable_x64", True), or make the call, and any '
            "jax.jit around it, inside `with jax.enable_x64(True):`."
        )


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value Python cannot inspect."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(tree: Any) -> Any:
    """The leaves that are concrete as NumPy arrays: JAX would compile each operation on them."""
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), tree)


def as_jax(value: Any) -> jax.Array:
    """What a public function returns. ``jnp.asarray`` would compile a kernel for it."""
    return value if isinstance(value, jax.Array) else jax.device_put(value)
