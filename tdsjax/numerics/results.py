"""What results can do, with drawing and file formats supplied from above.

The front layer registers an implementation for each result type, so that computing never
imports either.
"""

from functools import singledispatch
from typing import Any


@singledispatch
def draw(result: Any, ax: Any, **options: Any) -> Any:
    """Draw a result on matplotlib axes (new ones if ``ax`` is None) and return the axes."""
    raise NotImplementedError(f"no plot is registered for {type(result).__name__}")


@singledispatch
def as_html(result: Any) -> str | None:
    """What a notebook shows for a result, or None for its plain repr."""
    return None


@singledispatch
def write(result: Any, path: Any) -> None:
    """Write a result to a file in the format that its suffix names."""
    raise NotImplementedError(f"no file format is registered for {type(result).__name__}")


@singledispatch
def as_dataset(result: Any) -> Any:
    """A result as an ``xarray.Dataset``."""
    raise NotImplementedError(f"no dataset is registered for {type(result).__name__}")


class Plottable:
    """Gives a result its ``plot`` method, and a picture in notebooks."""

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw on the matplotlib axes ``ax``, or on new ones, and return the axes."""
        return draw(self, ax, **options)

    def _repr_html_(self) -> str | None:
        return as_html(self)
