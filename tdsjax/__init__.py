"""Stability of time-delay systems on JAX. Importing turns on JAX's 64-bit mode."""

import jax

jax.config.update("jax_enable_x64", True)

from tdsjax.numerics.errors import (  # noqa: E402
    INFINITE,
    UNDECIDED,
    TdsError,
    UncertifiedWarning,
)

__all__ = ["INFINITE", "UNDECIDED", "TdsError", "UncertifiedWarning"]
