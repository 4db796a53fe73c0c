"""The difference part of a neutral form, which decides where its chains of roots go."""

from tdsjax.spectrum.essential.bounds import leading_angle, leading_margin, strong_floor
from tdsjax.spectrum.essential.height import chain_height
from tdsjax.spectrum.essential.leaps import leaps_along
from tdsjax.spectrum.essential.part import difference_of, leading_rows

__all__ = [
    "chain_height",
    "difference_of",
    "leading_angle",
    "leading_margin",
    "leading_rows",
    "leaps_along",
    "strong_floor",
]
