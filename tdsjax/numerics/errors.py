"""The library's error, its warning, and the two counts that are not numbers of roots."""

import warnings
from pathlib import Path
from types import FrameType
from typing import Any

import jax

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


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a JAX tracer, whose value Python cannot inspect."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))
