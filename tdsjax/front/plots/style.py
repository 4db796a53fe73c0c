"""The look that all plots share. The colours stay distinct under colour blindness."""

import re
from typing import Any

from tdsjax.numerics.errors import TdsError

STABLE = "#0072B2"
UNSTABLE = "#D55E00"
BOUNDARY = "#000000"
UNCERTIFIED = "#F0E442"
UNKNOWN = "#999999"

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


def label(name: str) -> str:
    r"""A parameter's name as it is printed on paper: ``tau1`` becomes ``$\tau_{1}$``."""
    symbol = _SYMBOL.fullmatch(name)
    if symbol is None:
        return name.replace("$", r"\$")
    greek, latin, number, word = symbol.groups()
    index = f"_{{{number or word}}}" if number or word else ""
    return f"$\\{greek}{index}$" if greek else f"${latin}{index}$"
