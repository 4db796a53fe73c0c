"""How much memory this process may use."""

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
