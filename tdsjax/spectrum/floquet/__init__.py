"""Floquet multipliers of periodic systems, by piecewise spectral collocation."""
