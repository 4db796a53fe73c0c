"""A progress bar on standard error, for work that turns out to be long."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE_SECONDS = 2.0


@contextmanager
def progress_bar(
    total: int, label: str, show: bool | None = None
) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances the bar.

    By default the bar appears after two seconds, and only in a terminal or a notebook.
    """
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if show is None else show):
        yield lambda done: None
        return
    from tqdm import tqdm

    delay = 0.0 if show else _PATIENCE_SECONDS
    scaled = total >= 10_000
    with tqdm(total=total, desc=label, unit="", unit_scale=scaled, delay=delay, leave=False) as bar:
        yield bar.update
