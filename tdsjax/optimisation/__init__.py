"""Tuning parameters for the least abscissa or the greatest delay margin."""
