"""Plots of time responses and of the roots of a chain approximation."""

from typing import Any

import numpy as np

from tdsjax.approximations.chain import ChainApproximation
from tdsjax.front.plots.style import BOUNDARY, STABLE, UNSTABLE, axes_or_new
from tdsjax.numerics.errors import TdsError
from tdsjax.numerics.results import draw
from tdsjax.simulation.simulate import Response

_MOST_IN_LEGEND = 8


@draw.register
def draw_response(response: Response, ax: Any, **options: Any) -> Any:
    """Each state against time, in a band as wide as the error estimate."""
    if np.ndim(response.times) != 1:
        raise TdsError("This is a batch of responses. Pick one with jax.tree.map, and plot that.")
    ax, times = axes_or_new(ax), np.asarray(response.times)
    states, errors = (np.reshape(x, (len(times), -1)).T for x in (response.values, response.error))
    parts = {"Re ": np.real, "Im ": np.imag} if np.iscomplexobj(states) else {"": np.real}
    bands = []
    for number, (state, error) in enumerate(zip(states, errors, strict=True), 1):
        name = "$x$" if len(states) == 1 else f"$x_{{{number}}}$"
        for prefix, part in parts.items():
            (line,) = ax.plot(times, part(state), **{"label": prefix + name, **options})
            bands.append((part(state) - error, part(state) + error, line.get_color()))
    limits = ax.get_ylim()  # a wide band must not flatten the curves
    for low, high, colour in bands:
        ax.fill_between(times, low, high, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="$t$", ylabel="$x(t)$")
    ax.margins(x=0)
    ax.set_ylim(limits, auto=None)
    if 1 < len(bands) <= _MOST_IN_LEGEND:
        ax.legend()
    return ax


@draw.register
def draw_chain_roots(model: ChainApproximation, ax: Any, **options: Any) -> Any:
    """The approximate roots in the complex plane."""
    ax = axes_or_new(ax)
    colours = np.where(model.roots.real < 0, STABLE, UNSTABLE)
    defaults = {"marker": "x"} if "color" in options else {"marker": "x", "c": colours}
    ax.scatter(model.roots.real, model.roots.imag, **{**defaults, **options})
    ax.axvline(0, color=BOUNDARY, linewidth=0.8)
    ax.set(xlabel="Re $s$", ylabel="Im $s$")
    ax.set_title(f"chain of order {model.order} with {model.links} links")
    return ax
