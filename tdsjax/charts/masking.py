"""What a chart holds, and says, about the nodes of which nothing is known."""

import math

import numpy as np

from tdsjax.charts.hosts import Fields
from tdsjax.charts.result import BLANKS, FIELDS
from tdsjax.numerics.errors import warn_uncertified

_UNCERTIFIED = (
    "are not certified, so a root may have been missed there. "
    "The array chart.certified shows which."
)


def blank_fields(quantity: str, shape: tuple[int, ...]) -> Fields:
    return {name: np.full(shape, BLANKS[name]) for name in FIELDS[quantity]}


def masked(fields: Fields, invalid: np.ndarray | None) -> Fields:
    """Blank the nodes at which the system has no meaning."""
    if invalid is None:
        return fields
    return {name: np.where(invalid, BLANKS[name], array) for name, array in fields.items()}


def warn_of_nodes(
    shape: tuple[int, ...],
    uncertified: int,
    invalid: int = 0,
    causes: str = "",
    advice: str = "",
    doubt: str = _UNCERTIFIED,
) -> None:
    """A chart's one warning. The ``invalid`` nodes are among the ``uncertified`` ones."""
    nodes, doubtful, parts = f"of the chart's {math.prod(shape):,} nodes", uncertified - invalid, []
    if invalid:
        parts.append(
            f"{invalid:,} {nodes} are masked (NaN or UNDECIDED, and neither stable nor certified), "
            f"because the system has no meaning there. {causes}"
        )
    if doubtful > 0:
        parts.append(f"{'Another ' * bool(invalid)}{doubtful:,} {nodes} {doubt} {advice}".strip())
    if parts:
        warn_uncertified(" ".join(parts))
