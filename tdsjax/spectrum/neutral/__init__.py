"""What users ask of a neutral system, for its exact delays or for all that are near them."""

from tdsjax.spectrum.neutral.nominal import nominal_rightmost
from tdsjax.spectrum.neutral.spectrum import (
    EssentialSpectrum,
    accumulation_lines,
    essential_abscissa,
    essential_spectrum,
    is_strongly_stable,
)

__all__ = [
    "EssentialSpectrum",
    "accumulation_lines",
    "essential_abscissa",
    "essential_spectrum",
    "is_strongly_stable",
    "nominal_rightmost",
]
