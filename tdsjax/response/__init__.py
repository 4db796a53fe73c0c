"""Transfers on the imaginary axis."""
