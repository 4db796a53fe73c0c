"""Keeps BLAS to one thread while batches run.

The batches already use every core. BLAS's own threads would spin beside them, which makes a chart
of 40 states nearly three times slower.
"""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _libraries(has_scipy: bool) -> ThreadpoolController:
    """Those now loaded. JAX calls SciPy's, which it loads only when it first needs it."""
    return ThreadpoolController()


class _Limit:
    """The setting is the whole process's, so the last caller to leave restores it."""

    def __init__(self) -> None:
        self._lock, self._callers, self._undo = threading.Lock(), 0, ExitStack()
        self._limited: ThreadpoolController | None = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            libraries = _libraries("scipy.linalg.cython_lapack" in sys.modules)
            if libraries is not self._limited:
                self._undo.enter_context(libraries.limit(limits=1, user_api="blas"))
            self._limited, self._callers = libraries, self._callers + 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if not self._callers:
                    self._undo.close()
                    self._limited = None


one_blas_thread = _Limit()
