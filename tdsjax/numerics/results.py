"""What results can do, with drawing and file formats supplied from above.

The front layer registers an implementation for each result type, so that computing never
imports either.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any

providers: list[Callable[[], object]] = []
"""Calls that register the implementations. Each waits until it is needed, to keep imports quick."""


class Service:
    """A function of a result, with an implementation for each type of result."""

    def __init__(self, default: Callable[..., Any] | None = None) -> None:
        self._implementations = singledispatch(default or _missing)
        self.register = self._implementations.register

    def __call__(self, result: Any, /, *arguments: Any, **options: Any) -> Any:
        for provide in providers:
            if type(result) not in self._implementations.registry:
                provide()
        return self._implementations(result, *arguments, **options)


def _missing(result: Any, *_: Any, **__: Any) -> Any:
    raise NotImplementedError(f"nothing is registered for {type(result).__name__}")


draw = Service()
"""Draws a result on matplotlib axes (new ones for None) and returns the axes."""

draw_nyquist = Service()
"""The same for a frequency response in the complex plane."""

as_html = Service(lambda result: None)
"""What a notebook shows for a result, or None for its plain repr."""

write = Service()
"""Writes a result to a file in the format that its suffix names."""

as_dataset = Service()
"""A result as an ``xarray.Dataset``."""


class Plottable:
    """Gives a result its ``plot`` method, and a picture in notebooks."""

    def plot(self, ax: Any = None, **options: Any) -> Any:
        """Draw on the matplotlib axes ``ax``, or on new ones, and return the axes."""
        return draw(self, ax, **options)

    def _repr_html_(self) -> str | None:
        return as_html(self)
