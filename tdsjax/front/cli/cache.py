"""Keeping compiled kernels from one command to the next."""

import os
import re
from contextlib import suppress
from pathlib import Path

import jax
import jaxlib

import tdsjax

MOST_BYTES = 2**28
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([^']*)'")


def enable_cache() -> Path | None:
    """Cache in a private folder, which is returned, unless JAX's own settings say otherwise."""
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] is None and settings["jax_enable_compilation_cache"]:
        with suppress(OSError, RuntimeError):  # no home, or one that cannot be written
            home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "tdsjax"
            folder = home / f"tdsjax-{tdsjax.__version__}-jaxlib-{jaxlib.__version__}"
            if _is_made_private(home) and _is_made_private(folder):
                prune(home, MOST_BYTES)
                jax.config.update("jax_compilation_cache_dir", str(folder))
                return folder
    return None


def _is_made_private(folder: Path) -> bool:
    """What is in a cache gets executed, so one that others could have written to is not used."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not hasattr(os, "getuid"):  # Windows, where the user's folder is private
        return True
    status = folder.stat()
    if status.st_uid != os.getuid() or status.st_mode & 0o022:
        return False
    folder.chmod(0o700)
    return True


def prune(home: Path, most_bytes: int) -> None:
    """Delete the kernels of any version that have gone unused longest, until the rest fit."""
    entries = []
    for entry in home.rglob("*-cache"):
        with suppress(OSError):  # another process may be pruning too
            status = entry.stat()
            entries.append((max(status.st_atime, status.st_mtime), status.st_size, entry))
    for _, size, entry in sorted(entries, reverse=True):
        if (most_bytes := most_bytes - size) < 0:
            with suppress(OSError):
                entry.unlink()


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
