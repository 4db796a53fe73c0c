"""The look that all plots share. The colours stay distinct under colour blindness."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from tdsjax.numerics.errors import TdsError

STABLE = "#0072B2"
UNSTABLE = "#D55E00"
BOUNDARY = "#000000"
UNCERTIFIED = "#F0E442"
UNKNOWN = "#999999"

NORM_LABEL = r"$H_\infty$ norm"
LEGEND: dict[str, Any] = {"ncols": 6, "columnspacing": 1.0, "frameon": False, "fontsize": "small"}

_GREEK = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|kappa|lambda|mu|nu|xi|rho|sigma|tau|phi|chi|"
    "psi|omega|Gamma|Delta|Theta|Lambda|Sigma|Phi|Psi|Omega"
)
_SYMBOL = re.compile(rf"(?:({_GREEK})|([A-Za-z]))(?:_?([0-9]+)|_([A-Za-z0-9]+))?")


def axes_or_new(ax: Any) -> Any:
    """The given matplotlib axes, or those of a new figure."""
    if ax is not None:
        if not hasattr(ax, "get_xlim"):
            raise TdsError(
                f"ax must be one matplotlib axes, not {type(ax).__name__}. "
                'To write a file, use result.plot().figure.savefig("name.png").'
            )
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4.8), layout="constrained")[1]


def table_of_axes(
    ax: Any, rows: int, columns: int, size: tuple[float, float], **sharing: Any
) -> Any:
    """The given axes, or those of a new figure, as a table."""
    if ax is None:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=size, layout="constrained")
        return figure.subplots(rows, columns, squeeze=False, **sharing)
    if np.size(ax) != rows * columns:
        raise TdsError(
            f"This plot needs {rows} x {columns} axes, and ax holds {np.size(ax)}. Give those of "
            f"plt.subplots({rows}, {columns}), or those that an earlier plot returned."
        )
    return np.reshape(np.array(list(map(axes_or_new, np.ravel(ax))), object), (rows, columns))


def label(name: str) -> str:
    r"""A parameter's name as it is printed on paper: ``tau1`` becomes ``$\tau_{1}$``."""
    symbol = _SYMBOL.fullmatch(name)
    if symbol is None:
        return name.replace("$", r"\$")
    greek, latin, number, word = symbol.groups()
    index = f"_{{{number or word}}}" if number or word else ""
    return f"$\\{greek}{index}$" if greek else f"${latin}{index}$"


def edges(axis: np.ndarray) -> np.ndarray:
    """Of the cells around the nodes of an axis."""
    if len(axis) == 1:
        return axis[0] + np.array([-0.5, 0.5]) * (abs(axis[0]) or 1.0)
    return np.concatenate([axis[:1], (axis[:-1] + axis[1:]) / 2, axis[-1:]])


def runs(axis: np.ndarray, where: np.ndarray) -> np.ndarray:
    """The two edges of each run of cells in which ``where`` holds."""
    return edges(axis)[np.flatnonzero(np.diff(where, prepend=False, append=False))].reshape(-1, 2)


def shade(ax: Any, ranges: Iterable[Any], colour: str, opacity: float, text: str = "") -> None:
    """A band of full height over each range (low, high, ...)."""
    if spans := [(low, high - low) for low, high, *_ in ranges]:
        look = {"color": colour, "alpha": opacity, "linewidth": 0, "label": text}
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **look)


def draw_chains(ax: Any, lines: Iterable[float]) -> None:
    """The lines on which the roots of a neutral system accumulate."""
    for index, line in enumerate(lines):
        ax.axvline(
            line, color=UNKNOWN, linestyle="--", label=None if index else "accumulation line"
        )
