"""What every result can do, with the drawing supplied from above.

The front layer registers an implementation for each result type, so that computing never
imports drawing.
"""

from functools import singledispatch
from typing import Any


@singledispatch
def draw(result: Any, ax: Any, **options: Any) -> Any:
    """Draw a result on matplotlib axes (new ones if ``ax`` is None) and return the axes."""
    raise NotImplementedError(f"no plot is registered for {type(result).__name__}")


class Plottable:
    """Gives a result its ``plot`` method."""

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw on the matplotlib axes ``ax``, or on new ones, and return the axes."""
        return draw(self, ax, **options)
