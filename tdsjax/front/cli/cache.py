"""Keeping compiled kernels from one command to the next."""

import os
import re
from contextlib import suppress
from pathlib import Path

import jax

_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def enable_cache() -> None:
    """Cache in the user's cache folder, unless JAX's own settings say otherwise."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        with suppress(OSError, RuntimeError):  # no home, or one that cannot be written
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tdsjax"
            # What is in a cache gets executed, so nobody else may write to it.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))


def cache_folder() -> str | None:
    """Where kernels are being kept, if anywhere."""
    settings = jax.config.values
    return (
        settings["jax_compilation_cache_dir"] if settings["jax_enable_compilation_cache"] else None
    )


def absorb_cache_warning(message: str) -> bool:
    """Whether this is JAX's complaint about the cache, which costs time and nothing else."""
    trouble = _TROUBLE.match(message)
    if trouble and trouble[1] == "reading":
        # JAX never replaces an entry, not even one that a kill or a full disk has cut short.
        with suppress(OSError):
            for entry in Path(cache_folder() or "").iterdir():
                if re.fullmatch(rf"{re.escape(trouble[2])}-[0-9a-f]+-cache", entry.name):
                    entry.unlink()
    return trouble is not None
