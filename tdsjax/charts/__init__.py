"""Stability charts over a grid of parameters."""
