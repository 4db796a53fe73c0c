"""How much memory this process may use, and how a device says that it has no more."""

import contextlib
import math
import os
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_IF_UNKNOWN = 2**36


def host_memory() -> int:
    """The machine's memory in bytes, or a container's limit if that is lower."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(math.prod(map(os.sysconf, ("SC_PHYS_PAGES", "SC_PAGE_SIZE"))))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text()))
    return min(sizes, default=_IF_UNKNOWN)


def is_out_of_memory(error: Exception) -> bool:
    """JAX passes XLA's status on as the text of either kind of error."""
    return isinstance(error, RuntimeError | ValueError) and "RESOURCE_EXHAUSTED" in str(error)
